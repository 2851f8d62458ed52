//! What a node has its driver do.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::Change;
use trawl_sql::{Batch, Error, ReplicaId, ReplicaOp};

use super::{FollowList, Reply, Work};
use crate::catalog::{Definition, Entry, MemberRecord};
use crate::wire::{Hash, JobId, Message, QueryId, RequestId, ScatterId, SpillId};

/// To be handed back when its time has come. One that is no longer wanted does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timer(pub(crate) TimerKind);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TimerKind {
    Tick,
    Scatter(ScatterId),
    Search(u64),
    /// For index updates that have not been acknowledged.
    Retransmit,
}

#[derive(Debug)]
pub enum Effect {
    Send {
        to: PeerId,
        message: Message,
    },
    /// Open a link in the background, if there is none. If that fails, say [`Input::Unreachable`](crate::Input::Unreachable).
    Connect(PeerId),
    SetTimer {
        after: Duration,
        timer: Timer,
    },
    /// Keep this record for the next start, before carrying out any later effect.
    Store(Arc<MemberRecord>),
    /// The same for a definition.
    StoreDefinition(Arc<Definition>),
    /// The same for an entry of the roster, after deleting those that it has voided. Keep entries in order.
    StoreEntry {
        entry: Arc<Entry>,
        voided: Vec<Hash>,
    },
    /// The same for metadata.
    StoreMetadata(Change),
    /// The same for a coordinator's followed queries, or `None` to delete them.
    StoreFollowList(PeerId, Option<Arc<FollowList>>),
    /// This peer has heard of a member for the first time, after its own join. It is for the audit log.
    NewMember(PeerId),
    /// The network has this peer at another address. If a copy of it runs there, one must stop.
    CheckForDuplicate {
        address: String,
    },
    /// Answer with [`Input::Done`](crate::Input::Done), within about the budget.
    Run {
        job: JobId,
        query: QueryId,
        work: Work,
        budget: Duration,
    },
    /// The node has done this work by itself, since it is so light. For the audit log.
    Ran {
        query: QueryId,
        work: Work,
        rows: u64,
    },
    /// Stop this job. Its output is no longer wanted.
    Abandon(JobId),
    /// Have the views' store do this, and answer with [`Input::Copied`](crate::Input::Copied).
    ReplicaOp {
        copy: ReplicaId,
        op: Box<ReplicaOp>,
    },
    /// Keep these rows for the query's origin alone to fetch.
    Spill {
        spill: SpillId,
        query: QueryId,
        batches: Vec<Batch>,
    },
    /// Drop this spill.
    Discard(SpillId),
    /// Drop all that is kept for a query that this peer coordinates.
    Release(QueryId),
    Reply {
        request: RequestId,
        reply: Result<Reply, Error>,
    },
    /// A bootstrap peer has accepted this one and given it the catalog. It needs none again.
    Joined,
    /// Every reachable peer's queries now include this one.
    Ready,
    /// This peer cannot be part of the network.
    Refused(Refusal),
    Stopped,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Refusal {
    #[error("no peer named in the ticket answered")]
    NoBootstrapPeer,
    #[error("another owner is already named {0}; choose a different --name")]
    NameTaken(String),
    #[error("this peer's identity has left the network or been forgotten, and is refused for good")]
    Removed,
    #[error("the network has been locked since this ticket was issued; get a new one from `trawl invite`")]
    Locked,
    #[error("the ticket has expired; get a new one from `trawl invite`")]
    TicketExpired,
    #[error("the ticket has been used as often as it may; get a new one from `trawl invite`")]
    TicketUsedUp,
    #[error("the ticket has been revoked, or the network locked; get a new one from `trawl invite`")]
    TicketRevoked,
    #[error(
        "it does not know this ticket; try again when it has been in touch with the inviter, or get a new one"
    )]
    UnknownTicket,
    #[error("it cannot admit anyone just now; try again shortly")]
    CannotAdmit,
}
