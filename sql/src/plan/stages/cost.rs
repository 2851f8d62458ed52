//! Estimates sizes, and chooses which tables of a block to take next.
//!
//! Tables are taken from the smallest up, since a small result can filter the larger ones. The largest stays where it
//! is if sending it the others moves less than fetching it would. Costs are in bytes.

use std::collections::BTreeMap;

use super::Strategy;
use super::colocation::{Components, Homes, Site, groups_within_owners, is_portable_item};
use super::planner::{Planner, Role};
use crate::base::limits::INPUT_BYTES;
use crate::plan::expr::{Expr, SubqueryKind};
use crate::plan::tree::{Block, ColumnSet, Item, Join, Node, Relation, Select, Typing};

/// What it takes to put a row into a table, beside its values.
const ROW_COST: f64 = 24.0;
/// The coordinator does by itself what owners share among them.
const COORDINATOR_WEIGHT: f64 = 2.0;
/// A key in a semijoin's list, on each owner, against a row that need not be fetched.
const KEY_COST: f64 = 0.4;
/// The share of rows that pass a condition of which nothing is known.
const UNKNOWN_SHARE: f64 = 0.25;
/// A filter that keeps more saves too little.
const SELECTIVE_SHARE: f64 = 0.6;
/// This much can go anywhere.
const NEGLIGIBLE_BYTES: f64 = 4096.0;
/// The rows of a relation that says nothing about its size.
const UNKNOWN_ROWS: f64 = 100.0;

pub(super) enum Choice {
    /// These tables are the next stage.
    Gather(Vec<usize>),
    /// The derived table at this place needs stages of its own.
    Descend(usize),
}

/// Tables that lie together.
struct Unit {
    items: Vec<usize>,
    is_gatherable: bool,
    /// After its own filters.
    rows: f64,
    /// After semijoins with the stored tables and the smaller units too.
    reduced: f64,
}

impl Planner {
    pub(super) fn choose(&self, block: &Block) -> Option<Choice> {
        let (units, all) = (self.units(block), Vec::from_iter(0..block.from.len()));
        let (largest, smaller) = units.split_last()?;
        let take = |unit: &Unit| {
            Some(if unit.is_gatherable {
                Choice::Gather(unit.items.clone())
            } else {
                Choice::Descend(unit.items[0])
            })
        };
        if self.lies_together(block) {
            let sends_nothing = block.from.iter().all(Item::reads_network);
            if sends_nothing || self.prefers_broadcast(block, largest, &[]) {
                return Some(Choice::Gather(all));
            }
        } else if !smaller.is_empty()
            && self.may_broadcast(block, largest)
            && self.prefers_broadcast(block, largest, smaller)
        {
            return take(&smaller[0]);
        }
        let owners = self.owner_count(block, &largest.items);
        let can_filter = |unit: &&Unit| match self.setting.strategy {
            Strategy::ByCost => {
                let whole =
                    unit.items.iter().map(|at| self.rows_of_item(&block.from[*at])).fold(1.0, f64::max);
                unit.reduced < SELECTIVE_SHARE * whole && unit.reduced * owners * KEY_COST < largest.rows
            }
            _ => true,
        };
        take(smaller.iter().find(can_filter).unwrap_or(largest))
    }

    /// Whether its tables can be one stage.
    fn lies_together(&self, block: &Block) -> bool {
        let site = self.site(block, &Vec::from_iter(0..block.from.len()));
        let own: ColumnSet = block.from.iter().flat_map(|item| &item.columns).copied().collect();
        let joins = || block.from.iter().flat_map(|item| &item.on);
        let is_on_one =
            site.is_one_owner() && joins().all(|condition| self.can_evaluate(condition, &site, true));
        block.from.iter().all(|item| self.is_self_contained(item))
            && joins().all(|condition| {
                super::colocation::is_portable(condition) && condition.free_columns().is_subset(&own)
            })
            && (is_on_one || self.names.joins_within_owners(block, None))
    }

    fn is_self_contained(&self, item: &Item) -> bool {
        is_portable_item(item)
            && item.derived().is_none_or(|select| {
                !select.is_correlated() && select.blocks[0].order_by.is_empty() && select.tail.is_empty()
            })
            && item.columns.iter().all(|column| self.names.columns[*column].typing != Typing::Unknown)
    }

    /// The smallest first.
    fn units(&self, block: &Block) -> Vec<Unit> {
        let is_partitioned = |at: usize| {
            let item = &block.from[at];
            item.reads_network() && self.is_self_contained(item) && self.names.is_partitioned_item(item)
        };
        let (count, homes) = (block.from.len(), self.names.homes(block, &Homes::new()));
        let (partitioned, mut components) =
            (Vec::from_iter((0..count).map(is_partitioned)), Components::new(count));
        let is_inner = |at: usize| {
            at < count && partitioned[at] && block.from[at].join == Join::Inner && !block.has_right_join()
        };
        for (a, b) in self.names.links(block, &block.filter, &homes) {
            if is_inner(a) && is_inner(b) {
                components.unite(a, b);
            }
        }
        for at in (0..count)
            .filter(|at| partitioned[*at] && block.from[*at].join == Join::Left && !block.has_right_join())
        {
            let on = &block.from[at].on;
            for other in (0..at).filter(|other| is_inner(*other)) {
                let items: Vec<usize> =
                    (0..=at).filter(|own| *own == at || components.are_united(*own, other)).collect();
                let (columns, site) = (block.columns_of(&items), Site { owners: None, homes: homes.clone() });
                let is_linked =
                    self.names.links(block, on, &homes).iter().any(|(a, b)| a != b && (*a == at || *b == at));
                if is_linked
                    && on.iter().all(|own| {
                        own.free_columns().is_subset(&columns) && self.can_evaluate(own, &site, true)
                    })
                {
                    components.unite(at, other);
                    break;
                }
            }
        }
        let firsts = (0..count).filter(|at| {
            block.from[*at].reads_network() && (0..*at).all(|other| !components.are_united(*at, other))
        });
        let unit = |first: usize| {
            let items: Vec<usize> = (first..count).filter(|at| components.are_united(*at, first)).collect();
            let is_on_one =
                || self.is_self_contained(&block.from[first]) && self.site(block, &items).is_one_owner();
            let rows = self.rows_of(block, &items);
            Unit { is_gatherable: partitioned[first] || is_on_one(), items, rows, reduced: rows }
        };
        let mut units: Vec<Unit> = firsts.map(unit).collect();
        units.sort_by(|a, b| a.rows.total_cmp(&b.rows));
        let stored = (0..count).filter(|at| block.from[*at].stored().is_some());
        let mut earlier: Vec<(ColumnSet, f64)> =
            stored.map(|at| (block.columns_of(&[at]), self.rows_of(block, &[at]))).collect();
        for unit in &mut units {
            unit.reduced *= self.share_matching(block, &unit.items, &earlier);
            earlier.push((block.columns_of(&unit.items), unit.reduced));
        }
        units
    }

    /// The share of these tables' rows that have a match in each of some others, which are given by their columns and rows.
    fn share_matching(&self, block: &Block, items: &[usize], others: &[(ColumnSet, f64)]) -> f64 {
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

    fn may_broadcast(&self, block: &Block, largest: &Unit) -> bool {
        let is_sendable = |item: &Item| item.reads_network() || is_portable_item(item);
        (largest.is_gatherable && block.from[largest.items[0]].join == Join::Inner && !block.has_right_join())
            && block.from.iter().all(is_sendable)
    }

    /// `fetched` are the units that would have to be fetched first, and then sent too.
    fn prefers_broadcast(&self, block: &Block, largest: &Unit, fetched: &[Unit]) -> bool {
        let (read, all) = (block.all_columns(), Vec::from_iter(0..block.from.len()));
        let width = |items: &[usize]| self.width_of(&block.columns_of(items) & &read);
        let stored = all.iter().filter(|at| block.from[**at].stored().is_some());
        let stored = stored.map(|at| (self.rows_of_item(&block.from[*at]), width(&[*at])));
        let sent: Vec<(f64, f64)> =
            stored.chain(fetched.iter().map(|unit| (unit.reduced, width(&unit.items)))).collect();
        match self.setting.strategy {
            _ if sent.iter().map(|(rows, width)| rows * width).sum::<f64>() > INPUT_BYTES as f64 / 2.0 => {
                return false;
            }
            Strategy::ByCost => {}
            forced => return forced == Strategy::Broadcast,
        }
        let (site, owners) = (self.site(block, &largest.items), self.owner_count(block, &largest.items));
        let sending: f64 = sent.iter().map(|(rows, width)| rows * (width + ROW_COST) * owners).sum();
        let is_whole = site.is_one_owner() || groups_within_owners(block, &site.homes);
        let joined = match crate::plan::select::needed_rows(
            block.limit.as_ref(),
            &self.scratch,
            &self.setting.scan.params,
        ) {
            Some(limit) if is_whole => {
                self.result_rows(block, &all, largest.reduced, owners).min(limit as f64 * owners)
            }
            _ => self.result_rows(block, &all, largest.reduced, owners),
        };
        let upper: ColumnSet = block.upper_exprs().flat_map(Node::all_columns).collect();
        let broadcast = sending + joined * (self.width_of(upper) + ROW_COST) * COORDINATOR_WEIGHT;

        let own_filters: Vec<&Expr> = block.filters_on(&largest.items).collect();
        let needed = block
            .own_exprs()
            .filter(|expr| !own_filters.contains(expr))
            .flat_map(Node::all_columns)
            .collect();
        let fetching = |rows: f64| {
            let rows = self.result_rows(block, &largest.items, rows, owners);
            rows * (self.width_of(&block.columns_of(&largest.items) & &needed) + ROW_COST)
                * COORDINATOR_WEIGHT
        };
        let keys: f64 = sent.iter().map(|(rows, _)| rows * ROW_COST * owners).sum();
        broadcast <= fetching(largest.rows).min(keys + fetching(largest.reduced))
    }

    /// How many rows owners would send for these tables, given so many joined rows.
    fn result_rows(&self, block: &Block, items: &[usize], rows: f64, owners: f64) -> f64 {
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

    /// The share of rows that so many keys would keep, if they are worth sending.
    pub(super) fn semijoin_share(&self, keys: f64, own: &Expr, rows: f64, site: &Site) -> Option<f64> {
        let share = (keys / self.distinct_values(own)).min(1.0);
        let owners = site.owners.as_ref().map_or(1, |owners| owners.len()) as f64;
        let pays = share < SELECTIVE_SHARE && keys * owners * KEY_COST < rows * (1.0 - share);
        let fits = keys * self.width_of(own.columns()) < INPUT_BYTES as f64 / 4.0;
        (fits && (pays || self.setting.strategy != Strategy::ByCost)).then_some(share)
    }

    /// Whether a subquery is to be computed before these tables and sent to them, rather than filtered by them afterwards.
    pub(super) fn goes_first(&self, subquery: &Expr, block: &Block, items: &[usize]) -> bool {
        let Some((kind, select)) = subquery.as_subquery() else { return false };
        let is_one_row =
            matches!(kind, SubqueryKind::Scalar | SubqueryKind::Exists) && !select.is_correlated();
        match self.setting.strategy {
            _ if is_one_row => true,
            Strategy::ByCost => {
                self.rows_of_select(select, false) * self.owner_count(block, items) * KEY_COST
                    <= self.rows_of(block, items)
            }
            forced => forced == Strategy::Broadcast,
        }
    }

    /// Whether the stored tables that a condition reads are small enough to go to these tables' owners.
    pub(super) fn is_worth_sending(&self, condition: &Expr, block: &Block, items: &[usize]) -> bool {
        let stored = || condition.all_items().filter(|item| item.stored().is_some());
        let bytes: f64 =
            stored().map(|item| self.rows_of_item(item) * self.width_of(item.columns.iter().copied())).sum();
        let rows: f64 = stored().map(|item| self.rows_of_item(item)).sum();
        let pays =
            rows * self.owner_count(block, items) * KEY_COST <= self.rows_of(block, items) / UNKNOWN_SHARE;
        bytes <= NEGLIGIBLE_BYTES
            || (bytes < INPUT_BYTES as f64 / 4.0 && (pays || self.setting.strategy == Strategy::Broadcast))
    }

    fn owner_count(&self, block: &Block, items: &[usize]) -> f64 {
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
            Relation::Stored(table) => self.stored[*table].rows,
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
            let limit = crate::plan::select::needed_rows(
                block.limit.as_ref(),
                &self.scratch,
                &self.setting.scan.params,
            );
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
}
