//! The messages between owners, holders and coordinators.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Rows};
use trawl_sql::{Batch, Ranges, Scan};

use crate::range::RangeEntry;
use crate::{Cell, CellSet, IndexId, Invalidation};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Pull(PullEntries),
    /// The answer to a pull. It is not acknowledged: the holder pulls again if none comes.
    Updates(Vec<Update>),
    /// Updates that are sent again until they are acknowledged.
    Changes(Vec<Update>),
    /// The holder has nothing older than the updates with these sequence numbers, and these are its
    /// assignments.
    Acks(Vec<Ack>),
    Lookup(Box<Lookup>),
    LookupReply(Box<LookupReply>),
}

/// The cells that a holder is the home of, and those whose tuple entries it keeps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Assignment {
    pub(crate) index: IndexId,
    /// Orders one holder's assignments, across restarts too.
    pub(crate) number: u64,
    pub(crate) held: CellSet,
    pub(crate) hot: CellSet,
    /// For the hot cells that have been part of a move. Any other is at home, and weighs one.
    pub(crate) weights: Arc<[(Cell, f32)]>,
}

impl Assignment {
    pub(crate) fn is_empty(&self) -> bool {
        (self.held | self.hot).is_empty()
    }

    /// The cells that stay where they are when their home changes.
    pub(crate) fn placed(&self) -> CellSet {
        self.weights.iter().map(|(cell, _)| *cell).collect()
    }

    pub(crate) fn weight(&self, cell: Cell) -> Option<f32> {
        self.weights.iter().find(|(placed, _)| *placed == cell).map(|(_, weight)| *weight)
    }
}

/// A holder asks owners for their entries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PullEntries(pub(crate) Vec<(Assignment, SyncState)>);

/// What a holder already has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum SyncState {
    /// All that it was sent, but for these cells.
    Lacks(CellSet),
    /// The digest of this owner's rows in each cell.
    Has(Vec<(Cell, u64)>),
}

/// One owner's entries of one index for one holder. It replaces any earlier update.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub(crate) owner: PeerId,
    pub(crate) index: IndexId,
    /// The number of the assignment that it serves.
    pub(crate) assignment: u64,
    pub(crate) sequence: u64,
    /// Counts the owner's snapshots of its database. Zero if it has none.
    pub(crate) version: u32,
    pub(crate) entries: Vec<RangeEntry>,
    /// A digest for each hot cell, with the tuple entries unless the holder has them already.
    pub(crate) partitions: Vec<(Cell, u64, Option<Arc<Rows>>)>,

    pub(crate) changes: Changes,
    /// `changes` has all that were acknowledged within this many milliseconds.
    pub(crate) horizon: u16,
    pub(crate) invalidations: Vec<Invalidation>,
    /// For the sender alone.
    #[serde(skip)]
    pub(crate) is_public: bool,
}

impl Update {
    /// Whether any peer may read it on its way.
    pub fn is_public(&self) -> bool {
        self.is_public
    }
}

/// Cells that have just changed, each with the version that changed it.
///
/// One transaction may move a row between two holders, and a query may read one before and the other after.
/// These let the coordinator notice, as in Bailis and others, "Scalable Atomic Visibility with RAMP
/// Transactions".
pub(crate) type Changes = Arc<[(IndexId, Vec<(Cell, u32)>)]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ack {
    pub(crate) sequence: u64,
    pub(crate) assignment: Assignment,
}

/// A coordinator's request to one holder. Owners are named by their place among all owners, so both peers
/// must have the same catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The search, and which of its rounds.
    pub(crate) id: (u64, u8),
    pub(crate) catalog: u64,
    /// How much longer than among near peers the coordinator waits, and so how much further apart the holders' answers
    /// may be. Zero if there is only one.
    pub(crate) travel: Duration,
    /// Each probe, with the cells that this holder is to answer for.
    pub(crate) probes: Vec<(Arc<Probe>, CellSet)>,
    /// To run on the tuple entries, which have all that it needs.
    pub(crate) scan: Option<Arc<Scan>>,
    /// Owners whose rows must stay out of the result.
    pub(crate) excluded: Vec<u32>,
    /// Whether this is a query, rather than an `EXPLAIN` or a further round.
    pub(crate) is_counted: bool,
    /// The other holders that are asked, and the coordinator's recent invalidations about any of them.
    pub(crate) holders: Vec<PeerId>,
    pub(crate) invalidations: Vec<Invalidation>,
}

/// What a query wants of one index.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub(crate) index: IndexId,
    pub(crate) ranges: Ranges,
    pub(crate) cells: CellSet,
    /// The tuple entries have every column that the query reads.
    pub(crate) is_covered: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LookupReply {
    pub(crate) id: (u64, u8),
    /// One for each probe, or none if the holder's leases have expired or its catalog differs.
    pub(crate) probe_results: Vec<ProbeResult>,
    pub(crate) assignments: Vec<Assignment>,
    /// The scan's result over every owner that matches and is not excluded.
    pub(crate) rows: Option<Vec<Batch>>,
    /// Those that the coordinator did not know of.
    pub(crate) invalidations: Vec<Invalidation>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ProbeResult {
    /// The hot cells that `owner_matches` cover.
    pub(crate) served: CellSet,
    /// One for each owner, unless no cell is served.
    pub(crate) owner_matches: Vec<OwnerMatch>,
    /// An owner, the version of its entries, and the first and last cell of a gap.
    pub(crate) gaps: Vec<(u32, u32, Cell, Cell)>,
    /// An owner, one of the probe's cells, and the version before which its entries there are outdated.
    pub(crate) changes: Vec<(u32, Cell, u32)>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct OwnerMatch {
    /// Zero if the holder lacks some of this owner's tuple entries.
    pub(crate) version: u32,
    /// Tuple entries whose key is in the ranges. Counted past one only while some owner is excluded.
    pub(crate) matches: u32,
}

impl LookupReply {
    /// The search that it belongs to.
    pub fn search(&self) -> u64 {
        self.id.0
    }
}
