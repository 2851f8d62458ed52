//! Messages that travel by key along the overlay, so that their sender need not dial.
//!
//! One heads for the key that its addressee was last known to hold, and leaves the overlay at the first peer that has a link
//! to the addressee. If that key is unknown or stale, it heads for the addressee's rendezvous key, which all peers derive
//! from its id. Whoever holds that dials, so that any number of senders cost the addressee one link.

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, scramble};
use trawl_overlay::{Key, Region};

use super::Env;
use crate::interface::Effect;
use crate::wire::{Kind, Message, Purpose, Signature, Traffic, Wire};

const ROUTED: Purpose = Purpose("trawl routed");
/// Towards one key. A peer that would take it further treats the key as its own.
const MAX_HOPS: usize = 32;
/// A larger message is worth a dial, since every hop would have to carry it.
const MAX_BYTES: usize = 300 << 10;

#[derive(Serialize, Deserialize)]
pub(crate) struct Routed {
    contents: Contents,
    proof: Signature,
    /// `None` once it heads for the rendezvous key.
    key: Option<Key>,
    /// The peers that have passed it on towards that key.
    path: Vec<PeerId>,
}

/// What the origin signs.
#[derive(Serialize, Deserialize)]
struct Contents {
    origin: PeerId,
    /// For the way back.
    origin_key: Option<Key>,
    to: PeerId,
    traffic: Traffic,
    #[serde(with = "serde_bytes")]
    message: Vec<u8>,
}

impl Wire for Routed {
    const KIND: Kind = Kind(2);
    /// It counts as the message that it carries.
    const TRAFFIC: Traffic = Traffic::Index;
}

impl Env {
    /// A key that this peer will still hold if its borders move a little.
    pub(crate) fn own_key(&self) -> Option<Key> {
        self.overlay.region().map(|region| region.first().midpoint(region.last()))
    }

    pub(crate) fn note_key(&mut self, peer: PeerId, key: Option<Key>) {
        match key.filter(|_| self.catalog.get(peer).is_some()) {
            Some(key) => self.known_keys.insert(peer, key),
            None => self.known_keys.remove(&peer),
        };
    }

    /// Over an open link, or else by key. It dials only a near peer of a network that fits the budget.
    pub(crate) fn route(&mut self, to: PeerId, message: Message) {
        let should_avoid_dial =
            self.links.needs_slow_dial(&self.catalog, to) || (!self.links.is_open(to) && !self.fits_budget());
        let has_way = || self.overlay.neighbours().any(|neighbour| self.links.is_open(neighbour));
        if !should_avoid_dial || message.bytes.len() > MAX_BYTES || !has_way() {
            return self.emit(Effect::Send { to, message });
        }
        let Message { bytes, traffic } = message;
        let contents = Contents { origin: self.me, origin_key: self.own_key(), to, traffic, message: bytes };
        let (proof, key) = (ROUTED.sign(&*self.keys, &contents), self.known_keys.get(&to).copied());
        self.pass_on(Routed { contents, proof, key, path: Vec::new() });
    }

    /// Returns its origin and its message, if it is for this peer and authentic.
    pub(crate) fn on_routed(&mut self, routed: Routed) -> Option<(PeerId, Vec<u8>)> {
        let Routed { contents: contents @ Contents { origin, to, .. }, proof, .. } = &routed;
        if *to != self.me {
            if contents.message.len() <= MAX_BYTES
                && self.catalog.get(*to).is_some()
                && !self.catalog.is_shut_out(*origin)
            {
                self.pass_on(routed);
            }
            return None;
        }
        let is_authentic = *origin != self.me
            && !self.catalog.is_shut_out(*origin)
            && self.catalog.may_have_key(*origin, &proof.key)
            && ROUTED.is_signed_by(&*self.keys, contents, proof, *origin);
        let Contents { origin, origin_key, message, .. } = is_authentic.then_some(routed.contents)?;
        self.note_key(origin, origin_key);
        Some((origin, message))
    }

    fn pass_on(&mut self, mut routed: Routed) {
        let Contents { to, traffic, .. } = routed.contents;
        let next = loop {
            if self.links.is_open(to) {
                break to;
            }
            let key = routed.key.unwrap_or(scramble(to.0));
            let next = self.overlay.spread(Region::at(key)).branches.first().map(|(peer, _)| *peer);
            // Stale links may lead in circles.
            match next.filter(|next| routed.path.len() < MAX_HOPS && !routed.path.contains(next)) {
                Some(next) => break next,
                None if routed.key.take().is_some() => routed.path.clear(),
                None => break to,
            }
        };
        routed.path.truncate(MAX_HOPS);
        routed.path.push(self.me);
        self.emit(Effect::Send { to: next, message: Message { traffic, ..Message::new(None, &routed) } });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use rand::SeedableRng;
    use trawl_model::Random;
    use trawl_overlay::{Kind, Overlay};

    use super::*;
    use crate::catalog::{Catalog, MemberRecord};
    use crate::wire::{Envelope, Hash, Keys};

    const PEERS: usize = 200;

    /// A signature is the message itself.
    struct Copies(PeerId);

    impl Keys for Copies {
        fn sign(&self, message: &[u8]) -> Signature {
            Signature { key: vec![self.0.0 as u8], bytes: message.to_vec() }
        }

        fn signer(&self, message: &[u8], signature: &Signature) -> Option<PeerId> {
            signature.key.first().filter(|_| signature.bytes == message).map(|id| PeerId((*id).into()))
        }

        fn hash(&self, _: &[u8]) -> Hash {
            Hash::default()
        }

        fn public_key(&self) -> Vec<u8> {
            self.sign(b"").key
        }
    }

    /// Each has links to just its neighbours.
    fn network(kind: Kind) -> Vec<Env> {
        let ids: Vec<PeerId> = (0..PEERS as u64).map(PeerId).collect();
        let record = |id: &PeerId| MemberRecord::new(*id, id.to_string(), String::new(), Default::default());
        let (catalog, random) = (Catalog::new(ids.iter().map(record)), || Random::seed_from_u64(1));
        let env = |(id, overlay): (&PeerId, Overlay)| {
            let mut env =
                Env::new(*id, 1, Arc::new(Copies(*id)), Vec::new(), catalog.clone(), overlay, random());
            env.overlay.neighbours().for_each(|peer| env.links.on_link(&catalog, peer, Some(Duration::ZERO)));
            env
        };
        ids.iter().zip(Overlay::prebuilt(kind, &ids, &mut random())).map(env).collect()
    }

    /// Returns the peer that had to dial, if any, and the last hop's message.
    fn carry(peers: &mut [Env], from: usize, to: usize) -> (Option<usize>, Vec<u8>) {
        peers[from].route(PeerId(to as u64), Message { bytes: b"hello".to_vec(), traffic: Traffic::Index });
        let mut at = from;
        for _ in 0..MAX_HOPS {
            let Some(Effect::Send { to: next, message }) = peers[at].effects.pop() else {
                panic!("it is lost")
            };
            if next.0 == to as u64 {
                return ((!peers[at].links.is_open(next)).then_some(at), message.bytes);
            }
            assert!(peers[at].links.is_open(next));
            at = next.0 as usize;
            assert_eq!(open(&mut peers[at], &message.bytes), None);
        }
        panic!("it takes too many hops");
    }

    fn open(env: &mut Env, bytes: &[u8]) -> Option<(PeerId, Vec<u8>)> {
        env.on_routed(Envelope::open(bytes).ok()?.body()?)
    }

    #[test]
    fn a_right_key_takes_no_dial_and_all_stale_or_unknown_ones_share_one() {
        for (kind, to) in [Kind::Baton, Kind::Can].into_iter().flat_map(|kind| [(kind, 0), (kind, 150)]) {
            let (mut peers, id) = (network(kind), PeerId(to as u64));
            let right = peers[to].own_key();
            for (key, max_dialers) in [(right, 0), (right.map(|key| !key), 1), (None, 1)] {
                let mut dialers = std::collections::BTreeSet::new();
                for from in (0..PEERS).filter(|from| *from != to) {
                    peers[from].note_key(id, key);
                    dialers.extend(carry(&mut peers, from, to).0);
                }
                assert!(dialers.len() <= max_dialers, "{kind:?}, {key:?}: {dialers:?}");
            }
        }
    }

    #[test]
    fn no_hop_can_change_the_message_or_its_origin() {
        let mut peers = network(Kind::Baton);
        let (bytes, genuine) = (carry(&mut peers, 199, 0).1, Some((PeerId(199), b"hello".to_vec())));
        assert_eq!(open(&mut peers[0], &bytes), genuine);
        for (at, bit) in (0..bytes.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << bit;
            let opened = open(&mut peers[0], &changed);
            assert!(opened.is_none() || opened == genuine, "byte {at}, bit {bit}");
        }
    }
}
