//! Slows joins and repairs to the speed of the links, so that none acts before the answers to the last can have come.

/// The ticks that the shortest of their waits leaves for an answer.
const SHORTEST_WAIT: u32 = 3;

#[derive(Default)]
pub(crate) struct Pace {
    /// The ticks that an answer may take beyond the usual.
    pub(crate) patience: u32,
    skipped: u32,
}

impl Pace {
    /// Says whether joins and repairs count this tick.
    pub(crate) fn tick(&mut self, patience: u32) -> bool {
        let counts = self.skipped + 1 >= patience.div_ceil(SHORTEST_WAIT);
        *self = Self { patience, skipped: if counts { 0 } else { self.skipped + 1 } };
        counts
    }
}
