//! Tickets and members.

use serde::{Deserialize, Serialize};
pub use trawl_node::Role;

/// The reply to `GET /v1/invite`. [`DetailedInvite`] has more of it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Invite {
    pub ticket: String,
}

/// The whole reply to `GET /v1/invite`, and the reply to `POST`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedInvite {
    pub ticket: String,
    /// By which it can be revoked. A plain ticket has none.
    pub id: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

/// The body of `POST /v1/invite`. An empty one asks for a plain ticket: an admin's, without end.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct InviteRequest {
    pub role: Option<Role>,
    pub groups: Vec<String>,
    pub expires_ms: Option<u64>,
    pub uses: Option<u32>,
}

/// The reply to `GET /v1/tickets`, `DELETE /v1/tickets/{id}` and `POST /v1/network/lock`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tickets {
    /// The oldest first. Plain tickets are not among them.
    pub tickets: Vec<TicketStatus>,
    /// Whether plain tickets have ended.
    pub locked: bool,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TicketStatus {
    pub id: String,
    /// `open`, `used`, `expired` or `revoked`.
    pub state: String,
    pub role: Role,
    pub groups: Vec<String>,
    pub issuer: String,
    /// In seconds since 1970, by the issuer's clock.
    pub issued_at: u64,
    pub expires_at: Option<u64>,
    pub uses: Option<u32>,
    /// The names of those that have joined with it.
    pub used_by: Vec<String>,
}

/// The body of `POST /v1/members`. What is left out stays as it is.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MemberRequest {
    /// Or its id.
    pub name: String,
    pub role: Option<Role>,
    /// In place of all that it has.
    pub groups: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    pub name: String,
    pub role: Role,
    pub groups: Vec<String>,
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
