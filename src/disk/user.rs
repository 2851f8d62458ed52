//! A named client of this peer, as the settings hold it.

use serde::{Deserialize, Serialize};

use crate::net::Secret;

/// Nothing here is enough to sign in.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct StoredUser {
    pub(crate) name: String,
    pub(crate) read_only: bool,
    /// In seconds since 1970.
    pub(crate) added_at: u64,
    /// The token is 256 random bits, so its hash needs no salt or stretching.
    pub(crate) token_hash: Secret,
    pub(crate) scram: ScramVerifier,
}

/// What SCRAM-SHA-256 has a server keep of a password.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ScramVerifier {
    pub(crate) salt: Vec<u8>,
    pub(crate) iterations: usize,
    pub(crate) stored_key: Vec<u8>,
    pub(crate) server_key: Vec<u8>,
}
