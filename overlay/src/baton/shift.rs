//! Load balancing: a peer with much more load than an adjacent one gives it some of its keys.
//!
//! Only the border between two home keys moves, so the tree and its order stay as they are.

use super::Baton;
use super::message::Border;
use super::position::{SIDES, Side};
use crate::Key;

/// Ticks from one shift to the next, in which the load that it moved shows up on the other side.
pub(super) const PAUSE: u32 = 60;
/// A shift must move this much load, and this fraction of the source's.
const LEAST_LOAD: f32 = 1.0;
const LEAST_FRACTION: f32 = 0.1;

impl Baton {
    pub(crate) fn weigh(&mut self, mut loads: Vec<(Key, f32)>) {
        self.load = loads.iter().map(|(_, load)| load).sum();
        let Some(links) =
            self.phase.joined_mut().map(|joined| &mut joined.links).filter(|_| self.ticks_to_shift == 0)
        else {
            return;
        };
        loads.sort_by_key(|(key, _)| *key);
        let home = links.position.home();
        let offers = SIDES.into_iter().filter_map(|side| {
            let (key, moved) = offer(&loads, home, side, (self.load - links.adjacent(side)?.load) / 2.0)?;
            (moved >= LEAST_LOAD.max(LEAST_FRACTION * self.load)).then_some((side, key, moved))
        });
        let Some((side, key, moved)) = offers.max_by(|a, b| a.2.total_cmp(&b.2)) else { return };
        let version = links.border(side).map_or(0, |border| border.version).saturating_add(1);
        links.borders[side as usize] = Some(Border { version, key });
        (self.load, self.ticks_to_shift) = (self.load - moved, PAUSE);
        self.publish_descriptor(None);
    }
}

/// The border that gives the most load up to `limit` to one side, and that load.
fn offer(loads: &[(Key, f32)], home: Key, side: Side, limit: f32) -> Option<(Key, f32)> {
    let mut outermost_first: Vec<(Key, f32)> = (loads.chunk_by(|a, b| a.0 == b.0))
        .map(|together| (together[0].0, together.iter().map(|(_, load)| load).sum()))
        .filter(|(key, load)| *load > 0.0 && if side == Side::Left { *key < home } else { *key > home })
        .collect();
    if side == Side::Right {
        outermost_first.reverse();
    }
    let given = outermost_first.into_iter().scan(0.0, |moved, (key, load)| {
        *moved += load;
        (*moved <= limit).then_some((if side == Side::Left { key + 1 } else { key }, *moved))
    });
    given.last()
}
