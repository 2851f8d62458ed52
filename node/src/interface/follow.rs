//! What is stored of followed queries.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Plan, Scan};

use crate::wire::Signature;

/// All that a coordinator needs to go on with a followed query.
#[derive(Clone, Debug)]
pub struct FollowCheckpoint {
    pub plan: Arc<Plan>,
    /// Names it in the network. It changes if the query has to start again.
    pub number: u64,
    pub timeout: Duration,
    pub expires: WallTime,
    /// The owners that are to leave their result with their replica set: those that the first round missed.
    pub awaited: Vec<PeerId>,
    /// The owners whose rows are stored with it.
    pub counted: Vec<PeerId>,
    /// How many others there are.
    pub missing: usize,
    pub matched: Option<u64>,
    pub warnings: Vec<String>,
    pub state: FollowState,
    /// Grows whenever the answer changes.
    pub revision: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FollowState {
    Waiting,
    /// It has counted every owner that does not deny it.
    Complete,
    Expired,
    Failed(String),
}

/// What an awaited owner needs to know of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FollowSpec {
    pub number: u64,
    pub scan: Arc<Scan>,
    pub timeout: Duration,
    pub awaited: Vec<PeerId>,
    pub expires: WallTime,
}

/// One coordinator's followed queries that are waiting. Only it writes them, and the higher version wins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FollowList {
    pub coordinator: PeerId,
    pub version: u64,
    pub follows: Vec<FollowSpec>,
    /// `None` if it is from before lists were signed.
    pub signature: Option<Signature>,
}
