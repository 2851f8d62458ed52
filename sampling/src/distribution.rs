//! How queries are spread over an index's cells (section 5.2).
//!
//! Every query for a cell passes its holder, so there is nothing to average: each cell's rate only has to
//! reach everyone. As in Algorithm 7 that happens in rounds, each of which starts from fresh footprints.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bloomfilter::Bloom;
use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};

/// Long enough for a change to cross a large overlay.
const ROUND: Duration = Duration::from_secs(40);
const REBUILD_INTERVAL: Duration = Duration::from_secs(1);
/// Cells with fewer queries a second are in no cluster. Each cluster spans a factor of four above that.
const LEAST_RATE: f32 = 0.004;
const CLUSTERS: u8 = 8;
const FILTER_BYTES_PER_CELL: usize = 2;
const FILTER_ATTEMPTS: u8 = 12;
/// A filter from a peer that wants more hashes than any of ours is ignored.
const MAX_HASHES: u32 = 256;

/// Cells of about the same query rate: their median, and a Bloom filter of their numbers.
type Cluster = (f32, Vec<u8>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Clusters {
    pub(crate) subject: u64,
    round: u32,
    /// The busiest first.
    clusters: Vec<Cluster>,
}

pub(crate) struct Distribution {
    round: u32,
    began: Time,
    /// Whether this peer's own footprints are in this round yet.
    is_seeded: bool,
    /// For each cell, in this round and in the last.
    rates: Vec<f32>,
    last_rates: Vec<f32>,
    has_changed: bool,
    published: Option<(Time, Arc<Clusters>)>,
    /// The neighbours that have been sent `published`.
    told: BTreeSet<PeerId>,
}

impl Clusters {
    pub(crate) fn size(&self) -> usize {
        self.clusters.iter().map(|(_, filter)| filter.len() + 7).sum::<usize>() + 16
    }
}

impl Distribution {
    pub(crate) fn new(cells: usize, now: Time) -> Self {
        let (rates, last_rates, published, told) =
            (vec![0.0; cells], vec![0.0; cells], None, BTreeSet::new());
        Self {
            round: 0,
            began: now,
            is_seeded: false,
            rates,
            last_rates,
            has_changed: false,
            published,
            told,
        }
    }

    pub(crate) fn tick(&mut self, now: Time, subject: u64, own: impl FnOnce() -> Vec<(u8, f32)>) {
        if now.since(self.began) >= ROUND {
            self.begin(self.round.saturating_add(1), now);
        }
        if !std::mem::replace(&mut self.is_seeded, true) {
            own().into_iter().for_each(|(cell, rate)| self.raise(cell, rate));
        }
        if self.has_changed
            && self.published.as_ref().is_none_or(|(when, _)| now.since(*when) >= REBUILD_INTERVAL)
        {
            let clusters = (1..=CLUSTERS).rev().filter_map(|level| self.cluster(level)).collect();
            self.published = Some((now, Arc::new(Clusters { subject, round: self.round, clusters })));
            (self.has_changed, self.told) = (false, BTreeSet::new());
        }
    }

    fn begin(&mut self, round: u32, now: Time) {
        self.last_rates.fill(0.0);
        std::mem::swap(&mut self.rates, &mut self.last_rates);
        (self.round, self.began, self.is_seeded, self.published) = (round, now, false, None);
    }

    fn raise(&mut self, cell: u8, rate: f32) {
        if let Some(known) =
            self.rates.get_mut(usize::from(cell)).filter(|known| level(**known) < level(rate))
        {
            (*known, self.has_changed) = (rate, true);
        }
    }

    /// A false positive would spread to every peer. There are few cells, so a filter without any is sought.
    fn cluster(&self, wanted: u8) -> Option<Cluster> {
        let cells = |test: fn(&u8, &u8) -> bool| -> Vec<u8> {
            (0..=u8::MAX)
                .zip(&self.rates)
                .filter(|(_, rate)| test(&level(**rate), &wanted))
                .map(|(cell, _)| cell)
                .collect()
        };
        let members = Some(cells(u8::eq)).filter(|members| !members.is_empty())?;
        let (quieter, mut rates) =
            (cells(u8::lt), members.iter().map(|cell| self.rates[usize::from(*cell)]).collect::<Vec<_>>());
        rates.sort_by(f32::total_cmp);
        let filters = (0..FILTER_ATTEMPTS).filter_map(|attempt| {
            let bytes = FILTER_BYTES_PER_CELL * members.len() + 2 * usize::from(attempt) + 1;
            let seed = std::array::from_fn(|at| attempt ^ at as u8);
            let mut filter = Bloom::<u8>::new_with_seed(bytes, members.len(), &seed).ok()?;
            members.iter().for_each(|cell| filter.set(cell));
            (!quieter.iter().any(|cell| filter.check(cell))).then(|| filter.into_bytes())
        });
        Some((rates[rates.len() / 2], { filters }.next()?))
    }

    /// `None` if the neighbour has it, or it takes more than `room`.
    pub(crate) fn unsent_to(&mut self, neighbour: PeerId, room: usize) -> Option<Arc<Clusters>> {
        let (_, clusters) = self.published.as_ref().filter(|(_, clusters)| clusters.size() <= room)?;
        self.told.insert(neighbour).then(|| Arc::clone(clusters))
    }

    pub(crate) fn receive(&mut self, now: Time, Clusters { round, clusters, .. }: &Clusters) {
        if *round > self.round {
            self.begin(*round, now);
        }
        for (median, filter) in clusters.iter().take(CLUSTERS.into()).filter(|_| *round == self.round) {
            let is_sound = |filter: &Bloom<u8>| {
                filter.len() >= u64::from(u8::BITS) && filter.number_of_hash_functions() <= MAX_HASHES
            };
            let Some(filter) = Bloom::from_slice(filter).ok().filter(is_sound) else { continue };
            let wanted = level(*median);
            for (cell, rate) in (0..=u8::MAX).zip(&mut self.rates) {
                if level(*rate) < wanted && filter.check(&cell) {
                    (*rate, self.has_changed) = (median.min(1e6), true);
                }
            }
        }
    }

    pub(crate) fn rates(&self) -> Vec<f32> {
        self.rates
            .iter()
            .zip(&self.last_rates)
            .map(|(now, last)| if *now > 0.0 { *now } else { *last })
            .collect()
    }
}

/// Zero for a rate that is in no cluster.
fn level(rate: f32) -> u8 {
    ((rate / LEAST_RATE) as u32).checked_ilog2().map_or(0, |bits| (bits as u8 / 2 + 1).min(CLUSTERS))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zipf_distribution_crosses_a_ping_in_a_kilobyte_and_fades_with_its_round() {
        let truth = |cell: u8| if cell < 240 { 300.0 / f32::from(cell + 1).powi(2) } else { 0.0 };
        let [mut holder, mut other] = [(); 2].map(|()| Distribution::new(256, Time::START));
        holder.tick(Time::START, 7, || (0..=255).map(|cell| (cell, truth(cell))).collect());
        let clusters = holder.unsent_to(PeerId(1), 1000).unwrap();
        assert!(holder.unsent_to(PeerId(1), 1000).is_none());
        other.receive(Time::START, &clusters);
        for (cell, rate) in (1..=255).zip(&other.rates()[1..]) {
            assert!((truth(cell) / 4.0..=truth(cell) * 4.0).contains(rate), "cell {cell}: {rate}");
        }
        (1..=2).for_each(|round| other.tick(Time::START + ROUND * round, 7, Vec::new));
        assert_eq!(other.rates(), [0.0; 256]);
    }
}
