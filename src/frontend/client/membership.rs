//! Letting members in, and taking them out.

use anyhow::Result;

use super::Client;
use crate::frontend::api::{DetailedInvite, Invite, RemoveRequest, Removed};

impl Client {
    pub fn invite(&self) -> Result<Invite> {
        self.get("/v1/invite")
    }

    /// The same, with a warning if nobody could join with it.
    pub fn detailed_invite(&self) -> Result<DetailedInvite> {
        self.get("/v1/invite")
    }

    /// Takes the named owner out of the network for good, or else this peer.
    pub fn remove(&self, request: &RemoveRequest) -> Result<Removed> {
        let route = if request.name.is_some() { "/v1/forget" } else { "/v1/leave" };
        self.json(self.post(route).send(serde_json::to_vec(request)?))
    }
}
