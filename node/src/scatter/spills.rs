//! Who may have this peer's spills dropped.

use std::collections::VecDeque;

use trawl_model::PeerId;

use crate::wire::SpillId;

/// A spill that is forgotten here waits until it is fetched or expires.
const REMEMBERED: usize = 1024;

/// The latest, each with the query's coordinator and the peer that it was reported to.
#[derive(Default)]
pub(super) struct ReportedSpills(VecDeque<(SpillId, [PeerId; 2])>);

impl ReportedSpills {
    pub(super) fn note(&mut self, spill: SpillId, coordinator: PeerId, parent: PeerId) {
        self.0.truncate(REMEMBERED - 1);
        self.0.push_front((spill, [coordinator, parent]));
    }

    pub(super) fn may_discard(&self, spill: SpillId, peer: PeerId) -> bool {
        self.0.iter().any(|(id, peers)| *id == spill && peers.contains(&peer))
    }
}
