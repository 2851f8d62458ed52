//! The changes that have not been acknowledged, and that some peer may thus not see yet.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::{PeerId, Time};

use crate::coordinator::MAX_ROUND;
use crate::message::Changes;
use crate::{Cell, CellSet, IndexId};

/// A change must be listed in updates for as long as a lookup that began before its acknowledgement may go on.
pub(crate) fn listing_period(travel: Duration) -> Duration {
    (MAX_ROUND + travel) * 6 / 5
}

#[derive(Default)]
pub(super) struct PendingAcks {
    acks: Vec<PendingAck>,
    /// For each invalidation that is being broadcast, the earliest change that it is for.
    broadcasts: Vec<Time>,
    recent: BTreeMap<(IndexId, Cell), Change>,
    /// `recent`, as it is sent.
    summary: Option<Changes>,
    /// The latest acknowledgement of a change that is no longer listed.
    unlisted: Option<Time>,
}

/// A holder's copy is outdated until it has an update with this sequence number or a later one.
pub(super) struct PendingAck {
    pub(super) index: IndexId,
    pub(super) holder: PeerId,
    sequence: u64,
    pub(super) since: Time,
}

struct Change {
    version: u32,
    since: Time,
    acknowledged: Option<Time>,
}

impl PendingAcks {
    pub(super) fn add(&mut self, index: IndexId, holder: PeerId, sequence: u64, since: Time) {
        self.acks.push(PendingAck { index, holder, sequence, since });
    }

    pub(super) fn acks(&self) -> impl Iterator<Item = &PendingAck> {
        self.acks.iter()
    }

    pub(super) fn is_pending(&self, index: IndexId, holder: PeerId) -> bool {
        self.acks().any(|ack| (ack.index, ack.holder) == (index, holder))
    }

    pub(super) fn acknowledge(&mut self, index: IndexId, holder: PeerId, sequence: u64) {
        self.acks.retain(|ack| (ack.index, ack.holder) != (index, holder) || ack.sequence > sequence);
    }

    pub(super) fn oldest(&self) -> Option<Time> {
        self.acks().map(|ack| ack.since).chain(self.broadcasts.iter().copied()).min()
    }

    /// Replaces the pending acks of some holders, and any `other` one, by a broadcast. Returns the earliest
    /// of them.
    pub(super) fn escalate_to_broadcast(
        &mut self,
        is_meant: impl Fn(PeerId) -> bool,
        other: Option<Time>,
    ) -> Option<Time> {
        let since =
            self.acks.extract_if(.., |ack| is_meant(ack.holder)).map(|ack| ack.since).chain(other).min();
        self.broadcasts.extend(since);
        since
    }

    pub(super) fn on_invalidated(&mut self, since: Time) {
        if let Some(at) = self.broadcasts.iter().position(|broadcast| *broadcast == since) {
            self.broadcasts.swap_remove(at);
        }
    }

    pub(super) fn note_change(&mut self, index: IndexId, cells: CellSet, version: u32, since: Time) {
        self.recent
            .extend(cells.iter().map(|cell| ((index, cell), Change { version, since, acknowledged: None })));
        self.summary = None;
    }

    /// `travel` is a guess at what coordinators allow. One that allows more goes by the [horizon](Self::horizon).
    pub(super) fn age(&mut self, oldest_pending_ack: Option<Time>, now: Time, travel: Duration) {
        let is_old = |_: &_, change: &mut Change| {
            let is_pending = oldest_pending_ack.is_some_and(|oldest| oldest <= change.since)
                && change.acknowledged.is_none();
            !is_pending && now.since(*change.acknowledged.get_or_insert(now)) >= listing_period(travel)
        };
        if let Some(latest) = self.recent.extract_if(.., is_old).map(|(_, change)| change.acknowledged).max()
        {
            (self.summary, self.unlisted) = (None, self.unlisted.max(latest));
        }
    }

    /// How many milliseconds the list reaches back.
    pub(super) fn horizon(&self, now: Time) -> u16 {
        self.unlisted.and_then(|unlisted| now.since(unlisted).as_millis().try_into().ok()).unwrap_or(u16::MAX)
    }

    pub(super) fn recent_changes(&mut self) -> Changes {
        let summary = self.summary.get_or_insert_with(|| {
            let mut by_index: BTreeMap<IndexId, Vec<(Cell, u32)>> = BTreeMap::new();
            for ((index, cell), change) in &self.recent {
                by_index.entry(*index).or_default().push((*cell, change.version));
            }
            by_index.into_iter().collect()
        });
        Changes::clone(summary)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_horizon_says_how_far_back_the_list_is_whole() {
        let mut pending = PendingAcks::default();
        pending.note_change(IndexId(1), CellSet::between(3, 3), 1, Time::START);
        let mut listed_at = |milliseconds, travel| {
            let now = Time::START + Duration::from_millis(milliseconds);
            pending.age(None, now, Duration::from_secs(travel));
            (pending.recent_changes().len(), pending.horizon(now))
        };
        let seen = [(100, 0), (2000, 1), (2100, 0), (3000, 4)].map(|(at, travel)| listed_at(at, travel));
        assert_eq!(seen, [(1, u16::MAX), (1, u16::MAX), (0, 2000), (0, 2900)]);
    }
}
