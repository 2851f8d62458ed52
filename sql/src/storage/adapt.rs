//! Makes an owner's table look like the network's, for one fragment.

use rusqlite::Connection;
use trawl_model::{Affinity, Column, Table};

use super::permit::Scope;
use super::tables::{Kind, Limit, LocalTable};
use crate::base::{Deadline, Error, blocking};
use crate::exec::{Fragment, IndexTerm, Inserter, ScratchTable, as_storage_error, index};
use crate::sqlite::from_sqlite;
use crate::syntax::{BARRIER, PEER_COLUMN, Tokens, quote_name, quote_text};

pub(super) enum Adapted {
    /// The fragment runs on the owner's file, after this `WITH` clause if there is one.
    InPlace(String, Scope),
    /// It runs on this temporary database.
    Copied(ScratchTable),
}

/// How an owner gets at the rows of a table of the network's shape.
pub(super) struct Adaptation {
    pub(super) select: String,
    /// Its own table will do as it is.
    pub(super) is_same: bool,
    /// No expression converts a value the way a column's type does, or sorts UTF-16 the way UTF-8 sorts.
    pub(super) needs_copy: bool,
    limit: Limit,
}

impl Adaptation {
    pub(super) fn of_no_rows(table: &Table) -> Self {
        let values =
            select_list(table.columns.iter().map(|column| format!("NULL AS {}", quote_name(&column.name))));
        Self {
            select: format!("SELECT {values} WHERE 0"),
            is_same: false,
            needs_copy: false,
            limit: Limit::None,
        }
    }

    /// Whether the statement, which reads these tables, could otherwise betray a hidden row of this one.
    pub(super) fn needs_barrier(&self, sql: &str, tables: &[&str]) -> Result<bool, Error> {
        let Limit::Rows { is_mapped } = self.limit else { return Ok(false) };
        Ok(is_mapped || !Tokens::scan_whole(sql)?.is_leakproof(tables))
    }

    /// The common table that stands in for the owner's. With a barrier, no condition of the statement meets a hidden row.
    pub(super) fn common_table(
        &self,
        name: &str,
        clause: &str,
        has_barrier: bool,
        scope: &mut Scope,
    ) -> String {
        scope.own.push(name.to_owned());
        scope.countable.extend((self.limit != Limit::None && !has_barrier).then(|| name.to_owned()));
        let barrier = if has_barrier && !clause.starts_with("LIMIT") { BARRIER } else { "" };
        // Otherwise one that is read twice would be copied, and lose the table's indexes.
        format!("{} AS NOT MATERIALIZED ({} {clause} {barrier})", quote_name(name), self.select)
    }
}

/// `clause` follows the table's name, to choose some of its rows. If it is a `LIMIT`, it must have an `OFFSET`.
pub(super) fn adapt(
    file: &Connection,
    fragment: &Fragment,
    local: &LocalTable,
    (owner, clause): (&str, &str),
    deadline: &Deadline,
) -> Result<Adapted, Error> {
    let table = &fragment.table;
    match adaptation(table, &fragment.hidden, local, owner)? {
        Adaptation { is_same: true, .. } if clause.is_empty() => {
            Ok(Adapted::InPlace(String::new(), Scope::default()))
        }
        adaptation @ Adaptation { needs_copy: false, .. } => {
            let has_barrier = adaptation.needs_barrier(&fragment.sql, &[&table.name])?;
            let mut scope = Scope::default();
            let common = adaptation.common_table(&table.name, clause, has_barrier, &mut scope);
            Ok(Adapted::InPlace(format!("WITH {common} "), scope))
        }
        Adaptation { select, .. } => {
            let fill =
                |scratch: &Connection| copy_into(scratch, file, &format!("{select} {clause}"), table, false);
            ScratchTable::with_tables([table.name.clone()].into(), deadline, fill).map(Adapted::Copied)
        }
    }
}

pub(super) fn adaptation(
    table: &Table,
    hidden: &[String],
    local: &LocalTable,
    owner: &str,
) -> Result<Adaptation, Error> {
    let Table { name, columns } = table;
    if !local.has_rowid
        && let Some(rowid) = hidden.iter().find(|hidden| *hidden != PEER_COLUMN)
    {
        let kind = if local.kind == Kind::View { "view" } else { "WITHOUT ROWID table" };
        return Err(Error::Sql(format!("no such column: {rowid}; on {owner}, {name} is a {kind}")));
    }
    // Nobody has checked that the functions in a view are quick.
    if local.is_computed() && blocking::is_tentative() {
        return Err(Error::Busy);
    }
    let stored =
        |column: &Column| local.table.column(&column.name).filter(|_| !hidden.contains(&column.name));
    let is_same = |column: &Column| {
        stored(column).is_some_and(|own| (own.affinity, own.collation) == (column.affinity, column.collation))
    };
    let value = |column: &Column| {
        let (quoted, is_hidden) = (quote_name(&column.name), hidden.contains(&column.name));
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
    let values = select_list(columns.iter().map(value));
    let table = if columns.iter().any(|column| stored(column).is_some()) {
        local.relation()
    } else {
        local.without_columns()
    };
    let has_same_types =
        columns.iter().all(|column| stored(column).is_none_or(|own| own.affinity == column.affinity));
    let needs_copy = local.is_computed() || !local.is_utf8 || !has_same_types;
    Ok(Adaptation {
        select: format!("SELECT {values} FROM {table}"),
        is_same: columns.iter().all(is_same)
            && !local.has_foreign_collation
            && !needs_copy
            && !local.is_mapped()
            && local.limit == Limit::None,
        needs_copy,
        limit: local.limit,
    })
}

fn select_list(values: impl Iterator<Item = String>) -> String {
    values.reduce(|list, value| format!("{list}, {value}")).unwrap_or_else(|| "NULL".to_owned())
}

/// A copy that `is_joined` gets an index for each column, since it has none of the table's own.
pub(super) fn copy_into(
    scratch: &Connection,
    file: &Connection,
    select: &str,
    table: &Table,
    is_joined: bool,
) -> Result<(), Error> {
    let mut table = table.clone();
    table.columns.extend(table.columns.is_empty().then(|| Column::new("nothing", Affinity::Blob)));
    let copy = || {
        let (mut source, mut inserter) = (file.prepare(select)?, Inserter::create(scratch, &table)?);
        let mut rows = source.raw_query();
        while let Some(row) = rows.next()? {
            inserter.insert((0..).map_while(|at| row.get_ref(at).ok()).map(from_sqlite))?;
        }
        let indexes: Vec<Vec<IndexTerm>> =
            table.columns.iter().map(|column| vec![IndexTerm::Column(column.name.clone())]).collect();
        if is_joined { index(scratch, "main", &table.name, &indexes) } else { Ok(()) }
    };
    copy().map_err(as_storage_error)
}
