//! One peer's three roles, and what passes between them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use trawl_model::{PeerId, Random, Time};
use trawl_overlay::{Key, Region};
use trawl_sql::Scan;

use crate::asker::{self, MAX_PROBES};
use crate::holder::Holder;
use crate::owner::{Desk, Owner};
use crate::trust::{Lapsed, Trust};
use crate::{
    Ack, Answer, Cell, CellSet, Env, Hosting, Index, IndexGossip, IndexId, IndexSnapshot, IndexStats,
    Invalidation, LookupReply, Message, Output, Progress, PullEntries, Search, Skipped, Update,
};

pub struct Indexer {
    indexes: Vec<Arc<Index>>,
    trust: Trust,
    owner: Owner,
    holder: Holder,
    outputs: Vec<Output>,
    random: Random,
    demand: u32,
}

/// What a message leaves for the caller to do.
pub enum Received {
    Nothing,
    /// Finish it, and send the finding back.
    Answer(Box<Answer>),
    /// [Hand it to](Indexer::on_lookup_reply) its search.
    LookupReply(Box<LookupReply>),
}

impl Indexer {
    /// `incarnation` must grow with each start of the same peer. `budget` is in bytes of tuple entries.
    pub fn new(incarnation: u32, budget: usize, mut random: Random) -> Self {
        let (indexes, trust, outputs, demand) = Default::default();
        let (owner, holder) = (Owner::new(Random::from_rng(&mut random)), Holder::new(incarnation, budget));
        Self { indexes, trust, owner, holder, outputs, random, demand }
    }

    fn as_owner<T>(&mut self, world: &Env<'_>, act: impl FnOnce(&mut Owner, &mut Desk<'_>) -> T) -> T {
        act(&mut self.owner, &mut Desk { world, trust: &mut self.trust, outputs: &mut self.outputs })
    }

    pub fn take_outputs(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.outputs)
    }

    pub fn indexes(&self) -> &[Arc<Index>] {
        &self.indexes
    }

    /// These are now the network's indexes.
    pub fn define(&mut self, world: &Env<'_>, indexes: Vec<Arc<Index>>) {
        self.holder.define(world.now, &indexes);
        self.as_owner(world, |owner, desk| owner.define(desk, &indexes));
        self.indexes = indexes;
    }

    /// Whether there is no index, and has been none lately, so that writes are of no concern.
    pub fn is_idle(&self) -> bool {
        self.owner.is_idle()
    }

    /// `region` is this peer's keys, if it is to hold any. Without `may_call`, calls on owners wait for a later tick.
    pub fn tick(
        &mut self,
        world: &Env<'_>,
        region: Option<Region>,
        may_call: bool,
        is_offline: impl Fn(PeerId) -> bool,
    ) {
        self.trust.forget_old(world.now);
        self.holder.tick(world, &self.trust, region, |index| self.owner.hot(index));
        // An owner that has not read its rows yet would have to dial every holder afterwards. Others take about as long.
        if may_call && !self.owner.awaits_first_reading() {
            // Calls would pile up at one that is only silent, and it would answer claims that are long outdated.
            let is_away = |owner| is_offline(owner) || self.trust.is_absent(owner);
            self.holder.call(world, is_away, &mut self.outputs);
        }
        self.as_owner(world, Owner::tick);
    }

    pub fn receive(&mut self, world: &Env<'_>, from: PeerId, message: Message) -> Received {
        match message {
            Message::Call(call) => {
                let updates = self.as_owner(world, |owner, desk| owner.answer_pull(desk, from, &call, false));
                self.outputs.push(Output::Send(from, Message::Updates(updates)));
            }
            Message::Updates(updates) => drop(self.apply(world, updates)),
            Message::Changes(updates) => {
                let acks = self.apply(world, updates);
                self.outputs.push(Output::Send(from, Message::Acks(acks)));
            }
            Message::Acks(acks) => self.as_owner(world, |owner, desk| owner.on_acks(desk, from, &acks)),
            Message::Lookup(lookup) if lookup.probes.len() <= MAX_PROBES => {
                self.hear(world, &lookup.invalidations);
                let mut answer = self.holder.answer(world, &self.trust, &lookup);
                let is_news = |retraction: &Invalidation| {
                    lookup.holders.iter().any(|holder| retraction.concerns(*holder))
                        && !lookup.invalidations.contains(retraction)
                };
                answer.finding.invalidations = self.trust.recent(world.now).filter(is_news).collect();
                return Received::Answer(Box::new(answer));
            }
            Message::Lookup(_) => {}
            Message::LookupReply(finding) => return Received::LookupReply(finding),
        }
        Received::Nothing
    }

    /// The owner's part in an [`Output::Broadcast`].
    pub fn answer_pull(&mut self, world: &Env<'_>, holder: PeerId, call: &PullEntries) -> Vec<Update> {
        self.as_owner(world, |owner, desk| owner.answer_pull(desk, holder, call, true))
    }

    /// Takes in owners' updates, such as those that a broadcast has brought back.
    pub fn apply(&mut self, world: &Env<'_>, updates: Vec<Update>) -> Vec<Ack> {
        let apply = |update: Update| {
            self.hear(world, &update.invalidations);
            self.holder.apply(world.now, update)
        };
        updates.into_iter().map(apply).collect()
    }

    pub fn on_unreachable(&mut self, world: &Env<'_>, peer: PeerId) {
        self.as_owner(world, |owner, desk| owner.on_unreachable(desk, peer));
    }
}

/// The owner's database.
impl Indexer {
    /// It may have changed.
    pub fn on_changed(&mut self, world: &Env<'_>) {
        self.as_owner(world, Owner::on_changed);
    }

    /// The result of [`Output::Read`], with one reading for each order, or `None` if it failed, and
    /// the processor time that it took.
    pub fn on_read(&mut self, world: &Env<'_>, readings: Option<Vec<IndexSnapshot>>, cost: Duration) {
        self.as_owner(world, |owner, desk| owner.on_read(desk, readings, cost));
    }

    /// Every change before this is in every later answer of every reachable peer. While there is such a
    /// time, call [`Indexer::retransmit`] four times a second.
    pub fn oldest_pending_ack(&self) -> Option<Time> {
        self.owner.oldest_pending_ack()
    }

    pub fn retransmit(&mut self, world: &Env<'_>) {
        self.as_owner(world, Owner::retransmit);
    }

    pub fn on_invalidated(&mut self, since: Time) {
        self.owner.on_invalidated(since);
    }

    /// Takes back all entries, as a peer that is about to stop should.
    pub fn withdraw(&mut self, world: &Env<'_>) {
        self.as_owner(world, Owner::withdraw);
    }

    /// Takes back whatever an earlier run has published. Every peer must hear it before the first write.
    pub fn invalidate_earlier_runs(&mut self, world: &Env<'_>) -> Invalidation {
        self.as_owner(world, |owner, desk| owner.issue(desk, None))
    }

    pub fn note_sampled(&mut self, index: IndexId) {
        self.owner.note_sampled(index);
    }
}

/// Roll calls.
impl Indexer {
    pub fn hear<'a>(&mut self, world: &Env<'_>, invalidations: impl IntoIterator<Item = &'a Invalidation>) {
        for retraction in invalidations {
            if self.trust.hear(*retraction, world.now) && retraction.concerns(world.me) {
                self.holder.void(world.now, Some(retraction.owner));
            }
        }
    }

    /// This peer's answer to a roll call. Holders that were absent from the last one do not take this one's
    /// result, so invalidations for them are left out.
    pub fn report(
        &self,
        world: &Env<'_>,
        was_absent: impl Fn(PeerId) -> bool,
        is_offline: impl Fn(PeerId) -> bool,
    ) -> IndexGossip {
        let figures = |index: &Arc<Index>| {
            let live = world.owners.iter().copied().filter(|owner| !is_offline(*owner));
            let mut figures = self.holder.stats(index.id, world, live);
            figures.merge(&self.owner.stats(index.id, world.now));
            (index.id, figures)
        };
        IndexGossip {
            invalidations: self
                .trust
                .to_repeat(world.now)
                .filter(|retraction| !retraction.holder.is_some_and(&was_absent))
                .collect(),
            is_void: false,
            has_doubters: !self.trust.is_current(world.now),
            indexes: self.indexes.iter().map(figures).collect(),
            claims: self.holder.news(world.now).map(|claim| (world.me, claim)).collect(),
        }
    }

    /// Takes in the result of a roll call that this peer `answered` at that time. The call must have ended
    /// within three seconds, and must not have told anyone that this peer was absent from the one before.
    pub fn on_heartbeat_round(
        &mut self,
        world: &Env<'_>,
        answered: Time,
        absent: impl Iterator<Item = PeerId>,
        bulletin: Arc<IndexGossip>,
    ) {
        if bulletin.is_void {
            return;
        }
        self.hear(world, &bulletin.invalidations);
        bulletin.claims.iter().for_each(|(holder, claim)| self.owner.note_claim(world.now, *holder, claim));
        match self.trust.renew(answered, absent, bulletin) {
            Lapsed::Everyone => self.holder.void(world.now, None),
            Lapsed::Owners(owners) => {
                owners.into_iter().for_each(|owner| self.holder.void(world.now, Some(owner)))
            }
        }
        let is_gone =
            |holder: &PeerId| self.trust.is_absent(*holder) || world.owners.binary_search(holder).is_err();
        let gone: BTreeSet<PeerId> = self.owner.holders().filter(is_gone).collect();
        self.as_owner(world, |owner, desk| owner.let_lapse(desk, &gone));
    }

    /// From the last roll call.
    pub fn stats(&self, index: IndexId) -> Option<&IndexStats> {
        self.trust.stats(index)
    }
}

/// Queries.
impl Indexer {
    /// Plans a search, to be [advanced](Indexer::advance) until it is done. `id` must be new. The `offline`
    /// owners are spared nothing. Without `is_query` it only finds out who would be asked.
    pub fn search(
        &self,
        id: u64,
        scan: &Arc<Scan>,
        is_query: bool,
        patience: Duration,
        offline: impl FnOnce() -> BTreeSet<PeerId>,
    ) -> Result<Search, Skipped> {
        let probes = asker::plan(&self.indexes, scan).ok_or(Skipped::NoIndex)?;
        Ok(Search::new(id, Arc::clone(scan), probes, is_query, patience, offline()))
    }

    pub fn on_lookup_reply(
        &mut self,
        world: &Env<'_>,
        search: &mut Search,
        holder: PeerId,
        finding: LookupReply,
    ) {
        finding.claims.iter().for_each(|claim| self.owner.note_claim(world.now, holder, claim));
        self.hear(world, &finding.invalidations);
        search.on_lookup_reply(holder, finding);
    }

    pub fn advance(&mut self, world: &Env<'_>, search: &mut Search) -> Progress {
        search.advance(&mut asker::Desk {
            world,
            trust: &self.trust,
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
    pub fn rival(&self, now: Time, me: PeerId, index: IndexId, cell: Cell) -> f32 {
        let claims = self.owner.claims(index, CellSet::between(cell, cell), now);
        claims
            .iter()
            .filter(|(host, _)| *host != me)
            .filter_map(|(_, claim)| claim.weight(cell))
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

    /// The next roll calls tell the askers. A copy without weight is deleted some time after that.
    pub fn reweigh(&mut self, now: Time, index: IndexId, cell: Cell, weight: f32) {
        self.holder.reweigh(now, index, cell, weight);
    }
}
