//! Balancers alone, on more peers and for longer than the simulator's tests have time for. Reads are only counted here.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use trawl_model::{PeerId, Random, Time};
use trawl_placement::{Balancer, CellStore, Copy, Group, LoadRequest, Policy, Tuning, Utilisations};

const POWERS: [f32; 6] = [1.0, 5.0, 2.0, 2.0, 2.0, 2.0];
const CELLS: usize = 256;
const HEARTBEAT_SECONDS: u32 = 3;
const PINGS_A_SECOND: usize = 2;

#[derive(Clone, Copy, Debug)]
struct Setup {
    policy: Policy,
    peers: usize,
    unit: f32,
    theta: f32,
    load: f32,
    seed: u64,
}

#[derive(Default)]
struct Store {
    weights: BTreeMap<u8, f32>,
    rivals: BTreeMap<u8, f32>,
    reads: BTreeMap<Group, u32>,
}

impl CellStore for Store {
    fn take_demand(&mut self) -> u32 {
        0
    }

    fn take_reads(&mut self) -> Vec<(Group, u32)> {
        std::mem::take(&mut self.reads).into_iter().filter(|(_, reads)| *reads > 0).collect()
    }

    fn take_heavy_queries(&mut self) -> Vec<(Vec<Group>, u32)> {
        Vec::new()
    }

    fn copy(&self, group: Group) -> Option<Copy> {
        self.weights.get(&group.cell).map(|&weight| Copy { weight, bytes: 100, rows: 10 })
    }

    fn max_other_weight(&self, group: Group) -> f32 {
        self.rivals.get(&group.cell).copied().unwrap_or(0.0)
    }

    fn admit(&mut self, group: Group, _: u32) -> bool {
        self.weights.entry(group.cell).or_default();
        true
    }

    fn is_whole(&self, _: Group) -> bool {
        true
    }

    fn reweigh(&mut self, group: Group, weight: f32) {
        self.weights.insert(group.cell, weight);
    }
}

struct Network {
    setup: Setup,
    peers: Vec<(Balancer, Store)>,
    /// Each cell's hosts and their weights, as the coordinators know them and as the next heartbeat round
    /// will tell.
    hosts: [Vec<Vec<(usize, f32)>>; 2],
    rates: Vec<f32>,
    seconds: u32,
    random: Random,
}

#[derive(Debug)]
struct Stretch {
    seconds: u32,
    moves: usize,
    served: Vec<u32>,
}

impl Network {
    fn new(setup: Setup) -> Self {
        let mut random = Random::seed_from_u64(setup.seed);
        let peer = |at: usize| {
            let capacity = setup.unit * POWERS[at % POWERS.len()];
            let mut balancer = Balancer::new(PeerId(at as u64), 1, capacity, Random::from_rng(&mut random));
            balancer.tune(Time::START, Tuning { policy: setup.policy, ..Tuning::default() });
            (balancer, Store::default())
        };
        let mut peers: Vec<_> = (0..setup.peers).map(peer).collect();
        (0..=u8::MAX)
            .for_each(|cell| _ = peers[random.random_range(0..setup.peers)].1.weights.insert(cell, 1.0));
        let total = setup.load * peers.iter().map(|(balancer, _)| balancer.capacity()).sum::<f32>();
        let zipf = (1..=CELLS).map(|rank| (rank as f32).powf(-setup.theta));
        let rates = zipf.clone().map(|share| total * share / zipf.clone().sum::<f32>()).collect();
        Self { setup, peers, hosts: Default::default(), rates, seconds: 0, random }
    }

    fn shift_hot_spot(&mut self) {
        self.rates.rotate_right(self.random.random_range(CELLS / 4..CELLS * 3 / 4));
    }

    fn play(&mut self, seconds: u32) -> Stretch {
        let mut stretch = Stretch { seconds, moves: 0, served: vec![0; self.peers.len()] };
        for _ in 0..seconds {
            if self.seconds.is_multiple_of(HEARTBEAT_SECONDS) {
                self.run_heartbeat_round();
            }
            self.seconds += 1;
            self.read(&mut stretch.served);
            (0..self.peers.len()).for_each(|peer| stretch.moves += self.tick(peer));
        }
        stretch
    }

    fn run_heartbeat_round(&mut self) {
        let mut hosts = vec![Vec::new(); CELLS];
        for (peer, (_, store)) in self.peers.iter().enumerate() {
            store.weights.iter().for_each(|(cell, weight)| hosts[usize::from(*cell)].push((peer, *weight)));
        }
        let utilisations = self
            .peers
            .iter()
            .map(|(balancer, _)| balancer.utilisations())
            .fold(Utilisations::default(), Utilisations::merged);
        for (peer, (balancer, store)) in self.peers.iter_mut().enumerate() {
            balancer.set_network(utilisations);
            let rival = |cell: u8| {
                let others = hosts[usize::from(cell)].iter().filter(|(other, _)| *other != peer);
                (cell, others.map(|(_, weight)| *weight).fold(0.0, f32::max))
            };
            store.rivals = store.weights.keys().copied().map(rival).collect();
        }
        self.hosts = [std::mem::take(&mut self.hosts[1]), hosts];
    }

    /// A second's reads, as a Poisson process.
    fn read(&mut self, served: &mut [u32]) {
        for (cell, (hosts, rate)) in self.hosts[0].iter().zip(&self.rates).enumerate() {
            let total: f32 = hosts.iter().map(|(_, weight)| weight).sum();
            for &(peer, weight) in hosts {
                let (mut left, mut reads) = (rate * weight / total, 0);
                while {
                    left += (1.0 - self.random.random::<f32>()).ln();
                    left > 0.0
                } {
                    reads += 1;
                }
                *self.peers[peer].1.reads.entry(Group { index: 0, cell: cell as u8 }).or_default() += reads;
                served[peer] += reads;
            }
        }
    }

    /// Returns how many cells it has confirmed as moved.
    fn tick(&mut self, peer: usize) -> usize {
        let (now, all) =
            (Time::START + Duration::from_secs(self.seconds.into()), Vec::from_iter(0..self.peers.len()));
        let (balancer, store) = &mut self.peers[peer];
        if let Some(request) = balancer.tick(now, store, self.setup.load, (peer == 0).then_some(all.len())) {
            let asked = match &request {
                LoadRequest::Peers(peers) => peers.iter().map(|peer| peer.0 as usize).collect(),
                LoadRequest::All => all.clone(),
            };
            let hosts = asked.into_iter().map(|at| self.peers[at].0.host(now, &self.peers[at].1)).collect();
            let (balancer, store) = &mut self.peers[peer];
            balancer.on_loads(now, store, request, hosts);
        }
        for &neighbour in all.sample(&mut self.random, PINGS_A_SECOND) {
            if let Some(gossip) = self.peers[peer].0.gossip(now) {
                self.peers[neighbour].0.hear(now, &gossip);
            }
        }

        let mut moves = 0;
        for (to, message) in self.peers[peer].0.take_outbox() {
            moves += message.moves();
            let (balancer, store) = &mut self.peers[to.0 as usize];
            balancer.receive(now, store, PeerId(peer as u64), message);
        }
        moves
    }

    fn utilisations<'a>(&'a self, stretch: &'a Stretch) -> impl Iterator<Item = f32> {
        let utilisation = |((peer, _), reads): (&(Balancer, _), &u32)| {
            *reads as f32 / peer.capacity() / stretch.seconds as f32
        };
        self.peers.iter().zip(&stretch.served).map(utilisation)
    }

    fn fairness(&self, stretch: &Stretch) -> f32 {
        self.utilisations(stretch).collect::<Utilisations>().fairness().unwrap()
    }
}

#[test]
fn moves_stop_once_the_load_is_steady_even_if_peers_count_few_reads() {
    for (seed, (policy, load)) in
        (0..).zip([Policy::Ddmd, Policy::Ddmc].into_iter().flat_map(|p| [(p, 0.5), (p, 0.9)]))
    {
        let setup = Setup { policy, peers: 48, unit: 4.0, theta: 0.9, load, seed };
        let mut network = Network::new(setup);
        for _ in 0..2 {
            network.shift_hot_spot();
            let (early, late) = (network.play(200), network.play(100));
            assert!(
                early.moves > 0 && late.moves == 0,
                "{setup:?}: {} moves, then {}",
                early.moves,
                late.moves
            );
            assert!(network.fairness(&late) >= 0.95, "{setup:?}: {late:?}");
        }
    }
}

#[test]
fn a_stable_host_notices_a_load_that_creeps_past_its_capacity() {
    let setup = Setup { policy: Policy::Ddmc, peers: 6, unit: 50.0, theta: 0.9, load: 0.85, seed: 0 };
    let mut network = Network::new(setup);
    network.play(200);
    for _ in 0..100 {
        let step = network.rates[1] / 100.0;
        (network.rates[0], network.rates[1]) = (network.rates[0] + step, network.rates[1] - step);
        network.play(6);
    }
    network.play(200);
    let last = network.play(100);
    assert!(network.utilisations(&last).all(|utilisation| utilisation < 1.08), "{setup:?}: {last:?}");
}

#[test]
fn cells_that_are_seldom_read_leave_hosts_stable() {
    for (seed, policy) in (0..).zip([Policy::Ddmd, Policy::Ddmc]) {
        let setup = Setup { policy, peers: 24, unit: 8.0, theta: 2.0, load: 0.7, seed };
        let mut network = Network::new(setup);
        network.play(300);
        let late = network.play(300);
        assert!(late.moves == 0 && network.fairness(&late) >= 0.95, "{setup:?}: {late:?}");
    }
}
