//! What goes into a node.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use trawl_index::Index;
use trawl_model::{PeerId, Random, WallTime};
use trawl_overlay::Overlay;
use trawl_placement::MoveOrder;
use trawl_replica::Replicas;
use trawl_replica::views::Views;
use trawl_sql::{Error, ReplicaId, ReplicaOpResult, Scan, SharedTables, TableStats};

use crate::catalog::{Access, Catalog, MemberRecord, ObjectDef, ObjectKey};
use crate::interface::{FollowCheckpoint, FollowList, Gathered, Output, Reply, Statement, Timer};
use crate::membership::{Amendment, Enrolment, Introduction, Rejection};
use crate::query::Goal;
use crate::scatter::{AnyOperation, Operation, Targets, erase};
use crate::wire::{JobId, Keys, QueryId, RequestId};

/// What a peer starts with.
pub struct Config {
    /// Itself as it is now. The version is worked out from the catalog.
    pub record: MemberRecord,
    pub keys: Arc<dyn Keys>,
    pub enrolment: Enrolment,
    /// Must grow with every start of the same peer.
    pub incarnation: u32,
    /// What it stored in earlier runs.
    pub catalog: Catalog,
    pub follow_lists: Vec<FollowList>,
    /// Its own followed queries that are waiting, each with its id.
    pub follows: Vec<(u64, FollowCheckpoint)>,
    /// Members to join through, in order, on a first start. Empty to found a network, or to return to one.
    pub bootstrap: Vec<PeerId>,
    /// Normally [`Overlay::new`]. A simulation may hand in one that is linked already.
    pub overlay: Overlay,
    /// [`Replicas::new`], with the metadata that it stored in earlier runs.
    pub replicas: Replicas,
    /// [`Views::new`], with the copies that it stored in earlier runs.
    pub views: Views,
    /// Bytes of tuple entries that it may hold for other owners.
    pub index_budget: usize,
    /// Reads of a hot cell that it can serve in a second.
    pub capacity: f32,
    /// Normally 1. The overlay pings and repairs this many times more slowly.
    pub slowdown: u32,
    /// Normally [`MAX_DIRECT_COMBINED_OWNERS`](crate::MAX_DIRECT_COMBINED_OWNERS).
    pub max_direct_combined_owners: usize,
    pub random: Random,
}

#[derive(Debug)]
pub enum Input {
    /// The first input, after the clock.
    Start,
    Timer(Timer),
    /// The holder of this public key has shown this in a handshake. It may come at any time. Ask for the [verdict](crate::Node::judge) next.
    Introduced {
        peer: PeerId,
        key: Vec<u8>,
        introduction: Box<Introduction>,
    },
    /// That peer's verdict on this one.
    Rejected {
        by: PeerId,
        rejection: Rejection,
    },
    /// `from` must have been [judged](crate::Node::judge) a member of the network.
    Message {
        from: PeerId,
        bytes: Vec<u8>,
    },
    /// This peer's own address or access has changed. It may come at any time, even before [`Input::Start`].
    Moved {
        address: String,
        access: Access,
    },
    /// A link is open, with this round trip, queueing included. Send it again when that changes markedly, and with `None`
    /// when the link has closed. If messages may have been lost, [`Input::Disconnected`] must come too.
    Link {
        peer: PeerId,
        round_trip: Option<Duration>,
    },
    /// A large message is on its way to or from this peer, and moving. Send it about every 250 ms while that is so, at least
    /// for [requests](crate::Traffic::Request) and [replies](crate::Traffic::Reply).
    Progress(PeerId),
    /// A connection broke, so messages may have been lost. The peer may well be reachable.
    Disconnected(PeerId),
    /// No connection could be made.
    Unreachable(PeerId),
    /// Answered by one [`Effect::Reply`](crate::Effect::Reply). Send none before [`Effect::Ready`](crate::Effect::Ready).
    Request {
        id: RequestId,
        request: Request,
    },
    /// Nobody is waiting for this reply any more.
    Cancel(RequestId),
    /// The result of [`Effect::Run`](crate::Effect::Run).
    Done {
        job: JobId,
        query: QueryId,
        result: Result<Output, Error>,
    },
    /// The result of [`Effect::ReplicaOp`](crate::Effect::ReplicaOp), and the processor time that it took.
    Copied {
        copy: ReplicaId,
        result: ReplicaOpResult,
        cost: Duration,
    },
    /// Another program may have changed the shared rows. While the node [minds that](crate::Node::minds_changes),
    /// send it within half a second of any commit.
    Changed,
    /// New statistics of every shared table. Send them whenever those have changed.
    Analyzed(Vec<TableStats>),
    /// The calendar clock. Send it before [`Input::Start`], and whenever it may have jumped.
    Clock {
        wall_time: WallTime,
        /// What to add for a calendar that has never been set back, in this run or an earlier one.
        setback: Duration,
    },
    /// Leave the overlay, staying a member. Answered by [`Effect::Stopped`](crate::Effect::Stopped).
    Stop,
}

/// Unless it says otherwise, the reply is a [`Reply::Gathered`] that names the peers which could not be told.
#[derive(Debug)]
pub enum Request {
    /// Gets a [`Reply::Answer`], or [`Reply::Followed`] if it is to be followed and reads a table.
    Query {
        statement: Arc<Statement>,
        goal: Goal,
    },
    /// Gets a [`Reply::Answer`] whose rows are the owners' own.
    Scan {
        scan: Arc<Scan>,
        timeout: Duration,
    },
    /// Has the owners look at their files, which also brings this peer's catalog up to date. Gets a [`Reply::Answer`]
    /// without rows. With `fresh`, even those known to be offline are tried.
    Ping {
        fresh: bool,
        timeout: Duration,
    },
    /// Withdraws the followed query with this id. Gets a [`Reply::Followed`].
    CancelFollow(u64),
    Gather(Gather),
    /// A write has been committed. [`Reply::Flushed`] comes when every later answer has it, but for those of the peers
    /// that it names, which are out of reach. Views' copies are given a second for it.
    Flush,
    /// Cut this index's cells, and put it in the place of any other on its column.
    AddIndex(Box<Index>),
    Define(ObjectKey, ObjectDef),
    /// Start these moves of hot cells.
    Move(Vec<MoveOrder>),
    /// These are now the tables that this peer shares.
    Publish {
        shared: SharedTables,
        /// A table that the operator has just shared or unshared.
        confirmed: Option<String>,
    },
    /// Take this member, which may be this peer, out of the network for good.
    Remove(PeerId),
    Amend(Amendment),
}

/// Any operation that has no rows, for some peers to execute.
pub struct Gather {
    pub(super) operation: Box<dyn AnyOperation>,
    pub(super) targets: Targets,
    pub(super) timeout: Duration,
}

impl Gather {
    pub fn request(operation: impl Operation, targets: Targets, timeout: Duration) -> Request {
        Request::Gather(Self { operation: erase(operation), targets, timeout })
    }

    /// `None` unless it is the reply to such a request for this operation.
    pub fn result<O: Operation>(reply: Reply) -> Option<Gathered<O::Partial>> {
        let Reply::Gathered(gathered) = reply else { return None };
        gathered.partial.is::<O::Partial>().then(|| gathered.downcast())
    }
}

impl fmt::Debug for Gather {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gather").field("targets", &self.targets).finish_non_exhaustive()
    }
}
