//! Hot cells whose host is not their home, or that have several.
//!
//! A host of such a cell is a holder like any other: it pulls from the owners, and they keep its copy
//! current. A coordinator gives each cell to one host in each round. So where cells are, and where
//! coordinators think they are, changes only the cost.

use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::Holder;
use super::shard::IndexShard;
use crate::message::Assignment;
use crate::{Cell, CellSet, IndexId};

/// How long a copy without weight is kept: for a move to be confirmed, or for coordinators to hear of one.
const GRACE: Duration = Duration::from_secs(20);
/// A new weight goes out with the heartbeat rounds of this long.
pub(super) const ANNOUNCEMENT: Duration = Duration::from_secs(8);
const MAX_HEAVY_QUERIES: usize = 64;

/// This peer's copy of a hot cell.
#[derive(Clone, Copy, Debug)]
pub struct Hosting {
    /// Coordinators choose among a cell's hosts by this.
    pub weight: f32,
    pub bytes: usize,
    pub rows: usize,
}

impl Holder {
    pub(crate) fn hosting(&self, index: IndexId, cell: Cell) -> Option<Hosting> {
        let shard = self.shards.get(&index).filter(|shard| shard.assignment.hot.contains(cell))?;
        let held = shard.cells.get(&cell)?;
        let weight = shard.assignment.weight(cell).unwrap_or(1.0);
        Some(Hosting { weight, bytes: held.heat.bytes, rows: held.rows })
    }

    /// Starts to copy a cell, which gets no weight yet. False if the budget has no room for it.
    pub(crate) fn admit(&mut self, now: Time, index: IndexId, cell: Cell, bytes: usize) -> bool {
        let weight = self.hosting(index, cell).map(|hosting| hosting.weight);
        let expected = |shard: &mut IndexShard| shard.weigh() + shard.arriving_bytes(now);
        let stored: usize = self.shards.values_mut().map(expected).sum();
        let fits = |shard: &&mut IndexShard| {
            shard.index.cells.all().contains(cell) && (weight.is_some() || stored + bytes <= self.budget)
        };
        let Some(shard) = self.shards.get_mut(&index).filter(fits) else { return false };
        if weight.is_none_or(|weight| weight == 0.0) {
            self.last_assignment += 1;
            if shard.place(now, self.last_assignment, cell, 0.0) {
                self.pull_soon(now);
            }
            let shard = self.shards.get_mut(&index).filter(|_| weight.is_none());
            shard
                .and_then(|shard| shard.cells.get_mut(&cell))
                .into_iter()
                .for_each(|held| held.announced = bytes);
        }
        true
    }

    pub(crate) fn reweigh(&mut self, now: Time, index: IndexId, cell: Cell, weight: f32) {
        if let Some(shard) = self.shards.get_mut(&index).filter(|shard| shard.assignment.hot.contains(cell)) {
            self.last_assignment += 1;
            shard.place(now, self.last_assignment, cell, weight);
            shard.publish_until = now + ANNOUNCEMENT;
        }
    }

    pub(crate) fn is_whole(
        &self,
        index: IndexId,
        cell: Cell,
        mut live: impl Iterator<Item = PeerId>,
    ) -> bool {
        self.shards.get(&index).is_some_and(|shard| live.all(|owner| shard.has_heard(owner, cell)))
    }

    /// The assignments whose weights have changed lately.
    pub(crate) fn changed_assignments(&self, now: Time) -> impl Iterator<Item = Assignment> {
        self.shards
            .values()
            .filter(move |shard| now < shard.publish_until)
            .map(|shard| shard.assignment.clone())
    }

    pub(crate) fn take_reads(&mut self) -> Vec<(IndexId, Cell, u32)> {
        let cells = self.shards.iter_mut().flat_map(|(&index, shard)| {
            shard.cells.iter_mut().map(move |(&cell, held)| (index, cell, std::mem::take(&mut held.reads)))
        });
        cells.filter(|(.., reads)| *reads > 0).collect()
    }

    pub(crate) fn take_heavy_queries(&mut self) -> Vec<(IndexId, CellSet, u32)> {
        let queries = self.shards.iter_mut().flat_map(|(&index, shard)| {
            std::mem::take(&mut shard.heavy_queries)
                .into_iter()
                .map(move |(cells, count)| (index, cells, count))
        });
        queries.collect()
    }
}

impl IndexShard {
    /// Says whether owners must be told.
    fn place(&mut self, now: Time, number: u64, cell: Cell, weight: f32) -> bool {
        let others = self.assignment.weights.iter().copied().filter(|(other, _)| *other != cell);
        (self.assignment.weights, self.assignment.number) =
            (others.chain([(cell, weight)]).collect(), number);
        let has_grown = self.reassign(
            now,
            number,
            self.assignment.held,
            self.assignment.hot | CellSet::between(cell, cell),
        );
        self.cells.entry(cell).and_modify(|held| held.reweighed = now);
        has_grown
    }

    /// The copies without weight: those that must stay for now, and those whose time is up.
    pub(super) fn weightless(&self, now: Time) -> (CellSet, CellSet) {
        let cells =
            self.assignment.weights.iter().filter(|(_, weight)| *weight == 0.0).map(|(cell, _)| *cell);
        let is_young =
            |cell: &Cell| self.cells.get(cell).is_some_and(|held| now.since(held.reweighed) < GRACE);
        let young: CellSet = cells.clone().filter(is_young).collect();
        (young, cells.collect::<CellSet>() - young)
    }

    fn arriving_bytes(&self, now: Time) -> usize {
        let arriving = self.weightless(now).0.iter().filter_map(|cell| self.cells.get(&cell));
        arriving.map(|held| held.announced.saturating_sub(held.heat.bytes)).sum()
    }

    pub(super) fn count_reads(&mut self, served: CellSet, heavy_query: Option<CellSet>) {
        for cell in served.iter() {
            self.cells.entry(cell).and_modify(|held| held.reads = held.reads.saturating_add(1));
        }
        let has_room = |cells: &CellSet| {
            self.heavy_queries.len() < MAX_HEAVY_QUERIES || self.heavy_queries.contains_key(cells)
        };
        if let Some(cells) = heavy_query.filter(|cells| cells.len() > 1).filter(has_room) {
            let count = self.heavy_queries.entry(cells).or_default();
            *count = count.saturating_add(1);
        }
    }
}
