//! The values of one column that a filter can let through.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use trawl_model::{Collation, Column, Value, ValueRef};

use super::{Accepts, Comparison, Selection};
use crate::syntax::literal;

/// A set of values, as intervals in SQLite's order. NULL is the least value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ranges {
    collation: Collation,
    /// Ascending. The first begins an interval, the second ends it, and so on.
    edges: Vec<Edge>,
}

/// The point just before a value, or just after it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    pub value: Value,
    pub is_after: bool,
}

impl Edge {
    const START: Self = Self { value: Value::Null, is_after: false };

    fn compare(&self, other: &Self, collation: Collation) -> Ordering {
        collation.compare(self.value.as_ref(), other.value.as_ref()).then(self.is_after.cmp(&other.is_after))
    }

    /// Whether `value` lies beyond this point.
    pub fn precedes(&self, value: ValueRef<'_>, collation: Collation) -> bool {
        let order = collation.compare(self.value.as_ref(), value);
        order.is_lt() || (order.is_eq() && !self.is_after)
    }
}

impl Ranges {
    pub(crate) fn collation(&self) -> Collation {
        self.collation
    }

    pub fn contains(&self, value: ValueRef<'_>) -> bool {
        self.edges.partition_point(|edge| edge.precedes(value, self.collation)) % 2 == 1
    }

    /// Where each interval begins, and where it ends if it does.
    pub fn intervals(&self) -> impl Iterator<Item = (&Edge, Option<&Edge>)> {
        self.edges.chunks(2).map(|pair| (&pair[0], pair.get(1)))
    }

    /// Whether these are single values, as from `=` or `IN`.
    pub fn are_points(&self) -> bool {
        self.intervals().all(|(from, to)| to.is_some_and(|to| to.value == from.value))
    }

    /// False for a filter such as `<>` or `IS NOT NULL`, which leaves both ends open.
    pub fn is_bounded(&self) -> bool {
        let is_open_below = |(from, to): (&Edge, Option<&Edge>)| {
            from.value == Value::Null && to.is_none_or(|to| to.value != Value::Null)
        };
        self.edges.len().is_multiple_of(2) || !self.intervals().take(2).any(is_open_below)
    }

    pub(crate) fn is_within(&self, wider: &Self) -> bool {
        let mut outside = wider.clone();
        if outside.edges.first() == Some(&Edge::START) {
            outside.edges.remove(0);
        } else {
            outside.edges.insert(0, Edge::START);
        }
        Self::combine(self.collation, vec![self.clone(), outside], 2).edges.is_empty()
    }

    /// These values and maybe more, in at most so many intervals. `None` if that leaves out nothing but NULL, or everything.
    pub(crate) fn coarsened(mut self, intervals: usize) -> Option<Self> {
        let count = self.edges.len();
        if count > 2 * intervals {
            self.edges.drain(1..count - usize::from(count.is_multiple_of(2)));
        }
        self.edges.iter().any(|edge| edge.value != Value::Null).then_some(self)
    }

    /// A condition on the column that these values meet. `None` if one of them cannot be written.
    pub(crate) fn sql(&self, column: &str) -> Option<String> {
        let interval = |(from, to): (&Edge, Option<&Edge>)| {
            let bound = |edge: &Edge, words: [&str; 2]| {
                Some(format!("{column} {} {}", words[usize::from(edge.is_after)], literal(&edge.value)?))
            };
            let values = match (&from.value, to) {
                (Value::Null, Some(Edge { value: Value::Null, .. })) => {
                    return Some(format!("{column} IS NULL"));
                }
                (Value::Null, Some(to)) => bound(to, ["<", "<="])?,
                (Value::Null, None) => format!("{column} IS NOT NULL"),
                (value, Some(to)) if to.value == *value => bound(from, ["=", "="])?,
                (_, Some(to)) => format!("{} AND {}", bound(from, [">=", ">"])?, bound(to, ["<", "<="])?),
                (_, None) => bound(from, [">=", ">"])?,
            };
            Some(if *from == Edge::START { format!("({column} IS NULL OR {values})") } else { values })
        };
        let alternatives: Vec<String> = self.intervals().map(interval).collect::<Option<_>>()?;
        Some(if alternatives.len() == 1 {
            alternatives.concat()
        } else {
            format!("({})", alternatives.join(" OR "))
        })
    }

    fn of(comparison: &Comparison, column: &Column) -> Self {
        let Comparison { value, accepts: Accepts { less, equal, greater, null }, .. } = comparison;
        let edge = |value: &Value, is_after| Edge { value: value.clone(), is_after };
        let stretches = if !comparison.is_on(column) {
            vec![(Edge::START, true)]
        } else if *value == Value::Null {
            vec![(Edge::START, *null), (edge(value, true), *greater)]
        } else {
            let past_null = edge(&Value::Null, true);
            vec![
                (Edge::START, *null),
                (past_null, *less),
                (edge(value, false), *equal),
                (edge(value, true), *greater),
            ]
        };
        Self::of_stretches(column.collation, stretches)
    }

    /// From ascending points, each with whether the values after it are in the set.
    fn of_stretches(collation: Collation, stretches: Vec<(Edge, bool)>) -> Self {
        let mut is_inside = false;
        let turns =
            stretches.into_iter().filter(|(_, next)| std::mem::replace(&mut is_inside, *next) != *next);
        Self { collation, edges: turns.map(|(edge, _)| edge).collect() }
    }

    /// The values that are in at least `quorum` of the sets.
    fn combine(collation: Collation, sets: Vec<Self>, quorum: usize) -> Self {
        let steps = sets.into_iter().flat_map(|set| set.edges.into_iter().zip([1, -1].into_iter().cycle()));
        let mut steps: Vec<(Edge, isize)> = steps.chain([(Edge::START, 0)]).collect();
        steps.sort_by(|(a, _), (b, _)| a.compare(b, collation));
        let mut depth = 0;
        let stretches = steps.chunk_by(|(a, _), (b, _)| a.compare(b, collation).is_eq()).map(|together| {
            depth += together.iter().map(|(_, step)| step).sum::<isize>();
            (together[0].0.clone(), depth >= quorum as isize)
        });
        Self::of_stretches(collation, stretches.collect())
    }
}

impl Selection {
    /// Every selected row has one of these values in `column`.
    pub fn ranges(&self, column: &Column) -> Ranges {
        let all = |sets: Vec<Ranges>| {
            let quorum = sets.len();
            Ranges::combine(column.collation, sets, quorum)
        };
        let of_alternative = |comparisons: &Vec<Comparison>| {
            all(comparisons.iter().map(|comparison| Ranges::of(comparison, column)).collect())
        };
        let conditions = self.conditions.iter();
        all(conditions
            .map(|any| Ranges::combine(column.collation, any.iter().map(of_alternative).collect(), 1))
            .collect())
    }

    /// The same, if every row with one of those values is selected.
    pub(crate) fn exact_ranges(&self, column: &Column) -> Option<Ranges> {
        let is_on_column = |comparison: &Comparison| comparison.is_on(column);
        let is_exact = self.is_whole_filter && self.conditions.iter().flatten().flatten().all(is_on_column);
        is_exact.then(|| self.ranges(column))
    }

    /// Ways to split this at an `OR`. Every selected row is in some part of each.
    pub fn splits(&self) -> impl Iterator<Item = Vec<Self>> {
        self.conditions.iter().filter(|alternatives| alternatives.len() > 1).map(|alternatives| {
            let part = |alternative: &Vec<Comparison>| Self {
                table: self.table.clone(),
                conditions: vec![vec![alternative.clone()]],
                terms: Vec::new(),
                is_whole_filter: false,
            };
            alternatives.iter().map(part).collect()
        })
    }
}

impl std::ops::BitOr for Ranges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::combine(self.collation, vec![self, other], 1)
    }
}
