//! What a copy costs besides its rows: heartbeats, the header of each page, and the replies to both.

use std::time::Duration;

use trawl_model::PeerId;

use super::ViewRateLimits;
use super::message::HEADER_BYTES;
use crate::updates::BIN_SECONDS;

/// A message without rows, and its reply.
const ROUND_TRIP_BYTES: f64 = 2.0 * HEADER_BYTES as f64;
/// An owner looks for commits this often, and sends one page for all that it finds.
const PAGE_INTERVAL: Duration = Duration::from_millis(200);

/// How often an owner and one replica exchange messages about one view, in a step of a replay.
#[derive(Clone, Copy, Debug)]
pub struct Upkeep {
    heartbeats: f64,
    max_pages: f64,
    /// It sends itself nothing for a central view.
    pub(super) store: Option<PeerId>,
}

impl Upkeep {
    /// Counts rows alone, as the paper does.
    pub const NONE: Self = Self { heartbeats: 0.0, max_pages: 0.0, store: None };

    pub fn new(limits: ViewRateLimits, store: Option<PeerId>) -> Self {
        let [heartbeats, max_pages] =
            [limits.heartbeat, PAGE_INTERVAL].map(|interval| BIN_SECONDS as f64 / interval.as_secs_f64());
        Self { heartbeats, max_pages, store }
    }

    pub(super) fn heartbeat_bytes(self) -> f64 {
        self.heartbeats * ROUND_TRIP_BYTES
    }

    /// What pages add to that; each takes the place of a heartbeat. The history does not say how changes were grouped into
    /// commits, so they are taken to come one by one.
    pub(super) fn header_bytes(self, changes: f64) -> f64 {
        (changes.min(self.max_pages) - self.heartbeats).max(0.0) * ROUND_TRIP_BYTES
    }
}
