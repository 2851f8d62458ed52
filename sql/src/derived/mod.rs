//! What is computed from owners' rows and kept: statistics, index tuples, the copies of views, and advice on keys.

mod analyzer;
mod id_profile;
mod index_scan;
mod key_advice;
mod stats;
mod store;
mod tuples;
mod view_log;
mod workload;

pub use analyzer::Analyzer;
pub use id_profile::{IdProbe, IdProfile};
pub use index_scan::IndexTuples;
pub use key_advice::{KeyAdvice, KeyCandidates};
pub use stats::{Histogram, TableStats};
pub use store::{Export, Exported, ReplicaSource, Store};
pub use tuples::Tuples;
pub use view_log::{Checkpoint, Page, Progress, ReplicaId, ReplicaOp, ReplicaOpResult, Span, ViewSchema};
pub use workload::{AccessPattern, Workload};
