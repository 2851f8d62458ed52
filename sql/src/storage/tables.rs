//! Reads the shape of an owner's tables.

use rusqlite::Connection;
use sqlite3_parser::dialect::TokenType::TK_STRING;
use trawl_model::{Affinity, Collation, Column, Table};

use super::computed::Definitions;
use super::mapping::Mapping;
use super::shares::Shares;
use crate::base::Error;
use crate::schema::{Cause, TableWarning};
use crate::syntax::{ROW_ID_NAMES, Tokens, quote_name};

/// Of the reason why a view cannot be read, which every member stores.
const MAX_REASON_CHARS: usize = 200;

/// A table in the owner's file, or something that is shared like one.
#[derive(Clone, Debug)]
pub(crate) struct LocalTable {
    pub(crate) table: Table,
    pub(crate) has_rowid: bool,
    /// That of its source, if it is mapped.
    pub(super) kind: Kind,
    /// It calls a function such as `random()`, so that its rows may change while the file does not.
    pub(super) is_volatile: bool,
    /// Some column or index sorts by a collation that only the file's own program has. Such a column is
    /// shared as `BINARY`.
    pub(super) has_foreign_collation: bool,
    /// In a UTF-16 file, text sorts differently.
    pub(super) is_utf8: bool,
    /// If it is read through a mapping or a grant's filter: the subquery that gives its rows.
    mapped: Option<String>,
    pub(super) limit: Limit,
    warnings: Vec<Cause>,
}

/// How grants keep a statement from the table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Limit {
    None,
    /// It gets only the columns that it has declared.
    Columns,
    /// And only some rows. Even a comparison may fail on another, if a mapping computes the column.
    Rows {
        is_mapped: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Ordinary,
    View,
    FullText,
}

impl LocalTable {
    pub(super) fn computed(table: Table, kind: Kind, is_volatile: bool, warnings: Vec<Cause>) -> Self {
        // Its rows are always copied, which makes UTF-8 of them.
        let (has_rowid, has_foreign_collation, is_utf8) = (kind == Kind::FullText, false, true);
        let (mapped, limit) = (None, Limit::None);
        Self { table, has_rowid, kind, is_volatile, has_foreign_collation, is_utf8, mapped, limit, warnings }
    }

    /// Whether it is a view or a full-text table. Other peers' statements may then read only a copy of its rows.
    pub(crate) fn is_computed(&self) -> bool {
        self.kind != Kind::Ordinary
    }

    /// What to put after `FROM`.
    pub(crate) fn relation(&self) -> String {
        self.mapped.clone().unwrap_or_else(|| format!("main.{}", quote_name(&self.table.name)))
    }

    pub(crate) fn rowid_name(&self) -> Option<&'static str> {
        ROW_ID_NAMES.into_iter().find(|name| self.has_rowid && self.table.column(name).is_none())
    }

    pub(crate) fn is_mapped(&self) -> bool {
        self.mapped.is_some()
    }

    /// The same, for a statement that reads none of its columns. SQLite would pick any index for that.
    pub(crate) fn without_columns(&self) -> String {
        self.relation() + if self.has_foreign_collation && !self.is_mapped() { " NOT INDEXED" } else { "" }
    }

    /// This table as the mapping shows it.
    pub(super) fn through(&self, mapping: &Mapping) -> Self {
        Self {
            has_foreign_collation: false,
            warnings: self.collations_through(mapping),
            ..self.selecting(mapping.shape(), &mapping.select_list(&self.table), "")
        }
    }

    /// This table as grants show it.
    pub(super) fn limited(&self, filter: Option<&str>) -> Self {
        let Some(filter) = filter else { return Self { limit: Limit::Columns, ..self.clone() } };
        let value =
            |Column { name, collation, .. }: &Column| match (quote_name(name), self.has_foreign_collation) {
                (name, true) => format!("{name} COLLATE {} AS {name}", collation.name()),
                (name, false) => name,
            };
        let values = self.table.columns.iter().map(value).collect::<Vec<_>>().join(", ");
        // The line feed ends a comment.
        let shown = self.selecting(self.table.clone(), &values, &format!(" WHERE {filter}\n"));
        Self { limit: Limit::Rows { is_mapped: self.is_mapped() }, ..shown }
    }

    /// A subquery on this table that gives one of that shape, with the same row ids.
    fn selecting(&self, table: Table, values: &str, clause: &str) -> Self {
        let names = ROW_ID_NAMES.into_iter().filter(|name| table.column(name).is_none());
        let rowids: String =
            names.filter_map(|name| Some(format!(", {} AS {name}", self.rowid_name()?))).collect();
        let mapped = Some(format!("(SELECT {values}{rowids} FROM {}{clause})", self.without_columns()));
        Self { table, has_rowid: self.rowid_name().is_some(), mapped, ..self.clone() }
    }

    /// A warning for each mapped column that is made from one with a foreign collation.
    fn collations_through(&self, mapping: &Mapping) -> Vec<Cause> {
        let mut warnings = Vec::new();
        for cause in &self.warnings {
            let Cause::Collation { column: source, collation } = cause else { continue };
            for (column, expression) in &mapping.columns {
                let (tokens, _) = Tokens::scan(expression);
                if tokens
                    .iter()
                    .any(|token| token.kind != TK_STRING && token.name().eq_ignore_ascii_case(source))
                {
                    warnings
                        .push(Cause::Collation { column: column.name.clone(), collation: collation.clone() });
                }
            }
        }
        warnings.sort();
        warnings.dedup();
        warnings
    }
}

/// The ordinary tables: no views, virtual tables or SQLite's own.
pub(super) fn names(connection: &Connection) -> Result<Vec<String>, Error> {
    names_of(connection, "table")
}

pub(super) fn virtual_names(connection: &Connection) -> Result<Vec<String>, Error> {
    names_of(connection, "virtual")
}

fn names_of(connection: &Connection, kind: &str) -> Result<Vec<String>, Error> {
    let sql = r"SELECT name FROM pragma_table_list
                WHERE schema = 'main' AND type = ? AND name NOT LIKE 'sqlite\_%' ESCAPE '\' ORDER BY name";
    Ok(connection.prepare(sql)?.query_map([kind], |row| Ok(text(row, 0)))?.collect::<Result<_, _>>()?)
}

pub(super) fn trigger_names(connection: &Connection) -> Result<Vec<String>, Error> {
    let mut statement = connection.prepare("SELECT name FROM sqlite_schema WHERE type = 'trigger'")?;
    Ok(statement.query_map([], |row| Ok(text(row, 0)))?.collect::<Result<_, _>>()?)
}

/// SQLite takes names in any encoding. One that is not UTF-8 is then no name that a statement from here can have.
pub(super) fn text(row: &rusqlite::Row<'_>, column: usize) -> String {
    let bytes = row.get_ref(column).ok().and_then(|value| value.as_bytes().ok());
    String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned()
}

pub(super) fn is_utf8_name(name: &str) -> bool {
    !name.contains(char::REPLACEMENT_CHARACTER)
}

/// Those of the [`names`] that can be shared.
pub(super) fn usable_names(connection: &Connection) -> Result<Vec<String>, Error> {
    Ok(names(connection)?.into_iter().filter(|name| is_utf8_name(name)).collect())
}

pub(super) fn contains(names: &[String], name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// Describes the ordinary tables among `wanted` that exist.
pub(super) fn describe(connection: &Connection, wanted: &[String]) -> Result<Vec<LocalTable>, Error> {
    let present = usable_names(connection)?.into_iter().filter(|name| contains(wanted, name));
    present.map(|name| describe_one(connection, name)).collect()
}

/// Describes whatever has this name. Fails if that cannot be shared.
pub(super) fn describe_source(connection: &Connection, name: &str) -> Result<Option<LocalTable>, Error> {
    match Definitions::read(connection)?.describe(connection, name) {
        Ok(None) => Ok(describe(connection, &[name.to_owned()])?.pop()),
        Err(Error::Sql(why)) => Err(Error::Sql(format!("cannot share {name}: {why}"))),
        other => other,
    }
}

/// The shared tables that can be read, and what answers must say about the others and about these.
pub(super) fn describe_shares(
    connection: &Connection,
    shares: &Shares,
) -> Result<(Vec<LocalTable>, Vec<TableWarning>), Error> {
    let (ordinary, definitions) = (usable_names(connection)?, Definitions::read(connection)?);
    let describe = |source: &str| -> Result<Result<LocalTable, Cause>, Error> {
        let stored = ordinary.iter().find(|name| name.eq_ignore_ascii_case(source));
        Ok(match (shares.is_computed(source), stored) {
            (false, Some(name)) => Ok(describe_one(connection, name.clone())?),
            (false, None) if definitions.contains(source) => Err(Cause::NotOrdinary),
            (false, None) => Err(Cause::Missing),
            (true, Some(_)) => Err(Cause::NowOrdinary),
            (true, None) => match definitions.describe(connection, source) {
                Err(Error::Sql(why)) => {
                    Err(Cause::Unreadable { why: why.chars().take(MAX_REASON_CHARS).collect() })
                }
                found => found?.ok_or(Cause::Missing),
            },
        })
    };
    let mut plain = shares.tables.to_vec();
    plain.sort_by_key(|name| name.to_ascii_lowercase());
    plain.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
    let mapped = shares.mappings.iter().map(|mapping| (&mapping.table, Some(mapping)));
    let (mut tables, mut warnings) = (Vec::new(), Vec::new());
    for (name, mapping) in plain.iter().map(|name| (name, None)).chain(mapped) {
        let found = match mapping {
            Some(mapping) => describe(&mapping.source)?.map(|source| source.through(mapping)),
            None => describe(name)?,
        };
        let causes = match found {
            Ok(local) if local.table.columns.is_empty() => vec![Cause::Missing],
            Ok(local) => tables.push_mut(local).warnings.clone(),
            Err(cause) => vec![cause],
        };
        warnings.extend(causes.into_iter().map(|cause| TableWarning { table: name.clone(), cause }));
    }
    Ok((tables, warnings))
}

fn describe_one(connection: &Connection, name: String) -> Result<LocalTable, Error> {
    let traits = "SELECT NOT wr, strict FROM pragma_table_list(?) WHERE schema = 'main'";
    let (has_rowid, is_strict): (bool, bool) = connection.query_row(traits, [&name], |row| row.try_into())?;
    let mut statement = connection.prepare("SELECT name, type FROM pragma_table_xinfo(?, 'main')")?;
    let facts = "SELECT encoding = 'UTF-8', EXISTS (
                     SELECT 1 FROM pragma_index_list(?, 'main') AS i, pragma_index_xinfo(i.name, 'main')
                     WHERE upper(coll) NOT IN ('BINARY', 'NOCASE', 'RTRIM')) FROM pragma_encoding";
    let (is_utf8, mut has_foreign_collation): (bool, bool) =
        connection.query_row(facts, [&name], |row| row.try_into())?;
    let (mut columns, mut warnings) = (Vec::new(), Vec::new());
    for declared in statement.query_map([&name], |row| Ok((text(row, 0), text(row, 1))))? {
        let (column, declared_type) = declared?;
        if !is_utf8_name(&column) {
            warnings.push(Cause::ColumnName { column });
            continue;
        }
        let is_any = is_strict && declared_type.eq_ignore_ascii_case("ANY");
        let affinity = if is_any { Affinity::Blob } else { Affinity::of_declared_type(&declared_type) };
        let (_, collation, ..) = connection.column_metadata(Some("main"), name.as_str(), column.as_str())?;
        let collation = collation.map(|name| name.to_string_lossy().into_owned()).unwrap_or_default();
        let known = Collation::from_name(&collation);
        if known.is_none() {
            has_foreign_collation = true;
            warnings.push(Cause::Collation { column: column.clone(), collation });
        }
        columns.push(Column { name: column, affinity, collation: known.unwrap_or_default() });
    }
    let table = Table { name, columns };
    let (kind, is_volatile) = (Kind::Ordinary, false);
    Ok(LocalTable {
        table,
        has_rowid,
        kind,
        is_volatile,
        has_foreign_collation,
        is_utf8,
        mapped: None,
        limit: Limit::None,
        warnings,
    })
}
