//! BATON: Jagadish, Ooi and Vu, "BATON: A Balanced Tree Structure for Peer-to-Peer Networks".
//!
//! The paper assumes one change at a time. Here nothing is locked. A peer's only hard state is its
//! position; links and ranges are derived from what its neighbours say, and three local rules bring
//! any mixture of joins, departures and crashes back to a balanced tree:
//!
//! 1. Pings carry hints, so that every peer finds the neighbours its position calls for (`stabilize`).
//! 2. Of two peers at one position, one gives way and joins again (`stabilize`).
//! 3. An empty position that the tree needs is taken by a leaf from further down (`repair`).

mod audit;
mod join;
mod leave;
mod links;
mod message;
mod position;
mod repair;
mod route;
mod shift;
mod stabilize;

use std::collections::BTreeSet;

use trawl_model::{PeerId, Random};

pub(crate) use audit::{audit, prebuild};

use links::Links;
pub(crate) use message::Message;
use message::{Card, Hint, Seat};
use position::{Position, SIDES};
use repair::Watch;

use crate::parts::{Errands, Joining};
use crate::{Placement, Region, Shape, TreeNode};

/// A message that a peer sends because it received one like it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Errand {
    Join(PeerId),
    Replace(Position),
    Probe(PeerId),
    Warn(PeerId),
}

pub(crate) struct Baton {
    me: PeerId,
    phase: Phase,
    /// What this peer last told its neighbours about itself.
    card: Card,
    /// Strangers pinged in this tick, so that a hint heard many times costs one ping.
    greeted: BTreeSet<(PeerId, Position)>,
    errands: Errands<Errand>,
    /// On this peer's keys, as last weighed.
    load: f32,
    ticks_to_shift: u32,
    random: Random,
    outbox: Vec<(PeerId, Message)>,
}

enum Phase {
    Outside,
    Joining(Joining),
    Seated(Seated),
    Left,
}

struct Seated {
    links: Links,
    watch: Watch,
    /// Ticks spent waiting for a replacement, once this peer is leaving.
    leaving: Option<u32>,
}

impl Baton {
    pub(crate) fn new(me: PeerId, incarnation: u32, random: Random) -> Self {
        let card = Card::blank(incarnation);
        Self {
            me,
            phase: Phase::Outside,
            card,
            greeted: BTreeSet::new(),
            errands: Errands::new(),
            load: 0.0,
            ticks_to_shift: shift::PAUSE,
            random,
            outbox: Vec::new(),
        }
    }

    pub(crate) fn receive(&mut self, from: PeerId, message: Message) {
        match message {
            Message::Ping { card, hints, load, wants_reply } => {
                self.on_ping(from, card, &hints, wants_reply);
                let links = self.phase.seated_mut().into_iter().flat_map(|seated| seated.links.iter_mut());
                links.filter(|link| link.peer == from).for_each(|link| link.load = load);
            }
            Message::Join { joiner, stamp, hops } => self.on_join(joiner, stamp, hops),
            Message::Admit { position, hints } => self.on_admit(from, position, &hints),
            Message::Replace { position, hints, hops } => self.on_replace(position, hints, hops),
            Message::Probe { root, hops } => self.on_probe(root, hops),
        }
    }

    pub(crate) fn tick(&mut self, mut stranger: impl FnMut(&mut Random) -> Option<PeerId>) {
        self.greeted.clear();
        self.errands = Errands::new();
        self.ticks_to_shift = self.ticks_to_shift.saturating_sub(1);
        self.retry_join(&mut stranger);
        self.check_links();
        self.continue_leaving();
        self.fill_vacancy();
        self.probe(&mut stranger);
    }

    pub(crate) fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    pub(crate) fn position(&self) -> Option<Position> {
        self.links().map(|links| links.position)
    }

    pub(crate) fn has_left(&self) -> bool {
        matches!(self.phase, Phase::Left)
    }

    pub(crate) fn neighbours(&self) -> impl Iterator<Item = PeerId> {
        self.links().into_iter().flat_map(Links::iter).map(|link| link.peer)
    }

    pub(crate) fn region(&self) -> Option<Region> {
        self.links().map(Links::region)
    }

    pub(crate) fn placement(&self) -> Option<Placement> {
        self.links().map(|links| Placement {
            position: links.position.to_string(),
            region: links.region(),
            links: links.iter().map(|link| (link.peer, links.role(link))).collect(),
        })
    }

    pub(crate) fn shape(&self) -> Shape {
        let node = self
            .links()
            .map(|links| TreeNode { level: links.position.level(), number: links.position.number() });
        Shape { node, zones: Vec::new() }
    }

    fn links(&self) -> Option<&Links> {
        self.phase.seated().map(|seated| &seated.links)
    }

    fn send(&mut self, to: PeerId, message: Message) {
        if to != self.me {
            self.outbox.push((to, message));
        }
    }

    /// Sends a walk one step further, unless it has gone on for too long.
    fn pass_on(&mut self, to: PeerId, errand: Errand, hops: u8, message: impl FnOnce(u8) -> Message) {
        self.errands.step(errand, hops).map(message).into_iter().for_each(|message| self.send(to, message));
    }

    /// Brings `card` up to date, and says whether that changed it.
    fn reprint_card(&mut self) -> bool {
        let seat = self.phase.seated().map(|Seated { links, leaving, .. }| Seat {
            position: links.position,
            first_key: links.region().first(),
            borders: links.borders,
            children: SIDES.map(|side| links.child(side).map(|link| link.peer)),
            leaving: leaving.is_some(),
        });
        self.card.reprint(seat)
    }

    /// Moves to `next`, and introduces the neighbours left behind to each other and to `successor`.
    fn change_phase(&mut self, next: Phase, successor: Option<PeerId>) {
        let previous = std::mem::replace(&mut self.phase, next);
        self.reprint_card();
        self.greeted.clear();
        let Phase::Seated(Seated { links, .. }) = previous else { return };
        for link in links.iter() {
            let mut hints = links.hints_for(link.seat.position);
            hints.extend(successor.map(|peer| Hint { peer, position: links.position }));
            self.send(link.peer, Message::Ping { card: self.card, hints, load: 0.0, wants_reply: true });
        }
    }

    fn sit(&mut self, position: Position, hints: &[Hint]) {
        self.change_phase(Phase::Seated(Seated::new(position)), None);
        self.follow(hints);
    }
}

impl Phase {
    fn seated(&self) -> Option<&Seated> {
        if let Self::Seated(seated) = self { Some(seated) } else { None }
    }

    fn seated_mut(&mut self) -> Option<&mut Seated> {
        if let Self::Seated(seated) = self { Some(seated) } else { None }
    }
}

impl Seated {
    fn new(position: Position) -> Self {
        Self { links: Links::new(position), watch: Watch::default(), leaving: None }
    }
}
