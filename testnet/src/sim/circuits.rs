//! A peer that cannot be dialled is reached only through a live relay that its record names.

use std::time::Duration;

use rand::seq::IteratorRandom;
use trawl_node::{Access, Input};

use super::Network;

const RESERVATIONS: usize = 2;

impl Network {
    pub(super) fn access(&self, peer: usize) -> Access {
        let relays = self.machines[peer].connections.relays.iter().map(|relay| self.id(*relay)).collect();
        let is_dialable = self.is_dialable(peer);
        Access { is_dialable, relays, offers_relay: is_dialable, ..Access::default() }
    }

    /// Whether `from` could connect to `to` now, and through which relay.
    pub(super) fn find_path(&self, from: usize, to: usize) -> Option<Option<usize>> {
        if self.is_dialable(to) {
            return self.is_passable(from, to, None).then_some(None);
        }
        let named = &self.node(from)?.catalog().record(self.id(to))?.access.relays;
        let mut relays = named.iter().filter_map(|relay| self.numbers.get(relay).copied());
        let serves = |relay: &usize| {
            *relay != from && self.has_reservation(to, *relay) && self.is_passable(from, to, Some(*relay))
        };
        relays.find(serves).map(Some)
    }

    /// Whether packets get from `from` to a running `to`, and back.
    pub(super) fn is_passable(&self, from: usize, to: usize, relay: Option<usize>) -> bool {
        self.machines[to].is_running()
            && !self.is_blocked(from, to, relay)
            && !self.is_blocked(to, from, relay)
    }

    pub(super) fn is_blocked(&self, from: usize, to: usize, relay: Option<usize>) -> bool {
        let is_broken = |relay: usize| {
            !self.machines[relay].is_running()
                || self.links.is_cut(from, relay)
                || self.links.is_cut(relay, to)
        };
        self.links.is_cut(from, to) || relay.is_some_and(is_broken)
    }

    fn has_reservation(&self, peer: usize, relay: usize) -> bool {
        self.machines[peer].connections.relays.contains(&relay) && self.is_linked(relay, peer)
    }

    /// Whether anyone could connect to it.
    pub(super) fn is_within_reach(&self, peer: usize) -> bool {
        let serves = |relay: &usize| self.has_reservation(peer, *relay) && self.machines[*relay].is_running();
        self.is_dialable(peer) || self.machines[peer].connections.relays.iter().any(serves)
    }

    /// The other ends of a peer's circuits through one relay.
    pub(super) fn circuits(&self, peer: usize, relay: usize) -> impl Iterator<Item = usize> {
        let open = self.machines[peer].connections.open.iter();
        open.filter(move |(_, connection)| connection.relay == Some(relay)).map(|(other, _)| *other)
    }

    /// Whether the connection between the two has a reservation or a circuit on it.
    pub(super) fn serves_circuits(&self, a: usize, b: usize) -> bool {
        [(a, b), (b, a)].into_iter().any(|(peer, relay)| {
            self.has_reservation(peer, relay) || self.circuits(peer, relay).next().is_some()
        })
    }

    pub(super) fn renew_reservations(&mut self, peer: usize) {
        if self.is_dialable(peer) {
            return;
        }
        let before = self.machines[peer].connections.relays.clone();
        let linked = self.machines[peer].connections.open.keys().copied();
        let others = linked.filter(|other| self.is_dialable(*other) && !before.contains(other));
        let kept = before.iter().copied().filter(|relay| self.is_linked(peer, *relay));
        let relays: Vec<usize> = kept.chain(others).take(RESERVATIONS).collect();
        if relays.len() < RESERVATIONS {
            let catalog = self.machines[peer].catalog();
            let offers = catalog.members().filter(|member| member.access.offers_relay);
            let offers: Vec<usize> =
                offers.filter_map(|member| self.numbers.get(&member.id).copied()).collect();
            let next = offers.into_iter().filter(|relay| !relays.contains(relay)).choose(&mut self.random);
            next.into_iter().for_each(|relay| self.dial(peer, relay));
        }
        if relays != before {
            self.machines[peer].connections.relays = relays;
            let moved = Input::Moved { address: String::new(), access: self.access(peer) };
            self.schedule(Duration::ZERO, peer, moved, None);
        }
        self.note_state(peer);
    }
}
