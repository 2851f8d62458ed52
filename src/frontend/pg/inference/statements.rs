//! Statements and their clauses.

use std::collections::HashSet;

use sqlite3_parser::ast::{
    CommonTableExpr, CreateTableBody, Expr, FromClause, InsertBody, JoinConstraint, JoinOperator, JoinType,
    Limit, OneSelect, QualifiedName, ResultColumn, Select, SelectTable, Set, SortedColumn, Stmt, UpsertDo,
    With,
};

use super::functions::call;
use super::{Columns, Inference, Inferred, Kind, Scope, alias, unquote};

/// SQLite refuses more.
const MAX_JOINS: usize = 200;

pub(super) fn types_of(columns: &Columns) -> Vec<Inferred> {
    columns.iter().map(|(_, inferred)| inferred.clone()).collect()
}

fn find(columns: &Columns, name: &str) -> Inferred {
    let name = unquote(name);
    let found = columns.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name));
    found.map_or_else(|| Scope::default().column(None, &name), |(_, inferred)| inferred.clone())
}

fn renamed(common: &CommonTableExpr<'_>, mut columns: Columns) -> (String, Columns) {
    let names = common.columns.unwrap_or_default().iter().map(|column| unquote(column.col_name.0));
    columns.iter_mut().zip(names).for_each(|((name, _), given)| *name = given);
    (unquote(common.tbl_name.0), columns)
}

fn merge(columns: &mut Columns, others: impl IntoIterator<Item = Inferred>) {
    columns.iter_mut().zip(others).for_each(|((_, known), other)| *known = std::mem::take(known).or(other));
}

impl Inference<'_> {
    pub(super) fn statement(&mut self, statement: &Stmt<'_>) -> Columns {
        (self.scope, self.differences) = Default::default();
        self.is_write = !matches!(statement, Stmt::Select(_));
        let (target, returning) = match statement {
            Stmt::Select(select) => {
                let columns = self.select(select);
                self.check_order(select, &columns);
                return columns;
            }
            Stmt::Insert { with, tbl_name, columns, body, returning, .. } => {
                let target = self.target(with.as_ref(), tbl_name);
                if let InsertBody::Select(select, upsert) = body {
                    let named = columns.as_ref().map(|names| names.iter().map(|name| find(&target, name.0)));
                    self.expect_results(select, &named.map_or_else(|| types_of(&target), Iterator::collect));
                    self.select(select);
                    self.scope.insert(0, "excluded", target.clone());
                    for upsert in std::iter::successors(*upsert, |upsert| upsert.next) {
                        if let UpsertDo::Set { sets, where_clause } = &upsert.do_clause {
                            self.assign(&target, sets);
                            where_clause.iter().for_each(|filter| self.condition(filter));
                        }
                    }
                }
                ((tbl_name, target), returning)
            }
            Stmt::Update { with, tbl_name, sets, from, where_clause, returning, .. } => {
                let target = self.target(with.as_ref(), tbl_name);
                from.iter().for_each(|from| self.from(from));
                self.assign(&target, sets);
                where_clause.iter().for_each(|filter| self.condition(filter));
                ((tbl_name, target), returning)
            }
            Stmt::Delete { with, tbl_name, where_clause, returning, .. } => {
                let target = self.target(with.as_ref(), tbl_name);
                where_clause.iter().for_each(|filter| self.condition(filter));
                ((tbl_name, target), returning)
            }
            Stmt::CreateTable { body, .. } => {
                match body {
                    CreateTableBody::AsSelect(select) => drop(self.select(select)),
                    CreateTableBody::ColumnsAndConstraints { columns, .. } => self.check_definitions(columns),
                }
                return Columns::new();
            }
            _ => return Columns::new(),
        };
        self.scope.visible.clear();
        self.scope.push(&unquote(target.0.name.0), target.1);
        self.results(returning.unwrap_or_default(), 0)
    }

    /// The columns of the table that is written to.
    fn target(&mut self, with: Option<&With<'_>>, table: &QualifiedName<'_>) -> Columns {
        self.define(with);
        let columns = self.stored_table(&unquote(table.name.0));
        self.scope.push(&unquote(table.alias.as_ref().unwrap_or(&table.name).0), columns.clone());
        columns
    }

    fn assign(&mut self, target: &Columns, sets: &[Set<'_>]) {
        for set in sets {
            let places: Vec<Inferred> = set.col_names.iter().map(|name| find(target, name.0)).collect();
            self.expect_row(&set.expr, &places);
            self.infer(&set.expr);
        }
    }

    fn define(&mut self, with: Option<&With<'_>>) {
        for common in with.iter().flat_map(|with| with.ctes) {
            let columns = self.compound(common.select, Some(common));
            self.scope.common_tables.push(renamed(common, columns));
        }
    }

    pub(super) fn select(&mut self, select: &Select<'_>) -> Columns {
        self.compound(select, None)
    }

    /// If it is the body of a `common` table, its later parts may read that.
    fn compound(&mut self, select: &Select<'_>, common: Option<&CommonTableExpr<'_>>) -> Columns {
        let defined = self.scope.common_tables.len();
        self.define(select.with.as_ref());
        let mut columns = self.core(&select.body.select, select.order_by.unwrap_or_default());
        if let Some(compounds) = &select.body.compounds {
            self.scope.common_tables.extend(common.map(|common| renamed(common, columns.clone())));
            for compound in compounds {
                let others = self.core(&compound.select, &[]);
                merge(&mut columns, types_of(&others));
            }
            self.check_compounds(compounds);
        }
        if select.body.compounds.is_some() || matches!(select.body.select, OneSelect::Values(_)) {
            self.expect_results(select, &types_of(&columns));
        }
        if let Some(Limit { expr, offset }) = select.limit {
            [expr].into_iter().chain(offset).for_each(|bound| self.argument(bound, Kind::Integer));
        }
        self.scope.common_tables.truncate(defined);
        columns
    }

    /// Tells the parameters that are a query's results where those go.
    pub(super) fn expect_results(&mut self, select: &Select<'_>, places: &[Inferred]) {
        let later = select.body.compounds.iter().flatten().map(|compound| &compound.select);
        for core in [&select.body.select].into_iter().chain(later) {
            let pairs: Vec<(&Expr<'_>, &Inferred)> = match core {
                OneSelect::Values(rows) => rows.iter().flat_map(|row| row.iter().zip(places)).collect(),
                OneSelect::Select { columns, .. } => (columns.iter())
                    .map_while(
                        |column| if let ResultColumn::Expr(expr, _) = column { Some(expr) } else { None },
                    )
                    .zip(places)
                    .collect(),
            };
            pairs.into_iter().for_each(|(expr, place)| self.expect(expr, place));
        }
    }

    fn core(&mut self, select: &OneSelect<'_>, order: &[SortedColumn<'_>]) -> Columns {
        match select {
            OneSelect::Values(rows) => {
                let width = rows.first().map_or(0, |row| row.len());
                let mut columns: Columns =
                    (1..=width).map(|n| (format!("column{n}"), Inferred::default())).collect();
                for row in rows {
                    merge(&mut columns, row.iter().map(|value| self.infer(value)));
                }
                columns
            }
            OneSelect::Select { columns, from, where_clause, group_by, having, window_clause, .. } => {
                let outer = self.scope.visible.len();
                from.iter().for_each(|from| self.from(from));
                let columns = self.results(columns, outer);
                // The other clauses may name a result, unless a table has a column of that name.
                self.scope.insert(outer, "", columns.clone());
                where_clause.iter().chain(having).for_each(|filter| self.condition(filter));
                group_by.unwrap_or_default().iter().for_each(|term| drop(self.infer(term)));
                window_clause.unwrap_or_default().iter().for_each(|named| self.window(&named.window));
                self.sort_terms(order);
                self.scope.visible.truncate(outer);
                columns
            }
        }
    }

    pub(super) fn sort_terms(&mut self, terms: &[SortedColumn<'_>]) {
        // Any kind of random number shuffles.
        let is_shuffle = |expr: &Expr<'_>| matches!(call(expr), Some((name, [])) if name == "random");
        terms.iter().filter(|term| !is_shuffle(&term.expr)).for_each(|term| drop(self.infer(&term.expr)));
    }

    /// The statement's own tables are those from `first` on.
    fn results(&mut self, results: &[ResultColumn<'_>], first: usize) -> Columns {
        let mut columns = Columns::new();
        for result in results {
            match result {
                ResultColumn::Expr(expr, given) => {
                    self.check_alias(expr, given.as_ref());
                    let own = match expr {
                        Expr::Id(name) => unquote(name.0),
                        Expr::Qualified(_, name) | Expr::DoublyQualified(_, _, name) => unquote(name.0),
                        _ => String::new(),
                    };
                    columns.push((alias(given.as_ref()).unwrap_or(own), self.infer(expr)));
                }
                ResultColumn::Star => columns.extend(self.scope.expand(first, None)),
                ResultColumn::TableStar(table) => {
                    columns.extend(self.scope.expand(first, Some(&unquote(table.0))));
                }
            }
        }
        columns
    }

    fn from(&mut self, from: &FromClause<'_>) {
        let first = self.scope.visible.len();
        from.select.into_iter().for_each(|table| self.source(table));
        for join in from.joins.iter().flatten().take(MAX_JOINS) {
            let added = self.scope.visible.len();
            self.source(&join.table);
            let (left, right) = self.scope.visible[first..].split_at_mut(added - first);
            let shared: Vec<String> = match (&join.constraint, join.operator) {
                (Some(JoinConstraint::Using(names)), _) => names.iter().map(|name| unquote(name.0)).collect(),
                (_, JoinOperator::TypedJoin(Some(kind))) if kind.contains(JoinType::NATURAL) => {
                    left.iter().map(|column| column.name.clone()).collect()
                }
                _ => Vec::new(),
            };
            let shared: HashSet<String> = shared.iter().map(|name| name.to_ascii_lowercase()).collect();
            for column in right {
                column.is_merged |= shared.contains(&column.name.to_ascii_lowercase());
            }
            if let Some(JoinConstraint::On(condition)) = &join.constraint {
                self.condition(condition);
            }
        }
    }

    fn source(&mut self, table: &SelectTable<'_>) {
        let (name, given, columns) = match table {
            SelectTable::Table(name, given, _) => (name.name.0, given, self.table(&unquote(name.name.0))),
            SelectTable::TableCall(name, arguments, given) => {
                arguments.unwrap_or_default().iter().for_each(|argument| drop(self.infer(argument)));
                (name.name.0, given, Columns::new())
            }
            SelectTable::Select(select, given) => ("", given, self.select(select)),
            SelectTable::Sub(inner, _) => return self.from(inner),
        };
        self.scope.push(&alias(given.as_ref()).unwrap_or_else(|| unquote(name)), columns);
    }
}
