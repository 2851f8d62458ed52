//! The things that go wrong, each drawn from the seed.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IteratorRandom, SliceRandom};
use trawl_model::Random;

use super::topology::SERVERS;
use super::{Links, Network};

/// A network under faults does not grow without bound.
const MAX_EXTRA_PEERS: usize = 8;

/// One owner goes away, or one comes back. Returns are as likely as departures once a fifth are away.
pub(super) fn churn_once(network: &mut Network, random: &mut Random) {
    let away_share = network.away().count() as f64 / network.machines.len() as f64;
    match network.away().choose(random) {
        Some(peer) if random.random_bool((0.25 + 1.25 * away_share).min(1.0)) => bring_back(network, peer),
        _ => network.ready().choose(random).into_iter().for_each(|peer| take_away(network, peer, random)),
    }
}

pub(super) fn take_away(network: &mut Network, peer: usize, random: &mut Random) {
    match random.random_range(0..4) {
        0 => network.stop(peer),
        1 => network.kill(peer),
        2 => network.switch_off(peer),
        _ => network.freeze(peer),
    }
}

pub(super) fn bring_back(network: &mut Network, peer: usize) {
    if network.node(peer).is_some() { network.thaw(peer) } else { network.restart(peer) }
}

/// One fault of any kind, or the end of some. `peers` is the size that the network began with.
pub(super) fn strike(network: &mut Network, peers: usize, random: &mut Random) {
    let size = network.machines.len();
    match random.random_range(0..100) {
        0..40 => churn_once(network, random),
        40..44 => network
            .ready()
            .choose(random)
            .into_iter()
            .for_each(|peer| network.machines[peer].crashes_at_store = true),
        44..58 => degrade_links(network, random),
        58..64 => network.links.partition = (0..size).filter(|_| random.random_bool(0.4)).collect(),
        64..70 => cut_one_way(network, random),
        70..82 => network.links = Links::default(),
        82..86 => crash_with_neighbours(network, random),
        86..92 if size < peers + MAX_EXTRA_PEERS => interrupt_join(network, random),
        92..95 => interrupt_departure(network, random),
        95..98 => remove_owner(network, random),
        98 => restart_everything(network, random),
        _ => {}
    }
}

/// Every link, or only those of a few peers, so that the others have no excuse.
fn degrade_links(network: &mut Network, random: &mut Random) {
    let (size, links) = (network.machines.len(), &mut network.links);
    let flaky = random.random_range(0..3);
    links.flaky = (0..size).sample(random, flaky).into_iter().collect();
    match random.random_range(0..8) {
        0..3 => {
            (links.loss, links.duplication) = (random.random_range(0.0..0.2), random.random_range(0.0..0.3))
        }
        3..6 => links.jitter = Duration::from_millis(random.random_range(50..3000)),
        6 => links.breakage = random.random_range(0.0..0.1),
        _ => links.queue_limit = Some(random.random_range(100..2000)),
    }
}

fn cut_one_way(network: &mut Network, random: &mut Random) {
    let size = network.machines.len();
    let (peer, is_deaf, share) =
        (random.random_range(0..size), random.random_bool(0.5), random.random_range(0.2..=1.0));
    let others = (0..size).filter(|_| random.random_bool(share));
    network.links.one_way.extend(others.map(|other| if is_deaf { (other, peer) } else { (peer, other) }));
}

fn crash_with_neighbours(network: &mut Network, random: &mut Random) {
    let Some(peer) = network.ready().choose(random) else { return };
    let neighbours = network.node(peer).iter().flat_map(|node| node.overlay().neighbours()).sample(random, 3);
    let victims: Vec<usize> = neighbours.iter().map(|id| network.numbers[id]).chain([peer]).collect();
    victims.into_iter().for_each(|victim| network.switch_off(victim));
}

/// A newcomer joins. Often it or its bootstrap peer crashes meanwhile.
fn interrupt_join(network: &mut Network, random: &mut Random) {
    let Some(bootstrap) = network.ready().choose(random) else { return };
    let newcomer = network.add(Some(bootstrap));
    let victim = [newcomer, bootstrap].get(random.random_range(0..4)).copied();
    let is_at_store = random.random_bool(0.3);
    network.run_for(Duration::from_millis(random.random_range(0..if is_at_store { 40 } else { 250 })));
    match victim {
        Some(victim) if is_at_store => network.machines[victim].crashes_at_store = true,
        Some(victim) => network.kill(victim),
        None => {}
    }
}

fn interrupt_departure(network: &mut Network, random: &mut Random) {
    let Some(leaver) = network.ready().choose(random) else { return };
    network.stop(leaver);
    network.run_for(Duration::from_millis(random.random_range(0..80)));
    let victim = if random.random_bool(0.5) { Some(leaver) } else { network.ready().choose(random) };
    victim.into_iter().for_each(|victim| network.switch_off(victim));
}

/// Somebody forgets an owner that is away, which may then try to return.
fn remove_owner(network: &mut Network, random: &mut Random) {
    let Some((by, peer)) = network.ready().choose(random).zip(network.away().choose(random)) else { return };
    // With all its bootstrap peers forgotten, a newcomer would be a network of its own.
    if network.machines[by].catalog().get(network.id(peer)).is_some()
        && (network.topology.is_none() || peer >= SERVERS)
        && network.removed.len() < network.machines.len() / 8
    {
        network.remove(peer, by);
        network.run_for(Duration::from_millis(random.random_range(1..250)));
        if random.random_bool(0.5) {
            bring_back(network, peer);
        }
    }
}

fn restart_everything(network: &mut Network, random: &mut Random) {
    network.running().collect::<Vec<_>>().into_iter().for_each(|peer| network.kill(peer));
    let mut peers: Vec<usize> = network.away().collect();
    peers.shuffle(random);
    for peer in peers {
        bring_back(network, peer);
        network.run_for(Duration::from_millis(random.random_range(0..20)));
    }
}
