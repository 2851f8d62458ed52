//! A machine as a server of lookups, one at a time and at the pace of its capacity.
//!
//! The wait is counted but not imposed. A coordinator that was really kept waiting would turn to the owners after a second,
//! and the run would measure that instead of the hosts.

use std::time::Duration;

use trawl_model::Time;

/// As in the daemon, a lookup that finds so many waiting is not served. It counts as having waited for them.
const LONGEST: u32 = 256;

#[derive(Clone, Copy, Default)]
pub(super) struct Queue {
    free_from: Time,
    pub(super) lookups: u64,
    /// Of all the lookups, each from its arrival until it was served.
    pub(super) waited: Duration,
}

impl Queue {
    pub(super) fn restart_count(&mut self) {
        (self.lookups, self.waited) = Default::default();
    }

    /// Returns how long this lookup takes.
    pub(super) fn serve(&mut self, now: Time, capacity: f32) -> Duration {
        let service = Duration::from_secs_f32(1.0 / capacity);
        let wait = self.free_from.since(now) + service;
        if wait <= service * LONGEST {
            self.free_from = now + wait;
        }
        (self.lookups, self.waited) = (self.lookups + 1, self.waited + wait);
        wait
    }
}
