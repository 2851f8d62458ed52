//! What the conditions of a block say about its tables.

use trawl_model::Collation;

use super::types::is_comparison;
use super::{Block, ColumnSet, Join, Names, Node, Select};
use crate::plan::expr::{Columns, Expr};
use crate::plan::filters::is_safe_early;
use crate::plan::lower::is_portable_call;

/// Columns in one set of equal ones. Their pairs are listed.
const MAX_EQUAL_COLUMNS: usize = 16;

impl Expr {
    /// The terms that must all hold for this to.
    pub(in crate::plan) fn into_conjuncts(self) -> Vec<Self> {
        let is_both = |term: &Self| {
            term.as_infix("AND").is_some()
                || term.as_infix("&").is_some_and(|(a, b)| is_comparison(a) && is_comparison(b))
        };
        self.split(is_both)
    }

    pub(super) fn into_alternatives(self) -> Vec<Self> {
        self.split(|term| term.as_infix("OR").is_some())
    }

    fn split(self, is_split: impl Fn(&Self) -> bool) -> Vec<Self> {
        let (mut pending, mut terms) = (vec![self], Vec::new());
        while let Some(term) = pending.pop() {
            match (is_split(&term), term) {
                (true, Self::Apply(_, operands)) => pending.extend(operands.into_iter().rev()),
                (_, term) => terms.push(term),
            }
        }
        terms
    }

    /// Whether it reads no columns but these, and some.
    pub(in crate::plan) fn is_over(&self, columns: &ColumnSet) -> bool {
        let read = self.free_columns();
        !read.is_empty() && read.is_subset(columns)
    }

    /// Whether any peer can evaluate it on any row, without harm.
    pub(in crate::plan) fn is_harmless(&self) -> bool {
        is_safe_early(self) && !self.has_window() && self.parts().all(is_portable_call)
    }
}

impl Block {
    /// The conditions that may drop rows of these tables before they are joined with the others. Dropping a row that
    /// an outer join keeps or pads would make a row of NULLs instead.
    pub(in crate::plan) fn conditions_for(&self, items: &[usize]) -> Option<&Vec<Expr>> {
        match &self.from[items[0]] {
            _ if items.len() == self.from.len() => Some(&self.filter),
            _ if self.has_right_join() => None,
            item if item.join == Join::Left => Some(&item.on),
            _ => Some(&self.filter),
        }
    }

    pub(in crate::plan) fn conditions_for_mut(&mut self, items: &[usize]) -> Option<&mut Vec<Expr>> {
        let is_filter = std::ptr::eq(self.conditions_for(items)?, &self.filter);
        Some(if is_filter { &mut self.filter } else { &mut self.from[items[0]].on })
    }

    /// Those of them that read nothing else.
    pub(in crate::plan) fn filters_on(&self, items: &[usize]) -> impl Iterator<Item = &Expr> {
        let columns = self.columns_of(items);
        self.conditions_for(items).into_iter().flatten().filter(move |condition| condition.is_over(&columns))
    }
}

impl Names {
    /// The sets of columns that the conditions make equal to one another, in a way that carries over.
    pub(super) fn equal_columns(&self, conditions: &[Expr]) -> Vec<ColumnSet> {
        let mut classes: Vec<ColumnSet> = Vec::new();
        for (a, b) in conditions.iter().filter_map(column_equality).filter(|(a, b)| self.are_alike(*a, *b)) {
            let touching = classes.extract_if(.., |class| class.contains(&a) || class.contains(&b));
            let merged = touching.flatten().chain([a, b]).collect();
            classes.push(merged);
        }
        classes
    }

    /// Each pair of expressions that the conditions make equal, in both orders, where the order changes nothing.
    pub(in crate::plan) fn equalities(&self, conditions: &[Expr]) -> Vec<(Expr, Expr)> {
        let stated = conditions.iter().filter_map(|condition| condition.as_infix("="));
        let mut pairs: Vec<(Expr, Expr)> = stated
            .filter(|(a, b)| self.compare_either_way(a, b))
            .flat_map(|(a, b)| [(a.clone(), b.clone()), (b.clone(), a.clone())])
            .collect();
        for class in self.equal_columns(conditions).iter().filter(|class| class.len() <= MAX_EQUAL_COLUMNS) {
            let implied =
                class.iter().flat_map(|a| class.iter().filter(move |b| a != *b).map(move |b| (*a, *b)));
            let implied: Vec<_> = implied
                .map(|(a, b)| (Expr::Column(a), Expr::Column(b)))
                .filter(|pair| !pairs.contains(pair))
                .collect();
            pairs.extend(implied);
        }
        pairs
    }

    pub(in crate::plan) fn compare_either_way(&self, a: &Expr, b: &Expr) -> bool {
        [a, b]
            .iter()
            .all(|side| side.is_harmless() && self.is_storable(side) && side.columns().next().is_some())
            && a.collation(self) == b.collation(self)
    }

    /// For each block, the column that is this output, if dropping rows by it beforehand drops just the same results.
    pub(in crate::plan) fn columns_behind(&self, select: &Select, output: usize) -> Option<Vec<usize>> {
        let behind = |block: &Block| {
            let (expr, column) = (&block.outputs[output], block.outputs[output].as_column()?);
            let is_compared = block.is_aggregate() || select.removes_duplicates();
            let is_exact =
                self.has_one_type_of_number(expr) && self.at(column).collation == Collation::Binary;
            let is_kept_apart = !block.is_aggregate() || block.group_by.contains(expr);
            (block.limit.is_none() && !block.has_window() && is_kept_apart && (is_exact || !is_compared))
                .then_some(column)
        };
        let is_plain = select.operators.is_some() && select.tail.is_empty() && !select.is_volatile();
        (is_plain && self.output_typing(select, output) != super::Typing::Unknown).then_some(())?;
        select.blocks.iter().map(behind).collect()
    }
}

pub(in crate::plan) fn column_equality(condition: &Expr) -> Option<(usize, usize)> {
    let (a, b) = condition.as_infix("=")?;
    a.as_column().zip(b.as_column())
}
