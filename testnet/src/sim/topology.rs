//! How far apart the peers are, and which of them can be dialled.

use std::time::Duration;

use super::{Links, Network};

/// The first peers can always be dialled.
pub(super) const SERVERS: usize = 2;
/// Of a slow peer's link: 256 kbit/s, and the round trip that its queue adds.
const SLOW_RATE: f64 = 32_000.0;
const SLOW_QUEUEING: Duration = Duration::from_millis(200);
/// Direct round trips that cover a dial through a relay, and a way across a small overlay and back.
const TRAVEL: u32 = 32;

/// A network that has one [models connections](Network::topology).
#[derive(Clone, Copy, Debug, Default)]
pub struct Topology {
    /// Is added to every direct link's.
    pub round_trip: Duration,
    /// Of the peers after the first two, the share that can only dial out. Two such never get a direct link.
    pub relayed_share: f64,
    /// Has 256 kbit/s.
    pub slow_peer: Option<usize>,
}

impl Network {
    pub fn is_dialable(&self, peer: usize) -> bool {
        let relayed =
            |count: usize| (count as f64 * self.topology.map_or(0.0, |it| it.relayed_share)) as usize;
        peer < SERVERS || relayed(peer - SERVERS + 1) == relayed(peer - SERVERS)
    }

    fn is_slow(&self, a: usize, b: usize) -> bool {
        self.topology.and_then(|topology| topology.slow_peer).is_some_and(|slow| slow == a || slow == b)
    }

    /// One way, directly or through a relay.
    pub(super) fn latency(&self, a: usize, b: usize, relay: Option<usize>) -> Duration {
        match relay {
            Some(relay) => self.latency(a, relay, None) + self.latency(relay, b, None),
            None => {
                let distance = self.topology.map_or(Duration::ZERO, |topology| topology.round_trip);
                Links::latency(a, b) + (distance + SLOW_QUEUEING * self.is_slow(a, b).into()) / 2
            }
        }
    }

    /// How long so many bytes occupy a link.
    pub(super) fn transfer_time(&self, a: usize, b: usize, bytes: usize) -> Duration {
        Duration::from_secs_f64(if self.is_slow(a, b) { bytes as f64 / SLOW_RATE } else { 0.0 })
    }

    /// What the oracle and the clients add to the times that hold among near peers.
    pub fn travel(&self) -> Duration {
        self.topology.map_or(Duration::ZERO, |Topology { round_trip, slow_peer, .. }| {
            TRAVEL * (round_trip + Links::MAX_ROUND_TRIP + SLOW_QUEUEING * slow_peer.is_some().into())
        })
    }
}
