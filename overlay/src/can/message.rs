//! What CAN peers say to each other.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use crate::parts::{self, DescriptorVersion};
use crate::{Key, Region};

pub(super) type PeerDescriptor = parts::PeerDescriptor<OverlaySlot>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Stabilization: who the sender is now, and the peers that it knows on either side of the receiver.
    Ping { descriptor: PeerDescriptor, hints: Vec<Hint>, wants_reply: bool },
    /// Goes to the owner of `key`, and from there, without one, to its largest neighbour.
    Join { joiner: PeerId, version: DescriptorVersion, key: Option<Key>, hops: u8 },
    /// The sender has split its zone, and the half with `home` is the receiver's.
    Admit { home: Key, hints: Vec<Hint> },
    /// Goes to the owner of `key`, which shows its descriptor to `seeker`.
    Find { seeker: PeerId, key: Key, hops: u8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OverlaySlot {
    /// The point that the peer holds whatever its neighbours do.
    pub(super) home: Key,
    /// Its zone, with any that it has taken over.
    pub(super) region: Region,
}

/// A second-hand report that a peer has this home. It leads to a ping; only the reply is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hint {
    pub(super) peer: PeerId,
    pub(super) home: Key,
}
