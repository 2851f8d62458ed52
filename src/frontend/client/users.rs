//! The peer's named clients.

use anyhow::Result;

use super::Client;
use crate::frontend::api::{NewUser, User, UserRequest, Users};

impl Client {
    pub fn users(&self) -> Result<Users> {
        self.get("/v1/users")
    }

    pub fn add_user(&self, name: &str, read_only: bool) -> Result<NewUser> {
        let request = UserRequest { name: name.to_owned(), read_only };
        self.json(self.post("/v1/users").send(serde_json::to_vec(&request)?))
    }

    /// Ends its connections, console sessions and followed queries too.
    pub fn remove_user(&self, name: &str) -> Result<User> {
        let segment: String = name.bytes().map(|byte| format!("%{byte:02X}")).collect();
        self.delete(&format!("/v1/users/{segment}"))
    }
}
