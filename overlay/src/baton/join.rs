//! Joining: a request walks the tree to a peer that can take a child without unbalancing it.

use rand::seq::IteratorRandom;
use trawl_model::{PeerId, Random};

use super::links::{Link, Links};
use super::message::{Hint, Message, OverlaySlot};
use super::position::{Position, SIDES};
use super::{Baton, ForwardKind, Phase};

use crate::parts::{DescriptorVersion, Joining, Retry};

impl Baton {
    pub(crate) fn enter(&mut self, contact: Option<PeerId>) {
        match (&self.phase, contact) {
            (Phase::Outside, Some(contact)) => self.join_through(contact, None),
            (Phase::Outside, None) => self.occupy(Position::ROOT, &[]),
            _ => {}
        }
    }

    /// Gives up any slot, to `successor` if there is one, and asks `contact` for another.
    pub(super) fn join_through(&mut self, contact: PeerId, successor: Option<PeerId>) {
        let joining = Joining::new(self.neighbours().chain([contact]).collect(), &mut self.random);
        self.change_phase(Phase::Joining(joining), successor);
        self.ask_to_join(contact);
    }

    pub(super) fn retry_join(&mut self, random_peer: impl FnOnce(&mut Random) -> Option<PeerId>) {
        let Phase::Joining(joining) = &mut self.phase else { return };
        match joining.tick(|| random_peer(&mut self.random)) {
            Some(Retry::Ask(contact)) => self.ask_to_join(contact),
            Some(Retry::Found) => self.occupy(Position::ROOT, &[]),
            None => {}
        }
    }

    fn ask_to_join(&mut self, contact: PeerId) {
        self.send(contact, Message::Join { joiner: self.me, version: self.descriptor.version, hops: 0 });
    }

    pub(super) fn on_join(&mut self, joiner: PeerId, version: DescriptorVersion, hops: u8) {
        let Some(joined) = self.phase.joined_mut() else { return };
        let links = &mut joined.links;
        if joiner == self.me {
            return;
        }
        match links.to(joiner) {
            // It has found a slot since it asked.
            Some(link) if link.version > version => return,
            // It lost the slot at which this peer knew it, or never heard of its admission.
            Some(_) => drop(links.remove(joiner)),
            None => {}
        }
        match free_child(links).filter(|_| joined.leaving.is_none()) {
            Some(position) => {
                // Linking at once reserves the position against simultaneous joins.
                let slot = OverlaySlot {
                    position,
                    first_key: position.home(),
                    borders: [None; 2],
                    children: [None; 2],
                    leaving: false,
                };
                let hints = links.hints_for(position);
                links.offer(Link::new(joiner, version, slot));
                self.send(joiner, Message::Admit { position, hints });
            }
            None => {
                if let Some(next) = next_hop(links, &mut self.random) {
                    self.pass_on(next, ForwardKind::Join(joiner), hops, |hops| Message::Join {
                        joiner,
                        version,
                        hops,
                    });
                }
            }
        }
        self.publish_descriptor(Some(joiner));
    }

    pub(super) fn on_admit(&mut self, parent: PeerId, position: Position, hints: &[Hint]) {
        if matches!(self.phase, Phase::Joining(_)) {
            self.occupy(position, hints);
        }
        // A peer that was admitted twice frees the second position by showing its descriptor.
        self.ping(parent, position.parent(), true);
    }
}

fn free_child(links: &Links) -> Option<Position> {
    let rooted = links.position == Position::ROOT || links.parent().is_some();
    let side = SIDES.into_iter().find(|side| links.child(*side).is_none())?;
    links.position.child(side).filter(|_| rooted && links.tables_are_full())
}

/// Algorithm 1 of the paper. Ties are drawn at random, which spreads simultaneous joins.
fn next_hop(links: &Links, random: &mut Random) -> Option<PeerId> {
    let upwards = links.parent().filter(|_| !links.tables_are_full());
    upwards
        .or_else(|| links.sideways().filter(|link| link.slot.child_count() < 2).choose(random))
        .or_else(|| links.adjacents().choose(random))
        .map(|link| link.peer)
}
