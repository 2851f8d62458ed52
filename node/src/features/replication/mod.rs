//! Seaweed: each owner's metadata on its replica set, and the copies of views.

mod operations;
mod pricing;
mod state;

pub use operations::CollectReplicationStats;
pub(crate) use operations::{EstimateOwners, OfferReplicas, ReadReplicas};
pub use pricing::{CollectProfiles, CollectWorkload, PriceViews};
pub(crate) use state::Replication;
