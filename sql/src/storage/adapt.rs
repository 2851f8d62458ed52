//! Makes an owner's table look like the network's, for one fragment.

use rusqlite::Connection;
use trawl_model::{Column, Table};

use super::tables::{Kind, LocalTable};
use crate::base::{Deadline, Error, blocking};
use crate::exec::{Fragment, ScratchTable, as_storage_error};
use crate::sqlite::from_sqlite;
use crate::syntax::{PEER_COLUMN, quote_name, quote_text};

pub(super) enum Adapted {
    /// The fragment runs on the owner's file, after this `WITH` clause if there is one.
    InPlace(String),
    /// It runs on this temporary database.
    Copied(ScratchTable),
}

pub(super) fn adapt(
    file: &Connection,
    fragment: &Fragment,
    local: &LocalTable,
    owner: &str,
    deadline: &Deadline,
) -> Result<Adapted, Error> {
    let Table { name, columns } = &fragment.table;
    if !local.has_rowid
        && let Some(rowid) = fragment.hidden.iter().find(|hidden| *hidden != PEER_COLUMN)
    {
        let kind = if local.kind == Kind::View { "view" } else { "WITHOUT ROWID table" };
        return Err(Error::Sql(format!("no such column: {rowid}; on {owner}, {name} is a {kind}")));
    }
    // Nobody has checked that the functions in a view are quick.
    if local.is_computed() && blocking::is_tentative() {
        return Err(Error::Busy);
    }
    // No expression sorts UTF-16 the way UTF-8 sorts.
    let needs_copy = local.is_computed() || !local.is_utf8;
    let stored = |column: &Column| {
        local.table.column(&column.name).filter(|_| !fragment.hidden.contains(&column.name))
    };
    let is_same = |column: &Column| {
        stored(column).is_some_and(|own| (own.affinity, own.collation) == (column.affinity, column.collation))
    };
    if columns.iter().all(is_same) && !local.has_foreign_collation && !needs_copy && !local.is_mapped() {
        return Ok(Adapted::InPlace(String::new()));
    }
    let value = |column: &Column| {
        let (quoted, is_hidden) = (quote_name(&column.name), fragment.hidden.contains(&column.name));
        match stored(column) {
            Some(_) if is_same(column) && !local.has_foreign_collation => quoted,
            Some(_) => format!("{quoted} COLLATE {} AS {quoted}", column.collation.name()),
            None if is_hidden && column.name == PEER_COLUMN => {
                format!("CAST({} AS TEXT) AS {quoted}", quote_text(owner))
            }
            None if is_hidden => format!("{quoted} AS {quoted}"),
            None => format!("NULL AS {quoted}"),
        }
    };
    let values = columns
        .iter()
        .map(value)
        .reduce(|list, value| format!("{list}, {value}"))
        .unwrap_or_else(|| "NULL".to_owned());
    let table = if columns.iter().any(|column| stored(column).is_some()) {
        local.relation()
    } else {
        local.without_columns()
    };
    let select = format!("SELECT {values} FROM {table}");
    // No expression converts a value the way a column's type does.
    if !needs_copy
        && columns.iter().all(|column| stored(column).is_none_or(|own| own.affinity == column.affinity))
    {
        return Ok(Adapted::InPlace(format!("WITH {} AS ({select}) ", quote_name(name))));
    }
    copy(file, &select, &fragment.table, deadline).map(Adapted::Copied).map_err(as_storage_error)
}

fn copy(file: &Connection, select: &str, table: &Table, deadline: &Deadline) -> Result<ScratchTable, Error> {
    let mut table = table.clone();
    table
        .columns
        .extend(table.columns.is_empty().then(|| Column::new("nothing", trawl_model::Affinity::Blob)));
    let mut source = file.prepare(select)?;
    ScratchTable::new(&table, deadline, |inserter| {
        let mut rows = source.raw_query();
        while let Some(row) = rows.next()? {
            inserter.insert((0..).map_while(|at| row.get_ref(at).ok()).map(from_sqlite))?;
        }
        Ok(())
    })
}
