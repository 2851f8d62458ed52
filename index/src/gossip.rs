//! The index state that each peer adds to its reply in a heartbeat round. The next round carries the sum.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use crate::message::Assignment;
use crate::range::SkipHints;
use crate::{CellSet, Index, IndexId, Invalidation};

const MAX_INVALIDATIONS: usize = 4096;
const MAX_ASSIGNMENTS: usize = 1024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IndexGossip {
    pub(crate) invalidations: BTreeSet<Invalidation>,
    /// It renews no lease: invalidations were left out, or the peers' catalogs differed.
    pub is_void: bool,
    /// Some peer cannot use indexes until the next heartbeat round.
    pub has_expired_leases: bool,
    pub indexes: BTreeMap<IndexId, IndexStats>,
    /// Those whose weights have just changed, which redirects the coordinators.
    pub(crate) assignments: Vec<(PeerId, Assignment)>,
}

/// One index, over all its holders and owners.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct IndexStats {
    /// From the holders that have heard from every live owner.
    pub(crate) skip_hints: SkipHints,
    /// Some owner has yet to read its rows, or to deliver its entries.
    pub(crate) is_behind: bool,
    pub hot: CellSet,
    /// The cells that some host serves after a move, and that their homes need not promote.
    pub(crate) placed: CellSet,
    pub range_entries: u64,
    /// The cells in all range entries that are not gaps.
    pub(crate) covered_cells: u64,
    pub tuple_entries: u64,
    pub bytes: u64,
    /// How often a second some owner's rows in some cell change.
    pub(crate) change_rate: f32,
    /// Rows that have entered or left a cell since the data was last sampled.
    pub drift: u64,
    /// Queries lately, and those of them that tuple entries could answer. Both fade over an hour.
    pub queries: f32,
    pub hits: f32,
}

impl IndexGossip {
    pub fn void() -> Self {
        Self { is_void: true, ..Self::default() }
    }

    pub fn merge(&mut self, other: Self) {
        self.invalidations.extend(other.invalidations);
        self.is_void |= other.is_void || self.invalidations.len() > MAX_INVALIDATIONS;
        if self.is_void {
            self.invalidations.clear();
        }
        self.has_expired_leases |= other.has_expired_leases;
        self.assignments.extend(other.assignments);
        self.assignments.truncate(MAX_ASSIGNMENTS);
        for (index, stats) in other.indexes {
            self.indexes.entry(index).or_default().merge(&stats);
        }
    }
}

impl IndexStats {
    /// Whether every live owner's entries are with the holders.
    pub fn is_complete(&self, index: &Index) -> bool {
        index.cells.all().is_within(self.skip_hints.known()) && !self.is_behind
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.skip_hints.merge(&other.skip_hints);
        self.hot |= other.hot;
        self.placed |= other.placed;
        for (mine, theirs) in [
            (&mut self.range_entries, other.range_entries),
            (&mut self.covered_cells, other.covered_cells),
            (&mut self.tuple_entries, other.tuple_entries),
            (&mut self.bytes, other.bytes),
            (&mut self.drift, other.drift),
        ] {
            *mine = mine.saturating_add(theirs);
        }
        self.is_behind |= other.is_behind;
        self.change_rate += other.change_rate;
        self.queries += other.queries;
        self.hits += other.hits;
    }
}
