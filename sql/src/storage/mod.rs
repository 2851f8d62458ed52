//! The owner's file: reads and writes, the guard that keeps them out of its program's way, and mappings.

mod adapt;
mod computed;
mod database;
mod file;
mod mapping;
mod quoted;
mod reader;
mod shapes;
mod shares;
mod tables;
mod writer;

pub use database::{DataVersion, Database};
pub use mapping::{Mapping, Match, Sampled, name_likeness, suggest};
pub(crate) use reader::Reader;
pub use shares::Shares;
pub(crate) use tables::LocalTable;
pub use writer::{Load, ShareChange, Written};
