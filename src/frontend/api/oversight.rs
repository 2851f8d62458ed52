//! What runs on a peer, and what has been asked of it.

use serde::{Deserialize, Serialize};

pub use crate::disk::{AuditEntry, AuditKind};

/// The reply to `GET /v1/activity`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// Set if a named user has asked, who sees only its own.
    pub user: Option<String>,
    /// The oldest first.
    pub running: Vec<Running>,
}

/// The reply to `DELETE /v1/activity/ID`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Running {
    pub id: u64,
    /// `select`, `write` or `import` for this peer's clients, and otherwise the work, such as `scan`.
    pub kind: String,
    pub state: RunningState,
    /// The name of the peer that it is for.
    pub asker: String,
    /// Set for a named user of this peer.
    pub user: Option<String>,
    pub sql: Option<String>,
    /// Empty for a client's statement.
    pub tables: Vec<String>,
    pub elapsed_ms: u64,
    /// On this peer.
    pub processor_ms: u64,
    /// Those that it has produced or imported on this peer, or sent if it is sending.
    pub rows: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RunningState {
    /// For a worker, an upload or other peers.
    Waiting,
    Running,
    /// Its client is reading the answer.
    Sending,
}

impl RunningState {
    /// As in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Running => "running",
            Self::Sending => "sending",
        }
    }
}

/// The parameters of `GET /v1/audit`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AuditRequest {
    /// The age of the oldest entries that are wanted.
    pub since_ms: Option<u64>,
    /// A peer's name or id, or a user's name.
    pub asker: Option<String>,
    pub kind: Option<AuditKind>,
    /// How many of the newest. 1000 if absent.
    pub limit: Option<usize>,
}

/// The reply to `GET /v1/audit`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AuditLog {
    /// The oldest first.
    pub entries: Vec<AuditEntry>,
    /// They say if any are left out.
    pub warnings: Vec<String>,
}
