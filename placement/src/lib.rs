//! Which host keeps what: migration after Wang and others, "Dynamic Data Migration Policies for Query-Intensive
//! Distributed Data Environments", and [declustering](decluster).
//!
//! Load is counted in reads of a hot cell, a second. A cell may have several hosts, each with a weight, and a
//! coordinator picks one by those. A move shifts weight from one host to another. One mechanism carries out
//! every move, and the policies only make [`MoveOrder`]s for it.
//!
//! # Calling contract
//!
//! There is no I/O and no clock here, and randomness is handed in. Call [`Balancer::tick`] a few times a second, and
//! after each call send [`Balancer::take_outbox`]. Messages may be lost, repeated or reordered. No answer's
//! correctness depends on anything here.

mod balancer;
mod colocation;
pub mod decluster;
mod gossip;
mod host;
mod meter;
mod migrate;
mod moves;
mod query_log;
mod store;
mod tuning;

pub use balancer::{Balancer, LoadRequest};
pub use colocation::separate_colocated;
pub use gossip::LoadGossip;
pub use host::{Host, Hosted, Moved, Utilisations};
pub use migrate::{Band, Class, migrate};
pub use moves::{Cause, Message, MoveOrder, Share};
pub use store::{CellStore, Copy, Group};
pub use tuning::{CAPACITY_OF_A_CORE, Policy, Tuning};
