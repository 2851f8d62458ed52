//! Stabilization: pings keep links current and the curve in order, and missing links are looked up.

use trawl_model::{PeerId, Random};

use super::links::Link;
use super::message::{Hint, Message, PeerDescriptor};
use super::plane::{MAX_DEPTH, Zone};
use super::{Can, ForwardKind, Phase};
use crate::Key;
use crate::parts::{Action, CLOSE_PERIOD};

/// Quiet ticks before pinging a long link.
const FAR_PERIOD: u32 = 10;
/// Lookups that a peer starts in one tick.
const MAX_FINDS: usize = 32;
/// The longest pause between two probes for another overlay, in ticks.
const MAX_PROBE_GAP: u32 = 6;

impl Can {
    /// Sends this peer's descriptor, with hints if the receiver's home is known.
    pub(super) fn ping(&mut self, peer: PeerId, home: Option<Key>, wants_reply: bool) {
        let mut hints = self.links().zip(home).map(|(links, home)| links.hints_for(home)).unwrap_or_default();
        hints.retain(|hint| hint.peer != peer);
        self.send(peer, Message::Ping { descriptor: self.descriptor, hints, wants_reply });
    }

    pub(super) fn on_ping(
        &mut self,
        from: PeerId,
        descriptor: PeerDescriptor,
        hints: &[Hint],
        wants_reply: bool,
    ) {
        let slot = descriptor.slot.filter(|slot| slot.home == Zone::around(slot.home, MAX_DEPTH).first);
        let Phase::Joined(links) = &mut self.phase else {
            if wants_reply {
                self.ping(from, None, false);
            }
            return;
        };
        let known = links.to(from).map(|link| (link.version, link.slot));
        let mut is_told = false;
        match slot {
            _ if known.is_some_and(|(version, _)| version > descriptor.version) => {}
            // Of two peers with one home, the higher id joins again.
            Some(slot) if slot.home == links.home && from < self.me => return self.join_through(from, false),
            Some(slot) if slot.home == links.home => return self.ping(from, None, false),
            Some(slot) if known.is_some_and(|(_, before)| before == slot) => {
                links.to(from).into_iter().for_each(|link| {
                    (link.version, link.detector) = (descriptor.version, Default::default())
                });
            }
            None if known.is_none() => {}
            _ => {
                links.remove(from);
                links.by_home.extend(slot.map(|slot| (slot.home, Link::new(from, descriptor.version, slot))));
                is_told = self.settle(None) && slot.is_some();
            }
        }
        // A new link was not among those told when this peer's descriptor last changed.
        let is_new = known.is_none() && self.neighbours().any(|peer| peer == from);
        if (wants_reply || is_new) && !is_told {
            self.ping(from, slot.map(|slot| slot.home), false);
        }
        self.follow(hints);
    }

    /// Brings the descriptor and the links up to date. If the descriptor has changed, shows it to every link
    /// but `except`, and says so. Those about to be dropped get it too: its hints keep them on the curve.
    pub(super) fn settle(&mut self, except: Option<PeerId>) -> bool {
        let Some(links) = self.links() else { return false };
        let (slot, adjoining) =
            (links.slot(), links.around(links.home).map(|link| link.map(|link| link.peer)));
        let all: Vec<Hint> = links.iter().map(Link::hint).filter(|hint| Some(hint.peer) != except).collect();
        let has_changed = self.descriptor.update(Some(slot));
        for Hint { peer, home } in all.into_iter().filter(|_| has_changed) {
            // One that has come next through another's loss may know someone nearer.
            self.ping(peer, Some(home), adjoining.contains(&Some(peer)));
        }
        self.links_mut().into_iter().for_each(|links| links.prune());
        has_changed
    }

    /// Pings the hinted peers that would come next on the curve.
    pub(super) fn follow(&mut self, hints: &[Hint]) {
        for &Hint { peer, home } in hints.iter().take(3) {
            let Some(links) = self.links() else { return };
            let is_known = links.by_home.get(&home).is_some_and(|link| link.peer == peer);
            if !is_known && links.would_adjoin(home) && self.pinged.insert(peer) {
                self.ping(peer, Some(home), true);
            }
        }
    }

    pub(super) fn check_links(&mut self) {
        let (me, patience) = (self.me, self.pace.patience);
        let links = self.links_mut().into_iter().flat_map(|links| links.by_home.values_mut());
        let actions = links.filter_map(|link| {
            Some((
                link.hint(),
                link.detector.tick(
                    if link.is_neighbour { CLOSE_PERIOD } else { FAR_PERIOD },
                    link.peer < me,
                    patience,
                )?,
            ))
        });
        for (Hint { peer, home }, action) in actions.collect::<Vec<_>>() {
            match action {
                Action::Ping => self.ping(peer, Some(home), true),
                Action::Gone => self.drop_link(peer),
            }
        }
    }

    /// The peer with the first key also has random peers look that up, less often as time goes by. If they
    /// are in another overlay, its first peer answers, and hints do the rest.
    pub(super) fn seek_links(&mut self, random_peer: impl FnOnce(&mut Random) -> Option<PeerId>) {
        let Some(links) = self.links() else { return };
        let is_first = links.around(links.home)[0].is_none();
        let is_due =
            links.by_home.is_empty() || self.ticks.is_multiple_of((self.ticks / 8).clamp(1, MAX_PROBE_GAP));
        for key in links.missing.iter().take(MAX_FINDS).copied().collect::<Vec<Key>>() {
            self.on_find(self.me, key, 0);
        }
        if let Some(random_peer) = (is_first && is_due).then(|| random_peer(&mut self.random)).flatten() {
            self.send(random_peer, Message::Find { seeker: self.me, key: 0, hops: 0 });
        }
    }

    pub(super) fn on_find(&mut self, seeker: PeerId, key: Key, hops: u8) {
        let Some(hops) =
            self.forwards.step(ForwardKind::Find(seeker, key), hops).filter(|_| self.links().is_some())
        else {
            return;
        };
        match self.next_hop(key) {
            Some(next) => self.send(next, Message::Find { seeker, key, hops }),
            None => self.ping(seeker, None, true),
        }
    }

    pub(crate) fn suspect(&mut self, peer: PeerId) {
        let Some(link) = self.links_mut().and_then(|links| links.to(peer)) else { return };
        if let (true, home) = (link.detector.suspect(), link.slot.home) {
            self.ping(peer, Some(home), true);
        }
    }

    pub(crate) fn drop_link(&mut self, peer: PeerId) {
        if self.links_mut().and_then(|links| links.remove(peer)).is_some() {
            self.settle(None);
        }
    }
}
