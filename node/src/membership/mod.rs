//! Who is in the network and who is online: admission, start-up, announcements, repair of the catalog, and heartbeat rounds.

mod admission;
mod amend;
mod announce;
mod candidates;
mod heartbeat;
mod locate;
mod piggyback;
mod startup;
mod suspicion;
mod sync;

pub(crate) use admission::first_introduction;
pub use admission::{Enrolment, Introduction, Rejection};
pub use amend::Amendment;
pub(crate) use amend::{AnnounceEntries, Removed, amend, confirm_removals, remove};
pub(crate) use announce::{ANNOUNCE_TIMEOUT, Announce, Define, announce, define};
pub(crate) use candidates::JoinCandidates;
pub(crate) use heartbeat::{HeartbeatRounds, RoundRequest};
pub use locate::{Locate, Located};
pub(crate) use piggyback::{Piggyback, Round};
pub(crate) use startup::{JoinReply, JoinRequest, Startup, consider_join};
pub(crate) use sync::{absorb_delta, answer_comparison};
