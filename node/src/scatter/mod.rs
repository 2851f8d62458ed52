//! The one way that work reaches many peers and its results come back. It knows no feature: those are [`Operation`]s.
//!
//! The root sends a request down each branch. Every relay does the same for its share, executes the operation itself,
//! and replies: once if all goes quickly, otherwise once for each heartbeat. A reply says whose results it holds and who
//! is still working, and a branch that falls silent is given up. The root checks the replies against the catalog and
//! asks whoever is unaccounted for by name. So the route decides what a request costs, but never what it says.
//!
//! The timeout is the owners' time to work. Each peer postpones its deadline by the time that its branches need to travel,
//! and tells its parent by how much.

mod branch;
mod messages;
mod mismatches;
mod operation;
mod registry;
mod relay;
mod root;
mod spills;
mod state;
mod table;

pub(crate) use messages::{CancelBranch, DiscardSpill, GatherReply, ScatterRequest};
pub use operation::Operation;
pub(crate) use operation::{AnyOperation, Call, Execute, Step, erase};
pub(crate) use registry::Registry;
pub use root::Targets;
pub use state::MAX_TIMEOUT;
pub(crate) use state::idle_timeout;
pub(crate) use table::{Scatter, Scatters, Ticket};
