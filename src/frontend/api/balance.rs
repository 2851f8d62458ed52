//! The JSON about load and moves. A load is in reads of a hot cell a second, and a level is a load over a capacity.

use serde::{Deserialize, Serialize};
use trawl_placement::{Cause, Class, Policy, Tuning};

use super::HotRange;

/// The body of `POST /v1/balance`. What is absent stays as it is.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BalanceRequest {
    pub policy: Option<Policy>,
    pub tolerance: Option<f32>,
    pub damping: Option<f32>,
    /// Start the plan's moves, whatever the policy.
    pub now: bool,
}

/// The reply to every request about balancing.
#[derive(Debug, Serialize, Deserialize)]
pub struct Balance {
    #[serde(flatten)]
    pub tuning: Tuning,
    pub average_level: f32,
    /// Jain's index of the levels. `None` without any load.
    pub fairness: Option<f32>,
    /// The live peers, the busiest first.
    pub hosts: Vec<HostLoad>,
    /// What a round would move now.
    pub plan: Vec<Move>,
    /// Whether this request has started those moves.
    pub started: bool,
    /// The latest first.
    pub recent: Vec<Move>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostLoad {
    pub name: String,
    pub capacity: f32,
    pub load: f32,
    pub level: f32,
    pub class: Class,
    /// The hot cells that it serves and that are being read.
    pub cells: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Move {
    pub table: String,
    pub column: String,
    pub cell: u8,
    pub values: HotRange,
    pub from: String,
    pub to: String,
    pub load: f32,
    pub cause: Cause,
    /// `None` in a plan.
    pub age_ms: Option<u64>,
}

/// A peer's own load, and what it knows of the others' without asking.
#[derive(Debug, Serialize, Deserialize)]
pub struct LoadStatus {
    pub policy: Policy,
    pub capacity: f32,
    pub level: f32,
    pub average_level: f32,
    pub highest_level: f32,
    pub fairness: Option<f32>,
}
