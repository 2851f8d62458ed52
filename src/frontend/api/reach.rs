//! How peers reach each other, and the released replies with those fields added.

use serde::{Deserialize, Serialize};

use super::{Owner, PeerStatus, Role};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reach {
    Direct,
    Relayed,
}

/// This peer's connection to another, or its last one. It has no `reach` for itself, for one that is offline, and before the first.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Connection {
    pub reach: Option<Reach>,
    /// `tcp` or `quic`, if it is direct.
    pub transport: Option<String>,
    /// The name of the member that carries it, if it is relayed.
    pub relay: Option<String>,
    pub round_trip_ms: Option<f64>,
    /// Whether it is open now. An idle one is closed.
    #[serde(default)]
    pub connected: bool,
}

/// The reply to `GET /v1/ping`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ping {
    pub name: String,
    pub id: String,
    /// Its release of trawl.
    pub version: Option<String>,
    #[serde(flatten)]
    pub connection: Connection,
    /// If it was not reached: each way that failed, with the remedy.
    pub tried: Vec<String>,
}

/// The whole reply to `GET /v1/peers`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedPeers {
    pub peers: Vec<DetailedOwner>,
    pub fairness: Option<f32>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedOwner {
    #[serde(flatten)]
    pub basic: Owner,
    #[serde(flatten)]
    pub connection: Connection,
    /// Its release of trawl.
    pub version: Option<String>,
    /// Whether a connection to its address gets through.
    pub dialable: Option<bool>,
    #[serde(default)]
    pub role: Role,
    #[serde(default)]
    pub groups: Vec<String>,
}

/// The whole reply to `GET /v1/status`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedStatus {
    #[serde(flatten)]
    pub basic: PeerStatus,
    /// `None` from a release that has no relays.
    pub access: Option<AccessStatus>,
}

/// How others reach this peer, and whom they reach through it.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AccessStatus {
    pub dialable: bool,
    /// The members with which it has a reservation.
    pub relays: Vec<String>,
    pub offers_relay: bool,
    /// The members that have a reservation with it.
    pub relays_for: Vec<String>,
    /// What it has carried for others since it started.
    pub relayed_bytes: u64,
}
