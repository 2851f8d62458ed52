//! One owner's tuple entries in one cell, ready to be searched and added up.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use trawl_model::{Row, Rows, Table, ValueRef};

use crate::exec::{Slot, State};
use crate::predicate::{Edge, Ranges};

/// Rows in the order of their first value, the key.
#[derive(Debug, Default)]
pub struct Tuples {
    rows: Arc<Rows>,
    /// Where each row ends.
    ends: Vec<u32>,
    /// For each column, its aggregates over all the rows, in the order of [`aggregates`]. Made at first use.
    totals: OnceLock<Vec<[State; 4]>>,
}

fn aggregates(table: &Table, column: usize) -> [Slot; 4] {
    let collation = table.columns[column].collation;
    [Slot::Count, Slot::Sum, Slot::Min(collation), Slot::Max(collation)]
}

impl Tuples {
    pub fn new(rows: Arc<Rows>) -> Self {
        let ends = rows.iter().scan(0, |end, row| {
            *end += row.packed_size() as u32;
            Some(*end)
        });
        Self { ends: ends.collect(), rows, totals: OnceLock::new() }
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// Of the rows alone.
    pub fn bytes(&self) -> usize {
        self.rows.as_bytes().len()
    }

    pub fn rows(&self, run: Range<usize>) -> impl Iterator<Item = Row<'_>> {
        run.map(|at| self.row(at))
    }

    fn row(&self, at: usize) -> Row<'_> {
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.rows.row_at(start as usize..self.ends[at] as usize)
    }

    /// The runs of rows whose keys are in `ranges`.
    pub fn runs(&self, ranges: &Ranges) -> impl Iterator<Item = Range<usize>> {
        let place = |edge: &Edge| {
            let is_before =
                |at: usize| !edge.precedes(self.row(at).next().unwrap_or(ValueRef::Null), ranges.collation());
            // Most edges lie outside a cell.
            let (mut low, mut high) = match self.count() {
                count if count == 0 || !is_before(0) => return 0,
                count if is_before(count - 1) => return count,
                count => (0, count - 1),
            };
            while high - low > 1 {
                let middle = low.midpoint(high);
                *(if is_before(middle) { &mut low } else { &mut high }) = middle;
            }
            high
        };
        let runs = ranges.intervals().map(move |(from, to)| place(from)..to.map_or(self.count(), place));
        runs.filter(|run| !run.is_empty())
    }

    /// How many rows must be read to add up a run.
    pub(crate) fn effort(&self, run: &Range<usize>) -> usize {
        if run.len() == self.count() && self.totals.get().is_some() { 0 } else { run.len() }
    }

    /// Adds a run's values in one column of `table` to an aggregate.
    pub(crate) fn add_up(
        &self,
        table: &Table,
        run: Range<usize>,
        column: usize,
        slot: Slot,
        state: &mut State,
    ) {
        let ready = aggregates(table, column).iter().position(|ready| *ready == slot);
        match ready
            .filter(|_| run.len() == self.count())
            .and_then(|at| Some(&self.totals(table).get(column)?[at]))
        {
            Some(total) => slot.absorb(state, total),
            None => self
                .rows(run)
                .filter_map(|mut row| row.nth(column))
                .for_each(|value| _ = slot.add(state, value)),
        }
    }

    fn totals(&self, table: &Table) -> &[[State; 4]] {
        self.totals.get_or_init(|| {
            let slots: Vec<[Slot; 4]> =
                (0..table.columns.len()).map(|column| aggregates(table, column)).collect();
            let mut totals: Vec<[State; 4]> =
                slots.iter().map(|slots| slots.map(Slot::empty_state)).collect();
            for row in self.rows.iter() {
                for ((slots, states), value) in slots.iter().zip(&mut totals).zip(row) {
                    slots.iter().zip(states).for_each(|(slot, state)| _ = slot.add(state, value));
                }
            }
            totals
        })
    }
}
