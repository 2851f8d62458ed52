//! What an owner has sent one holder for one index, and so must update or invalidate.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::Time;

use crate::message::{Assignment, SyncState};
use crate::range::RangeEntry;
use crate::{Cell, CellRows, CellSet};

pub(super) struct Lease {
    pub(super) assignment: Assignment,
    /// When the holder's assignment last changed.
    pub(super) assigned_at: Time,
    /// As last sent.
    pub(super) entries: Vec<RangeEntry>,
    pub(super) digests: BTreeMap<Cell, u64>,
    /// The cells whose tuple entries the holder may not have.
    pub(super) unconfirmed: CellSet,
    pub(super) in_flight: Option<InFlight>,
    /// The assignment whose pull was last answered, and until when that answer may be on its way.
    pub(super) answered: (u64, Time),
    /// Some tuple entries did not fit into the last update.
    pub(super) has_more: bool,
    /// An invalidation has been issued. By this time the holder has received it, or its lease has expired.
    pub(super) expires: Option<Time>,
    /// The holder has failed a lookup, and gets no more until this time.
    pub(super) suspended_until: Time,
    /// The holder may not have this owner's entries, and was last sent none.
    pub(super) is_denied: bool,
}

/// Updates that have not been acknowledged.
#[derive(Clone, Copy)]
pub(super) struct InFlight {
    /// Of the last one.
    pub(super) sequence: u64,
    pub(super) sent: Time,
    /// What distance and its size add to the wait for it.
    pub(super) travel: Duration,
    /// When the holder last acknowledged one, or when the first was sent.
    pub(super) silent_since: Time,
}

impl Lease {
    pub(super) fn new(assignment: Assignment, now: Time) -> Self {
        let (entries, digests, unconfirmed, in_flight, has_more, expires, suspended_until) =
            Default::default();
        Self {
            assignment,
            assigned_at: now,
            entries,
            digests,
            unconfirmed,
            in_flight,
            answered: Default::default(),
            has_more,
            expires,
            suspended_until,
            is_denied: false,
        }
    }

    /// The holder drops the entries of cells that it has given up, so those need no updates.
    pub(super) fn follow(&mut self, assignment: &Assignment, now: Time) {
        if assignment.number > self.assignment.number {
            (self.assignment, self.assigned_at) = (assignment.clone(), now);
            self.entries.retain(|entry| assignment.held.contains(entry.anchor));
            self.digests.retain(|cell, _| assignment.hot.contains(*cell));
        }
    }

    pub(super) fn sync(&mut self, sync_state: &SyncState, partitions: &[CellRows]) {
        match sync_state {
            SyncState::Lacks(cells) => self.unconfirmed |= *cells,
            SyncState::Has(digests) => {
                let is_same = |(cell, digest): &&(Cell, u64)| {
                    self.assignment.hot.contains(*cell)
                        && partitions
                            .get(usize::from(*cell))
                            .is_some_and(|partition| partition.digest == *digest)
                };
                let same: Vec<(Cell, u64)> = digests.iter().filter(is_same).copied().collect();
                self.unconfirmed = self.assignment.hot - same.iter().map(|(cell, _)| *cell).collect();
                self.digests.extend(same);
            }
        }
    }

    /// The cells that the holder would be wrong about if their rows changed.
    pub(super) fn promised(&self) -> CellSet {
        let gaps = self.entries.iter().filter(|entry| entry.is_gap).map(RangeEntry::cells);
        gaps.fold(self.digests.keys().copied().collect(), |all, gap| all | gap)
    }

    /// The holder has dropped, or will drop, all that it was sent.
    pub(super) fn clear(&mut self) {
        *self = Self {
            assigned_at: self.assigned_at,
            expires: self.expires,
            is_denied: self.is_denied,
            ..Self::new(self.assignment.clone(), self.assigned_at)
        };
    }
}
