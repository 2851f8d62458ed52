//! The owners' side of followed queries.
//!
//! Every peer keeps each coordinator's list of them, so one reaches an awaited owner whenever that returns, even if the
//! coordinator is away. The owner runs it once, and leaves the result with its replica set: a hinted handoff.

mod hints;
mod lists;

pub(crate) use hints::Hints;
pub(crate) use lists::{AnnounceFollows, FollowLists, PullFollows, PushFollows};
