//! What balancing needs of the index.

use serde::{Deserialize, Serialize};

/// One cell of one index: the paper's data group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Group {
    pub index: u64,
    pub cell: u8,
}

/// This peer's copy of a cell.
#[derive(Clone, Copy, Debug)]
pub struct Copy {
    /// Zero while it is arriving or leaving.
    pub weight: f32,
    pub bytes: u32,
    pub rows: u32,
}

pub trait CellStore {
    /// The reads that this peer's own queries have asked of any host since the last call.
    fn take_demand(&mut self) -> u32;

    /// The reads of each cell since the last call.
    fn take_reads(&mut self) -> Vec<(Group, u32)>;

    /// The same for the queries that had their rows read one by one, each with all its cells.
    fn take_heavy_queries(&mut self) -> Vec<(Vec<Group>, u32)>;

    fn copy(&self, group: Group) -> Option<Copy>;

    /// The greatest weight that any other host has for the cell.
    fn max_other_weight(&self, group: Group) -> f32;

    /// Starts to copy a cell of this size, unless it is here already. False if it cannot be kept.
    fn admit(&mut self, group: Group, bytes: u32) -> bool;

    /// Whether the cell's entries of every live owner are here.
    fn is_whole(&self, group: Group) -> bool;

    /// Tells the coordinators. A copy without weight is deleted once they have had time to hear.
    fn reweigh(&mut self, group: Group, weight: f32);
}
