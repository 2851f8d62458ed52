//! Draws a few rows of an owner's table, at a cost that does not grow with the table.

use std::collections::BTreeSet;

use rusqlite::Connection;
use trawl_model::scramble;

use super::tables::LocalTable;
use crate::base::Error;

/// A filter that passes a tenth of the rows is then judged to within a fifth.
const SAMPLE_ROWS: i128 = 200;
/// A relation without row ids may be costly to read, and is counted only so far.
const COUNTED_ROWS: u64 = 200_000;
/// If fewer of the row ids in their range are in use, the range says too little about the number of rows.
const MIN_DENSITY: f64 = 0.25;

pub(super) struct Sample {
    /// What chooses its rows, after the table's name.
    pub(super) clause: String,
    /// About how many the whole table has.
    pub(super) rows: i64,
}

/// One row from each of many equal ranges of row ids, and the first and the last.
pub(super) fn draw(connection: &Connection, local: &LocalTable) -> Result<Sample, Error> {
    let number = |sql: String| connection.query_row(&sql, [], |row| row.get::<_, Option<i64>>(0));
    let table = local.without_columns();
    let Some(rowid) = local.rowid_name() else {
        let rows = number(format!("SELECT count(*) FROM (SELECT 1 FROM {table} LIMIT {COUNTED_ROWS})"))?;
        return Ok(Sample { clause: format!("LIMIT {SAMPLE_ROWS}"), rows: rows.unwrap_or(0) });
    };
    let end = |function: &str| number(format!("SELECT {function}({rowid}) FROM {table}"));
    let Some((first, last)) = end("min")?.zip(end("max")?) else {
        return Ok(Sample { clause: String::new(), rows: 0 });
    };
    let count = || Ok::<_, Error>(number(format!("SELECT count(*) FROM {table}"))?.unwrap_or(0));
    let span = i128::from(last) - i128::from(first) + 1;
    if span <= 2 * SAMPLE_ROWS {
        return Ok(Sample { clause: String::new(), rows: count()? });
    }
    let mut next = connection.prepare(&format!("SELECT min({rowid}) FROM {table} WHERE {rowid} >= ?"))?;
    let (mut ids, mut hits) = (BTreeSet::from([first, last]), 0);
    for range in 0..SAMPLE_ROWS {
        let offset = span * range / SAMPLE_ROWS + i128::from(scramble(range as u64)) % (span / SAMPLE_ROWS);
        let wanted = (i128::from(first) + offset) as i64;
        let found: Option<i64> = next.query_row([wanted], |row| row.get(0))?;
        hits += u32::from(found == Some(wanted));
        ids.extend(found);
    }
    let density = f64::from(hits) / SAMPLE_ROWS as f64;
    let rows = if density < MIN_DENSITY { count()? } else { (span as f64 * density) as i64 };
    let ids: Vec<String> = ids.iter().map(i64::to_string).collect();
    Ok(Sample { clause: format!("WHERE {rowid} IN ({})", ids.join(",")), rows })
}
