//! The papers' algorithms, wired to the catalog, the heartbeat rounds and the scatter-gather. Each has its own state
//! and its own operations.

pub(crate) mod balance;
pub(crate) mod follows;
pub(crate) mod index;
pub(crate) mod keys;
pub(crate) mod replication;
mod restrictions;
mod set;

pub(crate) use restrictions::RestrictionWatch;
pub(crate) use set::Features;
