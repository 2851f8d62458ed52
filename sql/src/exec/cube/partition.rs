//! Divides a cube into small, independent jobs, which wait on disk.
//!
//! A pass partitions the groups by one dimension, for all the sets that have it. The next pass takes the other sets,
//! and starts from the groups with that dimension folded away. A partition that is still large is divided in the same
//! way, by a further dimension.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use trawl_model::{Row, Rows};

use super::{Cube, CubePartition, Set};
use crate::base::limits::{MIB, PARTITION_BYTES};
use crate::base::{Deadline, Error};
use crate::exec::groups::Slot;
use crate::exec::merge::merge_all;
use crate::exec::scan::Scan;
use crate::exec::spool::Spool;

/// What a job should take at most: its groups' bytes times its sets. Some tens of milliseconds.
const JOB_EFFORT: u64 = 512 << 10;
const JOB_BYTES: std::ops::RangeInclusive<u64> = 8 << 10..=128 << 10;
/// Up to this effort in all, sending jobs away costs more than it saves.
const SMALL_EFFORT: u64 = 4 * JOB_EFFORT;
const MAX_FAN_OUT: u64 = 128;
/// Batches from which the number of a dimension's values is judged.
const SAMPLED_BATCHES: usize = 4;

pub struct Partitions {
    cube: Cube,
    scan: Arc<Scan>,
    store: Spool,
    jobs: Vec<(SpillRun, Arc<[Set]>)>,
}

/// Some batches of the store.
#[derive(Clone, Default)]
struct SpillRun {
    offsets: Vec<u64>,
    bytes: u64,
}

impl Partitions {
    /// `base_cuboid` is the owners' partial groups.
    pub(crate) fn new(
        cube: &Cube,
        scan: Arc<Scan>,
        base_cuboid: &[Spool],
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let mut partitions = Self { cube: cube.clone(), scan, store: Spool::default(), jobs: Vec::new() };
        let merged = merge_all(base_cuboid.iter().flat_map(Spool::rows), &cube.slots, deadline, |_| true)?;
        let spill_run = partitions.keep(&merged)?;
        drop(merged);
        if spill_run.bytes * cube.sets.len() as u64 <= SMALL_EFFORT {
            partitions.jobs.push((spill_run, cube.sets[..].into()));
        } else {
            partitions.divide(spill_run, cube.sets.clone(), 0, deadline)?;
        }
        Ok(partitions)
    }

    /// Each job's bytes. As in the paper, that is all that is known of its cost.
    pub fn sizes(&self) -> Vec<u64> {
        self.jobs.iter().map(|(spill_run, _)| spill_run.bytes).collect()
    }

    pub fn job(&self, number: usize) -> Result<CubePartition, Error> {
        let (spill_run, sets) = &self.jobs[number];
        // In a hash table, groups take several times their packed size.
        if spill_run.bytes > PARTITION_BYTES as u64 / 8 {
            return Err(Error::Limit(format!(
                "one group of the cube has so many DISTINCT values that it needs over {} MiB; count them in a query \
                 without grouping sets",
                PARTITION_BYTES / MIB
            )));
        }
        let mut rows = Rows::default();
        self.read(spill_run).try_for_each(|batch| batch.map(|batch| rows.append(&batch)))?;
        Ok(CubePartition {
            cube: Cube { sets: sets.to_vec(), ..self.cube.clone() },
            rows,
            scan: Arc::clone(&self.scan),
        })
    }

    /// `settled` are the dimensions by which the run cannot usefully be partitioned any more.
    fn divide(
        &mut self,
        mut spill_run: SpillRun,
        mut sets: Vec<Set>,
        settled: Set,
        deadline: &Deadline,
    ) -> Result<(), Error> {
        loop {
            let most = (JOB_EFFORT / sets.len() as u64).clamp(*JOB_BYTES.start(), *JOB_BYTES.end());
            let (common, all) =
                sets.iter().fold((Set::MAX, 0), |(common, all), set| (common & set, all | set));
            if spill_run.bytes <= most || all & !settled == 0 {
                self.jobs.push((spill_run, sets.into()));
                return Ok(());
            }
            if common & !settled != 0 {
                for part in
                    self.scatter(&spill_run, common, (2 * spill_run.bytes / most).min(MAX_FAN_OUT), deadline)?
                {
                    let is_stuck = part.bytes > spill_run.bytes / 4 * 3;
                    self.divide(part, sets.clone(), if is_stuck { common } else { settled }, deadline)?;
                }
                return Ok(());
            }
            let dimension = self.most_varied(&spill_run, all & !common)?;
            let with_it = sets.extract_if(.., |set| *set & dimension != 0).collect();
            self.divide(spill_run.clone(), with_it, settled, deadline)?;
            let rest = sets.iter().fold(0, |all, set| all | set);
            let folded = merge_all(self.read(&spill_run), &self.cube.slots, deadline, |slot| {
                self.cube.keeps(rest, slot)
            })?;
            spill_run = self.keep(&folded)?;
        }
    }

    /// Groups that agree on the `dimensions` stay together.
    fn scatter(
        &mut self,
        spill_run: &SpillRun,
        dimensions: Set,
        count: u64,
        deadline: &Deadline,
    ) -> Result<Vec<SpillRun>, Error> {
        let mut parts = vec![(SpillRun::default(), Rows::default()); count as usize];
        // Differs from pass to pass, so that what stayed together by chance comes apart.
        let salt = self.store.size();
        for mut offset in spill_run.offsets.iter().copied() {
            deadline.check()?;
            for row in self.store.next_batch(&mut offset)?.ok_or_else(Error::malformed_rows)?.rows.iter() {
                let (part, rows) = &mut parts[(self.hash(row, dimensions, salt) % count) as usize];
                rows.push(row);
                if rows.as_bytes().len() as u64 >= *JOB_BYTES.start() {
                    self.append(part, &std::mem::take(rows))?;
                }
            }
        }
        parts.iter_mut().try_for_each(|(part, rows)| self.append(part, rows))?;
        Ok(parts.into_iter().map(|(part, _)| part).filter(|part| part.bytes > 0).collect())
    }

    fn hash(&self, row: Row<'_>, dimensions: Set, salt: u64) -> u64 {
        let mut key = Vec::with_capacity(64);
        for (at, (value, slot)) in row.zip(&self.cube.slots).take(self.cube.dimensions()).enumerate() {
            if let (Slot::Key(collation), 1) = (slot, dimensions >> at & 1) {
                collation.write_key(value, &mut key);
            }
        }
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(salt);
        hasher.write(&key);
        hasher.finish()
    }

    /// The one of the `candidates` that gives the smallest partitions.
    fn most_varied(&self, spill_run: &SpillRun, candidates: Set) -> Result<Set, Error> {
        let sample: Vec<Rows> = self.read(spill_run).take(SAMPLED_BATCHES).collect::<Result<_, _>>()?;
        let variety = |dimension: &Set| {
            sample
                .iter()
                .flat_map(Rows::iter)
                .map(|row| self.hash(row, *dimension, 0))
                .collect::<HashSet<u64>>()
                .len()
        };
        let dimensions = (0..Set::BITS).map(|at| 1 << at).filter(|dimension| candidates & dimension != 0);
        dimensions.max_by_key(variety).ok_or_else(Error::malformed_rows)
    }

    fn read(&self, spill_run: &SpillRun) -> impl Iterator<Item = Result<Rows, Error>> {
        let read = |offset: &u64| {
            Ok(self.store.next_batch(&mut { *offset })?.ok_or_else(Error::malformed_rows)?.rows)
        };
        spill_run.offsets.iter().map(read)
    }

    fn keep(&mut self, spool: &Spool) -> Result<SpillRun, Error> {
        let mut spill_run = SpillRun::default();
        spool.rows().try_for_each(|rows| self.append(&mut spill_run, &rows?)).map(|()| spill_run)
    }

    fn append(&mut self, spill_run: &mut SpillRun, rows: &Rows) -> Result<(), Error> {
        spill_run.offsets.extend((!rows.is_empty()).then_some(self.store.size()));
        spill_run.bytes += rows.as_bytes().len() as u64;
        self.store.push(0, rows)
    }
}
