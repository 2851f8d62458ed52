//! Reads through an owner's shared tables in the background, to summarise them and to count their changes.
//!
//! Statistics need no snapshot, so a table is read in short transactions that hold up nobody.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::time::Duration;

use trawl_model::{Column, Rows, ValueRef, scramble};

use super::stats::{Histogram, TableStats};
use crate::base::{Deadline, Error};
use crate::sqlite::from_sqlite;
use crate::storage::{Database, LocalTable, Reader};
use crate::syntax::quote_name;

/// A range that holds a twentieth of the rows is then sampled with a standard error of 1.4%.
const SAMPLE_ROWS: u64 = 100_000;
/// Bounds the sample's memory. Wider tables are read several times.
const COLUMNS_PER_PASS: usize = 5;
/// Longer text and blobs are summarised by their beginning.
const PREFIX_BYTES: usize = 96;
const ROWS_PER_TRANSACTION: usize = 4096;
const COUNTED_PER_TRANSACTION: usize = 16_384;
const SKETCH_CELLS: usize = 1024;
/// For one view or full-text table.
const COMPUTED_TIMEOUT: Duration = Duration::from_secs(30);

/// Remembers enough of each table to tell how much of it has changed.
#[derive(Default)]
pub struct Analyzer(BTreeMap<String, Fingerprint>);

struct Fingerprint {
    rows: u64,
    /// One for each pass. Every row adds its hash to one cell.
    sketches: Vec<Vec<u32>>,
}

/// What some rows have contributed to one pass.
struct Pass {
    rows: u64,
    last_rowid: Option<i64>,
    sketch: Vec<u32>,
    sample: Rows,
}

impl Analyzer {
    pub fn analyze(&mut self, database: &Database, deadline: &Deadline) -> Result<Vec<TableStats>, Error> {
        // The statistics go to the replica set, whoever that is.
        let tables: Vec<LocalTable> = database.read(deadline, |reader| {
            Ok(reader
                .local_tables()
                .iter()
                .filter(|local| !reader.is_limited(&local.table.name))
                .cloned()
                .collect())
        })?;
        let mut analyzed = Vec::new();
        for table in &tables {
            if table.is_computed() {
                // A view may fail on some row, or never end. That must not cost the other tables their statistics.
                analyzed.extend(analyze_table(database, table, &deadline.at_most(COMPUTED_TIMEOUT)).ok());
            } else {
                analyzed.push(analyze_table(database, table, deadline)?);
            }
        }
        let before = std::mem::take(&mut self.0);
        let with_changes = |(stats, fingerprint): (TableStats, Fingerprint)| {
            let changes = before.get(&stats.table).map(|before| fingerprint.changes_since(before));
            self.0.insert(stats.table.clone(), fingerprint);
            TableStats { changes, ..stats }
        };
        Ok(analyzed.into_iter().map(with_changes).collect())
    }
}

impl Fingerprint {
    /// Exact for a few changes, and an estimate for up to a few thousand updates; beyond, it is too low.
    fn changes_since(&self, before: &Self) -> u64 {
        let differing = |(a, b): (&Vec<u32>, &Vec<u32>)| a.iter().zip(b).filter(|(a, b)| a != b).count();
        let cells = self.sketches.iter().zip(&before.sketches).map(differing).max().unwrap_or(0);
        // Linear counting gives the rows that came or went. An update is one of each.
        let untouched = (SKETCH_CELLS - cells).max(1) as f64 / SKETCH_CELLS as f64;
        let came_or_went = (-(SKETCH_CELLS as f64) * untouched.ln()).round() as u64;
        let net = self.rows.abs_diff(before.rows);
        net + came_or_went.saturating_sub(net).div_ceil(2)
    }
}

fn analyze_table(
    database: &Database,
    local: &LocalTable,
    deadline: &Deadline,
) -> Result<(TableStats, Fingerprint), Error> {
    let rows = count_rows(database, local, deadline)?;
    let threshold = (u64::MAX / rows.max(1)).saturating_mul(SAMPLE_ROWS);
    let (mut histograms, mut sketches) = (Vec::new(), Vec::new());
    for columns in local.table.columns.chunks(COLUMNS_PER_PASS) {
        let mut pass = Pass::new();
        while let Some(piece) =
            database.read(deadline, |reader| pass.next_piece(reader, local, columns, threshold))?
        {
            pass.absorb(piece);
        }
        for (at, column) in columns.iter().enumerate() {
            let values = pass.sample.iter().filter_map(|mut row| row.nth(at)).collect();
            histograms.push((column.name.clone(), Histogram::of(values, column.collation)));
        }
        sketches.push(pass.sketch);
    }
    Ok((
        TableStats { table: local.table.name.clone(), rows, changes: None, histograms },
        Fingerprint { rows, sketches },
    ))
}

/// In pieces, so that it ends even if the file's program commits more often than the whole table can be counted.
fn count_rows(database: &Database, local: &LocalTable, deadline: &Deadline) -> Result<u64, Error> {
    let (table, mut rows, mut last_rowid) = (local.without_columns(), 0, None);
    loop {
        let sql = match local.rowid_name() {
            Some(rowid) => {
                let piece = piece(rowid, last_rowid, COUNTED_PER_TRANSACTION);
                format!("SELECT count(*), max(id) FROM (SELECT {rowid} AS id FROM {table} {piece})")
            }
            None => format!("SELECT count(*), NULL FROM {table}"),
        };
        let counted: (i64, Option<i64>) = database
            .read(deadline, |reader| Ok(reader.connection().query_row(&sql, [], |row| row.try_into())?))?;
        if counted.1.is_some() && counted.1 <= last_rowid {
            return Err(Error::Storage(format!("the row ids of {} are out of order", local.table.name)));
        }
        (rows, last_rowid) = (rows + counted.0 as u64, counted.1);
        if last_rowid.is_none() {
            return Ok(rows);
        }
    }
}

/// The clauses that choose so many rows after the `last`.
fn piece(rowid: &str, last: Option<i64>, rows: usize) -> String {
    let after = last.map_or_else(String::new, |last| format!("WHERE {rowid} > {last}"));
    format!("{after} ORDER BY {rowid} LIMIT {rows}")
}

impl Pass {
    fn new() -> Self {
        Self { rows: 0, last_rowid: None, sketch: vec![0; SKETCH_CELLS], sample: Rows::default() }
    }

    /// The rows after those seen so far, or `None` at the end. A table without row ids is one piece.
    fn next_piece(
        &self,
        reader: &Reader,
        local: &LocalTable,
        columns: &[Column],
        threshold: u64,
    ) -> Result<Option<Self>, Error> {
        let names: Vec<String> = columns.iter().map(|column| quote_name(&column.name)).collect();
        let (names, table) = (names.join(", "), local.relation());
        let sql = match (local.rowid_name(), self.last_rowid) {
            (Some(rowid), last) => {
                format!("SELECT {names}, {rowid} FROM {table} {}", piece(rowid, last, ROWS_PER_TRANSACTION))
            }
            (None, None) => format!("SELECT {names}, 0 FROM {table}"),
            (None, Some(_)) => return Ok(None),
        };
        let mut statement = reader.connection().prepare(&sql)?;
        let (mut rows, mut piece) = (statement.raw_query(), Self::new());
        while let Some(row) = rows.next()? {
            let values = || (0..columns.len()).map_while(|at| row.get_ref(at).ok()).map(from_sqlite);
            let (id, hash) = (row.get(columns.len())?, hash(values()));
            let cell = &mut piece.sketch[hash as usize % SKETCH_CELLS];
            *cell = cell.wrapping_add((hash >> 32) as u32);
            // By position, so that an unchanged table gives the same sample.
            if scramble(self.rows + piece.rows) <= threshold {
                piece.sample.push(values().map(|value| value.prefix(PREFIX_BYTES)));
            }
            (piece.rows, piece.last_rowid) = (piece.rows + 1, Some(id));
        }
        Ok((piece.rows > 0).then_some(piece))
    }

    fn absorb(&mut self, piece: Self) {
        (self.rows, self.last_rowid) = (self.rows + piece.rows, piece.last_rowid);
        self.sketch.iter_mut().zip(piece.sketch).for_each(|(cell, more)| *cell = cell.wrapping_add(more));
        self.sample.append(&piece.sample);
    }
}

fn hash<'a>(values: impl Iterator<Item = ValueRef<'a>>) -> u64 {
    values.fold(1, |hash, value| {
        let bits = match value {
            ValueRef::Null => u64::MAX / 3,
            ValueRef::Integer(integer) => integer as u64,
            ValueRef::Real(real) => real.to_bits(),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
                let mut hasher = DefaultHasher::new();
                hasher.write(bytes);
                hasher.finish()
            }
        };
        scramble(scramble(hash) ^ bits)
    })
}
