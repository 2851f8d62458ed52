//! A holder's answer to a lookup.

use std::sync::Arc;

use trawl_model::{PeerId, Table};
use trawl_sql::{Scan, Tuples};

use super::cost::Prices;
use super::shard::{IndexShard, OwnerEntries};
use crate::lease_table::{LEASE_EXPIRY, LeaseTable};
use crate::message::{OwnerMatch, Probe, ProbeResult};
use crate::owner::listing_period;
use crate::{CellSet, Env, Lookup, LookupReply};

/// A reply, and the work that it still needs.
pub struct Answer {
    pub reply: LookupReply,
    /// Run the scan on a table of this shape, with these owners' rows, and [add](Reply::with_rows) its
    /// result.
    pub work: Option<TupleScan>,
}

pub type TupleScan = (Arc<Scan>, Table, Vec<(PeerId, Arc<Tuples>)>);

impl LookupReply {
    pub fn with_rows(self, rows: Option<Vec<trawl_sql::Batch>>) -> Self {
        Self { rows, ..self }
    }
}

impl IndexShard {
    /// `cells` are those of the probe that this holder was asked about.
    pub(super) fn count_query(&mut self, env: &Env<'_>, prices: &Prices, probe: &Probe, cells: CellSet) {
        let (cells, gain) = (cells & probe.cells, prices.gain(probe));
        for cell in cells.iter() {
            self.cells.entry(cell).and_modify(|held| held.heat.on_query(env.now, gain));
        }
        let fraction = |cells: CellSet| cells.len() as f64 / probe.cells.len().max(1) as f64;
        self.queries.add(env.now, fraction(cells));
        self.hits.add(env.now, fraction(cells & self.assignment.hot));
    }

    /// Also returns the tuple entries of the owners that match and are not `excluded`.
    pub(super) fn run_probe(
        &self,
        env: &Env<'_>,
        lease_table: &LeaseTable,
        (probe, cells): (&Probe, CellSet),
        (asker, Lookup { excluded, travel, .. }): (PeerId, &Lookup),
    ) -> (ProbeResult, Vec<(PeerId, Arc<Tuples>)>) {
        // With a shorter list of changes, the coordinator might not notice that another holder's copy is older.
        let horizon = listing_period(*travel).as_millis();
        let served = cells & probe.cells & self.assignment.hot;
        let (mut probe_result, mut tuples) = (ProbeResult { served, ..ProbeResult::default() }, Vec::new());
        let enough = if excluded.is_empty() { 1 } else { usize::MAX };
        let is_readable = env.readable_by(Some(asker), &self.index);
        // Both are in the order of the owners' ids.
        let mut copies = self.copies.iter().peekable();
        for (place, &owner) in (0..).zip(env.owners) {
            while copies.next_if(|(other, _)| **other < owner).is_some() {}
            let copy = copies.next_if(|(other, _)| **other == owner).map(|(_, copy)| copy).filter(|copy| {
                copy.version > 0
                    && u128::from(copy.horizon) >= horizon
                    && !lease_table.is_absent(owner)
                    && is_readable(owner)
            });
            if !served.is_empty() {
                let owner_match =
                    copy.and_then(|copy| owner_match(copy, probe, served, enough)).unwrap_or_default();
                if let Some(copy) =
                    copy.filter(|_| owner_match.matches > 0 && excluded.binary_search(&place).is_err())
                {
                    let partitions = served.iter().filter_map(|cell| copy.partitions.get(&cell));
                    tuples.extend(partitions.map(|stored| (owner, Arc::clone(&stored.tuples))));
                }
                probe_result.owner_matches.push(owner_match);
            }
            let gaps =
                copy.into_iter().flat_map(|copy| copy.entries.iter().map(move |entry| (copy.version, entry)));
            let gaps = gaps.filter(|(_, entry)| entry.is_gap && entry.cells().overlaps(probe.cells));
            probe_result.gaps.extend(gaps.map(|(version, gap)| (place, version, gap.first, gap.last)));
        }
        (probe_result, tuples)
    }

    /// The recent changes that owners have reported in another holder's cells of a probe, on any index.
    pub(super) fn changes(&self, env: &Env<'_>, probe: &Probe, own: CellSet) -> Vec<(u32, u8, u32)> {
        let (elsewhere, mut found) = (probe.cells - own, Vec::new());
        // After that long, the other holder has the change or its lease has expired.
        for (owner, copy) in
            self.copies.iter().filter(|(_, copy)| env.now.since(copy.received) < 2 * LEASE_EXPIRY)
        {
            let changes =
                copy.changes.iter().filter(|(index, _)| *index == probe.index).flat_map(|(_, cells)| cells);
            for (cell, version) in changes.filter(|(cell, _)| elsewhere.contains(*cell)) {
                found.extend(env.owners.binary_search(owner).map(|place| (place as u32, *cell, *version)));
            }
        }
        found
    }
}

/// `None` if some of the owner's tuple entries are not here. Matches are counted up to `enough`.
fn owner_match(copy: &OwnerEntries, probe: &Probe, served: CellSet, enough: usize) -> Option<OwnerMatch> {
    let mut matches = 0;
    for cell in served.iter() {
        let stored = copy.partitions.get(&cell)?;
        if matches < enough && !stored.is_empty() {
            matches += stored.tuples.runs(&probe.ranges).flatten().take(enough - matches).count();
        }
    }
    Some(OwnerMatch { version: copy.version, matches: matches as u32 })
}
