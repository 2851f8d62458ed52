//! Runs a scan on copies of other owners' rows.

use std::sync::Arc;

use trawl_model::{Affinity, Column, Rows, Table, ValueRef};

use super::tuples::Tuples;
use crate::base::{Deadline, Error};
use crate::exec::{Batch, Combine, Fragment, Method, Scan, ScratchTable, Spool, State};
use crate::syntax::PEER_COLUMN;

/// Some columns of some rows of one table. The first column is the key.
#[derive(Debug)]
pub struct IndexTuples {
    pub table: Table,
    /// Each with the name of its owner.
    pub rows: Vec<(String, Arc<Tuples>)>,
}

impl IndexTuples {
    /// Gives what the owners of these rows would give together. The scan must be
    /// [covered](Scan::is_covered_by) by the table.
    pub fn scan(&self, scan: &Scan, deadline: &Deadline) -> Result<Spool, Error> {
        if let Some(batches) = self.add_up(scan, usize::MAX) {
            return Spool::of(&batches);
        }
        let (selection, key) =
            scan.selections.first().zip(self.table.columns.first()).ok_or_else(Error::malformed_rows)?;
        let (ranges, mut table) = (selection.ranges(key), self.table.clone());
        let needs_owner = scan.fragments.iter().any(|fragment| !fragment.hidden.is_empty());
        table.columns.extend(needs_owner.then(|| Column::new(PEER_COLUMN, Affinity::Text)));
        let scratch = ScratchTable::new(&table, deadline, |inserter| {
            self.rows.iter().try_for_each(|(owner, tuples)| {
                let mut rows = tuples.runs(&ranges).flat_map(|run| tuples.rows(run));
                rows.try_for_each(|row| inserter.insert(row.chain([ValueRef::Text(owner.as_bytes())])))
            })
        })?;
        scratch.scan(scan)
    }

    /// The same without SQLite, from the cells' ready aggregates and the rows at the range's edges. `None` unless
    /// the scan only adds up columns over a range of the key, and no more than `effort` rows must be read.
    pub fn add_up(&self, scan: &Scan, effort: usize) -> Option<Vec<Batch>> {
        let ([Fragment { method: Method::Totals(inputs), combine: Combine::Groups(slots), .. }], [selection]) =
            (&scan.fragments[..], &scan.selections[..])
        else {
            return None;
        };
        let ranges = selection.exact_ranges(self.table.columns.first()?)?;
        let runs =
            self.rows.iter().flat_map(|(_, tuples)| tuples.runs(&ranges).map(move |run| (tuples, run)));
        let runs: Vec<_> = runs.collect();
        if runs.iter().map(|(tuples, run)| tuples.effort(run)).sum::<usize>().saturating_mul(slots.len())
            > effort
        {
            return None;
        }
        let mut states = Vec::new();
        for (slot, input) in slots.iter().zip(inputs) {
            let Some(name) = input else {
                states.push(State::Count(runs.iter().map(|(_, run)| run.len() as i64).sum()));
                continue;
            };
            let column = self.table.columns.iter().position(|column| column.name == *name)?;
            let mut state = slot.empty_state();
            runs.iter()
                .for_each(|(tuples, run)| tuples.add_up(&self.table, run.clone(), column, *slot, &mut state));
            states.push(state);
        }
        let mut rows = Rows::default();
        State::write(&states, &mut rows);
        Some(vec![Batch { part: 0, rows }])
    }
}
