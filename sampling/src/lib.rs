//! Estimates of the whole network that every peer holds, at the cost of no message of their own.
//!
//! Peers record footprints of the events that pass through them, and average those with their neighbours
//! on the overlay's stabilization pings, after section 5 of the PISCES paper: Wu, Li, Ooi and Tan,
//! "Just-In-Time Query Retrieval Over Partially Indexed Data on Structured P2P Overlays".
//!
//! # Calling contract
//!
//! There is no I/O and no clock here. Call [`Sampler::tick`] regularly, attach [`Sampler::sample_for`] to
//! every ping for a neighbour, and hand what comes attached to [`Sampler::receive`]. Pings may be lost,
//! repeated or reordered.

mod averaging;
mod distribution;
mod footprints;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};

use averaging::{Averaging, Means};
use distribution::{Clusters, Distribution};
use footprints::Footprints;
pub use footprints::{Event, Footprint};

/// What the distributions on one ping may take. One always fits.
const DISTRIBUTION_BYTES: usize = 1200;

/// Rides on a ping.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GossipSample {
    means: Means,
    distributions: Vec<Arc<Clusters>>,
}

/// One peer's view of the network.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimates {
    /// Peers in the overlay.
    pub size: f64,
    /// Each of these is for the whole network, a second.
    pub query_rate: f64,
    pub join_rate: f64,
    pub departure_rate: f64,
}

#[derive(Default)]
pub struct Sampler {
    footprints: Footprints,
    averaging: Averaging,
    distributions: BTreeMap<u64, Distribution>,
    /// Subjects take turns at coming first.
    turn: usize,
}

impl Sampler {
    pub fn record(&mut self, now: Time, footprint: Footprint) {
        self.footprints.record(now, footprint);
    }

    /// `key_fraction` is the fraction of the key space that this peer holds. `load` is what it asks of all hosts of cells,
    /// and what it can take as one.
    pub fn tick(
        &mut self,
        now: Time,
        key_fraction: f64,
        load: [f32; 2],
        is_neighbour: impl Fn(PeerId) -> bool,
    ) {
        let ([queries, joins, departures], [demand, capacity]) =
            (self.footprints.rates(now), load.map(f64::from));
        self.averaging.update([key_fraction, queries, joins, departures, demand, capacity], is_neighbour);
    }

    /// The subjects whose query distribution is wanted, each with its number of cells.
    pub fn set_subjects(&mut self, now: Time, subjects: impl Iterator<Item = (u64, usize)>) {
        let mut before = std::mem::take(&mut self.distributions);
        let kept = |(subject, cells)| {
            (subject, before.remove(&subject).unwrap_or_else(|| Distribution::new(cells, now)))
        };
        self.distributions = subjects.map(kept).collect();
    }

    /// Call it regularly. `own` gives the queries a second for each cell of a subject that this peer holds.
    pub fn spread(&mut self, now: Time, own: impl Fn(u64) -> Vec<(u8, f32)>) {
        for (&subject, distribution) in &mut self.distributions {
            distribution.tick(now, subject, || own(subject));
        }
    }

    /// Queries a second for each cell, to within a factor of four.
    pub fn distribution(&self, subject: u64) -> Vec<f32> {
        self.distributions.get(&subject).map(Distribution::rates).unwrap_or_default()
    }

    pub fn sample_for(&mut self, neighbour: PeerId) -> GossipSample {
        let (mut room, mut subjects) = (DISTRIBUTION_BYTES, Vec::from_iter(self.distributions.values_mut()));
        self.turn = (self.turn + 1) % subjects.len().max(1);
        subjects.rotate_left(self.turn);
        let unsent = subjects
            .into_iter()
            .filter_map(|subject| subject.unsent_to(neighbour, room).inspect(|unsent| room -= unsent.size()));
        GossipSample { distributions: unsent.collect(), means: self.averaging.sample_for(neighbour) }
    }

    pub fn receive(&mut self, now: Time, neighbour: PeerId, sample: GossipSample) {
        self.averaging.receive(neighbour, sample.means);
        for clusters in sample.distributions.iter().take(self.distributions.len()) {
            self.distributions.entry(clusters.subject).and_modify(|known| known.receive(now, clusters));
        }
    }

    /// The network's load as a fraction of its capacity.
    pub fn utilisation(&self) -> f64 {
        let [.., demand, capacity] = self.averaging.means();
        if capacity > 0.0 { demand.max(0.0) / capacity } else { 0.0 }
    }

    /// `None` while this peer has no part in an overlay.
    pub fn estimates(&self) -> Option<Estimates> {
        // The shares add up to one, so their mean is one over the size.
        let [share, queries, joins, departures, ..] = self.averaging.means();
        let size = (share > 0.0).then(|| (1.0 / share).max(1.0))?;
        let [query_rate, join_rate, departure_rate] =
            [queries, joins, departures].map(|mean| mean.max(0.0) * size);
        Some(Estimates { size, query_rate, join_rate, departure_rate })
    }
}
