//! The PISCES index.

mod environment;
mod invalidations;
mod leader;
mod operations;
mod searches;
mod state;
mod writes;

pub use leader::MAX_INDEXES;
pub use operations::CollectIndexStats;
pub(crate) use operations::{Invalidate, PullEntries, SampleKeys};
pub(crate) use state::{Indexing, LeaseRound};
