//! What a range index saves where each owner's values lie close together, with every message and every hop counted.
//!
//! The same queries and updates run without an index and with one. The oracle judges every answer.

use std::collections::VecDeque;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use trawl_index::Policy;
use trawl_model::Random;
use trawl_node::{MAX_DIRECT_COMBINED_OWNERS, ObjectDef, ObjectKey, Request, Traffic};
use trawl_overlay::Kind;

use super::{Network, Question, Topology};

const ROWS: usize = 200;
/// The owners' clusters begin this far apart.
const SPACING: i64 = 1000;
/// A query covers one part in this many of all values.
const RANGES: i64 = 100;
const STEP: Duration = Duration::from_millis(10);
/// For a minute after its start, a peer adds an invalidation to every heartbeat round. All start at once here.
const WARM_UP: Duration = Duration::from_secs(45);
/// For the index's first entries.
const SETTLING: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setup {
    pub overlay: Kind,
    pub peers: usize,
    /// How many owners' clusters overlap at any value. With as many as there are peers, the data is not clustered.
    pub overlap: usize,
    /// A second, in the whole network.
    pub query_rate: f64,
    /// A second, on each peer. Each gives one row another value of its cluster.
    pub update_rate: f64,
    pub measured_seconds: u64,
    pub seed: u64,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub setup: Setup,
    pub without_index: Cost,
    pub with_index: Cost,
}

/// Messages and bytes are for each peer and minute.
#[derive(Debug, Serialize)]
pub struct Cost {
    pub queries: usize,
    /// The owners that ran a query, on average.
    pub owners_asked: f64,
    pub mean_milliseconds: f64,
    /// Of requests, replies and lookups.
    pub query_messages: f64,
    pub index_messages: f64,
    pub heartbeat_messages: f64,
    /// Of all three.
    pub messages: f64,
    pub bytes: f64,
    /// The most connections that any peer has had since the start, whether or not it still has them.
    pub links_opened_max: usize,
}

/// Fails if an answer is wrong or partial.
pub fn run(setup: Setup) -> Result<Report, String> {
    Ok(Report { setup, without_index: measure(setup, false)?, with_index: measure(setup, true)? })
}

fn measure(setup: Setup, has_index: bool) -> Result<Cost, String> {
    let Setup { overlay, peers, overlap, query_rate, update_rate, measured_seconds, seed } = setup;
    let (mut random, mut network) = (Random::seed_from_u64(seed), Network::new(overlay, seed));
    (network.topology, network.max_direct_combined_owners) =
        (Some(Topology::default()), MAX_DIRECT_COMBINED_OWNERS);
    network.populate(peers);
    let domain = peers as i64 * SPACING;
    let draw = |peer: usize, random: &mut Random| {
        (peer as i64 * SPACING + random.random_range(0..overlap as i64 * SPACING)) % domain
    };
    for peer in 0..peers {
        network.set_rows(peer, (0..ROWS).map(|_| draw(peer, &mut random)).collect());
    }
    network.request(0, Request::Define(ObjectKey::AutoIndex, ObjectDef::Off));
    network.run_for(WARM_UP);
    if has_index {
        network.add_index(0, Policy::Range);
    }
    network.run_for(SETTLING);

    let (before, measured) = (network.traffic.clone(), Duration::from_secs(measured_seconds));
    let (mut pending, mut queries, mut asked, mut waited) = (VecDeque::new(), 0, 0, Duration::ZERO);
    for step in 0..measured.div_duration_f64(STEP) as u32 {
        let due = |rate: f64| {
            let so_far = |steps: u32| (rate * (steps * STEP).as_secs_f64()) as u64;
            so_far(step)..so_far(step + 1)
        };
        for _ in due(query_rate) {
            let low = random.random_range(0..domain - domain / RANGES);
            let question = Question::new(low..low + domain / RANGES)?;
            pending.push_back((question.ask_planned(&mut network, random.random_range(0..peers)), question));
        }
        for _ in due(update_rate * peers as f64) {
            let peer = random.random_range(0..peers);
            let old = network.machines[peer].rows.values.choose(&mut random).copied();
            network.change(peer, old, Some(draw(peer, &mut random)), true);
        }
        network.run_for(STEP);
        while let Some((request, question)) =
            pending.pop_front_if(|(id, _)| network.request_stats(*id).has_ended())
        {
            let stats = network.request_stats(request);
            (queries, asked, waited) = (queries + 1, asked + stats.scanned.len(), waited + stats.duration());
            if network.judge(&question, request).ok_or("a query failed")??.missing > 0 {
                return Err("an answer is partial".to_owned());
            }
        }
    }

    let rate = |kinds: &[Traffic], part: fn((u64, u64)) -> u64| {
        let added = |kind: &Traffic| part(network.traffic(*kind)) - before.get(kind).copied().map_or(0, part);
        kinds.iter().map(added).sum::<u64>() as f64 / (peers as f64 * measured.as_secs_f64() / 60.0)
    };
    let all = [Traffic::Request, Traffic::Reply, Traffic::Lookup, Traffic::Index, Traffic::Heartbeat];
    let [query_messages, index_messages, heartbeat_messages, messages] =
        [&all[..3], &all[3..4], &all[4..], &all].map(|kinds| rate(kinds, |(count, _)| count));
    Ok(Cost {
        queries,
        owners_asked: asked as f64 / queries.max(1) as f64,
        mean_milliseconds: waited.as_secs_f64() * 1000.0 / queries.max(1) as f64,
        query_messages,
        index_messages,
        heartbeat_messages,
        messages,
        bytes: rate(&all, |(_, size)| size),
        links_opened_max: (0..peers).map(|peer| network.links_opened(peer)).max().unwrap_or(0),
    })
}
