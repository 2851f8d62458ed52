//! The structured overlay, behind an interface that says nothing about its shape.
//!
//! An overlay divides the key space among the live peers and keeps each linked to a few others. It
//! carries no payloads. Instead [`Overlay::spread`] tells the caller where to send its own message
//! next, and that one step serves for routing ([`Region::at`]), for visiting a range
//! ([`Region::between`]) and for broadcast ([`Region::ALL`]).
//!
//! # Calling contract
//!
//! There is no I/O and no clock here. Call [`Overlay::tick`] every [`TICK`], hand over every
//! [`Message`] and every failure to reach a peer, and after each call send what
//! [`Overlay::take_outbox`] returns. Messages may be lost, repeated or reordered. Time is counted
//! in ticks, so a peer that was paused does not blame its neighbours for the silence.

mod baton;
mod can;
mod parts;
mod region;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Random};

pub use can::key_of_range;
pub use region::{Key, Region};

/// How often the caller must call [`Overlay::tick`].
pub const TICK: Duration = Duration::from_millis(500);

/// How long two close neighbours may be quiet before one pings the other.
pub const PING_PERIOD: Duration = Duration::from_secs(2);

/// The overlays that a network can be founded on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Baton,
    Can,
}

/// One peer's part in the overlay.
pub struct Overlay(Either<baton::Baton, can::Can>);

/// A message of the overlay's own upkeep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message(Either<baton::Message, can::Message>);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Either<B, C> {
    Baton(B),
    Can(C),
}

/// Runs the same code on whichever it is.
macro_rules! on_either {
    ($either:expr, $each:ident => $code:expr) => {
        match $either {
            Either::Baton($each) => $code,
            Either::Can($each) => $code,
        }
    };
}

/// One step of delivering a message to every peer that holds part of a region.
#[derive(Debug, Default)]
pub struct Spread {
    /// This peer holds keys of the region.
    pub holds_keys: bool,
    /// The region contains this peer's home key. In a broadcast this is true once for every peer,
    /// even while ranges are changing hands.
    pub is_home: bool,
    /// Where the rest of the region goes. The parts do not overlap.
    pub branches: Vec<(PeerId, Region)>,
}

/// Where a peer sits, for people to read.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub position: String,
    pub region: Region,
    /// Each neighbour, with what it is to this peer.
    pub links: Vec<(PeerId, &'static str)>,
}

/// Where a peer sits, for a picture.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// In BATON's tree.
    pub node: Option<TreeNode>,
    /// CAN's triangles, whose corners lie between 0 and 1.
    pub zones: Vec<[[f32; 2]; 3]>,
}

/// Both count from zero.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TreeNode {
    pub level: u32,
    pub number: u64,
}

impl Overlay {
    /// A peer outside the overlay. `incarnation` must grow with each start of the same peer.
    pub fn new(kind: Kind, me: PeerId, incarnation: u32, random: Random) -> Self {
        match kind {
            Kind::Baton => Self(Either::Baton(baton::Baton::new(me, incarnation, random))),
            Kind::Can => Self(Either::Can(can::Can::new(me, incarnation, random))),
        }
    }

    pub fn kind(&self) -> Kind {
        if self.as_baton().is_some() { Kind::Baton } else { Kind::Can }
    }

    fn as_baton(&self) -> Option<&baton::Baton> {
        if let Either::Baton(baton) = &self.0 { Some(baton) } else { None }
    }

    fn as_can(&self) -> Option<&can::Can> {
        if let Either::Can(can) = &self.0 { Some(can) } else { None }
    }

    /// The overlay that `peers` would settle into, without running their joins.
    pub fn prebuilt(kind: Kind, peers: &[PeerId], random: &mut Random) -> Vec<Self> {
        match kind {
            Kind::Baton => baton::prebuild(peers, random).into_iter().map(Either::Baton).map(Self).collect(),
            Kind::Can => can::prebuild(peers, random).into_iter().map(Either::Can).map(Self).collect(),
        }
    }

    /// Checks that these peers together form one sound overlay.
    pub fn audit<'a>(peers: impl IntoIterator<Item = &'a Self>) -> Result<(), String> {
        let peers: Vec<&Self> = peers.into_iter().collect();
        baton::audit(peers.iter().filter_map(|peer| peer.as_baton()))?;
        can::audit(peers.iter().filter_map(|peer| peer.as_can()))
    }

    /// Enters the overlay through `contact`, or starts one alone. Overlays that started apart merge
    /// once they meet.
    pub fn enter(&mut self, contact: Option<PeerId>) {
        on_either!(&mut self.0, overlay => overlay.enter(contact));
    }

    /// Starts to hand over this peer's place. [`Overlay::has_left`] turns true within a few ticks.
    pub fn leave(&mut self) {
        on_either!(&mut self.0, overlay => overlay.leave());
    }

    pub fn is_joined(&self) -> bool {
        self.region().is_some()
    }

    pub fn has_left(&self) -> bool {
        on_either!(&self.0, overlay => overlay.has_left())
    }

    /// Runs stabilization. `random_peer` draws some other member of the network, linked or not. `patience` is the
    /// ticks that a dial and an answer may take beyond those among near peers.
    pub fn tick(&mut self, patience: u32, random_peer: impl FnMut(&mut Random) -> Option<PeerId>) {
        on_either!(&mut self.0, overlay => overlay.tick(patience, random_peer));
    }

    pub fn receive(&mut self, from: PeerId, message: Message) {
        match (&mut self.0, message.0) {
            (Either::Baton(baton), Either::Baton(message)) => baton.receive(from, message),
            (Either::Can(can), Either::Can(message)) => can.receive(from, message),
            _ => {}
        }
    }

    /// Messages to `peer` may have been lost, as when a connection breaks.
    pub fn suspect(&mut self, peer: PeerId) {
        on_either!(&mut self.0, overlay => overlay.suspect(peer));
    }

    /// `peer` cannot be reached at all.
    pub fn lose(&mut self, peer: PeerId) {
        on_either!(&mut self.0, overlay => overlay.drop_link(peer));
    }

    /// Tells the overlay the load on this peer's keys, in a unit in which 1 is worth moving. BATON may then
    /// give some keys to a neighbour with less.
    pub fn weigh(&mut self, loads: Vec<(Key, f32)>) {
        on_either!(&mut self.0, overlay => overlay.weigh(loads));
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        match &mut self.0 {
            Either::Baton(baton) => {
                baton.take_outbox().into_iter().map(|(to, m)| (to, Message(Either::Baton(m)))).collect()
            }
            Either::Can(can) => {
                can.take_outbox().into_iter().map(|(to, m)| (to, Message(Either::Can(m)))).collect()
            }
        }
    }

    /// Splits `region` into this peer's share and its neighbours'. A peer without a slot takes nothing.
    pub fn spread(&self, region: Region) -> Spread {
        on_either!(&self.0, overlay => overlay.spread(region))
    }

    pub fn neighbours(&self) -> impl Iterator<Item = PeerId> {
        let on_baton = self.as_baton().into_iter().flat_map(baton::Baton::neighbours);
        on_baton.chain(self.as_can().into_iter().flat_map(can::Can::neighbours))
    }

    /// The keys that this peer holds.
    pub fn region(&self) -> Option<Region> {
        on_either!(&self.0, overlay => overlay.region())
    }

    pub fn shape(&self) -> Shape {
        on_either!(&self.0, overlay => overlay.shape())
    }

    pub fn placement(&self) -> Option<Placement> {
        on_either!(&self.0, overlay => overlay.placement())
    }
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Baton => "baton",
            Self::Can => "can",
        }
    }
}

impl std::str::FromStr for Kind {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "baton" => Ok(Self::Baton),
            "can" => Ok(Self::Can),
            _ => Err("the overlays are baton and can".to_owned()),
        }
    }
}
