//! The changes that some peer may not see yet.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::{PeerId, Time};

use crate::asker::MAX_ROUND;
use crate::message::Changes;
use crate::{Cell, CellSet, IndexId};

/// A change is mentioned in updates for as long as a lookup that began before it was settled may go on.
const MENTION: Duration = MAX_ROUND.saturating_add(Duration::from_millis(200));

#[derive(Default)]
pub(super) struct Ledger {
    debts: Vec<Debt>,
    /// For each warning on its way round, the earliest change that it is for.
    warnings: Vec<Time>,
    recent: BTreeMap<(IndexId, Cell), Change>,
    /// `recent`, as it is sent.
    summary: Option<Changes>,
}

/// A holder's copy is false until it has an update with this sequence number or a later one.
pub(super) struct Debt {
    pub(super) index: IndexId,
    pub(super) holder: PeerId,
    sequence: u64,
    pub(super) since: Time,
}

struct Change {
    version: u32,
    since: Time,
    settled: Option<Time>,
}

impl Ledger {
    pub(super) fn owe(&mut self, index: IndexId, holder: PeerId, sequence: u64, since: Time) {
        self.debts.push(Debt { index, holder, sequence, since });
    }

    pub(super) fn debts(&self) -> impl Iterator<Item = &Debt> {
        self.debts.iter()
    }

    pub(super) fn owes(&self, index: IndexId, holder: PeerId) -> bool {
        self.debts().any(|debt| (debt.index, debt.holder) == (index, holder))
    }

    pub(super) fn settle(&mut self, index: IndexId, holder: PeerId, sequence: u64) {
        self.debts.retain(|debt| (debt.index, debt.holder) != (index, holder) || debt.sequence > sequence);
    }

    pub(super) fn oldest(&self) -> Option<Time> {
        self.debts().map(|debt| debt.since).chain(self.warnings.iter().copied()).min()
    }

    /// Replaces the debts to some holders, and any `other` one, by a warning. Returns the earliest of them.
    pub(super) fn turn_into_warning(
        &mut self,
        is_meant: impl Fn(PeerId) -> bool,
        other: Option<Time>,
    ) -> Option<Time> {
        let since =
            self.debts.extract_if(.., |debt| is_meant(debt.holder)).map(|debt| debt.since).chain(other).min();
        self.warnings.extend(since);
        since
    }

    pub(super) fn on_invalidated(&mut self, since: Time) {
        if let Some(at) = self.warnings.iter().position(|warning| *warning == since) {
            self.warnings.swap_remove(at);
        }
    }

    pub(super) fn note_change(&mut self, index: IndexId, cells: CellSet, version: u32, since: Time) {
        self.recent
            .extend(cells.iter().map(|cell| ((index, cell), Change { version, since, settled: None })));
        self.summary = None;
    }

    pub(super) fn age(&mut self, oldest_pending_ack: Option<Time>, now: Time) {
        let before = self.recent.len();
        self.recent.retain(|_, change| {
            let is_owed =
                oldest_pending_ack.is_some_and(|oldest| oldest <= change.since) && change.settled.is_none();
            is_owed || now.since(*change.settled.get_or_insert(now)) < MENTION
        });
        self.summary.take_if(|_| self.recent.len() != before);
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
