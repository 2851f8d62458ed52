//! How many rows and bytes the parts of a statement will give.

use std::collections::BTreeMap;

use super::planner::{Planner, Role};
use crate::plan::expr::Expr;
use crate::plan::select::needed_rows;
use crate::plan::tree::{Block, ColumnSet, Item, Join, Node, Relation, Select};

/// The share of rows that pass a condition of which nothing is known.
pub(super) const UNKNOWN_SHARE: f64 = 0.25;
/// The rows of a relation that says nothing about its size.
const UNKNOWN_ROWS: f64 = 100.0;

impl Planner {
    pub(super) fn owner_count(&self, block: &Block, items: &[usize]) -> f64 {
        self.owners(items.iter().map(|at| &block.from[*at])).map_or(1, |owners| owners.len().max(1)) as f64
    }

    /// Of their join, after their own filters. Each join is taken to be from a foreign key to its row.
    pub(super) fn rows_of(&self, block: &Block, items: &[usize]) -> f64 {
        let tables = || items.iter().map(|at| &block.from[*at]);
        let mut rows = tables().map(|item| self.rows_of_item(item)).fold(0.0, f64::max);
        let kept = || {
            tables()
                .enumerate()
                .filter(|(at, item)| *at == 0 || item.join == Join::Inner)
                .map(|(_, item)| item)
        };
        rows *= kept().map(|item| self.statistics.share_of(item).0).product::<f64>();
        for condition in block.filters_on(items) {
            let is_measured = tables().any(|item| self.statistics.share_of(item).1.contains(condition));
            let is_join = condition.as_infix("=").is_some()
                && !items.iter().any(|at| condition.is_over(&block.columns_of(&[*at])));
            rows *= if is_measured || is_join { 1.0 } else { UNKNOWN_SHARE };
        }
        rows
    }

    /// Before any filter of the block that reads it.
    pub(super) fn rows_of_item(&self, item: &Item) -> f64 {
        match &item.relation {
            Relation::Network(source) => self.statistics.rows(*source),
            Relation::Stored(table) | Relation::Restricted(table) => self.stored[*table].rows,
            Relation::Derived(select, _) => self.rows_of_select(select, true),
            Relation::Recursion(_) | Relation::Function(..) => UNKNOWN_ROWS,
        }
    }

    /// Unless it is `as_result`, those that have to be fetched to compute it.
    pub(super) fn rows_of_select(&self, select: &Select, as_result: bool) -> f64 {
        let rows = |block: &Block| {
            let all = Vec::from_iter(0..block.from.len());
            let joined = if all.is_empty() { 1.0 } else { self.rows_of(block, &all) };
            let outer = block
                .conditions()
                .filter(|_| !as_result)
                .filter(|condition| !condition.is_over(&block.columns_of(&all)));
            let compared = outer
                .flat_map(Expr::columns)
                .filter(|column| block.item_with(*column).is_some())
                .map(Expr::Column);
            let terms = if block.is_aggregate() { &block.group_by } else { &block.outputs };
            let keys: Vec<Expr> = compared.chain(terms.iter().cloned()).collect();
            let is_merged = block.is_aggregate() || block.distinct || !as_result;
            let groups = if is_merged { joined.min(self.groups(block, &keys)) } else { joined };
            let limit = needed_rows(block.limit.as_ref(), &self.scratch, &self.setting.scan.params);
            (groups * if block.having.is_some() { UNKNOWN_SHARE } else { 1.0 })
                .min(limit.map_or(f64::MAX, |limit| limit as f64))
        };
        select.blocks.iter().map(rows).sum()
    }

    /// At least one.
    pub(super) fn distinct_values(&self, expr: &Expr) -> f64 {
        let of_columns: f64 = expr.columns().map(|column| self.statistics.column(column).distinct).product();
        // An expression to group or join by usually cuts a value down, as to its month.
        if expr.as_column().is_some() { of_columns } else { of_columns.sqrt() }.max(1.0)
    }

    pub(super) fn width_of(&self, columns: impl IntoIterator<Item = usize>) -> f64 {
        columns.into_iter().map(|column| self.statistics.column(column).width).sum()
    }

    /// The share of these tables' rows that have a match in each of some others, which are given by their columns and rows.
    pub(super) fn share_matching(&self, block: &Block, items: &[usize], others: &[(ColumnSet, f64)]) -> f64 {
        let (columns, mut shares) = (block.columns_of(items), BTreeMap::<usize, f64>::new());
        let equalities = self.names.equalities(block.conditions_for(items).map_or(&[], Vec::as_slice));
        for (own, key) in equalities.iter().filter(|(own, _)| own.is_over(&columns)) {
            let Some((_, rows)) = others.iter().find(|(columns, _)| key.is_over(columns)) else { continue };
            // Columns that equal one another are filtered only once.
            let equals =
                equalities.iter().filter(|(a, _)| a == own).flat_map(|(a, b)| a.columns().chain(b.columns()));
            let share = shares.entry(equals.min().unwrap_or_default()).or_insert(1.0);
            *share = share.min(rows.min(self.distinct_values(key)) / self.distinct_values(own));
        }
        shares.values().product()
    }

    /// How many rows owners would send for these tables, given so many joined rows.
    pub(super) fn result_rows(&self, block: &Block, items: &[usize], rows: f64, owners: f64) -> f64 {
        let own = block.columns_of(items);
        let is_split = |call: &Expr| match call {
            Expr::Aggregate(aggregate) => {
                aggregate.ignores_duplicates() || call.free_columns().is_subset(&own)
            }
            other => !other.is_aggregate(),
        };
        if !Self::allows_merging(block, Role::Rows)
            || !block.upper_exprs().flat_map(Expr::parts).all(is_split)
        {
            return rows;
        }
        let joins = block.conditions().filter(|condition| !condition.free_columns().is_subset(&own));
        let compared = joins.flat_map(Node::free_columns).map(Expr::Column);
        let terms = if block.is_aggregate() { &block.group_by } else { &block.outputs };
        let keys: Vec<Expr> = compared.chain(terms.iter().cloned()).filter(|key| key.is_over(&own)).collect();
        let largest = items.iter().map(|at| self.rows_of_item(&block.from[*at])).fold(1.0, f64::max);
        // Grouping by columns of the smaller table of a join gives no more groups than that has matching rows.
        let of_keys = items
            .iter()
            .map(|at| &block.from[*at])
            .filter(|item| keys.iter().flat_map(Expr::columns).any(|key| item.columns.contains(&key)));
        let bound = of_keys
            .filter(|item| item.reads_network())
            .map(|item| self.rows_of_item(item) / largest)
            .fold(0.0, f64::max);
        (self.groups(block, &keys) * owners).min(if bound > 0.0 && items.len() > 1 && bound < 1.0 {
            (rows * bound).max(1.0)
        } else {
            rows
        })
    }

    /// At most so many.
    fn groups(&self, block: &Block, keys: &[Expr]) -> f64 {
        let mut by_item: BTreeMap<Option<usize>, f64> = BTreeMap::new();
        for (at, key) in keys.iter().enumerate().filter(|(at, key)| !keys[..*at].contains(key)) {
            *by_item.entry(key.columns().next().and_then(|column| block.item_with(column))).or_insert(1.0) *=
                self.distinct_values(&keys[at]);
        }
        by_item
            .into_iter()
            .map(|(item, groups)| {
                item.map_or(groups, |at| groups.min(self.rows_of_item(&block.from[at])).max(1.0))
            })
            .product()
    }
}
