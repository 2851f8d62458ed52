//! Where range entries are kept, and how a query finds those that overlap it. This is the one place outside
//! the overlay that knows its shape.
//!
//! Either way an entry is given an anchor, and whoever holds that cell keeps it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use trawl_overlay::{Kind, key_of_range};

use super::skyline::Skyline;
use super::{RangeEntry, Span, subtrees};
use crate::{Cell, CellSet, Cells};

/// What holders tell all coordinators about the gaps that they keep, so that a search can skip them. It is
/// made afresh for every heartbeat round, and so shrinks when entries go. If it is out of date, some owner is
/// asked in vain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SkipHints {
    /// The anchors that the hints cover. The others are searched.
    known: CellSet,
    /// On BATON: the nodes that are left active, and those that are right active (section 4.2.3).
    active: [CellSet; 2],
    /// On CAN: each anchor's skyline, unless it is empty (Algorithm 6).
    skylines: BTreeMap<Cell, Skyline>,
}

/// The entries for a cover and for the gaps that it leaves.
pub(crate) fn place(overlay: Kind, cover: &[Span], cells: &Cells) -> Vec<RangeEntry> {
    let covered = cover.iter().fold(CellSet::default(), |all, span| all | CellSet::between(span.0, span.1));
    let uncovered: Vec<Cell> = (cells.all() - covered).iter().collect();
    let gaps = uncovered.chunk_by(|a, b| a + 1 == *b).map(|run| ((run[0], run[run.len() - 1]), true));
    let entries = cover.iter().map(|span| (*span, false)).chain(gaps).flat_map(|(span, is_gap)| {
        let parts = match overlay {
            Kind::Baton => subtrees::anchored(span, cells.last()),
            Kind::Can => vec![(span, anchor_in_plane(span, cells))],
        };
        parts.into_iter().map(move |((first, last), anchor)| RangeEntry { first, last, anchor, is_gap })
    });
    entries.collect()
}

/// A range is the point (low, high). Its anchor is the cell whose key is the last before that point's.
fn anchor_in_plane((first, last): Span, cells: &Cells) -> Cell {
    let [low, high] = [f64::from(first) + 0.25, f64::from(last) + 0.75].map(|end| end / cells.count() as f64);
    cells.at(key_of_range(low, high))
}

impl SkipHints {
    /// For a holder that has every live owner's entries for the `held` anchors.
    pub(crate) fn of<'a>(
        overlay: Kind,
        held: CellSet,
        entries: impl Iterator<Item = &'a RangeEntry>,
    ) -> Self {
        let (mut skip_hints, mut ranges) =
            (Self { known: held, ..Self::default() }, BTreeMap::<Cell, Vec<Span>>::new());
        for &RangeEntry { first, last, anchor, .. } in entries.filter(|entry| entry.is_gap) {
            match overlay {
                Kind::Baton => {
                    let sides = skip_hints.active.iter_mut().zip([first < anchor, last > anchor]);
                    sides.filter(|(_, is_reached)| *is_reached).for_each(|(side, _)| side.insert(anchor));
                }
                Kind::Can => ranges.entry(anchor).or_default().push((first, last)),
            }
        }
        Self {
            skylines: ranges.into_iter().map(|(anchor, ranges)| (anchor, Skyline::of(ranges))).collect(),
            ..skip_hints
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.known |= other.known;
        self.active = [0, 1].map(|side| self.active[side] | other.active[side]);
        other
            .skylines
            .iter()
            .for_each(|(anchor, skyline)| self.skylines.entry(*anchor).or_default().merge(skyline));
    }

    pub(crate) fn known(&self) -> CellSet {
        self.known
    }

    /// The anchors that may keep a gap in the `wanted` cells. On BATON those cells themselves may, too.
    pub(crate) fn anchors(&self, overlay: Kind, wanted: CellSet, cells: &Cells) -> CellSet {
        match overlay {
            _ if wanted.is_empty() => wanted,
            Kind::Baton => {
                let above = wanted.iter().flat_map(|cell| subtrees::ancestors(cell, cells.last()));
                let active = above.filter(|(node, side)| {
                    !self.known.contains(*node) || self.active[*side as usize].contains(*node)
                });
                active.map(|(node, _)| node).collect()
            }
            Kind::Can => {
                let overlapping = self.skylines.iter().filter(|(_, skyline)| skyline.overlaps(wanted));
                overlapping.map(|(anchor, _)| *anchor).collect::<CellSet>() | (cells.all() - self.known)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use trawl_model::Value;

    use super::*;

    fn cells(count: i64) -> Cells {
        Cells { cuts: (1..count).map(Value::Integer).collect(), ..Cells::default() }
    }

    #[test]
    fn a_search_meets_every_gap_that_overlaps_it() {
        for (overlay, cells) in
            [Kind::Baton, Kind::Can].into_iter().flat_map(|kind| [1, 2, 7, 21, 256].map(|n| (kind, cells(n))))
        {
            for span in (0..=cells.last())
                .flat_map(|first| (first..=cells.last()).step_by(5).map(move |end| (first, end)))
            {
                let entries = place(overlay, &[span], &cells);
                assert_eq!(entries.iter().map(|entry| entry.cells().len()).sum::<usize>(), cells.count());
                for skip_hints in [SkipHints::default(), SkipHints::of(overlay, cells.all(), entries.iter())]
                {
                    for (gap, cell) in entries
                        .iter()
                        .filter(|e| e.is_gap)
                        .flat_map(|gap| [(gap, gap.first), (gap, gap.last)])
                    {
                        let anchors = skip_hints.anchors(overlay, CellSet::between(cell, cell), &cells);
                        assert!(gap.anchor == cell || anchors.contains(gap.anchor), "{overlay:?}: {gap:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn skip_hints_prune_the_search_and_shrink_when_entries_go() {
        for overlay in [Kind::Baton, Kind::Can] {
            let cells = cells(256);
            let searched = |covers: &[&[Span]], cell| {
                let entries: Vec<RangeEntry> =
                    covers.iter().flat_map(|cover| place(overlay, cover, &cells)).collect();
                SkipHints::of(overlay, cells.all(), entries.iter())
                    .anchors(overlay, CellSet::between(cell, cell), &cells)
                    .len()
            };
            let (early, late): (&[Span], &[Span]) = (&[(0, 150)], &[(100, 255)]);
            assert_eq!(
                [searched(&[early, late], 201), searched(&[early, late], 141), searched(&[late], 201)],
                [1, usize::from(overlay == Kind::Baton), 0]
            );
        }
    }
}
