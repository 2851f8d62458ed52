//! The daemon's own node code, on simulated time. One seed gives one history, in any process.
//!
//! Figures are counted by the simulated network and judged by an oracle that sees every peer and row.

mod audit;
pub mod balance;
mod bugs;
pub mod churn;
mod circuits;
mod connections;
mod copies;
pub mod cube;
mod disk;
mod effects;
mod event_queue;
mod faults;
mod files;
pub mod grants;
pub mod index;
mod jobs;
pub mod joins;
mod keys;
mod links;
mod machine;
mod membership;
mod network;
mod oracle;
pub mod pruning;
mod queue;
mod reach;
pub mod routing;
pub mod sampling;
mod storage;
pub mod sweep;
mod table;
mod topology;
mod transport;
pub mod views;
mod workload;

pub use bugs::InjectedBug;
pub use keys::HashKeys;
pub use links::Links;
pub use membership::Ticket;
pub use network::{Network, RequestStats};
pub use oracle::CheckResult;
pub use topology::Topology;
pub use transport::Sent;
pub use workload::{Follow, Question};
