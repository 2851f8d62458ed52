//! One simulated owner's rows, with the history that the oracle judges by.

use std::collections::VecDeque;
use std::ops::{AddAssign, Range};

use trawl_index::{CellRows, CellSet, Index, IndexSnapshot, KeySample, Partitioner, ReadSpec, Sampling};
use trawl_model::{PeerId, Rows, Time, Value, ValueRef};

/// The table `t(owner, v)`, where `owner` is the same in every row.
pub(super) struct OwnRows {
    owner: i64,
    /// Each row's `v`, ascending.
    pub(super) values: Vec<i64>,
    pub(super) history: VecDeque<Change>,
    /// The values that have come or gone since the index last read them.
    unread: Vec<i64>,
}

/// One transaction.
pub(super) struct Change {
    pub(super) number: u64,
    pub(super) at: Time,
    pub(super) removed: Option<i64>,
    pub(super) added: Option<i64>,
    /// For a write through trawl: when it was acknowledged, and the peers that its reply named.
    pub(super) acknowledged: Option<(Time, Vec<PeerId>)>,
}

/// Of one owner's rows in a range. An update within the range changes only the sum.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Aggregate {
    pub(super) count: i64,
    pub(super) sum: i64,
}

impl Aggregate {
    /// Of those of the values that are in the range.
    pub(super) fn of(values: impl IntoIterator<Item = i64>, range: &Range<i64>) -> Self {
        let matching = values.into_iter().filter(|value| range.contains(value));
        matching
            .fold(Self::default(), |Self { count, sum }, value| Self { count: count + 1, sum: sum + value })
    }
}

impl AddAssign for Aggregate {
    fn add_assign(&mut self, other: Self) {
        (self.count, self.sum) = (self.count + other.count, self.sum + other.sum);
    }
}

impl OwnRows {
    pub(super) fn new(owner: usize, mut values: Vec<i64>) -> Self {
        values.sort_unstable();
        Self { owner: owner as i64, values, history: VecDeque::new(), unread: Vec::new() }
    }

    pub(super) fn commit(&mut self, change: Change) {
        if let Some(Ok(at)) = change.removed.map(|value| self.values.binary_search(&value)) {
            self.values.remove(at);
        }
        if let Some(value) = change.added {
            self.values.insert(self.place_of(value), value);
        }
        self.unread.extend(change.removed.into_iter().chain(change.added));
        self.history.push_back(change);
    }

    fn place_of(&self, value: i64) -> usize {
        self.values.partition_point(|other| *other < value)
    }

    pub(super) fn within(&self, range: &Range<i64>) -> impl Iterator<Item = i64> {
        self.values[self.place_of(range.start)..].iter().copied().take_while(|value| *value < range.end)
    }

    pub(super) fn aggregate(&self, range: &Range<i64>) -> Aggregate {
        Aggregate::of(self.within(range), range)
    }

    /// The same in each state of the table from the latest back, with the change that led to that state.
    pub(super) fn states<'a>(
        &'a self,
        range: &'a Range<i64>,
    ) -> impl Iterator<Item = (Aggregate, Option<&'a Change>)> {
        self.history.iter().rev().map(Some).chain([None]).scan(self.aggregate(range), move |state, change| {
            let after = *state;
            if let Some(change) = change {
                let [removed, added] = [change.removed, change.added].map(|row| Aggregate::of(row, range));
                *state += Aggregate { count: removed.count - added.count, sum: removed.sum - added.sum };
            }
            Some((after, change))
        })
    }

    fn tuples(&self, index: &Index, values: &[i64]) -> Rows {
        let (mut tuples, columns) = (Rows::default(), || [&index.key].into_iter().chain(&index.included));
        for &value in values {
            tuples.push(
                columns()
                    .map(|column| ValueRef::Integer(if column.name == "v" { value } else { self.owner })),
            );
        }
        tuples
    }

    pub(super) fn sample(&self, index: &Index, owners: usize, seed: u64) -> KeySample {
        let mut sampling = Sampling::new(index, owners, seed);
        self.tuples(index, &self.values).iter().for_each(|tuple| sampling.push(tuple));
        sampling.finish()
    }

    pub(super) fn read(&mut self, orders: &[ReadSpec]) -> Vec<IndexSnapshot> {
        let unread = std::mem::take(&mut self.unread);
        let read = |order: &ReadSpec| {
            if !order.needs_all_cells && order.index.key.name == "v" {
                return self.read_changed_cells(&order.index, &unread);
            }
            let mut partitioner = Partitioner::new(order);
            self.tuples(&order.index, &self.values).iter().for_each(|tuple| partitioner.push(tuple));
            partitioner.finish()
        };
        orders.iter().map(read).collect()
    }

    /// Only to keep runs with many writes quick.
    fn read_changed_cells(&self, index: &Index, unread: &[i64]) -> IndexSnapshot {
        let place = |bound: Option<&Value>| {
            if let Some(Value::Integer(value)) = bound { Some(self.place_of(*value)) } else { None }
        };
        let cells: CellSet = unread.iter().map(|value| index.cells.of(ValueRef::Integer(*value))).collect();
        let slice = |cell| {
            let (from, below) = index.cells.bounds(cell);
            let values = &self.values[place(from).unwrap_or(0)..place(below).unwrap_or(self.values.len())];
            (cell, CellRows::of(self.tuples(index, values)))
        };
        cells.iter().map(slice).collect()
    }
}
