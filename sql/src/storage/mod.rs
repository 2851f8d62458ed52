//! The owner's file: reads and writes, the guard that keeps them out of its program's way, and mappings.

mod adapt;
mod computed;
mod database;
mod file;
mod join;
mod mapping;
mod permit;
mod quoted;
mod reader;
mod sample;
mod shapes;
mod shares;
mod snapshot;
mod tables;
mod withheld;
mod writer;

pub use database::{DataVersion, Database};
pub use mapping::{Mapping, Match, Sampled, name_likeness, suggest};
pub use permit::Permit;
pub(crate) use reader::Reader;
pub use shares::Shares;
pub use snapshot::{QueryKey, Snapshot, SnapshotId};
pub(crate) use tables::LocalTable;
pub use writer::{Load, ShareChange, Written};
