//! The types that a statement's parameters and columns are likely to have, for clients that must know before it runs.
//!
//! SQLite promises none of this: any column can hold any value. So whoever relies on it must check each value.

mod expressions;

use std::panic::{AssertUnwindSafe, catch_unwind};

use sqlite3_parser::ast::{self, As, InsertBody, JoinConstraint, OneSelect, ResultColumn, SelectTable, Stmt};
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator};
use trawl_model::Affinity;

use crate::text::{Tokens, unquote};
use crate::{PEER_COLUMN, ROW_ID_NAMES, Schema};

/// SQLite refuses deeper expressions too.
const MAX_DEPTH: usize = 1000;
/// Columns that may be made in all, since `*` over nested tables can double them at each step.
const MAX_COLUMNS: usize = 200_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// Nothing is known.
    #[default]
    Null,
    Integer,
    Real,
    Text,
    Blob,
    /// It may differ from row to row.
    Mixed,
}

#[derive(Debug, Default, PartialEq)]
pub struct Signature {
    /// For `?1`, `?2` and so on.
    pub parameters: Vec<Kind>,
    /// The name is empty for an expression that has none.
    pub columns: Vec<(String, Kind)>,
}

/// A column that an expression can name, after its table's name.
type Visible = (String, (String, Kind));

struct Inference<'a> {
    schema: &'a Schema,
    parameters: Vec<Kind>,
    /// The innermost last, both.
    visible: Vec<Visible>,
    common_tables: Vec<(String, Vec<(String, Kind)>)>,
    depth: usize,
    made: usize,
}

impl Kind {
    pub fn of(affinity: Affinity) -> Self {
        match affinity {
            Affinity::Integer => Self::Integer,
            Affinity::Real => Self::Real,
            Affinity::Text => Self::Text,
            Affinity::Numeric | Affinity::Blob => Self::Mixed,
        }
    }

    /// One that holds the values of both.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Null, kind) | (kind, Self::Null) => kind,
            (Self::Integer, Self::Real) | (Self::Real, Self::Integer) => Self::Real,
            _ if self == other => self,
            _ => Self::Mixed,
        }
    }
}

/// `parameters` has one for each, with what is known of it already. A statement that cannot be read gives no columns.
pub fn signature(sql: &str, parameters: Vec<Kind>, schema: &Schema) -> Signature {
    let mut inference =
        Inference { schema, parameters, visible: Vec::new(), common_tables: Vec::new(), depth: 0, made: 0 };
    let Ok(flat) = Tokens::of_statement(sql).and_then(|tokens| super::cube::flattened(&tokens)) else {
        return Signature { parameters: inference.parameters, columns: Vec::new() };
    };
    let (arena, sql) = (Bump::new(), flat.as_deref().unwrap_or(sql));
    let columns = match catch_unwind(AssertUnwindSafe(|| Parser::new(&arena, sql.as_bytes()).next())) {
        Ok(Ok(Some(ast::Cmd::Stmt(statement)))) => {
            // The first pass may learn a parameter's kind only after it has met it in a column.
            inference.statement(&statement);
            inference.statement(&statement)
        }
        _ => Vec::new(),
    };
    Signature { parameters: inference.parameters, columns }
}

fn alias(given: Option<&As<'_>>) -> Option<String> {
    given.map(|(As::As(name) | As::Elided(name))| unquote(name.0))
}

impl Inference<'_> {
    fn statement(&mut self, statement: &Stmt<'_>) -> Vec<(String, Kind)> {
        (self.visible, self.common_tables) = Default::default();
        let (with, table, returning) = match statement {
            Stmt::Select(select) => return self.select(select),
            Stmt::Insert { with, tbl_name, returning, .. }
            | Stmt::Update { with, tbl_name, returning, .. }
            | Stmt::Delete { with, tbl_name, returning, .. } => (with, tbl_name, returning),
            _ => return Vec::new(),
        };
        self.define(with.as_ref());
        let name = unquote(table.name.0);
        let own = self.table(&name);
        self.show(table.alias.as_ref().map_or(name, |alias| unquote(alias.0)), own.clone());
        let (target, filter) = (
            self.visible.len(),
            match statement {
                Stmt::Update { where_clause, .. } | Stmt::Delete { where_clause, .. } => {
                    where_clause.as_ref()
                }
                _ => None,
            },
        );
        match statement {
            Stmt::Insert { columns, body: InsertBody::Select(select, _), .. } => {
                let named = columns
                    .as_ref()
                    .map(|names| names.iter().map(|name| self.column(None, name.0)).collect());
                let kinds: Vec<Kind> = named.unwrap_or_else(|| own.iter().map(|(_, kind)| *kind).collect());
                if let OneSelect::Values(rows) = &select.body.select {
                    rows.iter()
                        .flat_map(|row| row.iter().zip(&kinds))
                        .for_each(|(value, kind)| self.expect(value, *kind));
                }
                self.select(select);
            }
            Stmt::Update { sets, from, .. } => {
                from.iter().for_each(|from| self.from(from));
                for set in *sets {
                    set.col_names.iter().for_each(|name| self.expect(&set.expr, self.column(None, name.0)));
                    self.kind(&set.expr);
                }
            }
            _ => {}
        }
        filter.into_iter().for_each(|filter| _ = self.kind(filter));
        self.visible.truncate(target);
        self.results(returning.unwrap_or_default(), 0)
    }

    fn define(&mut self, with: Option<&ast::With<'_>>) {
        for common in with.iter().flat_map(|with| with.ctes) {
            let mut columns = self.select(common.select);
            let names = common.columns.unwrap_or_default().iter().map(|column| unquote(column.col_name.0));
            columns.iter_mut().zip(names).for_each(|((name, _), given)| *name = given);
            self.common_tables.push((unquote(common.tbl_name.0), columns));
        }
    }

    fn select(&mut self, select: &ast::Select<'_>) -> Vec<(String, Kind)> {
        let defined = self.common_tables.len();
        self.define(select.with.as_ref());
        let mut columns = self.core(&select.body.select);
        for compound in select.body.compounds.iter().flatten() {
            columns
                .iter_mut()
                .zip(self.core(&compound.select))
                .for_each(|((_, kind), (_, other))| *kind = kind.or(other));
        }
        let bounds =
            select.limit.iter().flat_map(|limit| [Some(&limit.expr), limit.offset.as_ref()]).flatten();
        bounds.for_each(|bound| self.expect(bound, Kind::Integer));
        self.common_tables.truncate(defined);
        columns
    }

    fn core(&mut self, select: &OneSelect<'_>) -> Vec<(String, Kind)> {
        match select {
            OneSelect::Values(rows) => {
                let mut columns = vec![(String::new(), Kind::Null); rows.first().map_or(0, |row| row.len())];
                for row in rows {
                    columns
                        .iter_mut()
                        .zip(row)
                        .for_each(|((_, kind), value)| *kind = kind.or(self.kind(value)));
                }
                columns
            }
            OneSelect::Select { columns, from, where_clause, having, .. } => {
                let outer = self.visible.len();
                from.iter().for_each(|from| self.from(from));
                let columns = self.results(columns, outer);
                // A filter may name a result, unless a table has a column of that name.
                self.visible
                    .splice(outer..outer, columns.iter().map(|column| (String::new(), column.clone())));
                where_clause.iter().chain(having).for_each(|filter| _ = self.kind(filter));
                self.visible.truncate(outer);
                columns
            }
        }
    }

    /// The statement's own tables are those from `first` on.
    fn results(&mut self, results: &[ResultColumn<'_>], first: usize) -> Vec<(String, Kind)> {
        let mut columns = Vec::new();
        for result in results {
            let only = match result {
                ResultColumn::Expr(expr, given) => {
                    let own = if let ast::Expr::Id(ast::Id(name)) | ast::Expr::Qualified(_, ast::Name(name)) =
                        expr
                    {
                        unquote(name)
                    } else {
                        String::new()
                    };
                    columns.push((alias(given.as_ref()).unwrap_or(own), self.kind(expr)));
                    continue;
                }
                ResultColumn::Star => None,
                ResultColumn::TableStar(table) => Some(unquote(table.0)),
            };
            let shown = self.visible[first..]
                .iter()
                .filter(|(table, _)| only.as_ref().is_none_or(|only| only.eq_ignore_ascii_case(table)));
            let before = columns.len();
            columns
                .extend(shown.map(|(_, column)| column.clone()).take(MAX_COLUMNS.saturating_sub(self.made)));
            self.made += columns.len() - before;
        }
        columns
    }

    fn from(&mut self, from: &ast::FromClause<'_>) {
        let joined = from.joins.iter().flatten().map(|join| (&join.table, join.constraint.as_ref()));
        for (table, constraint) in from.select.map(|first| (first, None)).into_iter().chain(joined) {
            let (name, mut columns) = match table {
                SelectTable::Table(name, given, _) | SelectTable::TableCall(name, _, given) => (
                    alias(given.as_ref()).unwrap_or_else(|| unquote(name.name.0)),
                    self.table(&unquote(name.name.0)),
                ),
                SelectTable::Select(select, given) => {
                    (alias(given.as_ref()).unwrap_or_default(), self.select(select))
                }
                SelectTable::Sub(inner, _) => (self.from(inner), Default::default()).1,
            };
            if let Some(JoinConstraint::Using(shared)) = constraint {
                columns.retain(|(name, _)| {
                    !shared.iter().any(|other| unquote(other.0).eq_ignore_ascii_case(name))
                });
            }
            self.show(name, columns);
            if let Some(JoinConstraint::On(condition)) = constraint {
                self.kind(condition);
            }
        }
    }

    fn table(&self, name: &str) -> Vec<(String, Kind)> {
        let common = self.common_tables.iter().rfind(|(known, _)| known.eq_ignore_ascii_case(name));
        common.map(|(_, columns)| columns.clone()).unwrap_or_else(|| {
            let table = self.schema.table(name).or_else(|| Some(&self.schema.view(name)?.table));
            table
                .iter()
                .flat_map(|table| &table.columns)
                .map(|column| (column.name.clone(), Kind::of(column.affinity)))
                .collect()
        })
    }

    fn show(&mut self, table: String, mut columns: Vec<(String, Kind)>) {
        columns.truncate(MAX_COLUMNS.saturating_sub(self.made));
        self.made += columns.len();
        self.visible.extend(columns.into_iter().map(|column| (table.clone(), column)));
    }

    fn column(&self, table: Option<&str>, name: &str) -> Kind {
        let (table, name) = (table.map(unquote), unquote(name));
        let is_it = |(owner, (column, _)): &&Visible| {
            column.eq_ignore_ascii_case(&name)
                && table.as_ref().is_none_or(|table| table.eq_ignore_ascii_case(owner))
        };
        match (self.visible.iter().rfind(is_it), name.to_ascii_lowercase().as_str()) {
            (Some((_, (_, kind))), _) => *kind,
            (None, PEER_COLUMN) => Kind::Text,
            (None, name) if ROW_ID_NAMES.contains(&name) || ["true", "false"].contains(&name) => {
                Kind::Integer
            }
            (None, _) => Kind::Null,
        }
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Column, Table};

    use super::Kind::*;
    use super::*;

    #[test]
    fn kinds_follow_columns_through_expressions_and_into_parameters() {
        let columns = vec![
            Column::new("n", Affinity::Integer),
            Column::new("r", Affinity::Real),
            Column::new("s", Affinity::Text),
        ];
        let schema = Schema::new([("p", &[Table { name: "t".into(), columns }][..])]);
        let cases: [(&str, &[Kind], &[Kind]); 8] = [
            (
                "SELECT *, _peer FROM t WHERE r > ?1 AND substr(s, 1, 2) IN (?2) LIMIT ?3",
                &[Real, Text, Integer],
                &[Integer, Real, Text, Text],
            ),
            (
                "SELECT count(*), sum(n), avg(n), sum(CASE WHEN n THEN r ELSE 0 END), max(s) FROM t HAVING count(*) > ?1",
                &[Integer],
                &[Integer, Integer, Real, Real, Text],
            ),
            (
                "WITH w(a) AS (SELECT n * 2 FROM t) SELECT x.a, a / 2.0, a || 1, x'00' FROM w x",
                &[],
                &[Integer, Real, Text, Blob],
            ),
            ("SELECT n, n FROM t UNION SELECT r, s FROM t", &[], &[Real, Mixed]),
            ("SELECT s, grouping(s), total(n) FROM t GROUP BY CUBE(s)", &[], &[Text, Integer, Real]),
            ("INSERT INTO t(s, n) VALUES (?1, ?2) RETURNING r", &[Text, Integer], &[Real]),
            ("UPDATE t SET r = ?1 WHERE n BETWEEN ?2 AND ?3", &[Real, Integer, Integer], &[]),
            ("SELECT ?1, CAST(?2 AS INTEGER) FROM t WHERE n = ?1", &[Integer, Integer], &[Integer, Integer]),
        ];
        for (sql, parameters, columns) in cases {
            let found = signature(sql, vec![Null; parameters.len()], &schema);
            let kinds: Vec<Kind> = found.columns.iter().map(|(_, kind)| *kind).collect();
            assert_eq!((&found.parameters[..], &kinds[..]), (parameters, columns), "{sql}");
        }
    }
}
