//! One peer's three roles, and what passes between them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use trawl_model::{PeerId, Random, Time};
use trawl_overlay::{Key, Region};
use trawl_sql::Scan;

use crate::coordinator::{self, MAX_PROBES};
use crate::env::MAX_TRAVEL;
use crate::holder::Holder;
use crate::lease_table::{Expired, LeaseTable};
use crate::owner::{Ctx, Owner};
use crate::{
    Ack, Answer, Cell, CellSet, Env, Hosting, Index, IndexGossip, IndexId, IndexSnapshot, IndexStats,
    Invalidation, LookupReply, Message, Output, Progress, PullEntries, Search, Skipped, Update,
};

pub struct Indexer {
    indexes: Vec<Arc<Index>>,
    lease_table: LeaseTable,
    owner: Owner,
    holder: Holder,
    outputs: Vec<Output>,
    random: Random,
    demand: u32,
}

/// What a message leaves for the caller to do.
pub enum Received {
    Nothing,
    /// Finish it, and send the reply back.
    Answer(Box<Answer>),
    /// [Hand it to](Indexer::on_lookup_reply) its search.
    LookupReply(Box<LookupReply>),
}

impl Indexer {
    /// `incarnation` must grow with each start of the same peer. `budget` is in bytes of tuple entries.
    pub fn new(incarnation: u32, budget: usize, mut random: Random) -> Self {
        let (indexes, lease_table, outputs, demand) = Default::default();
        let (owner, holder) = (Owner::new(Random::from_rng(&mut random)), Holder::new(incarnation, budget));
        Self { indexes, lease_table, owner, holder, outputs, random, demand }
    }

    fn as_owner<T>(&mut self, env: &Env<'_>, act: impl FnOnce(&mut Owner, &mut Ctx<'_>) -> T) -> T {
        act(&mut self.owner, &mut Ctx { env, lease_table: &mut self.lease_table, outputs: &mut self.outputs })
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn indexes(&self) -> &[Arc<Index>] {
        &self.indexes
    }

    /// These are now the network's indexes.
    pub fn define(&mut self, env: &Env<'_>, indexes: Vec<Arc<Index>>) {
        self.holder.define(env.now, &indexes);
        self.as_owner(env, |owner, ctx| owner.define(ctx, &indexes));
        self.indexes = indexes;
    }

    /// Whether there is no index, and has been none lately, so that writes are of no concern.
    pub fn is_idle(&self) -> bool {
        self.owner.is_idle()
    }

    /// `region` is this peer's keys, if it is to hold any. Without `may_pull`, pulls wait for a later tick.
    pub fn tick(
        &mut self,
        env: &Env<'_>,
        region: Option<Region>,
        may_pull: bool,
        is_offline: impl Fn(PeerId) -> bool,
    ) {
        self.lease_table.forget_old(env.now);
        self.holder.tick(env, &self.lease_table, region, |index| self.owner.hot(index));
        // An owner that has not read its rows yet would have to dial every holder afterwards. Others take about as long.
        if may_pull && !self.owner.awaits_first_snapshot() {
            // Pulls would queue up at one that is only silent, and it would answer assignments that are long
            // outdated.
            let is_away = |owner| is_offline(owner) || self.lease_table.is_absent(owner);
            self.holder.pull(env, is_away, &mut self.outputs);
        }
        self.as_owner(env, Owner::tick);
    }

    pub fn receive(&mut self, env: &Env<'_>, from: PeerId, message: Message) -> Received {
        match message {
            Message::Pull(pull) => {
                let updates = self.as_owner(env, |owner, ctx| owner.answer_pull(ctx, from, &pull, false));
                self.outputs.push(Output::Send(from, Message::Updates(updates)));
            }
            Message::Updates(updates) => drop(self.apply(env, updates)),
            Message::Changes(updates) => {
                let acks = self.apply(env, updates);
                self.outputs.push(Output::Send(from, Message::Acks(acks)));
            }
            Message::Acks(acks) => self.as_owner(env, |owner, ctx| owner.on_acks(ctx, from, &acks)),
            Message::Lookup(lookup) if lookup.probes.len() <= MAX_PROBES && lookup.travel <= MAX_TRAVEL => {
                self.apply_invalidations(env, &lookup.invalidations);
                let mut answer = self.holder.answer(env, &self.lease_table, from, &lookup);
                let is_new = |invalidation: &Invalidation| {
                    lookup.holders.iter().any(|holder| invalidation.concerns(*holder))
                        && !lookup.invalidations.contains(invalidation)
                };
                answer.reply.invalidations =
                    self.lease_table.recent(env.now, lookup.travel).filter(is_new).collect();
                return Received::Answer(Box::new(answer));
            }
            Message::Lookup(_) => {}
            Message::LookupReply(reply) => return Received::LookupReply(reply),
        }
        Received::Nothing
    }

    /// The owner's part in an [`Output::Broadcast`].
    pub fn answer_pull(&mut self, env: &Env<'_>, holder: PeerId, pull: &PullEntries) -> Vec<Update> {
        self.as_owner(env, |owner, ctx| owner.answer_pull(ctx, holder, pull, true))
    }

    /// For an answer to a broadcast that must not go back with the others.
    pub fn send_updates(&mut self, holder: PeerId, updates: Vec<Update>) {
        self.outputs.push(Output::Send(holder, Message::Updates(updates)));
    }

    /// Who may read what has changed.
    pub fn on_grants(&mut self, env: &Env<'_>) {
        self.holder.drop_denied(env);
        self.as_owner(env, Owner::on_grants);
    }

    /// Takes in owners' updates, such as those that a broadcast has brought back.
    pub fn apply(&mut self, env: &Env<'_>, updates: Vec<Update>) -> Vec<Ack> {
        let apply = |update: Update| {
            self.apply_invalidations(env, &update.invalidations);
            self.holder.apply(env, update)
        };
        updates.into_iter().map(apply).collect()
    }

    pub fn on_unreachable(&mut self, env: &Env<'_>, peer: PeerId) {
        self.as_owner(env, |owner, ctx| owner.on_unreachable(ctx, peer));
    }
}

/// The owner's database.
impl Indexer {
    /// It may have changed.
    pub fn on_changed(&mut self, env: &Env<'_>) {
        self.as_owner(env, Owner::on_changed);
    }

    /// The result of [`Output::Read`], with one snapshot for each [`ReadSpec`](crate::ReadSpec) or `None` if
    /// it failed, and the processor time that it took.
    pub fn on_read(&mut self, env: &Env<'_>, snapshots: Option<Vec<Option<IndexSnapshot>>>, cost: Duration) {
        self.as_owner(env, |owner, ctx| owner.on_read(ctx, snapshots, cost));
    }

    /// Every change before this is in every later answer of every reachable peer. While there is such a
    /// time, call [`Indexer::retransmit`] four times a second.
    pub fn oldest_pending_ack(&self) -> Option<Time> {
        self.owner.oldest_pending_ack()
    }

    pub fn retransmit(&mut self, env: &Env<'_>) {
        self.as_owner(env, Owner::retransmit);
    }

    pub fn on_invalidated(&mut self, since: Time) {
        self.owner.on_invalidated(since);
    }

    /// Invalidates all entries, as a peer that is about to stop should.
    pub fn withdraw(&mut self, env: &Env<'_>) {
        self.as_owner(env, Owner::withdraw);
    }

    /// Invalidates whatever an earlier run has published. Every peer must receive it before the first write.
    pub fn invalidate_earlier_runs(&mut self, env: &Env<'_>) -> Invalidation {
        self.as_owner(env, |owner, ctx| owner.issue(ctx, None))
    }

    pub fn note_sampled(&mut self, index: IndexId) {
        self.owner.note_sampled(index);
    }
}

/// Heartbeat rounds.
impl Indexer {
    pub fn apply_invalidations<'a>(
        &mut self,
        env: &Env<'_>,
        invalidations: impl IntoIterator<Item = &'a Invalidation>,
    ) {
        for invalidation in invalidations {
            if self.lease_table.hear(*invalidation, env.now) && invalidation.concerns(env.me) {
                self.holder.void(env.now, Some(invalidation.owner));
            }
        }
    }

    /// This peer's answer to a heartbeat round. Holders that were absent from the last one do not take this
    /// one's result, so invalidations for them are left out.
    pub fn report(
        &self,
        env: &Env<'_>,
        was_absent: impl Fn(PeerId) -> bool,
        is_offline: impl Fn(PeerId) -> bool,
    ) -> IndexGossip {
        let stats = |index: &Arc<Index>| {
            let live = env.owners.iter().copied().filter(|owner| !is_offline(*owner));
            let mut stats = self.holder.stats(index.id, env, live);
            let own = self.owner.stats(index.id, env.now);
            let is_public = env.readable_by(None, index)(env.me);
            stats.merge(&if is_public {
                own
            } else {
                IndexStats { is_behind: own.is_behind, ..IndexStats::default() }
            });
            (index.id, stats)
        };
        IndexGossip {
            invalidations: self
                .lease_table
                .to_repeat(env.now)
                .filter(|invalidation| !invalidation.holder.is_some_and(&was_absent))
                .collect(),
            is_void: false,
            has_expired_leases: !self.lease_table.is_current(env.now),
            indexes: self.indexes.iter().map(stats).collect(),
            assignments: self
                .holder
                .changed_assignments(env.now)
                .map(|assignment| (env.me, assignment))
                .collect(),
        }
    }

    /// Takes in the result of a heartbeat round that this peer `answered` at that time, with how much longer than
    /// three seconds it took. The round must not have told anyone that this peer was absent from the one before.
    pub fn on_heartbeat_round(
        &mut self,
        env: &Env<'_>,
        answered: (Time, Duration),
        absent: impl Iterator<Item = PeerId>,
        gossip: Arc<IndexGossip>,
    ) {
        if gossip.is_void {
            return;
        }
        self.apply_invalidations(env, &gossip.invalidations);
        gossip
            .assignments
            .iter()
            .for_each(|(holder, assignment)| self.owner.note_assignment(env.now, *holder, assignment));
        match self.lease_table.renew(answered, absent, gossip) {
            Expired::Everyone => self.holder.void(env.now, None),
            Expired::Owners(owners) => {
                owners.into_iter().for_each(|owner| self.holder.void(env.now, Some(owner)))
            }
        }
        let is_gone = |holder: &PeerId| {
            self.lease_table.is_absent(*holder) || env.owners.binary_search(holder).is_err()
        };
        let gone: BTreeSet<PeerId> = self.owner.holders().filter(is_gone).collect();
        self.as_owner(env, |owner, ctx| owner.expire_leases(ctx, &gone));
    }

    /// From the last heartbeat round.
    pub fn stats(&self, index: IndexId) -> Option<&IndexStats> {
        self.lease_table.stats(index)
    }
}

/// Queries.
impl Indexer {
    /// Plans a search, to be [advanced](Indexer::advance) until it is done. `id` must be new. The `offline`
    /// owners are never pruned. Without `is_query` it only finds out who would be asked.
    pub fn search(
        &self,
        id: u64,
        scan: &Arc<Scan>,
        is_query: bool,
        timeout: Duration,
        offline: impl FnOnce() -> BTreeSet<PeerId>,
    ) -> Result<Search, Skipped> {
        let probes = coordinator::plan(&self.indexes, scan).ok_or(Skipped::NoIndex)?;
        Ok(Search::new(id, Arc::clone(scan), probes, is_query, timeout, offline()))
    }

    pub fn on_lookup_reply(
        &mut self,
        env: &Env<'_>,
        search: &mut Search,
        holder: PeerId,
        reply: LookupReply,
    ) {
        reply
            .assignments
            .iter()
            .for_each(|assignment| self.owner.note_assignment(env.now, holder, assignment));
        self.apply_invalidations(env, &reply.invalidations);
        search.on_lookup_reply(holder, reply);
    }

    pub fn advance(&mut self, env: &Env<'_>, search: &mut Search) -> Progress {
        search.advance(&mut coordinator::Ctx {
            env,
            lease_table: &self.lease_table,
            directory: &mut self.owner,
            random: &mut self.random,
            demand: &mut self.demand,
            outputs: &mut self.outputs,
        })
    }
}

/// Sampling and load.
impl Indexer {
    /// Queries a second for each cell that this peer holds.
    pub fn demand(&self, index: IndexId, now: Time) -> Vec<(Cell, f32)> {
        self.holder.demand(index, now)
    }

    /// Queries a second for every cell, as sampled from all holders.
    pub fn set_demand(&mut self, index: IndexId, demand: Vec<f32>) {
        self.owner.set_demand(index, demand);
    }

    /// The load on each key that this peer holds.
    pub fn load(&self, now: Time, with_hot_cells: bool) -> Vec<(Key, f32)> {
        self.holder.load(now, with_hot_cells)
    }
}

/// Moving hot cells between hosts.
impl Indexer {
    /// The reads of hot cells that this peer's queries have asked for since the last call.
    pub fn take_demand(&mut self) -> u32 {
        std::mem::take(&mut self.demand)
    }

    /// The reads of each hot cell here since the last call.
    pub fn take_reads(&mut self) -> Vec<(IndexId, Cell, u32)> {
        self.holder.take_reads()
    }

    /// The same for the queries whose rows were read one by one, each with all its cells.
    pub fn take_heavy_queries(&mut self) -> Vec<(IndexId, CellSet, u32)> {
        self.holder.take_heavy_queries()
    }

    pub fn hosting(&self, index: IndexId, cell: Cell) -> Option<Hosting> {
        self.holder.hosting(index, cell)
    }

    /// The greatest weight that a host other than `me` is known to have for a cell.
    pub fn max_other_weight(&self, now: Time, me: PeerId, index: IndexId, cell: Cell) -> f32 {
        let assignments = self.owner.assignments(index, CellSet::between(cell, cell), now);
        assignments
            .iter()
            .filter(|(host, _)| *host != me)
            .filter_map(|(_, assignment)| assignment.weight(cell))
            .fold(0.0, f32::max)
    }

    /// Starts to copy a cell of about this size from its owners. False if the budget has no room for it.
    pub fn admit(&mut self, now: Time, index: IndexId, cell: Cell, bytes: usize) -> bool {
        self.holder.admit(now, index, cell, bytes)
    }

    /// Whether all these owners' entries for a hot cell are here.
    pub fn is_whole(&self, index: IndexId, cell: Cell, owners: impl Iterator<Item = PeerId>) -> bool {
        self.holder.is_whole(index, cell, owners)
    }

    /// The next heartbeat rounds tell the coordinators. A copy without weight is deleted some time after
    /// that.
    pub fn reweigh(&mut self, now: Time, index: IndexId, cell: Cell, weight: f32) {
        self.holder.reweigh(now, index, cell, weight);
    }
}
