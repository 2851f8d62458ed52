//! The steps from which every change to a copy is made.

use rusqlite::{Connection, OptionalExtension, params_from_iter};
use trawl_model::{PeerId, ValueRef, WallTime, scramble};

use super::{COPY_COLUMNS, create_table, table_of};
use crate::base::Error;
use crate::derived::view_log::{Checkpoint, Progress, ReplicaId, Span, ViewSchema};
use crate::exec::ViewId;
use crate::schema::Projection;
use crate::sqlite::bind;

/// Deleted rows are kept so that a copy that has been away needs only the changes: for this long, and while they are no more
/// than twice the others, and this many.
const KEEP_DELETED: (u64, u64) = (7 * 24 * 3600, 1024);
/// Of the checkpoints before these last ones, one an hour is kept.
const RECENT_MARKS: usize = 256;

/// One copy, within a transaction.
pub(super) struct Open<'a> {
    pub(super) file: &'a Connection,
    pub(super) id: ReplicaId,
    /// The table of its view's rows.
    pub(super) table: String,
    pub(super) progress: Progress,
    /// The digest and the count of the rows after every change that has been applied, even beyond the
    /// checkpoint.
    pub(super) running: (u64, u64),
    dead: u64,
}

impl<'a> Open<'a> {
    pub(super) fn find(file: &'a Connection, id: ReplicaId) -> Result<Option<Self>, Error> {
        let mut statement = file.prepare_cached(&format!(
            "SELECT {COPY_COLUMNS} FROM trawl_copies WHERE view = ? AND owner = ?"
        ))?;
        Ok(statement
            .query_row([id.view.0 as i64, id.owner.0 as i64], |row| Self::of(file, row))
            .optional()?)
    }

    pub(super) fn existing(file: &'a Connection, id: ReplicaId) -> Result<Self, Error> {
        Self::find(file, id)?.ok_or_else(|| Error::Storage("the copy is gone".to_owned()))
    }

    pub(super) fn of(file: &'a Connection, row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let at = |column: usize| row.get::<_, i64>(column).map(|number| number as u64);
        let id = ReplicaId { view: ViewId(at(0)?), owner: PeerId(at(1)?) };
        let span = Span { epoch: WallTime(at(2)?), low_watermark: at(3)?, applied: at(4)? };
        let checkpoint = Checkpoint { number: at(5)?, digest: at(6)?, as_of: WallTime(at(7)?) };
        let progress = Progress { span, checkpoint, rows: at(8)? };
        Ok(Self { file, id, table: table_of(id.view), progress, running: (at(9)?, at(10)?), dead: at(11)? })
    }

    /// In the place of any that there was.
    pub(super) fn begin(
        file: &'a Connection,
        id: ReplicaId,
        schema: &ViewSchema,
        span: Span,
    ) -> Result<Self, Error> {
        create_table(file, schema)?;
        let progress =
            Progress { span, checkpoint: Checkpoint { number: 0, digest: 0, as_of: WallTime(0) }, rows: 0 };
        let copy = Self { file, id, table: table_of(id.view), progress, running: (0, 0), dead: 0 };
        copy.empty().map(|()| copy)
    }

    /// `?1` is the view and `?2` the owner. The numbers follow.
    pub(super) fn statement(
        &self,
        sql: &str,
        numbers: &[u64],
    ) -> Result<rusqlite::CachedStatement<'a>, Error> {
        let mut statement = self.file.prepare_cached(sql)?;
        let all = [self.id.view.0, self.id.owner.0].into_iter().chain(numbers.iter().copied());
        bind(&mut statement, all.map(|number| ValueRef::Integer(number as i64)))?;
        Ok(statement)
    }

    fn execute(&self, sql: &str, numbers: &[u64]) -> Result<u64, Error> {
        Ok(self.statement(sql, numbers)?.raw_execute()? as u64)
    }

    fn empty(&self) -> Result<(), Error> {
        self.execute(&format!("DELETE FROM {} WHERE owner = ?2", self.table), &[])?;
        self.forget()
    }

    pub(super) fn forget(&self) -> Result<(), Error> {
        self.execute("DELETE FROM trawl_marks WHERE view = ?1 AND owner = ?2", &[])?;
        self.execute("DELETE FROM trawl_copies WHERE view = ?1 AND owner = ?2", &[]).map(drop)
    }

    /// The statement for [`insert`](Self::insert).
    pub(super) fn inserter(&self, view: &Projection) -> Result<rusqlite::CachedStatement<'a>, Error> {
        let values = ", ?".repeat(view.table.columns.len());
        Ok(self
            .file
            .prepare_cached(&format!("REPLACE INTO {} VALUES (?, ?, NULL, ?{values})", self.table))?)
    }

    pub(super) fn insert(
        &mut self,
        inserter: &mut rusqlite::Statement<'_>,
        created_seq: u64,
        key: u64,
        values: trawl_model::Row<'_>,
    ) -> Result<(), Error> {
        bind(
            inserter,
            [self.id.owner.0, created_seq, key]
                .map(|number| ValueRef::Integer(number as i64))
                .into_iter()
                .chain(values),
        )?;
        self.running = (self.running.0.wrapping_add(scramble(key)), self.running.1 + 1);
        Ok(inserter.raw_execute().map(drop)?)
    }

    /// The row need not be there: it may be among the history that is yet to come, and then never will.
    pub(super) fn delete(&mut self, created_seq: u64, deleted_seq: u64) -> Result<(), Error> {
        let sql = format!(
            "UPDATE {} SET died = ?4 WHERE owner = ?2 AND born = ?3 AND died IS NULL RETURNING key",
            self.table
        );
        if let Some(row) = self.statement(&sql, &[created_seq, deleted_seq])?.raw_query().next()? {
            let key = row.get::<_, i64>(0)? as u64;
            self.running = (self.running.0.wrapping_sub(scramble(key)), self.running.1.saturating_sub(1));
            self.dead += 1;
        }
        Ok(())
    }

    /// Makes the rows as they now are the ones that show.
    pub(super) fn set_mark(&mut self, as_of: WallTime) -> Result<(), Error> {
        let (before, number, (digest, rows)) =
            (self.progress.checkpoint, self.progress.span.applied, self.running);
        let as_of = if before.number == number { as_of.max(before.as_of) } else { as_of };
        (self.progress.checkpoint, self.progress.rows) = (Checkpoint { number, digest, as_of }, rows);
        if self.dead > 2 * rows + KEEP_DELETED.1 {
            self.erase_until(before.number)?;
        }
        if self.progress.is_whole() {
            self.execute(
                "INSERT OR IGNORE INTO trawl_marks VALUES (?1, ?2, ?3, ?4, ?5)",
                &[number, digest, as_of.0],
            )?;
        }
        Ok(())
    }

    fn erase_until(&mut self, checkpoint: u64) -> Result<(), Error> {
        let erased = self
            .execute(&format!("DELETE FROM {} WHERE owner = ?2 AND died <= ?3", self.table), &[checkpoint])?;
        self.dead = self.dead.saturating_sub(erased);
        self.execute("DELETE FROM trawl_marks WHERE view = ?1 AND owner = ?2 AND number < ?3", &[checkpoint])
            .map(drop)
    }

    /// The last of the checkpoints that meet a condition.
    pub(super) fn last_mark(&self, condition: &str, numbers: &[u64]) -> Result<Option<Checkpoint>, Error> {
        let sql = format!(
            "SELECT number, digest, as_of FROM trawl_marks WHERE view = ?1 AND owner = ?2 AND {condition} ORDER BY number DESC LIMIT 1"
        );
        let found: Option<(i64, i64, i64)> =
            self.statement(&sql, numbers)?.raw_query().next()?.map(TryInto::try_into).transpose()?;
        Ok(found.map(|(number, digest, as_of)| Checkpoint {
            number: number as u64,
            digest: digest as u64,
            as_of: WallTime(as_of as u64),
        }))
    }

    pub(super) fn date(mut self, as_of: WallTime) -> Result<Progress, Error> {
        if let Some(old) = self.last_mark("as_of < ?3", &[as_of.0.saturating_sub(KEEP_DELETED.0)])? {
            self.erase_until(old.number)?;
        }
        let own = "FROM trawl_marks WHERE view = ?1 AND owner = ?2";
        let thin = format!(
            "DELETE {own} AND number < (SELECT number {own} ORDER BY number DESC LIMIT 1 OFFSET {RECENT_MARKS})
             AND number NOT IN (SELECT max(number) {own} GROUP BY as_of / 3600)"
        );
        self.execute(&thin, &[])?;
        self.execute("UPDATE trawl_copies SET as_of = ?3 WHERE view = ?1 AND owner = ?2", &[as_of.0])?;
        self.progress.checkpoint.as_of = as_of;
        self.execute("UPDATE trawl_copies SET dead = ?3 WHERE view = ?1 AND owner = ?2", &[self.dead])
            .map(|_| self.progress)
    }

    pub(super) fn save(self, schema: &ViewSchema) -> Result<Progress, Error> {
        let Self { id, progress: Progress { span, checkpoint, rows }, running, dead, .. } = self;
        let numbers = [
            id.view.0,
            id.owner.0,
            span.epoch.0,
            span.low_watermark,
            span.applied,
            checkpoint.number,
            checkpoint.digest,
            checkpoint.as_of.0,
            rows,
            running.0,
            running.1,
            dead,
        ];
        let values = numbers
            .map(|number| (number as i64).into())
            .into_iter()
            .chain([schema.owner_name.clone().into()]);
        let mut statement = self.file.prepare_cached(&format!(
            "REPLACE INTO trawl_copies VALUES ({}?)",
            "?, ".repeat(numbers.len())
        ))?;
        statement.execute(params_from_iter(values.collect::<Vec<rusqlite::types::Value>>()))?;
        Ok(self.progress)
    }
}
