//! Who may be a member, and with which rights: signed entries, each of which chains to the network key.
//!
//! `docs/internals/certificates.md` has the rules.

mod entry;
mod lookup;
mod rights;
mod standing;
mod state;

pub use entry::{Application, Change, Entry, Subject, TicketTerms};
pub(crate) use entry::{Authority, Proof};
pub use lookup::TicketState;
pub use rights::{Rights, Role};
pub use state::Roster;
