//! Data on its way in or out: files to import, views to export, and guesses at how one table maps to another.

pub(crate) mod export;
pub mod import;
pub(crate) mod suggestion;
