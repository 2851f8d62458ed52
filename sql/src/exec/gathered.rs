//! A virtual table over gathered rows, for statements that need hidden columns to stay out of `*`.
//!
//! SQLite builds no automatic index on a virtual table, so this one offers its own for equality.

// Implementing rusqlite's virtual table traits takes `unsafe impl`; see the notes at each.
#![allow(unsafe_code)]

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_int};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};

use rusqlite::vtab::{
    Context, Filters, IndexConstraintOp, IndexInfo, Module, VTab, VTabConnection, VTabCursor,
};
use rusqlite::{Connection, ffi};
use trawl_model::{Affinity, Rows, ValueRef};

use super::scratch_db::Layout;
use super::spool::Spool;
use crate::base::limits::ROWS_WITH_HIDDEN_COLUMNS;
use crate::base::{Error, Number};
use crate::sqlite::{column_definition, from_sqlite, to_sqlite};
use crate::syntax::quote_name;

/// What `best_index` passes to `filter` for a scan of all rows, in place of a column.
const FULL_SCAN: c_int = -1;

pub(super) struct GatheredTable {
    source: Layout,
    contents: OnceLock<Contents>,
}

struct Contents {
    spools: Arc<[Spool]>,
    rows: Vec<Location>,
    /// The table's column for each value of a row.
    columns: Vec<usize>,
    /// For each of the table's columns, once needed: its rows, sorted by the hash of their value.
    indexes: Vec<OnceLock<Vec<(u32, u32)>>>,
    hasher: RandomState,
}

struct Location {
    spool: u32,
    size: u32,
    offset: u64,
}

impl GatheredTable {
    pub(super) fn register(connection: &Connection, source: Layout) -> Result<Arc<Self>, Error> {
        const MODULE: Module<Handle> = Module::eponymous_only_module();
        let table = Arc::new(Self { source, contents: OnceLock::new() });
        connection.create_module(table.source.table.name.as_str(), &MODULE, Some(Arc::clone(&table)))?;
        Ok(table)
    }

    pub(super) fn fill(&self, part: u32, columns: &[usize], spools: &Arc<[Spool]>) -> Result<(), Error> {
        let mut rows = Vec::new();
        for (at, spool) in (0..).zip(spools.iter()) {
            let mut end = 0;
            while let Some(batch) = spool.next_batch(&mut end)? {
                let mut offset = end - batch.rows.as_bytes().len() as u64;
                for size in
                    batch.rows.iter().filter(|_| batch.part == part).map(|row| row.packed_size() as u32)
                {
                    rows.push(Location { spool: at, size, offset });
                    offset += u64::from(size);
                }
                if rows.len() > ROWS_WITH_HIDDEN_COLUMNS {
                    return Err(Error::Limit(format!(
                        "a query that uses * with _peer or rowid may gather {ROWS_WITH_HIDDEN_COLUMNS} rows \
                         of a table; name the columns instead"
                    )));
                }
            }
        }
        let indexes = self.source.table.columns.iter().map(|_| OnceLock::new()).collect();
        let (spools, columns) = (Arc::clone(spools), columns.to_vec());
        self.contents.get_or_init(|| Contents { spools, rows, columns, indexes, hasher: RandomState::new() });
        Ok(())
    }

    fn declaration(&self) -> String {
        let (visible, hidden) = self.source.table.columns.split_at(self.source.visible);
        let hidden = hidden.iter().map(|c| format!("{} {} HIDDEN", quote_name(&c.name), c.affinity.name()));
        let columns: Vec<String> = visible.iter().map(column_definition).chain(hidden).collect();
        format!("CREATE TABLE x({})", columns.join(", "))
    }
}

impl Contents {
    fn read(&self, row: usize) -> rusqlite::Result<Rows> {
        let Location { spool, size, offset } = self.rows[row];
        let bytes = self.spools[spool as usize].read_at(offset, size as usize).map_err(failure)?;
        Rows::from_bytes(bytes).map_err(failure)
    }

    fn value<'a>(&self, row: &'a Rows, column: usize) -> ValueRef<'a> {
        let at = self.columns.iter().position(|held| *held == column);
        at.and_then(|at| row.iter().next()?.nth(at)).unwrap_or(ValueRef::Null)
    }

    /// Equal for any two values that some affinity and collation could make equal.
    fn hash(&self, value: ValueRef<'_>) -> u32 {
        (match (Number::exactly(value), value) {
            (Some(number), _) => self.hasher.hash_one((number.as_real() + 0.0).to_bits()),
            (None, ValueRef::Text(text)) => {
                let before_nul = text.split(|byte| *byte == 0).next().unwrap_or_default();
                self.hasher.hash_one(before_nul.trim_ascii_end().to_ascii_lowercase())
            }
            (None, ValueRef::Blob(blob)) => self.hasher.hash_one(blob),
            (None, _) => 0,
        }) as u32
    }

    /// The rows whose `column` may equal `value`. SQLite checks each of them again.
    fn candidates(&self, column: usize, value: ValueRef<'_>) -> rusqlite::Result<&[(u32, u32)]> {
        if self.indexes[column].get().is_none() {
            let entry = |row| Ok((self.hash(self.value(&self.read(row)?, column)), row as u32));
            let mut index = (0..self.rows.len()).map(entry).collect::<rusqlite::Result<Vec<_>>>()?;
            index.sort_unstable();
            self.indexes[column].get_or_init(|| index);
        }
        let (index, hash) = (self.indexes[column].get().map_or(&[][..], Vec::as_slice), self.hash(value));
        Ok(&index
            [index.partition_point(|entry| entry.0 < hash)..index.partition_point(|entry| entry.0 <= hash)])
    }
}

fn failure(error: impl ToString) -> rusqlite::Error {
    rusqlite::Error::ModuleError(error.to_string())
}

#[repr(C)]
struct Handle {
    base: ffi::sqlite3_vtab,
    table: Arc<GatheredTable>,
}

// SAFETY: only SQLite touches the pointers in `base`, from the thread that holds the connection.
unsafe impl Send for Handle {}

// SAFETY: `Handle` is `repr(C)` and begins with `sqlite3_vtab`.
unsafe impl VTab for Handle {
    type Aux = Arc<GatheredTable>;
    type Cursor<'a> = Cursor<'a>;

    fn connect(
        _: &mut VTabConnection,
        table: Option<&Self::Aux>,
        _: &str,
        _: &str,
        _: &str,
        _: &[&str],
    ) -> rusqlite::Result<(Cow<'static, CStr>, Self)> {
        let table = Arc::clone(table.ok_or_else(|| failure("the table was not registered"))?);
        Ok((CString::new(table.declaration())?.into(), Self { base: ffi::sqlite3_vtab::default(), table }))
    }

    fn best_index(&self, info: &mut IndexInfo) -> rusqlite::Result<bool> {
        let equality = info.constraints().enumerate().find_map(|(at, constraint)| {
            let is_equality = constraint.operator() == IndexConstraintOp::SQLITE_INDEX_CONSTRAINT_EQ;
            (is_equality && constraint.is_usable() && constraint.column() >= 0)
                .then(|| (at, constraint.column()))
        });
        let all = self.table.contents.get().map_or(0, |contents| contents.rows.len()) as f64;
        if let Some((at, _)) = equality {
            info.constraint_usage(at).set_argv_index(1);
        }
        let rows = 1.0 + if equality.is_some() { all.sqrt() } else { all };
        info.set_idx_num(equality.map_or(FULL_SCAN, |(_, column)| column));
        info.set_estimated_cost(rows);
        info.set_estimated_rows(rows as i64);
        Ok(true)
    }

    fn open(&self) -> rusqlite::Result<Cursor<'_>> {
        let contents = self.table.contents.get().ok_or_else(|| failure("the table was not gathered"))?;
        let base = ffi::sqlite3_vtab_cursor::default();
        Ok(Cursor { base, table: &self.table, contents, candidates: None, visited: 0, current: None })
    }
}

#[repr(C)]
struct Cursor<'a> {
    base: ffi::sqlite3_vtab_cursor,
    table: &'a GatheredTable,
    contents: &'a Contents,
    /// `None` in a full scan.
    candidates: Option<&'a [(u32, u32)]>,
    visited: usize,
    current: Option<(usize, Rows)>,
}

// SAFETY: `Cursor` is `repr(C)` and begins with `sqlite3_vtab_cursor`.
unsafe impl VTabCursor for Cursor<'_> {
    fn filter(&mut self, column: c_int, _: Option<&CStr>, values: &Filters<'_>) -> rusqlite::Result<()> {
        let is_text = |column: usize| self.table.source.table.columns[column].affinity == Affinity::Text;
        self.candidates = match usize::try_from(column).ok().zip(values.iter().next().map(from_sqlite)) {
            // Against text a real is compared as it prints, which may round it.
            Some((column, ValueRef::Real(_))) if is_text(column) => None,
            Some((column, value)) => Some(self.contents.candidates(column, value)?),
            None => None,
        };
        self.visited = 0;
        self.next()
    }

    fn next(&mut self) -> rusqlite::Result<()> {
        let row = match self.candidates {
            Some(candidates) => candidates.get(self.visited).map(|entry| entry.1 as usize),
            None => (self.visited < self.contents.rows.len()).then_some(self.visited),
        };
        self.visited += 1;
        self.current = row.map(|row| self.contents.read(row).map(|values| (row, values))).transpose()?;
        Ok(())
    }

    fn eof(&self) -> bool {
        self.current.is_none()
    }

    fn column(&self, context: &mut Context, column: c_int) -> rusqlite::Result<()> {
        let value = self.current.as_ref().map(|(_, row)| self.contents.value(row, column as usize));
        context.set_result(to_sqlite(value.unwrap_or(ValueRef::Null)))
    }

    fn rowid(&self) -> rusqlite::Result<i64> {
        Ok(self.current.as_ref().map_or(0, |(row, _)| *row as i64))
    }
}
