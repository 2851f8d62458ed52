//! What both overlays are built from.

mod detector;
mod forwards;
mod joining;
mod pace;
mod spreading;

use serde::{Deserialize, Serialize};

pub(crate) use detector::{Action, CLOSE_PERIOD, FailureDetector};
pub(crate) use forwards::ForwardLimiter;
pub(crate) use joining::{Joining, Retry};
pub(crate) use pace::Pace;
pub(crate) use spreading::{Waypoint, spread};

/// Orders one peer's descriptors, across restarts too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DescriptorVersion {
    incarnation: u32,
    counter: u32,
}

/// A peer's description of itself. It has no slot while it is outside the overlay.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PeerDescriptor<Slot> {
    pub(crate) version: DescriptorVersion,
    pub(crate) slot: Option<Slot>,
}

impl<Slot: PartialEq> PeerDescriptor<Slot> {
    pub(crate) fn new(incarnation: u32) -> Self {
        Self { version: DescriptorVersion { incarnation, counter: 0 }, slot: None }
    }

    /// Says whether that changed it.
    pub(crate) fn update(&mut self, slot: Option<Slot>) -> bool {
        let has_changed = slot != self.slot;
        if has_changed {
            (self.slot, self.version.counter) = (slot, self.version.counter.saturating_add(1));
        }
        has_changed
    }
}
