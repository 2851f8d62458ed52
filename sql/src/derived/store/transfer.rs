//! Makes pages from one copy, and applies them to another.

use rusqlite::Connection;
use trawl_model::{Rows, ValueRef};

use super::copy::Open;
use super::{drop_copy, hash, is_visible};
use crate::base::Error;
use crate::derived::view_log::{Checkpoint, Page, Progress, ReplicaId, Span, ViewSchema};
use crate::sqlite::from_sqlite;

/// The columns before a row's values.
const LEADING: usize = 4;

/// Some changes, with each one's number and where its bytes end.
#[derive(Default)]
struct Packed {
    changes: Rows,
    ends: Vec<(u64, usize)>,
    /// There were no more.
    is_last: bool,
}

impl Open<'_> {
    /// New changes if the other copy lacks any, and else history from the newest back. This copy must be whole.
    pub(super) fn pack(&self, from: Option<Span>, room: usize) -> Result<Page, Error> {
        let Progress { span: Span { epoch, .. }, checkpoint, .. } = self.progress;
        let from = from.filter(|from| from.epoch == epoch && from.applied <= checkpoint.number);
        let start =
            from.unwrap_or(Span { epoch, low_watermark: checkpoint.number, applied: checkpoint.number });
        let (to, checkpoint, changes) = if start.applied < checkpoint.number {
            self.pack_changes(start, room)?
        } else {
            self.pack_history(start, room)?
        };
        Ok(Page {
            from,
            is_correction: false,
            to,
            checkpoint,
            bytes: changes.as_bytes().len() as u32,
            changes,
        })
    }

    fn pack_changes(&self, from: Span, room: usize) -> Result<(Span, Option<Checkpoint>, Rows), Error> {
        let (table, own) = (&self.table, self.progress.checkpoint);
        let sql = format!(
            "SELECT *, born FROM {table} WHERE owner = ?2 AND born > ?3 AND born <= ?4
             UNION ALL SELECT *, died FROM {table} WHERE owner = ?2 AND died > ?3 AND died <= ?4 ORDER BY {}",
            self.file.prepare_cached(&format!("SELECT * FROM {table}"))?.column_count() + 1
        );
        let Packed { changes, ends, is_last } = self.gather(&sql, &[from.applied, own.number], room)?;
        let Some(&(last, _)) = ends.last().filter(|_| !is_last) else {
            return Ok((Span { applied: own.number, ..from }, Some(own), changes));
        };
        // Ending at a checkpoint lets the other copy show a later snapshot even if it never catches up.
        let Some(checkpoint) = self.last_mark("number > ?3 AND number <= ?4", &[from.applied, last + 1])?
        else {
            return Ok((Span { applied: last, ..from }, None, changes));
        };
        let end = ends.iter().rfind(|(number, _)| *number <= checkpoint.number).map_or(0, |(_, end)| *end);
        let changes =
            Rows::from_bytes(changes.as_bytes()[..end].to_vec()).map_err(|_| Error::malformed_rows())?;
        Ok((Span { applied: checkpoint.number, ..from }, Some(checkpoint), changes))
    }

    fn pack_history(&self, from: Span, room: usize) -> Result<(Span, Option<Checkpoint>, Rows), Error> {
        let (table, own) = (&self.table, self.progress.checkpoint);
        let sql = format!(
            "SELECT *, born FROM {table} WHERE owner = ?2 AND born <= ?3 AND {} ORDER BY born DESC",
            is_visible("?4")
        );
        let Packed { changes, ends, is_last } = self.gather(&sql, &[from.low_watermark, own.number], room)?;
        let low_watermark =
            ends.last().filter(|_| !is_last).map_or(0, |(oldest, _)| oldest.saturating_sub(1));
        Ok((Span { low_watermark, ..from }, Some(own), changes))
    }

    /// The statement gives whole rows of the table, each followed by the number of its coming or its going.
    fn gather(&self, sql: &str, numbers: &[u64], room: usize) -> Result<Packed, Error> {
        let mut statement = self.statement(sql, numbers)?;
        let (width, mut packed, mut previous) = (statement.column_count() - 1, Packed::default(), 0_i64);
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let (number, created_seq, key): (i64, i64, i64) = (row.get(width)?, row.get(1)?, row.get(3)?);
            let (step, mut change) = (ValueRef::Integer(number.wrapping_sub(previous)), Rows::default());
            if number == created_seq {
                let (values, mut alone) = (
                    || (LEADING..width).map_while(|at| row.get_ref(at).ok()).map(from_sqlite),
                    Rows::default(),
                );
                alone.push(values());
                let offset =
                    key.wrapping_sub(alone.iter().next().map_or(0, |row| hash(row.as_bytes())) as i64);
                change.push([step, ValueRef::Integer(offset)].into_iter().chain(values()));
            } else {
                change.push([step, ValueRef::Integer(created_seq)]);
            }
            if !packed.ends.is_empty() && packed.changes.as_bytes().len() + change.as_bytes().len() > room {
                return Ok(packed);
            }
            packed.changes.append(&change);
            packed.ends.push((number as u64, packed.changes.as_bytes().len()));
            previous = number;
        }
        Ok(Packed { is_last: true, ..packed })
    }
}

/// A page that does not follow on from the copy changes nothing.
pub(super) fn apply(
    file: &Connection,
    id: ReplicaId,
    schema: &ViewSchema,
    page: &Page,
) -> Result<Option<Progress>, Error> {
    let mut copy = match Open::find(file, id)? {
        _ if page.from.is_none() => Open::begin(file, id, schema, page.to)?,
        Some(copy) if page.from == Some(copy.progress.span) => copy,
        other => return Ok(other.map(|copy| copy.progress)),
    };
    let reaches_back = page.from.is_none_or(|from| from.low_watermark != page.to.low_watermark);
    if page.checkpoint.map_or(reaches_back, |checkpoint| checkpoint.number != page.to.applied)
        || page.to.applied >= 1 << 62
    {
        return Err(Error::malformed_rows());
    }
    let (mut inserter, mut number) = (copy.inserter(&schema.view)?, 0_i64);
    for mut change in page.changes.iter() {
        let (Some(ValueRef::Integer(step)), Some(ValueRef::Integer(second))) = (change.next(), change.next())
        else {
            return Err(Error::malformed_rows());
        };
        number = number.wrapping_add(step);
        match change.as_bytes() {
            [] => copy.delete(second as u64, number as u64)?,
            values => {
                copy.insert(&mut inserter, number as u64, hash(values).wrapping_add(second as u64), change)?
            }
        }
    }
    drop(inserter);
    copy.progress.span = page.to;
    page.checkpoint.map(|checkpoint| copy.set_mark(checkpoint.as_of)).transpose()?;
    let progress = copy.save(schema)?;
    if progress.is_whole()
        && page.checkpoint.is_some_and(|checkpoint| checkpoint.digest != progress.checkpoint.digest)
    {
        return drop_copy(file, id).map(|()| None);
    }
    Ok(Some(progress))
}
