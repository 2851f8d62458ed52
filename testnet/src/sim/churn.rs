//! Owners come and go, or everything goes wrong at once, while clients write and ask. The oracle judges
//! every answer. Then the faults stop, and the network must converge.

use std::time::Duration;

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use trawl_index::Policy;
use trawl_model::Random;
use trawl_node::{MAX_DIRECT_COMBINED_OWNERS, ObjectDef, ObjectKey, Request, RequestId};
use trawl_overlay::{Kind, TICK};

use super::network::DOMAIN;
use super::workload::OVERDUE;
use super::{CheckResult, Follow, InjectedBug, Links, Network, Question, Topology, faults, routing};

const STEP: Duration = Duration::from_millis(250);
const FAULTS_PER_STEP: f64 = 0.15;
/// Messages for each peer in one step. Even a restart of every peer at once takes far fewer.
const STORM: u64 = 1000;
const FOLLOWS: usize = 3;
/// Under faults, the share of queries that are for rows, and so go straight to the owners.
const DIRECT_SHARE: f64 = 0.4;
/// One run in this many sends the others straight too, as the daemon would among so few. The rest test the overlay.
const ALL_DIRECT_SEEDS: u64 = 4;
/// With an index: faults come more rarely, so that it is in use when they do, and the clients are busier.
const INDEXED_FAULTS_PER_STEP: [f64; 3] = [0.02, 0.05, FAULTS_PER_STEP];
const INDEXED_BUSTLE: u32 = 3;
const REDEFINITIONS_PER_STEP: f64 = 0.003;
const SNAPSHOT_TROUBLE: f64 = 0.01;
/// One run in this many has holders that cannot keep all their tuple entries.
const TIGHT_BUDGET: (u32, usize) = (8, 150);
/// With views: how often one is replaced or dropped, and a peer that is down loses its copies.
const VIEW_CHANGES_PER_STEP: f64 = 0.004;
const LOSSES_PER_STEP: f64 = 0.01;
/// Every other run has this cap in bytes a second, and pages of this size, so that copies are often behind or unfinished.
const TIGHT_VIEW_LIMITS: (u64, usize) = (1024, 40);
/// With moves: reads a second. The queries' hot spot shifts after so many seconds.
const CAPACITIES: [f32; 5] = [4.0, 40.0, 10.0, 20.0, 1.0];
const HOT_SPOT_LIFE: u64 = 25;
const CLOCK_SKEW: f64 = 0.05;
const SPILL_SHARE: f64 = 0.1;
/// Time for a first heartbeat round, and for the first replica sets to fill.
const WARM_UP: Duration = Duration::from_secs(10);
/// The share of reachable owners that a run's answers must count, once there have been so many chances.
const RECALL_FLOOR: (f64, usize) = (0.8, 100);
const CONVERGENCE_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub overlay: Kind,
    pub peers: usize,
    pub duration: Duration,
    /// The share of the peers that leaves or returns each minute. `None` for every kind of fault, often.
    pub churn: Option<f64>,
    /// How many times more slowly than a daemon's the overlay pings.
    pub slowdown: u32,
    /// An index to start with. Under faults it is also redefined and dropped.
    pub index: Option<Policy>,
    /// Start with a replicated and a central view.
    pub views: bool,
    /// Give the peers so little capacity that this policy keeps moving the index's hot cells.
    pub balance: Option<trawl_placement::Policy>,
    /// Model connections, with this distance and these peers behind relays. It needs faults rather than `churn`.
    pub topology: Option<Topology>,
    pub bug: Option<InjectedBug>,
}

/// Totals over one or more seeds.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub peers: usize,
    pub seeds: u64,
    pub simulated_seconds: f64,
    /// Between two pings of a close neighbour.
    pub ping_period_seconds: f64,
    pub queries: u64,
    pub wrong_answers: u64,
    pub partial_answers: u64,
    /// Of the matching rows of owners that were online throughout a query, the share that it counted.
    pub recall_online: f64,
    /// Of the owners that a query's coordinator could reach, the share that it counted. Also for the worst seed.
    pub recall_reachable: f64,
    pub recall_reachable_min: f64,
    /// Runs in which that was below the floor.
    pub low_recall: u64,
    /// The share of missing owners that came with an estimate.
    pub estimated_share: f64,
    /// Over all answers: owners that an index ruled out, and owners whose rows came from tuple entries.
    pub owners_pruned: usize,
    pub owners_copied: usize,
    /// Over all answers: offline owners that were read from a view's copy.
    pub owners_stale: usize,
    /// Hot cells that were handed to another host.
    pub moves: u64,
    pub follows: u64,
    /// Owners whose part in a followed query came from their replica set.
    pub deposits: u64,
    /// Runs that did not settle once the faults had stopped, or left a query unanswered.
    pub unconverged: u64,
    pub messages: u64,
    pub trace: String,
    /// The first things that went wrong, each with its seed.
    pub faults: Vec<String>,
    #[serde(skip)]
    totals: CheckResult,
}

struct Run<'a> {
    setup: Setup,
    seed: u64,
    network: Network,
    random: Random,
    pending: Vec<(Question, RequestId)>,
    follows: Vec<Follow>,
    /// Over this run's answers: the owners that were reachable, and those of them that were counted.
    reachable: usize,
    reached: usize,
    report: &'a mut Report,
}

pub fn run(setup: Setup, seeds: impl IntoIterator<Item = u64>) -> Report {
    let ping_period_seconds = (trawl_overlay::PING_PERIOD * setup.slowdown).as_secs_f64();
    let mut report =
        Report { peers: setup.peers, ping_period_seconds, recall_reachable_min: 1.0, ..Report::default() };
    for seed in seeds {
        let mut random = Random::seed_from_u64(seed);
        let prebuilt = if setup.churn.is_some() { setup.peers } else { 0 };
        let network = Network::prebuilt(setup.overlay, random.random(), prebuilt, setup.slowdown);
        let mut run = Run {
            setup,
            seed,
            network,
            random,
            pending: Vec::new(),
            follows: Vec::new(),
            reachable: 0,
            reached: 0,
            report: &mut report,
        };
        if let Err(fault) = run.play() {
            run.report.unconverged += 1;
            run.complain(&fault);
        }
        let Run { network, .. } = run;
        report.seeds += 1;
        report.simulated_seconds += network.elapsed().as_secs_f64();
        report.messages += network.messages;
        report.moves += network.moves;
        report.trace = network.trace();
    }
    let CheckResult { online_rows, recalled_rows, reachable, reached, missing, estimated, .. } =
        report.totals;
    let share = |part: f64, whole: f64| if whole > 0.0 { part / whole } else { 1.0 };
    report.recall_online = share(recalled_rows as f64, online_rows as f64);
    report.recall_reachable = share(reached as f64, reachable as f64);
    report.estimated_share = share(estimated as f64, missing as f64);
    report
}

impl Run<'_> {
    fn play(&mut self) -> Result<(), String> {
        let Setup { peers, duration, churn, index, views, balance, bug, .. } = self.setup;
        self.network.bug = bug;
        if balance.is_some() {
            self.network.capacities = CAPACITIES.to_vec();
        }
        if views && self.seed.is_multiple_of(2) {
            (self.network.view_limits.outbound_cap, self.network.view_limits.page_bytes) = TIGHT_VIEW_LIMITS;
        }
        let (mut fault_rate, mut bustle) = (FAULTS_PER_STEP, 1);
        if churn.is_none() && index.is_some() {
            (fault_rate, bustle) = (INDEXED_FAULTS_PER_STEP[self.seed as usize % 3], INDEXED_BUSTLE);
            self.network.snapshot_trouble = SNAPSHOT_TROUBLE;
            if self.random.random_ratio(1, TIGHT_BUDGET.0) {
                self.network.index_budget = TIGHT_BUDGET.1;
            }
        }
        if churn.is_none() {
            self.network.topology = self.setup.topology;
            (self.network.clock_skew, self.network.spill_share) = (CLOCK_SKEW, SPILL_SHARE);
            if self.seed.is_multiple_of(ALL_DIRECT_SEEDS) {
                self.network.max_direct_combined_owners = MAX_DIRECT_COMBINED_OWNERS;
            }
            routing::grow(&mut self.network, peers, &mut self.random)?;
        }
        balance.into_iter().for_each(|policy| self.network.set_balancing(0, policy));
        index.into_iter().for_each(|policy| _ = self.network.add_index(0, policy));
        if views {
            [false, true].into_iter().try_for_each(|is_central| self.network.add_view(0, is_central))?;
        }
        self.network.run_for(WARM_UP + self.network.travel());
        // Every query visits every peer, so large networks get fewer.
        let queries_per_step = STEP.as_secs_f64() * (2000.0 / peers as f64).min(1.0);
        let (end, mut due) = (self.network.elapsed() + duration, 0.0);
        while self.network.elapsed() < end {
            match churn {
                Some(rate) => due += rate * peers as f64 * STEP.as_secs_f64() / 60.0,
                None if self.random.random_bool(fault_rate) => {
                    faults::strike(&mut self.network, peers, &mut self.random)
                }
                None if let Some(policy) = index
                    && self.random.random_bool(REDEFINITIONS_PER_STEP) =>
                {
                    self.redefine(policy)
                }
                None => {}
            }
            (0..due as usize).for_each(|_| faults::churn_once(&mut self.network, &mut self.random));
            due = due.fract();
            if views && churn.is_none() {
                self.trouble_views()?;
            }
            for _ in 0..bustle {
                self.write();
                if self.random.random_bool(queries_per_step) {
                    self.ask()?;
                }
            }
            self.step()?;
        }
        self.check_recall();
        self.converge()
    }

    /// Naming an owner as missing is never wrong, so it must not come free.
    fn check_recall(&mut self) {
        let (floor, chances) = RECALL_FLOOR;
        if self.reachable < chances {
            return;
        }
        let recall = self.reached as f64 / self.reachable as f64;
        self.report.recall_reachable_min = self.report.recall_reachable_min.min(recall);
        if recall < floor {
            self.report.low_recall += 1;
            self.complain(&format!(
                "recall is too low: {} of {} reachable owners",
                self.reached, self.reachable
            ));
        }
    }

    /// Another program may also write while trawl is down.
    fn write(&mut self) {
        self.network.write(self.random.random_range(0..self.network.machines.len()));
        if self.setup.index.is_some() {
            // So that the next query meets the write on its way to the holders.
            self.network.run_for(Duration::from_millis(self.random.random_range(0..20)));
        }
    }

    fn redefine(&mut self, policy: Policy) {
        let Some(peer) = self.network.ready().choose(&mut self.random) else { return };
        if self.random.random_bool(0.2) {
            self.network.request(peer, Request::Define(ObjectKey::index("t", "v"), ObjectDef::Unset));
        } else {
            self.network.add_index(peer, policy);
        }
    }

    fn trouble_views(&mut self) -> Result<(), String> {
        if self.random.random_bool(LOSSES_PER_STEP) {
            self.network
                .away()
                .choose(&mut self.random)
                .into_iter()
                .for_each(|peer| self.network.lose_copies(peer));
        }
        match self
            .network
            .ready()
            .choose(&mut self.random)
            .filter(|_| self.random.random_bool(VIEW_CHANGES_PER_STEP))
        {
            Some(peer) if self.random.random_bool(0.3) => self.network.drop_view(peer, self.random.random()),
            Some(peer) => self.network.add_view(peer, self.random.random())?,
            None => {}
        }
        Ok(())
    }

    fn ask(&mut self) -> Result<(), String> {
        let Some(coordinator) = self.network.ready().choose(&mut self.random) else { return Ok(()) };
        let hot_spot =
            trawl_model::scramble(self.network.elapsed().as_secs() / HOT_SPOT_LIFE) % (DOMAIN * 3 / 4) as u64;
        let is_hot = self.setup.balance.is_some() && self.random.random_bool(0.7);
        let low = if is_hot { hot_spot as i64 } else { self.random.random_range(0..DOMAIN * 3 / 4) };
        let width =
            if self.setup.index.is_some() { self.random.random_range(1..DOMAIN / 4) } else { DOMAIN / 4 };
        let is_for_rows = self.setup.churn.is_none() && self.random.random_bool(DIRECT_SHARE);
        let question = if is_for_rows { Question::for_rows } else { Question::new }(low..low + width)?;
        if self.follows.len() < FOLLOWS && self.setup.churn.is_none() && self.random.random_bool(0.1) {
            self.follows.push(Follow::start(&mut self.network, coordinator, question));
        } else {
            let ask = if self.random.random_bool(0.2) { Question::ask_fresh } else { Question::ask };
            let request = ask(&question, &mut self.network, coordinator);
            self.pending.push((question, request));
        }
        Ok(())
    }

    /// Lets a little time pass, and judges the answers that came in.
    fn step(&mut self) -> Result<(), String> {
        let (before, traffic) = (self.network.messages, self.network.traffic.clone());
        self.network.run_for(STEP);
        if self.network.messages - before > STORM * self.setup.peers as u64 {
            let growth =
                |kind: &&_| self.network.traffic[*kind].0 - traffic.get(*kind).map_or(0, |(count, _)| *count);
            let kind = self.network.traffic.keys().max_by_key(growth).map(|kind| format!("{kind:?}"));
            return Err(format!(
                "there was a storm of messages, mostly of the kind {}",
                kind.unwrap_or_default()
            ));
        }
        for (question, request) in std::mem::take(&mut self.pending) {
            let stats = self.network.request_stats(request);
            let is_overdue = self.network.now.since(stats.began)
                > (OVERDUE + 2 * self.network.travel()) * if self.setup.views { 2 } else { 1 };
            let coordinator = &self.network.machines[stats.coordinator];
            let was_disturbed = coordinator.changed >= stats.began || !coordinator.is_ready;
            if let Some(error) = &stats.error {
                return Err(format!("a query failed: {error}"));
            }
            match self.network.judge(&question, request) {
                Some(checked) => self.record(checked),
                None if !is_overdue => self.pending.push((question, request)),
                None if was_disturbed => {}
                None => return Err("a query was never answered".to_owned()),
            }
        }
        self.follows.iter_mut().for_each(|follow| follow.retry_if_lost(&mut self.network));
        Ok(())
    }

    fn record(&mut self, checked: Result<CheckResult, String>) {
        self.report.queries += 1;
        match checked {
            Ok(CheckResult {
                online_rows,
                recalled_rows,
                reachable,
                reached,
                missing,
                estimated,
                pruned,
                copied,
                stale,
            }) => {
                (self.reachable, self.reached) = (self.reachable + reachable, self.reached + reached);
                self.report.owners_stale += stale;
                self.report.owners_pruned += pruned;
                self.report.owners_copied += copied;
                let totals = &mut self.report.totals;
                totals.online_rows += online_rows;
                totals.recalled_rows += recalled_rows;
                totals.reachable += reachable;
                totals.reached += reached;
                totals.missing += missing;
                totals.estimated += estimated;
                self.report.partial_answers += u64::from(missing > 0);
            }
            Err(fault) => {
                self.report.wrong_answers += 1;
                self.complain(&fault);
            }
        }
    }

    fn complain(&mut self, fault: &str) {
        if self.report.faults.len() < 10 {
            self.report.faults.push(format!(
                "seed {}, at {:.1?}: {fault}",
                self.seed,
                self.network.elapsed()
            ));
        }
    }

    /// First with the absent owners still away; after faults, also with everybody back.
    fn converge(&mut self) -> Result<(), String> {
        self.network.links = Links::default();
        self.network.machines.iter_mut().for_each(|machine| machine.crashes_at_store = false);
        // Without a relay, the peers that cannot be dialled would stay apart. All know the founder.
        if self.network.topology.is_some() && !self.network.machines[0].is_running() {
            faults::bring_back(&mut self.network, 0);
        }
        self.settle("with some owners away", |run| run.pending.is_empty())?;
        if self.setup.churn.is_some() {
            return Ok(());
        }
        for has_joined in [true, false] {
            let away =
                self.network.away().filter(|peer| self.network.machines[*peer].has_joined == has_joined);
            away.collect::<Vec<_>>().into_iter().for_each(|peer| faults::bring_back(&mut self.network, peer));
            self.settle("with the owners back", |_| true)?;
        }
        self.follows.retain(|follow| !self.network.removed.contains(&follow.coordinator));
        self.settle("with every followed query complete", |run| {
            run.follows.iter().all(|follow| follow.is_complete(&run.network))
        })?;
        for follow in std::mem::take(&mut self.follows) {
            self.report.follows += 1;
            self.report.deposits += follow.hinted(&self.network) as u64;
            self.network.judge_follow(&follow).into_iter().for_each(|checked| self.record(checked));
        }
        self.network.audit_disks()?;
        self.require_complete_answer()?;
        self.network.audit_workspaces()
    }

    /// With every owner back and the network settled, there is no excuse left.
    fn require_complete_answer(&mut self) -> Result<(), String> {
        let Some(coordinator) = self.network.ready().choose(&mut self.random) else { return Ok(()) };
        let question = Question::new(0..DOMAIN)?;
        let request = question.ask(&mut self.network, coordinator);
        let has_ended = |network: &Network| {
            network
                .request_stats(request)
                .has_ended()
                .then_some(())
                .ok_or("the last query was never answered")
        };
        self.network.run_until(STEP, OVERDUE + self.network.travel(), has_ended)?;
        let checked = self.network.judge(&question, request).ok_or("the last query failed")?;
        let is_partial = checked.as_ref().is_ok_and(|checked| checked.missing > 0);
        self.record(checked);
        if is_partial { Err("an answer is partial with every owner back".to_owned()) } else { Ok(()) }
    }

    fn settle(&mut self, stage: &str, is_done: impl Fn(&Self) -> bool) -> Result<(), String> {
        let end =
            self.network.elapsed() + CONVERGENCE_LIMIT * self.setup.slowdown + 8 * self.network.travel();
        loop {
            (0..(4 * TICK * self.setup.slowdown).div_duration_f64(STEP) as u32)
                .try_for_each(|_| self.step())?;
            let done = if is_done(self) { Ok(()) } else { Err("it is still waiting".to_owned()) };
            let network = &self.network;
            match done
                .and_then(|()| network.audit())
                .and_then(|()| network.audit_liveness())
                .and_then(|()| network.audit_replica_sets())
                .and_then(|()| network.audit_indexes())
                .and_then(|()| network.audit_views())
            {
                Err(fault) if network.elapsed() >= end => {
                    return Err(format!("the network did not settle {stage}: {fault}"));
                }
                Err(_) => {}
                Ok(()) => return Ok(()),
            }
        }
    }
}
