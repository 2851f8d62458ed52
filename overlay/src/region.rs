use serde::{Deserialize, Serialize};

/// A point in the key space.
pub type Key = u64;

/// A part of the key space. It is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Key, Key)", into = "(Key, Key)")]
pub struct Region {
    first: Key,
    last: Key,
}

impl Region {
    pub const ALL: Self = Self { first: 0, last: Key::MAX };

    pub fn at(key: Key) -> Self {
        Self { first: key, last: key }
    }

    /// Both ends are included, and may come in either order.
    pub fn between(a: Key, b: Key) -> Self {
        Self { first: a.min(b), last: a.max(b) }
    }

    pub fn first(self) -> Key {
        self.first
    }

    pub fn last(self) -> Key {
        self.last
    }

    /// The fraction of the key space that this is.
    pub fn fraction(self) -> f64 {
        ((self.last - self.first) as f64 + 1.0) / Key::MAX as f64
    }

    pub fn contains(self, key: Key) -> bool {
        (self.first..=self.last).contains(&key)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    /// Zero for a key inside it.
    pub(crate) fn distance_to(self, key: Key) -> Key {
        key.abs_diff(key.clamp(self.first, self.last))
    }

    /// The part of this region before `key`.
    pub(crate) fn below(self, key: Key) -> Option<Self> {
        (self.first < key).then(|| Self { first: self.first, last: self.last.min(key - 1) })
    }

    /// The part of this region after `key`.
    pub(crate) fn above(self, key: Key) -> Option<Self> {
        (key < self.last).then(|| Self { first: self.first.max(key + 1), last: self.last })
    }
}

impl From<(Key, Key)> for Region {
    fn from((a, b): (Key, Key)) -> Self {
        Self::between(a, b)
    }
}

impl From<Region> for (Key, Key) {
    fn from(region: Region) -> Self {
        (region.first, region.last)
    }
}
