//! Reads copies: for a query, and for another database.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rusqlite::OpenFlags;
use rusqlite::config::DbConfig;
use trawl_model::{ValueRef, scramble};

use super::copy::Open;
use super::{Store, is_visible, named_columns, table_of};
use crate::base::{Deadline, Error};
use crate::derived::view_log::{Progress, ReplicaId};
use crate::exec::{Fragment, Grouping, Scan, Spool, check_is_plain_select, guard, run};
use crate::schema::Projection;
use crate::sqlite::{Action, connect, fix_time};
use crate::syntax::{BARRIER, quote_name, quote_text};

/// An offline owner whose rows are read from copies.
#[derive(Clone, Debug)]
pub struct ReplicaSource {
    pub owner: trawl_model::PeerId,
    pub name: String,
    /// A view that [covers](Projection::covers) each part of the scan, or `None` if the owner lacks that table.
    pub views: Vec<Option<Arc<Projection>>>,
}

/// What another database has of a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Exported {
    pub low_watermark: u64,
    pub checkpoint: u64,
    pub digest: u64,
}

/// What brings that up to date.
pub struct Export {
    pub progress: Progress,
    /// All its rows are to go first.
    pub is_fresh: bool,
    /// Each row is a key.
    pub deleted: Spool,
    /// Each row is a key and the values.
    pub inserted: Spool,
}

impl From<Progress> for Exported {
    fn from(Progress { span, checkpoint, .. }: Progress) -> Self {
        Self { low_watermark: span.low_watermark, checkpoint: checkpoint.number, digest: checkpoint.digest }
    }
}

impl Store {
    /// Gives what those owners would have given at their copies' checkpoints. It fails if a copy is not
    /// whole.
    pub fn scan(&self, scan: &Scan, sources: &[ReplicaSource], deadline: &Deadline) -> Result<Spool, Error> {
        let (mut file, is_guarded) =
            (connect(&self.shared.path, OpenFlags::SQLITE_OPEN_READ_ONLY)?, Arc::new(AtomicBool::new(false)));
        file.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        deadline.enforce(&mut file)?;
        file.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
        let views = sources.iter().flat_map(|source| source.views.iter().flatten());
        let names: BTreeMap<String, [String; 2]> =
            views.map(|view| (table_of(view.id), [view.name.clone(), view.table.name.clone()])).collect();
        // A table here has other owners' rows too, so it can be read only from within the common table below.
        let may_read = move |Action { arguments: [table, column], database, accessor, .. }: &Action<'_>| {
            let is_one_of =
                |names: &[String; 2], name: &str| names.iter().any(|own| own.eq_ignore_ascii_case(name));
            match names.get(&**table) {
                Some(names) => is_one_of(names, accessor),
                None => {
                    column.is_empty()
                        && database.is_empty()
                        && names.values().any(|names| is_one_of(names, table))
                }
            }
        };
        guard(&mut file, Arc::clone(&is_guarded), Arc::default(), may_read)?;
        file.execute_batch("BEGIN")?;
        let _time = fix_time(scan.now);
        let (grouping, mut spool) = (Grouping::register(&file)?, Spool::default());
        for ReplicaSource { owner, name, views } in sources {
            for ((part, fragment), view) in (0..).zip(&scan.fragments).zip(views) {
                let Some(view) = view.as_ref().filter(|view| scan.admits(name, &view.table.name)) else {
                    continue;
                };
                let copy = Open::existing(&file, ReplicaId { view: view.id, owner: *owner })?;
                if !copy.progress.is_whole() {
                    return Err(Error::Storage("the copy is being filled again".to_owned()));
                }
                let (relation, sql) = match &fragment.by_name {
                    Some((id, sql)) if *id == view.id => (&view.name, sql),
                    _ => (&view.table.name, &fragment.sql),
                };
                let barrier =
                    if check_is_plain_select(sql)?.is_leakproof(&[relation]) { "" } else { BARRIER };
                let prefix = format!(
                    "WITH {} AS (SELECT {} FROM main.{} WHERE owner = {} AND {} {barrier}) ",
                    quote_name(relation),
                    named_columns(view, &quote_text(name)),
                    copy.table,
                    owner.0 as i64,
                    is_visible(&copy.progress.checkpoint.number.to_string())
                );
                is_guarded.store(true, Relaxed);
                run(
                    (&file, &grouping),
                    &prefix,
                    &Fragment { sql: sql.clone(), ..fragment.clone() },
                    &scan.params,
                    part,
                    &mut spool,
                )?;
                is_guarded.store(false, Relaxed);
            }
        }
        Ok(spool)
    }

    /// Gives only the changes, if the digests show that those will do.
    pub fn export(&self, id: ReplicaId, since: Option<Exported>) -> Result<Option<Export>, Error> {
        self.transaction(|file| {
            let Some(copy) = Open::find(file, id)? else { return Ok(None) };
            if let Some(since) = since {
                let export = copy.changes(since)?;
                if since.digest.wrapping_add(digest(&export.inserted)?).wrapping_sub(digest(&export.deleted)?)
                    == copy.progress.checkpoint.digest
                {
                    return Ok(Some(export));
                }
            }
            Ok(Some(Export { is_fresh: true, ..copy.changes(Exported::default())? }))
        })
    }
}

impl Open<'_> {
    fn changes(&self, since: Exported) -> Result<Export, Error> {
        let (table, numbers) =
            (&self.table, [since.low_watermark, since.checkpoint, self.progress.checkpoint.number]);
        let width = self.file.prepare_cached(&format!("SELECT * FROM {table}"))?.column_count() - 4;
        let values: String = (0..width).map(|at| format!(", c{at}")).collect();
        let rows = |created_seq: &str| {
            format!(
                "SELECT key{values} FROM {table} WHERE owner = ?2 AND {created_seq} AND {}",
                is_visible("?5")
            )
        };
        let (mut deleted, mut inserted) = (Spool::default(), Spool::default());
        let gone = format!(
            "SELECT key FROM {table} WHERE owner = ?2 AND born > ?3 AND born <= ?4 AND died > ?4 AND died <= ?5"
        );
        deleted.fill(0, self.statement(&gone, &numbers)?.raw_query())?;
        inserted.fill(
            0,
            self.statement(&format!("{} UNION ALL {}", rows("born <= ?3"), rows("born > ?4")), &numbers)?
                .raw_query(),
        )?;
        Ok(Export { progress: self.progress, is_fresh: false, deleted, inserted })
    }
}

fn digest(rows: &Spool) -> Result<u64, Error> {
    rows.rows().try_fold(0_u64, |sum, batch| {
        let key = |mut row: trawl_model::Row<'_>| {
            if let Some(ValueRef::Integer(key)) = row.next() { key as u64 } else { 0 }
        };
        Ok(batch?.iter().map(key).map(scramble).fold(sum, u64::wrapping_add))
    })
}
