//! This peer's links, and how long it therefore waits for others.
//!
//! Every timeout in the node is for peers that are near. An **allowance** comes on top for one that is not, and the
//! **slack** for what crosses the whole overlay. Both are zero among near peers.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::PeerId;
use trawl_overlay::TICK;

use crate::catalog::Catalog;

/// The timeouts themselves leave room for a round trip below this.
const NEAR: Duration = Duration::from_millis(50);
/// A link that is slower still is as good as broken.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(10);
/// An allowance is this many round trips, so that a lost packet can be sent again.
const MARGIN: u32 = 2;
/// Allowances of a direct link that cover a dial, and one through a circuit relay.
const DIAL: u32 = 2;
const CIRCUIT_DIAL: u32 = 5;

/// How many links a peer keeps open in a network of this size.
pub const fn link_budget(members: usize) -> usize {
    22 + 7 * depth(members) as usize
}

/// About the most hops that a message takes along the overlay.
const fn depth(members: usize) -> u32 {
    members.next_power_of_two().ilog2()
}

/// The ticks that cover this long.
pub(crate) fn in_ticks(duration: Duration) -> u32 {
    duration.div_duration_f64(TICK).ceil() as u32
}

#[derive(Default)]
pub(crate) struct Links {
    /// Each with its allowance.
    open: BTreeMap<PeerId, Duration>,
    /// The last allowances of members that are far.
    closed: BTreeMap<PeerId, Duration>,
    /// The median allowance of the direct links, as last known.
    typical: Duration,
    greatest: Duration,
    /// Some member is far and cannot be dialled.
    has_circuits: bool,
}

impl Links {
    pub(crate) fn on_link(&mut self, catalog: &Catalog, peer: PeerId, round_trip: Option<Duration>) {
        if let Some(round_trip) = round_trip {
            let allowance =
                if round_trip < NEAR { Duration::ZERO } else { MARGIN * round_trip.min(MAX_ROUND_TRIP) };
            self.open.insert(peer, allowance);
            self.closed.remove(&peer);
        } else if let Some(allowance) = self.open.remove(&peer)
            && !allowance.is_zero()
            && catalog.get(peer).is_some()
        {
            self.closed.insert(peer, allowance);
        }
        self.review(catalog);
    }

    /// Call it now and then, since members' access changes.
    pub(crate) fn review(&mut self, catalog: &Catalog) {
        let Some(greatest) = self.open.values().max() else { return };
        self.greatest = *greatest;
        if greatest.is_zero() {
            return (self.typical, self.has_circuits) = Default::default();
        }
        let mut direct: Vec<Duration> =
            self.open.iter().filter(|(peer, _)| catalog.is_dialable(**peer)).map(|(_, it)| *it).collect();
        if direct.is_empty() {
            direct.extend(self.open.values());
        }
        direct.sort_unstable();
        self.typical = direct[(direct.len() - 1) / 2];
        self.has_circuits = catalog.members().any(|member| !member.access.is_dialable);
    }

    pub(crate) fn is_open(&self, peer: PeerId) -> bool {
        self.open.contains_key(&peer)
    }

    /// The allowance of each open link.
    pub(crate) fn allowances(&self) -> &BTreeMap<PeerId, Duration> {
        &self.open
    }

    /// For a message to `peer` and its answer, once there is a link.
    pub(crate) fn once_open(&self, catalog: &Catalog, peer: PeerId) -> Duration {
        let known = self.open.get(&peer).or_else(|| self.closed.get(&peer));
        known.copied().unwrap_or_else(|| self.typical * if catalog.is_dialable(peer) { 1 } else { 2 })
    }

    /// The same, with a dial if no link is open.
    pub(crate) fn allowance(&self, catalog: &Catalog, peer: PeerId) -> Duration {
        let linked = self.once_open(catalog, peer);
        match self.is_open(peer) {
            true => linked,
            false if catalog.is_dialable(peer) => linked + DIAL * linked,
            false => linked + CIRCUIT_DIAL * self.typical.max(linked / 2),
        }
    }

    /// Whether a message to `peer` would have to wait for a dial that takes long.
    pub(crate) fn needs_slow_dial(&self, catalog: &Catalog, peer: PeerId) -> bool {
        !self.is_open(peer) && !self.allowance(catalog, peer).is_zero()
    }

    /// For a message across the overlay, and its answer.
    pub(crate) fn slack(&self, catalog: &Catalog) -> Duration {
        self.greatest * depth(catalog.len()).max(1)
    }

    /// For the answer of a peer that is not known beforehand.
    pub(crate) fn any_allowance(&self) -> Duration {
        self.greatest.max(self.typical * if self.has_circuits { CIRCUIT_DIAL } else { DIAL })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::MemberRecord;

    #[test]
    fn waits_grow_with_distance_and_with_dials_but_not_among_near_peers() {
        let catalog = Catalog::new((0..8).map(|id| {
            let mut record = MemberRecord::new(PeerId(id), id.to_string(), String::new(), Default::default());
            record.access.is_dialable = id < 3;
            record
        }));
        let mut links = Links::default();
        let mut waits_after = |peer, round_trip: Option<u64>| {
            links.on_link(&catalog, PeerId(peer), round_trip.map(Duration::from_millis));
            let [open, dialable, relayed] = [1, 2, 7].map(|peer| links.allowance(&catalog, PeerId(peer)));
            [open, dialable, relayed, links.slack(&catalog)].map(|wait| wait.as_millis())
        };
        assert_eq!(waits_after(1, Some(3)), [0; 4]);
        assert_eq!(waits_after(1, Some(100)), [200, 600, 1400, 600]);
        assert_eq!(waits_after(7, Some(200)), [200, 600, 400, 1200]);
        assert_eq!(waits_after(7, None), [200, 600, 1400, 600]);
    }
}
