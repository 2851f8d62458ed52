//! The rows that a query reads, as comparisons that can be judged from a histogram or an index.

mod implication;
mod ranges;

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use trawl_model::{Collation, Column, Value, ValueRef};

pub use ranges::{Edge, Ranges};

/// The rows of one table that pass every condition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    pub table: String,
    pub(crate) conditions: Vec<Condition>,
    /// The SQL of some other terms that every row meets, with values in the place of parameters.
    pub(crate) terms: Vec<String>,
    /// False if the filter has parts that are not among the conditions, so that fewer rows may match.
    pub is_whole_filter: bool,
}

/// Holds if any of its alternatives does, each of which is some comparisons that must all hold.
///
/// The depth is fixed, so that no message can make a peer recurse.
pub(crate) type Condition = Vec<Vec<Comparison>>;

/// True when the column's value stands to `value` in one of the accepted ways.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(crate) column: String,
    pub(crate) collation: Collation,
    /// Already converted as the column's type requires.
    pub(crate) value: Value,
    pub(crate) accepts: Accepts,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Accepts {
    pub(crate) less: bool,
    pub(crate) equal: bool,
    pub(crate) greater: bool,
    /// Whether a NULL in the column passes.
    pub(crate) null: bool,
}

impl Selection {
    pub(crate) fn compares(&self, column: &str) -> bool {
        self.conditions.iter().flatten().flatten().any(|comparison| comparison.column == column)
    }

    /// False if its comparisons on this column rule out every row that has the value there.
    pub(crate) fn may_have(&self, column: &str, value: ValueRef<'_>) -> bool {
        let may_hold = |all: &Vec<Comparison>| {
            all.iter().all(|comparison| comparison.column != column || comparison.holds(value))
        };
        self.conditions.iter().all(|condition| condition.is_empty() || condition.iter().any(may_hold))
    }
}

impl Accepts {
    pub(crate) const EQUAL: Self = Self { less: false, equal: true, greater: false, null: false };
}

impl Comparison {
    pub(crate) fn is_on(&self, column: &Column) -> bool {
        self.column == column.name && self.collation == column.collation
    }
    pub(crate) fn holds(&self, value: ValueRef<'_>) -> bool {
        match self.collation.compare(value, self.value.as_ref()) {
            _ if value == ValueRef::Null => self.accepts.null,
            Ordering::Less => self.accepts.less,
            Ordering::Equal => self.accepts.equal,
            Ordering::Greater => self.accepts.greater,
        }
    }
}
