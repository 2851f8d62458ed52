//! The conformance suite: what must hold of a simulated network, on either overlay.

mod balance;
mod churn;
mod coordinator;
mod cube;
mod direct_routing;
mod distance;
mod fuzz;
mod grants;
mod index;
mod joins;
mod membership;
mod oracle;
mod overlay;
mod protocol;
mod queries;
mod sampling;
mod scale;
mod transport;
mod views;

use std::fmt;

use rand::SeedableRng;
use trawl_model::Random;
use trawl_overlay::Kind;
use trawl_testnet::sim::{Network, routing};

const OVERLAYS: [Kind; 2] = [Kind::Baton, Kind::Can];

#[derive(Clone, Copy)]
struct Case {
    overlay: Kind,
    seed: u64,
}

/// Set `TRAWL_SEEDS` to run more than the few that CI does.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("TRAWL_SEEDS").map_or(8, |seeds| seeds.parse().unwrap())
}

fn cases() -> impl Iterator<Item = Case> {
    seeds().flat_map(|seed| OVERLAYS.map(|overlay| Case { overlay, seed }))
}

impl Case {
    fn grown(self, peers: usize) -> (Network, Random) {
        let mut random = Random::seed_from_u64(self.seed);
        let mut network = Network::new(self.overlay, self.seed);
        routing::grow(&mut network, peers, &mut random).unwrap_or_else(|fault| panic!("{self}: {fault}"));
        (network, random)
    }

    fn pick<T: Copy, const N: usize>(self, choices: [T; N]) -> T {
        choices[self.seed as usize % N]
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, seed {}", self.overlay.name(), self.seed)
    }
}
