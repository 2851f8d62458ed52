//! What is computed from owners' rows and kept: statistics, index tuples and the copies of views.

mod analyzer;
mod index_scan;
mod stats;
mod store;
mod tuples;
mod view_log;
mod workload;

pub use analyzer::Analyzer;
pub use index_scan::IndexTuples;
pub use stats::{Histogram, TableStats};
pub use store::{Export, Exported, ReplicaSource, Store};
pub use tuples::Tuples;
pub use view_log::{Checkpoint, Page, Progress, ReplicaId, ReplicaOp, ReplicaOpResult, Span, ViewSchema};
pub use workload::{AccessPattern, Workload};
