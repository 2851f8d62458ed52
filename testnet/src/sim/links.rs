//! What happens to a message between two peers.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use trawl_model::{Random, scramble};

/// One way, in microseconds.
const LATENCY: std::ops::Range<u64> = 1_000..20_000;
/// What the daemon lets wait for one peer.
const QUEUED_BYTES: usize = 32 << 20;

/// The default is a faultless network, in which each pair of peers has a fixed delay.
#[derive(Clone, Debug, Default)]
pub struct Links {
    pub loss: f64,
    pub duplication: f64,
    /// The share of messages at which their connection breaks.
    pub breakage: f64,
    /// Lowers the bytes that may wait for one peer, as if other traffic took the rest.
    pub queue_limit: Option<usize>,
    /// If there are any, only these peers' links lose, repeat, delay, break and fill up.
    pub flaky: BTreeSet<usize>,
    /// The share of messages that arrive with some bytes changed, as from a member with a bug. Answers
    /// may then be wrong, but no peer may crash.
    pub garbling: f64,
    /// The most that a message is delayed beyond the usual, which also reorders messages.
    pub jitter: Duration,
    /// These peers reach one another and nobody else.
    pub partition: BTreeSet<usize>,
    /// Pairs of sender and receiver between which nothing arrives.
    pub one_way: BTreeSet<(usize, usize)>,
}

impl Links {
    pub(super) const MAX_ROUND_TRIP: Duration = Duration::from_micros(2 * LATENCY.end);

    pub(super) fn latency(a: usize, b: usize) -> Duration {
        let pair = scramble(scramble(a as u64) ^ scramble(b as u64));
        Duration::from_micros(LATENCY.start + pair % (LATENCY.end - LATENCY.start))
    }

    pub(super) fn has_cuts(&self) -> bool {
        !self.partition.is_empty() || !self.one_way.is_empty()
    }

    fn is_flaky(&self, from: usize, to: usize) -> bool {
        self.flaky.is_empty() || self.flaky.contains(&from) || self.flaky.contains(&to)
    }

    pub(super) fn is_cut(&self, from: usize, to: usize) -> bool {
        self.partition.contains(&from) != self.partition.contains(&to) || self.one_way.contains(&(from, to))
    }

    /// An empty queue has room for any message.
    pub(super) fn has_room(&self, from: usize, to: usize, queued: usize, more: usize) -> bool {
        let limit = self.queue_limit.filter(|_| self.is_flaky(from, to)).unwrap_or(QUEUED_BYTES);
        queued == 0 || queued + more <= limit
    }

    pub(super) fn breaks(&self, from: usize, to: usize, random: &mut Random) -> bool {
        self.is_flaky(from, to) && happens(self.breakage, random)
    }

    /// How many copies of a message arrive.
    pub(super) fn copies(&self, from: usize, to: usize, random: &mut Random) -> usize {
        if !self.is_flaky(from, to) {
            return 1;
        }
        if happens(self.loss, random) { 0 } else { 1 + usize::from(happens(self.duplication, random)) }
    }

    /// Says whether it has changed the bytes.
    pub(super) fn garble(&self, bytes: &mut Vec<u8>, random: &mut Random) -> bool {
        if !happens(self.garbling, random) {
            return false;
        }
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..3) {
            0 => bytes[at] = random.random(),
            1 => bytes[at] = 0,
            // The encoding of the largest integer.
            _ => drop(bytes.splice(at..=at, [253].into_iter().chain([255; 8]))),
        }
        true
    }

    /// What a message takes beyond its latency.
    pub(super) fn jitter(&self, from: usize, to: usize, random: &mut Random) -> Duration {
        let is_steady = self.jitter.is_zero() || !self.is_flaky(from, to);
        let extra = if is_steady { 0.0 } else { random.random::<f64>().powi(4) };
        self.jitter.mul_f64(extra)
    }
}

fn happens(chance: f64, random: &mut Random) -> bool {
    chance > 0.0 && random.random_bool(chance)
}
