//! Draws a few rows of an owner's table, at a cost that does not grow with the table.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rusqlite::Connection;
use trawl_model::{Rows, Value, scramble};

use super::tables::LocalTable;
use crate::base::{Error, lock};
use crate::exec::{Fragment, LIGHT_BYTES};
use crate::syntax::parameter_size;

/// A filter that passes a tenth of the rows is then judged to within a fifth.
const SAMPLE_ROWS: i128 = 200;
/// A relation without row ids may be costly to read, and is counted only so far.
const COUNTED_ROWS: u64 = 200_000;
/// If fewer of the row ids in their range are in use, the range says too little about the number of rows.
const MIN_DENSITY: f64 = 0.25;
const KEPT_ANSWERS: usize = 64;
/// An answer is used again for this long, unless the range of row ids has grown or shrunk by a tenth.
const MAX_AGE: Duration = Duration::from_secs(60);

pub(super) struct Sample {
    /// What chooses its rows, after the table's name.
    pub(super) clause: String,
    /// About how many the whole table has.
    pub(super) rows: i64,
}

/// What statements on samples have given lately. Drawing one reads a page for each row, which takes longer than a small join.
#[derive(Default)]
pub(super) struct Samples(Mutex<VecDeque<Answer>>);

struct Answer {
    question: (String, Vec<Value>),
    span: i128,
    since: Instant,
    rows: Rows,
}

impl Samples {
    /// What `run` gives on a sample of the table.
    pub(super) fn answer(
        &self,
        (connection, local): (&Connection, &LocalTable),
        (fragment, params): (&Fragment, &[Value]),
        run: impl FnOnce(Sample) -> Result<Rows, Error>,
    ) -> Result<Rows, Error> {
        let ends = row_id_range(connection, local)?;
        let span = ends.map_or(0, |(first, last)| i128::from(last) - i128::from(first) + 1);
        // Another asker may be shown other rows.
        let statement = format!("{} {:?} {}", local.relation(), fragment.table, fragment.sql);
        let question = (statement, if fragment.sql.contains('?') { params.to_vec() } else { Vec::new() });
        let is_current =
            |known: &&Answer| known.since.elapsed() < MAX_AGE && (known.span - span).abs() * 10 <= span;
        if let Some(known) = lock(&self.0).iter().filter(is_current).find(|known| known.question == question)
        {
            return Ok(known.rows.clone());
        }
        let rows = run(draw(connection, local, ends)?)?;
        let size =
            question.0.len() + question.1.iter().map(parameter_size).sum::<usize>() + rows.as_bytes().len();
        if size as u64 <= 2 * LIGHT_BYTES {
            let mut answers = lock(&self.0);
            answers.truncate(KEPT_ANSWERS - 1);
            answers.push_front(Answer { question, span, since: Instant::now(), rows: rows.clone() });
        }
        Ok(rows)
    }
}

fn number(connection: &Connection, sql: &str) -> Result<Option<i64>, Error> {
    Ok(connection.query_row(sql, [], |row| row.get(0))?)
}

/// `None` if it has no rows, or none that can be found quickly by their ids.
fn row_id_range(connection: &Connection, local: &LocalTable) -> Result<Option<(i64, i64)>, Error> {
    let Some(rowid) = local.rowid_name().filter(|_| !local.is_computed()) else { return Ok(None) };
    let end = |function: &str| {
        number(connection, &format!("SELECT {function}({rowid}) FROM {}", local.without_columns()))
    };
    Ok(end("min")?.zip(end("max")?))
}

/// One row from each of many equal ranges of row ids, and the first and the last.
fn draw(connection: &Connection, local: &LocalTable, ends: Option<(i64, i64)>) -> Result<Sample, Error> {
    let table = local.without_columns();
    let count = |rows: &str| {
        number(connection, &format!("SELECT count(*) FROM {rows}")).map(Option::unwrap_or_default)
    };
    let Some((rowid, (first, last))) = local.rowid_name().zip(ends) else {
        let rows = count(&format!("(SELECT 1 FROM {table} LIMIT {COUNTED_ROWS})"))?;
        return Ok(Sample { clause: format!("LIMIT {SAMPLE_ROWS} OFFSET 0"), rows });
    };
    let span = i128::from(last) - i128::from(first) + 1;
    if span <= 2 * SAMPLE_ROWS {
        return Ok(Sample { clause: String::new(), rows: count(&table)? });
    }
    let mut next = connection.prepare(&format!("SELECT min({rowid}) FROM {table} WHERE {rowid} >= ?"))?;
    let (mut ids, mut hits, mut found) = (BTreeSet::from([first, last]), 0, Some(first));
    for range in 0..SAMPLE_ROWS {
        let offset = span * range / SAMPLE_ROWS + i128::from(scramble(range as u64)) % (span / SAMPLE_ROWS);
        let wanted = (i128::from(first) + offset) as i64;
        // Past a filter, the search for the next row reads all in between.
        if found.is_some_and(|found| found < wanted) {
            found = next.query_row([wanted], |row| row.get(0))?;
        }
        hits += u32::from(found == Some(wanted));
        ids.extend(found);
    }
    let density = f64::from(hits) / SAMPLE_ROWS as f64;
    let rows = if density < MIN_DENSITY { count(&table)? } else { (span as f64 * density) as i64 };
    let ids: Vec<String> = ids.iter().map(i64::to_string).collect();
    Ok(Sample { clause: format!("WHERE {rowid} IN ({})", ids.join(",")), rows })
}
