//! From a process that has just started to a peer that every reachable peer's queries include.
//!
//! A newcomer joins; a returning peer looks for two members, since one may have been removed meanwhile and keep that quiet.
//! Either fetches the catalog, and announces itself to everyone
//! in it, which also tells them that it is online. Then it compares catalogs again and tells anyone new. Of two
//! simultaneous newcomers, the one that finishes announcing last is thus sure to learn of the other, so neither is ready
//! before both know.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sampling::{Event, Footprint};

use super::{ANNOUNCE_TIMEOUT, Announce, Piggyback, Rejection};
use crate::catalog::{Access, CompareCatalog, MemberRecord, Requester};
use crate::env::{Env, in_ticks};
use crate::interface::{Effect, Missing, Refusal, Route};
use crate::scatter::{Scatter, Scatters, Targets, Ticket, erase};
use crate::wire::{Kind, Traffic, Wire};

/// Ticks to wait for one bootstrap peer.
const JOIN_TICKS: u32 = 20;
/// Ticks after which a returning peer stops looking for a member, or waiting for its place in the overlay.
const SHORT_WAIT_TICKS: u32 = 4;
/// Ticks to wait for the catalog of a peer that has just been heard from.
const CATALOG_TICKS: u32 = 20;
/// Members that a returning peer tries in its first tick. The number doubles with each tick.
const FIRST_CONTACTS: usize = 3;
/// Members in the overlay whose catalogs a returning peer fetches before it serves anyone, if there are as many.
const CONTACTS: usize = 2;
/// Rounds of announcements, after which pings are left to spread the news.
const MAX_ROUNDS: u32 = 4;

#[derive(Serialize, Deserialize)]
pub(crate) struct JoinRequest(Arc<MemberRecord>);

#[derive(Serialize, Deserialize)]
pub(crate) struct JoinReply(Result<(), Refusal>);

impl Wire for JoinRequest {
    const KIND: Kind = Kind(12);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl Wire for JoinReply {
    const KIND: Kind = Kind(13);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

pub(crate) struct Startup<P: Piggyback> {
    phase: Phase<P>,
    /// Ticks spent in this phase.
    ticks: u32,
    arrival: Option<P::Arrival>,
    /// A move during a join. It waits, because a bootstrap peer may hold the first record already.
    moved: Option<(String, Access)>,
    /// A peer in the overlay, which passes announcements on until this one is in it too.
    contact: Option<PeerId>,
}

enum Phase<P: Piggyback> {
    New {
        record: Box<MemberRecord>,
        bootstrap: Vec<PeerId>,
    },
    /// The last of the bootstrap peers is being asked.
    Joining {
        record: Arc<MemberRecord>,
        bootstrap: Vec<PeerId>,
    },
    Contacting {
        untried: Vec<PeerId>,
        waiting: BTreeSet<PeerId>,
        found: Vec<PeerId>,
    },
    Announcing(Round, Ticket<Announce<P>>),
    Confirming(Round),
    EnteringOverlay,
    Over,
}

struct Round {
    told: BTreeSet<PeerId>,
    number: u32,
}

/// The bootstrap peer's side.
pub(crate) fn consider_join(env: &mut Env, from: PeerId, JoinRequest(record): JoinRequest) {
    if record.id != from || env.own_record().is_none() {
        return;
    }
    let is_taken = env.catalog.members().any(|other| other.name == record.name && other.id != from);
    let reply = JoinReply(if is_taken { Err(Refusal::NameTaken(record.name.clone())) } else { Ok(()) });
    if !is_taken {
        env.learn(record);
    }
    env.send(from, &reply);
}

fn compare(env: &mut Env, peer: PeerId) {
    env.send(peer, &CompareCatalog::new(&env.catalog, Requester::Startup));
}

impl<P: Piggyback> Startup<P> {
    pub(crate) fn new(record: MemberRecord, bootstrap: Vec<PeerId>) -> Self {
        Self {
            phase: Phase::New { record: Box::new(record), bootstrap },
            ticks: 0,
            arrival: None,
            moved: None,
            contact: None,
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }

    /// Whether it may not know yet who has been removed while it was away.
    pub(crate) fn is_catching_up(&self) -> bool {
        matches!(self.phase, Phase::New { .. } | Phase::Contacting { .. })
    }

    fn enter(&mut self, phase: Phase<P>) -> Phase<P> {
        self.ticks = 0;
        std::mem::replace(&mut self.phase, phase)
    }

    pub(crate) fn begin(&mut self, env: &mut Env, scatters: &mut Scatters, arrival: P::Arrival) {
        let Phase::New { record, bootstrap } = &self.phase else { return };
        self.arrival = Some(arrival);
        if env.catalog.is_removed(env.me) {
            return self.refuse(env, Refusal::Removed);
        }
        if !bootstrap.is_empty() {
            let record =
                Arc::new(MemberRecord { version: 1, ..MemberRecord::clone(record) }.signed(&*env.keys));
            return self.join(env, record, bootstrap.iter().rev().copied().collect());
        }
        let stored = env
            .own_record()
            .map_or_else(|| MemberRecord::clone(record), |stored| stored.sharing(record.shared(), None));
        env.revise_own_record(MemberRecord {
            name: record.name.clone(),
            address: record.address.clone(),
            access: record.access.clone(),
            certificate: record.certificate.clone(),
            ..stored
        });
        if env.overlay.is_joined() {
            return drop(self.enter(Phase::EnteringOverlay));
        }
        let mut untried: Vec<PeerId> = env.catalog.ids().filter(|id| *id != env.me).collect();
        untried.shuffle(&mut env.random);
        // The last are tried first.
        untried.sort_by_key(|peer| env.catalog.is_dialable(*peer));
        self.enter(Phase::Contacting { untried, waiting: BTreeSet::new(), found: Vec::new() });
        self.contact_more(env, scatters, FIRST_CONTACTS);
    }

    pub(crate) fn on_moved(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        address: String,
        access: Access,
    ) {
        match &mut self.phase {
            Phase::New { record, .. } => (record.address, record.access) = (address, access),
            Phase::Joining { .. } => self.moved = Some((address, access)),
            // Its announcement is still to come.
            Phase::Contacting { .. } => drop(env.move_to(address, access)),
            _ => {
                if let Some(record) = env.move_to(address, access) {
                    let scatter = self.to_everyone(env);
                    let announcement = erase(Announce::<P>::new(env, record, None));
                    scatters.start_for(env, None, announcement, scatter);
                }
            }
        }
    }

    fn to_everyone(&self, env: &Env) -> Scatter {
        let route = self.contact.filter(|_| !env.overlay.is_joined()).map_or(Route::Overlay, Route::Through);
        Scatter { route, ..Scatter::to(Targets::Live, ANNOUNCE_TIMEOUT) }
    }

    fn join(&mut self, env: &mut Env, record: Arc<MemberRecord>, bootstrap: Vec<PeerId>) {
        match bootstrap.last() {
            Some(peer) => env.send(*peer, &JoinRequest(Arc::clone(&record))),
            None => return self.refuse(env, Refusal::NoBootstrapPeer),
        }
        self.enter(Phase::Joining { record, bootstrap });
    }

    fn try_next_bootstrap_peer(&mut self, env: &mut Env) {
        if let Phase::Joining { record, mut bootstrap } = self.enter(Phase::Over) {
            bootstrap.pop();
            self.join(env, record, bootstrap);
        }
    }

    fn refuse(&mut self, env: &mut Env, refusal: Refusal) {
        self.enter(Phase::Over);
        env.emit(Effect::Refused(refusal));
    }

    /// Another peer has refused a connection. Only a newcomer takes its word, and then only if no other could know better.
    pub(crate) fn on_rejected(
        &mut self,
        env: &mut Env,
        by: PeerId,
        Rejection { refusal, evidence }: Rejection,
    ) {
        match &self.phase {
            _ if matches!(refusal, Refusal::UnknownTicket | Refusal::CannotAdmit) => {}
            Phase::New { bootstrap, .. } | Phase::Joining { bootstrap, .. } if bootstrap.contains(&by) => {
                self.refuse(env, refusal)
            }
            _ => env.learn_entries(&evidence),
        }
    }

    pub(crate) fn on_join_reply(&mut self, env: &mut Env, from: PeerId, JoinReply(reply): JoinReply) {
        let Phase::Joining { bootstrap, .. } = &self.phase else { return };
        match reply {
            _ if bootstrap.last() != Some(&from) => {}
            Ok(()) => compare(env, from),
            Err(refusal) => self.refuse(env, refusal),
        }
    }

    fn contact_more(&mut self, env: &mut Env, scatters: &mut Scatters, count: usize) {
        let Phase::Contacting { untried, waiting, .. } = &mut self.phase else { return };
        for peer in untried.split_off(untried.len().saturating_sub(count)) {
            waiting.insert(peer);
            compare(env, peer);
        }
        if waiting.is_empty() {
            self.stop_contacting(env, scatters);
        }
    }

    fn stop_contacting(&mut self, env: &mut Env, scatters: &mut Scatters) {
        let Phase::Contacting { found, .. } = &self.phase else { return };
        let contact = found.iter().copied().find(|peer| !env.catalog.is_removed(*peer));
        self.proceed(env, scatters, contact);
    }

    /// There is nothing more to wait for from `peer`.
    fn try_another(&mut self, env: &mut Env, scatters: &mut Scatters, peer: PeerId) {
        if let Phase::Contacting { waiting, .. } = &mut self.phase
            && waiting.remove(&peer)
        {
            self.contact_more(env, scatters, 1);
        }
    }

    pub(crate) fn on_compared(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        peer: PeerId,
        is_in_overlay: bool,
    ) {
        match &mut self.phase {
            // The newcomer is a member from here: with fewer records it would not know what it lacks.
            Phase::Joining { record, bootstrap } if bootstrap.last() == Some(&peer) => {
                env.revise_own_record(MemberRecord::clone(record));
                self.moved.take().and_then(|(address, access)| env.move_to(address, access));
                env.emit(Effect::Joined);
                self.proceed(env, scatters, Some(peer));
            }
            Phase::Contacting { found, waiting, .. } if is_in_overlay && !found.contains(&peer) => {
                found.push(peer);
                found.retain(|peer| !env.catalog.is_removed(*peer));
                waiting.remove(&peer);
                if found.len() >= CONTACTS {
                    self.stop_contacting(env, scatters);
                } else if waiting.is_empty() {
                    self.contact_more(env, scatters, 1);
                }
            }
            Phase::Contacting { .. } => self.try_another(env, scatters, peer),
            Phase::Confirming(_) if self.contact == Some(peer) => self.tell_newcomers(env, scatters),
            _ => {}
        }
    }

    /// The catalog is as good as it will get. `contact` is a peer in the overlay, if any was found.
    fn proceed(&mut self, env: &mut Env, scatters: &mut Scatters, contact: Option<PeerId>) {
        self.contact = contact;
        let scatter = Scatter { footprint: Some(Footprint::of(Event::Join, 1.0)), ..self.to_everyone(env) };
        self.announce(env, scatters, Round { told: env.catalog.ids().collect(), number: 1 }, scatter);
    }

    fn announce(&mut self, env: &mut Env, scatters: &mut Scatters, round: Round, scatter: Scatter) {
        let Some(record) = env.own_record() else { return };
        let announcement = Announce::new(env, record, self.arrival.clone());
        let ticket = scatters.start(env, announcement, scatter);
        self.enter(Phase::Announcing(round, ticket));
    }

    /// If an announcement has ended, returns those that it did not reach.
    pub(crate) fn poll(&mut self, env: &mut Env, scatters: &mut Scatters) -> Option<Vec<Missing>> {
        let Phase::Announcing(_, ticket) = &self.phase else { return None };
        let unaware = scatters.take(ticket)?.map(|gathered| gathered.missing).unwrap_or_default();
        match self.enter(Phase::Over) {
            Phase::Announcing(round @ Round { number: ..MAX_ROUNDS, .. }, _)
                if let Some(contact) = self.contact =>
            {
                compare(env, contact);
                self.enter(Phase::Confirming(round));
            }
            Phase::Announcing(..) => self.enter_overlay(env),
            other => self.phase = other,
        }
        Some(unaware)
    }

    fn tell_newcomers(&mut self, env: &mut Env, scatters: &mut Scatters) {
        let Phase::Confirming(mut round) = self.enter(Phase::Over) else { return };
        let newcomers: Vec<PeerId> = env.catalog.ids().filter(|id| round.told.insert(*id)).collect();
        if newcomers.is_empty() || env.own_record().is_none() {
            return self.enter_overlay(env);
        }
        let scatter = Scatter::to(Targets::Only(newcomers), ANNOUNCE_TIMEOUT);
        self.announce(env, scatters, Round { number: round.number + 1, ..round }, scatter);
    }

    fn enter_overlay(&mut self, env: &mut Env) {
        env.overlay.enter(self.contact);
        self.enter(Phase::EnteringOverlay);
    }

    /// Queries reach an owner that is not in the overlay, too, so readiness does not wait long for that.
    pub(crate) fn check_readiness(&mut self, env: &mut Env) {
        if matches!(self.phase, Phase::EnteringOverlay)
            && (env.overlay.is_joined() || self.ticks >= SHORT_WAIT_TICKS)
        {
            self.enter(Phase::Over);
            env.emit(Effect::Ready);
        }
    }

    pub(crate) fn on_unreachable(&mut self, env: &mut Env, scatters: &mut Scatters, peer: PeerId) {
        match &mut self.phase {
            Phase::Joining { bootstrap, .. } if bootstrap.last() == Some(&peer) => {
                self.try_next_bootstrap_peer(env)
            }
            Phase::Contacting { .. } => self.try_another(env, scatters, peer),
            Phase::Confirming(_) if self.contact == Some(peer) => self.enter_overlay(env),
            _ => {}
        }
    }

    pub(crate) fn tick(&mut self, env: &mut Env, scatters: &mut Scatters) {
        self.ticks = self.ticks.saturating_add(1);
        let patience = in_ticks(env.links.any_allowance());
        match &self.phase {
            Phase::Joining { .. } if self.ticks >= JOIN_TICKS + 4 * patience => {
                self.try_next_bootstrap_peer(env)
            }
            // The request or its answer may have been lost.
            Phase::Joining { record, bootstrap }
                if self.ticks.is_multiple_of(SHORT_WAIT_TICKS + patience) =>
            {
                bootstrap
                    .last()
                    .into_iter()
                    .for_each(|peer| env.send(*peer, &JoinRequest(Arc::clone(record))));
            }
            Phase::Contacting { .. } if self.ticks >= SHORT_WAIT_TICKS + patience => {
                self.stop_contacting(env, scatters)
            }
            Phase::Contacting { .. } if self.ticks < SHORT_WAIT_TICKS => {
                self.contact_more(env, scatters, FIRST_CONTACTS << self.ticks)
            }
            Phase::Confirming(_) if self.ticks >= CATALOG_TICKS + patience => self.enter_overlay(env),
            _ => {}
        }
    }
}
