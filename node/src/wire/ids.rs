//! Names for things in progress. A peer never reuses a number, even after a restart.

use std::fmt;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, scramble};

/// Names a query, or any other request that peers pass on, in the whole network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct QueryId {
    /// Its coordinator.
    pub origin: PeerId,
    pub number: u64,
}

/// Chosen by the driver, to match a reply to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub u64);

/// Work that the driver does for its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(pub u64);

/// Rows that wait on one peer to be fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SpillId(pub u64);

/// One peer's part in a scatter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ScatterId(pub(crate) u64);

/// Owners with too much to do serve the lowest first, and so all serve the same queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority(pub u16);

impl Priority {
    pub const FIRST: Self = Self(0);
}

impl QueryId {
    /// As an owner's database knows it.
    pub fn key(self) -> trawl_sql::QueryKey {
        (self.origin.0, self.number)
    }

    /// As good as random, and the same on every peer.
    pub fn priority(self) -> Priority {
        Priority(scramble(self.origin.0 ^ self.number) as u16)
    }
}

impl JobId {
    /// Where its result is kept if that is too large for a message.
    pub fn spill(self) -> SpillId {
        SpillId(self.0)
    }
}

impl fmt::Display for QueryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}", self.origin, self.number)
    }
}
