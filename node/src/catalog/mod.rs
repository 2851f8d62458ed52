//! The small state that all peers share and store: every member, online or not, the roster, and the definitions.
//!
//! Each record is written by its member alone and the higher version wins, so catalogs merge in any order. It is what
//! lets a peer know whose rows an answer lacks.

mod approval;
mod definitions;
mod digests;
mod record;
mod repair;
mod restrictions;
mod rights;
mod roster;
mod state;

pub(crate) use definitions::DefinitionVersion;
pub use definitions::{Definition, MAX_VIEWS, ObjectDef, ObjectKey};
pub use digests::Digests;
pub(crate) use digests::Fingerprint;
pub use record::{Access, MemberRecord};
pub(crate) use repair::{CatalogDelta, CompareCatalog, Comparison, RepairTrigger, Requester, page};
pub(crate) use roster::Authority;
pub use roster::{Application, Change, Entry, Rights, Role, Roster, Subject, TicketState, TicketTerms};
pub use state::Catalog;
