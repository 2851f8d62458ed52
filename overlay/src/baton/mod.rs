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
use message::{Hint, OverlaySlot, PeerDescriptor};
use position::{Position, SIDES};
use repair::RepairState;

use crate::parts::{ForwardLimiter, Joining, Pace};
use crate::{Placement, Region, Shape, TreeNode};

/// A message that a peer sends because it received one like it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ForwardKind {
    Join(PeerId),
    Replace(Position),
    Probe(PeerId),
    Warn(PeerId),
}

pub(crate) struct Baton {
    me: PeerId,
    phase: Phase,
    /// What this peer last told its neighbours about itself.
    descriptor: PeerDescriptor,
    /// Unlinked peers pinged in this tick, so that a hint heard many times costs one ping.
    pinged: BTreeSet<(PeerId, Position)>,
    forwards: ForwardLimiter<ForwardKind>,
    /// On this peer's keys, as last weighed.
    load: f32,
    ticks_to_shift: u32,
    pace: Pace,
    random: Random,
    outbox: Vec<(PeerId, Message)>,
}

enum Phase {
    Outside,
    Joining(Joining),
    Joined(Joined),
    Left,
}

struct Joined {
    links: Links,
    repair: RepairState,
    /// Ticks spent waiting for a replacement, once this peer is leaving.
    leaving: Option<u32>,
}

impl Baton {
    pub(crate) fn new(me: PeerId, incarnation: u32, random: Random) -> Self {
        let descriptor = PeerDescriptor::new(incarnation);
        Self {
            me,
            phase: Phase::Outside,
            descriptor,
            pinged: BTreeSet::new(),
            forwards: ForwardLimiter::new(),
            load: 0.0,
            ticks_to_shift: shift::PAUSE,
            pace: Pace::default(),
            random,
            outbox: Vec::new(),
        }
    }

    pub(crate) fn receive(&mut self, from: PeerId, message: Message) {
        match message {
            Message::Ping { descriptor, hints, load, wants_reply } => {
                self.on_ping(from, descriptor, &hints, wants_reply);
                let links = self.phase.joined_mut().into_iter().flat_map(|joined| joined.links.iter_mut());
                links.filter(|link| link.peer == from).for_each(|link| link.load = load);
            }
            Message::Join { joiner, version, hops } => self.on_join(joiner, version, hops),
            Message::Admit { position, hints } => self.on_admit(from, position, &hints),
            Message::Replace { position, hints, hops } => self.on_replace(position, hints, hops),
            Message::Probe { root, hops } => self.on_probe(root, hops),
        }
    }

    pub(crate) fn tick(&mut self, patience: u32, mut random_peer: impl FnMut(&mut Random) -> Option<PeerId>) {
        let counts = self.pace.tick(patience);
        self.forwards = ForwardLimiter::new();
        if counts {
            self.pinged.clear();
            self.ticks_to_shift = self.ticks_to_shift.saturating_sub(1);
            self.retry_join(&mut random_peer);
        }
        self.check_links();
        self.continue_leaving();
        if counts {
            self.fill_vacancy();
            self.probe(&mut random_peer);
        }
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
        self.phase.joined().map(|joined| &joined.links)
    }

    fn send(&mut self, to: PeerId, message: Message) {
        if to != self.me {
            self.outbox.push((to, message));
        }
    }

    /// Sends a walk one step further, unless it has gone on for too long.
    fn pass_on(&mut self, to: PeerId, kind: ForwardKind, hops: u8, message: impl FnOnce(u8) -> Message) {
        self.forwards.step(kind, hops).map(message).into_iter().for_each(|message| self.send(to, message));
    }

    /// Brings `descriptor` up to date, and says whether that changed it.
    fn refresh_descriptor(&mut self) -> bool {
        let slot = self.phase.joined().map(|Joined { links, leaving, .. }| OverlaySlot {
            position: links.position,
            first_key: links.region().first(),
            borders: links.borders,
            children: SIDES.map(|side| links.child(side).map(|link| link.peer)),
            leaving: leaving.is_some(),
        });
        self.descriptor.update(slot)
    }

    /// Moves to `next`, and introduces the neighbours left behind to each other and to `successor`.
    fn change_phase(&mut self, next: Phase, successor: Option<PeerId>) {
        let previous = std::mem::replace(&mut self.phase, next);
        self.refresh_descriptor();
        self.pinged.clear();
        let Phase::Joined(Joined { links, .. }) = previous else { return };
        for link in links.iter() {
            let mut hints = links.hints_for(link.slot.position);
            hints.extend(successor.map(|peer| Hint { peer, position: links.position }));
            self.send(
                link.peer,
                Message::Ping { descriptor: self.descriptor, hints, load: 0.0, wants_reply: true },
            );
        }
    }

    fn occupy(&mut self, position: Position, hints: &[Hint]) {
        self.change_phase(Phase::Joined(Joined::new(position)), None);
        self.follow(hints);
    }
}

impl Phase {
    fn joined(&self) -> Option<&Joined> {
        if let Self::Joined(joined) = self { Some(joined) } else { None }
    }

    fn joined_mut(&mut self) -> Option<&mut Joined> {
        if let Self::Joined(joined) = self { Some(joined) } else { None }
    }
}

impl Joined {
    fn new(position: Position) -> Self {
        Self { links: Links::new(position), repair: RepairState::default(), leaving: None }
    }
}
