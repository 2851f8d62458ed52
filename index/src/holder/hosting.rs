//! Hot cells whose host is not their home, or that have several.
//!
//! A host of such a cell is a holder like any other: it calls on the owners, and they keep its copy true. An asker gives
//! each cell to one host in each round. So where cells are, and what askers believe about that, changes only the cost.

use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::Holder;
use super::shelf::Shelf;
use crate::message::Claim;
use crate::{Cell, CellSet, IndexId};

/// How long a copy without weight is kept: for a move to be confirmed, or for askers to hear of one.
const GRACE: Duration = Duration::from_secs(20);
/// A new weight goes out with the roll calls of this long.
pub(super) const PUBLICITY: Duration = Duration::from_secs(8);
const MAX_HEAVY_QUERIES: usize = 64;

/// This peer's copy of a hot cell.
#[derive(Clone, Copy, Debug)]
pub struct Hosting {
    /// Askers choose among a cell's hosts by this.
    pub weight: f32,
    pub bytes: usize,
    pub rows: usize,
}

impl Holder {
    pub(crate) fn hosting(&self, index: IndexId, cell: Cell) -> Option<Hosting> {
        let shelf = self.shelves.get(&index).filter(|shelf| shelf.claim.hot.contains(cell))?;
        let held = shelf.cells.get(&cell)?;
        let weight = shelf.claim.weight(cell).unwrap_or(1.0);
        Some(Hosting { weight, bytes: held.heat.bytes, rows: held.rows })
    }

    /// Starts to copy a cell, which gets no weight yet. False if the budget has no room for it.
    pub(crate) fn admit(&mut self, now: Time, index: IndexId, cell: Cell, bytes: usize) -> bool {
        let weight = self.hosting(index, cell).map(|hosting| hosting.weight);
        let expected = |shelf: &mut Shelf| shelf.weigh() + shelf.arriving_bytes(now);
        let stored: usize = self.shelves.values_mut().map(expected).sum();
        let fits = |shelf: &&mut Shelf| {
            shelf.index.cells.all().contains(cell) && (weight.is_some() || stored + bytes <= self.budget)
        };
        let Some(shelf) = self.shelves.get_mut(&index).filter(fits) else { return false };
        if weight.is_none_or(|weight| weight == 0.0) {
            self.last_claim += 1;
            if shelf.place(now, self.last_claim, cell, 0.0) {
                self.call_soon(now);
            }
            let shelf = self.shelves.get_mut(&index).filter(|_| weight.is_none());
            shelf
                .and_then(|shelf| shelf.cells.get_mut(&cell))
                .into_iter()
                .for_each(|held| held.announced = bytes);
        }
        true
    }

    pub(crate) fn reweigh(&mut self, now: Time, index: IndexId, cell: Cell, weight: f32) {
        if let Some(shelf) = self.shelves.get_mut(&index).filter(|shelf| shelf.claim.hot.contains(cell)) {
            self.last_claim += 1;
            shelf.place(now, self.last_claim, cell, weight);
            shelf.publish_until = now + PUBLICITY;
        }
    }

    pub(crate) fn is_whole(
        &self,
        index: IndexId,
        cell: Cell,
        mut live: impl Iterator<Item = PeerId>,
    ) -> bool {
        self.shelves.get(&index).is_some_and(|shelf| live.all(|owner| shelf.has_heard(owner, cell)))
    }

    /// The claims whose weights have changed lately.
    pub(crate) fn news(&self, now: Time) -> impl Iterator<Item = Claim> {
        self.shelves.values().filter(move |shelf| now < shelf.publish_until).map(|shelf| shelf.claim.clone())
    }

    pub(crate) fn take_reads(&mut self) -> Vec<(IndexId, Cell, u32)> {
        let cells = self.shelves.iter_mut().flat_map(|(&index, shelf)| {
            shelf.cells.iter_mut().map(move |(&cell, held)| (index, cell, std::mem::take(&mut held.reads)))
        });
        cells.filter(|(.., reads)| *reads > 0).collect()
    }

    pub(crate) fn take_heavy_queries(&mut self) -> Vec<(IndexId, CellSet, u32)> {
        let queries = self.shelves.iter_mut().flat_map(|(&index, shelf)| {
            std::mem::take(&mut shelf.heavy_queries)
                .into_iter()
                .map(move |(cells, count)| (index, cells, count))
        });
        queries.collect()
    }
}

impl Shelf {
    /// Says whether owners must be told.
    fn place(&mut self, now: Time, number: u64, cell: Cell, weight: f32) -> bool {
        let others = self.claim.weights.iter().copied().filter(|(other, _)| *other != cell);
        (self.claim.weights, self.claim.number) = (others.chain([(cell, weight)]).collect(), number);
        let has_grown =
            self.reclaim(now, number, self.claim.held, self.claim.hot | CellSet::between(cell, cell));
        self.cells.entry(cell).and_modify(|held| held.reweighed = now);
        has_grown
    }

    /// The copies without weight: those that must stay for now, and those whose time is up.
    pub(super) fn weightless(&self, now: Time) -> (CellSet, CellSet) {
        let cells = self.claim.weights.iter().filter(|(_, weight)| *weight == 0.0).map(|(cell, _)| *cell);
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
