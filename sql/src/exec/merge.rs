//! Merges partial groups completely, in bounded memory.
//!
//! Once there are many, the rows are partitioned by the hash of their keys, and each partition is merged by itself. So
//! a row goes to disk a few times at most, and the hash table stays within the processor's cache.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use trawl_model::{Rows, ValueRef};

use super::groups::{Groups, Slot, write_key};
use super::spool::Spool;
use crate::base::{Deadline, Error};

const PARTITIONS: usize = 32;
/// In a larger table, each lookup waits for memory, which takes longer than partitioning does.
const CACHED_GROUPS: usize = 20_000;
/// Enough for more groups than a query may move. Beyond, only groups that are large by themselves would be left.
const MAX_DEPTH: u64 = 3;

/// Gives each group once, with NULL in the columns that are not kept.
pub(crate) fn merge_all(
    mut batches: impl Iterator<Item = Result<Rows, Error>>,
    slots: &[Slot],
    deadline: &Deadline,
    is_kept: impl Fn(usize) -> bool,
) -> Result<Spool, Error> {
    let mut merged = Spool::default();
    Merge { slots, deadline, is_kept: &is_kept }.run(&mut batches, 0, &mut merged).map(|()| merged)
}

/// Turns the key at `column` into the count of its different values, for each group of the other keys.
pub(crate) fn count_distinct(
    groups: &Spool,
    slots: &[Slot],
    column: usize,
    deadline: &Deadline,
) -> Result<Spool, Error> {
    let mut slots = slots.to_vec();
    *slots.get_mut(column).ok_or_else(Error::malformed_rows)? = Slot::Count;
    let counted = |rows: Rows| {
        let (mut counted, count) =
            (Rows::default(), |value| ValueRef::Integer((value != ValueRef::Null).into()));
        rows.iter().for_each(|row| {
            counted.push(row.enumerate().map(|(at, value)| if at == column { count(value) } else { value }))
        });
        counted
    };
    merge_all(groups.rows().map(|rows| rows.map(counted)), &slots, deadline, |_| true)
}

struct Merge<'a, F> {
    slots: &'a [Slot],
    deadline: &'a Deadline,
    is_kept: &'a F,
}

impl<F: Fn(usize) -> bool> Merge<'_, F> {
    fn run(
        &self,
        batches: &mut dyn Iterator<Item = Result<Rows, Error>>,
        depth: u64,
        merged: &mut Spool,
    ) -> Result<(), Error> {
        let mut groups = Groups::new(self.slots);
        while (groups.len() < CACHED_GROUPS && !groups.is_full()) || groups.len() == 1 || depth == MAX_DEPTH {
            self.deadline.check()?;
            let Some(rows) = batches.next() else { return groups.spill(0, merged) };
            groups.merge_with(rows?.iter(), self.is_kept)?;
        }
        let place = |key: &[u8]| (FixedState::with_seed(depth).hash_one(key) >> 32) as usize % PARTITIONS;
        let mut partitions: Vec<Spool> = (0..PARTITIONS).map(|_| Spool::default()).collect();
        groups.spill_by(place, 0, &mut partitions)?;
        let (mut pending, mut key) = (vec![Rows::default(); PARTITIONS], Vec::new());
        for rows in batches {
            self.deadline.check()?;
            for row in rows?.iter() {
                key.clear();
                write_key(self.slots, row, self.is_kept, &mut key);
                let at = place(&key);
                pending[at].push_row(row);
                partitions[at].push_if_full(0, &mut pending[at])?;
            }
        }
        for (partition, last) in partitions.into_iter().zip(pending) {
            self.run(&mut partition.rows().chain([Ok(last)]), depth + 1, merged)?;
        }
        Ok(())
    }
}
