//! Merges partial groups completely, in bounded memory.
//!
//! What does not fit is partitioned by the hash of its keys, and each partition is then merged by itself. So a group
//! goes to disk a few times at most, however many there are.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use trawl_model::{Rows, ValueRef};

use super::groups::{Groups, Slot};
use super::spool::Spool;
use crate::base::{Deadline, Error};

const PARTITIONS: usize = 32;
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
        let (mut groups, mut partitions) = (Groups::new(self.slots), Vec::new());
        let place = |key: &[u8]| (FixedState::with_seed(depth).hash_one(key) >> 32) as usize % PARTITIONS;
        for rows in batches {
            self.deadline.check()?;
            groups.merge_with(rows?.iter(), self.is_kept)?;
            if groups.is_full() && groups.len() > 1 && depth < MAX_DEPTH {
                partitions.resize_with(PARTITIONS, Spool::default);
                groups.spill_by(place, 0, &mut partitions)?;
            }
        }
        if partitions.is_empty() {
            return groups.spill(0, merged);
        }
        groups.spill_by(place, 0, &mut partitions)?;
        partitions.into_iter().try_for_each(|partition| self.run(&mut partition.rows(), depth + 1, merged))
    }
}
