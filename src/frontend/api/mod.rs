//! The JSON of the HTTP interface, shared by the daemon and the client.

mod balance;
mod detailed;
mod grants;
mod keys;
mod membership;
mod oversight;
mod reach;
mod schema;
mod users;
mod views;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use trawl_index::Policy;

pub use crate::transfer::export::ExportStatus;
pub use crate::transfer::suggestion::{SuggestedColumn, Suggestion};
pub use balance::*;
pub use detailed::*;
pub use grants::*;
pub use keys::*;
pub use membership::*;
pub use oversight::*;
pub use reach::*;
pub use schema::*;
pub use users::*;
pub use views::*;

pub const DEFAULT_TIMEOUT_MS: u64 = 5000;
pub const DEFAULT_EXPIRY_MS: u64 = 24 * 3600 * 1000;

/// The body of `POST /v1/query`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QueryRequest {
    pub sql: String,
    /// An array, or an object for named parameters. Kept as text so that numbers stay exact.
    pub params: Option<Box<RawValue>>,
    pub fresh: Option<bool>,
    pub timeout_ms: Option<u64>,
    /// The client's own name for it, by which it can be cancelled.
    pub id: Option<String>,
}

/// The reply to `GET` and `DELETE /v1/running/ID`. Only an import counts rows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Progress {
    pub rows_checked: u64,
    pub rows_stored: u64,
}

/// What follows the rows in the reply to a statement. [`DetailedSummary`] has more of it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completeness: Option<Completeness>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<Stats>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Completeness {
    pub status: Status,
    /// Owners that have joined, online or not.
    pub owners: usize,
    pub missing: Vec<MissingOwner>,
    pub stale: Vec<StaleOwner>,
    /// About what share of all matching rows the answer rests on.
    pub estimated_share: Option<f64>,
    /// `None` if nobody is missing, or history is too short for all who are.
    pub forecast: Option<Forecast>,
}

/// The share of matching rows to expect from a query that waits this long.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forecast {
    pub hour: f64,
    pub day: f64,
    pub week: f64,
    /// Missing owners whose return cannot be foretold. They are counted as staying away.
    pub owners_without_history: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Complete,
    Stale,
    Partial,
}

/// An unreachable owner whose rows were read from a copy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StaleOwner {
    pub name: String,
    /// `replica` or `central`.
    pub source: String,
    /// The owner had just those rows this long ago, or less.
    pub age_ms: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MissingOwner {
    pub name: String,
    /// `offline`, `timeout`, `busy` or `error`.
    pub reason: String,
    pub estimated_rows: Option<u64>,
    /// How long ago it was last known to be online.
    pub last_seen_ms: Option<u64>,
    /// How long from now it usually takes to return.
    pub expected_back_ms: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub owners_asked: usize,
    pub messages: u32,
    pub elapsed_ms: f64,
    /// Only if the statement has grouping sets that were computed from owners' groups.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cube: Option<CubeStats>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CubeStats {
    pub partitions: usize,
    pub workers: usize,
    /// Partitions that an idle worker took from another, and those that ran again because their worker failed.
    pub moved: usize,
    pub redone: usize,
}

/// The reply to `GET /v1/status`. [`DetailedStatus`] has more of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub id: String,
    pub version: String,
    pub address: String,
    pub database: String,
    pub uptime_s: u64,
    pub owners: usize,
    /// The owners that were absent from the last heartbeat round. `None` if there has been none lately.
    pub offline: Option<Vec<String>>,
    pub connections: usize,
    /// What this peer has sampled of the whole network.
    pub estimates: Option<trawl_sampling::Estimates>,
    pub distributions: Vec<Distribution>,
    pub load: LoadStatus,
    pub replicas: ReplicaStatus,
    pub overlay: OverlayStatus,
    /// The tables that this peer shares.
    pub shared: Vec<String>,
    /// The tables that any owner shares.
    pub tables: Vec<TableStatus>,
    pub warnings: Vec<String>,
}

/// How queries are spread over one index, as sampled.
#[derive(Debug, Serialize, Deserialize)]
pub struct Distribution {
    pub table: String,
    pub column: String,
    /// Queries a second for each cell.
    pub cell_rates: Vec<f32>,
    pub busiest: Vec<HotRange>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// The peers that keep this one's metadata, in order of rank.
    pub set: Vec<ReplicaMember>,
    /// The owners whose metadata this peer keeps.
    pub holds: Vec<String>,
    /// The offline ones among them that it gives estimates for.
    pub manages: Vec<String>,
    /// In bytes a second.
    pub bandwidth_cap: u64,
    pub summaries: Vec<TableSummary>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ReplicaMember {
    pub name: String,
    pub current: bool,
}

/// One of this peer's shared tables, as its replica set knows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct TableSummary {
    pub table: String,
    pub rows: u64,
    /// Rows changed in each five minutes of the last week, oldest first.
    pub update_rate: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OverlayStatus {
    pub kind: String,
    /// `None` while the peer is between two positions.
    pub position: Option<String>,
    pub keys: Option<KeyRange>,
    pub links: Vec<LinkStatus>,
}

/// Keys as fractions of the key space, from 0 to 1.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyRange {
    pub from: f64,
    pub to: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct LinkStatus {
    pub name: String,
    pub role: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableStatus {
    pub name: String,
    pub owners: usize,
    pub columns: Vec<ColumnStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ColumnStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
}

/// The reply to `GET /v1/peers`. [`DetailedPeers`] has more of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Peers {
    pub peers: Vec<Owner>,
    /// Jain's index of the live owners' levels. `None` without any load.
    pub fairness: Option<f32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Owner {
    pub name: String,
    pub id: String,
    pub address: String,
    pub online: bool,
    /// For an owner that is offline, as in [`MissingOwner`].
    pub last_seen_ms: Option<u64>,
    pub expected_back_ms: Option<u64>,
    pub tables: Vec<String>,
    /// Its reads of hot cells as a share of its capacity. `None` if it did not answer.
    pub load_level: Option<f32>,
}

/// The reply to `GET /v1/route`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Route {
    pub holders: Vec<Holder>,
    /// Whether the holders that answered cover all the keys asked for.
    pub covered: bool,
    pub hops: u8,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Holder {
    pub name: String,
    pub keys: KeyRange,
}

/// The reply to `GET /v1/overlay`.
#[derive(Debug, Serialize, Deserialize)]
pub struct OverlayMap {
    pub kind: String,
    pub peers: Vec<Seat>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Seat {
    pub name: String,
    pub online: bool,
    pub keys: Option<KeyRange>,
    #[serde(flatten)]
    pub shape: trawl_overlay::Shape,
}

/// The reply to `POST /v1/console`, and the body of `POST /console/session`. It has no `Debug`, since it is a secret.
#[derive(Serialize, Deserialize)]
pub struct SignIn {
    pub code: String,
}

/// The reply to `POST /v1/import`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Imported {
    pub table: String,
    pub rows: u64,
    pub created: bool,
    pub columns: Vec<ColumnStatus>,
    pub warnings: Vec<String>,
}

/// The body of `POST /v1/follows`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FollowRequest {
    pub sql: String,
    pub params: Option<Box<RawValue>>,
    pub timeout_ms: Option<u64>,
    pub expires_ms: Option<u64>,
}

/// A followed query.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follow {
    pub id: u64,
    pub sql: String,
    pub state: FollowState,
    /// Grows whenever the answer or the state changes.
    pub revision: u64,
    /// In seconds since 1970.
    pub expires_at: u64,
    pub completeness: Completeness,
    /// Why it failed.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FollowState {
    Waiting,
    Complete,
    Expired,
    Failed,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Follows {
    pub follows: Vec<Follow>,
}

/// The body of `POST /v1/indexes`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IndexRequest {
    pub table: String,
    pub column: String,
    #[serde(default)]
    pub include: Vec<String>,
    #[serde(default)]
    pub policy: Policy,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DropIndexRequest {
    pub table: String,
    pub column: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AutoIndexRequest {
    pub automatic: bool,
}

/// The reply to every request about indexes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Indexes {
    /// Whether often filtered columns get an index unasked.
    pub automatic: bool,
    pub indexes: Vec<IndexStatus>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IndexStatus {
    pub table: String,
    pub column: String,
    pub include: Vec<String>,
    pub policy: Policy,
    /// Nobody asked for it.
    pub automatic: bool,
    /// Every cell has a holder that has heard from every live owner.
    pub usable: bool,
    pub cells: usize,
    pub hot_cells: usize,
    /// Their numbers.
    pub hot: Vec<u8>,
    pub hot_ranges: Vec<HotRange>,
    pub range_entries: u64,
    pub tuple_entries: u64,
    /// Of the tuple entries.
    pub bytes: u64,
    /// The share of about the last hour's queries that fell on hot cells. `None` if there were none.
    pub hit_share: Option<f64>,
}

/// Each end is an SQL literal, or `None` if the range has no end there.
#[derive(Debug, Serialize, Deserialize)]
pub struct HotRange {
    pub from: Option<String>,
    pub below: Option<String>,
}

/// The body of every failure.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: FailureDetail,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct FailureDetail {
    pub code: String,
    pub message: String,
    /// Where in the SQL, in characters from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<usize>,
}

impl From<&trawl_model::Column> for ColumnStatus {
    fn from(column: &trawl_model::Column) -> Self {
        Self { name: column.name.clone(), type_name: column.affinity.name().to_owned() }
    }
}
