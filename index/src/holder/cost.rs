//! The cost model (sections 4.1 and 4.3): whether a cell's tuple entries pay. All figures are in messages.
//!
//! The paper's Formula 16 counts only the false positives that tuple entries avoid. Here the gain is every
//! contact with an owner that they save, which for a query that they cover is all of them.

use std::time::Duration;

use trawl_model::Time;

use crate::aged::Aged;
use crate::cells::MAX_CELLS;
use crate::message::Probe;
use crate::range::inner_factor;
use crate::{Env, Index, IndexStats};

/// A request and its reply.
const CONTACT: f64 = 2.0;
/// This many bytes count as one more message, so that batching hides no flood.
const BYTES_PER_MESSAGE: f64 = 4096.0;
/// A promotion must be expected to pay for itself within this time.
const HORIZON: Duration = Duration::from_secs(600);
/// A cold cell's gain must exceed its upkeep by this factor.
const MARGIN: f64 = 1.25;
/// One query is no trend. This is a little over one, of a count that fades over the horizon.
const MIN_QUERIES: f64 = 1.1;
/// A hot cell is dropped once it has lost this many times what promoting it again would take.
const HYSTERESIS: f64 = 2.0;
/// Storage is charged so that a cell that nobody asks for goes after about this long.
const IDLE_LIFE: Duration = Duration::from_secs(3600);

/// What is the same for all cells of an index.
#[derive(Clone, Copy)]
pub(super) struct Prices {
    /// The broadcast that pulls tuple entries.
    pull: f64,
    /// Owners whose range entries cover a cell, and so are asked while it is cold.
    candidates: f64,
    rows_per_candidate: f64,
    pub(super) cell_bytes: f64,
    /// Changes to a cell, and joins and departures for each peer, a second.
    change_rate: f64,
    turnover: f64,
    has_cell_for_each_value: bool,
}

/// What a holder has seen of one cell.
#[derive(Default)]
pub(super) struct Heat {
    began: Time,
    queries: Aged<60>,
    seen: Aged<600>,
    gain: Aged<60>,
    promoted: Time,
    updates: Aged<60>,
    /// The rate of updates when it was last hot.
    past_updates: Aged<600>,
    /// What it has lost since it last paid.
    deficit: f64,
    /// What its tuple entries take, or took when it was last hot.
    pub(super) bytes: usize,
}

impl Prices {
    pub(super) fn new(env: &Env<'_>, index: &Index, stats: Option<&IndexStats>) -> Self {
        let cells = index.cells.count() as f64;
        let covered = stats.map(|stats| stats.covered_cells as f64 / cells).filter(|owners| *owners > 0.0);
        let candidates = covered.unwrap_or(env.size).clamp(1.0, env.size.max(1.0));
        Self {
            pull: CONTACT * env.size,
            candidates,
            rows_per_candidate: index.rows as f64 / cells / candidates,
            cell_bytes: index.bytes as f64 / cells,
            change_rate: stats.map_or(0.0, |stats| f64::from(stats.change_rate) / cells),
            turnover: env.churn / env.size,
            has_cell_for_each_value: index.cells.count() < MAX_CELLS,
        }
    }

    /// What tuple entries would save a query, for each of its cells.
    pub(super) fn gain(&self, probe: &Probe) -> f64 {
        let cells = probe.cells.len().max(1) as f64;
        let saved = if probe.is_covered {
            1.0
        } else if probe.ranges.are_points() && !self.has_cell_for_each_value {
            (1.0 - cells / self.candidates).max(0.0)
        } else {
            inner_factor((self.rows_per_candidate * cells).ceil() as u64)
        };
        CONTACT * self.candidates * saved / cells
    }

    /// Whether it pays to pull cells with these surpluses and sizes together.
    pub(super) fn is_worth_a_pull(&self, surplus: f64, bytes: f64) -> bool {
        surplus * HORIZON.as_secs_f64() > self.pull + bytes / BYTES_PER_MESSAGE
    }

    /// A second: updates, entries that are sent again because of churn, and storage (Formulas 4, 5 and 13).
    fn upkeep(&self, updates: f64, bytes: f64) -> f64 {
        let transfer = bytes / BYTES_PER_MESSAGE;
        let rent = HYSTERESIS * (self.pull + transfer) / IDLE_LIFE.as_secs_f64();
        updates * (CONTACT + transfer / self.candidates) + self.turnover * transfer + rent
    }
}

impl Heat {
    pub(super) fn new(now: Time) -> Self {
        Self { began: now, promoted: now, ..Self::default() }
    }

    pub(super) fn on_query(&mut self, now: Time, gain: f64) {
        self.queries.add(now, 1.0);
        self.seen.add(now, 1.0);
        self.gain.add(now, gain);
    }

    pub(super) fn on_update(&mut self, now: Time) {
        self.updates.add(now, 1.0);
    }

    pub(super) fn query_rate(&self, now: Time) -> f64 {
        self.queries.rate_since(self.began, now)
    }

    pub(super) fn update_rate(&self, now: Time) -> f64 {
        self.updates.rate_since(self.promoted, now)
    }

    pub(super) fn expected_bytes(&self, prices: &Prices) -> f64 {
        prices.cell_bytes.max(self.bytes as f64)
    }

    /// For choosing among cells when storage is short.
    pub(super) fn gain_per_byte(&self, now: Time, prices: &Prices) -> f64 {
        self.gain.rate(now) / self.expected_bytes(prices).max(1.0)
    }

    /// What a cold cell would gain a second, if that is clearly more than nothing.
    pub(super) fn surplus(&self, now: Time, prices: &Prices) -> Option<f64> {
        let upkeep =
            prices.upkeep(prices.change_rate.max(self.past_updates.sum(now)), self.expected_bytes(prices));
        Some(self.gain.rate(now) - MARGIN * upkeep)
            .filter(|surplus| *surplus > 0.0 && self.seen.sum(now) >= MIN_QUERIES)
    }

    /// Charges a hot cell for some time, and says whether it should stay hot.
    pub(super) fn pays(&mut self, now: Time, elapsed: Duration, prices: &Prices) -> bool {
        let loss = prices.upkeep(self.update_rate(now), self.bytes as f64) - self.gain.rate(now);
        self.deficit = (self.deficit + loss * elapsed.as_secs_f64()).max(0.0);
        self.deficit < HYSTERESIS * (prices.pull + self.bytes as f64 / BYTES_PER_MESSAGE)
    }

    pub(super) fn on_promoted(&mut self, now: Time) {
        (self.promoted, self.updates, self.deficit) = (now, Aged::default(), 0.0);
    }

    pub(super) fn on_dropped(&mut self, now: Time) {
        self.past_updates = Aged::default();
        self.past_updates.add(now, self.update_rate(now));
        self.updates = Aged::default();
    }
}
