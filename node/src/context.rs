//! What every part of a node works with: who and when it is, what it knows, and its pending effects.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use trawl_index::{Env, IndexGossip, Indexer, Invalidation};
use trawl_model::{PeerId, Random, Time, WallTime};
use trawl_overlay::Overlay;
use trawl_placement::Balancer;
use trawl_replica::views::{self, Views};
use trawl_replica::{AbsenceBitmap, Estimate, Liveness, Replicas};
use trawl_sampling::Sampler;
use trawl_sql::{Scan, Selection};

use crate::indexing::Roll;
use crate::interface::Alarm;
use crate::message::Body;
use crate::roll_call::Calling;
use crate::strain::Strain;
use crate::{
    Catalog, Config, Definition, Effect, JobId, MemberRecord, Message, Outcome, Refusal, RequestId, Timer,
};

pub(crate) struct Context {
    pub(crate) me: PeerId,
    pub(crate) now: Time,
    pub(crate) random: Random,
    pub(crate) catalog: Catalog,
    pub(crate) overlay: Overlay,
    pub(crate) liveness: Liveness,
    pub(crate) replicas: Replicas,
    pub(crate) views: Box<Views>,
    /// Whether `views` needs calling.
    pub(crate) has_views: bool,
    pub(crate) sampler: Sampler,
    pub(crate) strain: Strain,
    /// Queries that an index or the shortcut has kept from being broadcast. Their footprints would all lie in one place,
    /// from where averaging takes long, so the next roll call scatters them.
    pub(crate) unscattered: u32,
    pub(crate) indexer: Indexer,
    pub(crate) balancer: Box<Balancer>,
    /// Takes back what this peer's last run has published. It goes out with the announcement of this one.
    pub(crate) arrival: Option<Invalidation>,
    pub(crate) notices: VecDeque<Notice>,
    /// The last reading of the calendar clock, and when it was taken.
    pub(crate) clock: (WallTime, Time),
    /// How far that has been set back.
    pub(crate) clock_setback: Duration,
    last_job: u64,
    effects: Vec<Effect>,
}

/// Something that one part of the node has come across, for another to act on.
pub(crate) enum Notice {
    /// This peer's entry was reissued, because the network held a later version of it.
    Reissued(Arc<MemberRecord>),
    Merged(Arc<MemberRecord>),
    /// A definition has changed.
    Defined,
    RollCall(Arc<Calling>),
    Rolled(Roll),
    /// The keeper has been asked to run this.
    Scanned(Arc<Scan>),
}

impl Context {
    pub(crate) fn new(config: Config) -> Self {
        let Config { entry, incarnation, catalog, overlay, replicas, views, mut random, .. } = config;
        let indexer = Indexer::new(incarnation, config.index_budget, Random::from_rng(&mut random));
        let balancer = Balancer::new(entry.id, incarnation, config.capacity, Random::from_rng(&mut random));
        Self {
            me: entry.id,
            now: Time::START,
            random,
            catalog,
            overlay,
            liveness: Liveness::default(),
            replicas,
            views: Box::new(views),
            has_views: false,
            sampler: Sampler::default(),
            strain: Strain::default(),
            indexer,
            balancer: Box::new(balancer),
            arrival: None,
            unscattered: 0,
            notices: VecDeque::new(),
            clock: Default::default(),
            clock_setback: Duration::ZERO,
            last_job: u64::from(incarnation) << 40,
            effects: Vec::new(),
        }
    }

    pub(crate) fn is_neighbour(&self, peer: PeerId) -> bool {
        self.overlay.neighbours().any(|neighbour| neighbour == peer)
    }

    pub(crate) fn offline(&self) -> BTreeSet<PeerId> {
        self.liveness.offline().collect()
    }

    /// Whether this peer looks after the indexes.
    pub(crate) fn is_keeper(&self) -> bool {
        self.overlay.region().is_some_and(|region| region.contains(0))
    }

    pub(crate) fn with_indexer<T>(&mut self, act: impl FnOnce(&mut Indexer, &Env<'_>) -> T) -> T {
        self.refresh_ring();
        let (owners, estimates) = (self.liveness.ring().owners(), self.sampler.estimates());
        // An estimate that has not settled yet may be far off.
        let enrolled = owners.len().max(1) as f64;
        let size = estimates.map_or(enrolled, |estimates| estimates.size.clamp(enrolled / 4.0, enrolled));
        let churn =
            estimates.map_or(0.0, |estimates| (estimates.join_rate + estimates.departure_rate).min(size));
        let catalog = self.catalog.digest().entries;
        act(
            &mut self.indexer,
            &Env { me: self.me, now: self.now, overlay: self.overlay.kind(), owners, catalog, size, churn },
        )
    }

    pub(crate) fn with_views<T>(&mut self, act: impl FnOnce(&mut Views, &views::Env<'_>) -> T) -> T {
        self.refresh_ring();
        let (catalog, today) = (&self.catalog, self.wall_time() + self.clock_setback);
        let sharer = |owner, table: &str| {
            catalog.get(owner).filter(|entry| entry.shares(table)).map(|entry| entry.name.as_str())
        };
        let (me, now, liveness) = (self.me, self.now, &self.liveness);
        let result = act(
            &mut self.views,
            &views::Env { me, now, today, liveness, catalog: catalog.digest().entries, sharer: &sharer },
        );
        self.has_views = !self.views.is_idle();
        self.effects.extend(
            self.views
                .take_ops()
                .into_iter()
                .map(|(copy, chore)| Effect::Chore { copy, chore: Box::new(chore) }),
        );
        for (to, message) in self.views.take_outbox() {
            self.send(to, Body::View(Box::new(message)));
        }
        result
    }

    pub(crate) fn define_views(&mut self) {
        self.views.define(self.catalog.views().cloned());
        self.has_views = !self.views.is_idle();
    }

    /// The owner's file may have changed.
    pub(crate) fn on_changed(&mut self) {
        self.with_indexer(Indexer::on_changed);
        if self.has_views {
            self.with_views(Views::on_changed);
        }
    }

    /// What this peer has to say about the indexes. `last` is the attendance that the caller sent along.
    pub(crate) fn bulletin(&mut self, last: Option<&AbsenceBitmap>) -> Option<IndexGossip> {
        if self.indexer.is_idle() {
            return None;
        }
        self.refresh_ring();
        let (absent, offline) = (last.and_then(|last| self.liveness.absent_from(last)), self.offline());
        let was_absent = |peer| absent.as_ref().is_some_and(|absent| absent.binary_search(&peer).is_ok());
        Some(self.with_indexer(|indexer, world| {
            indexer.report(world, was_absent, |owner| offline.contains(&owner))
        }))
    }

    pub(crate) fn hear(&mut self, invalidations: &[Invalidation]) {
        if !self.indexer.is_idle() {
            self.with_indexer(|indexer, world| indexer.hear(world, invalidations));
        }
    }

    pub(crate) fn define(&mut self, definition: Arc<Definition>) {
        if self.catalog.define(&definition) {
            self.notices.push_back(Notice::Defined);
            self.emit(Effect::StoreDefinition(definition));
        }
    }

    pub(crate) fn wall_time(&self) -> WallTime {
        self.clock.0 + self.now.since(self.clock.1)
    }

    /// The roster takes time to rebuild, so it follows the catalog only when it is needed.
    pub(crate) fn refresh_ring(&mut self) {
        if self.liveness.ring().digest() != self.catalog.digest().members {
            self.liveness.set_ring(self.catalog.ring().clone());
        }
    }

    pub(crate) fn adopt(&mut self, attendance: AbsenceBitmap) {
        self.liveness.adopt(attendance, self.now, Duration::ZERO);
        self.replicas.note_liveness(&self.liveness);
    }

    pub(crate) fn snapshot(&mut self) -> Option<(AbsenceBitmap, Duration)> {
        self.refresh_ring();
        self.liveness.snapshot(self.now)
    }

    pub(crate) fn take_briefing(&mut self, attendance: AbsenceBitmap, age: Duration) {
        self.refresh_ring();
        if self.liveness.read(&attendance, self.me).is_some() && !self.liveness.is_current(self.now) {
            self.liveness.adopt(attendance, self.now, age);
            self.liveness.note_return(self.me, self.now);
        }
    }

    /// From this peer's copy of the owner's metadata.
    pub(crate) fn estimate(&self, owner: PeerId, selections: &[Selection]) -> Option<Estimate> {
        let entry = self.catalog.get(owner)?;
        self.replicas.estimate(owner, |metadata| metadata.matching(selections, &entry.name, &entry.tables))
    }

    pub(crate) fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub(crate) fn reply(&mut self, request: RequestId, outcome: Result<Outcome, trawl_sql::Error>) {
        self.emit(Effect::Reply { request, outcome: outcome.map(Box::new) });
    }

    pub(crate) fn send(&mut self, to: PeerId, body: Body) {
        self.emit(Effect::Send { to, message: Message(body) });
    }

    pub(crate) fn set_timer(&mut self, after: Duration, alarm: Alarm) {
        self.emit(Effect::SetTimer { after, timer: Timer(alarm) });
    }

    pub(crate) fn new_job(&mut self) -> JobId {
        self.last_job += 1;
        JobId(self.last_job)
    }

    pub(crate) fn take_effects(&mut self) -> Vec<Effect> {
        for (to, message) in self.overlay.take_outbox() {
            let sample = self.is_neighbour(to).then(|| self.sampler.sample_for(to));
            let rumour = sample.as_ref().and_then(|_| self.balancer.gossip(self.now)).map(Box::new);
            self.send(to, Body::Overlay { message, digest: self.catalog.digest(), sample, rumour });
        }
        self.effects.extend(self.replicas.take_changes().into_iter().map(Effect::StoreMetadata));
        for (to, message) in self.replicas.take_outbox() {
            self.send(to, Body::Replica(message));
        }
        std::mem::take(&mut self.effects)
    }

    pub(crate) fn own_entry(&self) -> Option<Arc<MemberRecord>> {
        self.catalog.get(self.me).cloned()
    }

    /// Merges an entry that came from another peer.
    pub(crate) fn learn(&mut self, entry: Arc<MemberRecord>) {
        match self.own_entry().filter(|_| entry.id == self.me) {
            None => self.record(entry),
            Some(_) if entry.is_tombstone() => {
                self.record(entry);
                self.emit(Effect::Refused(Refusal::Removed));
            }
            // Only this peer may describe itself. Its folder was restored from a backup, or copied.
            Some(own) if entry.version >= own.version && entry != own => {
                if entry.address != own.address {
                    self.emit(Effect::CheckForTwin { address: entry.address.clone() });
                }
                let reissued = Arc::new(own.superseding(&entry));
                self.record(Arc::clone(&reissued));
                self.notices.push_back(Notice::Reissued(reissued));
            }
            Some(_) => {}
        }
    }

    /// Records how this peer looks now, under a new version if that differs from before.
    pub(crate) fn revise_own_entry(&mut self, mut entry: MemberRecord) -> Arc<MemberRecord> {
        let current = self.own_entry();
        entry.version = current.as_ref().map_or(0, |current| current.version);
        if current.as_deref() != Some(&entry) {
            entry.version = (entry.version + 1).min(u64::MAX - 1);
        }
        let entry = Arc::new(entry);
        self.record(Arc::clone(&entry));
        entry
    }

    pub(crate) fn record(&mut self, entry: Arc<MemberRecord>) {
        if let Some(merged) = self.catalog.merge(entry) {
            self.notices.push_back(Notice::Merged(Arc::clone(&merged)));
            self.emit(Effect::Store(merged));
        }
    }
}
