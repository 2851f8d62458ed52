//! The log of what queries have read, and the views that would have covered them.

use serde::{Deserialize, Serialize};

use crate::exec::Scan;
use crate::predicate::Ranges;
use crate::syntax::{PEER_COLUMN, quote_name};

/// Different access patterns in a log. Beyond that, alike ones are merged, or else the rarest goes.
const MAX_PATTERNS: usize = 64;
/// Before each column's range is taken from its least value to its greatest.
const MAX_INTERVALS: usize = 8;
/// All counts are halved when one reaches this, so that old habits fade.
const MAX_COUNT: u64 = 100_000;
const MAX_CANDIDATES: usize = 16;

/// What some queries have read of one table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccessPattern {
    pub table: String,
    /// Sorted, like the bounds.
    columns: Vec<String>,
    bounds: Vec<(String, Ranges)>,
    pub queries: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Workload(Vec<AccessPattern>);

impl AccessPattern {
    /// The narrowest view that covers those queries.
    pub fn sql(&self) -> String {
        let columns: Vec<String> = self.columns.iter().map(|name| plain_name(name)).collect();
        let terms: Vec<String> =
            self.bounds.iter().filter_map(|(name, ranges)| ranges.sql(&plain_name(name))).collect();
        let filter = if terms.is_empty() { String::new() } else { format!(" WHERE {}", terms.join(" AND ")) };
        format!("SELECT {} FROM {}{filter}", columns.join(", "), plain_name(&self.table))
    }

    fn is_alike(&self, other: &Self) -> bool {
        let bounded = |(a, b): (&(String, Ranges), &(String, Ranges))| a.0 == b.0;
        (&self.table, &self.columns, self.bounds.len()) == (&other.table, &other.columns, other.bounds.len())
            && self.bounds.iter().zip(&other.bounds).all(bounded)
    }

    fn is_same(&self, other: &Self) -> bool {
        self.is_alike(other) && self.bounds == other.bounds
    }

    /// Covers both.
    fn merged(&self, other: &Self) -> Self {
        let mut columns = [&self.columns[..], &other.columns].concat();
        columns.sort();
        columns.dedup();
        let widened = self.bounds.iter().filter_map(|(name, ranges)| {
            let (_, others) = other.bounds.iter().find(|(other, _)| other == name)?;
            Some((name.clone(), (ranges.clone() | others.clone()).coarsened(MAX_INTERVALS)?))
        });
        let queries = self.queries.saturating_add(other.queries);
        Self { table: self.table.clone(), columns, bounds: widened.collect(), queries }
    }
}

impl Workload {
    /// The most frequent first.
    pub fn patterns(&self) -> Vec<&AccessPattern> {
        let mut patterns: Vec<&AccessPattern> = self.0.iter().collect();
        patterns.sort_by_key(|pattern| std::cmp::Reverse(pattern.queries));
        patterns
    }

    /// Leaves out what no new view could help: reading row ids, no column at all, or a view.
    pub fn note(&mut self, scan: &Scan) {
        for (at, ((_, hidden), (mut columns, selection))) in scan.tables().zip(scan.reads()).enumerate() {
            let is_view = scan.fragments.get(at).is_some_and(|fragment| fragment.by_name.is_some());
            if is_view || columns.is_empty() || hidden.iter().any(|name| name != PEER_COLUMN) {
                continue;
            }
            columns.sort();
            let bounds = columns.iter().filter_map(|column| {
                Some((column.name.clone(), selection.ranges(column).coarsened(MAX_INTERVALS)?))
            });
            self.add(AccessPattern {
                table: selection.table.clone(),
                bounds: bounds.collect(),
                columns: columns.iter().map(|column| column.name.clone()).collect(),
                queries: 1,
            });
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().take(MAX_PATTERNS).for_each(|pattern| self.add(pattern));
    }

    fn add(&mut self, pattern: AccessPattern) {
        let is_full = self.0.len() >= MAX_PATTERNS;
        let alike = || self.0.iter().rposition(|known| is_full && known.is_alike(&pattern));
        let Some(at) = self.0.iter().position(|known| known.is_same(&pattern)).or_else(alike) else {
            if let Some(rarest) = (0..self.0.len()).filter(|_| is_full).min_by_key(|at| self.0[*at].queries) {
                self.0.remove(rarest);
            }
            return self.0.push(pattern);
        };
        self.0[at] = self.0[at].merged(&pattern);
        if self.0[at].queries >= MAX_COUNT {
            self.0.iter_mut().for_each(|pattern| pattern.queries = pattern.queries.div_ceil(2));
        }
    }

    /// Views worth pricing, as in AutoAdmin: one for each frequent kind of query, those merged in pairs, and each table's all merged.
    pub fn candidates<'a>(patterns: impl Iterator<Item = &'a AccessPattern> + Clone) -> Vec<AccessPattern> {
        let merged_by = |belong: fn(&AccessPattern, &AccessPattern) -> bool| {
            let mut groups: Vec<AccessPattern> = Vec::new();
            for pattern in patterns.clone() {
                match groups.iter_mut().find(|group| belong(group, pattern)) {
                    Some(group) => *group = group.merged(pattern),
                    None => groups.push(pattern.clone()),
                }
            }
            groups.sort_by_key(|group| std::cmp::Reverse(group.queries));
            groups
        };
        let (tables, kinds) = (merged_by(|a, b| a.table == b.table), merged_by(AccessPattern::is_alike));
        let kinds = &kinds[..kinds.len().min(MAX_CANDIDATES / 2)];
        let pairs =
            (1..kinds.len()).flat_map(|later| kinds[..later].iter().map(move |first| (first, &kinds[later])));
        let pairs = pairs.filter(|(a, b)| a.table == b.table).map(|(a, b)| a.merged(b));
        let frequent = patterns.take(MAX_CANDIDATES / 4).cloned();
        let mut candidates: Vec<AccessPattern> = Vec::new();
        for candidate in kinds.iter().cloned().chain(tables.into_iter().take(2)).chain(frequent).chain(pairs)
        {
            if candidates.len() < MAX_CANDIDATES && !candidates.iter().any(|known| known.is_same(&candidate))
            {
                candidates.push(candidate);
            }
        }
        candidates
    }
}

/// Quoted only if it must be, as people are to read it.
fn plain_name(name: &str) -> String {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        // The parser panics on a word of one letter.
&& (name.len() == 1 || sqlite3_parser::dialect::keyword_token(name.as_bytes()).is_none());
    if is_word { name.to_owned() } else { quote_name(name) }
}
