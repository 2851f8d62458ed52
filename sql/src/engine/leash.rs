//! How far one read of the owner's file may go.

use std::time::{Duration, Instant};

use super::budget::CHECK_INTERVAL;
use super::locks::FileWatch;
use crate::Budget;

/// How long a scan goes on while another program waits to commit. Then it lets go and starts again.
const WRITER_PATIENCE: Duration = Duration::from_millis(500);
const WRITER_CHECK_INTERVAL: Duration = Duration::from_millis(20);

pub(super) struct Leash {
    budget: Budget,
    instructions: u64,
    /// When it last looked for a waiting writer, and when it last found none.
    checked: Instant,
    unopposed: Instant,
}

impl Leash {
    pub(super) fn new(budget: Budget, instructions: u64) -> Self {
        let now = Instant::now();
        Self { budget, instructions, checked: now, unopposed: now }
    }

    /// To be called after every [`CHECK_INTERVAL`] instructions. True once those or the budget are spent, or a
    /// writer has waited long enough.
    pub(super) fn has_run_out(&mut self, file: &FileWatch) -> bool {
        let now = Instant::now();
        if now - self.checked >= WRITER_CHECK_INTERVAL {
            self.checked = now;
            if !file.has_waiting_writer() {
                self.unopposed = now;
            }
        }
        self.instructions = self.instructions.saturating_sub(CHECK_INTERVAL as u64);
        self.instructions == 0
            || self.budget.is_spent_at(now)
            || self.checked - self.unopposed >= WRITER_PATIENCE
    }
}
