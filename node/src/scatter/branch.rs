//! One request that a peer has sent, and how long it waits for the replies.

use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::messages::Pending;

pub(super) struct Branch {
    pub(super) peer: PeerId,
    pub(super) pending: Pending,
    pub(super) next_sequence: u32,
    /// There is no other way to this peer's results, so it may be silent for as long as it has to work.
    pub(super) is_last_resort: bool,
    pub(super) last_heard: Time,
    /// The greatest that its peer has had.
    pub(super) allowance: Duration,
    opened: Time,
    /// The time to work that the request gave.
    budget: Duration,
    /// From its opening until a large message last moved, which may have been the request.
    transfer: Duration,
}

impl Branch {
    pub(super) fn new(
        peer: PeerId,
        pending: Pending,
        now: Time,
        budget: Duration,
        allowance: Duration,
    ) -> Self {
        Self {
            peer,
            pending,
            next_sequence: 0,
            is_last_resort: false,
            last_heard: now,
            allowance,
            opened: now,
            budget,
            transfer: Duration::ZERO,
        }
    }

    pub(super) fn on_progress(&mut self, now: Time) {
        (self.last_heard, self.transfer) = (now, now.since(self.opened));
    }

    /// When its last reply must have come, with no more than this overtime for the peers below it.
    pub(super) fn due(&self, max_overtime: Duration) -> Time {
        self.opened + self.budget + self.allowance + self.transfer + self.pending.overtime.min(max_overtime)
    }

    pub(super) fn is_silent(&self, now: Time, idle_timeout: Duration) -> bool {
        now.since(self.last_heard) >= idle_timeout + self.allowance
            && (!self.is_last_resort || now >= self.due(Duration::ZERO))
    }
}
