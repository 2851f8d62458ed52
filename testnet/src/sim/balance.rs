//! The experiment of section 4 of the migration paper: skewed lookups on peers of unequal power, with a hot spot that
//! shifts. The loads are those that the simulated machines have served, not those that the peers believe.

use std::collections::VecDeque;
use std::time::Duration;

use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use trawl_model::{Random, Value};
use trawl_node::RequestId;
use trawl_overlay::Kind;
use trawl_placement::{Policy, Utilisations};

use super::queue::Queue;
use super::table::OwnRows;
use super::workload::OVERDUE;
use super::{Network, Question};

/// The paper's, repeated for further peers.
const POWERS: [f32; 6] = [1.0, 5.0, 2.0, 2.0, 2.0, 2.0];

const ROWS: usize = 4096;
const VALUES: i64 = 1_000_000;
const WRITES_A_SECOND: f64 = 0.5;
const SETTLING: Duration = Duration::from_secs(20);
/// Answers that the oracle judges in a second. It takes longer over one than the peers do.
const JUDGED_A_SECOND: f64 = 100.0;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setup {
    pub overlay: Kind,
    pub policy: Policy,
    pub peers: usize,
    /// Lookups a second that a power of one serves.
    pub unit: f32,
    pub theta: f64,
    pub load: f64,
    /// Before the hot spot shifts, and again after.
    pub phase_seconds: u64,
    pub seed: u64,
}

/// "Steady" is the last third of each phase.
#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub setup: Setup,
    pub queries: u64,
    pub judged_answers: u64,
    pub wrong_answers: u64,
    /// Jain's index of the peers' levels, and of their mean response times, in the worse steady stretch.
    pub fairness: f32,
    pub response_fairness: f32,
    /// Over the whole run, and over the steady stretches.
    pub response_ms_mean: f64,
    pub steady_response_ms_mean: f64,
    pub moves: u64,
    pub steady_moves: u64,
    /// The share of the queries that no owner ran.
    pub index_only_share: f64,
    pub trace: String,
    pub faults: Vec<String>,
}

struct Run {
    network: Network,
    random: Random,
    /// One for each cell.
    questions: Vec<Question>,
    ranks: WeightedIndex<f64>,
    rate: f64,
    hot_spot: usize,
    pending: VecDeque<(usize, RequestId)>,
    totals: Totals,
    faults: Vec<String>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    queries: u64,
    index_only: u64,
    judged: u64,
    wrong: u64,
    response: Duration,
}

pub fn run(setup: Setup) -> Result<Report, String> {
    let (mut run, third) = (Run::new(setup)?, Duration::from_secs(setup.phase_seconds) / 3);
    let (mut fairness, mut steady, mut steady_moves) = ([1.0_f32; 2], Totals::default(), 0);
    for _ in 0..2 {
        run.hot_spot += run.random.random_range(run.questions.len() / 4..=run.questions.len() * 3 / 4);
        run.play(2 * third);
        let (before, moves) = (run.totals, run.network.moves);
        run.network.machines.iter_mut().for_each(|machine| machine.queue.restart_count());
        run.play(third);
        steady.queries += run.totals.queries - before.queries;
        steady.response += run.totals.response - before.response;
        steady_moves += run.network.moves - moves;
        let levels = run.jain(|queue, capacity| Some(queue.lookups as f32 / capacity));
        let responses = run
            .jain(|queue, _| (queue.lookups > 0).then(|| queue.waited.as_secs_f32() / queue.lookups as f32));
        fairness = [fairness[0].min(levels), fairness[1].min(responses)];
    }
    let mean = |totals: Totals| totals.response.as_secs_f64() * 1000.0 / totals.queries.max(1) as f64;
    Ok(Report {
        setup,
        queries: run.totals.queries,
        judged_answers: run.totals.judged,
        wrong_answers: run.totals.wrong,
        fairness: fairness[0],
        response_fairness: fairness[1],
        response_ms_mean: mean(run.totals),
        steady_response_ms_mean: mean(steady),
        moves: run.network.moves,
        steady_moves,
        index_only_share: run.totals.index_only as f64 / run.totals.queries.max(1) as f64,
        trace: run.network.trace(),
        faults: run.faults,
    })
}

impl Run {
    fn new(setup: Setup) -> Result<Self, String> {
        let mut random = Random::seed_from_u64(setup.seed);
        let mut network = Network::new(setup.overlay, random.random());
        network.capacities = POWERS.map(|power| power * setup.unit).to_vec();
        network.populate(setup.peers);
        for (peer, machine) in network.machines.iter_mut().enumerate() {
            let values = (0..ROWS.div_ceil(setup.peers)).map(|_| random.random_range(0..VALUES));
            machine.rows = OwnRows::new(peer, values.collect());
        }
        network.run_for(SETTLING);
        network.set_balancing(0, setup.policy);
        network.add_index(0, trawl_index::Policy::Full);
        network.run_for(SETTLING);
        let index = network.node(0).and_then(|node| node.catalog().indexes().next().cloned());
        let cells = index.ok_or("the index was not made")?.cells.clone();
        let number =
            |bound: Option<&Value>, end| if let Some(Value::Integer(value)) = bound { *value } else { end };
        let ranges = cells
            .all()
            .iter()
            .map(|cell| cells.bounds(cell))
            .map(|(from, below)| number(from, 0)..number(below, VALUES));
        let questions: Vec<Question> = ranges.map(Question::new).collect::<Result<_, _>>()?;
        let weights = (1..=questions.len()).map(|rank| (rank as f64).powf(-setup.theta));
        let ranks = WeightedIndex::new(weights).map_err(|error| error.to_string())?;
        let rate =
            setup.load * network.machines.iter().map(|machine| f64::from(machine.capacity)).sum::<f64>();
        let (hot_spot, pending, totals, faults) = Default::default();
        Ok(Self { network, random, questions, ranks, rate, hot_spot, pending, totals, faults })
    }

    /// Queries arrive as a Poisson process, each at a random peer.
    fn play(&mut self, duration: Duration) {
        let (end, peers) = (self.network.now + duration, self.network.machines.len());
        while self.network.now < end {
            let cell = (self.hot_spot + self.ranks.sample(&mut self.random)) % self.questions.len();
            let request =
                self.questions[cell].ask_planned(&mut self.network, self.random.random_range(0..peers));
            self.pending.push_back((cell, request));
            if self.random.random_bool((WRITES_A_SECOND / self.rate).min(1.0)) {
                self.write_into(cell);
            }
            self.network
                .run_for(Duration::from_secs_f64(-(1.0 - self.random.random::<f64>()).ln() / self.rate));
            self.collect();
        }
    }

    /// Moves one row within a cell, so that the cells stay equally full and are not repartitioned.
    fn write_into(&mut self, cell: usize) {
        let (range, peers) = (self.questions[cell].range.clone(), self.network.machines.len());
        let first = self.random.random_range(0..peers);
        let row = |peer: usize| {
            Some((peer, *self.network.machines[peer].rows.values.iter().find(|value| range.contains(value))?))
        };
        if let Some((peer, old)) = (first..peers).chain(0..first).find_map(row) {
            self.network.change(peer, Some(old), Some(self.random.random_range(range)), true);
        }
    }

    fn collect(&mut self) {
        while let Some((cell, request)) = self.pending.pop_front_if(|(_, request)| {
            let stats = self.network.request_stats(*request);
            stats.has_ended() || self.network.now.since(stats.began) > OVERDUE
        }) {
            let stats = &mut self.network.requests[request.0 as usize];
            self.totals.queries += 1;
            self.totals.index_only += u64::from(stats.scanned.is_empty());
            self.totals.response += stats.ended.since(stats.began) + stats.queued;
            if stats.has_ended() && !self.random.random_bool((JUDGED_A_SECOND / self.rate).min(1.0)) {
                (stats.account, stats.rows, stats.scanned) = Default::default();
                continue;
            }
            let checked = self.network.judge(&self.questions[cell], request);
            let fault = checked.unwrap_or_else(|| Err("a query was never answered".to_owned())).err();
            self.totals.judged += 1;
            self.totals.wrong += u64::from(fault.is_some());
            self.faults.extend(fault.filter(|_| self.faults.len() < 10));
        }
    }

    fn jain(&self, figure: impl Fn(&Queue, f32) -> Option<f32>) -> f32 {
        let figures =
            self.network.machines.iter().filter_map(|machine| figure(&machine.queue, machine.capacity));
        figures.collect::<Utilisations>().fairness().unwrap_or(0.0)
    }
}
