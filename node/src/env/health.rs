//! Whether this peer's own machine is too full for it to judge others, or to give them more to do.
//!
//! A peer that waits for the processor sees everybody answer late. If it then gave up on them and dialled around them, it
//! would fill the machine further. So, as in "Lifeguard: Local Health Awareness for More Accurate Failure Detection" by
//! Dadgar, Phillips and Currey, it allows others more time while it is slow itself. Its measure is how late its ticks come.

use std::time::Duration;

use rand::RngExt;
use trawl_model::{Random, Time};
use trawl_overlay::TICK;

/// Up to this much lateness, work that can wait need not.
const CALM: Duration = Duration::from_millis(4);
/// Each of these adds the usual timeout once more.
const STEP: Duration = Duration::from_millis(30);
const MAX_FACTOR: u32 = 8;
/// A tick this late means that the process was suspended, which says nothing about the machine.
const PAUSE: Duration = Duration::from_secs(3);
/// So that work which can wait is done some time even on a machine that is always full.
const LEAST_CHANCE: f64 = 1.0 / 64.0;

#[derive(Default)]
pub(crate) struct LocalHealth {
    last_tick: Option<Time>,
    lag: Duration,
}

impl LocalHealth {
    pub(crate) fn on_tick(&mut self, now: Time) {
        let late =
            self.last_tick.replace(now).map(|last| now.since(last + TICK)).filter(|late| *late < PAUSE);
        let late = late.unwrap_or_default().min(2 * MAX_FACTOR * STEP);
        // It rises faster than it falls.
        self.lag = if late > self.lag { (self.lag + late) / 2 } else { (3 * self.lag + late) / 4 };
    }

    /// How many times as long as usual others may take.
    pub(crate) fn factor(&self) -> u32 {
        (1 + self.lag.div_duration_f64(STEP) as u32).min(MAX_FACTOR)
    }

    /// Whether to start, in this tick, something that can wait and makes work for every peer.
    pub(crate) fn allows_more(&self, random: &mut Random) -> bool {
        self.lag <= CALM || random.random_bool(CALM.div_duration_f64(self.lag).powi(2).max(LEAST_CHANCE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_ticks_lengthen_timeouts_for_a_while_and_a_pause_does_not() {
        let (mut health, mut now) = (LocalHealth::default(), Time::START);
        let mut factor_after = |ticks: u32, late: u64| {
            for _ in 0..ticks {
                now = now + TICK + Duration::from_millis(late);
                health.on_tick(now);
            }
            health.factor()
        };
        let factors =
            [(5, 2), (1, 60_000), (8, 100), (8, 2000), (12, 0)].map(|(n, late)| factor_after(n, late));
        assert_eq!(factors, [1, 1, 4, MAX_FACTOR, 1]);
    }
}
