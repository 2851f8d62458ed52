//! Who may read this peer's tables.

use anyhow::Result;

use super::Client;
use crate::frontend::api::{GrantRequest, Grants, RevokeRequest};

impl Client {
    pub fn grants(&self) -> Result<Grants> {
        self.get("/v1/grants")
    }

    /// Replaces any grant of that table to the same grantee, and shares the table.
    pub fn grant(&self, request: &GrantRequest) -> Result<Grants> {
        self.json(self.post("/v1/grants").send(serde_json::to_vec(request)?))
    }

    /// Unless the reply has a warning, it holds for every query that starts afterwards.
    pub fn revoke(&self, table: &str, from: &str) -> Result<Grants> {
        let request = RevokeRequest { table: table.to_owned(), from: from.to_owned() };
        self.json(self.post("/v1/grants/revoke").send(serde_json::to_vec(&request)?))
    }
}
