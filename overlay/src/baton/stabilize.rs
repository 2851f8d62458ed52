//! Stabilization: pings keep links current, spread hints, and expose two peers at one position.

use trawl_model::PeerId;

use super::links::Link;
use super::message::{Hint, Message, OverlaySlot, PeerDescriptor};
use super::position::Position;
use super::{Baton, ForwardKind, Phase};
use crate::parts::{Action, CLOSE_PERIOD};

/// Quiet ticks before pinging an entry of the routing tables. There are many, and none is essential.
const SIDEWAYS_PERIOD: u32 = 14;

/// More than a peer of the deepest possible tree can have use for.
const MAX_HINTS: usize = 256;

/// Of two peers at one position, the lower rank stays. Every peer judges this alike.
fn rank(peer: PeerId, slot: OverlaySlot) -> (bool, PeerId) {
    (slot.leaving, peer)
}

impl Baton {
    /// Sends this peer's descriptor, with hints if the receiver's position is known.
    pub(super) fn ping(&mut self, peer: PeerId, position: Option<Position>, wants_reply: bool) {
        let known = self.links().zip(position);
        let mut hints = known.map(|(links, position)| links.hints_for(position)).unwrap_or_default();
        hints.retain(|hint| hint.peer != peer);
        self.send(peer, Message::Ping { descriptor: self.descriptor, hints, load: self.load, wants_reply });
    }

    pub(super) fn on_ping(
        &mut self,
        from: PeerId,
        descriptor: PeerDescriptor,
        hints: &[Hint],
        wants_reply: bool,
    ) {
        if let Some(slot) = descriptor.slot.filter(|slot| Some(slot.position) == self.position()) {
            return self.settle_rivalry(from, slot, hints, wants_reply);
        }
        let adjacent_before = self.adjacent_peers();
        let is_linked = |baton: &Self| baton.neighbours().any(|peer| peer == from);
        let was_linked = is_linked(self);
        let new_children = self.note(from, descriptor);
        let published = self.publish_descriptor(None) && is_linked(self);
        // A new neighbour was not among those told when this peer's descriptor last changed.
        if (wants_reply || (is_linked(self) && !was_linked)) && !published {
            self.ping(from, descriptor.slot.map(|slot| slot.position), false);
        }
        self.tell_children(new_children);
        self.confirm_adjacent(&adjacent_before, from);
        self.follow(hints);
    }

    /// Records what `peer` says of itself, and returns the children that it has newly taken.
    fn note(&mut self, peer: PeerId, descriptor: PeerDescriptor) -> Vec<Hint> {
        let Some(joined) = self.phase.joined_mut() else { return Vec::new() };
        let links = &mut joined.links;
        if links.to(peer).is_some_and(|link| link.version > descriptor.version) {
            return Vec::new();
        }
        let before = links.remove(peer);
        let Some(slot) = descriptor.slot else { return Vec::new() };
        let link = Link::new(peer, descriptor.version, slot);
        let mut new_children: Vec<Hint> = link.child_hints().collect();
        new_children.retain(|hint| before.iter().flat_map(Link::child_hints).all(|old| old != *hint));
        // Of two peers at one position, keep the one that will prevail, unless it has stopped answering.
        // The hints in the pings that follow bring the two together.
        match links.at(slot.position).cloned() {
            Some(rival)
                if rank(rival.peer, rival.slot) < rank(peer, slot)
                    && rival.detector.is_answering(self.pace.patience) =>
            {
                self.suspect(rival.peer);
                self.warn_of_rival(peer, slot.position);
            }
            Some(rival) => {
                links.offer(link);
                self.warn_of_rival(rival.peer, slot.position);
            }
            None => links.offer(link),
        }
        new_children
    }

    /// Two peers may each know a rival of the other, and must not warn each other without end.
    fn warn_of_rival(&mut self, peer: PeerId, position: Position) {
        if self.forwards.may_repeat(ForwardKind::Warn(peer)) {
            self.ping(peer, Some(position), false);
        }
    }

    /// Hints at its neighbours' new children let a child complete its routing tables even if their own pings
    /// were lost.
    fn tell_children(&mut self, new_children: Vec<Hint>) {
        let Some(links) = self.links().filter(|_| !new_children.is_empty()) else { return };
        let concerned: Vec<Hint> = (links.children().map(Link::hint))
            .filter(|child| {
                new_children.iter().any(|new_child| new_child.position.is_sideways_of(child.position))
            })
            .collect();
        for child in concerned {
            self.ping(child.peer, Some(child.position), false);
        }
    }

    fn settle_rivalry(&mut self, rival: PeerId, slot: OverlaySlot, hints: &[Hint], wants_reply: bool) {
        if self.descriptor.slot.is_some_and(|own| rank(self.me, own) < rank(rival, slot)) {
            self.drop_link(rival);
            if wants_reply {
                self.ping(rival, self.position(), false);
            }
            return self.follow(hints);
        }
        // The winner inherits this peer's neighbours.
        self.ping(rival, self.position(), false);
        if self.descriptor.slot.is_some_and(|slot| slot.leaving) {
            self.change_phase(Phase::Left, Some(rival));
        } else {
            self.join_through(rival, Some(rival));
        }
    }

    /// Pings the hinted peers that would be neighbours or rivals.
    pub(super) fn follow(&mut self, hints: &[Hint]) {
        for hint in hints.iter().take(MAX_HINTS) {
            let Some(links) = self.links() else { return };
            let is_known = links.at(hint.position).is_some_and(|link| link.peer == hint.peer);
            let matters = hint.position == links.position || links.wants(hint.position);
            if matters && !is_known && self.pinged.insert((hint.peer, hint.position)) {
                self.ping(hint.peer, Some(hint.position), true);
            }
        }
    }

    /// Shows every neighbour but `except` this peer's descriptor if it has changed, and says whether it had.
    pub(super) fn publish_descriptor(&mut self, except: Option<PeerId>) -> bool {
        if !self.refresh_descriptor() {
            return false;
        }
        let neighbours: Vec<Hint> =
            self.links().iter().flat_map(|links| links.iter().map(Link::hint)).collect();
        for neighbour in neighbours.into_iter().filter(|hint| Some(hint.peer) != except) {
            self.ping(neighbour.peer, Some(neighbour.position), false);
        }
        true
    }

    pub(super) fn check_links(&mut self) {
        let adjacent = self.adjacent_peers();
        let Some(joined) = self.phase.joined_mut() else { return };
        let position = joined.links.position;
        let (mut due, mut gone) = (Vec::new(), Vec::new());
        for link in joined.links.iter_mut() {
            let is_close = !link.slot.position.is_sideways_of(position) || adjacent.contains(&link.hint());
            match link.detector.tick(
                if is_close { CLOSE_PERIOD } else { SIDEWAYS_PERIOD },
                link.peer < self.me,
                self.pace.patience,
            ) {
                Some(Action::Ping) => due.push(link.hint()),
                Some(Action::Gone) => gone.push(link.peer),
                None => {}
            }
        }
        for hint in due {
            self.ping(hint.peer, Some(hint.position), true);
        }
        for peer in gone {
            self.drop_link(peer);
        }
    }

    pub(crate) fn suspect(&mut self, peer: PeerId) {
        let Some(joined) = self.phase.joined_mut() else { return };
        let Some(link) = joined.links.iter_mut().find(|link| link.peer == peer) else { return };
        if let (true, position) = (link.detector.suspect(), link.slot.position) {
            self.ping(peer, Some(position), true);
        }
    }

    pub(crate) fn drop_link(&mut self, peer: PeerId) {
        let adjacent_before = self.adjacent_peers();
        if self.phase.joined_mut().and_then(|joined| joined.links.remove(peer)).is_some() {
            self.publish_descriptor(None);
            self.confirm_adjacent(&adjacent_before, peer);
        }
    }

    fn adjacent_peers(&self) -> Vec<Hint> {
        self.links().iter().flat_map(|links| links.adjacents().map(Link::hint)).collect()
    }

    /// A link that became adjacent by another's loss is asked whether it knows anyone nearer.
    fn confirm_adjacent(&mut self, before: &[Hint], just_heard: PeerId) {
        for hint in self.adjacent_peers() {
            if hint.peer != just_heard && !before.contains(&hint) {
                self.ping(hint.peer, Some(hint.position), true);
            }
        }
    }
}
