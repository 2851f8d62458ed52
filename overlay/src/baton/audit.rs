//! The view from outside: what a sound tree looks like, to check a real one or to build one directly.

use std::collections::BTreeMap;

use rand::SeedableRng;
use trawl_model::{PeerId, Random};

use super::links::{Link, Links};
use super::position::{Position, SIDES};
use super::{Baton, Joined, Phase};
use crate::Key;

/// Everyone's position by home key, which is the tree's in-order.
type Tree = BTreeMap<Key, (Position, PeerId)>;

/// The peers that the one at `position` must be linked to, in key order.
fn neighbours(tree: &Tree, position: Position) -> Vec<(Position, PeerId)> {
    let home = position.home();
    let children = SIDES.into_iter().filter_map(|side| position.child(side));
    let tied = position.sideways().chain(position.parent()).chain(children);
    let adjacent = [tree.range(..home).next_back(), tree.range(home + 1..).next()];
    let mut found: Vec<_> = tied.filter_map(|other| tree.get(&other.home())).copied().collect();
    found.extend(adjacent.into_iter().flatten().map(|(_, slot)| *slot));
    found.sort_by_key(|(position, _)| position.home());
    found.dedup();
    found
}

/// A complete tree, filled level by level.
pub(crate) fn prebuild(peers: &[PeerId], random: &mut Random) -> Vec<Baton> {
    let positions = (1..).map_while(|index: u64| Position::try_from(index).ok());
    let slots: Vec<(Position, PeerId)> = positions.zip(peers.iter().copied()).collect();
    let tree: Tree = slots.iter().map(|slot| (slot.0.home(), *slot)).collect();
    let mut batons: BTreeMap<PeerId, Baton> = BTreeMap::new();
    for &(position, peer) in &slots {
        let mut baton = Baton::new(peer, 0, Random::from_rng(random));
        baton.phase = Phase::Joined(Joined::new(position));
        baton.refresh_descriptor();
        batons.insert(peer, baton);
    }
    // A descriptor depends on the links, so the second round hands out the final descriptors.
    for &(position, peer) in slots.iter().chain(&slots) {
        let mut links = Links::new(position);
        for (_, neighbour) in neighbours(&tree, position) {
            let descriptor = batons[&neighbour].descriptor;
            descriptor
                .slot
                .into_iter()
                .for_each(|slot| links.offer(Link::new(neighbour, descriptor.version, slot)));
        }
        batons.entry(peer).and_modify(|baton| {
            baton.phase = Phase::Joined(Joined { links, ..Joined::new(position) });
            baton.refresh_descriptor();
        });
    }
    peers.iter().filter_map(|peer| batons.remove(peer)).collect()
}

/// Checks that the peers form one balanced tree, that each has exactly the links and the current descriptors
/// its position calls for, and that their ranges tile the key space in order.
pub(crate) fn audit<'a>(batons: impl Iterator<Item = &'a Baton>) -> Result<(), String> {
    let batons: BTreeMap<PeerId, &Baton> = batons.map(|baton| (baton.me, baton)).collect();
    let mut tree = Tree::new();
    for (&peer, baton) in &batons {
        let position = baton.position().ok_or_else(|| format!("{peer} has no position"))?;
        if let Some((_, rival)) = tree.insert(position.home(), (position, peer)) {
            return Err(format!("{peer} and {rival} are both at {position}"));
        }
    }
    let mut next_key = Some(0);
    for &(position, peer) in tree.values() {
        check_shape(&tree, position)?;
        let links = batons[&peer].links().ok_or("a peer lost its position")?;
        let actual: Vec<_> = links.iter().map(|link| (link.slot.position, link.peer)).collect();
        let expected = neighbours(&tree, position);
        if actual != expected {
            return Err(format!("{peer} at {position} links to {actual:?}, not to {expected:?}"));
        }
        if let Some(link) = links.iter().find(|link| Some(link.slot) != batons[&link.peer].descriptor.slot) {
            return Err(format!("{peer} has an outdated descriptor of {}", link.peer));
        }
        if next_key != Some(links.region().first()) {
            return Err(format!("the range of {peer} does not begin where the one before it ends"));
        }
        next_key = links.region().last().checked_add(1);
    }
    match next_key {
        Some(key) if !tree.is_empty() => Err(format!("nobody holds the keys from {key} on")),
        _ => height(&tree, Some(Position::ROOT)).map(drop),
    }
}

fn check_shape(tree: &Tree, position: Position) -> Result<(), String> {
    let Some(parent) = position.parent() else { return Ok(()) };
    match parent.sideways().chain([parent]).find(|needed| !tree.contains_key(&needed.home())) {
        Some(empty) => Err(format!("{position} is taken while {empty} is empty")),
        None => Ok(()),
    }
}

fn height(tree: &Tree, position: Option<Position>) -> Result<u32, String> {
    let Some(position) = position.filter(|position| tree.contains_key(&position.home())) else {
        return Ok(0);
    };
    let [left, right] = SIDES.map(|side| height(tree, position.child(side)));
    let (left, right) = (left?, right?);
    if left.abs_diff(right) > 1 {
        return Err(format!("the subtrees of {position} have heights {left} and {right}"));
    }
    Ok(left.max(right) + 1)
}
