//! A peer's folder, and the formats of what it stores there.

mod audit;
mod certificate;
mod export;
mod folder;
mod grant;
mod member;
mod settings;
mod state;
mod user;
mod writer;

pub(crate) use audit::AuditFiles;
pub use audit::{AuditEntry, AuditKind};
pub(crate) use certificate::{Certificate, Tls, read_certificates};
pub(crate) use export::{Target, Type};
pub use folder::Folder;
pub(crate) use folder::{Endpoint, FolderLock};
#[cfg(test)]
pub(crate) use member::StoredMember;
pub(crate) use settings::{Port, Settings};
pub(crate) use state::{Reading, State};
pub(crate) use user::{ScramVerifier, StoredUser};
pub(crate) use writer::StateWriter;
