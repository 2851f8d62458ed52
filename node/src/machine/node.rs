//! The state machine, and what can be seen of it.

use std::collections::VecDeque;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use trawl_index::{IndexId, Indexer};
use trawl_model::{PeerId, Random, Time};
use trawl_overlay::{Overlay, Region, TICK};
use trawl_placement::Balancer;
use trawl_replica::views::Views;
use trawl_replica::{Liveness, Replicas};
use trawl_sampling::Estimates;
use trawl_sql::{Error, Scan};

use super::messages::OverlayMessage;
use super::operations::{OPERATIONS, State};
use super::{Config, Input};
use crate::catalog::{Catalog, CompareCatalog, MemberRecord, RepairTrigger, Requester, Subject};
use crate::env::{CatalogEvent, Env, in_ticks};
use crate::features::balance::Balancing;
use crate::features::follows::{FollowLists, Hints};
use crate::features::index::Indexing;
use crate::features::replication::Replication;
use crate::features::{Features, RestrictionWatch};
use crate::interface::{Effect, Output, Timer, TimerKind};
use crate::membership::{
    HeartbeatRounds, Introduction, JoinCandidates, Startup, announce, confirm_removals, first_introduction,
};
use crate::query::Queries;
use crate::scatter::Scatters;
use crate::wire::{JobId, QueryId};

pub struct Node {
    pub(super) env: Env,
    pub(super) scatters: Scatters,
    pub(super) startup: Startup<Features>,
    pub(super) repair: RepairTrigger,
    pub(super) state: State,
    pub(super) queries: Queries,
    /// Before the roster had a certificate for it.
    pub(super) introduction: Introduction,
    /// What has come while it was catching up.
    pub(super) deferred: VecDeque<(PeerId, Vec<u8>)>,
    candidates: JoinCandidates,
    /// Since the overlay's last one, which comes every `slowdown`.
    ticks: u32,
    slowdown: u32,
    is_stopping: bool,
    pub(super) malformed_messages: u64,
}

impl Node {
    pub fn new(config: Config) -> Self {
        let Config {
            record,
            keys,
            enrolment,
            incarnation,
            mut catalog,
            overlay,
            replicas,
            views,
            slowdown,
            mut random,
            ..
        } = config;
        let indexer = Indexer::new(incarnation, config.index_budget, Random::from_rng(&mut random));
        let balancer = Balancer::new(record.id, incarnation, config.capacity, Random::from_rng(&mut random));
        let introduction = first_introduction(&*keys, &enrolment, record.id, &record.name);
        let record = MemberRecord { certificate: introduction.certificate(), ..record };
        let signed =
            record.certificate.as_ref().map(|_| catalog.sign_unsigned(&*keys, &*enrolment.keys, record.id));
        let mut env = Env::new(record.id, incarnation, keys, enrolment.network, catalog, overlay, random);
        env.effects.extend(signed.into_iter().flatten().map(Effect::StoreDefinition));
        env.max_direct_combined_owners = config.max_direct_combined_owners;
        let mut features = Features {
            indexing: Indexing::new(indexer),
            balancing: Balancing::new(balancer),
            replication: Replication { replicas, views: Box::new(views), clock_setback: Default::default() },
            follows: FollowLists::new(&env, config.follow_lists),
            hints: Hints::default(),
            restrictions: RestrictionWatch::new(&env.catalog),
            unsampled_queries: 0,
        };
        features.balancing.on_defined(&env);
        features.replication.on_defined(&env);
        env.refresh_ring();
        let mut queries = Queries::default();
        config
            .follows
            .into_iter()
            .for_each(|(id, checkpoint)| queries.resume_follow(&mut env, id, checkpoint));
        Self {
            ticks: env.random.random_range(0..slowdown.max(1)),
            env,
            scatters: Scatters::default(),
            startup: Startup::new(record, config.bootstrap),
            repair: RepairTrigger::default(),
            state: State { rounds: HeartbeatRounds::new(), features },
            queries,
            introduction,
            deferred: VecDeque::new(),
            candidates: JoinCandidates::default(),
            slowdown,
            is_stopping: false,
            malformed_messages: 0,
        }
    }

    pub fn catalog(&self) -> &Catalog {
        &self.env.catalog
    }

    pub fn overlay(&self) -> &Overlay {
        &self.env.overlay
    }

    pub fn liveness(&self) -> &Liveness {
        &self.env.liveness
    }

    pub fn estimates(&self) -> Option<Estimates> {
        self.env.sampler.estimates()
    }

    /// Queries a second for each cell of an index, as sampled.
    pub fn distribution(&self, index: IndexId) -> Vec<f32> {
        self.env.sampler.distribution(index.0)
    }

    pub fn indexer(&self) -> &Indexer {
        &self.state.features.indexing.indexer
    }

    pub fn balancer(&self) -> &Balancer {
        &self.state.features.balancing.balancer
    }

    pub fn replicas(&self) -> &Replicas {
        &self.state.features.replication.replicas
    }

    pub fn views(&self) -> &Views {
        &self.state.features.replication.views
    }

    /// Who follows the query that this very scan is of.
    pub fn follower_of(&self, scan: &Arc<Scan>) -> Option<PeerId> {
        let mut follows = self.state.features.follows.all();
        follows.find(|(_, spec)| Arc::ptr_eq(&spec.scan, scan)).map(|(coordinator, _)| coordinator)
    }

    /// Whether it must be told of [changes](Input::Changed).
    pub fn minds_changes(&self) -> bool {
        !self.indexer().is_idle() || !self.views().is_idle()
    }

    /// Whether there are other owners, and this peer is in touch with none of them.
    pub fn is_cut_off(&self) -> bool {
        self.env.is_cut_off()
    }

    /// Whether its link to `peer` should stay open even when it is idle, or past the [budget](crate::link_budget).
    pub fn needs_link(&self, peer: PeerId) -> bool {
        self.env.is_neighbour(peer)
    }

    /// How many it has dropped because they did not decode.
    pub fn malformed_messages(&self) -> u64 {
        self.malformed_messages
    }

    /// False if handing it back would do nothing, now or later.
    pub fn awaits(&self, Timer(kind): Timer) -> bool {
        match kind {
            TimerKind::Scatter(id) => self.scatters.is_open(id),
            TimerKind::Search(id) => self.state.features.indexing.is_searching(id),
            TimerKind::Tick | TimerKind::Retransmit => true,
        }
    }

    pub fn handle(&mut self, now: Time, input: Input) -> Vec<Effect> {
        self.env.now = now;
        let Self { env, scatters, startup, state: State { features, .. }, queries, .. } = self;
        match input {
            Input::Start => {
                env.set_timer(TICK, TimerKind::Tick);
                let arrival = features.indexing.start(env);
                startup.begin(env, scatters, arrival);
            }
            Input::Timer(Timer(TimerKind::Tick)) => self.tick(),
            Input::Timer(Timer(TimerKind::Scatter(id))) => scatters.on_timer(env, id),
            Input::Timer(Timer(TimerKind::Search(id))) => features.indexing.advance_search(env, scatters, id),
            Input::Timer(Timer(TimerKind::Retransmit)) => {
                features.indexing.writes.on_timer(env, &mut features.indexing.indexer)
            }
            Input::Message { from, .. } if from == env.me => {}
            Input::Message { from, bytes } => self.on_message(from, bytes),
            Input::Introduced { peer, key, introduction } => {
                let may_admit = self.may_admit();
                introduction.consider(
                    &mut self.env,
                    &mut self.scatters,
                    &Subject::new(peer, &key),
                    may_admit,
                );
            }
            Input::Rejected { by, rejection } => startup.on_rejected(env, by, rejection),
            Input::Moved { address, access } => startup.on_moved(env, scatters, address, access),
            Input::Link { peer, round_trip } => env.links.on_link(&env.catalog, peer, round_trip),
            Input::Progress(peer) => scatters.on_progress(env, peer),
            Input::Disconnected(peer) => {
                env.overlay.suspect(peer);
                scatters.on_disconnected(env, peer);
                features.indexing.on_disconnected(env, scatters, peer);
            }
            Input::Unreachable(peer) => {
                env.overlay.lose(peer);
                startup.on_unreachable(env, scatters, peer);
                scatters.on_unreachable(env, peer);
                features.indexing.on_unreachable(env, scatters, peer);
            }
            Input::Request { id, request } => {
                let refusal = self.serve(id, request).err();
                self.env
                    .effects
                    .extend(refusal.map(|error| Effect::Reply { request: id, reply: Err(error) }));
            }
            Input::Cancel(request) => {
                queries.cancel((env, scatters, features), request);
                scatters.cancel_request(env, request);
            }
            Input::Done { job, query, result } => self.on_done(job, query, result),
            Input::Copied { copy, result, cost } => {
                features.replication.with_views(env, |views, env| views.on_done(env, copy, result, cost))
            }
            Input::Changed => features.on_changed(env),
            Input::Analyzed(mut stats) => {
                // The table may have been restricted meanwhile.
                env.own_record().inspect(|own| stats.retain(|stats| !own.restrictions.limits(&stats.table)));
                features.replication.replicas.analyzed(env.wall_time(), stats)
            }
            Input::Clock { wall_time, setback } => {
                (env.clock, features.replication.clock_setback) = ((wall_time, now), setback);
                features.replication.replicas.set_time(wall_time);
            }
            Input::Stop => {
                features.indexing.stop(env);
                features.replication.stop(env);
                env.overlay.leave();
                self.is_stopping = true;
            }
        }
        while self.follow_up() {}
        self.finish()
    }

    fn on_done(&mut self, job: JobId, query: QueryId, result: Result<Output, Error>) {
        let Self { env, scatters, state, queries, .. } = self;
        let Some(result) = scatters.on_done(env, (&OPERATIONS, state), job, result) else { return };
        let features = &mut state.features;
        if features.indexing.awaits(job) {
            features.indexing.on_done(env, job, result);
        } else if features.hints.awaits(job) {
            features.hints.on_done(env, &mut features.replication.replicas, result);
        } else {
            queries.on_done((env, scatters, features), query, job, result);
        }
    }

    fn tick(&mut self) {
        let Self { env, scatters, state: State { rounds, features }, .. } = self;
        env.set_timer(TICK, TimerKind::Tick);
        env.refresh_ring();
        env.health.on_tick(env.now);
        env.links.review(&env.catalog);
        env.liveness.set_slack(env.slack());
        self.ticks += 1;
        if self.ticks >= self.slowdown * env.health.factor() {
            self.ticks = 0;
            let patience = in_ticks(env.links.any_allowance());
            let Env { overlay, catalog, liveness, sampler, me, now, .. } = env;
            self.candidates.tick(overlay.neighbours().next().is_some());
            overlay.tick(patience, |random| {
                self.candidates.draw(catalog, liveness, random).filter(|peer| peer != me)
            });
            let (neighbours, balancer) =
                (overlay.neighbours().collect::<Vec<PeerId>>(), &features.balancing.balancer);
            let (share, load) =
                (overlay.region().map_or(0.0, Region::fraction), [balancer.demand(), balancer.capacity()]);
            sampler.tick(*now, share, load, |peer| neighbours.contains(&peer));
        }
        self.startup.tick(env, scatters);
        if let Some(peer) = self.repair.tick(env.catalog.digests().all()) {
            env.send(peer, &CompareCatalog::new(&env.catalog, Requester::Repair));
        }
        let is_member = self.startup.is_over() && !env.catalog.is_removed(env.me) && !self.is_stopping;
        if !self.startup.is_catching_up() {
            features.tick(env, scatters, is_member);
        }
        if is_member {
            confirm_removals(env, scatters);
            rounds.tick(env, scatters);
            self.queries.tick((env, scatters, features));
        }
    }

    /// Does one thing that a part of the node has to do because another has moved on, and says whether there was any.
    fn follow_up(&mut self) -> bool {
        if let Some(event) = self.env.events.pop_front() {
            self.on_catalog_event(event);
            return true;
        }
        if self.state.features.follow_restrictions(&mut self.env)
            || self.scatters.execute_next(&mut self.env, &OPERATIONS, &mut self.state)
        {
            return true;
        }
        if !self.startup.is_catching_up()
            && let Some((from, bytes)) = self.deferred.pop_front()
        {
            self.on_message(from, bytes);
            return true;
        }
        let Self { env, scatters, startup, state, queries, .. } = self;
        let State { rounds, features } = state;
        if let Some(query) = scatters.next_finished() {
            if !queries.on_gathered((env, scatters, features), query) {
                startup
                    .poll(env, scatters)
                    .into_iter()
                    .for_each(|unaware| features.indexing.invalidations.note_unaware(env, &unaware));
                rounds.poll(env, scatters, features);
                features.indexing.poll(env, scatters);
                features.balancing.poll(env, scatters, &mut features.indexing.indexer);
            }
        } else if let Some((query, result)) = features.indexing.next_pruned() {
            queries.on_pruned((env, scatters, features), query, result);
        } else {
            return features.indexing.carry_out(env, scatters);
        }
        true
    }

    fn on_catalog_event(&mut self, event: CatalogEvent) {
        let (env, features) = (&mut self.env, &mut self.state.features);
        match event {
            CatalogEvent::Reissued(record) => announce::<Features>(env, &mut self.scatters, None, record),
            CatalogEvent::Defined => features.on_defined(env),
            CatalogEvent::Removed(member) => {
                env.overlay.lose(member);
                features.follows.on_removed(env, member);
            }
        }
    }

    /// Collects the effects of one input.
    fn finish(&mut self) -> Vec<Effect> {
        let (env, features) = (&mut self.env, &mut self.state.features);
        features.indexing.release_writes(env, &features.replication.views);
        self.startup.check_readiness(env);
        if self.is_stopping && env.overlay.has_left() {
            self.is_stopping = false;
            env.emit(Effect::Stopped);
        }
        for (to, message) in env.overlay.take_outbox() {
            let sample = env.is_neighbour(to).then(|| env.sampler.sample_for(to));
            let load = sample.as_ref().and_then(|_| features.balancing.balancer.gossip(env.now));
            let (catalog_digest, follows_digest) = (env.catalog.digests().all(), features.follows.digest());
            env.send(to, &OverlayMessage { message, catalog_digest, follows_digest, sample, load });
        }
        features.replication.flush(env);
        std::mem::take(&mut env.effects)
    }
}
