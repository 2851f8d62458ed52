//! A whole statement as a tree, with every name resolved: joins, subqueries, compounds and common tables.
//!
//! Each column of each table in a `FROM` has a number of its own throughout the statement, so a part of the tree
//! means the same wherever it is moved.

mod bind;
mod conditions;
mod keys;
mod print;
mod simplify;
mod types;

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::Column;

pub(super) use bind::{Tree, bind};
pub(super) use conditions::column_equality;
pub(super) use keys::{as_owner_of, as_pair};
pub(super) use print::{Printer, stored_name};
pub(super) use types::Typing;

use super::expr::{Columns, Expr, Operator, SubqueryKind};
use super::select::OrderTerm;
use super::source::Source;

pub(super) type ColumnSet = BTreeSet<usize>;

/// What the numbers in a tree stand for.
pub(super) struct Names {
    /// Each has `_peer`.
    pub(super) sources: Vec<Source>,
    pub(super) columns: Vec<ColumnDef>,
    items: usize,
}

pub(super) struct ColumnDef {
    /// The [`Item::id`] of its table.
    pub(super) item: usize,
    pub(super) column: Column,
    pub(super) typing: Typing,
}

/// One block, or a compound of several.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Select {
    pub(super) blocks: Vec<Block>,
    /// One between each two blocks. `None` if the blocks are the rows of a `VALUES`.
    pub(super) operators: Option<Vec<&'static str>>,
    /// A compound's `ORDER BY` and `LIMIT`, which refer to no table.
    pub(super) tail: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Block {
    pub(super) distinct: bool,
    pub(super) outputs: Vec<Expr>,
    pub(super) from: Vec<Item>,
    /// All must hold. Unless there is a right or full join, those of the inner joins are among them.
    pub(super) filter: Vec<Expr>,
    pub(super) group_by: Vec<Expr>,
    pub(super) having: Option<Expr>,
    /// A term that is an output has no expression of its own.
    pub(super) order_by: Vec<OrderTerm>,
    pub(super) limit: Option<(String, String)>,
}

/// One table of a `FROM`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Item {
    pub(super) id: usize,
    pub(super) relation: Relation,
    /// In the order of the relation's own.
    pub(super) columns: Vec<usize>,
    pub(super) join: Join,
    pub(super) on: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Relation {
    /// By its place among the sources.
    Network(usize),
    /// An intermediate result, which the coordinator has, by its number.
    Stored(usize),
    /// The same, made from a restricted table. It is never sent to an owner.
    Restricted(usize),
    Derived(Box<Select>, Derivation),
    /// The recursive common table of this number, from within itself.
    Recursion(usize),
    /// A table-valued function.
    Function(String, Vec<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Derivation {
    Inline,
    /// All with this number are one common table. Computing it again might give other rows.
    Materialized(usize),
    Recursive(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Join {
    Inner,
    Left,
    Right,
    Full,
}

impl Names {
    /// A table without columns yet.
    pub(super) fn item(&mut self, relation: Relation) -> Item {
        self.items += 1;
        Item { id: self.items, relation, columns: Vec::new(), join: Join::Inner, on: Vec::new() }
    }

    pub(super) fn add_column(&mut self, item: &mut Item, column: Column, typing: Typing) -> usize {
        item.columns.push(self.columns.len());
        self.columns.push(ColumnDef { item: item.id, column, typing });
        self.columns.len() - 1
    }

    /// The `_peer` of a network table.
    pub(super) fn peer_of(&self, item: &Item) -> Option<usize> {
        let Relation::Network(source) = item.relation else { return None };
        Some(item.columns[self.sources[source].peer_column()?])
    }

    /// The same expression over the columns of the item's source. It must read no others.
    pub(super) fn over_source(item: &Item, mut expr: Expr) -> Expr {
        expr.substitute(&item.columns.iter().zip(0..).map(|(id, at)| (*id, Expr::Column(at))).collect());
        expr
    }
}

impl Columns for Names {
    fn at(&self, at: usize) -> &Column {
        &self.columns[at].column
    }
}

impl From<Block> for Select {
    fn from(block: Block) -> Self {
        Self { blocks: vec![block], operators: Some(Vec::new()), tail: String::new() }
    }
}

/// A part of a tree.
pub(super) trait Node {
    /// Those outside any nested `SELECT`.
    fn exprs(&self) -> Vec<&Expr>;

    /// The outermost.
    fn blocks(&self) -> Vec<&Block>;

    fn all_blocks(&self) -> Vec<&Block> {
        let (mut all, mut at) = (self.blocks(), 0);
        while let Some(block) = all.get(at).copied() {
            all.extend(block.selects().flat_map(|select| &select.blocks));
            at += 1;
        }
        all
    }

    fn all_parts(&self) -> impl Iterator<Item = &Expr> {
        let nested = self.all_blocks().into_iter().flat_map(Block::own_exprs);
        self.exprs().into_iter().chain(nested).flat_map(Expr::parts)
    }

    fn all_items(&self) -> impl Iterator<Item = &Item> {
        self.all_blocks().into_iter().flat_map(|block| &block.from)
    }

    fn all_columns(&self) -> ColumnSet {
        self.all_parts().filter_map(Expr::as_column).collect()
    }

    /// Those that it reads of tables outside itself.
    fn free_columns(&self) -> ColumnSet {
        let mut columns = self.all_columns();
        self.all_items().flat_map(|item| &item.columns).for_each(|column| _ = columns.remove(column));
        columns
    }

    fn is_correlated(&self) -> bool {
        !self.free_columns().is_empty()
    }

    fn reads_network(&self) -> bool {
        self.all_items().any(|item| matches!(item.relation, Relation::Network(_)))
    }

    /// Whether evaluating it again may give another value.
    fn is_volatile(&self) -> bool {
        self.all_parts()
            .any(|part| matches!(part, Expr::Apply(Operator::Call(name), _) if name.starts_with("random")))
    }
}

impl Node for Expr {
    fn exprs(&self) -> Vec<&Expr> {
        vec![self]
    }

    fn blocks(&self) -> Vec<&Block> {
        self.subqueries().flat_map(|select| &select.blocks).collect()
    }
}

impl Node for Block {
    fn exprs(&self) -> Vec<&Expr> {
        Vec::new()
    }

    fn blocks(&self) -> Vec<&Block> {
        vec![self]
    }
}

impl Node for Select {
    fn exprs(&self) -> Vec<&Expr> {
        Vec::new()
    }

    fn blocks(&self) -> Vec<&Block> {
        self.blocks.iter().collect()
    }
}

impl Expr {
    pub(super) fn subquery(kind: SubqueryKind, operand: Option<Self>, select: impl Into<Select>) -> Self {
        Self::Apply(Operator::Subquery(kind, Box::new(select.into())), Vec::from_iter(operand))
    }

    pub(super) fn as_subquery(&self) -> Option<(SubqueryKind, &Select)> {
        if let Self::Apply(Operator::Subquery(kind, select), _) = self { Some((*kind, select)) } else { None }
    }

    /// The outermost.
    pub(super) fn subqueries(&self) -> impl Iterator<Item = &Select> {
        self.parts().filter_map(|part| Some(part.as_subquery()?.1))
    }

    /// The values of a row, or else just this.
    pub(super) fn components(&self) -> &[Self] {
        if let Self::Apply(Operator::Row, values) = self { values } else { std::slice::from_ref(self) }
    }

    pub(super) fn row(mut values: Vec<Self>) -> Self {
        if values.len() == 1 { values.remove(0) } else { Self::Apply(Operator::Row, values) }
    }

    fn for_each_subquery(&mut self, visit: &mut dyn FnMut(&mut Select)) {
        self.rewrite(&mut |part| {
            if let Self::Apply(Operator::Subquery(_, select), _) = part {
                visit(select);
            }
            false
        });
    }

    /// As [`rewrite`](Self::rewrite), also inside subqueries.
    pub(super) fn rewrite_all(&mut self, change: &mut dyn FnMut(&mut Self) -> bool) {
        self.rewrite(&mut |part| {
            let is_done = change(part);
            if let (false, Self::Apply(Operator::Subquery(_, select), _)) = (is_done, part) {
                select.blocks.iter_mut().for_each(|block| block.rewrite_all(change));
            }
            is_done
        });
    }

    pub(super) fn substitute(&mut self, values: &BTreeMap<usize, Self>) {
        self.rewrite_all(&mut |part| part.take_value(values));
    }

    fn take_value(&mut self, values: &BTreeMap<usize, Self>) -> bool {
        self.as_column().and_then(|column| values.get(&column)).map(|value| *self = value.clone()).is_some()
    }
}

impl Select {
    pub(super) fn only_block(&self) -> Option<&Block> {
        if let [block] = &self.blocks[..] { Some(block) } else { None }
    }

    pub(super) fn width(&self) -> usize {
        self.blocks[0].outputs.len()
    }

    /// Whether it compares whole rows with one another.
    pub(super) fn removes_duplicates(&self) -> bool {
        self.blocks.iter().any(|block| block.distinct)
            || self.operators.iter().flatten().any(|operator| *operator != "UNION ALL")
    }
}

impl Block {
    pub(super) fn of(outputs: Vec<Expr>, from: impl Into<Vec<Item>>) -> Self {
        Self { outputs, from: from.into(), ..Self::default() }
    }

    /// Those that are evaluated after the rows have been joined and filtered.
    pub(super) fn upper_exprs(&self) -> impl Iterator<Item = &Expr> {
        let order = self.order_by.iter().map(|term| &term.expr);
        self.outputs.iter().chain(&self.group_by).chain(&self.having).chain(order)
    }

    pub(super) fn conditions(&self) -> impl Iterator<Item = &Expr> {
        self.filter.iter().chain(self.from.iter().flat_map(|item| &item.on))
    }

    /// The conditions, and the arguments of table-valued functions.
    pub(super) fn lower_exprs(&self) -> impl Iterator<Item = &Expr> {
        let arguments = self.from.iter().flat_map(|item| match &item.relation {
            Relation::Function(_, arguments) => &arguments[..],
            _ => &[],
        });
        self.conditions().chain(arguments)
    }

    pub(super) fn own_exprs(&self) -> impl Iterator<Item = &Expr> {
        self.lower_exprs().chain(self.upper_exprs())
    }

    /// The filter comes first.
    pub(super) fn own_exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let Self { outputs, from, filter, group_by, having, order_by, .. } = self;
        let of_items = from.iter_mut().flat_map(|Item { relation, on, .. }| {
            let arguments =
                if let Relation::Function(_, arguments) = relation { &mut arguments[..] } else { &mut [] };
            on.iter_mut().chain(arguments)
        });
        let order = order_by.iter_mut().map(|term| &mut term.expr);
        filter.iter_mut().chain(of_items).chain(outputs).chain(group_by).chain(having).chain(order)
    }

    /// Its derived tables and its outermost subqueries.
    pub(super) fn selects(&self) -> impl Iterator<Item = &Select> {
        self.from.iter().filter_map(Item::derived).chain(self.own_exprs().flat_map(Expr::subqueries))
    }

    pub(super) fn for_each_nested(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        self.from
            .iter_mut()
            .filter_map(Item::derived_mut)
            .flat_map(|select| &mut select.blocks)
            .for_each(&mut *visit);
        for expr in self.own_exprs_mut() {
            expr.for_each_subquery(&mut |select| select.blocks.iter_mut().for_each(&mut *visit));
        }
    }

    pub(super) fn rewrite_all(&mut self, change: &mut dyn FnMut(&mut Expr) -> bool) {
        let derived = self.from.iter_mut().filter_map(Item::derived_mut);
        derived.flat_map(|select| &mut select.blocks).for_each(|block| block.rewrite_all(change));
        self.own_exprs_mut().for_each(|expr| expr.rewrite_all(change));
    }

    pub(super) fn substitute(&mut self, values: &BTreeMap<usize, Expr>) {
        self.rewrite_all(&mut |part| part.take_value(values));
    }

    pub(super) fn is_aggregate(&self) -> bool {
        !self.group_by.is_empty() || self.upper_exprs().any(Expr::has_aggregate)
    }

    pub(super) fn has_window(&self) -> bool {
        self.upper_exprs().any(Expr::has_window)
    }

    /// Whether a join may pad the tables before it.
    pub(super) fn has_right_join(&self) -> bool {
        self.from.iter().any(|item| matches!(item.join, Join::Right | Join::Full))
    }

    /// Whether each of its rows comes from one joined row, in no particular order.
    pub(super) fn is_projection(&self) -> bool {
        !self.is_aggregate() && !self.has_window() && self.order_by.is_empty() && self.limit.is_none()
    }

    pub(super) fn columns_of(&self, items: &[usize]) -> ColumnSet {
        items.iter().flat_map(|at| &self.from[*at].columns).copied().collect()
    }

    pub(super) fn item_with(&self, column: usize) -> Option<usize> {
        self.from.iter().position(|item| item.columns.contains(&column))
    }
}

impl Item {
    pub(super) fn derived(&self) -> Option<&Select> {
        if let Relation::Derived(select, _) = &self.relation { Some(select) } else { None }
    }

    pub(super) fn derived_mut(&mut self) -> Option<&mut Select> {
        if let Relation::Derived(select, _) = &mut self.relation { Some(select) } else { None }
    }

    pub(super) fn stored(&self) -> Option<usize> {
        if let Relation::Stored(table) | Relation::Restricted(table) = self.relation {
            Some(table)
        } else {
            None
        }
    }

    /// Itself, and the tables inside it.
    pub(super) fn with_nested(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(self.derived().into_iter().flat_map(Node::all_items))
    }

    pub(super) fn reads_network(&self) -> bool {
        self.with_nested().any(|item| matches!(item.relation, Relation::Network(_)))
    }

    /// As the first table of a `FROM`.
    pub(super) fn unjoined(&self) -> Self {
        Self { join: Join::Inner, on: Vec::new(), ..self.clone() }
    }
}
