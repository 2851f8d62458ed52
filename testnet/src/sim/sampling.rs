//! How soon, and how well, peers estimate the network's size and query rate when one peer asks every query.

use std::time::Duration;

use rand::SeedableRng;
use serde::Serialize;
use trawl_index::Policy;
use trawl_model::Random;
use trawl_node::Request;
use trawl_overlay::Kind;

use super::workload::TIMEOUT;
use super::{Network, Question, routing};

const DURATION: Duration = Duration::from_secs(60);
/// An estimate is good if it is within this fraction of the truth.
const TOLERANCE: f64 = 0.1;
const ENOUGH_PEERS: f64 = 0.95;

#[derive(Debug, Serialize)]
pub struct Report {
    pub peers: usize,
    pub query_rate: f64,
    /// The shares of peers whose estimate is within 10%, a minute after the queries began.
    pub size_within_10_percent: f64,
    pub query_rate_within_10_percent: f64,
    /// From when on both shares stayed at 95% or more.
    pub settled_after_seconds: Option<f64>,
    pub trace: String,
}

/// With an `index` the queries are for one range, and soon reach nobody but its holders.
pub fn run(
    kind: Kind,
    peers: usize,
    query_rate: f64,
    index: Option<Policy>,
    seed: u64,
) -> Result<Report, String> {
    let mut network = Network::new(kind, seed);
    routing::grow(&mut network, peers, &mut Random::seed_from_u64(seed))?;
    if let Some(policy) = index {
        network.add_index(0, policy);
        network.run_for(DURATION / 4);
    }
    let question = Question::new(500..510)?;
    let (began, interval) = (network.elapsed(), Duration::from_secs_f64(1.0 / query_rate));
    let (mut shares, mut settled) = ([0.0; 2], None);
    while network.elapsed() - began < DURATION {
        match index {
            Some(_) => question.ask(&mut network, peers - 1),
            None => network.request(peers - 1, Request::Ping { fresh: false, timeout: TIMEOUT }),
        };
        network.run_for(interval);
        let estimates = || network.running().filter_map(|peer| network.node(peer)?.estimates());
        let is_close = |estimate: f64, truth: f64| (estimate / truth - 1.0).abs() <= TOLERANCE;
        let good = [
            estimates().filter(|estimates| is_close(estimates.size, peers as f64)).count(),
            estimates().filter(|estimates| is_close(estimates.query_rate, query_rate)).count(),
        ];
        shares = good.map(|good| good as f64 / peers as f64);
        let is_settled = shares.iter().all(|share| *share >= ENOUGH_PEERS);
        settled = settled.or(Some((network.elapsed() - began).as_secs_f64())).filter(|_| is_settled);
    }
    let [size_within_10_percent, query_rate_within_10_percent] = shares;
    Ok(Report {
        peers,
        query_rate,
        size_within_10_percent,
        query_rate_within_10_percent,
        settled_after_seconds: settled,
        trace: network.trace(),
    })
}
