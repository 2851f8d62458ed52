//! The heavy queries that have read this peer's cells lately, for declustering.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Group;
use crate::meter::NEGLIGIBLE;

/// Seconds in which a query's rate fades by a factor of e.
const MEMORY: f32 = 60.0;
const LOGGED_QUERIES: usize = 32;

/// The cells that each query reads, and how often a second.
#[derive(Default)]
pub(crate) struct QueryLog(BTreeMap<Vec<Group>, f32>);

impl QueryLog {
    /// Takes the counts of the last period.
    pub(crate) fn add(&mut self, queries: Vec<(Vec<Group>, u32)>, period: Duration) {
        self.0.values_mut().for_each(|rate| *rate *= (-period.as_secs_f32() / MEMORY).exp());
        queries
            .into_iter()
            .for_each(|(cells, count)| *self.0.entry(cells).or_default() += count as f32 / MEMORY);
        let mut log = Vec::from_iter(std::mem::take(&mut self.0));
        log.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.0 = log.into_iter().take(LOGGED_QUERIES).filter(|(_, rate)| *rate > NEGLIGIBLE).collect();
    }

    pub(crate) fn rates(&self) -> impl Iterator<Item = (&[Group], f32)> {
        self.0.iter().map(|(cells, rate)| (&cells[..], *rate))
    }
}
