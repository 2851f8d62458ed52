//! Histograms, and from them the fraction of a table's rows that a filter matches.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use trawl_model::{Collation, Rows, ValueRef};

use crate::predicate::{Accepts, Comparison, Condition, Selection};

/// A range is misjudged by at most half a bucket at each end: 0.2% of the rows, or 4% of a range that
/// holds a twentieth of them.
const BUCKETS: usize = 500;

/// The statistics of a shared table, from one analysis.
#[derive(Clone, Debug, PartialEq)]
pub struct TableStats {
    pub table: String,
    pub rows: u64,
    /// Rows inserted, updated or deleted since the last analysis, if there was one.
    pub changes: Option<u64>,
    pub histograms: Vec<(String, Histogram)>,
}

/// One column's values in buckets of equal depth. A frequent value has a bucket to itself.
///
/// Each row is a bucket: its middle value, how many values it holds, and how many different ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histogram {
    buckets: Rows,
    collation: Collation,
    /// One for the start of each bucket, and one for the end. Every owner consults its own for every query.
    #[serde(skip)]
    positions: OnceLock<Vec<BucketPos>>,
}

/// A place among the buckets, with the totals of those before it.
#[derive(Clone, Copy, Debug, Default)]
struct BucketPos {
    offset: u32,
    rows: u32,
    /// Of the buckets that hold a single value.
    single_rows: u32,
    singles: u32,
    values: u32,
}

impl PartialEq for Histogram {
    fn eq(&self, other: &Self) -> bool {
        (&self.buckets, self.collation) == (&other.buckets, other.collation)
    }
}

impl Histogram {
    pub fn of(mut values: Vec<ValueRef<'_>>, collation: Collation) -> Self {
        values.sort_unstable_by(|a, b| collation.compare(*a, *b));
        let runs = || values.chunk_by(|a, b| collation.compare(*a, *b).is_eq());
        let depth = if runs().count() <= BUCKETS { 1 } else { values.len().div_ceil(BUCKETS) };
        let (mut buckets, mut start, mut end, mut distinct) = (Rows::default(), 0, 0, 0);
        let mut close = |bucket: &[ValueRef<'_>], distinct| {
            let middle = bucket.get(bucket.len() / 2);
            middle.into_iter().for_each(|v| {
                buckets.push([*v, ValueRef::Integer(bucket.len() as i64), ValueRef::Integer(distinct)])
            });
        };
        for run in runs() {
            // NULL sorts first, and shares a bucket with nothing.
            if end - start + run.len() > depth || values[start] == ValueRef::Null {
                close(&values[start..end], distinct);
                (start, distinct) = (end, 0);
            }
            (end, distinct) = (end + run.len(), distinct + 1);
        }
        close(&values[start..end], distinct);
        Self { buckets, collation, positions: OnceLock::new() }
    }

    /// The histogram of a column that has this one value.
    pub fn constant(value: ValueRef<'_>) -> Self {
        Self::of(vec![value], Collation::Binary)
    }

    pub fn size(&self) -> usize {
        self.buckets.as_bytes().len()
    }

    fn positions(&self) -> &[BucketPos] {
        self.positions.get_or_init(|| {
            let count = |value| {
                if let Some(ValueRef::Integer(count)) = value { count.try_into().unwrap_or(0) } else { 0 }
            };
            let positions = self.buckets.iter().scan(BucketPos::default(), |position, mut bucket| {
                position.offset += bucket.packed_size() as u32;
                let (rows, values): (u32, u32) = (count(bucket.nth(1)), count(bucket.next()));
                position.rows = position.rows.saturating_add(rows);
                position.single_rows =
                    position.single_rows.saturating_add(if values == 1 { rows } else { 0 });
                position.singles += u32::from(values == 1);
                position.values = position.values.saturating_add(values);
                Some(*position)
            });
            [BucketPos::default()].into_iter().chain(positions).collect()
        })
    }

    fn value_at(&self, position: &BucketPos) -> ValueRef<'_> {
        self.buckets.row_at(position.offset as usize..self.size()).next().unwrap_or(ValueRef::Null)
    }

    /// The places between which all buckets compare alike with every constant of the conditions.
    fn cuts(&self, conditions: &[&Condition]) -> Vec<usize> {
        let (positions, comparisons) = (self.positions(), conditions.iter().copied().flatten().flatten());
        if comparisons.clone().any(|comparison| comparison.collation != self.collation) {
            return (0..positions.len()).collect();
        }
        let starts = &positions[..positions.len() - 1];
        // No two buckets have the same value, and only the first can be that of NULL.
        let around = |value| {
            let order = |position: &BucketPos| self.collation.compare(self.value_at(position), value);
            starts.binary_search_by(order).map_or_else(|after| [after; 2], |at| [at, at + 1])
        };
        let constants = comparisons.map(|comparison| comparison.value.as_ref());
        let mut cuts: Vec<usize> =
            constants.flat_map(around).chain([0, starts.len().min(1), starts.len()]).collect();
        cuts.sort_unstable();
        cuts.dedup();
        cuts
    }

    /// The fraction of rows that meet conditions on this column alone.
    fn share(&self, conditions: &[&Condition]) -> f64 {
        let holds =
            |value| conditions.iter().all(|any| any.iter().any(|all| all.iter().all(|c| c.holds(value))));
        let is_list = |condition: &&&Condition| {
            condition.iter().all(|all| matches!(&all[..], [c] if c.accepts == Accepts::EQUAL))
        };
        let list = conditions.iter().find(is_list);
        let (positions, mut matching, mut found) = (self.positions(), 0.0, 0);
        for (from, to) in
            self.cuts(conditions).windows(2).map(|pair| (positions[pair[0]], positions[pair[1]]))
        {
            if holds(self.value_at(&from)) {
                matching += f64::from(if list.is_some() {
                    to.single_rows - from.single_rows
                } else {
                    to.rows - from.rows
                });
                found += (to.singles - from.singles) as usize;
            }
        }
        let BucketPos { rows, single_rows, singles, values, .. } = positions[positions.len() - 1];
        let [all, mixed_rows, mixed_values] = [rows, rows - single_rows, values - singles].map(f64::from);
        // A listed value without a bucket of its own is taken to be as frequent as the others like it.
        let listed = list.map_or(0, |list| list.iter().flatten().filter(|c| holds(c.value.as_ref())).count());
        matching += listed.saturating_sub(found) as f64 * mixed_rows / mixed_values.max(1.0);
        (matching / all.max(1.0)).min(1.0)
    }
}

impl Selection {
    /// The fraction of a table's rows that are selected, taking its columns to be independent. `None` if a
    /// histogram is missing.
    pub fn selectivity<'a>(&self, histogram: impl Fn(&str) -> Option<&'a Histogram>) -> Option<f64> {
        let mut by_column: BTreeMap<&str, Vec<&Condition>> = BTreeMap::new();
        let mut share = 1.0;
        for condition in &self.conditions {
            let mut columns = condition.iter().flatten().map(|comparison| comparison.column.as_str());
            match columns.next().filter(|first| columns.all(|other| other == *first)) {
                Some(column) => by_column.entry(column).or_default().push(condition),
                None => {
                    let misses = condition.iter().map(|all| Some(1.0 - share_of_all(all, &histogram)?));
                    share *= 1.0 - misses.product::<Option<f64>>()?;
                }
            }
        }
        by_column.into_iter().try_fold(share, |share, (column, conditions)| {
            Some(share * histogram(column)?.share(&conditions))
        })
    }
}

fn share_of_all<'a>(
    comparisons: &[Comparison],
    histogram: &impl Fn(&str) -> Option<&'a Histogram>,
) -> Option<f64> {
    let mut by_column: BTreeMap<&str, Vec<Comparison>> = BTreeMap::new();
    comparisons.iter().for_each(|c| by_column.entry(&c.column).or_default().push(c.clone()));
    by_column.into_iter().map(|(column, all)| Some(histogram(column)?.share(&[&vec![all]]))).product()
}
