//! One holder's part of one index: its cells, and its copy of each owner's entries for them.

use std::collections::BTreeMap;
use std::sync::Arc;

use trawl_model::{PeerId, Time};
use trawl_sql::Tuples;

use super::cost::Heat;
use super::hosting::ANNOUNCEMENT;
use crate::aged::Aged;
use crate::cells::MAX_CELLS;
use crate::message::{Assignment, Changes, SyncState};
use crate::range::{RangeEntry, SkipHints};
use crate::{Cell, CellSet, Env, Index, IndexStats, Update};

pub(super) struct IndexShard {
    pub(super) index: Arc<Index>,
    pub(super) defined: Time,
    pub(super) assignment: Assignment,
    pub(super) cells: BTreeMap<Cell, CellState>,
    pub(super) copies: BTreeMap<PeerId, OwnerEntries>,
    /// Every owner must hear of the assignment with this number, or a later one.
    last_growth: u64,
    /// Cells promoted since the last broadcast.
    pub(super) fresh: CellSet,
    /// Updates for earlier assignments are ignored.
    floor: u64,
    /// What the tuple entries took when they were last weighed. `None` if it may have changed much since.
    pub(super) bytes: Option<usize>,
    pub(super) queries: Aged<3600>,
    pub(super) hits: Aged<3600>,
    pub(super) publish_until: Time,
    /// Since the balancer last asked: the cells of the queries whose rows were read one by one, and how often.
    pub(super) heavy_queries: BTreeMap<CellSet, u32>,
}

/// An owner that has heard of an older assignment than these may have stopped serving the cell in between.
#[derive(Default)]
pub(super) struct CellState {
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
pub(super) struct OwnerEntries {
    /// As for the shard.
    floor: u64,
    /// The assignment that the last update served.
    assignment: u64,
    sequence: u64,
    /// Zero while the entries are invalid.
    pub(super) version: u32,
    pub(super) entries: Vec<RangeEntry>,
    /// They are kept after an invalidation, so that an unchanged one need not be sent again.
    pub(super) partitions: BTreeMap<Cell, Stored>,
    /// The owner sent a digest for tuple entries that are not here.
    is_lacking: bool,

    pub(super) changes: Changes,
    pub(super) horizon: u16,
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

impl IndexShard {
    pub(super) fn new(index: Arc<Index>, now: Time) -> Self {
        let (cells, copies, last_growth, fresh, floor, bytes, queries, hits) = Default::default();
        let assignment = Assignment { index: index.id, ..Assignment::default() };
        let (publish_until, heavy_queries) = Default::default();
        Self {
            index,
            defined: now,
            assignment,
            cells,
            copies,
            last_growth,
            fresh,
            floor,
            bytes,
            queries,
            hits,
            publish_until,
            heavy_queries,
        }
    }

    /// Makes a new assignment under `number`, if anything differs. Says whether owners must be told.
    pub(super) fn reassign(&mut self, now: Time, number: u64, held: CellSet, hot: CellSet) -> bool {
        let hot = hot & (held | self.assignment.placed());
        if (held, hot) == (self.assignment.held, self.assignment.hot) {
            return false;
        }
        let weights =
            self.assignment.weights.iter().copied().filter(|(cell, _)| hot.contains(*cell)).collect();
        let before = std::mem::replace(
            &mut self.assignment,
            Assignment { index: self.index.id, number, held, hot, weights },
        );
        if self.assignment.weights.len() < before.weights.len() {
            self.publish_until = now + ANNOUNCEMENT;
        }
        self.bytes = None;
        self.cells.retain(|cell, _| (held | hot).contains(*cell));
        for cell in (held | hot).iter() {
            let new = || CellState { hot_since: number, heat: Heat::new(now), ..CellState::default() };
            let CellState { held_since, hot_since, heat, .. } = self.cells.entry(cell).or_insert_with(new);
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
            copy.partitions.retain(|cell, _| hot.contains(*cell));
        }
        self.fresh = (self.fresh | (hot - before.hot)) & hot;
        let has_grown = !held.is_within(before.held) || !hot.is_within(before.hot);
        if has_grown {
            self.last_growth = number;
        }
        has_grown
    }

    /// Invalidates the entries of one owner, or of all, until it has answered an assignment from `number` on.
    pub(super) fn void(&mut self, now: Time, owner: Option<PeerId>, number: u64) {
        self.assignment.number = number;
        let void = |copy: &mut OwnerEntries| {
            *copy = OwnerEntries {
                floor: number,
                received: now,
                partitions: std::mem::take(&mut copy.partitions),
                ..OwnerEntries::default()
            }
        };
        match owner {
            Some(owner) if !self.assignment.is_empty() => void(self.copies.entry(owner).or_default()),
            _ => {
                self.floor = number;
                self.copies.values_mut().for_each(void);
            }
        }
    }

    pub(super) fn drop_denied(&mut self, env: &Env<'_>, number: u64) {
        let index = Arc::clone(&self.index);
        let is_readable = env.readable_by(Some(env.me), &index);
        let has_any = |copy: &OwnerEntries| copy.version > 0 || !copy.partitions.is_empty();
        for (_, copy) in self.copies.iter_mut().filter(|(owner, copy)| has_any(copy) && !is_readable(**owner))
        {
            *copy = OwnerEntries { floor: number, received: env.now, ..OwnerEntries::default() };
            (self.assignment.number, self.bytes) = (number, None);
        }
    }

    pub(super) fn apply(&mut self, env: &Env<'_>, update: Update) {
        // One that was sent before a revocation may arrive after it. If the catalog is behind instead, it is pulled again.
        let is_denied = update.version > 0 && !env.readable_by(Some(env.me), &self.index)(update.owner);
        if self.assignment.is_empty() {
            return;
        }
        let now = env.now;
        let copy = self.copies.entry(update.owner).or_default();
        if update.assignment < self.floor.max(copy.floor)
            || update.assignment > self.assignment.number
            || update.sequence <= copy.sequence
        {
            return;
        }
        if is_denied {
            return *copy = OwnerEntries {
                floor: copy.floor,
                sequence: update.sequence,
                is_lacking: true,
                received: now,
                ..OwnerEntries::default()
            };
        }
        let mut before = std::mem::take(&mut copy.partitions);
        copy.is_lacking = false;
        for (cell, digest, tuples) in update.partitions {
            let is_wanted = |held: &&mut CellState| {
                self.assignment.hot.contains(cell) && held.hot_since <= update.assignment
            };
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
                Some(stored) => drop(copy.partitions.insert(cell, stored)),
                None => copy.is_lacking = true,
            }
        }
        let is_ours = |entry: &RangeEntry| {
            self.assignment.held.contains(entry.anchor)
                && self.cells.get(&entry.anchor).is_some_and(|held| held.held_since <= update.assignment)
        };
        copy.entries = update.entries.into_iter().filter(is_ours).take(MAX_CELLS).collect();
        (copy.assignment, copy.sequence, copy.version) = (update.assignment, update.sequence, update.version);
        (copy.changes, copy.horizon, copy.received) = (update.changes, update.horizon, now);
    }

    pub(super) fn must_pull(&self, owner: PeerId) -> bool {
        let is_behind = |copy: &OwnerEntries| {
            copy.assignment < self.last_growth.max(self.floor).max(copy.floor) || copy.is_lacking
        };
        !self.assignment.is_empty() && self.copies.get(&owner).is_none_or(is_behind)
    }

    /// Whether the owner has sent its tuple entries for a hot cell, or has said that it has no snapshot.
    pub(super) fn has_heard(&self, owner: PeerId, cell: Cell) -> bool {
        self.copies.get(&owner).zip(self.cells.get(&cell)).is_some_and(|(copy, held)| {
            self.assignment.hot.contains(cell)
                && copy.assignment >= held.hot_since
                && (copy.version == 0 || copy.partitions.contains_key(&cell))
        })
    }

    pub(super) fn is_lacking(&self, owner: PeerId) -> bool {
        self.copies.get(&owner).is_some_and(|copy| copy.is_lacking)
    }

    pub(super) fn sync_state_of(&self, owner: PeerId) -> SyncState {
        let partitions = self.copies.get(&owner).into_iter().flat_map(|copy| &copy.partitions);
        SyncState::Has(partitions.map(|(cell, stored)| (*cell, stored.digest)).collect())
    }

    /// Brings each hot cell's size up to date, and returns their sum.
    pub(super) fn weigh(&mut self) -> usize {
        if let Some(bytes) = self.bytes {
            return bytes;
        }
        let hot = self.assignment.hot;
        self.cells
            .iter_mut()
            .filter(|(cell, _)| hot.contains(**cell))
            .for_each(|(_, held)| (held.heat.bytes, held.rows) = (0, 0));
        let mut total = 0;
        for (cell, stored) in self.copies.values().flat_map(|copy| &copy.partitions) {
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
        env @ &Env { now, overlay, .. }: &Env<'_>,
        mut live: impl Iterator<Item = PeerId>,
    ) -> IndexStats {
        let Assignment { held, hot, .. } = self.assignment;
        let (queries, hits) = (self.queries.sum(now) as f32, self.hits.sum(now) as f32);
        let placed = self
            .assignment
            .weights
            .iter()
            .filter(|(_, weight)| *weight > 0.0)
            .map(|(cell, _)| *cell)
            .collect();
        let mut stats = IndexStats { hot, placed, queries, hits, ..IndexStats::default() };
        // Every peer is told these.
        let is_public = env.readable_by(None, &self.index);
        for (_, copy) in self.copies.iter().filter(|(owner, _)| is_public(**owner)) {
            for entry in copy.entries.iter().filter(|entry| !entry.is_gap) {
                stats.range_entries += 1;
                stats.covered_cells += entry.cells().len() as u64;
            }
            for stored in copy.partitions.values() {
                stats.tuple_entries += stored.tuples.count() as u64;
                stats.bytes += stored.tuples.bytes() as u64;
            }
        }
        if !env.grants.is_restricted(&self.index) && live.all(|owner| !self.must_pull(owner)) {
            stats.skip_hints =
                SkipHints::of(overlay, held, self.copies.values().flat_map(|copy| &copy.entries));
        }
        stats
    }
}
