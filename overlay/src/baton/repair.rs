//! Repair: filling the empty positions that the tree needs, and finding other trees to merge with.
//!
//! A replacement always moves towards the root, so repairs come to an end.

use rand::seq::IteratorRandom;
use trawl_model::{PeerId, Random};

use super::links::Links;
use super::message::{Hint, Message};
use super::position::Position;
use super::{Baton, ForwardKind};

/// Ticks that a position must stay empty, so that hints get the chance to show who is there.
const GRACE_TICKS: u32 = 3;
/// The longest pause between a root's probes, in ticks.
const MAX_PROBE_GAP: u32 = 6;

/// What a joined peer keeps track of for repairs.
#[derive(Default)]
pub(super) struct RepairState {
    /// A position that it needs filled, and the ticks for which it has been empty.
    vacancy: Option<(Position, u32)>,
    ticks_as_root: u32,
}

/// Whether this peer can go without orphaning a child or unbalancing the tree.
pub(super) fn is_spare(links: &Links) -> bool {
    links.children().next().is_none() && links.sideways().all(|link| link.slot.child_count() == 0)
}

/// The most pressing empty position, and how many other peers have a better claim to fill it.
fn needed_vacancy(links: &Links) -> Option<(Position, u32)> {
    let is_empty = |position: &Position| links.at(*position).is_none();
    if let Some(parent) = links.position.parent().filter(is_empty) {
        return Some((parent, links.position.side() as u32));
    }
    links.children().next()?;
    links.position.sideways().zip(2..).find(|(position, _)| is_empty(position))
}

impl Baton {
    /// Many peers notice the same vacancy. They wait their turn, so that usually only one acts.
    pub(super) fn fill_vacancy(&mut self) {
        let Some(joined) = self.phase.joined_mut() else { return };
        let Some((position, turn)) = needed_vacancy(&joined.links) else {
            joined.repair.vacancy = None;
            return;
        };
        let waited = match joined.repair.vacancy {
            Some((watched, ticks)) if watched == position => ticks + 1,
            _ => 1,
        };
        let is_due = waited >= GRACE_TICKS + turn;
        joined.repair.vacancy = Some((position, if is_due { 0 } else { waited }));
        if is_due {
            self.seek_replacement(position);
        }
    }

    pub(super) fn seek_replacement(&mut self, position: Position) {
        let Some(links) = self.links() else { return };
        let mut hints = links.hints_for(position);
        hints.push(Hint { peer: self.me, position: links.position });
        self.on_replace(position, hints, 0);
    }

    /// Algorithm 2 of the paper.
    pub(super) fn on_replace(&mut self, position: Position, hints: Vec<Hint>, hops: u8) {
        let Some(joined) = self.phase.joined() else { return };
        let links = &joined.links;
        let child = links.children().choose(&mut self.random);
        let parent_of_leaves = || links.sideways().find(|link| link.slot.child_count() > 0);
        match child.or_else(parent_of_leaves) {
            Some(next) => self.pass_on(next.peer, ForwardKind::Replace(position), hops, |hops| {
                Message::Replace { position, hints, hops }
            }),
            None if joined.leaving.is_none() && links.position.level() > position.level() => {
                self.occupy(position, &hints);
            }
            _ => {}
        }
    }

    /// A root asks random peers for their root, less often as time goes by. Two roots are two peers at one
    /// position, and settling that merges their trees.
    pub(super) fn probe(&mut self, random_peer: impl FnOnce(&mut Random) -> Option<PeerId>) {
        let Some(joined) = self.phase.joined_mut() else { return };
        if joined.links.position != Position::ROOT {
            return;
        }
        let ticks = joined.repair.ticks_as_root.wrapping_add(1);
        joined.repair.ticks_as_root = ticks;
        let is_due =
            joined.links.iter().next().is_none() || ticks.is_multiple_of((ticks / 8).clamp(1, MAX_PROBE_GAP));
        if is_due && let Some(random_peer) = random_peer(&mut self.random) {
            self.send(random_peer, Message::Probe { root: self.me, hops: 0 });
        }
    }

    pub(super) fn on_probe(&mut self, root: PeerId, hops: u8) {
        let Some(links) = self.links() else { return };
        match links.parent() {
            Some(parent) => self
                .pass_on(parent.peer, ForwardKind::Probe(root), hops, |hops| Message::Probe { root, hops }),
            None => self.ping(root, Some(Position::ROOT), true),
        }
    }
}
