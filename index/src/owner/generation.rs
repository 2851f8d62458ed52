//! One owner's state for one generation of an index: its rows by cell, its range entries and its leases.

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

pub(super) struct Generation {
    pub(super) index: Arc<Index>,
    /// It has been replaced or dropped. Holders that have not heard may use it until this time.
    pub(super) ends: Option<Time>,
    /// One for each cell, or none while there is no snapshot.
    pub(super) partitions: Vec<CellRows>,
    /// The last read found that the rows may change while the file does not, so there is no snapshot to wait for.
    pub(super) is_volatile: bool,
    pub(super) leases: BTreeMap<PeerId, Lease>,
    /// The cells whose tuples the last snapshot was asked for.
    requested: CellSet,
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
    pub(super) partitions: Vec<(Cell, u64, Option<Arc<Rows>>)>,
}

impl Generation {
    pub(super) fn new(index: Arc<Index>, now: Time) -> Self {
        let (ends, partitions, leases, requested, cover, entries, demand, sampled_rows, changes) =
            Default::default();
        Self {
            index,
            ends,
            partitions,
            is_volatile: false,
            leases,
            requested,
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
        self.leases.values().fold(CellSet::default(), |all, lease| all | lease.assignment.hot)
            & self.index.cells.all()
    }

    pub(super) fn awaits_snapshot(&self) -> bool {
        self.partitions.is_empty() && !self.is_volatile
    }

    /// Whether the last snapshot lacks the tuples of some of these cells, and another might have them.
    pub(super) fn lacks(&self, cells: CellSet) -> bool {
        let is_lacking = |cell: Cell| {
            self.partitions.get(usize::from(cell)).is_some_and(|partition| partition.tuples.is_none())
        };
        self.awaits_snapshot() || (cells - self.requested).iter().any(is_lacking)
    }

    pub(super) fn read_spec(&mut self) -> ReadSpec {
        let wanted = if self.index.policy == Policy::Full { self.index.cells.all() } else { self.hot() };
        let needs_all_cells = self.partitions.is_empty() || self.lacks(wanted);
        self.requested = wanted;
        ReadSpec { index: Arc::clone(&self.index), wanted, needs_all_cells }
    }

    /// Returns the cells whose rows have changed, and whether that called for another cover.
    pub(super) fn absorb(&mut self, env: &Env<'_>, snapshot: IndexSnapshot) -> (CellSet, bool) {
        let is_first = self.partitions.is_empty();
        self.partitions.resize(self.index.cells.count(), CellRows::default());
        let mut changed = CellSet::default();
        for (cell, partition) in snapshot {
            let Some(known) = self.partitions.get_mut(usize::from(cell)) else { continue };
            if std::mem::replace(known, partition).digest != known.digest {
                changed.insert(cell);
            }
        }
        if !is_first {
            self.changes.add(env.now, changed.len() as f64);
        }
        let is_uncovered =
            is_first || self.entries.iter().any(|entry| entry.is_gap && entry.cells().overlaps(changed));
        if is_uncovered {
            self.revise_cover(env);
        }
        (changed, is_uncovered)
    }

    /// Says whether the range entries have changed.
    pub(super) fn review(&mut self, env: &Env<'_>) -> bool {
        !self.partitions.is_empty()
            && env.now.since(self.reviewed) >= REVIEW_INTERVAL
            && self.revise_cover(env)
    }

    fn revise_cover(&mut self, env: &Env<'_>) -> bool {
        self.reviewed = env.now;
        if self.index.policy == Policy::Full {
            return false;
        }
        // Tuple entries cover the hot cells, so no query there meets a range entry (section 4.3).
        let (hot, prior) = (self.hot(), PRIOR_QUERY_RATE / self.partitions.len() as f64);
        let rate = |cell: Cell| {
            let sampled = self.demand.get(usize::from(cell)).copied().map_or(0.0, f64::from);
            prior + if hot.contains(cell) { 0.0 } else { sampled }
        };
        let cells =
            (0..=Cell::MAX).zip(&self.partitions).map(|(cell, partition)| (partition.rows, rate(cell)));
        // Formula 13: an entry is sent again when its owner returns, and when its holder goes.
        let costs = Costs::new(cells, BASE_ENTRY_COST + 4.0 * env.churn / env.size);
        let cover = self.cover.get_or_insert_with(|| MaintenanceTree::new(&costs));
        cover.update(&costs);
        let entries = place(env.overlay, &cover.entries(), &self.index.cells);
        std::mem::replace(&mut self.entries, entries) != self.entries
    }

    /// Whether the holder should be sent an update.
    pub(super) fn needs_update(&self, lease: &Lease) -> bool {
        let is_unsent = |cell: Cell| {
            let (Some(partition), sent) = (self.partitions.get(usize::from(cell)), lease.digests.get(&cell))
            else {
                return false;
            };
            sent.map_or(partition.tuples.is_some(), |sent| *sent != partition.digest)
        };
        (!lease.is_denied && lease.assignment.hot.iter().any(is_unsent))
            || !self.entries_for(lease).eq(&lease.entries)
    }

    fn entries_for(&self, lease: &Lease) -> impl Iterator<Item = &RangeEntry> {
        let held = if self.partitions.is_empty() || lease.is_denied {
            CellSet::default()
        } else {
            lease.assignment.held
        };
        self.entries.iter().filter(move |entry| held.contains(entry.anchor))
    }

    /// What to tell a holder, with as many tuples as there is `room` for. The lease takes it as sent.
    pub(super) fn compose(&mut self, holder: PeerId, room: &mut usize) -> Option<Contents> {
        let entries: Vec<RangeEntry> = self.entries_for(self.leases.get(&holder)?).copied().collect();
        let lease = self.leases.get_mut(&holder)?;
        let (mut partitions, mut has_more) = (Vec::new(), false);
        for cell in lease.assignment.hot.iter().filter(|_| !lease.is_denied) {
            let Some(partition) = self.partitions.get(usize::from(cell)) else { break };
            let is_there =
                lease.digests.get(&cell) == Some(&partition.digest) && !lease.unconfirmed.contains(cell);
            match &partition.tuples {
                _ if is_there || partition.rows == 0 => partitions.push((cell, partition.digest, None)),
                Some(tuples) if tuples.as_bytes().len() <= *room => {
                    *room -= tuples.as_bytes().len();
                    lease.unconfirmed.insert(cell);
                    partitions.push((cell, partition.digest, Some(Arc::clone(tuples))));
                }
                Some(_) => has_more = true,
                None => {}
            }
        }
        lease.digests = partitions.iter().map(|(cell, digest, _)| (*cell, *digest)).collect();
        lease.entries.clone_from(&entries);
        lease.has_more = has_more;
        Some(Contents { entries, partitions })
    }

    pub(super) fn note_sampled(&mut self) {
        self.sampled_rows = self.partitions.iter().map(|partition| partition.rows).collect();
    }

    pub(super) fn stats(&self, now: Time) -> IndexStats {
        let sampled = self.sampled_rows.iter().chain(std::iter::repeat(&0));
        let is_undelivered =
            |lease: &Lease| lease.expires.is_none() && (lease.has_more || lease.in_flight.is_some());
        IndexStats {
            is_behind: self.lacks(self.hot()) || self.leases.values().any(is_undelivered),
            drift: self
                .partitions
                .iter()
                .zip(sampled)
                .map(|(partition, before)| partition.rows.abs_diff(*before))
                .sum(),
            change_rate: self.changes.rate_since(self.began, now) as f32,
            ..IndexStats::default()
        }
    }
}
