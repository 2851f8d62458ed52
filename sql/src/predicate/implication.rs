//! Proves that every row which passes one filter passes another. Failing to is always safe.

use trawl_model::Column;

use super::{Comparison, Condition, Selection};

/// An `OR` of more is not taken case by case.
const MAX_CASES: usize = 32;

impl Selection {
    /// `columns` has those that `wider` compares.
    pub(crate) fn implies(&self, wider: &Self, columns: &[Column]) -> bool {
        let is_implied = |condition: &Condition| {
            let by_cases = |cases: &Condition| {
                let case =
                    |all: &Vec<Comparison>| self.with([&self.conditions[..], &[vec![all.clone()]]].concat());
                (2..=MAX_CASES).contains(&cases.len())
                    && cases.iter().all(|all| case(all).meets(condition, columns))
            };
            self.conditions.contains(condition)
                || self.meets(condition, columns)
                || self.conditions.iter().take(MAX_CASES).any(by_cases)
        };
        wider.terms.iter().all(|term| self.terms.contains(term)) && wider.conditions.iter().all(is_implied)
    }

    /// Judging by the ranges of single columns.
    fn meets(&self, condition: &Condition, columns: &[Column]) -> bool {
        let compared = || columns.iter().filter(|column| condition.iter().flatten().any(|c| c.is_on(column)));
        let own: Vec<_> = compared().map(|column| (column, self.ranges(column))).collect();
        // These alternatives must all be on the one column.
        let hold = |alternatives: &dyn Fn(&Column) -> Condition| {
            own.iter().any(|(column, ranges)| {
                ranges.is_within(&self.with(vec![alternatives(column)]).ranges(column))
            })
        };
        let on = |all: &[Comparison], column: &Column| all.iter().all(|comparison| comparison.is_on(column));
        let holds_alone = |comparison: &Comparison| {
            hold(&|column| Vec::from_iter(comparison.is_on(column).then(|| vec![comparison.clone()])))
        };
        hold(&|column| condition.iter().filter(|all| on(all, column)).cloned().collect())
            || condition.iter().any(|all| all.iter().all(holds_alone))
    }

    fn with(&self, conditions: Vec<Condition>) -> Self {
        Self { table: String::new(), conditions, terms: Vec::new(), is_whole_filter: false }
    }
}
