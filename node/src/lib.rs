//! One peer as one state machine.
//!
//! # Calling contract
//!
//! A [`Node`] does no I/O, reads no clock and has one seeded source of randomness. Give [`Node::handle`] the time and one
//! [`Input`], and carry out the [`Effect`]s that it returns, in order. The daemon and the simulator both do just that, so
//! one seed replays one history.
//!
//! Messages may be lost, repeated or reordered, and timers may be late. Nothing that a peer sends makes a node panic.
//!
//! # Layout
//!
//! Each folder imports only those before it: `wire`, `catalog`, `interface`, `env`, `scatter`, `membership`, `features`,
//! `query`, `machine`.

mod catalog;
mod env;
mod features;
mod interface;
mod machine;
mod membership;
mod query;
mod scatter;
mod wire;

pub use catalog::{
    Access, Application, Catalog, Change, Definition, Digests, Entry, MAX_VIEWS, MemberRecord, ObjectDef,
    ObjectKey, Rights, Role, Roster, Subject, TicketState, TicketTerms,
};
pub use env::link_budget;
pub use features::balance::CollectLoads;
pub use features::index::{CollectIndexStats, MAX_INDEXES};
pub use features::keys::ProfileIds;
pub use features::replication::{CollectProfiles, CollectReplicationStats, CollectWorkload, PriceViews};
pub use interface::{
    Account, Answer, CubeStats, Effect, FollowCheckpoint, FollowList, FollowSpec, FollowState, Gathered,
    Missing, Output, Planner, Reason, Refusal, Reply, Route, Rows, SpillRef, StageStats, Stale, Statement,
    Timer, Work,
};
pub use machine::{Config, Gather, Input, Node, Request, confirmed_moves, is_publication};
pub use membership::{Amendment, Enrolment, Introduction, Locate, Located, Rejection};
pub use query::{
    Balancing, CubeScheduler, Goal, MAX_DIRECT_COMBINED_OWNERS, MAX_DIRECT_OWNERS, MAX_FOLLOWED_BYTES,
    MAX_WORKERS,
};
pub use scatter::{MAX_TIMEOUT, Operation, Targets};
pub use wire::{
    Envelope, Hash, JobId, Keys, Kind, Message, Priority, QueryId, RequestId, Signature, SpillId, Traffic,
    VERSIONS, codec,
};
