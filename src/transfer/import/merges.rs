//! A worksheet's merged ranges. The file has a value only in the first cell of each.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use calamine::Dimensions;

use super::MAX_COLUMNS;
use super::record::{FieldKind, InputRecord, Merge};

pub(super) struct MergedRanges {
    /// The next to begin is last.
    ahead: Vec<Dimensions>,
    /// Those that cross the current row, by their first column, each with its value.
    open: BTreeMap<usize, (Dimensions, String, FieldKind)>,
}

impl MergedRanges {
    pub(super) fn new(mut ranges: Vec<Dimensions>) -> Self {
        ranges.retain(|range| (range.start.1 as usize) < MAX_COLUMNS);
        ranges.sort_unstable_by_key(|range| Reverse(range.start));
        Self { ahead: ranges, open: BTreeMap::new() }
    }

    /// Repeats the values of ranges that began above. Rows must come in order.
    pub(super) fn fill(&mut self, record: &mut InputRecord) {
        let line = |row: u32| u64::from(row) + 1;
        self.open.retain(|_, (range, ..)| line(range.end.0) >= record.line);
        while let Some(range) = self.ahead.pop_if(|range| line(range.start.0) <= record.line) {
            let first = range.start.1 as usize;
            if line(range.start.0) == record.line && record.is_filled(first) {
                let field = record.get(first);
                self.open.insert(first, (range, field.text.to_owned(), field.kind));
            }
        }
        let Some((last, _)) = self.open.last_key_value() else { return };
        record.pad(last + 1);
        let mut filled = InputRecord::at_line(record.line);
        for (at, field) in record.iter().enumerate() {
            match self.open.get(&at) {
                Some((_, text, kind)) if !record.is_filled(at) => filled.push(text, *kind),
                _ => filled.push(field.text, field.kind),
            }
        }
        // In a damaged file, ranges may overlap.
        let mut next_first = MAX_COLUMNS;
        for (first, (range, ..)) in self.open.iter().rev() {
            let last = (range.end.1 as usize).clamp(*first, next_first - 1);
            filled.merges.push(Merge { first: *first, last, began_above: line(range.start.0) < record.line });
            next_first = *first;
        }
        filled.merges.reverse();
        *record = filled;
    }
}
