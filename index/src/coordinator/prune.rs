//! What the holders' replies prove about each owner.

use trawl_model::PeerId;
use trawl_sql::Batch;

use crate::message::{Probe, ProbeResult};
use crate::{Cell, CellSet, LookupReply};

/// The owners that need not be asked.
#[derive(Debug, Default)]
pub struct PruneResult {
    /// They have no row that the query reads.
    pub pruned: Vec<PeerId>,
    /// Their results are in `batches`.
    pub copied: Vec<PeerId>,
    pub batches: Vec<Batch>,
    /// At most this many of their rows match, if that was counted.
    pub matched: Option<u64>,
    /// Of the other owners, those whose tuple entries match.
    pub matching: usize,
    pub uses: Vec<IndexUse>,
    pub holders: usize,
    pub messages: u32,
    /// Of those messages. Only the node, which encodes them, can tell.
    pub bytes: u64,
    pub skipped: Option<Skipped>,
}

impl PruneResult {
    /// Whether the holders have all that the scan reads.
    pub fn is_covered_and_hot(&self) -> bool {
        matches!(&self.uses[..], [only] if only.is_covered && only.hot == only.cells)
    }
}

/// One index that was consulted.
#[derive(Debug)]
pub struct IndexUse {
    pub table: String,
    pub column: String,
    /// The cells that the filter touches, the hot ones among them, and all that there are.
    pub cells: usize,
    pub hot: usize,
    pub all_cells: usize,
    pub is_covered: bool,
}

/// Why every owner is asked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Skipped {
    /// No index narrows the filter of every table enough.
    NoIndex,
    /// This peer has not taken part in a recent heartbeat round.
    NoHeartbeatRound,
    /// Some cell has no holder that is known to be live.
    NoHolder,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OwnerStatus {
    Pruned,
    /// The holders have all its tuple entries for the query, and about this many match.
    Matching(u32),
    Unknown,
}

/// The cells that one version of an owner's entries covers.
struct Coverage {
    cells: CellSet,
    version: u32,
    matches: u32,
    is_gap: bool,
}

/// One for each of the `owners`.
pub(super) fn classify(owners: usize, probes: &[&Probe], replies: &[&LookupReply]) -> Vec<OwnerStatus> {
    let mut statuses = vec![OwnerStatus::Pruned; owners];
    for (at, probe) in probes.iter().enumerate() {
        let probe_results: Vec<&ProbeResult> =
            replies.iter().filter_map(|reply| reply.probe_results.get(at)).collect();
        let mut gaps: Vec<_> = probe_results.iter().flat_map(|probe_result| &probe_result.gaps).collect();
        let mut changes: Vec<_> =
            probe_results.iter().flat_map(|probe_result| &probe_result.changes).collect();
        gaps.sort_unstable();
        changes.sort_unstable();
        let (mut gaps, mut changes, mut coverages) =
            (gaps.into_iter().peekable(), changes.into_iter().peekable(), Vec::new());
        for (place, status) in (0..).zip(&mut statuses) {
            coverages.clear();
            coverages.extend(probe_results.iter().filter_map(|probe_result| {
                let owner_match = probe_result
                    .owner_matches
                    .get(place as usize)
                    .filter(|owner_match| owner_match.version > 0)?;
                Some(Coverage {
                    cells: probe_result.served,
                    version: owner_match.version,
                    matches: owner_match.matches,
                    is_gap: false,
                })
            }));
            while let Some(&(_, version, first, last)) = gaps.next_if(|gap| gap.0 == place) {
                coverages.push(Coverage {
                    cells: CellSet::between(first, last),
                    version,
                    matches: 0,
                    is_gap: true,
                });
            }
            let mut is_torn = false;
            while let Some(&(_, cell, version)) = changes.next_if(|change| change.0 == place) {
                is_torn |= is_outdated(&coverages, cell, version);
            }
            *status = match (
                *status,
                if is_torn { OwnerStatus::Unknown } else { status_from(probe, &coverages) },
            ) {
                (OwnerStatus::Pruned, other) | (other, OwnerStatus::Pruned) => other,
                (OwnerStatus::Matching(a), OwnerStatus::Matching(b)) => {
                    OwnerStatus::Matching(a.saturating_add(b))
                }
                _ => OwnerStatus::Unknown,
            };
        }
    }
    statuses
}

fn is_outdated(coverages: &[Coverage], cell: Cell, version: u32) -> bool {
    coverages.iter().any(|coverage| coverage.cells.contains(cell) && coverage.version < version)
}

fn status_from(probe: &Probe, coverages: &[Coverage]) -> OwnerStatus {
    let matches = coverages.iter().fold(0, |sum: u32, coverage| sum.saturating_add(coverage.matches));
    // Rows come from tuple entries alone, so for an owner that has some, a gap proves nothing.
    let counted = coverages.iter().filter(|coverage| matches == 0 || !coverage.is_gap);
    match probe.cells.is_within(counted.fold(CellSet::default(), |all, coverage| all | coverage.cells)) {
        true if matches == 0 => OwnerStatus::Pruned,
        true => OwnerStatus::Matching(matches),
        false => OwnerStatus::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column, Table};
    use trawl_sql::{Deadline, Params, Query, Schema};

    use super::OwnerStatus::*;
    use super::*;
    use crate::IndexId;
    use crate::message::OwnerMatch;

    fn status_of(probe_results: Vec<ProbeResult>) -> OwnerStatus {
        let table = Table { name: "t".into(), columns: vec![Column::new("k", Affinity::Integer)] };
        let (schema, budget) =
            (Schema::new([("p", std::slice::from_ref(&table))]), Deadline::new(std::time::Duration::MAX));
        let query = Query::prepare("SELECT k FROM t", &Params::default(), &schema, &budget).unwrap();
        let ranges = query.plan().scan().unwrap().selections()[0].ranges(&table.columns[0]);
        let probe = Probe { index: IndexId(1), ranges, cells: CellSet::between(4, 5), is_covered: true };
        let replies: Vec<LookupReply> = probe_results
            .into_iter()
            .map(|e| LookupReply { probe_results: vec![e], ..LookupReply::default() })
            .collect();
        classify(1, &[&probe], &replies.iter().collect::<Vec<_>>())[0]
    }

    fn hot(cell: Cell, version: u32, matches: u32) -> ProbeResult {
        ProbeResult {
            served: CellSet::between(cell, cell),
            owner_matches: vec![OwnerMatch { version, matches }],
            ..ProbeResult::default()
        }
    }

    fn gap(first: Cell, last: Cell) -> ProbeResult {
        ProbeResult { gaps: vec![(0, 1, first, last)], ..ProbeResult::default() }
    }

    #[test]
    fn an_owner_is_pruned_only_if_its_entries_cover_every_cell() {
        assert_eq!(status_of(vec![]), Unknown);
        assert_eq!(status_of(vec![gap(0, 4)]), Unknown);
        assert_eq!(status_of(vec![gap(0, 4), hot(5, 0, 0)]), Unknown);
        assert_eq!(status_of(vec![gap(0, 4), hot(5, 1, 0)]), Pruned);
        assert_eq!(status_of(vec![hot(4, 1, 2), hot(5, 7, 1)]), Matching(3));
    }

    #[test]
    fn a_row_on_its_way_between_two_holders_is_neither_lost_nor_doubled() {
        let moved = |matches| ProbeResult { changes: vec![(0, 5, 2)], ..hot(4, 2, matches) };
        assert_eq!(status_of(vec![moved(0), hot(5, 1, 0)]), Unknown);
        assert_eq!(status_of(vec![moved(0), gap(5, 9)]), Unknown);
        assert_eq!(status_of(vec![moved(1), hot(5, 1, 1)]), Unknown);
        assert_eq!(status_of(vec![moved(0), hot(5, 2, 1)]), Matching(1));
    }
}
