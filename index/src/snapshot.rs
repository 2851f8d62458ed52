//! An owner's rows, sorted into cells.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use trawl_model::{Row, Rows, ValueRef};

use crate::{Cell, CellSet, Index};

/// Tuples of cells that nobody wants yet are kept too, while all of them together take no more.
const SMALL_TABLE_BYTES: usize = 512 << 10;
/// An owner with more in one cell, or in all the hot cells of one index, is asked instead.
pub(crate) const MAX_PARTITION_BYTES: usize = 2 << 20;
const MAX_KEPT_BYTES: usize = 64 << 20;

/// What to read of the owner's database for one index.
#[derive(Clone, Debug)]
pub struct ReadSpec {
    pub index: Arc<Index>,
    /// The cells whose tuples are needed.
    pub wanted: CellSet,
    /// If false, the snapshot may leave out cells that have not changed since the last.
    pub needs_all_cells: bool,
}

pub type IndexSnapshot = Vec<(Cell, CellRows)>;

/// One owner's rows in one cell.
#[derive(Clone, Debug, Default)]
pub struct CellRows {
    pub(crate) rows: u64,
    /// Independent of the rows' order, and zero if there are none.
    pub(crate) digest: u64,
    pub(crate) tuples: Option<Arc<Rows>>,
}

/// Makes an [`IndexSnapshot`] from tuple entries in any order.
pub struct Partitioner<'a> {
    spec: &'a ReadSpec,
    partitions: Vec<(CellRows, Rows)>,
    /// The cells whose tuples are still being kept.
    kept: CellSet,
    kept_bytes: usize,
}

impl CellRows {
    /// The tuples must be in the order of their keys.
    pub fn of(tuples: Rows) -> Self {
        let mut partition = Self::default();
        tuples.iter().for_each(|tuple| partition.count(tuple));
        Self { tuples: Some(Arc::new(tuples)), ..partition }
    }

    fn count(&mut self, tuple: Row<'_>) {
        let mut hasher = DefaultHasher::new();
        hasher.write(tuple.as_bytes());
        (self.rows, self.digest) = (self.rows + 1, self.digest.wrapping_add(hasher.finish()));
    }
}

impl<'a> Partitioner<'a> {
    pub fn new(spec: &'a ReadSpec) -> Self {
        let cells = &spec.index.cells;
        Self { spec, partitions: vec![Default::default(); cells.count()], kept: cells.all(), kept_bytes: 0 }
    }

    pub fn push(&mut self, tuple: Row<'_>) {
        let cell = self.spec.index.cells.of({ tuple }.next().unwrap_or(ValueRef::Null));
        let (partition, tuples) = &mut self.partitions[usize::from(cell)];
        partition.count(tuple);
        if !self.kept.contains(cell) {
            return;
        }
        tuples.push(tuple);
        self.kept_bytes += tuple.packed_size();
        if tuples.as_bytes().len() > MAX_PARTITION_BYTES || self.kept_bytes > MAX_KEPT_BYTES {
            self.give_up(CellSet::between(cell, cell));
        }
        if self.kept_bytes > SMALL_TABLE_BYTES {
            self.give_up(self.kept - self.spec.wanted);
        }
    }

    fn give_up(&mut self, cells: CellSet) {
        for cell in cells.iter() {
            self.kept_bytes -= std::mem::take(&mut self.partitions[usize::from(cell)].1).as_bytes().len();
        }
        self.kept = self.kept - cells;
    }

    pub fn finish(self) -> IndexSnapshot {
        let partitions = (0..=Cell::MAX).zip(self.partitions);
        let with_tuples = |(cell, (partition, tuples)): (Cell, (CellRows, Rows))| {
            (
                cell,
                CellRows {
                    tuples: self
                        .kept
                        .contains(cell)
                        .then(|| Arc::new(tuples.sorted(self.spec.index.key.collation))),
                    ..partition
                },
            )
        };
        partitions.map(with_tuples).collect()
    }
}
