//! Network-wide means by flow updating (Jesus, Baquero and Almeida, "Fault-Tolerant Aggregation by Flow
//! Updating").
//!
//! A peer's estimate is its own input less what it has passed to each neighbour. The two ends of a link
//! agree on that flow, so the estimates always add up to the inputs. PISCES's plain averaging does not
//! keep that sum, and settles on a mean weighted by each peer's number of links. And since flows are
//! totals rather than increments, lost pings and departed neighbours lose nothing, and inputs may change.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

const VALUES: usize = 6;

type Values = [f64; VALUES];

/// Far beyond any true figure, and far below where sums of them would stop being finite.
const LARGEST: f32 = 1e12;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Means {
    means: [f32; VALUES],
    /// From the sender to the receiver.
    flow: [f32; VALUES],
}

#[derive(Default)]
pub(crate) struct Averaging {
    input: Values,
    flows: Vec<(PeerId, Values)>,
}

impl Averaging {
    pub(crate) fn update(&mut self, input: Values, is_neighbour: impl Fn(PeerId) -> bool) {
        self.input = input;
        self.flows.retain(|(peer, _)| is_neighbour(*peer));
    }

    pub(crate) fn means(&self) -> Values {
        std::array::from_fn(|at| self.input[at] - self.flows.iter().map(|(_, flow)| flow[at]).sum::<f64>())
    }

    pub(crate) fn sample_for(&self, neighbour: PeerId) -> Means {
        let flow =
            self.flows.iter().find(|(peer, _)| *peer == neighbour).map(|(_, flow)| *flow).unwrap_or_default();
        Means { means: self.means().map(|mean| mean as f32), flow: flow.map(|flow| flow as f32) }
    }

    /// Adopts the neighbour's value of the flow between them, then changes it so that both would agree.
    pub(crate) fn receive(&mut self, neighbour: PeerId, Means { means, flow }: Means) {
        if !means.iter().chain(&flow).all(|figure| figure.abs() <= LARGEST) {
            return;
        }
        let agreed = flow.map(|inflow| -f64::from(inflow));
        self.flows.retain(|(peer, _)| *peer != neighbour);
        let others = self.means();
        let excess = |at: usize| others[at] - agreed[at] - f64::from(means[at]);
        self.flows.push((neighbour, std::array::from_fn(|at| agreed[at] + excess(at) / 2.0)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_settles_on_the_true_mean_despite_lost_pings() {
        // With the load on the hub, averaging by degree would settle on a third rather than a ninth.
        let mut peers: Vec<Averaging> = (0..9).map(|_| Averaging::default()).collect();
        peers[0].update([9.0; VALUES], |_| true);
        for turn in 0..2000 {
            let spoke = 1 + turn % 8;
            for (from, to) in [(spoke, 0), (0, spoke)].into_iter().take(if turn % 7 == 0 { 1 } else { 2 }) {
                let sample = peers[from].sample_for(PeerId(to as u64));
                peers[to].receive(PeerId(from as u64), sample);
            }
        }
        assert!(peers.iter().all(|peer| (peer.means()[0] - 1.0).abs() < 1e-3));
    }
}
