//! What BATON peers say to each other.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use super::position::Position;
use crate::Key;
use crate::parts::{self, DescriptorVersion};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Stabilization: who the sender is now, and whom the receiver should know.
    Ping { descriptor: PeerDescriptor, hints: Vec<Hint>, load: f32, wants_reply: bool },
    /// Walks the tree until a peer can take `joiner` as its child.
    Join { joiner: PeerId, version: DescriptorVersion, hops: u8 },
    /// The sender has reserved `position` for the receiver.
    Admit { position: Position, hints: Vec<Hint> },
    /// Walks down to a leaf that can be spared, which then moves up to `position`.
    Replace { position: Position, hints: Vec<Hint>, hops: u8 },
    /// Walks up to the root, which introduces itself to `root`, the root of what may be another tree.
    Probe { root: PeerId, hops: u8 },
}

pub(super) type PeerDescriptor = parts::PeerDescriptor<OverlaySlot>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OverlaySlot {
    pub(super) position: Position,
    /// Where its range begins.
    pub(super) first_key: Key,
    /// Where it has moved the two ends of its range to, if it has.
    pub(super) borders: [Option<Border>; 2],
    /// Left, then right.
    pub(super) children: [Option<PeerId>; 2],
    /// It gives way to any other peer at its position.
    pub(super) leaving: bool,
}

/// The first key of the right one of two adjacent peers. Either may move it, and the later version holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Border {
    pub(super) version: u32,
    pub(super) key: Key,
}

/// A second-hand report that a peer is at a position. It leads to a ping; only the reply is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hint {
    pub(super) peer: PeerId,
    pub(super) position: Position,
}

impl OverlaySlot {
    pub(super) fn child_count(&self) -> usize {
        self.children.iter().flatten().count()
    }
}
