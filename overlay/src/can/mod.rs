//! CAN: Ratnasamy, Francis, Handley, Karp and Shenker, "A Scalable Content-Addressable Network", with the
//! long links of MURK (Ganesan, Yang and Garcia-Molina, "One Torus to Rule Them All").
//!
//! A peer's only hard state is its home, a point in the plane. Its zone is derived: the largest that
//! holds no other peer's home, with any empty zones up to the next peer's. So nothing is handed over or
//! locked. A newcomer's home splits a zone. When a peer goes, its zone merges with its other half if that
//! is whole, and is taken over by the peer beside it if not. And overlays that grew apart fall into one.
//!
//! All that needs repair is thus who comes next on the curve, which pings see to, and the other links,
//! which are looked up (both in `stabilize`).

mod audit;
mod join;
mod links;
mod message;
mod plane;
mod route;
mod stabilize;

use std::collections::BTreeSet;

use trawl_model::{PeerId, Random};

pub(crate) use audit::{audit, prebuild};
use links::Links;
pub(crate) use message::Message;
use message::{Hint, PeerDescriptor};
use plane::Zone;
pub use plane::key_of_range;

use crate::parts::{ForwardLimiter, Joining, Pace};
use crate::{Key, Placement, Region, Shape};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum ForwardKind {
    Join(PeerId),
    Find(PeerId, Key),
}

pub(crate) struct Can {
    me: PeerId,
    phase: Phase,
    /// What this peer last told its links about itself.
    descriptor: PeerDescriptor,
    /// Unlinked peers pinged in this tick, so that a hint heard many times costs one ping.
    pinged: BTreeSet<PeerId>,
    forwards: ForwardLimiter<ForwardKind>,
    ticks: u32,
    pace: Pace,
    random: Random,
    outbox: Vec<(PeerId, Message)>,
}

enum Phase {
    Outside,
    Joining(Joining),
    Joined(Links),
    Left,
}

impl Can {
    pub(crate) fn new(me: PeerId, incarnation: u32, random: Random) -> Self {
        let (descriptor, forwards, pinged, outbox) =
            (PeerDescriptor::new(incarnation), ForwardLimiter::new(), BTreeSet::new(), Vec::new());
        Self {
            me,
            phase: Phase::Outside,
            descriptor,
            pinged,
            forwards,
            ticks: 0,
            pace: Pace::default(),
            random,
            outbox,
        }
    }

    pub(crate) fn receive(&mut self, from: PeerId, message: Message) {
        match message {
            Message::Ping { descriptor, hints, wants_reply } => {
                self.on_ping(from, descriptor, &hints, wants_reply)
            }
            Message::Join { joiner, version, key, hops } => self.on_join(joiner, version, key, hops),
            Message::Admit { home, hints } => self.on_admit(from, home, &hints),
            Message::Find { seeker, key, hops } => self.on_find(seeker, key, hops),
        }
    }

    pub(crate) fn tick(&mut self, patience: u32, mut random_peer: impl FnMut(&mut Random) -> Option<PeerId>) {
        let counts = self.pace.tick(patience);
        self.forwards = ForwardLimiter::new();
        if counts {
            (self.pinged, self.ticks) = (BTreeSet::new(), self.ticks.saturating_add(1));
            self.retry_join(&mut random_peer);
        }
        self.check_links();
        if counts {
            self.seek_links(&mut random_peer);
            self.even_out();
        }
    }

    pub(crate) fn leave(&mut self) {
        self.change_phase(Phase::Left);
    }

    /// Zones are halves of halves, which leaves no border to move.
    pub(crate) fn weigh(&mut self, _: Vec<(Key, f32)>) {}

    pub(crate) fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    pub(crate) fn has_left(&self) -> bool {
        matches!(self.phase, Phase::Left)
    }

    pub(crate) fn neighbours(&self) -> impl Iterator<Item = PeerId> {
        self.links().into_iter().flat_map(Links::iter).map(|link| link.peer)
    }

    pub(crate) fn region(&self) -> Option<Region> {
        self.descriptor.slot.map(|slot| slot.region)
    }

    pub(crate) fn placement(&self) -> Option<Placement> {
        let (links, region) = self.links().zip(self.region())?;
        let Zone { first, depth } = Zone::within(region, links.home);
        let own = if depth == 0 {
            "the whole plane".to_owned()
        } else {
            format!("zone {:.*}", depth as usize, format!("{first:064b}"))
        };
        let position = match Zone::all_of(region).count() - 1 {
            0 => own,
            others => format!("{own}, and {others} taken over"),
        };
        let links =
            links.iter().map(|link| (link.peer, if link.is_neighbour { "neighbour" } else { "long link" }));
        Some(Placement { position, region, links: links.collect() })
    }

    pub(crate) fn shape(&self) -> Shape {
        let zones = self.region().into_iter().flat_map(Zone::all_of);
        Shape { node: None, zones: zones.map(|zone| zone.triangle().corners()).collect() }
    }

    fn links(&self) -> Option<&Links> {
        if let Phase::Joined(links) = &self.phase { Some(links) } else { None }
    }

    fn links_mut(&mut self) -> Option<&mut Links> {
        if let Phase::Joined(links) = &mut self.phase { Some(links) } else { None }
    }

    fn send(&mut self, to: PeerId, message: Message) {
        if to != self.me {
            self.outbox.push((to, message));
        }
    }

    /// Moves to `next`, and introduces the links left behind to each other.
    fn change_phase(&mut self, next: Phase) {
        let previous = std::mem::replace(&mut self.phase, next);
        self.descriptor.update(self.links().map(Links::slot));
        (self.pinged, self.ticks) = (BTreeSet::new(), 0);
        let Phase::Joined(links) = previous else { return };
        for Hint { peer, home } in links.iter().map(|link| link.hint()) {
            self.send(
                peer,
                Message::Ping {
                    descriptor: self.descriptor,
                    hints: links.hints_for(home),
                    wants_reply: false,
                },
            );
        }
    }
}
