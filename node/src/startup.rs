//! From a process that has just started to a peer that every reachable peer's queries include.
//!
//! A newcomer enrols; a returning peer looks for company. Either fetches the catalog, and announces
//! itself to everyone in it, which also tells them that it is online. Then it compares
//! catalogs again and tells anyone new. Of two simultaneous newcomers, the one that finishes
//! announcing last is thus sure to learn of the other, so neither is ready before both know.

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::seq::SliceRandom;
use trawl_model::PeerId;

use crate::catalog::{self, Compared, Purpose};
use crate::context::Context;
use crate::fanout::{Fanouts, Origin};
use crate::message::Body;
use crate::{Effect, MemberRecord, Refusal};

/// Ticks to wait for one introducer.
const ENROL_TICKS: u32 = 20;
/// Ticks after which a returning peer stops looking for company, or waiting for a seat.
const SHORT_WAIT_TICKS: u32 = 4;
/// Ticks to wait for the catalog of a peer that has just been heard from.
const CATALOG_TICKS: u32 = 20;
/// Members that a returning peer tries in its first tick. The number doubles with each tick.
const FIRST_CONTACTS: usize = 3;
/// Rounds of announcements, after which pings are left to spread the news.
const MAX_ROUNDS: u32 = 4;

pub(crate) struct Startup {
    phase: Phase,
    /// Ticks spent in this phase.
    ticks: u32,
}

enum Phase {
    New {
        entry: MemberRecord,
        introducers: Vec<PeerId>,
    },
    /// The last of the introducers is being asked.
    Enrolling {
        entry: Arc<MemberRecord>,
        introducers: Vec<PeerId>,
    },
    Contacting(Contacting),
    Announcing(Round),
    Confirming(Round),
    Seating,
    Over,
}

struct Contacting {
    untried: Vec<PeerId>,
    waiting: BTreeSet<PeerId>,
}

struct Round {
    contact: Option<PeerId>,
    told: BTreeSet<PeerId>,
    number: u32,
}

/// The introducer's side.
pub(crate) fn consider_enrolment(context: &mut Context, from: PeerId, entry: Arc<MemberRecord>) {
    if entry.id != from || context.own_entry().is_none() {
        return;
    }
    let is_taken = context.catalog.entries().any(|other| other.name == entry.name && other.id != from);
    let verdict = if is_taken { Err(Refusal::NameTaken(entry.name.clone())) } else { Ok(()) };
    if verdict.is_ok() {
        context.learn(entry);
    }
    context.send(from, Body::Verdict(verdict));
}

impl Startup {
    pub(crate) fn new(entry: MemberRecord, introducers: Vec<PeerId>) -> Self {
        Self { phase: Phase::New { entry, introducers }, ticks: 0 }
    }

    fn enter(&mut self, phase: Phase) -> Phase {
        self.ticks = 0;
        std::mem::replace(&mut self.phase, phase)
    }

    pub(crate) fn begin(&mut self, context: &mut Context, fanouts: &mut Fanouts) {
        let Phase::New { entry, introducers } = &self.phase else { return };
        if context.catalog.is_removed(context.me) {
            return self.refuse(context, Refusal::Removed);
        }
        if !introducers.is_empty() {
            let entry = Arc::new(MemberRecord { version: 1, ..entry.clone() });
            return self.enrol(context, entry, introducers.iter().rev().copied().collect());
        }
        let stored =
            context.own_entry().map_or_else(|| entry.clone(), |stored| stored.sharing(entry.shared(), None));
        context.revise_own_entry(MemberRecord {
            name: entry.name.clone(),
            address: entry.address.clone(),
            ..stored
        });
        if context.overlay.is_seated() {
            return drop(self.enter(Phase::Seating));
        }
        let mut untried: Vec<PeerId> = context.catalog.ids().filter(|id| *id != context.me).collect();
        untried.shuffle(&mut context.random);
        self.enter(Phase::Contacting(Contacting { untried, waiting: BTreeSet::new() }));
        self.contact_more(context, fanouts, FIRST_CONTACTS);
    }

    fn enrol(&mut self, context: &mut Context, entry: Arc<MemberRecord>, introducers: Vec<PeerId>) {
        match introducers.last() {
            Some(introducer) => context.send(*introducer, Body::Enrol(Arc::clone(&entry))),
            None => return self.refuse(context, Refusal::NoIntroducer),
        }
        self.enter(Phase::Enrolling { entry, introducers });
    }

    fn try_next_introducer(&mut self, context: &mut Context) {
        if let Phase::Enrolling { entry, mut introducers } = self.enter(Phase::Over) {
            introducers.pop();
            self.enrol(context, entry, introducers);
        }
    }

    fn refuse(&mut self, context: &mut Context, refusal: Refusal) {
        self.enter(Phase::Over);
        context.emit(Effect::Refused(refusal));
    }

    pub(crate) fn on_verdict(&mut self, context: &mut Context, from: PeerId, verdict: Result<(), Refusal>) {
        let Phase::Enrolling { introducers, .. } = &self.phase else { return };
        match verdict {
            _ if introducers.last() != Some(&from) => {}
            Ok(()) => catalog::compare(context, from, Purpose::Startup),
            Err(refusal) => self.refuse(context, refusal),
        }
    }

    fn contact_more(&mut self, context: &mut Context, fanouts: &mut Fanouts, count: usize) {
        let Phase::Contacting(contacting) = &mut self.phase else { return };
        for peer in contacting.untried.split_off(contacting.untried.len().saturating_sub(count)) {
            contacting.waiting.insert(peer);
            catalog::compare(context, peer, Purpose::Startup);
        }
        if contacting.waiting.is_empty() {
            self.proceed(context, fanouts, None);
        }
    }

    /// `peer` is of no help.
    fn try_another(&mut self, context: &mut Context, fanouts: &mut Fanouts, peer: PeerId) {
        if let Phase::Contacting(contacting) = &mut self.phase
            && contacting.waiting.remove(&peer)
        {
            self.contact_more(context, fanouts, 1);
        }
    }

    pub(crate) fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }

    pub(crate) fn on_compared(&mut self, context: &mut Context, fanouts: &mut Fanouts, compared: Compared) {
        let Compared { peer, is_seated } = compared;
        match &mut self.phase {
            // The newcomer counts as enrolled from here: with fewer entries it would not know what it lacks.
            Phase::Enrolling { entry, introducers } if introducers.last() == Some(&peer) => {
                context.revise_own_entry(MemberRecord::clone(entry));
                context.emit(Effect::Enrolled);
                self.proceed(context, fanouts, Some(peer));
            }
            Phase::Contacting(_) if is_seated => self.proceed(context, fanouts, Some(peer)),
            Phase::Contacting(_) => self.try_another(context, fanouts, peer),
            Phase::Confirming(round) if round.contact == Some(peer) => self.tell_newcomers(context, fanouts),
            _ => {}
        }
    }

    /// The catalog is as good as it will get. `contact` is a seated peer, if any was found.
    fn proceed(&mut self, context: &mut Context, fanouts: &mut Fanouts, contact: Option<PeerId>) {
        let Some(entry) = context.own_entry() else { return };
        self.enter(Phase::Announcing(Round { contact, told: context.catalog.ids().collect(), number: 1 }));
        fanouts.announce(context, Origin::Startup, entry, contact);
    }

    pub(crate) fn on_announced(&mut self, context: &mut Context) {
        match self.enter(Phase::Over) {
            Phase::Announcing(round @ Round { contact: Some(contact), number: ..MAX_ROUNDS, .. }) => {
                catalog::compare(context, contact, Purpose::Startup);
                self.enter(Phase::Confirming(round));
            }
            Phase::Announcing(round) => self.seat(context, round.contact),
            other => self.phase = other,
        }
    }

    fn tell_newcomers(&mut self, context: &mut Context, fanouts: &mut Fanouts) {
        let Phase::Confirming(mut round) = self.enter(Phase::Over) else { return };
        let newcomers: Vec<PeerId> = context.catalog.ids().filter(|id| round.told.insert(*id)).collect();
        let Some(entry) = context.own_entry().filter(|_| !newcomers.is_empty()) else {
            return self.seat(context, round.contact);
        };
        self.enter(Phase::Announcing(Round { number: round.number + 1, ..round }));
        fanouts.announce_to(context, Origin::Startup, entry, newcomers);
    }

    fn seat(&mut self, context: &mut Context, contact: Option<PeerId>) {
        context.overlay.enter(contact);
        self.enter(Phase::Seating);
    }

    /// Queries reach an owner that has no seat, too, so readiness does not wait long for one.
    pub(crate) fn check_seat(&mut self, context: &mut Context) {
        if matches!(self.phase, Phase::Seating)
            && (context.overlay.is_seated() || self.ticks >= SHORT_WAIT_TICKS)
        {
            self.enter(Phase::Over);
            context.emit(Effect::Ready);
        }
    }

    pub(crate) fn on_unreachable(&mut self, context: &mut Context, fanouts: &mut Fanouts, peer: PeerId) {
        match &mut self.phase {
            Phase::Enrolling { introducers, .. } if introducers.last() == Some(&peer) => {
                self.try_next_introducer(context)
            }
            Phase::Contacting(_) => self.try_another(context, fanouts, peer),
            Phase::Confirming(round) if round.contact == Some(peer) => self.seat(context, Some(peer)),
            _ => {}
        }
    }

    pub(crate) fn tick(&mut self, context: &mut Context, fanouts: &mut Fanouts) {
        self.ticks = self.ticks.saturating_add(1);
        match &self.phase {
            Phase::Enrolling { .. } if self.ticks >= ENROL_TICKS => self.try_next_introducer(context),
            // The request or its answer may have been lost.
            Phase::Enrolling { entry, introducers } if self.ticks.is_multiple_of(SHORT_WAIT_TICKS) => {
                introducers
                    .last()
                    .into_iter()
                    .for_each(|peer| context.send(*peer, Body::Enrol(Arc::clone(entry))));
            }
            Phase::Contacting(_) if self.ticks >= SHORT_WAIT_TICKS => self.proceed(context, fanouts, None),
            Phase::Contacting(_) => self.contact_more(context, fanouts, FIRST_CONTACTS << self.ticks),
            Phase::Confirming(round) if self.ticks >= CATALOG_TICKS => self.seat(context, round.contact),
            _ => {}
        }
    }
}
