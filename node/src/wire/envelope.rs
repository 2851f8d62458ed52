//! Every message is a version, a kind, an optional header and a body.
//!
//! The layout of the first three never changes, and a kind keeps its body for good. So a later release adds kinds, and
//! an earlier one answers those as [`Unsupported`].

use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codec::{self, Error};
use super::{QueryId, Signature};

/// The versions of the protocol that this release speaks. Two peers talk if their ranges overlap.
pub const VERSIONS: RangeInclusive<u16> = 2..=2;

/// Says what a body is. Messages and operations are numbered separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Kind(pub(crate) u16);

/// What a message is for. Messages of different classes may overtake each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Traffic {
    /// The overlay's pings, joins and repairs.
    Upkeep,
    Catalog,
    Heartbeat,
    /// Publishing entries, and sampling the data for cells.
    Index,
    /// A coordinator's question to the holder of a cell, or its answer.
    Lookup,
    /// Metadata for replica sets.
    Replica,
    /// Keeping views' copies current.
    View,
    /// Planning and agreeing on moves of hot cells. The copying counts for the index.
    Balance,
    /// A client's request on its way out.
    Request,
    /// Its results on their way back.
    Reply,
}

impl Traffic {
    /// How many classes there are.
    pub const COUNT: usize = Self::Reply as usize + 1;

    /// Below [`Traffic::COUNT`].
    pub const fn index(self) -> usize {
        self as usize
    }
}

/// The body of a message.
pub(crate) trait Wire: Serialize + DeserializeOwned {
    const KIND: Kind;
    const TRAFFIC: Traffic;
}

/// What a message belongs to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) query: QueryId,
    pub(crate) stage: u8,
    /// The origin's signature, on a request that relays pass on. Otherwise the connection proves the sender.
    pub(crate) proof: Option<Signature>,
}

/// A message that has been received.
pub struct Envelope<'a> {
    version: u16,
    pub kind: Kind,
    pub(crate) header: Option<Header>,
    body: &'a [u8],
    /// Of the whole message.
    pub(crate) size: u64,
}

/// A message to send. Only its bytes travel.
#[derive(Clone, Debug)]
pub struct Message {
    pub bytes: Vec<u8>,
    pub traffic: Traffic,
}

/// The answer to a message of a version or a kind that the receiver does not know.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unsupported {
    pub(crate) version: u16,
    pub(crate) kind: Kind,
}

impl Wire for Unsupported {
    const KIND: Kind = Kind(0);
    const TRAFFIC: Traffic = Traffic::Upkeep;
}

impl Header {
    pub(crate) fn of(query: QueryId, stage: u8) -> Self {
        Self { query, stage, proof: None }
    }
}

impl Message {
    /// It may be past [`codec::MAX_MESSAGE_BYTES`], and is then lost like any other.
    pub(crate) fn new<W: Wire>(header: Option<&Header>, body: &W) -> Self {
        Self {
            bytes: codec::encode_any_size(&(VERSIONS.start(), W::KIND, header, body)),
            traffic: W::TRAFFIC,
        }
    }
}

impl<'a> Envelope<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Self, Error> {
        let ((version, kind, header), body) = codec::decode_start(bytes)?;
        Ok(Self { version, kind, header, body, size: bytes.len() as u64 })
    }

    /// The query that it belongs to, and the stage of that.
    pub fn query(&self) -> Option<(QueryId, u8)> {
        self.header.as_ref().map(|header| (header.query, header.stage))
    }

    pub(crate) fn is<W: Wire>(&self) -> bool {
        self.kind == W::KIND && VERSIONS.contains(&self.version)
    }

    /// `None` if it is of another kind, or malformed.
    pub(crate) fn body<W: Wire>(&self) -> Option<W> {
        self.is::<W>().then(|| codec::decode(self.body).ok())?
    }

    /// In any version. That is never answered, or two peers would go on for ever.
    pub(crate) fn is_answer_to_unknown(&self) -> bool {
        self.kind == Unsupported::KIND
    }

    pub(crate) fn unsupported(&self) -> Unsupported {
        Unsupported { version: self.version, kind: self.kind }
    }
}
