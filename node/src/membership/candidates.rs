//! Whom the overlay tries, in its search for a place or for a separate overlay.

use rand::RngExt;
use rand::seq::IteratorRandom;
use trawl_model::{PeerId, Random};
use trawl_replica::Liveness;

use crate::catalog::Catalog;

/// Peers that start together may found several overlays, so one that was alone this recently sends every probe.
const EAGER_TICKS: u32 = 120;
/// Later, while nobody is offline, a separate overlay is unlikely, and only this share of probes is sent.
const IDLE_PROBE_SHARE: f64 = 0.25;

#[derive(Default)]
pub(crate) struct JoinCandidates {
    /// Since this peer last had no neighbour.
    linked_ticks: u32,
}

impl JoinCandidates {
    pub(crate) fn tick(&mut self, is_linked: bool) {
        self.linked_ticks = if is_linked { self.linked_ticks.saturating_add(1) } else { 0 };
    }

    /// The peers of a separate overlay count as offline after a partition, but as online if heartbeat rounds have been reaching
    /// them by name, so both kinds get their turn.
    pub(crate) fn draw(&self, catalog: &Catalog, liveness: &Liveness, random: &mut Random) -> Option<PeerId> {
        if self.linked_ticks == 0 {
            return catalog.draw(random);
        }
        let offline = liveness.offline().choose(random);
        let online_share = match offline {
            Some(_) => 0.5,
            None if self.linked_ticks < EAGER_TICKS => 1.0,
            None => IDLE_PROBE_SHARE,
        };
        if !random.random_bool(online_share) {
            return offline;
        }
        liveness.ranked_after(catalog.draw(random)?).next()
    }
}
