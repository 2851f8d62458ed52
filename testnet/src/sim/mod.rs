//! The daemon's own node code, on simulated time. One seed gives one history, in any process.
//!
//! Figures are counted by the simulated network and judged by an oracle that sees every peer and row.

mod agenda;
mod audit;
pub mod balance;
pub mod churn;
mod copies;
pub mod cube;
mod effects;
mod faults;
pub mod index;
mod links;
mod machine;
mod network;
mod oracle;
mod queue;
pub mod routing;
pub mod sampling;
mod storage;
pub mod sweep;
mod table;
pub mod views;
mod workload;

pub use copies::StandIns;
pub use effects::Plant;
pub use links::Links;
pub use network::{Network, Tally};
pub use oracle::Verdict;
pub use workload::{Follow, Question};
