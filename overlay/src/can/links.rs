//! The peers that a joined peer knows, and those that it should.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::PeerId;

use super::message::{Hint, OverlaySlot};
use super::plane::{MAX_DEPTH, Point, Zone, border};
use crate::parts::{DescriptorVersion, FailureDetector};
use crate::{Key, Region};

/// Bounds the walk round an outline, whatever the neighbours claim.
const MAX_STRETCHES: usize = 512;

#[derive(Clone, Debug)]
pub(super) struct Link {
    pub(super) peer: PeerId,
    pub(super) version: DescriptorVersion,
    pub(super) slot: OverlaySlot,
    /// Where its home lies.
    pub(super) point: Point,
    pub(super) detector: FailureDetector,
    /// Its zone borders on this peer's. Otherwise it is a long link.
    pub(super) is_neighbour: bool,
}

#[derive(Debug)]
pub(super) struct Links {
    pub(super) home: Key,
    pub(super) by_home: BTreeMap<Key, Link>,
    /// Keys whose owners should be links, and are not known.
    pub(super) missing: Vec<Key>,
}

/// Whom a peer needs, by their homes.
#[derive(Default)]
pub(super) struct NeighbourSet {
    pub(super) neighbours: BTreeSet<Key>,
    pub(super) far: BTreeSet<Key>,
    pub(super) missing: Vec<Key>,
}

impl Link {
    pub(super) fn new(peer: PeerId, version: DescriptorVersion, slot: OverlaySlot) -> Self {
        Self {
            peer,
            version,
            slot,
            point: Point::of(slot.home),
            detector: FailureDetector::default(),
            is_neighbour: false,
        }
    }

    pub(super) fn hint(&self) -> Hint {
        Hint { peer: self.peer, home: self.slot.home }
    }
}

impl OverlaySlot {
    /// The slot between the nearest homes on either side: up to the largest zones that part it from them.
    pub(super) fn between(left: Option<Key>, home: Key, right: Option<Key>) -> Self {
        let (first, last) = (
            left.map_or(0, |left| border(left, home)),
            right.map_or(Key::MAX, |right| border(home, right) - 1),
        );
        Self { home, region: Region::between(first, last) }
    }

    /// Long links go to the same place in the other half, the other quarter, and so on. As with MURK's skip
    /// pointers their reach doubles along the curve, so routes and averaging take O(log N) steps.
    fn far_keys(self) -> impl Iterator<Item = Key> {
        (0..MAX_DEPTH)
            .map(move |depth| self.home ^ 1 << (Key::BITS - 1 - depth))
            .filter(move |key| !self.region.contains(*key))
    }

    /// `key_owner` gives the slot of whoever is known to hold a key.
    pub(super) fn neighbour_set(self, key_owner: impl Fn(Key) -> Option<OverlaySlot>) -> NeighbourSet {
        let mut neighbour_set = NeighbourSet::default();
        let mut outline: Vec<_> =
            Zone::all_of(self.region).flat_map(|zone| zone.triangle().sides()).collect();
        for _ in 0..MAX_STRETCHES {
            let Some(side) = outline.pop() else { break };
            let Some(key) = side.beyond() else { continue };
            let Some(other) = Some(self).filter(|own| own.region.contains(key)).or_else(|| key_owner(key))
            else {
                neighbour_set.missing.push(key);
                continue;
            };
            neighbour_set.neighbours.extend((other != self).then_some(other.home));
            if !side.lies_along(Zone::within(other.region, key)) {
                outline.extend(side.halves());
            }
        }
        for key in self.far_keys() {
            match key_owner(key) {
                Some(other) => _ = neighbour_set.far.insert(other.home),
                None => neighbour_set.missing.push(key),
            }
        }
        neighbour_set
    }
}

impl Links {
    pub(super) fn new(home: Key) -> Self {
        Self { home, by_home: BTreeMap::new(), missing: Vec::new() }
    }

    /// In key order.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Link> {
        self.by_home.values()
    }

    pub(super) fn to(&mut self, peer: PeerId) -> Option<&mut Link> {
        self.by_home.values_mut().find(|link| link.peer == peer)
    }

    pub(super) fn remove(&mut self, peer: PeerId) -> Option<Link> {
        let home = self.to(peer)?.slot.home;
        self.by_home.remove(&home)
    }

    /// The links with the nearest homes below and above `key`, not counting one at it.
    pub(super) fn around(&self, key: Key) -> [Option<&Link>; 2] {
        let above = self.by_home.range(key..).find(|(home, _)| **home != key);
        [self.by_home.range(..key).next_back(), above].map(|found| found.map(|(_, link)| link))
    }

    pub(super) fn slot(&self) -> OverlaySlot {
        let [left, right] = self.around(self.home).map(|link| Some(link?.slot.home));
        OverlaySlot::between(left, self.home, right)
    }

    /// Whether a peer with this home would come next on the curve, or is a rival for this one's.
    pub(super) fn would_adjoin(&self, home: Key) -> bool {
        self.by_home.range(home.min(self.home)..=home.max(self.home)).all(|(other, _)| *other == home)
    }

    /// Keeps the peers next on the curve, the other neighbours, and the long links of either end.
    pub(super) fn prune(&mut self) {
        let slot = self.slot();
        let key_owner = |key: Key| {
            let nearest = self.by_home.get(&key).into_iter().chain(self.around(key).into_iter().flatten());
            nearest.map(|link| link.slot).find(|slot| slot.region.contains(key))
        };
        let NeighbourSet { mut neighbours, far, missing } = slot.neighbour_set(key_owner);
        neighbours.extend(self.around(self.home).into_iter().flatten().map(|link| link.slot.home));
        self.by_home.retain(|home, link| {
            link.is_neighbour = neighbours.contains(home);
            link.is_neighbour
                || far.contains(home)
                || link.slot.far_keys().any(|key| slot.region.contains(key))
        });
        self.missing = missing;
    }

    pub(super) fn hints_for(&self, home: Key) -> Vec<Hint> {
        self.around(home).into_iter().flatten().chain(self.by_home.get(&home)).map(Link::hint).collect()
    }
}
