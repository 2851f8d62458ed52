//! Who is offline, and the replicas of their metadata and views.
//!
//! After Seaweed, as described by Cappos, Donnelly, Mortier, Narayanan and Rowstron in "Cost-aware view
//! materialization for highly distributed datasets": every owner's metadata is kept by a ranked replica
//! set of live peers, and the first of those, its manager, estimates for it while it is away.
//!
//! # Calling contract
//!
//! There is no I/O and no clock here. Keep a [`Liveness`] current, call [`Replicas::tick`] a few times a
//! second, hand over every [`Message`], and after each call carry out [`Replicas::take_changes`] and
//! then [`Replicas::take_outbox`]. Messages may be lost, repeated or reordered.

mod availability;
mod estimate;
mod liveness;
mod metadata;
mod recorder;
mod replicas;
mod updates;
pub mod views;

pub use availability::ReturnForecast;
pub use estimate::{Estimate, Matching};
pub use liveness::{AbsenceBitmap, Liveness, MemberRing};
pub use metadata::{HintedResult, Metadata, MetadataRecord, ReplicationConfig};
pub use replicas::{Change, Message, Replicas};
pub use updates::{BIN_SECONDS, BINS_PER_WEEK};
