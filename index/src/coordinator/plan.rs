//! Chooses the indexes for a scan.

use std::sync::Arc;

use trawl_sql::{Ranges, Scan, Selection};

use crate::message::Probe;
use crate::{Index, Policy};

/// Indexes that one query consults.
pub(crate) const MAX_PROBES: usize = 16;

/// An owner that has no key in the ranges of any probe has no row that the scan reads. `None` if there are
/// no such probes for some table.
pub(crate) fn plan(indexes: &[Arc<Index>], scan: &Scan) -> Option<Vec<(Arc<Index>, Probe)>> {
    let mut probes = Vec::new();
    for (columns, selection) in scan.reads() {
        // An index is valid only for the type and collation that the column had when it was partitioned.
        let usable: Vec<&Arc<Index>> = (indexes.iter())
            .filter(|index| {
                index.table.eq_ignore_ascii_case(&selection.table) && columns.contains(&&index.key)
            })
            .collect();
        let whole = || best(&usable, selection, Some(scan)).map(|probe| vec![probe]);
        probes.extend(whole().or_else(|| selection.splits().find_map(|parts| in_parts(&usable, &parts)))?);
    }
    (1..=MAX_PROBES).contains(&probes.len()).then_some(probes)
}

/// One that covers the `scan` if any does, and otherwise the narrowest.
fn best(indexes: &[&Arc<Index>], selection: &Selection, scan: Option<&Scan>) -> Option<(Arc<Index>, Probe)> {
    let probes = indexes.iter().filter_map(|index| {
        let is_covered =
            index.policy != Policy::Range && scan.is_some_and(|scan| scan.is_covered_by(&index.tuple()));
        Some((Arc::clone(index), probe(index, selection.ranges(&index.key), is_covered)?))
    });
    let width = |index: &Index, probe: &Probe| (probe.cells.len() << 16) / index.cells.count();
    probes.min_by_key(|(index, probe)| (!probe.is_covered, width(index, probe)))
}

/// For an `OR` over several columns: one probe for each index.
fn in_parts(indexes: &[&Arc<Index>], parts: &[Selection]) -> Option<Vec<(Arc<Index>, Probe)>> {
    let mut probes: Vec<(Arc<Index>, Probe)> = Vec::new();
    for part in parts {
        let (index, Probe { mut ranges, .. }) = best(indexes, part, None)?;
        if let Some(at) = probes.iter().position(|(other, _)| other.id == index.id) {
            ranges = ranges | probes.swap_remove(at).1.ranges;
        }
        let probe = probe(&index, ranges, false)?;
        probes.push((index, probe));
    }
    Some(probes)
}

/// `None` if asking the holders would save little over asking the owners.
fn probe(index: &Index, ranges: Ranges, is_covered: bool) -> Option<Probe> {
    let cells = index.cells.touched_by(&ranges);
    let is_narrow = cells.len() <= index.cells.count().div_ceil(2) && ranges.is_bounded();
    (is_narrow && !cells.is_empty()).then_some(Probe { index: index.id, ranges, cells, is_covered })
}
