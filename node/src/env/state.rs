//! Who and when a peer is, what it knows of the others, and its pending effects.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Random, Time, WallTime};
use trawl_overlay::{Key, Overlay};
use trawl_replica::Liveness;
use trawl_sampling::Sampler;

use super::health::LocalHealth;
use super::links::{Links, link_budget};
use crate::catalog::{Access, Catalog, Definition, Fingerprint, MemberRecord};
use crate::interface::{Effect, Missing, Reason, Timer, TimerKind, Work};
use crate::wire::{Header, JobId, Keys, Message, QueryId, Wire};

pub(crate) struct Env {
    pub(crate) me: PeerId,
    pub(crate) now: Time,
    /// The last reading of the calendar clock, and when it was taken.
    pub(crate) clock: (WallTime, Time),
    pub(crate) random: Random,
    pub(crate) keys: Arc<dyn Keys>,
    /// The public half of the network key.
    pub(crate) network: Vec<u8>,
    pub(crate) catalog: Catalog,
    pub(crate) overlay: Overlay,
    pub(crate) liveness: Liveness,
    pub(crate) sampler: Sampler,
    pub(crate) health: LocalHealth,
    pub(crate) links: Links,
    /// A key that each of these members held when it last said so.
    pub(super) known_keys: BTreeMap<PeerId, Key>,
    pub(crate) max_direct_combined_owners: usize,
    pub(crate) events: VecDeque<CatalogEvent>,
    pub(crate) effects: Vec<Effect>,
    last_number: u64,
    /// Its stored record was from before those were signed.
    started_unsigned: bool,
}

pub(crate) enum CatalogEvent {
    /// This peer's record was reissued, because the network held a later version of it.
    Reissued(Arc<MemberRecord>),
    Removed(PeerId),
    /// A definition has changed.
    Defined,
}

impl Env {
    pub(crate) fn new(
        me: PeerId,
        incarnation: u32,
        keys: Arc<dyn Keys>,
        network: Vec<u8>,
        catalog: Catalog,
        overlay: Overlay,
        random: Random,
    ) -> Self {
        Self {
            me,
            now: Time::START,
            clock: Default::default(),
            random,
            keys,
            network,
            started_unsigned: catalog.get(me).is_some_and(|own| own.signature.is_none()),
            catalog,
            overlay,
            liveness: Liveness::default(),
            sampler: Sampler::default(),
            health: LocalHealth::default(),
            links: Links::default(),
            known_keys: BTreeMap::new(),
            max_direct_combined_owners: 0,
            events: VecDeque::new(),
            effects: Vec::new(),
            last_number: u64::from(incarnation) << 40,
        }
    }

    pub(crate) fn wall_time(&self) -> WallTime {
        self.clock.0 + self.now.since(self.clock.1)
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.catalog.digests().fingerprint()
    }

    pub(crate) fn is_neighbour(&self, peer: PeerId) -> bool {
        self.overlay.neighbours().any(|neighbour| neighbour == peer)
    }

    /// The time to add to a wait for `peer`'s answer.
    pub(crate) fn allowance(&self, peer: PeerId) -> Duration {
        self.links.allowance(&self.catalog, peer)
    }

    /// The time to add to a wait for what crosses the overlay and comes back.
    pub(crate) fn slack(&self) -> Duration {
        self.links.slack(&self.catalog)
    }

    /// Whether `peer` has a reservation here, and so a direct link.
    pub(crate) fn is_relay_of(&self, peer: PeerId) -> bool {
        self.catalog.get(peer).is_some_and(|record| record.access.relays.contains(&self.me))
    }

    /// Whether a peer may have a link to every member.
    pub(crate) fn fits_budget(&self) -> bool {
        self.catalog.len() <= link_budget(self.catalog.len())
    }

    /// How many peers one task may dial at a time. In a large network that leaves room for the overlay, and for another task.
    pub(crate) fn max_dials(&self) -> usize {
        link_budget(self.catalog.len()) / if self.fits_budget() { 1 } else { 3 }
    }

    /// Whether there are other owners, and this peer is in touch with none of them.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.catalog.len() > 1 && self.overlay.neighbours().next().is_none()
    }

    /// Whether it holds the first key, and so does what one peer must do for all.
    pub(crate) fn is_leader(&self) -> bool {
        self.overlay.region().is_some_and(|region| region.contains(0))
    }

    pub(crate) fn offline(&self) -> BTreeSet<PeerId> {
        self.liveness.offline().collect()
    }

    pub(crate) fn missing(&self, owner: PeerId, reason: Reason) -> Missing {
        Missing { owner: Some(owner), name: self.catalog.name_of(owner), reason, estimate: None }
    }

    /// The ring takes time to rebuild, so it follows the catalog only when it is needed.
    pub(crate) fn refresh_ring(&mut self) {
        if self.liveness.ring().digest() != self.catalog.digests().members {
            self.liveness.set_ring(self.catalog.ring().clone());
        }
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(crate) fn new_query(&mut self) -> QueryId {
        QueryId { origin: self.me, number: self.next_number() }
    }

    pub(crate) fn emit(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub(crate) fn send(&mut self, to: PeerId, body: &impl Wire) {
        self.emit(Effect::Send { to, message: Message::new(None, body) });
    }

    pub(crate) fn send_for(&mut self, header: &Header, to: PeerId, body: &impl Wire) {
        self.emit(Effect::Send { to, message: Message::new(Some(header), body) });
    }

    pub(crate) fn set_timer(&mut self, after: Duration, kind: TimerKind) {
        self.emit(Effect::SetTimer { after, timer: Timer(kind) });
    }

    pub(crate) fn run(&mut self, query: QueryId, work: Work, budget: Duration) -> JobId {
        let job = JobId(self.next_number());
        self.emit(Effect::Run { job, query, work, budget });
        job
    }

    /// Takes it if it is news, unless it lacks an admin's signature that it needs.
    pub(crate) fn define(&mut self, definition: Arc<Definition>) {
        if definition.version > self.catalog.version_of(&definition.key)
            && self.catalog.has_room_for(&definition)
            && definition.is_authorized(&*self.keys, &self.network, self.catalog.roster())
            && self.catalog.define(&definition)
        {
            self.events.push_back(CatalogEvent::Defined);
            self.emit(Effect::StoreDefinition(definition));
        }
    }

    pub(crate) fn own_record(&self) -> Option<Arc<MemberRecord>> {
        self.catalog.get(self.me).cloned()
    }

    /// Merges a record that came from another peer, unless it is forged or no member's.
    pub(crate) fn learn(&mut self, record: Arc<MemberRecord>) {
        let known = self.catalog.record(record.id);
        let is_news = known
            .is_none_or(|known| known.version < record.version || (record.id == self.me && *known != record));
        // This peer may have issued one before it began to sign, and forgotten it since.
        let is_unproven = record.id == self.me && record.signature.is_none();
        if !is_news || !record.is_authentic(&*self.keys, known.filter(|_| !is_unproven).map(Arc::as_ref)) {
            return;
        }
        match self.own_record().filter(|_| record.id == self.me) {
            None if is_unproven => {}
            None if self.catalog.admits(&*self.keys, &self.network, &record) => {
                if self.own_record().is_some() && self.catalog.record(record.id).is_none() {
                    self.emit(Effect::NewMember(record.id));
                }
                self.merge(record);
            }
            None => {}
            // Only this peer may describe itself. Its folder was restored from a backup, or copied.
            Some(own) if record.version >= own.version => {
                // Anyone could have written it. Peers that hold it still need a higher version.
                let record = if is_unproven && !self.started_unsigned {
                    Arc::new(MemberRecord { version: record.version, ..MemberRecord::clone(&own) })
                } else {
                    record
                };
                if record.address != own.address {
                    self.emit(Effect::CheckForDuplicate { address: record.address.clone() });
                }
                let reissued = Arc::new(own.superseding(&record).signed(&*self.keys));
                self.merge(Arc::clone(&reissued));
                self.events.push_back(CatalogEvent::Reissued(reissued));
            }
            Some(_) => {}
        }
    }

    /// Records how this peer looks now, under a new version if that differs from before.
    pub(crate) fn revise_own_record(&mut self, revised: MemberRecord) -> Arc<MemberRecord> {
        let current = self.own_record();
        let version = current.as_ref().map_or(0, |current| current.version);
        let unchanged = MemberRecord { version, ..revised }.signed(&*self.keys);
        if let Some(current) = current.filter(|current| **current == unchanged) {
            return current;
        }
        let version = (version + 1).min(u64::MAX - 1);
        let record = Arc::new(MemberRecord { version, ..unchanged }.signed(&*self.keys));
        self.merge(Arc::clone(&record));
        record
    }

    /// Returns this peer's new record, if that has changed it.
    pub(crate) fn move_to(&mut self, address: String, access: Access) -> Option<Arc<MemberRecord>> {
        let own = self.own_record().filter(|own| own.address != address || own.access != access)?;
        Some(self.revise_own_record(MemberRecord { address, access, ..MemberRecord::clone(&own) }))
    }

    fn merge(&mut self, record: Arc<MemberRecord>) {
        if let Some(merged) = self.catalog.merge(record) {
            self.emit(Effect::Store(merged));
        }
    }
}
