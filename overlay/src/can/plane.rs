//! The space that CAN divides: the triangle above the diagonal, in which a range is the point (low, high).
//!
//! A zone is split from its right angle to the middle of its long side, into two halves of its own shape.
//! The halves taken on the way down are the bits of a key. So a zone is a run of keys, the zones of one
//! depth have equal areas, and keys follow Sierpiński's curve, on which successive zones share a side.

use crate::{Key, Region};

/// The length of the triangle's two short sides.
const SIDE: i64 = 1 << 30;
/// The smallest zone, and the smallest triangle that tells points apart.
pub(super) const MAX_DEPTH: u32 = 48;
const POINT_DEPTH: u32 = 56;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point(i64, i64);

/// Where the curve enters it, its right angle, and where the curve leaves it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Triangle([Point; 3]);

/// The keys that begin with the first `depth` bits of `first`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Zone {
    pub(super) first: Key,
    pub(super) depth: u32,
}

/// A stretch of a zone's outline.
#[derive(Clone, Copy)]
pub(super) struct Side {
    ends: [Point; 2],
    /// A point of the zone that is not on this line.
    inner: Point,
}

/// The key of the range from `low` to `high`, each a fraction of all values.
pub fn key_of_range(low: f64, high: f64) -> Key {
    let [x, y] =
        [low.min(high), low.max(high)].map(|fraction| (fraction.clamp(0.0, 1.0) * SIDE as f64) as i64);
    Point(x, y).key()
}

/// The first key of the right-hand one of the two largest zones that part two different keys.
pub(super) fn border(left: Key, right: Key) -> Key {
    Zone::around(right, (left ^ right).leading_zeros() + 1).first
}

impl Point {
    pub(super) fn of(key: Key) -> Self {
        Zone::around(key, POINT_DEPTH).triangle().0[1]
    }

    fn key(self) -> Key {
        let (mut triangle, mut key) = (Triangle::ALL, 0);
        for depth in 0..POINT_DEPTH {
            let [entry, _, exit] = triangle.0;
            let is_second = self.distance_squared(exit) <= self.distance_squared(entry);
            (triangle, key) =
                (triangle.half(is_second), key | Key::from(is_second) << (Key::BITS - 1 - depth));
        }
        key
    }

    pub(super) fn distance_squared(self, other: Self) -> i64 {
        (self.0 - other.0).pow(2) + (self.1 - other.1).pow(2)
    }

    fn midpoint(self, other: Self) -> Self {
        Self(self.0.midpoint(other.0), self.1.midpoint(other.1))
    }

    /// Positive on one side of the line through two points, and negative on the other.
    fn side_of(self, [from, to]: [Self; 2]) -> i64 {
        ((to.0 - from.0) * (self.1 - from.1) - (to.1 - from.1) * (self.0 - from.0)).signum()
    }
}

impl Triangle {
    const ALL: Self = Self([Point(0, 0), Point(0, SIDE), Point(SIDE, SIDE)]);

    fn half(self, is_second: bool) -> Self {
        let [entry, corner, exit] = self.0;
        let middle = entry.midpoint(exit);
        Self(if is_second { [corner, middle, exit] } else { [entry, middle, corner] })
    }

    pub(super) fn corners(self) -> [[f32; 2]; 3] {
        self.0.map(|Point(x, y)| [x, y].map(|length| length as f32 / SIDE as f32))
    }

    pub(super) fn sides(self) -> [Side; 3] {
        [0, 1, 2].map(|at| Side { ends: [self.0[at], self.0[(at + 1) % 3]], inner: self.0[(at + 2) % 3] })
    }

    /// Its outline counts too.
    fn contains(self, point: Point) -> bool {
        self.sides().iter().all(|side| point.side_of(side.ends) != -side.inner.side_of(side.ends))
    }
}

impl Side {
    /// The key of a point just beyond its middle, or `None` at the edge of the space.
    pub(super) fn beyond(self) -> Option<Key> {
        let ([from, to], middle) = (self.ends, self.ends[0].midpoint(self.ends[1]));
        let (along, outwards) =
            (((to.0 - from.0).signum(), (to.1 - from.1).signum()), -self.inner.side_of(self.ends));
        // Off the middle, where several zones may meet.
        let point =
            Point(middle.0 + 3 * along.0 - outwards * along.1, middle.1 + 3 * along.1 + outwards * along.0);
        Triangle::ALL.contains(point).then(|| point.key())
    }

    pub(super) fn lies_along(self, zone: Zone) -> bool {
        let triangle = zone.triangle();
        self.ends.iter().all(|end| triangle.contains(*end))
    }

    pub(super) fn halves(self) -> [Self; 2] {
        let middle = self.ends[0].midpoint(self.ends[1]);
        [[self.ends[0], middle], [middle, self.ends[1]]].map(|ends| Self { ends, ..self })
    }
}

impl Zone {
    pub(super) fn around(key: Key, depth: u32) -> Self {
        Self { first: key & !Key::MAX.unbounded_shr(depth), depth }
    }

    pub(super) fn region(self) -> Region {
        Region::between(self.first, self.first | Key::MAX.unbounded_shr(self.depth))
    }

    /// The largest zone within `region` that contains `key`.
    pub(super) fn within(region: Region, key: Key) -> Self {
        let fits =
            |zone: &Self| region.contains(zone.region().first()) && region.contains(zone.region().last());
        (0..MAX_DEPTH)
            .map(|depth| Self::around(key, depth))
            .find(fits)
            .unwrap_or(Self::around(key, MAX_DEPTH))
    }

    /// The fewest zones that make up `region`, in order.
    pub(super) fn all_of(region: Region) -> impl Iterator<Item = Self> {
        let next = move |zone: &Self| zone.region().last().checked_add(1).filter(|key| region.contains(*key));
        std::iter::successors(Some(Self::within(region, region.first())), move |zone| {
            Some(Self::within(region, next(zone)?))
        })
    }

    pub(super) fn triangle(self) -> Triangle {
        (0..self.depth).fold(Triangle::ALL, |triangle, depth| {
            triangle.half(self.first >> (Key::BITS - 1 - depth) & 1 == 1)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn zones(depth: u32) -> impl Iterator<Item = Zone> {
        (0..1u64 << depth).map(move |number| Zone::around(number << (Key::BITS - depth), depth))
    }

    #[test]
    fn zones_of_one_depth_get_equal_shares_of_all_ranges() {
        let mut counts = [0; 32];
        for (low, high) in (0..400).flat_map(|high| (0..=high).map(move |low| (low, high))) {
            let key = key_of_range((f64::from(low) + 0.3) / 400.0, (f64::from(high) + 0.6) / 400.0);
            counts[(key >> 59) as usize] += 1;
        }
        assert!(counts.iter().all(|count| (2400..2620).contains(count)), "{counts:?}");
    }

    #[test]
    fn a_zone_contains_its_points_and_shares_a_side_with_the_next() {
        for depth in 1..10 {
            let zones: Vec<Zone> = zones(depth).collect();
            for pair in zones.windows(2) {
                assert!(pair[0].triangle().contains(Point::of(pair[0].first + 0x0001_2345_6789_abcd)));
                let across: Vec<Key> =
                    pair[0].triangle().sides().iter().filter_map(|side| side.beyond()).collect();
                assert!(across.iter().any(|key| pair[1].region().contains(*key)), "{pair:?}");
                assert!(!across.iter().any(|key| pair[0].region().contains(*key)), "{pair:?}");
            }
        }
    }

    #[test]
    fn a_region_is_its_own_zone_and_those_taken_over() {
        let depths: Vec<u32> =
            Zone::all_of(Region::between(3 << 60, (10 << 60) - 1)).map(|zone| zone.depth).collect();
        assert_eq!(depths, [4, 2, 3]);
        assert_eq!(border(0b0110 << 60, 0b0111 << 60 | 5), 0b0111 << 60);
    }
}
