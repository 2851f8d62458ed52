//! The reply to a statement with the fields that came after [`Summary`] and [`Stats`] were released. Programs may build
//! those two, so they cannot grow. These can.

use serde::{Deserialize, Serialize};

use super::{Completeness, Stats, Summary};

/// Everything in the reply to a statement but its columns and rows.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedSummary {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub completeness: Option<Completeness>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<DetailedStats>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DetailedStats {
    #[serde(flatten)]
    pub basic: Stats,
    /// What peers sent each other for this answer. Zero from a peer that does not count it.
    #[serde(default)]
    pub bytes: u64,
}

impl From<DetailedSummary> for Summary {
    fn from(DetailedSummary { changes, completeness, stats, warnings }: DetailedSummary) -> Self {
        Self { changes, completeness, stats: stats.map(|stats| stats.basic), warnings }
    }
}
