//! Bounds on the messages that a peer sends because it received one like them.

use std::collections::BTreeMap;

/// Ends a walk that stale links have led in circles. Whoever started it tries again.
const MAX_HOPS: u8 = 96;
/// How often a peer forwards one kind of message within a tick. Without this, messages that go in circles
/// would multiply wherever the network repeats one.
const MAX_REPEATS: u8 = 3;

/// Those of the present tick.
pub(crate) struct ForwardLimiter<Kind>(BTreeMap<Kind, u8>);

impl<Kind: Ord> ForwardLimiter<Kind> {
    pub(crate) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(crate) fn may_repeat(&mut self, kind: Kind) -> bool {
        let count = self.0.entry(kind).or_default();
        *count = count.saturating_add(1);
        *count <= MAX_REPEATS
    }

    /// The hops of a walk after one more, unless it has gone on for too long.
    pub(crate) fn step(&mut self, kind: Kind, hops: u8) -> Option<u8> {
        (hops < MAX_HOPS && self.may_repeat(kind)).then(|| hops + 1)
    }
}
