//! A peer's folder, and the formats of what it stores there.

mod export;
mod folder;
mod settings;
mod state;

pub(crate) use export::{Target, Type};
pub use folder::Folder;
pub(crate) use folder::{Claim, Endpoint};
pub(crate) use settings::{Port, Settings};
pub(crate) use state::{Reading, State};
