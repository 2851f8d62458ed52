//! The neighbours that a joined peer knows.

use std::collections::BTreeMap;

use trawl_model::PeerId;

use super::message::{Border, Hint, OverlaySlot};
use super::position::{Position, SIDES, Side};
use crate::parts::{DescriptorVersion, FailureDetector};
use crate::{Key, Region};

#[derive(Clone, Debug)]
pub(super) struct Link {
    pub(super) peer: PeerId,
    pub(super) version: DescriptorVersion,
    pub(super) slot: OverlaySlot,
    pub(super) detector: FailureDetector,
    pub(super) load: f32,
}

/// Parent, children, adjacent peers and both routing tables.
///
/// They share one map, ordered by home key: a link's role follows from its position, so there are no
/// separate pointers to keep consistent.
#[derive(Debug)]
pub(super) struct Links {
    pub(super) position: Position,
    /// As in its [`OverlaySlot`].
    pub(super) borders: [Option<Border>; 2],
    by_home: BTreeMap<Key, Link>,
}

impl Link {
    pub(super) fn new(peer: PeerId, version: DescriptorVersion, slot: OverlaySlot) -> Self {
        Self { peer, version, slot, detector: FailureDetector::default(), load: 0.0 }
    }

    pub(super) fn hint(&self) -> Hint {
        Hint { peer: self.peer, position: self.slot.position }
    }

    pub(super) fn child_hints(&self) -> impl Iterator<Item = Hint> {
        let children = SIDES.into_iter().zip(self.slot.children);
        children
            .filter_map(|(side, peer)| Some(Hint { peer: peer?, position: self.slot.position.child(side)? }))
    }
}

impl Links {
    pub(super) fn new(position: Position) -> Self {
        Self { position, borders: [None; 2], by_home: BTreeMap::new() }
    }

    /// In key order.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Link> {
        self.by_home.values()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.by_home.values_mut()
    }

    pub(super) fn at(&self, position: Position) -> Option<&Link> {
        self.by_home.get(&position.home())
    }

    pub(super) fn to(&self, peer: PeerId) -> Option<&Link> {
        self.iter().find(|link| link.peer == peer)
    }

    pub(super) fn parent(&self) -> Option<&Link> {
        self.at(self.position.parent()?)
    }

    pub(super) fn child(&self, side: Side) -> Option<&Link> {
        self.at(self.position.child(side)?)
    }

    pub(super) fn children(&self) -> impl Iterator<Item = &Link> {
        SIDES.into_iter().filter_map(|side| self.child(side))
    }

    /// The nearest peer in key order.
    pub(super) fn adjacent(&self, side: Side) -> Option<&Link> {
        let home = self.position.home();
        match side {
            Side::Left => self.by_home.range(..home).next_back(),
            Side::Right => self.by_home.range(home..).next(),
        }
        .map(|(_, link)| link)
    }

    pub(super) fn adjacents(&self) -> impl Iterator<Item = &Link> {
        SIDES.into_iter().filter_map(|side| self.adjacent(side))
    }

    /// The entries of both routing tables, nearest first.
    pub(super) fn sideways(&self) -> impl Iterator<Item = &Link> {
        self.position.sideways().filter_map(|position| self.at(position))
    }

    /// The tree stays balanced as long as only peers with full tables have children.
    pub(super) fn tables_are_full(&self) -> bool {
        self.position.sideways().all(|position| self.at(position).is_some())
    }

    /// Whether a peer at `position` would be a neighbour.
    pub(super) fn wants(&self, position: Position) -> bool {
        let (mine, theirs) = (self.position.home(), position.home());
        let is_nearest = || self.by_home.range(mine.min(theirs) + 1..mine.max(theirs)).next().is_none();
        position != self.position && (position.is_tied_to(self.position) || is_nearest())
    }

    /// Keeps `link` if it is a neighbour, in place of any other at its position.
    pub(super) fn offer(&mut self, link: Link) {
        let position = link.slot.position;
        if !self.wants(position) {
            return;
        }
        if self.by_home.insert(position.home(), link).is_none() {
            let adjacent: Vec<Position> = self.adjacents().map(|link| link.slot.position).collect();
            self.by_home.retain(|_, link| {
                link.slot.position.is_tied_to(self.position) || adjacent.contains(&link.slot.position)
            });
        }
    }

    pub(super) fn remove(&mut self, peer: PeerId) -> Option<Link> {
        let home = self.to(peer)?.slot.position.home();
        self.by_home.remove(&home)
    }

    /// The border with an adjacent peer: halfway between their home keys, unless one of them has moved it.
    pub(super) fn border(&self, side: Side) -> Option<Border> {
        let OverlaySlot { position, borders, .. } = self.adjacent(side)?.slot;
        let (low, high) =
            (position.home().min(self.position.home()), position.home().max(self.position.home()));
        let moved = [self.borders[side as usize], borders[1 - side as usize]].into_iter().flatten();
        let latest = moved.filter(|border| low < border.key && border.key <= high).max();
        latest.or(Some(Border { version: 0, key: low.midpoint(high) }))
    }

    pub(super) fn region(&self) -> Region {
        let first = self.border(Side::Left).map_or(0, |border| border.key);
        Region::between(first, self.border(Side::Right).map_or(Key::MAX, |border| border.key - 1))
    }

    /// The peers known here, at first or second hand, that matter to a peer at `position`.
    pub(super) fn hints_for(&self, position: Position) -> Vec<Hint> {
        let home = position.home();
        let nearest = [self.by_home.range(..home).next_back(), self.by_home.range(home + 1..).next()];
        let mut hints: Vec<Hint> = nearest.into_iter().flatten().map(|(_, link)| link.hint()).collect();
        let mut consider = |hint: Hint| {
            if (hint.position == position || hint.position.is_tied_to(position)) && !hints.contains(&hint) {
                hints.push(hint);
            }
        };
        for link in self.iter() {
            consider(link.hint());
            // A peer's sideways neighbours are children of its parent's, which is how tables fill.
            link.child_hints().for_each(&mut consider);
        }
        hints
    }

    pub(super) fn role(&self, link: &Link) -> &'static str {
        let position = link.slot.position;
        let by_side = |left, right| if position.home() < self.position.home() { left } else { right };
        if self.position.parent() == Some(position) {
            "parent"
        } else if position.parent() == Some(self.position) {
            by_side("left child", "right child")
        } else if position.is_sideways_of(self.position) {
            by_side("left table", "right table")
        } else {
            by_side("left adjacent", "right adjacent")
        }
    }
}
