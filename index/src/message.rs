//! What owners, holders and askers say to each other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Rows};
use trawl_sql::{Batch, Ranges, Scan};

use crate::range::RangeEntry;
use crate::{Cell, CellSet, IndexId, Invalidation};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Call(PullEntries),
    /// An answer to a call. It is not acknowledged: the holder calls again if it hears nothing.
    Updates(Vec<Update>),
    /// Updates that are sent again until they are acknowledged.
    Changes(Vec<Update>),
    /// The holder has nothing older than the updates with these sequence numbers, and these are its claims.
    Acks(Vec<Ack>),
    Lookup(Box<Lookup>),
    LookupReply(Box<LookupReply>),
}

/// The cells that a holder is the home of, and those whose tuple entries it keeps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) index: IndexId,
    /// Orders one holder's claims, across restarts too.
    pub(crate) number: u64,
    pub(crate) held: CellSet,
    pub(crate) hot: CellSet,
    /// For the hot cells that have been part of a move. Any other is at home, and weighs one.
    pub(crate) weights: Arc<[(Cell, f32)]>,
}

impl Claim {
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
pub struct PullEntries(pub(crate) Vec<(Claim, Stock)>);

/// What a holder already has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Stock {
    /// All that it was sent, but for these cells.
    Lacks(CellSet),
    /// The digest of each of this owner's slices.
    Has(Vec<(Cell, u64)>),
}

/// All that one owner has to say to one holder about one index. It replaces any earlier update.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub(crate) owner: PeerId,
    pub(crate) index: IndexId,
    /// The number of the claim that it serves.
    pub(crate) claim: u64,
    pub(crate) sequence: u64,
    /// Counts the owner's readings of its database. Zero if it has none to speak from.
    pub(crate) version: u32,
    pub(crate) entries: Vec<RangeEntry>,
    /// A digest for each hot cell, with the tuple entries unless the holder has them already.
    pub(crate) slices: Vec<(Cell, u64, Option<Arc<Rows>>)>,

    pub(crate) changes: Changes,
    pub(crate) invalidations: Vec<Invalidation>,
}

/// Cells that have just changed, each with the version that changed it.
///
/// One transaction may move a row between two holders, and a query may read one before and the other after.
/// These let the asker notice, as in Bailis and others, "Scalable Atomic Visibility with RAMP Transactions".
pub(crate) type Changes = Arc<[(IndexId, Vec<(Cell, u32)>)]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ack {
    pub(crate) sequence: u64,
    pub(crate) claim: Claim,
}

/// An asker's question to one holder. Owners are named by their place among all owners, so both peers must
/// have the same catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The search, and which of its rounds.
    pub(crate) id: (u64, u8),
    pub(crate) catalog: u64,
    /// Each probe, with the cells that this holder is to speak for.
    pub(crate) probes: Vec<(Arc<Probe>, CellSet)>,
    /// To run on the tuple entries, which have all that it needs.
    pub(crate) scan: Option<Arc<Scan>>,
    /// Owners whose rows must stay out of the result.
    pub(crate) excluded: Vec<u32>,
    /// Whether this is a query, rather than an `EXPLAIN` or a further round.
    pub(crate) is_counted: bool,
    /// The other holders that are asked, and the asker's recent invalidations about any of them.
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
    /// One for each probe, or none if the holder can vouch for nothing.
    pub(crate) evidence: Vec<Evidence>,
    pub(crate) claims: Vec<Claim>,
    /// The scan's result over every owner that has a word in the evidence and is not excluded.
    pub(crate) rows: Option<Vec<Batch>>,
    /// Those that the asker did not know of.
    pub(crate) invalidations: Vec<Invalidation>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Evidence {
    /// The hot cells that `words` speak of.
    pub(crate) served: CellSet,
    /// One for each owner, unless no cell is served.
    pub(crate) words: Vec<Word>,
    /// An owner, the version that it spoke from, and the first and last cell of a gap.
    pub(crate) gaps: Vec<(u32, u32, Cell, Cell)>,
    /// An owner, one of the probe's cells, and the version before which its word on that is outdated.
    pub(crate) changes: Vec<(u32, Cell, u32)>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Word {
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
