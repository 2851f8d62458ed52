//! Computes many grouping sets from the base cuboid, the groups by all dimensions, in parts that different
//! peers can work on.
//!
//! This follows Muto and Kitsuregawa's parallel data cube: [`Partitions`] divides the groups by one dimension at a
//! time, and each [`CubePartition`] computes its sets by PipeHash.

mod partition;
mod pipe_hash;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{Rows, Table};

pub use partition::Partitions;

use super::groups::Slot;
use super::scan::Scan;
use super::scratch_table::ScratchTable;
use super::spool::Spool;
use crate::base::limits::{DIMENSIONS, GROUPING_SETS};
use crate::base::{Deadline, Error};
use crate::sqlite::SumKind;

/// Bit `n` is set if dimension `n` is grouped by.
type Set = u32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cube {
    /// Of the base cuboid: a key for each dimension, and then one slot for each measure. That of a `DISTINCT`
    /// aggregate is a key too, since different values cannot be counted apart.
    pub(crate) slots: Vec<Slot>,
    pub(crate) measures: Vec<Measure>,
    pub(crate) sets: Vec<Set>,
    /// Of the finished groups: the dimensions, the measures, and the set.
    pub(crate) table: Table,
}

/// How an aggregate's state becomes its value.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Measure {
    Plain,
    Summary(SumKind),
}

/// Some sets, and all the groups of the base cuboid that go into some of their groups. No other job has any
/// of those.
#[derive(Debug, Serialize, Deserialize)]
pub struct CubePartition {
    cube: Cube,
    rows: Rows,
    /// What the statement wants of the finished groups: `HAVING`, the result columns, the first so many.
    scan: Arc<Scan>,
}

impl Cube {
    fn dimensions(&self) -> usize {
        self.slots.len().saturating_sub(self.measures.len())
    }

    /// Whether a slot has its value in the groups of `set`.
    fn keeps(&self, set: Set, slot: usize) -> bool {
        slot >= self.dimensions() || set >> slot & 1 == 1
    }
}

impl CubePartition {
    /// The size of its part of the base cuboid.
    pub fn bytes(&self) -> usize {
        self.rows.as_bytes().len()
    }

    /// Gives a part of the rows that [`Query::finish`](crate::Query::finish) takes.
    pub fn run(&self, deadline: &Deadline) -> Result<Spool, Error> {
        let Self { cube, rows, scan } = self;
        if cube.dimensions() > DIMENSIONS
            || cube.sets.len() > GROUPING_SETS
            || cube.measures.len() > cube.slots.len()
        {
            return Err(Error::malformed_rows());
        }
        ScratchTable::new(&cube.table, deadline, |inserter| {
            pipe_hash::compute(cube, rows, deadline, inserter)
        })?
        .scan(scan)
    }
}
