//! One owner's rows under one edition of an index: its slices, its range entries and its leases.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Rows, Time};

use super::lease::Lease;
use crate::aged::Aged;
use crate::range::{Costs, MaintenanceTree, RangeEntry, place};
use crate::{Cell, CellRows, CellSet, Env, Index, IndexSnapshot, IndexStats, Policy, ReadSpec};

/// How often the cover is checked against the sampled queries.
const REVIEW_INTERVAL: Duration = Duration::from_secs(10);
/// Queries a second that an index is taken to get beyond those sampled, so that wide gaps are published
/// before the first query for them.
const PRIOR_QUERY_RATE: f64 = 1.0;
/// Messages a second that one range entry takes even without churn.
const BASE_ENTRY_COST: f64 = 0.002;

pub(super) struct Edition {
    pub(super) index: Arc<Index>,
    /// It has been replaced or dropped. Holders that have not heard may believe it until this time.
    pub(super) ends: Option<Time>,
    /// One for each cell, or none while there is no reading to speak from.
    pub(super) slices: Vec<CellRows>,
    pub(super) leases: BTreeMap<PeerId, Lease>,
    /// The cells whose tuples the last reading was asked for.
    ordered: CellSet,
    cover: Option<MaintenanceTree>,
    entries: Vec<RangeEntry>,
    reviewed: Time,
    /// Queries a second for each cell, as sampled.
    pub(super) demand: Vec<f32>,
    /// Each cell's rows when the data was last sampled.
    sampled_rows: Vec<u64>,
    changes: Aged<60>,
    began: Time,
}

/// The part of an update that depends on the lease.
pub(super) struct Contents {
    pub(super) entries: Vec<RangeEntry>,
    pub(super) slices: Vec<(Cell, u64, Option<Arc<Rows>>)>,
}

impl Edition {
    pub(super) fn new(index: Arc<Index>, now: Time) -> Self {
        let (ends, slices, leases, ordered, cover, entries, demand, sampled_rows, changes) =
            Default::default();
        Self {
            index,
            ends,
            slices,
            leases,
            ordered,
            cover,
            entries,
            reviewed: now,
            demand,
            sampled_rows,
            changes,
            began: now,
        }
    }

    pub(super) fn hot(&self) -> CellSet {
        self.leases.values().fold(CellSet::default(), |all, lease| all | lease.claim.hot)
            & self.index.cells.all()
    }

    /// Whether the last reading lacks the tuples of some of these cells, and another might have them.
    pub(super) fn lacks(&self, cells: CellSet) -> bool {
        let is_lacking =
            |cell: Cell| self.slices.get(usize::from(cell)).is_some_and(|slice| slice.tuples.is_none());
        self.slices.is_empty() || (cells - self.ordered).iter().any(is_lacking)
    }

    pub(super) fn order(&mut self) -> ReadSpec {
        let wanted = if self.index.policy == Policy::Full { self.index.cells.all() } else { self.hot() };
        let needs_all_cells = self.lacks(wanted);
        self.ordered = wanted;
        ReadSpec { index: Arc::clone(&self.index), wanted, needs_all_cells }
    }

    /// Returns the cells whose rows have changed, and whether that called for another cover.
    pub(super) fn absorb(&mut self, world: &Env<'_>, reading: IndexSnapshot) -> (CellSet, bool) {
        let is_first = self.slices.is_empty();
        self.slices.resize(self.index.cells.count(), CellRows::default());
        let mut changed = CellSet::default();
        for (cell, slice) in reading {
            let Some(known) = self.slices.get_mut(usize::from(cell)) else { continue };
            if std::mem::replace(known, slice).digest != known.digest {
                changed.insert(cell);
            }
        }
        if !is_first {
            self.changes.add(world.now, changed.len() as f64);
        }
        let is_uncovered =
            is_first || self.entries.iter().any(|entry| entry.is_gap && entry.cells().overlaps(changed));
        if is_uncovered {
            self.revise_cover(world);
        }
        (changed, is_uncovered)
    }

    /// Says whether the range entries have changed.
    pub(super) fn review(&mut self, world: &Env<'_>) -> bool {
        !self.slices.is_empty()
            && world.now.since(self.reviewed) >= REVIEW_INTERVAL
            && self.revise_cover(world)
    }

    fn revise_cover(&mut self, world: &Env<'_>) -> bool {
        self.reviewed = world.now;
        if self.index.policy == Policy::Full {
            return false;
        }
        // Tuple entries speak for the hot cells, so no query there meets a range entry (section 4.3).
        let (hot, prior) = (self.hot(), PRIOR_QUERY_RATE / self.slices.len() as f64);
        let rate = |cell: Cell| {
            let sampled = self.demand.get(usize::from(cell)).copied().map_or(0.0, f64::from);
            prior + if hot.contains(cell) { 0.0 } else { sampled }
        };
        let cells = (0..=Cell::MAX).zip(&self.slices).map(|(cell, slice)| (slice.rows, rate(cell)));
        // Formula 13: an entry is sent again when its owner returns, and when its holder goes.
        let costs = Costs::new(cells, BASE_ENTRY_COST + 4.0 * world.churn / world.size);
        let cover = self.cover.get_or_insert_with(|| MaintenanceTree::new(&costs));
        cover.update(&costs);
        let entries = place(world.overlay, &cover.entries(), &self.index.cells);
        std::mem::replace(&mut self.entries, entries) != self.entries
    }

    /// Whether the holder should be sent an update.
    pub(super) fn has_news(&self, lease: &Lease) -> bool {
        let is_unsent = |cell: Cell| {
            let (Some(slice), sent) = (self.slices.get(usize::from(cell)), lease.digests.get(&cell)) else {
                return false;
            };
            sent.map_or(slice.tuples.is_some(), |sent| *sent != slice.digest)
        };
        lease.claim.hot.iter().any(is_unsent) || !self.entries_for(lease).eq(&lease.entries)
    }

    fn entries_for(&self, lease: &Lease) -> impl Iterator<Item = &RangeEntry> {
        let held = if self.slices.is_empty() { CellSet::default() } else { lease.claim.held };
        self.entries.iter().filter(move |entry| held.contains(entry.anchor))
    }

    /// What to tell a holder, with as many tuples as there is `room` for. The lease takes it as sent.
    pub(super) fn compose(&mut self, holder: PeerId, room: &mut usize) -> Option<Contents> {
        let entries: Vec<RangeEntry> = self.entries_for(self.leases.get(&holder)?).copied().collect();
        let lease = self.leases.get_mut(&holder)?;
        let (mut slices, mut has_more) = (Vec::new(), false);
        for cell in lease.claim.hot.iter() {
            let Some(slice) = self.slices.get(usize::from(cell)) else { break };
            let is_there =
                lease.digests.get(&cell) == Some(&slice.digest) && !lease.unconfirmed.contains(cell);
            match &slice.tuples {
                _ if is_there || slice.rows == 0 => slices.push((cell, slice.digest, None)),
                Some(tuples) if tuples.as_bytes().len() <= *room => {
                    *room -= tuples.as_bytes().len();
                    lease.unconfirmed.insert(cell);
                    slices.push((cell, slice.digest, Some(Arc::clone(tuples))));
                }
                Some(_) => has_more = true,
                None => {}
            }
        }
        lease.digests = slices.iter().map(|(cell, digest, _)| (*cell, *digest)).collect();
        lease.entries.clone_from(&entries);
        lease.has_more = has_more;
        Some(Contents { entries, slices })
    }

    pub(super) fn note_sampled(&mut self) {
        self.sampled_rows = self.slices.iter().map(|slice| slice.rows).collect();
    }

    pub(super) fn stats(&self, now: Time) -> IndexStats {
        let sampled = self.sampled_rows.iter().chain(std::iter::repeat(&0));
        let is_undelivered =
            |lease: &Lease| lease.lapses.is_none() && (lease.has_more || lease.in_flight.is_some());
        IndexStats {
            is_behind: self.lacks(self.hot()) || self.leases.values().any(is_undelivered),
            drift: self.slices.iter().zip(sampled).map(|(slice, before)| slice.rows.abs_diff(*before)).sum(),
            change_rate: self.changes.rate_since(self.began, now) as f32,
            ..IndexStats::default()
        }
    }
}
