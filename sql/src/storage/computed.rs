//! Reads the shape of a file's views and full-text tables: those whose rows SQLite computes rather than just stores.
//!
//! No other peer's statement runs on these. It runs on a copy of their rows, which gives each value its column's type, and
//! keeps the statement from whatever lies behind them.

use std::collections::BTreeMap;

use rusqlite::Connection;
use sqlite3_parser::dialect::TokenType::{TK_COMMA, TK_EQ, TK_LP, TK_RP, TK_USING};
use trawl_model::{Affinity, Collation, Column, Table};

use super::tables::{Kind, LocalTable, is_utf8_name, text};
use crate::base::Error;
use crate::schema::Cause;
use crate::sqlite::is_volatile_function;
use crate::syntax::{Tokens, quote_name};

/// The definitions of a file's views and virtual tables.
pub(super) struct Definitions(BTreeMap<String, Definition>);

struct Definition {
    name: String,
    is_view: bool,
    sql: String,
}

impl Definitions {
    pub(super) fn read(connection: &Connection) -> Result<Self, Error> {
        let sql =
            "SELECT name, type, sql FROM main.sqlite_schema WHERE type IN ('view', 'table') AND rootpage = 0";
        let definition = |row: &rusqlite::Row<'_>| {
            let (name, is_view, sql) = (text(row, 0), text(row, 1) == "view", text(row, 2));
            Ok((name.to_ascii_lowercase(), Definition { name, is_view, sql }))
        };
        Ok(Self(connection.prepare(sql)?.query_map([], definition)?.collect::<Result<_, _>>()?))
    }

    pub(super) fn contains(&self, name: &str) -> bool {
        self.0.contains_key(&name.to_ascii_lowercase())
    }

    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        self.0.values().map(|definition| definition.name.clone()).filter(|name| is_utf8_name(name))
    }

    /// `None` if there is none of this name. An [`Error::Sql`] says why it cannot be read.
    pub(super) fn describe(&self, connection: &Connection, name: &str) -> Result<Option<LocalTable>, Error> {
        let Some(Definition { name, is_view, sql }) = self.0.get(&name.to_ascii_lowercase()) else {
            return Ok(None);
        };
        if !is_view {
            check_has_content(sql)?;
        }
        // A view's first row may take long. A full-text table needs one to show that its content is there.
        let trial = format!("SELECT * FROM main.{} LIMIT {}", quote_name(name), u8::from(!is_view));
        connection.prepare(&trial)?.raw_query().next()?;
        let mut statement =
            connection.prepare("SELECT name, type FROM pragma_table_xinfo(?, 'main') WHERE NOT hidden")?;
        let (mut columns, mut warnings) = (Vec::new(), Vec::new());
        for declared in statement.query_map([name], |row| Ok((text(row, 0), text(row, 1))))? {
            let (column, declared_type) = declared?;
            if is_utf8_name(&column) {
                let collation =
                    if *is_view { collation(connection, name, &column)? } else { Collation::Binary };
                columns.push(Column {
                    name: column,
                    affinity: Affinity::of_declared_type(&declared_type),
                    collation,
                });
            } else {
                warnings.push(Cause::ColumnName { column });
            }
        }
        if columns.is_empty() {
            return Err(Error::Sql("no column's name is UTF-8".to_owned()));
        }
        let kind = if *is_view { Kind::View } else { Kind::FullText };
        Ok(Some(LocalTable::computed(
            Table { name: name.clone(), columns },
            kind,
            self.is_volatile(name),
            warnings,
        )))
    }

    /// Whether it, or one that it may read, calls a function such as `random()`. It errs on the side of yes.
    fn is_volatile(&self, name: &str) -> bool {
        let mut reached = vec![name.to_ascii_lowercase()];
        for next in 0..self.0.len() {
            let Some(definition) = reached.get(next).and_then(|name| self.0.get(name)) else { break };
            let (tokens, stopped_early) = Tokens::scan(&definition.sql);
            for (at, name) in tokens.iter().map(|token| token.name()).enumerate() {
                if stopped_early || (tokens.kind(at + 1) == TK_LP && is_volatile_function(&name)) {
                    return true;
                }
                if self.0.contains_key(&name) && !reached.contains(&name) {
                    reached.push(name);
                }
            }
        }
        false
    }
}

/// Refuses any virtual table but a full-text one that keeps its text, or can find it in another table.
fn check_has_content(sql: &str) -> Result<(), Error> {
    let (tokens, _) = Tokens::scan(sql);
    let module = tokens.iter().skip_while(|token| token.kind != TK_USING).nth(1).map(|token| token.name());
    let module = module.unwrap_or_default();
    if !["fts3", "fts4", "fts5"].contains(&module.as_str()) {
        return Err(Error::Sql(format!(
            "it is a virtual table of the module {module}, which can be shared only through a view"
        )));
    }
    let is_empty_content = |at: usize| {
        let option = tokens[at].name();
        // FTS5 takes any beginning of an option's name, and FTS3 has no options.
        let is_content = if module == "fts5" { "content".starts_with(&option) } else { option == "content" };
        let is_empty = matches!(tokens.kind(at + 2), TK_COMMA | TK_RP)
            || tokens.get(at + 2).is_some_and(|value| value.name().is_empty());
        module != "fts3" && is_content && tokens.kind(at + 1) == TK_EQ && is_empty
    };
    if (0..tokens.len()).any(is_empty_content) {
        return Err(Error::Sql(
            "it is a contentless full-text table, which keeps no text; share the table that has the text"
                .to_owned(),
        ));
    }
    Ok(())
}

/// SQLite names the collation of no view's column. But a `UNION` tells rows apart by that of its first `SELECT`.
fn collation(connection: &Connection, view: &str, column: &str) -> Result<Collation, Error> {
    let sql = format!(
        "SELECT count(*) FROM (SELECT * FROM (SELECT {} FROM main.{} LIMIT 0)
                               UNION SELECT 'a' UNION SELECT 'A' UNION SELECT 'a ' UNION SELECT 'a  ')",
        quote_name(column),
        quote_name(view)
    );
    Ok(match connection.query_row(&sql, [], |row| row.get(0))? {
        2 => Collation::RTrim,
        3 => Collation::NoCase,
        _ => Collation::Binary,
    })
}
