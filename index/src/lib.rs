//! The self-tuning partial index of Wu, Li, Ooi and Tan, "Just-In-Time Query Retrieval Over Partially
//! Indexed Data on Structured P2P Overlays" (PISCES).
//!
//! A column's values are partitioned into cells, which are spread over the overlay's keys. Every peer has
//! three roles. As an **owner** it publishes range entries for all its rows, and tuple entries for those in
//! hot cells. As a **holder** it keeps the entries of its cells and decides which cells are hot. As a
//! **coordinator** it looks a query up, to prune the owners that need not run it.
//!
//! Nothing is ever concluded from an absent entry. An owner also publishes the gaps between its entries, and
//! is skipped only while its lease on those holds (see `lease_table`). It updates or invalidates them before
//! it acknowledges a write. So the overlay and lost messages change what an answer costs, never what it says.
//!
//! # Calling contract
//!
//! There is no I/O and no clock here. Give an [`Indexer`] the time and the network as an [`Env`] with every
//! call, call [`Indexer::tick`] a few times a second, and after each call carry out
//! [`Indexer::take_outputs`]. Messages may be lost, repeated or reordered.

mod advisor;
mod aged;
mod cell_set;
mod cells;
mod coordinator;
mod definition;
mod env;
mod gossip;
mod holder;
mod indexer;
mod lease_table;
mod message;
mod owner;
mod range;
mod sample;
mod snapshot;

pub use advisor::Advisor;
pub use cell_set::{Cell, CellSet};
pub use cells::Cells;
pub use coordinator::{IndexUse, Progress, PruneResult, Search, Skipped};
pub use definition::{Index, IndexId, MAX_INCLUDED, Policy};
pub use env::{Env, Grants, Output};
pub use gossip::{IndexGossip, IndexStats};
pub use holder::{Answer, DEFAULT_BUDGET, Hosting, TupleScan};
pub use indexer::{Indexer, Received};
pub use lease_table::{Invalidation, LEASE_EXPIRY};
pub use message::{Ack, Lookup, LookupReply, Message, PullEntries, Update};
pub use range::cover_cost_ratio;
pub use sample::{KeySample, Sampling};
pub use snapshot::{CellRows, IndexSnapshot, Partitioner, ReadSpec};
