//! A peer's folder, and the formats of what it stores there.

mod export;
mod folder;
mod member;
mod settings;
mod state;
mod writer;

pub(crate) use export::{Target, Type};
pub use folder::Folder;
pub(crate) use folder::{Endpoint, FolderLock};
#[cfg(test)]
pub(crate) use member::StoredMember;
pub(crate) use settings::{Port, Settings};
pub(crate) use state::{Reading, State};
pub(crate) use writer::StateWriter;
