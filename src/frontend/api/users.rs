//! A peer's named clients.

use serde::{Deserialize, Serialize};

/// The body of `POST /v1/users`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct UserRequest {
    pub name: String,
    #[serde(default)]
    pub read_only: bool,
}

/// The reply to `DELETE /v1/users/NAME`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    pub name: String,
    pub read_only: bool,
    /// In seconds since 1970.
    pub added_at: u64,
}

/// The reply to `POST /v1/users`. It has no `Debug`, since it holds the token.
#[derive(Serialize, Deserialize)]
#[non_exhaustive]
pub struct NewUser {
    #[serde(flatten)]
    pub user: User,
    /// For HTTP and the console, and the password for PostgreSQL. The peer cannot show it again.
    pub token: String,
}

/// The reply to `GET /v1/users`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Users {
    pub users: Vec<User>,
}
