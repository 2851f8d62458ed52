//! The coordinator: it owns a query from its text to its answer.
//!
//! It plans, then for each stage prunes, scatters, estimates what is missing and reads replicas, then finalizes.
//! Planning and finalizing are the driver's work, and rows stay there behind handles. A followed query is a coordinator
//! with a checkpoint.

mod context;
mod coordinator;
mod cube;
mod estimates;
mod exclusion;
mod follow;
mod ledger;
mod operations;
mod replica_reads;
mod route;
mod scheduler;
mod stage;
mod table;

pub use coordinator::{Goal, MAX_FOLLOWED_BYTES};
pub(crate) use operations::{ReleaseSnapshot, RunPartition, ScanOwners};
pub use route::{MAX_DIRECT_COMBINED_OWNERS, MAX_DIRECT_OWNERS};
pub use scheduler::{Balancing, CubeScheduler, MAX_WORKERS};
pub(crate) use table::Queries;
