//! Work that takes time, and so is left to the driver.

use std::sync::Arc;
use std::time::Duration;

use trawl_index::{Index, IndexSnapshot, KeySample, ReadSpec};
use trawl_sql::{
    Analysis, Audience, Batch, CubePartition, IdProbe, IdProfile, IndexTuples, Options, Params, Plan,
    ReplicaSource, Scan, Schema, Snapshot,
};

use super::{Account, FollowCheckpoint, Rows, SpillRef};
use crate::wire::QueryId;

/// A client's `SELECT`.
#[derive(Debug)]
pub struct Statement {
    pub sql: String,
    pub params: Params,
    /// Every owner is to be asked, and neither an index nor a copy is to answer for any.
    pub fresh: bool,
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Planner {
    Cached,
    /// Leaves the statement's numbers as they were written.
    Uncached(Options),
}

/// Each says which [`Output`] it gives. "Rows" are [`Output::Rows`] or [`Output::Spilled`].
#[derive(Debug)]
pub enum Work {
    /// Run this on the peer's own database, as far as its grants to the audience go. Gives rows, [`Output::Filtered`] or
    /// [`Output::Denied`].
    Scan(Arc<Scan>, Audience),
    /// The same, on the snapshot of the query's last stage if that is still held. Its rows are an [`Output::Stage`].
    ScanStage(Arc<Scan>, Audience),
    /// Let go of that snapshot. Gives [`Output::Done`].
    ReleaseSnapshot(QueryId),
    /// Run this on other owners' tuple entries. Only [`Output::Rows`] is of use.
    ScanTuples { scan: Arc<Scan>, tuples: IndexTuples },
    /// Run this on the store's copies of other owners' rows. Gives rows.
    ScanReplicas { scan: Arc<Scan>, sources: Vec<ReplicaSource> },
    /// Compute this part of a cube. Gives rows.
    RunPartition(Arc<CubePartition>),
    /// Draw an [`Output::Sample`] of this peer's keys, as one of so many owners. It is empty unless everyone may read them.
    Sample { index: Arc<Index>, owners: usize },
    /// Read [`Output::Snapshots`] of these indexes' tuple entries, all from one snapshot of the database.
    ReadIndexes(Vec<ReadSpec>),
    /// Read the [`Output::Ids`] of these shared tables.
    ProfileIds { tables: Vec<String>, probe: Arc<IdProbe> },

    // The rest is for a query that this peer coordinates. The driver keeps what they make until the query is released.
    /// Gives [`Output::Planned`], in the place of any earlier plan.
    Plan { statement: Arc<Statement>, schema: Arc<Schema>, planner: Planner },
    /// Take in the rows of a plan's stage. Gives [`Output::Planned`], with the next stage if there is one.
    Advance(Rows),
    /// Copy a spill from its source, which may be this peer. The budget is for silence, and any failure of the source
    /// or the link is a timeout. Gives [`Output::Done`].
    Fetch(SpillRef),
    /// Cut a cube's base cuboid into partitions. Gives [`Output::Partitioned`].
    PartitionCube(Rows),
    /// Gives the [`Output::Partition`] with this number.
    LoadPartition(usize),
    /// Keep a partition's result for finalizing. Gives [`Output::Done`].
    KeepRows(Rows),
    /// Turn these and the kept rows into the answer's. Without a plan they are the answer. Gives [`Output::Finalized`].
    Finalize(Rows),
    /// Store a followed query together with a round's rows, both or neither. If it has counted nobody, it has no rows
    /// from before either. Gives [`Output::Stored`].
    Checkpoint {
        /// `None` for a new one.
        id: Option<u64>,
        checkpoint: Arc<FollowCheckpoint>,
        /// `None` if it has ended without a round.
        round: Option<Box<Account>>,
        rows: Rows,
    },
}

impl Work {
    /// For the log.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Scan(..) => "scan",
            Self::ScanStage(..) => "scan stage",
            Self::ReleaseSnapshot(_) => "release snapshot",
            Self::ScanTuples { .. } => "scan tuples",
            Self::ScanReplicas { .. } => "scan replicas",
            Self::RunPartition(_) => "run partition",
            Self::Sample { .. } => "sample",
            Self::ReadIndexes(_) => "read indexes",
            Self::ProfileIds { .. } => "profile ids",
            Self::Plan { .. } => "plan",
            Self::Advance(_) => "advance",
            Self::Fetch(_) => "fetch",
            Self::PartitionCube(_) => "partition cube",
            Self::LoadPartition(_) => "load partition",
            Self::KeepRows(_) => "keep rows",
            Self::Finalize(_) => "finalize",
            Self::Checkpoint { .. } => "checkpoint",
        }
    }

    /// Whether a [release](super::Effect::Release) of its query will follow.
    pub fn is_for_coordinator(&self) -> bool {
        use Work::*;
        !matches!(
            self,
            Scan(..)
                | ScanStage(..)
                | ReleaseSnapshot(_)
                | ScanTuples { .. }
                | ScanReplicas { .. }
                | RunPartition(_)
                | Sample { .. }
                | ReadIndexes(_)
                | ProfileIds { .. }
        )
    }
}

#[derive(Debug)]
pub enum Output {
    /// Few enough to travel inside a message.
    Rows(Vec<Batch>),
    /// The driver keeps the rows as the job's [spill](crate::JobId::spill), for the query's origin alone to fetch.
    Spilled {
        size: u64,
    },
    Stage {
        rows: Box<Output>,
        snapshot: Snapshot,
    },
    /// Grants have hidden some rows from this.
    Filtered(Box<Output>),
    Denied,
    Sample(KeySample),
    /// With the processor time that they took. An index has none if its rows may change while the file does not.
    Snapshots(Vec<Option<IndexSnapshot>>, Duration),
    Ids(IdProfile),
    Planned(Arc<Plan>),
    /// The bytes of each partition.
    Partitioned(Vec<u64>),
    Partition(Arc<CubePartition>),
    /// With an analysis if the plan was made for one.
    Finalized(Option<Analysis>),
    /// The followed query's id.
    Stored(u64),
    Done,
}
