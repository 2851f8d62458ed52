//! What the holders' findings prove about each owner.

use trawl_model::PeerId;
use trawl_sql::Batch;

use crate::message::{Evidence, Probe};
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
    pub skipped: Option<Skipped>,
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
    /// This peer has not taken part in a recent roll call.
    NoRollCall,
    /// Some cell has no holder that is known to be live.
    NoHolder,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    Pruned,
    /// The holders have all its tuple entries for the query, and about this many match.
    Matching(u32),
    Unknown,
}

/// One version of an owner's word on some cells.
struct Proof {
    cells: CellSet,
    version: u32,
    matches: u32,
    is_gap: bool,
}

/// One for each of the `owners`.
pub(super) fn judge(owners: usize, probes: &[&Probe], findings: &[&LookupReply]) -> Vec<Standing> {
    let mut standings = vec![Standing::Pruned; owners];
    for (at, probe) in probes.iter().enumerate() {
        let evidence: Vec<&Evidence> =
            findings.iter().filter_map(|finding| finding.evidence.get(at)).collect();
        let mut gaps: Vec<_> = evidence.iter().flat_map(|evidence| &evidence.gaps).collect();
        let mut changes: Vec<_> = evidence.iter().flat_map(|evidence| &evidence.changes).collect();
        gaps.sort_unstable();
        changes.sort_unstable();
        let (mut gaps, mut changes, mut proofs) =
            (gaps.into_iter().peekable(), changes.into_iter().peekable(), Vec::new());
        for (place, standing) in (0..).zip(&mut standings) {
            proofs.clear();
            proofs.extend(evidence.iter().filter_map(|evidence| {
                let word = evidence.words.get(place as usize).filter(|word| word.version > 0)?;
                Some(Proof {
                    cells: evidence.served,
                    version: word.version,
                    matches: word.matches,
                    is_gap: false,
                })
            }));
            while let Some(&(_, version, first, last)) = gaps.next_if(|gap| gap.0 == place) {
                proofs.push(Proof {
                    cells: CellSet::between(first, last),
                    version,
                    matches: 0,
                    is_gap: true,
                });
            }
            let mut is_torn = false;
            while let Some(&(_, cell, version)) = changes.next_if(|change| change.0 == place) {
                is_torn |= is_outdated(&proofs, cell, version);
            }
            *standing = match (*standing, if is_torn { Standing::Unknown } else { weigh(probe, &proofs) }) {
                (Standing::Pruned, other) | (other, Standing::Pruned) => other,
                (Standing::Matching(a), Standing::Matching(b)) => Standing::Matching(a.saturating_add(b)),
                _ => Standing::Unknown,
            };
        }
    }
    standings
}

fn is_outdated(proofs: &[Proof], cell: Cell, version: u32) -> bool {
    proofs.iter().any(|proof| proof.cells.contains(cell) && proof.version < version)
}

fn weigh(probe: &Probe, proofs: &[Proof]) -> Standing {
    let matches = proofs.iter().fold(0, |sum: u32, proof| sum.saturating_add(proof.matches));
    // Rows come from tuple entries alone, so for an owner that has some, a gap proves nothing.
    let counted = proofs.iter().filter(|proof| matches == 0 || !proof.is_gap);
    match probe.cells.is_within(counted.fold(CellSet::default(), |all, proof| all | proof.cells)) {
        true if matches == 0 => Standing::Pruned,
        true => Standing::Matching(matches),
        false => Standing::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::{Affinity, Column, Table};
    use trawl_sql::{Deadline, Params, Query, Schema};

    use super::Standing::*;
    use super::*;
    use crate::IndexId;
    use crate::message::Word;

    fn judged(evidence: Vec<Evidence>) -> Standing {
        let table = Table { name: "t".into(), columns: vec![Column::new("k", Affinity::Integer)] };
        let (schema, budget) =
            (Schema::new([("p", std::slice::from_ref(&table))]), Deadline::new(std::time::Duration::MAX));
        let query = Query::prepare("SELECT k FROM t", &Params::default(), &schema, &budget).unwrap();
        let ranges = query.plan().scan().unwrap().selections()[0].ranges(&table.columns[0]);
        let probe = Probe { index: IndexId(1), ranges, cells: CellSet::between(4, 5), is_covered: true };
        let findings: Vec<LookupReply> = evidence
            .into_iter()
            .map(|e| LookupReply { evidence: vec![e], ..LookupReply::default() })
            .collect();
        judge(1, &[&probe], &findings.iter().collect::<Vec<_>>())[0]
    }

    fn hot(cell: Cell, version: u32, matches: u32) -> Evidence {
        Evidence {
            served: CellSet::between(cell, cell),
            words: vec![Word { version, matches }],
            ..Evidence::default()
        }
    }

    fn gap(first: Cell, last: Cell) -> Evidence {
        Evidence { gaps: vec![(0, 1, first, last)], ..Evidence::default() }
    }

    #[test]
    fn an_owner_is_spared_only_on_its_word_for_every_cell() {
        assert_eq!(judged(vec![]), Unknown);
        assert_eq!(judged(vec![gap(0, 4)]), Unknown);
        assert_eq!(judged(vec![gap(0, 4), hot(5, 0, 0)]), Unknown);
        assert_eq!(judged(vec![gap(0, 4), hot(5, 1, 0)]), Pruned);
        assert_eq!(judged(vec![hot(4, 1, 2), hot(5, 7, 1)]), Matching(3));
    }

    #[test]
    fn a_row_on_its_way_between_two_holders_is_neither_lost_nor_doubled() {
        let moved = |matches| Evidence { changes: vec![(0, 5, 2)], ..hot(4, 2, matches) };
        assert_eq!(judged(vec![moved(0), hot(5, 1, 0)]), Unknown);
        assert_eq!(judged(vec![moved(0), gap(5, 9)]), Unknown);
        assert_eq!(judged(vec![moved(1), hot(5, 1, 1)]), Unknown);
        assert_eq!(judged(vec![moved(0), hot(5, 2, 1)]), Matching(1));
    }
}
