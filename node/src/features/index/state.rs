//! Wires the index to the catalog, the scatter-gather, the heartbeat rounds and the driver.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use trawl_index::{IndexGossip, IndexId, Indexer, Invalidation, Message, PruneResult, Received, Update};
use trawl_model::{PeerId, Time};
use trawl_overlay::Region;
use trawl_replica::AbsenceBitmap;
use trawl_replica::views::Views;
use trawl_sql::{Error, Scan};

use super::PullEntries;
use super::environment::{for_index, gossip, has_restricted_index};
use super::invalidations::Invalidations;
use super::leader::IndexLeader;
use super::searches::{Reply, Searches};
use super::writes::Writes;
use crate::env::Env;
use crate::interface::{Effect, Output, Work};
use crate::scatter::{MAX_TIMEOUT, Scatter, Scatters, Targets, Ticket};
use crate::wire::{self, Header, JobId, Kind, QueryId, Traffic, Wire};

/// How long owners have to answer a holder's pull. A silent branch is given up sooner, and its owners are asked again.
const PULL_TIMEOUT: Duration = Duration::from_secs(15);
/// Ticks between two exchanges of load with the overlay, and of demand with the sampler.
const EXCHANGE_PERIOD: u32 = 8;

/// A heartbeat round that this peer answered, and that renews the leases on entries.
pub(crate) struct LeaseRound {
    pub(crate) answered: Time,
    pub(crate) overrun: Duration,
    pub(crate) absent: AbsenceBitmap,
    pub(crate) gossip: Arc<IndexGossip>,
}

pub(crate) struct Indexing {
    pub(crate) indexer: Indexer,
    pub(crate) leader: IndexLeader,
    pub(crate) writes: Writes,
    searches: Searches,
    reading: Option<JobId>,
    pulls: Vec<Ticket<PullEntries>>,
    pub(crate) invalidations: Invalidations,
    /// Messages from this peer to itself.
    loopback: VecDeque<(Option<Header>, Message)>,
    /// Kept while there is no index, so that a first one need not wait for a round.
    last_round: Option<LeaseRound>,
    ticks: u32,
}

impl Wire for Message {
    const KIND: Kind = Kind(30);
    const TRAFFIC: Traffic = Traffic::Index;
}

impl Indexing {
    pub(crate) fn new(indexer: Indexer) -> Self {
        let (leader, writes, searches, reading, pulls, invalidations, loopback, last_round) =
            Default::default();
        Self {
            indexer,
            leader,
            writes,
            searches,
            reading,
            pulls,
            invalidations,
            loopback,
            last_round,
            ticks: 0,
        }
    }

    /// Returns the invalidation of what this peer's earlier runs have published.
    pub(crate) fn start(&mut self, env: &mut Env) -> Invalidation {
        let invalidation = self.indexer.invalidate_earlier_runs(&for_index(env));
        self.invalidations.note_issued(env.now, &[invalidation]);
        self.on_defined(env);
        invalidation
    }

    pub(crate) fn stop(&mut self, env: &mut Env) {
        self.indexer.withdraw(&for_index(env));
    }

    pub(crate) fn on_defined(&mut self, env: &mut Env) {
        let indexes: Vec<_> = env.catalog.indexes().cloned().collect();
        env.sampler.set_subjects(env.now, indexes.iter().map(|index| (index.id.0, index.cells.count())));
        self.indexer.define(&for_index(env), indexes);
        self.last_round.take().into_iter().for_each(|round| self.on_round(env, round));
    }

    pub(crate) fn on_changed(&mut self, env: &mut Env) {
        self.indexer.on_changed(&for_index(env));
    }

    pub(crate) fn on_restrictions(&mut self, env: &mut Env) {
        if !self.indexer.is_idle() {
            self.indexer.on_grants(&for_index(env));
        }
    }

    pub(crate) fn on_invalidations(&mut self, env: &mut Env, invalidations: &[Invalidation]) {
        if !self.indexer.is_idle() {
            self.indexer.apply_invalidations(&for_index(env), invalidations);
        }
    }

    pub(crate) fn gossip(&self, env: &mut Env, absent: Option<&AbsenceBitmap>) -> Option<IndexGossip> {
        gossip(&self.indexer, env, absent)
    }

    pub(crate) fn on_round(&mut self, env: &mut Env, round: LeaseRound) {
        env.refresh_ring();
        if self.indexer.is_idle() {
            self.last_round = Some(round);
        } else if let Some(absent) = env.liveness.absent_from(&round.absent) {
            self.indexer.on_heartbeat_round(
                &for_index(env),
                (round.answered, round.overrun),
                absent.into_iter(),
                round.gossip,
            );
        }
    }

    /// A peer that is no member holds nothing.
    pub(crate) fn tick(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        is_member: bool,
        is_balanced: bool,
    ) {
        self.ticks = self.ticks.wrapping_add(1);
        let indexer = &mut self.indexer;
        if indexer.is_idle() {
            return;
        }
        self.invalidations.tick(env, scatters);
        let (region, offline) = (env.overlay.region().filter(|_| is_member), env.offline());
        // Every holder of a new index pulls from every owner, which is much for peers that share a machine.
        let may_pull = self.pulls.is_empty() && env.health.allows_more(&mut env.random);
        indexer.tick(&for_index(env), region, may_pull, |owner| offline.contains(&owner));
        env.sampler.spread(env.now, |subject| indexer.demand(IndexId(subject), env.now));
        if self.ticks.is_multiple_of(EXCHANGE_PERIOD) {
            // The overlay knows no capacities, and would move hot cells against the balancer.
            env.overlay.weigh(indexer.load(env.now, !is_balanced));
            for index in indexer.indexes().to_vec() {
                indexer.set_demand(index.id, env.sampler.distribution(index.id.0));
            }
            if is_member {
                self.leader.review(env, scatters, indexer);
            }
        }
    }

    /// Begins to find the owners that need not run the scan. Without `is_query` it only finds out who they would be.
    /// Returns the result if no index is of use, and otherwise leaves it for [`Self::next_pruned`].
    pub(crate) fn prune(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        header: Header,
        scan: &Arc<Scan>,
        is_query: bool,
        timeout: Duration,
    ) -> Option<PruneResult> {
        let started = self.searches.start(env, &self.indexer, header, scan, is_query, timeout);
        started.map(|search| self.advance_search(env, scatters, search)).err().map(|result| *result)
    }

    pub(crate) fn next_pruned(&mut self) -> Option<(QueryId, PruneResult)> {
        self.searches.finished.pop_first()
    }

    pub(crate) fn cancel(&mut self, query: QueryId) {
        self.searches.cancel(query);
    }

    pub(crate) fn is_searching(&self, search: u64) -> bool {
        self.searches.is_open(search)
    }

    pub(crate) fn advance_search(&mut self, env: &mut Env, scatters: &mut Scatters, search: u64) {
        let header = self.searches.advance(env, &mut self.indexer, search);
        self.take_outputs(env, scatters, header.as_ref().map(|header| (search, header)));
    }

    pub(crate) fn receive(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        from: PeerId,
        header: Option<Header>,
        message: Message,
        size: u64,
    ) {
        match (self.indexer.receive(&for_index(env), from, message), header) {
            (Received::Answer(answer), Some(header)) if header.query.origin == from => self
                .searches
                .answer(env, from, header, *answer)
                .into_iter()
                .for_each(|reply| self.reply(env, reply)),
            (Received::LookupReply(reply), _) => {
                let search = reply.search();
                self.searches.on_reply(env, &mut self.indexer, from, *reply, size);
                self.advance_search(env, scatters, search);
            }
            (Received::Nothing | Received::Answer(_), _) => {}
        }
    }

    pub(crate) fn awaits(&self, job: JobId) -> bool {
        self.reading == Some(job) || self.searches.is_scanning(job)
    }

    pub(crate) fn on_done(&mut self, env: &mut Env, job: JobId, result: Result<Output, Error>) {
        if self.reading.take_if(|running| *running == job).is_none() {
            return self
                .searches
                .on_scanned(job, result)
                .into_iter()
                .for_each(|reply| self.reply(env, reply));
        }
        match result {
            Ok(Output::Snapshots(snapshots, cost)) => {
                self.indexer.on_read(&for_index(env), Some(snapshots), cost)
            }
            _ => self.indexer.on_read(&for_index(env), None, Duration::ZERO),
        }
    }

    pub(crate) fn on_disconnected(&mut self, env: &mut Env, scatters: &mut Scatters, peer: PeerId) {
        self.searches
            .give_up_on(peer)
            .into_iter()
            .for_each(|search| self.advance_search(env, scatters, search));
    }

    pub(crate) fn on_unreachable(&mut self, env: &mut Env, scatters: &mut Scatters, peer: PeerId) {
        if !self.indexer.is_idle() {
            self.indexer.on_unreachable(&for_index(env), peer);
            self.on_disconnected(env, scatters, peer);
        }
    }

    /// Takes the results of its scatters that have finished.
    pub(crate) fn poll(&mut self, env: &mut Env, scatters: &mut Scatters) {
        let Self { indexer, invalidations, .. } = self;
        self.pulls.retain(|ticket| {
            scatters
                .take(ticket)
                .map(|outcome| indexer.apply(&for_index(env), outcome.unwrap_or_default().partial))
                .is_none()
        });
        invalidations.poll(env, scatters, indexer);
        self.leader.poll(env, scatters);
    }

    pub(crate) fn release_writes(&mut self, env: &mut Env, views: &Views) {
        self.writes.release(env, &self.indexer, &self.invalidations, views);
    }

    /// Does some of what is pending, and says whether there was anything.
    pub(crate) fn carry_out(&mut self, env: &mut Env, scatters: &mut Scatters) -> bool {
        if let Some((header, message)) = self.loopback.pop_front() {
            self.receive(env, scatters, env.me, header, message, 0);
            return true;
        }
        self.take_outputs(env, scatters, None) || self.leader.start_advised(env, scatters)
    }

    /// `search` is the one that any lookups are for, with its query's header. Says whether there were any outputs.
    fn take_outputs(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        search: Option<(u64, &Header)>,
    ) -> bool {
        use trawl_index::Output::*;
        let outputs = self.indexer.take_outputs();
        let has_any = !outputs.is_empty();
        for output in outputs {
            match output {
                Send(to, lookup @ Message::Lookup(_)) if let Some((search, header)) = search => {
                    let size = self.send(env, to, Some(header), lookup);
                    self.searches.on_lookup_sent(search, to, size);
                }
                Send(to, message) => _ = self.send(env, to, None, message),
                Read(specs) => {
                    let query = env.new_query();
                    self.reading = Some(env.run(query, Work::ReadIndexes(specs), MAX_TIMEOUT));
                }
                Broadcast(pull) => {
                    let scatter = Scatter::to(Targets::Region(Region::ALL), PULL_TIMEOUT);
                    self.pulls.push(scatters.start(env, PullEntries(pull, env.own_key()), scatter));
                }
                Invalidate { invalidations, since } => {
                    self.invalidations.broadcast(env, scatters, invalidations, since)
                }
            }
        }
        has_any
    }

    fn reply(&mut self, env: &mut Env, Reply { to, header, body }: Reply) {
        self.send(env, to, Some(&header), Message::LookupReply(Box::new(body)));
    }

    /// Returns the bytes that leave this peer.
    fn send(&mut self, env: &mut Env, to: PeerId, header: Option<&Header>, message: Message) -> u64 {
        if to == env.me {
            self.loopback.push_back((header.cloned(), message));
            return 0;
        }
        let traffic = if header.is_some() { Traffic::Lookup } else { Traffic::Index };
        let is_public = match &message {
            Message::Updates(updates) | Message::Changes(updates) => updates.iter().all(Update::is_public),
            Message::LookupReply(_) => !has_restricted_index(&env.catalog),
            Message::Pull(_) | Message::Acks(_) | Message::Lookup(_) => true,
        };
        let message = wire::Message { traffic, ..wire::Message::new(header, &message) };
        let size = message.bytes.len() as u64;
        // Hops can read what they pass on.
        if is_public {
            env.route(to, message)
        } else {
            env.emit(Effect::Send { to, message })
        }
        size
    }
}
