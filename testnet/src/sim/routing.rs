//! Grows an overlay by simultaneous joins, lets some peers leave and return, and then measures lookups,
//! range visits and broadcasts. The overlay's invariants are checked after every stage.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use trawl_model::{PeerId, Random};
use trawl_node::{Gather, Locate, Request, RequestId, Targets, Traffic};
use trawl_overlay::{Kind, Region};

use super::Network;

/// Up to this size every peer joins by the protocol. Each join tells every peer, so that takes N² messages.
const MAX_GROWN: usize = 1000;
/// How many join a larger, prebuilt network.
const LATE_JOINS: usize = 64;
const SIMULTANEOUS_JOINS: usize = 32;
const MAX_DEPARTURES: usize = 50;
const LOOKUPS: usize = 4000;
const RANGES: usize = 200;
const BROADCASTS: usize = 8;
const REQUEST_INTERVAL: Duration = Duration::from_millis(1);
const TIMEOUT: Duration = Duration::from_secs(5);
/// Two periods of the slowest pings.
const REST: Duration = Duration::from_secs(14);
/// How long no key may change hands before the overlay counts as at rest, and how often that is tried.
const STILLNESS: Duration = Duration::from_secs(40);
const MAX_STIRS: usize = 20;
const STEP: Duration = Duration::from_millis(250);
const SETTLING_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, Serialize)]
pub struct Report {
    pub peers: usize,
    pub joined_by_protocol: usize,
    pub departures: usize,
    pub lookups: usize,
    /// Exact lookups and range visits that did not find just the right peers.
    pub failed_lookups: usize,
    pub hops_mean: f64,
    pub hops_max: u32,
    pub log2_peers: f64,
    /// Messages of a range visit beyond one for each peer in the range.
    pub range_extra_hops_mean: f64,
    /// Broadcasts that missed a peer, or reached one twice.
    pub failed_broadcasts: usize,
    /// The most replies that the coordinator of a broadcast received.
    pub broadcast_replies_max: u32,
    pub links_max: usize,
    /// From the silent failure of a tenth of the peers, at most 50, until the overlay is sound again.
    pub repair_seconds: f64,
    /// For each peer and minute at rest.
    pub upkeep_messages: f64,
    pub simulated_seconds: f64,
    pub trace: String,
}

/// Fails if the overlay does not settle into a sound state after some stage.
pub fn run(kind: Kind, peers: usize, seed: u64) -> Result<Report, String> {
    let mut random = Random::seed_from_u64(seed);
    let prebuilt = if peers > MAX_GROWN { peers - LATE_JOINS } else { 0 };
    let mut network = Network::prebuilt(kind, random.random(), prebuilt, 1);
    grow(&mut network, peers, &mut random)?;
    let departures = leave_and_return(&mut network, &mut random)?;

    // Waves of joins leave CAN's zones uneven, and peers then move one by one.
    if prebuilt == 0 {
        await_rest(&mut network)?;
    }
    let holdings = holdings(&network);
    // Keys are drawn by way of a random holder, so that peers with small ranges count as much as others.
    let mut key = || {
        holdings.choose(&mut random).map_or(0, |(_, keys)| random.random_range(keys.first()..=keys.last()))
    };
    let mut regions: Vec<Region> = (0..LOOKUPS).map(|_| Region::at(key())).collect();
    regions.extend(
        (0..RANGES).map(|_| key()).map(|first| Region::between(first, first.saturating_add(u64::MAX / 100))),
    );

    let mut ask = |request| {
        network.run_for(REQUEST_INTERVAL);
        network.request(random.random_range(0..peers), request)
    };
    let visits: Vec<RequestId> = regions
        .iter()
        .map(|&region| ask(Gather::request(Locate, Targets::Region(region), TIMEOUT)))
        .collect();
    let broadcasts: Vec<RequestId> =
        (0..BROADCASTS).map(|_| ask(Request::Ping { fresh: false, timeout: TIMEOUT })).collect();
    network.run_for(TIMEOUT);
    network.audit()?;

    let holders = |region: Region| -> BTreeSet<PeerId> {
        holdings.iter().filter(|(_, keys)| keys.overlaps(region)).map(|(peer, _)| *peer).collect()
    };
    let has_failed = |(visit, region): &(&RequestId, &Region)| {
        let found = network.request_stats(**visit).account.as_ref().map(|account| &account.answered);
        found.is_none_or(|found| holders(**region) != found.iter().copied().collect())
    };
    let hops = || visits[..LOOKUPS].iter().map(|visit| network.request_stats(*visit).asks);
    let extra_hops = (visits.iter().zip(&regions).skip(LOOKUPS))
        .map(|(visit, region)| f64::from(network.request_stats(*visit).asks) - holders(*region).len() as f64);
    let reached_each_once = |request: &&RequestId| {
        let scanned = &network.request_stats(**request).scanned;
        scanned.len() == peers && scanned.iter().collect::<BTreeSet<_>>().len() == peers
    };
    let links = network
        .running()
        .filter_map(|peer| network.node(peer))
        .map(|node| node.overlay().neighbours().count());
    let replies = broadcasts.iter().map(|request| network.request_stats(*request).replies);
    Ok(Report {
        peers,
        joined_by_protocol: peers - prebuilt,
        departures,
        lookups: regions.len(),
        failed_lookups: visits.iter().zip(&regions).filter(has_failed).count(),
        hops_mean: hops().map(f64::from).sum::<f64>() / LOOKUPS as f64,
        hops_max: hops().max().unwrap_or(0),
        log2_peers: (peers as f64).log2(),
        range_extra_hops_mean: extra_hops.sum::<f64>() / RANGES as f64,
        failed_broadcasts: BROADCASTS - broadcasts.iter().filter(reached_each_once).count(),
        broadcast_replies_max: replies.max().unwrap_or(0),
        links_max: links.max().unwrap_or(0),
        upkeep_messages: upkeep(&mut network),
        repair_seconds: fail_and_repair(&mut network, &mut random)?.as_secs_f64(),
        simulated_seconds: network.elapsed().as_secs_f64(),
        trace: network.trace(),
    })
}

fn holdings(network: &Network) -> Vec<(PeerId, Region)> {
    network
        .running()
        .filter_map(|peer| Some((network.id(peer), network.node(peer)?.overlay().region()?)))
        .collect()
}

fn await_rest(network: &mut Network) -> Result<(), String> {
    for _ in 0..MAX_STIRS {
        let before = holdings(network);
        network.run_for(STILLNESS);
        if holdings(network) == before {
            return Ok(());
        }
        settle(network, "moves")?;
    }
    Err("the peers keep moving".to_owned())
}

fn upkeep(network: &mut Network) -> f64 {
    let before = network.traffic(Traffic::Upkeep).0;
    network.run_for(REST);
    let peer_minutes = network.running().count() as f64 * REST.as_secs_f64() / 60.0;
    (network.traffic(Traffic::Upkeep).0 - before) as f64 / peer_minutes
}

fn fail_and_repair(network: &mut Network, random: &mut Random) -> Result<Duration, String> {
    let began = network.elapsed();
    draw_leavers(network, random).into_iter().for_each(|peer| network.switch_off(peer));
    settle(network, "failures")?;
    Ok(network.elapsed() - began)
}

fn draw_leavers(network: &Network, random: &mut Random) -> BTreeSet<usize> {
    let members: Vec<usize> = network.running().collect();
    // The founder goes too: it must be nothing special.
    let count = (members.len() / 10).min(MAX_DEPARTURES);
    members.sample(random, count).copied().chain((count > 0).then_some(0)).collect()
}

/// Adds peers in waves, each through a random member, until there are `peers`.
pub fn grow(network: &mut Network, peers: usize, random: &mut Random) -> Result<(), String> {
    loop {
        settle(network, "joining")?;
        let members: Vec<usize> = network.running().collect();
        let wave = if members.is_empty() { 1 } else { SIMULTANEOUS_JOINS }.min(peers - members.len());
        if wave == 0 {
            return Ok(());
        }
        (0..wave).for_each(|_| _ = network.add(members.choose(random).copied()));
    }
}

fn leave_and_return(network: &mut Network, random: &mut Random) -> Result<usize, String> {
    let leavers = draw_leavers(network, random);
    leavers.iter().for_each(|peer| network.stop(*peer));
    network.run_for(TIMEOUT);
    settle(network, "departures")?;
    leavers.iter().for_each(|peer| network.restart(*peer));
    settle(network, "returns")?;
    Ok(leavers.len())
}

fn settle(network: &mut Network, stage: &str) -> Result<(), String> {
    let settled = network.run_until(STEP, SETTLING_LIMIT + 8 * network.travel(), Network::audit);
    settled.map_err(|fault| format!("the overlay did not settle after {stage}: {fault}"))
}
