//! Tickets and members.

use serde::{Deserialize, Serialize};

/// The reply to `GET /v1/invite`. [`DetailedInvite`] has more of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Invite {
    pub ticket: String,
}

/// The whole reply to `GET /v1/invite`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedInvite {
    pub ticket: String,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// The body of `POST /v1/forget`, and without a name of `POST /v1/leave`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RemoveRequest {
    pub name: Option<String>,
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Removed {
    pub name: String,
    pub warnings: Vec<String>,
}
