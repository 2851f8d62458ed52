//! What goes into a node, and what comes out.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_index::{Index, IndexSnapshot, KeySample, ReadSpec};
use trawl_model::{PeerId, WallTime};
use trawl_overlay::Region;
use trawl_replica::Change;
use trawl_sql::{
    Batch, CubePartition, IndexTuples, ReplicaId, ReplicaOp, ReplicaOpResult, ReplicaSource, Scan,
    SharedTables, TableStats,
};

use crate::{
    Definition, FollowSpec, MemberRecord, Message, ObjectDef, ObjectKey, Outcome, SpillRef, ViewTask,
};

/// Chosen by the driver, to match a reply to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(pub u64);

/// Names a piece of work or a parcel. A peer never reuses one, even after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct JobId(pub u64);

/// To be handed back when its time has come. One that is no longer wanted does nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timer(pub(crate) Alarm);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Alarm {
    Tick,
    Fanout(JobId),
    Search(JobId),
    /// For the index's debts.
    Chase,
}

#[derive(Debug)]
pub enum Input {
    /// The first input.
    Start,
    Timer(Timer),
    /// `from` must have been authenticated as a member of the network.
    Message {
        from: PeerId,
        message: Message,
    },
    /// A connection broke, so messages may have been lost. The peer may well be reachable.
    Disconnected(PeerId),
    /// No connection could be made.
    Unreachable(PeerId),
    /// Answered by one [`Effect::Reply`]. Send none before [`Effect::Ready`].
    Request {
        id: RequestId,
        request: Request,
    },
    /// Nobody is waiting for this reply any more.
    Cancel(RequestId),
    /// The result of [`Effect::Scan`], [`Effect::ScanCopies`], [`Effect::StandIn`] or [`Effect::Work`].
    Scanned {
        job: JobId,
        result: Result<Scanned, trawl_sql::Error>,
    },
    /// The result of [`Effect::Sample`].
    Sampled {
        job: JobId,
        result: Result<KeySample, trawl_sql::Error>,
    },
    /// The result of [`Effect::Read`], or `None` if the database could not be read.
    Read {
        job: JobId,
        readings: Option<Vec<IndexSnapshot>>,
        /// In processor time.
        cost: Duration,
    },
    /// The result of [`Effect::Chore`], and the processor time that it took.
    Copied {
        copy: ReplicaId,
        done: ReplicaOpResult,
        cost: Duration,
    },
    /// Another program may have changed the shared rows. While the node [minds that](crate::Node::minds_changes),
    /// send it within half a second of any commit.
    Changed,
    /// The result of [`Effect::Fetch`].
    Fetched {
        job: JobId,
        succeeded: bool,
    },
    /// A fresh look at every shared table. Send one whenever they have changed.
    Surveyed(Vec<TableStats>),
    /// The calendar clock. Send it before [`Input::Start`], and whenever it may have jumped.
    Clock {
        wall_time: WallTime,
        /// What to add for a calendar that has never been set back, in this run or an earlier one.
        setback: Duration,
    },
    /// Leave the overlay, staying enrolled. Answered by [`Effect::Stopped`].
    Stop,
}

/// Drawn once for each query. Owners with too much to do serve the lowest first, and so all serve the same queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Priority(pub u16);

impl Priority {
    pub const FIRST: Self = Self(0);
}

#[derive(Debug)]
pub enum Request {
    Scan {
        scan: Arc<Scan>,
        timeout: Duration,
        audience: Audience,
    },
    /// Find out which owners the indexes would spare this scan.
    Explain {
        scan: Arc<Scan>,
        timeout: Duration,
    },
    /// Have one peer, which may be this one, run a job of a cube. It has if the reply says that it answered.
    Work {
        worker: PeerId,
        job: Arc<CubePartition>,
        timeout: Duration,
    },
    /// A write has been committed. The reply comes when every later answer has it, but for those of the
    /// peers that it names, which are out of reach. Views' copies are given a second for it.
    Flush,
    /// Cut this index's cells, and put it in the place of any other on its column.
    AddIndex(Box<Index>),
    Define(ObjectKey, ObjectDef),
    /// Collect every live peer's figures on the indexes.
    Census,
    /// Collect every live peer's load.
    Loads,
    /// Start these moves of hot cells.
    Move(Vec<trawl_placement::MoveOrder>),
    /// Ask these peers about views, or else every live one.
    Views {
        task: Arc<ViewTask>,
        peers: Option<Vec<PeerId>>,
        timeout: Duration,
    },
    /// Find the peers that hold these keys.
    Locate {
        region: Region,
        timeout: Duration,
    },
    /// These are now the tables that this peer shares. The reply says who could not be told.
    Publish {
        shared: SharedTables,
        /// A table that the operator has just shared or unshared.
        confirmed: Option<String>,
    },
    /// These are now this peer's queries that wait.
    Follow(Arc<[FollowSpec]>),
    /// Take this owner, which may be this peer, out of the network for good.
    Remove(PeerId),
}

/// Who is to run a scan. Whoever does not is named as missing.
#[derive(Clone, Debug)]
pub enum Audience {
    /// Every owner that an index does not spare, without waiting for those known to be offline.
    Live,
    /// Every owner, whatever is known of it.
    Everyone,
    /// Just these. For one that is offline, its deposit for this peer's [`FollowSpec`] query of that
    /// number will do.
    Awaited { owners: Vec<PeerId>, number: u64 },
}

/// An owner's result.
#[derive(Debug)]
pub enum Scanned {
    /// Few enough rows to travel inside a message.
    Inline(Vec<Batch>),
    /// The driver keeps the rows as a parcel, under the job's id, until they are fetched.
    Parked { size: u64 },
}

#[derive(Debug)]
pub enum Effect {
    Send {
        to: PeerId,
        message: Message,
    },
    SetTimer {
        after: Duration,
        timer: Timer,
    },
    /// Keep this catalog entry for the next start, before carrying out any later effect.
    Store(Arc<MemberRecord>),
    /// The same for a definition.
    StoreDefinition(Arc<Definition>),
    /// The same for metadata.
    StoreMetadata(Change),
    /// The network has this peer at another address. If a copy of it runs there, one must stop.
    CheckForTwin {
        address: String,
    },
    /// Run this on the peer's own database.
    Scan {
        job: JobId,
        scan: Arc<Scan>,
        budget: Duration,
        lot: Priority,
    },
    /// Run this on other owners' rows. Only a result that is [inline](Scanned::Inline) is of use.
    ScanCopies {
        job: JobId,
        scan: Arc<Scan>,
        copies: IndexTuples,
        budget: Duration,
    },
    /// Run this on the store's copies of other owners' rows.
    StandIn {
        job: JobId,
        scan: Arc<Scan>,
        roles: Vec<ReplicaSource>,
        budget: Duration,
    },
    /// Have the store do this.
    Chore {
        copy: ReplicaId,
        chore: Box<ReplicaOp>,
    },
    /// Run this job of a cube.
    Work {
        job: JobId,
        work: Arc<CubePartition>,
        budget: Duration,
    },
    /// Draw a sample of this peer's keys, as one of so many owners.
    Sample {
        job: JobId,
        index: Arc<Index>,
        owners: usize,
        budget: Duration,
    },
    /// Read the tuple entries of these indexes from one snapshot of the database.
    Read {
        job: JobId,
        orders: Vec<ReadSpec>,
    },
    /// Stop this scan, sample or fetch. Its result is no longer wanted.
    Abandon(JobId),
    /// Keep these rows as a parcel until they are fetched.
    Park {
        parcel: JobId,
        batches: Vec<Batch>,
    },
    /// Drop this parcel.
    Discard(JobId),
    /// Copy a parcel from its holder, which may be this peer. Once that has succeeded, its rows are
    /// part of the reply to `request`. Give up if nothing arrives for `patience`.
    Fetch {
        job: JobId,
        request: RequestId,
        parcel: SpillRef,
        patience: Duration,
    },
    Reply {
        request: RequestId,
        outcome: Result<Box<Outcome>, trawl_sql::Error>,
    },
    /// An introducer has accepted this peer and given it the catalog. It needs no introducers again.
    Enrolled,
    /// Every reachable peer's queries now include this one.
    Ready,
    /// This peer cannot be part of the network.
    Refused(Refusal),
    Stopped,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error, Serialize, Deserialize)]
pub enum Refusal {
    #[error("no peer named in the ticket answered")]
    NoIntroducer,
    #[error("another owner is already named {0}; choose a different --name")]
    NameTaken(String),
    #[error("this peer's identity has left the network or been forgotten, and is refused for good")]
    Removed,
}
