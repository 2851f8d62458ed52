//! The view from outside: what a sound CAN looks like, to check a real one or to build one directly.

use std::collections::{BTreeMap, BTreeSet};

use rand::SeedableRng;
use trawl_model::{PeerId, Random};

use super::join::draw_home;
use super::links::{Link, Links};
use super::message::OverlaySlot;
use super::plane::Zone;
use super::{Can, Phase};
use crate::Key;

/// The slots that these ascending homes make.
fn slots(homes: &[Key]) -> Vec<OverlaySlot> {
    let slot = |at: usize| {
        OverlaySlot::between(at.checked_sub(1).map(|left| homes[left]), homes[at], homes.get(at + 1).copied())
    };
    (0..homes.len()).map(slot).collect()
}

/// The homes of the peers that each must be linked to.
fn expected_links(slots: &[OverlaySlot]) -> BTreeMap<Key, BTreeSet<Key>> {
    let key_owner = |key: Key| slots.get(slots.partition_point(|slot| slot.region.last() < key)).copied();
    let mut links: BTreeMap<Key, BTreeSet<Key>> =
        slots.iter().map(|slot| (slot.home, BTreeSet::new())).collect();
    for slot in slots {
        let neighbour_set = slot.neighbour_set(key_owner);
        for other in neighbour_set.neighbours.into_iter().chain(neighbour_set.far) {
            links.entry(slot.home).or_default().insert(other);
            links.entry(other).or_default().insert(slot.home);
        }
    }
    links
}

/// Every newcomer has split one of the largest zones.
pub(crate) fn prebuild(peers: &[PeerId], random: &mut Random) -> Vec<Can> {
    let zone = |number: usize| Zone {
        first: (number as Key).reverse_bits(),
        depth: peers.len().next_power_of_two().ilog2(),
    };
    let homes: Vec<Key> = (0..peers.len()).map(|number| draw_home(zone(number).region(), random)).collect();
    let owners: BTreeMap<Key, PeerId> = homes.iter().copied().zip(peers.iter().copied()).collect();
    let slots = slots(&owners.keys().copied().collect::<Vec<_>>());
    let (expected, slots) =
        (expected_links(&slots), BTreeMap::from_iter(slots.iter().map(|slot| (slot.home, *slot))));
    let build = |home: &Key| {
        let (mut can, mut links) = (Can::new(owners[home], 0, Random::from_rng(random)), Links::new(*home));
        can.descriptor.update(Some(slots[home]));
        links.by_home.extend(
            expected[home]
                .iter()
                .map(|other| (*other, Link::new(owners[other], can.descriptor.version, slots[other]))),
        );
        links.prune();
        Can { phase: Phase::Joined(links), ..can }
    };
    homes.iter().map(build).collect()
}

/// Checks that the zones tile the plane, and that each peer has exactly the links that its zone calls for,
/// with their current descriptors.
pub(crate) fn audit<'a>(cans: impl Iterator<Item = &'a Can>) -> Result<(), String> {
    let mut by_home: BTreeMap<Key, (&Can, &Links)> = BTreeMap::new();
    for can in cans {
        let links = can.links().ok_or_else(|| format!("{} has no zone", can.me))?;
        if let Some((rival, _)) = by_home.insert(links.home, (can, links)) {
            return Err(format!("{} and {} have the same home", can.me, rival.me));
        }
    }
    // These tile the keys, and so the plane.
    let slots = slots(&by_home.keys().copied().collect::<Vec<_>>());
    if let Some(((can, _), _)) =
        by_home.values().zip(&slots).find(|((can, _), slot)| can.descriptor.slot != Some(**slot))
    {
        return Err(format!("the zone of {} overlaps another, or leaves a hole", can.me));
    }
    for ((can, links), expected) in by_home.values().zip(expected_links(&slots).into_values()) {
        if !links.by_home.keys().eq(&expected) {
            return Err(format!(
                "{} has {} links, and not just the {} that it should",
                can.me,
                links.by_home.len(),
                expected.len()
            ));
        }
        let is_current = |link: &Link| {
            (link.peer, Some(link.slot))
                == (by_home[&link.slot.home].0.me, by_home[&link.slot.home].0.descriptor.slot)
        };
        if let Some(link) = links.iter().find(|link| !is_current(link)) {
            return Err(format!("{} has an outdated descriptor of {}", can.me, link.peer));
        }
    }
    Ok(())
}
