//! What comes out of a node: effects for the driver, and replies for clients. Plain data, all of it.

mod effect;
mod follow;
mod outcome;
mod work;

pub(crate) use effect::TimerKind;
pub use effect::{Effect, Refusal, Timer};
pub use follow::{FollowCheckpoint, FollowList, FollowSpec, FollowState};
pub use outcome::{
    Account, Answer, CubeStats, Gathered, Missing, Reason, Reply, Route, Rows, SpillRef, StageStats, Stale,
};
pub use work::{Output, Planner, Statement, Work};
