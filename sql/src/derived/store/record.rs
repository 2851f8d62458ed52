//! Finds what has changed among an owner's rows of a view.
//!
//! Rows are known by their values alone, so this works alike for tables without row ids, after a `VACUUM`, and after a restore.

use rusqlite::Connection;
use trawl_model::{Row, WallTime};

use super::copy::Open;
use super::hash;
use crate::base::Error;
use crate::base::limits::{MIB, VIEW_ROW_BYTES};
use crate::derived::view_log::{Progress, ReplicaId, Span, ViewSchema};
use crate::exec::Spool;

/// Bounds the memory to about 16 MiB. A larger view is compared in several passes.
const ROWS_PER_PASS: u64 = 500_000;
/// Equal rows count up in these bits of their key. The others choose the pass.
const ORDINAL_BITS: u64 = (1 << 48) - 1;

pub(super) fn record(
    file: &Connection,
    id: ReplicaId,
    schema: &ViewSchema,
    as_of: WallTime,
    rows: &Spool,
) -> Result<Progress, Error> {
    let mut copy = match Open::find(file, id)? {
        Some(copy) => copy,
        None => Open::begin(file, id, schema, Span { epoch: as_of, low_watermark: 0, applied: 0 })?,
    };
    let mut count = 0;
    each_row(rows, |place, row| {
        count = place + 1;
        if row.packed_size() > VIEW_ROW_BYTES {
            return Err(Error::Limit(format!(
                "a row of a view may take {} MiB; leave out its largest column",
                VIEW_ROW_BYTES / MIB
            )));
        }
        Ok(())
    })?;
    let passes = count.max(copy.progress.rows) / ROWS_PER_PASS + 1;
    for pass in 0..passes {
        compare(&mut copy, schema, rows, |key| (key >> ORDINAL_BITS.count_ones()) % passes == pass)?;
    }
    let Progress { span, checkpoint, .. } = &mut copy.progress;
    span.applied += u64::from(span.applied == 0 || span.applied > checkpoint.number);
    copy.set_mark(as_of)?;
    copy.save(schema)
}

fn compare(
    copy: &mut Open<'_>,
    schema: &ViewSchema,
    rows: &Spool,
    is_due: impl Fn(u64) -> bool,
) -> Result<(), Error> {
    let (mut wanted, mut held) = (keys(rows, &is_due)?, Vec::new());
    let mut statement = copy
        .statement(&format!("SELECT key, born FROM {} WHERE owner = ?2 AND died IS NULL", copy.table), &[])?;
    let mut found = statement.raw_query();
    while let Some((key, created_seq)) = found.next()?.map(<(i64, i64)>::try_from).transpose()? {
        held.extend(is_due(key as u64).then_some((key as u64, created_seq as u64)));
    }
    held.sort_unstable();
    let (mut held, mut gone) = (held.into_iter().peekable(), Vec::new());
    wanted.retain(|(key, _)| {
        gone.extend(std::iter::from_fn(|| held.next_if(|(other, _)| other < key)));
        held.next_if(|(other, _)| other == key).is_none()
    });
    for (_, created_seq) in gone.into_iter().chain(held) {
        copy.progress.span.applied += 1;
        copy.delete(created_seq, copy.progress.span.applied)?;
    }
    if wanted.is_empty() {
        return Ok(());
    }
    wanted.sort_unstable_by_key(|(_, place)| std::cmp::Reverse(*place));
    let mut inserter = copy.inserter(&schema.view)?;
    each_row(rows, |place, row| {
        let Some((key, _)) = wanted.pop_if(|(_, next)| *next == place) else { return Ok(()) };
        copy.progress.span.applied += 1;
        copy.insert(&mut inserter, copy.progress.span.applied, key, row)
    })
}

/// Ascending, each with its row's place.
fn keys(rows: &Spool, is_due: impl Fn(u64) -> bool) -> Result<Vec<(u64, u64)>, Error> {
    let mut keys = Vec::new();
    each_row(rows, |place, row| {
        keys.extend(Some((hash(row.as_bytes()), place)).filter(|(key, _)| is_due(*key)));
        Ok(())
    })?;
    keys.sort_unstable();
    for equal in keys.chunk_by_mut(|a, b| a.0 == b.0) {
        for (ordinal, (key, _)) in (0..).zip(equal) {
            *key = (*key & !ORDINAL_BITS) | (key.wrapping_add(ordinal) & ORDINAL_BITS);
        }
    }
    keys.sort_unstable();
    Ok(keys)
}

fn each_row(rows: &Spool, mut take: impl FnMut(u64, Row<'_>) -> Result<(), Error>) -> Result<(), Error> {
    let mut places = 0..;
    rows.rows()
        .try_for_each(|batch| batch?.iter().zip(&mut places).try_for_each(|(row, place)| take(place, row)))
}
