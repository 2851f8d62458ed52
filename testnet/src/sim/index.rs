//! The experiments of section 6 of the PISCES paper: range queries on orders' prices around a hot spot that
//! moves, while owners update their rows and come and go. The oracle judges every answer.

use std::collections::VecDeque;
use std::time::Duration;

use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use trawl_index::{Policy, cover_cost_ratio};
use trawl_model::{Random, ValueRef};
use trawl_node::{RequestId, Traffic};
use trawl_overlay::Kind;

use super::table::OwnRows;
use super::workload::OVERDUE;
use super::{Network, Question, faults};
use crate::launch::order_prices;

/// A query selects one of this many parts of all rows.
const RANGES: usize = 100;
const HOT_SPOT_LIFE: Duration = Duration::from_secs(500);
/// The hottest range counts as indexed from the first of this many queries in a row that ask no owner.
const STREAK: usize = 3;
const STEP: Duration = Duration::from_millis(10);
/// For a first heartbeat round before the index is added, and for its first entries after.
const SETTLING: Duration = Duration::from_secs(10);
/// No query, and so no oracle, looks further back.
const HISTORY: Duration = Duration::from_secs(40);
const COUNTED: [Traffic; 4] = [Traffic::Request, Traffic::Reply, Traffic::Lookup, Traffic::Index];
/// An owner with rows in every cell has only one good cover, so covers are compared for every so many rows.
const SPARSENESS: usize = 16;
const ENTRY_COST: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub overlay: Kind,
    pub policy: Policy,
    pub peers: usize,
    /// For each peer.
    pub rows: usize,
    pub theta: f64,
    /// A second, in the whole network.
    pub query_rate: f64,
    /// A second, on each peer. Each gives one row another price.
    pub update_rate: f64,
    /// Peers that leave or return, a second.
    pub churn_rate: f64,
    pub warm_up_seconds: u64,
    pub measured_seconds: u64,
    pub seed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub setup: Setup,
    /// In the whole run.
    pub queries: u64,
    pub wrong_answers: u64,
    /// Of queries and the index, after the warm-up. Pings, heartbeat rounds and replica sets are not counted.
    pub messages_per_peer_minute: f64,
    pub bytes_per_peer_minute: f64,
    /// The share of queries after the warm-up that no owner ran.
    pub index_only_share: f64,
    /// The same three from the moment that the index was added.
    pub overall_messages_per_peer_minute: f64,
    pub overall_bytes_per_peer_minute: f64,
    pub overall_index_only_share: f64,
    /// The longest from a move of the hot spot, or from the first query, until the hottest range was indexed.
    pub hot_after_seconds: Option<f64>,
    /// With the sampling that rides on them.
    pub bytes_per_ping: f64,
    pub roll_call_bytes_per_peer_minute: f64,
    /// What a peer that joins at the end publishes, and how long that takes.
    pub join_bytes: u64,
    pub join_seconds: f64,
    /// What covers chosen from sampled query rates cost, over those chosen from the true ones.
    pub sampled_cover_cost_ratio: f64,
    pub trace: String,
    pub faults: Vec<String>,
}

struct Run {
    setup: Setup,
    network: Network,
    random: Random,
    /// All rows' prices at the start, ascending.
    prices: Vec<i64>,
    ranks: WeightedIndex<f64>,
    hot_spot: usize,
    /// Each with whether it is for the hottest range.
    pending: VecDeque<(Question, RequestId, bool)>,
    totals: Totals,
    /// When the hot spot moved, and when each of the latest queries for it that asked no owner began.
    unindexed_hot_spot: Option<(Duration, Vec<Duration>)>,
    hot_after: Option<Duration>,
    faults: Vec<String>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    elapsed: Duration,
    queries: u64,
    index_only: u64,
    wrong: u64,
    messages: u64,
    bytes: u64,
}

impl Default for Setup {
    /// The paper's.
    fn default() -> Self {
        Self {
            overlay: Kind::Baton,
            policy: Policy::Adaptive,
            peers: 256,
            rows: 1000,
            theta: 1.0,
            query_rate: 3.3,
            update_rate: 0.1,
            churn_rate: 0.001,
            warm_up_seconds: 1000,
            measured_seconds: 1000,
            seed: 1,
        }
    }
}

pub fn run(setup: Setup) -> Result<Report, String> {
    let mut run = Run::new(setup)?;
    let start = run.totals();
    run.network.add_index(0, setup.policy);
    run.network.run_for(SETTLING);
    let (began, mut warm) = (run.network.elapsed(), start);
    let mut due = [0.0, 0.0, run.random.random()];
    for step in
        0..Duration::from_secs(setup.warm_up_seconds + setup.measured_seconds).div_duration_f64(STEP) as u32
    {
        if step * STEP == Duration::from_secs(setup.warm_up_seconds) {
            warm = run.totals();
        }
        if (step * STEP).as_millis().is_multiple_of(HOT_SPOT_LIFE.as_millis()) {
            run.move_hot_spot();
        }
        run.step(&mut due)?;
    }
    let (end, minutes) = (run.totals(), (run.network.elapsed() - began).as_secs_f64() / 60.0);
    let [pings, heartbeats] = [Traffic::Upkeep, Traffic::Heartbeat].map(|kind| run.network.traffic(kind));
    let sampled_cover_cost_ratio = run.sampled_cover_cost_ratio();
    let (join_bytes, join_seconds) = run.join();
    let ([messages, bytes, share], overall) = (end.rates(warm, setup.peers), end.rates(start, setup.peers));
    Ok(Report {
        setup,
        queries: run.totals.queries,
        wrong_answers: run.totals.wrong,
        messages_per_peer_minute: messages,
        bytes_per_peer_minute: bytes,
        index_only_share: share,
        overall_messages_per_peer_minute: overall[0],
        overall_bytes_per_peer_minute: overall[1],
        overall_index_only_share: overall[2],
        hot_after_seconds: run
            .hot_after
            .filter(|_| run.unindexed_hot_spot.is_none())
            .map(|delay| delay.as_secs_f64()),
        bytes_per_ping: pings.1 as f64 / pings.0.max(1) as f64,
        roll_call_bytes_per_peer_minute: heartbeats.1 as f64 / minutes / setup.peers as f64,
        join_bytes,
        join_seconds,
        sampled_cover_cost_ratio,
        trace: run.network.trace(),
        faults: run.faults,
    })
}

impl Totals {
    /// Messages and bytes for each peer and minute, and the share of queries that asked no owner.
    fn rates(self, before: Self, peers: usize) -> [f64; 3] {
        let peer_minutes = (self.elapsed - before.elapsed).as_secs_f64() / 60.0 * peers as f64;
        let share =
            (self.index_only - before.index_only) as f64 / (self.queries - before.queries).max(1) as f64;
        [
            (self.messages - before.messages) as f64 / peer_minutes,
            (self.bytes - before.bytes) as f64 / peer_minutes,
            share,
        ]
    }
}

impl Run {
    fn new(setup: Setup) -> Result<Self, String> {
        let mut random = Random::seed_from_u64(setup.seed);
        let mut network = Network::prebuilt(setup.overlay, random.random(), setup.peers, 1);
        let mut prices = order_prices(setup.peers * setup.rows);
        for (peer, values) in prices.chunks(setup.rows).enumerate() {
            network.machines[peer].rows = OwnRows::new(peer, values.to_vec());
        }
        prices.sort_unstable();
        network.run_for(SETTLING);
        let ranks = WeightedIndex::new(rank_weights(setup.theta)).map_err(|error| error.to_string())?;
        let (pending, totals, unindexed_hot_spot, hot_after, faults) = Default::default();
        Ok(Self {
            setup,
            network,
            random,
            prices,
            ranks,
            hot_spot: 0,
            pending,
            totals,
            unindexed_hot_spot,
            hot_after,
            faults,
        })
    }

    fn totals(&self) -> Totals {
        let counted = COUNTED.map(|kind| self.network.traffic(kind));
        let (messages, bytes) =
            (counted.iter().map(|sum| sum.0).sum(), counted.iter().map(|sum| sum.1).sum());
        Totals { elapsed: self.network.elapsed(), messages, bytes, ..self.totals }
    }

    fn move_hot_spot(&mut self) {
        self.hot_spot = self.random.random_range(0..RANGES);
        self.pending.iter_mut().for_each(|(.., is_hottest)| *is_hottest = false);
        // One that was never indexed took at least its whole life.
        if self.unindexed_hot_spot.replace((self.network.elapsed(), Vec::new())).is_some() {
            self.hot_after = Some(HOT_SPOT_LIFE);
        }
    }

    /// `due` carries the fractions of a query, an update and a departure or return from step to step.
    fn step(&mut self, due: &mut [f64; 3]) -> Result<(), String> {
        let Setup { query_rate, update_rate, churn_rate, peers, .. } = self.setup;
        let rates = [query_rate, update_rate * peers as f64, churn_rate];
        let [queries, updates, turns] = [0, 1, 2].map(|at| {
            let sum = due[at] + rates[at] * STEP.as_secs_f64();
            due[at] = sum.fract();
            sum as usize
        });
        (0..queries).try_for_each(|_| self.ask())?;
        (0..updates).for_each(|_| self.update());
        for _ in 0..turns {
            let turn = (self.network.away().next(), self.network.ready().choose(&mut self.random));
            match turn {
                (Some(away), _) => faults::bring_back(&mut self.network, away),
                (None, peer) => peer
                    .into_iter()
                    .for_each(|peer| faults::take_away(&mut self.network, peer, &mut self.random)),
            }
        }
        self.network.run_for(STEP);
        self.judge();
        Ok(())
    }

    /// The prices of the range with this Zipf rank. It begins anywhere within `offset`, a fraction of one.
    fn range(&self, rank: usize, offset: f64) -> std::ops::Range<i64> {
        let start = ((self.hot_spot + rank) % RANGES) as f64 + offset - 0.5;
        let price = |part: f64| self.prices[(part / RANGES as f64 * (self.prices.len() - 1) as f64) as usize];
        let start = start.clamp(0.0, RANGES as f64 - 1.0);
        price(start)..price(start + 1.0)
    }

    fn ask(&mut self) -> Result<(), String> {
        let Some(coordinator) = self.network.ready().choose(&mut self.random) else { return Ok(()) };
        let (rank, offset) = (self.ranks.sample(&mut self.random), self.random.random());
        let range = self.range(rank, offset);
        let question = Question::new(range)?;
        let request = question.ask_planned(&mut self.network, coordinator);
        self.pending.push_back((question, request, rank == 0));
        Ok(())
    }

    fn update(&mut self) {
        let (peer, now) = (self.random.random_range(0..self.setup.peers), self.network.now);
        let machine = &mut self.network.machines[peer];
        while machine.rows.history.pop_front_if(|change| now.since(change.at) > HISTORY).is_some() {}
        if machine.is_running() && machine.is_ready {
            let (old, new) =
                (machine.rows.values.choose(&mut self.random), self.prices.choose(&mut self.random));
            let (old, new) = (old.copied(), new.copied());
            self.network.change(peer, old, new, true);
        }
    }

    fn judge(&mut self) {
        while let Some((question, request, is_hottest)) = self.pending.pop_front_if(|(_, request, _)| {
            let stats = self.network.request_stats(*request);
            stats.has_ended() || self.network.now.since(stats.began) > OVERDUE
        }) {
            let stats = self.network.request_stats(request);
            let (began, is_index_only) =
                (stats.began.since(trawl_model::Time::START), stats.scanned.is_empty());
            let Some(checked) = self.network.judge(&question, request) else { continue };
            self.totals.queries += 1;
            self.totals.index_only += u64::from(is_index_only);
            self.totals.wrong += u64::from(checked.is_err());
            self.faults.extend(
                checked
                    .err()
                    .filter(|_| self.faults.len() < 10)
                    .map(|fault| format!("at {began:.1?}: {fault}")),
            );
            if let Some((moved, streak)) = self.unindexed_hot_spot.as_mut().filter(|_| is_hottest) {
                if is_index_only {
                    streak.push(began)
                } else {
                    streak.clear()
                }
                if streak.len() == STREAK {
                    self.hot_after = self.hot_after.max(Some(streak[0] - *moved));
                    self.unindexed_hot_spot = None;
                }
            }
        }
    }

    fn sampled_cover_cost_ratio(&self) -> f64 {
        let ratios = self.network.ready().take(32).filter_map(|peer| {
            let node = self.network.node(peer)?;
            let index = node.catalog().indexes().next()?;
            let cell = |value: i64| usize::from(index.cells.of(ValueRef::Integer(value)));
            let (mut values, mut actual) = (vec![0; index.cells.count()], vec![0.0; index.cells.count()]);
            let own = self.network.machines[peer].rows.values.iter();
            own.filter(|value| (trawl_model::scramble(**value as u64) as usize).is_multiple_of(SPARSENESS))
                .for_each(|value| values[cell(*value)] += 1);
            let total: f64 = rank_weights(self.setup.theta).sum();
            for (rank, weight) in rank_weights(self.setup.theta).enumerate() {
                let range = self.range(rank, 0.5);
                actual[cell(range.start)..=cell(range.end)]
                    .iter_mut()
                    .for_each(|rate| *rate += self.setup.query_rate * weight / total);
            }
            let believed: Vec<f64> = node.distribution(index.id).into_iter().map(f64::from).collect();
            Some(cover_cost_ratio(&values, &believed, &actual, ENTRY_COST)).filter(|ratio| ratio.is_finite())
        });
        let ratios: Vec<f64> = ratios.collect();
        ratios.iter().sum::<f64>() / ratios.len().max(1) as f64
    }

    /// The bytes that a newcomer sends to holders, and the seconds until it has sent the last.
    fn join(&mut self) -> (u64, f64) {
        self.network.run_for(OVERDUE);
        self.judge();
        let bootstrap = self.network.ready().next();
        let (newcomer, began) = (self.network.add(bootstrap), self.network.elapsed());
        let values = (0..self.setup.rows).filter_map(|_| self.prices.choose(&mut self.random).copied());
        self.network.machines[newcomer].rows = OwnRows::new(newcomer, values.collect());
        let (mut sent, mut last) = (0, Duration::ZERO);
        while self.network.elapsed() - began < SETTLING {
            self.network.run_for(STEP);
            if std::mem::replace(&mut sent, self.network.published(newcomer)) != sent {
                last = self.network.elapsed() - began;
            }
        }
        (sent, last.as_secs_f64())
    }
}

fn rank_weights(theta: f64) -> impl Iterator<Item = f64> {
    (1..=RANGES).map(move |rank| (rank as f64).powf(-theta))
}
