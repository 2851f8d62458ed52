//! Plans a query, runs its parts on SQLite, and merges partial results.
//!
//! A `SELECT` passes through four steps, and nothing here knows how they travel between peers:
//!
//! 1. [`Query::prepare`] has SQLite check it against the network's [`Schema`], and derives a [`Scan`].
//! 2. Every owner runs that with [`Database::scan`].
//! 3. Peers on the way back shrink what passes through them with [`Scan::combine`].
//! 4. [`Query::finish`] turns what arrived into the answer.

mod copies;
mod cube;
mod diagnosis;
pub mod disk;
mod engine;
mod error;
mod filter;
mod groups;
mod implication;
pub mod limits;
mod mapping;
mod number;
mod plan;
mod ranges;
mod scan;
mod schema;
mod shared;
mod spool;
mod sum;
mod summary;
mod text;
mod tuples;
mod view;

pub use copies::IndexTuples;
pub use cube::{CubePartition, Partitions};
pub use diagnosis::{Diagnosis, diagnose, nearest};
pub use engine::{
    Analyzer, DataVersion, Database, Deadline, Export, Exported, Load, ReplicaSource, ShareChange, Store,
    Written, configure_process, from_sqlite,
};
pub use error::Error;
pub use filter::Selection;
pub use mapping::{Mapping, Match, Sampled, name_likeness, suggest};
pub use plan::{PEER_COLUMN, Plan, Plans, Query, ROW_ID_NAMES, Step, without_grouping_sets};
pub use ranges::{Edge, Ranges};
pub use scan::Scan;
pub use schema::Schema;
pub use shared::{Cause, SharedTables, TableWarning};
pub use spool::{Batch, Spool, check_result_size};
pub use summary::{Histogram, TableStats};
pub use text::{Params, StatementKind, classify, literal, quote_name, split_statements};
pub use tuples::Tuples;
pub use view::{
    AccessPattern, Checkpoint, Page, Progress, Projection, ReplicaId, ReplicaOp, ReplicaOpResult, Size, Span,
    ViewId, ViewSchema, Workload,
};
