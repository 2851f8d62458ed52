//! What a link carries. A frame is a tag, a big-endian length of three bytes, and that many bytes.

use std::io;

use trawl_node::Traffic;

pub(super) const HEADER_BYTES: usize = 4;
/// With its header, a frame then fits in one message of Noise.
pub(super) const MAX_FRAME_BYTES: usize = 60 * 1024;

const IS_DATA: u8 = 0x80;
const IS_LAST: u8 = 0x40;
const IS_COMPRESSED: u8 = 0x20;
const LANE_BITS: u8 = 0x1f;

/// The messages of one lane arrive in order. Lanes take turns, so a large message holds up only its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::net) struct Lane(u8);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Tag {
    /// Only a sign of life.
    Alive,
    Ping,
    /// Answers the oldest ping, and so acknowledges all that came before that.
    Pong,
    /// No message follows.
    Close,
    /// Bytes of libp2p's multiplexer.
    Tunnel,
    /// A message, or a fragment of one.
    Data {
        lane: Lane,
        is_last: bool,
        is_compressed: bool,
    },
}

impl Lane {
    /// The transport's own calls, and its small replies.
    pub(in crate::net) const CALLS: Self = Self(30);
    /// Replies with pieces of spills.
    pub(in crate::net) const SPILLS: Self = Self(31);

    pub(in crate::net) const fn of(traffic: Traffic) -> Self {
        Self(traffic as u8)
    }

    pub(in crate::net) fn is_for_node(self) -> bool {
        self < Self::CALLS
    }

    /// A peer is judged by these, so they never wait for the window.
    pub(super) fn is_urgent(self) -> bool {
        [Self::of(Traffic::Upkeep), Self::of(Traffic::Heartbeat), Self::CALLS].contains(&self)
    }

    pub(super) fn serves_a_client(self) -> bool {
        [Self::of(Traffic::Request), Self::of(Traffic::Reply)].contains(&self)
    }
}

impl Tag {
    const SIGNALS: [Self; 5] = [Self::Alive, Self::Ping, Self::Pong, Self::Close, Self::Tunnel];

    pub(super) fn write(self, bytes: &[u8], frames: &mut Vec<u8>) {
        let tag = match self {
            Self::Alive => 0,
            Self::Ping => 1,
            Self::Pong => 2,
            Self::Close => 3,
            Self::Tunnel => 4,
            Self::Data { lane, is_last, is_compressed } => {
                IS_DATA | (u8::from(is_last) * IS_LAST) | (u8::from(is_compressed) * IS_COMPRESSED) | lane.0
            }
        };
        frames.reserve(HEADER_BYTES + bytes.len());
        frames.extend((u32::from(tag) << 24 | bytes.len() as u32).to_be_bytes());
        frames.extend(bytes);
    }

    /// Also returns the length of what follows.
    pub(super) fn read([tag, a, b, c]: [u8; HEADER_BYTES]) -> io::Result<(Self, usize)> {
        let data = (tag & IS_DATA != 0).then_some(Self::Data {
            lane: Lane(tag & LANE_BITS),
            is_last: tag & IS_LAST != 0,
            is_compressed: tag & IS_COMPRESSED != 0,
        });
        let length = u32::from_be_bytes([0, a, b, c]) as usize;
        let tag = data.or(Self::SIGNALS.get(usize::from(tag)).copied()).filter(|_| length <= MAX_FRAME_BYTES);
        Ok((tag.ok_or_else(|| malformed("frame"))?, length))
    }
}

pub(super) fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it sent a malformed {what}"))
}
