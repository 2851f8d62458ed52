//! Chooses which tables of a block to take next.
//!
//! Tables are taken from the smallest up, since a small result can filter the larger ones. The largest stays where it
//! is if sending it the others moves less than fetching it would. Costs are in bytes.

use super::Strategy;
use super::colocation::{Components, Homes, Site, groups_within_owners, is_portable, is_portable_item};
use super::estimates::UNKNOWN_SHARE;
use super::planner::Planner;
use crate::base::limits::INPUT_BYTES;
use crate::plan::expr::{Expr, SubqueryKind};
use crate::plan::select::needed_rows;
use crate::plan::tree::{Block, ColumnSet, Item, Join, Node};

/// What it takes to put a row into a table, beside its values.
const ROW_COST: f64 = 24.0;
/// The coordinator does by itself what owners share among them.
const COORDINATOR_WEIGHT: f64 = 2.0;
/// A key in a semijoin's list, on each owner, against a row that need not be fetched.
const KEY_COST: f64 = 0.4;
/// A filter that keeps more saves too little.
const SELECTIVE_SHARE: f64 = 0.6;
/// This much can go anywhere.
const NEGLIGIBLE_BYTES: f64 = 4096.0;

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
            && joins().all(|condition| is_portable(condition) && condition.free_columns().is_subset(&own))
            && (is_on_one || self.names.joins_within_owners(block, None))
    }

    fn is_self_contained(&self, item: &Item) -> bool {
        is_portable_item(item)
            && item.derived().is_none_or(|select| {
                !select.is_correlated() && select.blocks[0].order_by.is_empty() && select.tail.is_empty()
            })
            && self.is_storable(item)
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

    fn may_broadcast(&self, block: &Block, largest: &Unit) -> bool {
        let is_sendable = |item: &Item| item.reads_network() || is_portable_item(item);
        (largest.is_gatherable && block.from[largest.items[0]].join == Join::Inner && !block.has_right_join())
            && block.from.iter().all(is_sendable)
    }

    /// `fetched` are the units that would have to be fetched first, and then sent too.
    fn prefers_broadcast(&self, block: &Block, largest: &Unit, fetched: &[Unit]) -> bool {
        let is_restricted =
            |at: &usize| self.is_restricted(&Block::of(Vec::new(), [block.from[*at].unjoined()]));
        if fetched.iter().flat_map(|unit| &unit.items).any(is_restricted) {
            return false;
        }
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
        let joined = match needed_rows(block.limit.as_ref(), &self.scratch, &self.setting.scan.params) {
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
}
