//! Joining: the largest zone near a random point is split.

use rand::RngExt;
use trawl_model::{PeerId, Random};

use super::links::{Link, Links};
use super::message::{Hint, Message, OverlaySlot};
use super::plane::{MAX_DEPTH, Zone};
use super::{Can, ForwardKind, Phase};
use crate::parts::{DescriptorVersion, Joining, Retry};
use crate::{Key, Region};

/// A peer moves when a link holds this many times as much as it would leave in one peer's hands.
const IMBALANCE: f64 = 3.9;
/// Many peers may see the same large zone. Each acts only in this fraction of its ticks, once it has settled.
const MOVE_CHANCE: f64 = 0.05;
const SETTLING_TICKS: u32 = 20;

impl Can {
    pub(crate) fn enter(&mut self, contact: Option<PeerId>) {
        match (&self.phase, contact) {
            (Phase::Outside, Some(contact)) => self.join_through(contact, false),
            (Phase::Outside, None) => self.found(),
            _ => {}
        }
    }

    fn found(&mut self) {
        let home = draw_home(Region::ALL, &mut self.random);
        self.change_phase(Phase::Joined(Links::new(home)));
    }

    /// Gives up any slot, and asks `contact` for another: for half of its own zone if it `is_chosen`.
    pub(super) fn join_through(&mut self, contact: PeerId, is_chosen: bool) {
        let joining = Joining::new(self.neighbours().chain([contact]).collect(), &mut self.random);
        self.change_phase(Phase::Joining(joining));
        self.ask_to_join(contact, is_chosen);
    }

    pub(super) fn retry_join(&mut self, random_peer: impl FnOnce(&mut Random) -> Option<PeerId>) {
        let Phase::Joining(joining) = &mut self.phase else { return };
        match joining.tick(|| random_peer(&mut self.random)) {
            Some(Retry::Ask(contact)) => self.ask_to_join(contact, false),
            Some(Retry::Found) => self.found(),
            None => {}
        }
    }

    fn ask_to_join(&mut self, contact: PeerId, is_chosen: bool) {
        let key = (!is_chosen).then(|| self.random.random());
        self.send(contact, Message::Join { joiner: self.me, version: self.descriptor.version, key, hops: 0 });
    }

    pub(super) fn on_join(&mut self, joiner: PeerId, version: DescriptorVersion, key: Option<Key>, hops: u8) {
        match self.links_mut().and_then(|links| links.to(joiner)).map(|link| link.version) {
            _ if joiner == self.me => return,
            // It has found a slot since it asked.
            Some(known) if known > version => return,
            // It lost the slot at which this peer knew it, or never heard of its admission.
            Some(_) => self.drop_link(joiner),
            None => {}
        }
        let Some((links, slot)) = self.links().zip(self.descriptor.slot) else { return };
        let larger = links.iter().filter(|link| link.slot.region.fraction() > 1.5 * slot.region.fraction());
        let largest = larger.max_by_key(|link| link.slot.region.last() - link.slot.region.first());
        let onward = key.and_then(|key| {
            self.next_hop(key).map(|next| (next, Some(key))).or(largest.map(|link| (link.peer, None)))
        });
        match onward {
            None => self.admit(joiner, version, slot),
            Some((next, key)) => {
                let hops = self.forwards.step(ForwardKind::Join(joiner), hops);
                hops.into_iter()
                    .for_each(|hops| self.send(next, Message::Join { joiner, version, key, hops }));
            }
        }
    }

    /// Gives away a zone that this peer has taken over, or the other half of its own, whichever is larger.
    fn admit(&mut self, joiner: PeerId, version: DescriptorVersion, slot: OverlaySlot) {
        let own = Zone::within(slot.region, slot.home);
        let half = (own.depth < MAX_DEPTH)
            .then(|| Zone::around(slot.home ^ 1 << (Key::BITS - 1 - own.depth), own.depth + 1));
        let offers = Zone::all_of(slot.region).filter(|zone| *zone != own).chain(half);
        let Some(zone) = offers.min_by_key(|zone| zone.depth) else { return };
        let home = draw_home(zone.region(), &mut self.random);
        let Some(links) = self.links_mut() else { return };
        let hints = links.hints_for(home);
        // Linking at once reserves the zone against simultaneous joins.
        links.by_home.insert(home, Link::new(joiner, version, OverlaySlot { home, region: zone.region() }));
        self.send(joiner, Message::Admit { home, hints });
        self.settle(Some(joiner));
    }

    pub(super) fn on_admit(&mut self, admitter: PeerId, home: Key, hints: &[Hint]) {
        if matches!(self.phase, Phase::Joining(_)) {
            self.change_phase(Phase::Joined(Links::new(home)));
            self.follow(hints);
        }
        // A peer that was admitted twice frees the second zone by showing its descriptor.
        self.ping(admitter, None, true);
    }

    /// The paper's background zone reassignment. Takeovers and merged overlays leave some peers with far more
    /// than others, so a small one gives its zone to the peer beside it and splits a large one.
    pub(super) fn even_out(&mut self) {
        let Some((links, region)) = self.links().zip(self.region()).filter(|_| self.ticks >= SETTLING_TICKS)
        else {
            return;
        };
        let fraction = |link: &Link| link.slot.region.fraction();
        let adjacent_fraction =
            links.around(links.home).into_iter().flatten().map(fraction).fold(0.0, f64::max);
        let large = links
            .iter()
            .find(|link| fraction(link) > IMBALANCE * (region.fraction() + adjacent_fraction))
            .map(|link| link.peer);
        if let Some(large) = large.filter(|_| self.random.random_bool(MOVE_CHANCE)) {
            self.join_through(large, true);
        }
    }
}

/// Homes are whole zones of the greatest depth apart.
pub(super) fn draw_home(region: Region, random: &mut Random) -> Key {
    Zone::around(random.random_range(region.first()..=region.last()), MAX_DEPTH).first
}
