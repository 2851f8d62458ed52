//! Plans a query, runs its parts on SQLite, and merges partial results.
//!
//! A `SELECT` passes through four steps, and nothing here knows how they travel between peers:
//!
//! 1. [`Query::prepare`] has SQLite check it against the network's [`Schema`], and derives a [`Scan`].
//! 2. Every owner runs that with [`Database::scan`], as far as its [`Permit`] goes.
//! 3. Peers on the way back shrink what passes through them with [`Scan::combine`].
//! 4. [`Query::finish`] turns what arrived into the answer.
//!
//! A join or a subquery may take several stages: [`Query::advance`] takes what arrived, and derives the next scan.
//!
//! # Layout
//!
//! A folder imports only from those above it, and by the folder's name, never through the exports below.
//!
//! 1. `base`: errors, limits, deadlines, and the bounds on memory and disk.
//! 2. `syntax`: tokens, parameters, quoting and reserved names.
//! 3. `sqlite`: connections, with trawl's functions and file system layer.
//! 4. `predicate`: filters as comparisons and ranges, and which implies which.
//! 5. `exec`: scans, groups, cubes, spill files and the scratch databases.
//! 6. `schema`: the network's tables and views, and who may read them.
//! 7. `plan`: the planner, its cache, `EXPLAIN` and the diagnosis of errors.
//! 8. `storage`: the owner's file, its guard, and mappings.
//! 9. `derived`: statistics, index tuples and the view store.

mod base;
mod derived;
mod exec;
mod plan;
mod predicate;
mod schema;
mod sqlite;
mod storage;
mod syntax;

pub use base::{Deadline, Error, blocking, disk, limits, tally};
pub use derived::{
    AccessPattern, Analyzer, Checkpoint, Export, Exported, Histogram, IdProbe, IdProfile, IndexTuples,
    KeyAdvice, KeyCandidates, Page, Progress, ReplicaId, ReplicaOp, ReplicaOpResult, ReplicaSource, Span,
    Store, TableStats, Tuples, ViewSchema, Workload,
};
pub use exec::{Batch, CubePartition, Partitions, Scan, Spool, ViewId, check_result_size};
pub use plan::{
    Analysis, Diagnosis, Options, Plan, Plans, Purpose, Query, Stage, Step, Strategy, diagnose,
    without_grouping_sets,
};
pub use predicate::{Edge, Ranges, Selection};
pub use schema::{
    Audience, Cause, Expanded, Grant, Grantee, KeyColumn, OwnerKey, Projection, Restriction, Restrictions,
    Schema, SharedTables, Size, TableOwners, TableWarning, VirtualView, Visibility,
};
pub use sqlite::{configure_process, from_sqlite};
pub use storage::{
    DataVersion, Database, Load, Mapping, Match, Permit, QueryKey, Sampled, ShareChange, Shares, Snapshot,
    SnapshotId, Written, name_likeness, suggest,
};
pub use syntax::{
    PEER_COLUMN, Params, ROW_ID_NAMES, StatementKind, classify, literal, nearest, quote_name,
    split_statements,
};
