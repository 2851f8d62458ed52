//! What runs on the peer, and what has been asked of it.

use anyhow::Result;

use super::Client;
use crate::frontend::api::{Activity, AuditLog, AuditRequest, Running};

impl Client {
    pub fn activity(&self) -> Result<Activity> {
        self.get("/v1/activity")
    }

    /// `id` is from [`Self::activity`].
    pub fn kill(&self, id: u64) -> Result<Running> {
        self.delete(&format!("/v1/activity/{id}"))
    }

    pub fn audit_log(&self, request: &AuditRequest) -> Result<AuditLog> {
        self.get(&format!("/v1/audit?{}", serde_urlencoded::to_string(request)?))
    }
}
