//! The names that are in sight at one place in a statement.

use sqlite3_parser::ast;

use super::Bound;
use crate::plan::expr::Expr;
use crate::plan::tree::{Block, Derivation, Node, Relation};
use crate::syntax::unquote;

/// Those of one block.
#[derive(Default)]
pub(super) struct Scope<'a, 'b> {
    pub(super) fields: Vec<Field>,
    /// A table's column of the same name comes first.
    pub(super) aliases: Vec<(String, Expr)>,
    pub(super) windows: &'a [ast::WindowDef<'b>],
}

/// One column of a `FROM`.
#[derive(Clone)]
pub(super) struct Field {
    pub(super) table: Option<String>,
    pub(super) name: Option<String>,
    pub(super) column: usize,
    /// `*` leaves it out.
    pub(super) is_hidden: bool,
    /// Through `USING`, its bare name means an earlier table's column.
    pub(super) is_merged: bool,
    /// It comes from a join in parentheses, for which `*` has rules of its own.
    pub(super) is_nested: bool,
}

/// The `WITH` clauses around the current place.
#[derive(Default)]
pub(super) struct CommonTables<'a, 'b> {
    /// Each with the number of scopes around it. The innermost is last.
    clauses: Vec<(&'a ast::With<'b>, usize)>,
    /// Those that are being bound.
    open: Vec<Open<'a, 'b>>,
    /// The one of those whose `SELECT` comes next.
    beginning: Option<usize>,
    /// Each with the number of its uses.
    used: Vec<(&'a ast::CommonTableExpr<'b>, usize)>,
}

struct Open<'a, 'b> {
    table: &'a ast::CommonTableExpr<'b>,
    /// That of its first block, once that is bound.
    shape: Option<Bound>,
    has_recursed: bool,
}

/// What was out of sight while a common table was bound.
pub(super) struct Hidden<'a, 'b>(Vec<(&'a ast::With<'b>, usize)>);

pub(super) fn is_named(own: Option<&String>, name: &str) -> bool {
    own.is_some_and(|own| own.eq_ignore_ascii_case(name))
}

impl Scope<'_, '_> {
    pub(super) fn column(&self, table: Option<&str>, name: &str) -> Option<usize> {
        let is_in_table =
            |field: &&Field| table.map_or(!field.is_merged, |table| is_named(field.table.as_ref(), table));
        self.fields
            .iter()
            .filter(is_in_table)
            .find(|field| is_named(field.name.as_ref(), name))
            .map(|field| field.column)
    }

    pub(super) fn alias(&self, name: &str) -> Option<&Expr> {
        self.aliases.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(name)).map(|(_, expr)| expr)
    }

    pub(super) fn has(&self, column: usize) -> bool {
        self.fields.iter().any(|field| field.column == column)
    }

    /// `*` or `table.*`.
    pub(super) fn expand(&self, table: Option<&str>) -> Option<Vec<(Option<String>, usize)>> {
        (!self.fields.iter().any(|field| field.is_nested && field.is_merged)).then_some(())?;
        let is_taken =
            |field: &&Field| table.map_or(!field.is_merged, |table| is_named(field.table.as_ref(), table));
        let taken = self.fields.iter().filter(|field| !field.is_hidden).filter(is_taken);
        Some(taken.map(|field| (field.name.clone(), field.column)).collect())
    }
}

impl<'a, 'b> CommonTables<'a, 'b> {
    /// Returns what [`leave`](Self::leave) takes.
    pub(super) fn enter(&mut self, with: Option<&'a ast::With<'b>>, scopes: usize) -> usize {
        let before = self.clauses.len();
        self.clauses.extend(with.map(|with| (with, scopes)));
        before
    }

    pub(super) fn leave(&mut self, before: usize) {
        self.clauses.truncate(before);
    }

    /// With the place of its clause.
    pub(super) fn find(&self, name: &str) -> Option<(usize, &'a ast::CommonTableExpr<'b>)> {
        let is_it = |table: &&ast::CommonTableExpr<'_>| unquote(table.tbl_name.0).eq_ignore_ascii_case(name);
        self.clauses
            .iter()
            .enumerate()
            .rev()
            .find_map(|(at, (with, _))| Some((at, with.ctes.iter().find(is_it)?)))
    }

    /// If the table is read from within itself: its number, and its shape if that is known by now.
    pub(super) fn recurse(&mut self, table: &ast::CommonTableExpr<'b>) -> Option<(usize, Option<Bound>)> {
        let (number, open) =
            self.open.iter_mut().enumerate().find(|(_, open)| std::ptr::eq(open.table, table))?;
        open.has_recursed = true;
        Some((number, open.shape.clone()))
    }

    /// Goes to where the table is defined. Also returns the number of scopes around that place.
    pub(super) fn open(
        &mut self,
        clause: usize,
        table: &'a ast::CommonTableExpr<'b>,
    ) -> (Hidden<'a, 'b>, usize) {
        self.beginning = Some(self.open.len());
        self.open.push(Open { table, shape: None, has_recursed: false });
        (Hidden(self.clauses.split_off(clause + 1)), self.clauses[clause].1)
    }

    /// Returns the table's number if it is recursive.
    pub(super) fn close(&mut self, Hidden(clauses): Hidden<'a, 'b>) -> Option<usize> {
        self.clauses.extend(clauses);
        self.open.pop().filter(|open| open.has_recursed).map(|_| self.open.len())
    }

    /// Returns a number that stands for the table.
    pub(super) fn note_use(&mut self, table: &'a ast::CommonTableExpr<'b>) -> usize {
        let number =
            self.used.iter().position(|(used, _)| std::ptr::eq(*used, table)).unwrap_or(self.used.len());
        self.used.extend((number == self.used.len()).then_some((table, 0)));
        self.used[number].1 += 1;
        number
    }

    pub(super) fn is_reused(&self, number: usize) -> bool {
        self.used[number].1 > 1
    }

    /// Lets the planner look inside those that are used once, unless they are volatile and said to be materialized.
    pub(super) fn inline_single_uses(&self, block: &mut Block) {
        for item in &mut block.from {
            if let Relation::Derived(select, derivation) = &mut item.relation
                && let Derivation::Materialized(number) = *derivation
                && !self.is_reused(number)
                && !(select.is_volatile() && self.used[number].0.materialized == ast::Materialized::Yes)
            {
                *derivation = Derivation::Inline;
            }
        }
        block.for_each_nested(&mut |nested| self.inline_single_uses(nested));
    }

    pub(super) fn take_recursion(&mut self) -> Option<usize> {
        self.beginning.take()
    }

    pub(super) fn set_shape(&mut self, number: usize, first: &Bound) {
        self.open[number].shape = Some(first.clone());
    }

    pub(super) fn has_recursed(&self, number: usize) -> bool {
        self.open[number].has_recursed
    }
}
