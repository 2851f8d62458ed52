//! Rewrites that keep a statement's meaning, and bring each condition as near to its table as it can get.

use std::collections::{BTreeMap, BTreeSet};

use super::{Block, ColumnSet, Derivation, Join, Names, Node, Relation, Select};
use crate::plan::expr::{Expr, Operator, SubqueryKind};

/// SQLite joins at most 64 tables.
const MAX_FLATTENED_TABLES: usize = 32;
/// An output is repeated at each of its uses.
const MAX_FLATTENED_PARTS: usize = 64;
const MAX_ALTERNATIVES: usize = 64;
/// Of the comparisons with constants that are passed on to equal columns.
const MAX_RESTRICTIONS: usize = 64;
const MAX_RESTRICTION_PARTS: usize = 600;

impl Names {
    pub(in crate::plan) fn simplify(&self, select: &mut Select) {
        let is_all_binary = self.is_all_binary(select);
        for block in &mut select.blocks {
            self.flatten(block, is_all_binary);
            self.push_down(block, &[]);
            prune(block);
        }
    }

    /// Merges each derived table that only joins and filters into the block that reads it.
    fn flatten(&self, block: &mut Block, is_all_binary: bool) {
        block.for_each_nested(&mut |nested| self.flatten(nested, is_all_binary));
        // A column has a collation even where its expression has none.
        let can_stand_in = |output: &Expr| {
            output.as_column().is_some()
                || (is_all_binary
                    && self.is_storable(output)
                    && output.all_parts().count() <= MAX_FLATTENED_PARTS)
        };
        for at in (0..block.from.len()).rev() {
            let (item, is_aggregate) = (&block.from[at], block.is_aggregate());
            let Relation::Derived(select, Derivation::Inline) = &item.relation else { continue };
            // An aggregate that no longer read a column of its own block would belong to an outer one.
            let can_stand_in = |output: &Expr| {
                can_stand_in(output) && !(is_aggregate && block.is_correlated() && !output.is_correlated())
            };
            let Some(inner) = select.only_block().filter(|inner| {
                (item.join == Join::Inner && !block.has_right_join() && !inner.has_right_join())
                    && (inner.is_projection() && !inner.distinct && inner.outputs.iter().all(can_stand_in))
                    && (!inner.from.is_empty() && inner.from.len() + block.from.len() <= MAX_FLATTENED_TABLES)
                    && (inner.reads_network() && !inner.is_volatile() && !inner.is_correlated())
            }) else {
                continue;
            };
            let Block { outputs, from, filter, .. } = inner.clone();
            let values = item.columns.iter().copied().zip(outputs).collect();
            block.from.splice(at..=at, from);
            block.substitute(&values);
            block.filter =
                filter.into_iter().chain(block.filter.drain(..)).flat_map(Expr::into_conjuncts).collect();
        }
    }

    /// `outer` are restrictions that hold for every row of the enclosing blocks that matters.
    fn push_down(&self, block: &mut Block, outer: &[Expr]) {
        let tables: Vec<ColumnSet> = (0..block.from.len()).map(|at| block.columns_of(&[at])).collect();
        let all: ColumnSet = tables.iter().flatten().copied().collect();
        factor(&mut block.filter, &tables);
        self.propagate(&mut block.filter, outer, &all);
        let known: Vec<Expr> = block
            .filter
            .iter()
            .filter(|term| restricted_column(term).is_some())
            .chain(outer)
            .cloned()
            .collect();
        // Before a right join, a row that the filter drops may still keep another from being padded.
        let known = if block.has_right_join() { outer } else { &known[..known.len().min(MAX_RESTRICTIONS)] };
        for (item, columns) in block.from.iter_mut().zip(&tables) {
            factor(&mut item.on, &tables);
            self.propagate(&mut item.on, known, columns);
        }
        for at in 0..block.from.len() {
            self.push_into_derived(block, at);
        }
        block.for_each_nested(&mut |nested| self.push_down(nested, known));
    }

    /// Restricts each of `targets` as the columns that it equals are restricted.
    fn propagate(&self, conditions: &mut Vec<Expr>, known: &[Expr], targets: &ColumnSet) {
        let (classes, mut implied) = (self.equal_columns(conditions), Vec::new());
        let restrictions =
            conditions.iter().chain(known).filter_map(|term| Some((restricted_column(term)?, term)));
        for (column, term) in restrictions.take(MAX_RESTRICTIONS) {
            for equal in
                classes.iter().filter(|class| class.contains(&column)).flat_map(|class| class & targets)
            {
                let mut term = term.clone();
                term.substitute(&BTreeMap::from([(column, Expr::Column(equal))]));
                if !conditions.contains(&term) && !implied.contains(&term) && implied.len() < MAX_RESTRICTIONS
                {
                    implied.push(term);
                }
            }
        }
        conditions.extend(implied);
    }

    fn push_into_derived(&self, block: &mut Block, at: usize) {
        let filters: Vec<Expr> = block.filters_on(&[at]).filter(|term| term.is_harmless()).cloned().collect();
        let item = &mut block.from[at];
        let Relation::Derived(select, Derivation::Inline) = &mut item.relation else { return };
        for filter in filters {
            let behind = |column: usize| {
                let output = item.columns.iter().position(|own| *own == column)?;
                Some((column, self.columns_behind(select, output)?))
            };
            let Some(behind) = filter.columns().map(behind).collect::<Option<Vec<_>>>() else { continue };
            for (arm, inner) in select.blocks.iter_mut().enumerate() {
                let mut filter = filter.clone();
                filter.substitute(
                    &behind.iter().map(|(column, inner)| (*column, Expr::Column(inner[arm]))).collect(),
                );
                inner.filter.push(filter);
            }
        }
    }
}

/// The column of a comparison with constants, which treats equal values alike and fails on NULL.
fn restricted_column(term: &Expr) -> Option<usize> {
    let Expr::Apply(operator, operands) = term else { return None };
    let is_comparison = matches!(
        operator,
        Operator::Infix("=" | "<>" | "<" | "<=" | ">" | ">=")
            | Operator::In("IN")
            | Operator::Ternary("BETWEEN", _)
    );
    let is_constant = |operand: &Expr| {
        operand.columns().next().is_none()
            && operand.explicit_collations().is_empty()
            && operand.is_harmless()
    };
    let (column, constants) = match &operands[..] {
        [constant, Expr::Column(column)] if !matches!(operator, Operator::In(_)) => {
            (*column, std::slice::from_ref(constant))
        }
        [Expr::Column(column), constants @ ..] => (*column, constants),
        _ => return None,
    };
    (is_comparison && term.parts().count() <= MAX_RESTRICTION_PARTS && constants.iter().all(is_constant))
        .then_some(column)
}

/// Takes what all alternatives of an `OR` share out of it, and adds what it implies for each table alone.
fn factor(conditions: &mut Vec<Expr>, tables: &[ColumnSet]) {
    for condition in std::mem::take(conditions) {
        let spans_tables = || !tables.iter().any(|columns| condition.is_over(columns));
        if condition.as_infix("OR").is_none() || condition.is_volatile() || !spans_tables() {
            conditions.push(condition);
            continue;
        }
        let mut alternatives: Vec<Vec<Expr>> =
            condition.clone().into_alternatives().into_iter().map(Expr::into_conjuncts).collect();
        if alternatives.iter().map(Vec::len).chain([alternatives.len()]).any(|count| count > MAX_ALTERNATIVES)
        {
            conditions.push(condition);
            continue;
        }
        let mut shared = alternatives[0].clone();
        shared.retain(|term| term.is_harmless() && alternatives.iter().all(|terms| terms.contains(term)));
        alternatives.iter_mut().for_each(|terms| terms.retain(|term| !shared.contains(term)));
        // `None` if some alternative has no such term, and so holds whatever they are.
        let any = |is_kept: &dyn Fn(&Expr) -> bool| {
            let all =
                |terms: &Vec<Expr>| Expr::chain("AND", terms.iter().filter(|term| is_kept(term)).cloned());
            Expr::chain("OR", alternatives.iter().map(all).collect::<Option<Vec<_>>>()?)
        };
        let rest = any(&|_| true);
        let implied =
            tables.iter().filter_map(|columns| any(&|term| term.is_harmless() && term.is_over(columns)));
        let implied: Vec<Expr> = implied.filter(|term| Some(term) != rest.as_ref()).collect();
        conditions.extend(shared.into_iter().chain(implied).chain(rest));
    }
}

/// Replaces the outputs that nothing reads by NULL.
pub(super) fn prune(block: &mut Block) {
    for expr in block.own_exprs_mut() {
        expr.rewrite(&mut |part| {
            if let Expr::Apply(Operator::Subquery(SubqueryKind::Exists, select), _) = part
                && let [inner] = &mut select.blocks[..]
                && inner.limit.is_none()
                && !inner.is_aggregate()
            {
                (inner.outputs, inner.order_by, inner.distinct) =
                    (vec![Expr::constant("1")], Vec::new(), false);
            }
            false
        });
    }
    let read = block.all_columns();
    for item in &mut block.from {
        let Relation::Derived(select, Derivation::Inline) = &mut item.relation else { continue };
        if select.removes_duplicates() || !select.tail.is_empty() {
            continue;
        }
        for inner in &mut select.blocks {
            let sorted: BTreeSet<usize> = inner.order_by.iter().filter_map(|term| term.output).collect();
            for (at, output) in inner.outputs.iter_mut().enumerate() {
                if !read.contains(&item.columns[at]) && !sorted.contains(&at) && !output.has_aggregate() {
                    *output = Expr::constant("NULL");
                }
            }
        }
    }
    block.for_each_nested(&mut prune);
}
