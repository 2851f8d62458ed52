//! One holder's part of one index: its cells, and its copy of each owner's entries for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use trawl_model::{PeerId, Time};
use trawl_sql::Tuples;

use super::cost::Heat;
use super::hosting::PUBLICITY;
use crate::aged::Aged;
use crate::cells::MAX_CELLS;
use crate::message::{Changes, Claim, Stock};
use crate::range::{RangeEntry, Signposts};
use crate::{Cell, CellSet, Env, Index, IndexStats, Update};

pub(super) struct Shelf {
    pub(super) index: Arc<Index>,
    pub(super) defined: Time,
    pub(super) claim: Claim,
    pub(super) cells: BTreeMap<Cell, Held>,
    pub(super) copies: BTreeMap<PeerId, Copy>,
    /// Every owner must hear of the claim with this number, or a later one.
    news: u64,
    /// Cells promoted since the last broadcast.
    pub(super) fresh: CellSet,
    /// Updates for earlier claims are not believed.
    floor: u64,
    /// What the tuple entries took when they were last weighed. `None` if it may have changed much since.
    pub(super) bytes: Option<usize>,
    pub(super) queries: Aged<3600>,
    pub(super) hits: Aged<3600>,
    pub(super) publish_until: Time,
    /// Since the balancer last asked: the cells of the queries whose rows were read one by one, and how often.
    pub(super) heavy_queries: BTreeMap<CellSet, u32>,
}

/// An owner that has heard of an older claim than these may have stopped serving the cell in between.
#[derive(Default)]
pub(super) struct Held {
    held_since: u64,
    hot_since: u64,
    pub(super) heat: Heat,
    pub(super) rows: usize,
    /// Since the balancer last asked.
    pub(super) reads: u32,
    pub(super) reweighed: Time,
    /// The bytes that the source of a move said it has.
    pub(super) announced: usize,
}

#[derive(Default)]
pub(super) struct Copy {
    /// As for the shelf.
    floor: u64,
    /// The claim that the last update served.
    claim: u64,
    sequence: u64,
    /// Zero while nothing here may be believed.
    pub(super) version: u32,
    pub(super) entries: Vec<RangeEntry>,
    /// They outlast belief in them, so that an unchanged one need not be sent again.
    pub(super) slices: BTreeMap<Cell, Stored>,
    /// The owner spoke of tuple entries that are not here.
    is_lacking: bool,

    pub(super) changes: Changes,
    pub(super) received: Time,
}

pub(super) struct Stored {
    digest: u64,
    pub(super) tuples: Arc<Tuples>,
}

impl Stored {
    /// Known without a look at the tuples, which would miss the cache once for each owner.
    pub(super) fn is_empty(&self) -> bool {
        self.digest == 0
    }
}

impl Shelf {
    pub(super) fn new(index: Arc<Index>, now: Time) -> Self {
        let (cells, copies, news, fresh, floor, bytes, queries, hits) = Default::default();
        let claim = Claim { index: index.id, ..Claim::default() };
        let (publish_until, heavy_queries) = Default::default();
        Self {
            index,
            defined: now,
            claim,
            cells,
            copies,
            news,
            fresh,
            floor,
            bytes,
            queries,
            hits,
            publish_until,
            heavy_queries,
        }
    }

    /// Makes a new claim under `number`, if anything differs. Says whether owners must be told.
    pub(super) fn reclaim(&mut self, now: Time, number: u64, held: CellSet, hot: CellSet) -> bool {
        let hot = hot & (held | self.claim.placed());
        if (held, hot) == (self.claim.held, self.claim.hot) {
            return false;
        }
        let weights = self.claim.weights.iter().copied().filter(|(cell, _)| hot.contains(*cell)).collect();
        let before =
            std::mem::replace(&mut self.claim, Claim { index: self.index.id, number, held, hot, weights });
        if self.claim.weights.len() < before.weights.len() {
            self.publish_until = now + PUBLICITY;
        }
        self.bytes = None;
        self.cells.retain(|cell, _| (held | hot).contains(*cell));
        for cell in (held | hot).iter() {
            let new = || Held { hot_since: number, heat: Heat::new(now), ..Held::default() };
            let Held { held_since, hot_since, heat, .. } = self.cells.entry(cell).or_insert_with(new);
            if !before.held.contains(cell) {
                *held_since = number;
            }
            match (before.hot.contains(cell), hot.contains(cell)) {
                (false, true) => (*hot_since, _) = (number, heat.on_promoted(now)),
                (true, false) => heat.on_dropped(now),
                _ => {}
            }
        }
        for copy in self.copies.values_mut() {
            copy.entries.retain(|entry| held.contains(entry.anchor));
            copy.slices.retain(|cell, _| hot.contains(*cell));
        }
        self.fresh = (self.fresh | (hot - before.hot)) & hot;
        let has_grown = !held.is_within(before.held) || !hot.is_within(before.hot);
        if has_grown {
            self.news = number;
        }
        has_grown
    }

    /// Stops believing one owner, or all, until it has answered a claim from `number` on.
    pub(super) fn void(&mut self, now: Time, owner: Option<PeerId>, number: u64) {
        self.claim.number = number;
        let void = |copy: &mut Copy| {
            *copy = Copy {
                floor: number,
                received: now,
                slices: std::mem::take(&mut copy.slices),
                ..Copy::default()
            }
        };
        match owner {
            Some(owner) if !self.claim.is_empty() => void(self.copies.entry(owner).or_default()),
            _ => {
                self.floor = number;
                self.copies.values_mut().for_each(void);
            }
        }
    }

    pub(super) fn apply(&mut self, now: Time, update: Update) {
        if self.claim.is_empty() {
            return;
        }
        let copy = self.copies.entry(update.owner).or_default();
        if update.claim < self.floor.max(copy.floor)
            || update.claim > self.claim.number
            || update.sequence <= copy.sequence
        {
            return;
        }
        let mut before = std::mem::take(&mut copy.slices);
        copy.is_lacking = false;
        for (cell, digest, tuples) in update.slices {
            let is_wanted =
                |held: &&mut Held| self.claim.hot.contains(cell) && held.hot_since <= update.claim;
            let Some(held) = self.cells.get_mut(&cell).filter(is_wanted) else { continue };
            let known = before.remove(&cell);
            if known.as_ref().is_some_and(|known| known.digest != digest) {
                held.heat.on_update(now);
            }
            let size = tuples.as_ref().map_or(0, |tuples| tuples.as_bytes().len());
            self.bytes.take_if(|_| size > 2 * known.as_ref().map_or(0, |known| known.tuples.bytes()));
            let sent = tuples.or_else(|| (digest == 0).then(Arc::default));
            let stored = sent.map(|tuples| Stored { digest, tuples: Arc::new(Tuples::new(tuples)) });
            match stored.or(known.filter(|known| known.digest == digest)) {
                Some(stored) => drop(copy.slices.insert(cell, stored)),
                None => copy.is_lacking = true,
            }
        }
        let is_ours = |entry: &RangeEntry| {
            self.claim.held.contains(entry.anchor)
                && self.cells.get(&entry.anchor).is_some_and(|held| held.held_since <= update.claim)
        };
        copy.entries = update.entries.into_iter().filter(is_ours).take(MAX_CELLS).collect();
        (copy.claim, copy.sequence, copy.version) = (update.claim, update.sequence, update.version);
        (copy.changes, copy.received) = (update.changes, now);
    }

    pub(super) fn must_call(&self, owner: PeerId) -> bool {
        let is_behind =
            |copy: &Copy| copy.claim < self.news.max(self.floor).max(copy.floor) || copy.is_lacking;
        !self.claim.is_empty() && self.copies.get(&owner).is_none_or(is_behind)
    }

    /// Whether the owner has sent its tuple entries for a hot cell, or has said that it has none to speak from.
    pub(super) fn has_heard(&self, owner: PeerId, cell: Cell) -> bool {
        self.copies.get(&owner).zip(self.cells.get(&cell)).is_some_and(|(copy, held)| {
            self.claim.hot.contains(cell)
                && copy.claim >= held.hot_since
                && (copy.version == 0 || copy.slices.contains_key(&cell))
        })
    }

    pub(super) fn is_lacking(&self, owner: PeerId) -> bool {
        self.copies.get(&owner).is_some_and(|copy| copy.is_lacking)
    }

    pub(super) fn stock_of(&self, owner: PeerId) -> Stock {
        let slices = self.copies.get(&owner).into_iter().flat_map(|copy| &copy.slices);
        Stock::Has(slices.map(|(cell, stored)| (*cell, stored.digest)).collect())
    }

    /// Brings each hot cell's size up to date, and returns their sum.
    pub(super) fn weigh(&mut self) -> usize {
        if let Some(bytes) = self.bytes {
            return bytes;
        }
        let hot = self.claim.hot;
        self.cells
            .iter_mut()
            .filter(|(cell, _)| hot.contains(**cell))
            .for_each(|(_, held)| (held.heat.bytes, held.rows) = (0, 0));
        let mut total = 0;
        for (cell, stored) in self.copies.values().flat_map(|copy| &copy.slices) {
            let bytes = stored.tuples.bytes();
            self.cells.entry(*cell).and_modify(|held| {
                held.heat.bytes += bytes;
                held.rows += stored.tuples.count();
            });
            total += bytes;
        }
        *self.bytes.insert(total)
    }

    pub(super) fn stats(
        &self,
        &Env { now, overlay, .. }: &Env<'_>,
        mut live: impl Iterator<Item = PeerId>,
    ) -> IndexStats {
        let Claim { held, hot, .. } = self.claim;
        let (queries, hits) = (self.queries.sum(now) as f32, self.hits.sum(now) as f32);
        let placed =
            self.claim.weights.iter().filter(|(_, weight)| *weight > 0.0).map(|(cell, _)| *cell).collect();
        let mut figures = IndexStats { hot, placed, queries, hits, ..IndexStats::default() };
        for copy in self.copies.values() {
            for entry in copy.entries.iter().filter(|entry| !entry.is_gap) {
                figures.range_entries += 1;
                figures.covered_cells += entry.cells().len() as u64;
            }
            for stored in copy.slices.values() {
                figures.tuple_entries += stored.tuples.count() as u64;
                figures.bytes += stored.tuples.bytes() as u64;
            }
        }
        if live.all(|owner| !self.must_call(owner)) {
            figures.signposts =
                Signposts::of(overlay, held, self.copies.values().flat_map(|copy| &copy.entries));
        }
        figures
    }
}
