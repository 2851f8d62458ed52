//! What metadata says about an owner's part in a query.

use std::cell::LazyCell;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{Table, ValueRef};
use trawl_sql::{Histogram, PEER_COLUMN, ROW_ID_NAMES, Selection};

use crate::{Metadata, ReturnForecast};

/// A manager's estimate for an owner that is missing from an answer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Estimate {
    pub matching: Option<Matching>,
    /// Since it was last known to be online.
    pub away: Duration,
    pub forecast: Option<ReturnForecast>,
}

/// About how many rows match a query's filters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Matching {
    pub rows: u64,
    /// Part of a filter could not be judged, so the truth may be far lower.
    pub is_upper_bound: bool,
}

impl Metadata {
    /// `name` and `tables` are the owner's, from the catalog. `None` if a table has no statistics yet.
    pub fn matching(&self, selections: &[Selection], name: &str, tables: &[Table]) -> Option<Matching> {
        let absent = LazyCell::new(|| Histogram::constant(ValueRef::Null));
        let peer = LazyCell::new(|| Histogram::constant(ValueRef::Text(name.as_bytes())));
        let mut total = Matching { rows: 0, is_upper_bound: false };
        for selection in selections {
            let Some(table) = tables.iter().find(|table| table.is_named(&selection.table)) else { continue };
            let fraction = selection.selectivity(|column| match table.column(column) {
                Some(_) => self.histogram(&table.name, column),
                // Row ids have no histogram.
                None if ROW_ID_NAMES.iter().any(|name| name.eq_ignore_ascii_case(column)) => None,
                None => Some(if column == PEER_COLUMN { &*peer } else { &*absent }),
            });
            let rows = (self.rows(&table.name)? as f64 * fraction?).round() as u64;
            total.rows = total.rows.saturating_add(rows);
            total.is_upper_bound |= rows > 0 && !selection.is_whole_filter;
        }
        Some(total)
    }
}
