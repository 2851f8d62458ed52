//! Finds the rows of a table that a statement can possibly use, so that the ship-rows path fetches no more.
//!
//! The coordinator runs the original statement afterwards, so a filter may be too wide but never too narrow.

use sqlite3_parser::ast::{
    self, JoinConstraint, JoinOperator, JoinType, OneSelect, ResultColumn, SelectTable,
};
use trawl_model::Table;

use super::expr::{Expr, Operator};
use super::lower::{Scope, alias_name, without_parentheses};
use super::normalize::TIME_FUNCTIONS;
use crate::syntax::unquote;

/// Functions that cannot fail. Another might, on a row that the statement would never have given it.
const TOTAL_FUNCTIONS: [&str; 17] = [
    "coalesce", "ifnull", "iif", "instr", "length", "likely", "lower", "ltrim", "max", "min", "nullif",
    "round", "rtrim", "substr", "trim", "typeof", "upper",
];

/// The condition that every useful row of `table` meets. `references` is how often the statement's
/// text may be reading it: unless the search accounts for each of them, there is no condition.
pub(super) fn filter_for(select: &ast::Select<'_>, table: &Table, references: usize) -> Option<Expr> {
    let mut search = Search { table, conditions: Vec::new() };
    search.select(select);
    let conditions: Vec<Expr> = search.conditions.into_iter().collect::<Option<_>>()?;
    (conditions.len() == references).then(|| Expr::chain("OR", conditions))?
}

struct Search<'a> {
    table: &'a Table,
    /// One for each reference found; `None` where every row is needed.
    conditions: Vec<Option<Expr>>,
}

/// One table or subquery of a `FROM` clause.
pub(super) struct Item<'a, 'b> {
    pub(super) table: &'a SelectTable<'b>,
    pub(super) join: JoinType,
    pub(super) constraint: Option<&'a JoinConstraint<'b>>,
}

impl Search<'_> {
    fn select(&mut self, select: &ast::Select<'_>) {
        for cte in select.with.iter().flat_map(|with| with.ctes) {
            if self.table.is_named(&unquote(cte.tbl_name.0)) {
                self.conditions.push(None);
            }
            self.select(cte.select);
        }
        self.core(&select.body.select);
        select.body.compounds.iter().flatten().for_each(|compound| self.core(&compound.select));
    }

    fn core(&mut self, core: &OneSelect<'_>) {
        let OneSelect::Select { columns, from, where_clause, having, .. } = core else { return };
        let items: Vec<Item<'_, '_>> = from.iter().flat_map(items_of).collect();
        for (at, item) in items.iter().enumerate() {
            match item.table {
                SelectTable::Table(name, alias, _) if self.table.is_named(&unquote(name.name.0)) => {
                    self.conditions.push(self.condition(&items, at, alias.as_ref(), *where_clause));
                }
                SelectTable::Select(select, _) => self.select(select),
                _ => {}
            }
        }
        for column in *columns {
            if let ResultColumn::Expr(expr, _) = column {
                self.subqueries(expr);
            }
        }
        where_clause.iter().chain(having).for_each(|expr| self.subqueries(expr));
    }

    /// Looks where subqueries usually are. One that it misses only costs the filter.
    fn subqueries(&mut self, expr: &ast::Expr<'_>) {
        use ast::Expr::*;
        match expr {
            Subquery(select) | Exists(select) | InSelect { rhs: select, .. } => self.select(select),
            Binary(left, _, right) => [left, right].into_iter().for_each(|expr| self.subqueries(expr)),
            Unary(_, operand) => self.subqueries(operand),
            Parenthesized(items) => items.iter().for_each(|item| self.subqueries(item)),
            FunctionCall { args: Some(arguments), .. } => {
                arguments.iter().for_each(|item| self.subqueries(item))
            }
            _ => {}
        }
    }

    fn condition(
        &self,
        items: &[Item<'_, '_>],
        at: usize,
        alias: Option<&ast::As<'_>>,
        filter: Option<&ast::Expr<'_>>,
    ) -> Option<Expr> {
        let name = items[at].name();
        let is_ambiguous = items.iter().filter(|item| item.name() == name).count() > 1;
        if is_ambiguous || items.iter().any(|item| item.join.contains(JoinType::RIGHT)) {
            return None;
        }
        let mut scope = Scope::new(self.table, alias);
        for item in items {
            if item.join.contains(JoinType::NATURAL) {
                scope.contested.extend(self.table.columns.iter().map(|column| column.name.clone()));
            } else if let Some(JoinConstraint::Using(names)) = item.constraint {
                scope.contested.extend(names.iter().map(|name| unquote(name.0)));
            }
        }
        // Dropping a row from the right of a LEFT JOIN makes a row of NULLs, which WHERE might keep.
        // Only that join's own ON may drop it, and that ON says nothing about the other tables.
        let is_outer = |item: &Item<'_, '_>| item.join.contains(JoinType::LEFT);
        let mut clauses: Vec<&ast::Expr<'_>> = if is_outer(&items[at]) {
            items[at].on().into_iter().collect()
        } else {
            items.iter().filter(|item| !is_outer(item)).filter_map(Item::on).chain(filter).collect()
        };
        let mut terms = Vec::new();
        while let Some(clause) = clauses.pop() {
            match without_parentheses(clause) {
                ast::Expr::Binary(left, ast::Operator::And, right) => clauses.extend([*right, *left]),
                term => terms.extend(scope.lower(term).filter(is_safe_early)),
            }
        }
        Expr::chain("AND", terms)
    }
}

/// Whether it can be evaluated on any row of its tables, by itself.
pub(super) fn is_safe_early(term: &Expr) -> bool {
    let may_fail = |part: &Expr| {
        part.is_aggregate()
            || matches!(part, Expr::Apply(Operator::Infix("->" | "->>") | Operator::Subquery(..), _))
    };
    !term.parts().any(may_fail)
        && term.calls().all(|name| TOTAL_FUNCTIONS.contains(&name) || TIME_FUNCTIONS.contains(&name))
}

pub(super) fn items_of<'a, 'b>(from: &'a ast::FromClause<'b>) -> impl Iterator<Item = Item<'a, 'b>> {
    let first = from.select.map(|table| Item { table, join: JoinType::INNER, constraint: None });
    first.into_iter().chain(from.joins.iter().flatten().map(|joined| Item {
        table: &joined.table,
        join: if let JoinOperator::TypedJoin(Some(join)) = joined.operator { join } else { JoinType::INNER },
        constraint: joined.constraint.as_ref(),
    }))
}

impl<'a, 'b> Item<'a, 'b> {
    pub(super) fn on(&self) -> Option<&'a ast::Expr<'b>> {
        if let JoinConstraint::On(condition) = self.constraint? { Some(condition) } else { None }
    }

    pub(super) fn name(&self) -> Option<String> {
        let name = match self.table {
            SelectTable::Table(name, alias, _) | SelectTable::TableCall(name, _, alias) => {
                Some(alias.as_ref().map_or_else(|| unquote(name.name.0), alias_name))
            }
            SelectTable::Select(_, alias) | SelectTable::Sub(_, alias) => alias.as_ref().map(alias_name),
        };
        name.map(|name| name.to_ascii_lowercase())
    }
}
