//! Letting members in, and taking them out.

use anyhow::{Result, ensure};

use super::Client;
use crate::frontend::api::{
    DetailedInvite, Invite, InviteRequest, MemberRequest, MemberStatus, RemoveRequest, Removed, Tickets,
};

impl Client {
    pub fn invite(&self) -> Result<Invite> {
        self.get("/v1/invite")
    }

    /// The same, with a warning if nobody could join with it.
    pub fn detailed_invite(&self) -> Result<DetailedInvite> {
        self.get("/v1/invite")
    }

    pub fn invite_with(&self, request: &InviteRequest) -> Result<DetailedInvite> {
        self.json(self.post("/v1/invite").send(serde_json::to_vec(request)?))
    }

    pub fn tickets(&self) -> Result<Tickets> {
        self.get("/v1/tickets")
    }

    /// Those that have joined with it stay.
    pub fn revoke_ticket(&self, id: &str) -> Result<Tickets> {
        let is_id = !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        ensure!(is_id, "that is not a ticket's id; `trawl invite list` shows them");
        self.json(self.authorized(self.agent.delete(self.url(&format!("/v1/tickets/{id}")))).call())
    }

    /// Ends every ticket issued so far.
    pub fn lock_network(&self) -> Result<Tickets> {
        self.json(self.post("/v1/network/lock").send_empty())
    }

    pub fn set_member(&self, request: &MemberRequest) -> Result<MemberStatus> {
        self.json(self.post("/v1/members").send(serde_json::to_vec(request)?))
    }

    /// Takes the named owner out of the network for good, or else this peer.
    pub fn remove(&self, request: &RemoveRequest) -> Result<Removed> {
        let route = if request.name.is_some() { "/v1/forget" } else { "/v1/leave" };
        self.json(self.post(route).send(serde_json::to_vec(request)?))
    }
}
