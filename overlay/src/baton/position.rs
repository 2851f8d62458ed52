//! The arithmetic of positions in the tree.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Key;

/// Far deeper than any balanced tree gets, and shallow enough that home keys stay distinct.
const MAX_LEVEL: u32 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Left,
    Right,
}

pub(super) const SIDES: [Side; 2] = [Side::Left, Side::Right];

/// A place in the binary tree, numbered level by level: the root is 1, and the children of `n` are
/// `2n` and `2n + 1`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub(crate) struct Position(u64);

impl Position {
    pub(super) const ROOT: Self = Self(1);

    pub(super) fn level(self) -> u32 {
        self.0.ilog2()
    }

    /// Counted from zero, left to right within the level.
    pub(super) fn number(self) -> u64 {
        self.0 - (1 << self.level())
    }

    pub(super) fn parent(self) -> Option<Self> {
        (self != Self::ROOT).then_some(Self(self.0 / 2))
    }

    pub(super) fn child(self, side: Side) -> Option<Self> {
        (self.level() < MAX_LEVEL).then_some(Self(self.0 * 2 + side as u64))
    }

    pub(super) fn side(self) -> Side {
        SIDES[(self.0 % 2) as usize]
    }

    /// The positions of both routing tables, nearest first: those on this level at distance 1, 2, 4...
    pub(super) fn sideways(self) -> impl Iterator<Item = Self> {
        let level = self.level();
        (0..level)
            .flat_map(move |power| [self.0 - (1 << power), self.0 + (1 << power)])
            .filter(move |index| index.ilog2() == level)
            .map(Self)
    }

    pub(super) fn is_sideways_of(self, other: Self) -> bool {
        self.level() == other.level() && self.0.abs_diff(other.0).is_power_of_two()
    }

    /// Whether the two are linked whatever the rest of the tree looks like.
    pub(super) fn is_tied_to(self, other: Self) -> bool {
        self.0 / 2 == other.0 || other.0 / 2 == self.0 || self.is_sideways_of(other)
    }

    /// The key that the peer at this position always holds: the middle of its subtree's share.
    ///
    /// Home keys grow in the tree's in-order, so no change or crash can put ranges out of order.
    pub(super) fn home(self) -> Key {
        (self.number() * 2 + 1) << (Key::BITS - 1 - self.level())
    }
}

impl TryFrom<u64> for Position {
    type Error = &'static str;

    fn try_from(index: u64) -> Result<Self, Self::Error> {
        let valid = index.checked_ilog2().is_some_and(|level| level <= MAX_LEVEL);
        if valid { Ok(Self(index)) } else { Err("no such position in the tree") }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "level {}, number {}", self.level(), self.number() + 1)
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.level(), self.number() + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_order(position: Position, depth: u32) -> Vec<Position> {
        if position.level() > depth {
            return vec![];
        }
        let [left, right] = SIDES.map(|side| in_order(position.child(side).unwrap(), depth));
        [left, vec![position], right].concat()
    }

    #[test]
    fn home_keys_follow_the_in_order() {
        assert!(in_order(Position::ROOT, 6).is_sorted_by(|a, b| a.home() < b.home()));
    }

    #[test]
    fn routing_tables_hold_powers_of_two_within_the_level() {
        let numbers = |index| Position(index).sideways().map(|p| p.number()).collect::<Vec<_>>();
        assert_eq!(numbers(8 + 5), [4, 6, 3, 7, 1]);
        assert_eq!(numbers(2), [1]);
        assert!(numbers(1).is_empty());
    }

    #[test]
    fn positions_from_the_wire_are_checked() {
        assert!(Position::try_from(0).is_err());
        assert!(Position::try_from(u64::MAX).is_err());
        let deepest = Position::try_from((1 << 61) - 1).unwrap();
        assert!(deepest.child(Side::Right).is_none());
        assert!(deepest.home() < Key::MAX);
    }
}
