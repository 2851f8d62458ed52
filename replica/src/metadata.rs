//! What is kept about one owner: small parts, each stamped with the version at which it last changed.
//!
//! A copy at version `v` holds every part stamped up to `v`, so any replica can bring any other up to date by
//! sending only what is newer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Batch, Histogram, Workload};

use crate::availability::Availability;
use crate::updates::{self, BIN_SECONDS, BINS_PER_WEEK, DAY_SLOTS, Day, REMEMBERED_BINS};

/// Parts are sent in pages of about this size.
const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Metadata {
    version: u64,
    parts: BTreeMap<Key, MetadataRecord>,
    /// Also among the parts. It is wanted for every copy whenever an owner comes or goes.
    policy: ReplicationConfig,
}

/// One part. It is `None` once it has been removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetadataRecord {
    pub(crate) key: Key,
    pub(crate) version: u64,
    pub(crate) part: Option<Arc<Part>>,
}

/// Tables and columns go by their lower-case names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Key {
    Policy,
    Availability,
    Rows(String),
    Histogram(String, String),
    Updates(String, u8),
    Workload,
    #[serde(rename = "Deposit")]
    Hint(u8),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Part {
    Policy(ReplicationConfig),
    Availability(Availability),
    Rows(u64),
    Histogram(Histogram),
    Updates(Day),
    Workload(Workload),
    #[serde(rename = "Deposit")]
    Hint(HintedResult),
}

/// What an owner has chosen for itself.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicationConfig {
    /// The size of its replica set.
    pub replicas: u8,
    /// What it may send to keep copies current, in bytes a second.
    pub bandwidth_cap: u64,
}

/// An owner's result for a followed query, left with its replica set for the coordinator to collect (hinted
/// handoff).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HintedResult {
    /// The coordinator, and its number for the query.
    pub query: (PeerId, u64),
    pub batches: Vec<Batch>,
}

impl Default for ReplicationConfig {
    fn default() -> Self {
        Self { replicas: 8, bandwidth_cap: 128 * 1024 }
    }
}

impl MetadataRecord {
    /// Tells the parts of one owner apart, for storing them.
    pub fn key(&self) -> impl Serialize {
        &self.key
    }

    fn size(&self) -> usize {
        match self.part.as_deref() {
            Some(Part::Histogram(histogram)) => histogram.size(),
            Some(Part::Hint(hint)) => hint.batches.iter().map(|batch| batch.rows.as_bytes().len()).sum(),
            _ => 1024,
        }
    }
}

impl Key {
    pub(crate) fn table(&self) -> Option<&str> {
        if let Self::Rows(table) | Self::Histogram(table, _) | Self::Updates(table, _) = self {
            Some(table)
        } else {
            None
        }
    }
}

impl Metadata {
    /// Takes in the records that are newer than this copy, and returns those.
    pub fn apply(&mut self, mut records: Vec<MetadataRecord>) -> Vec<MetadataRecord> {
        records.retain(|record| record.version > self.version);
        records.sort_by_key(|record| record.version);
        self.version = records.last().map_or(self.version, |record| record.version);
        self.parts.extend(records.iter().map(|record| (record.key.clone(), record.clone())));
        if let Some(Part::Policy(policy)) = self.part(&Key::Policy) {
            self.policy = *policy;
        }
        records
    }

    /// Empties parts without a new version, and returns their records.
    pub(crate) fn erase(&mut self, is_it: impl Fn(&Key) -> bool) -> Vec<MetadataRecord> {
        let records = self.parts.values_mut().filter(|record| is_it(&record.key));
        records.filter_map(|record| record.part.take().map(|_| record.clone())).collect()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The first page of what a copy at `version` lacks.
    pub(crate) fn since(&self, version: u64) -> Vec<MetadataRecord> {
        let mut newer: Vec<&MetadataRecord> =
            self.parts.values().filter(|record| record.version > version).collect();
        newer.sort_by_key(|record| record.version);
        let mut size = 0;
        let fits = |record: &&MetadataRecord| {
            size += record.size();
            size - record.size() < PAGE_BYTES
        };
        newer.into_iter().take_while(fits).cloned().collect()
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &MetadataRecord> {
        self.parts.values()
    }

    pub(crate) fn part(&self, key: &Key) -> Option<&Part> {
        self.parts.get(key)?.part.as_deref()
    }

    pub fn policy(&self) -> ReplicationConfig {
        self.policy
    }

    pub(crate) fn availability(&self) -> Option<&Availability> {
        if let Part::Availability(availability) = self.part(&Key::Availability)? {
            Some(availability)
        } else {
            None
        }
    }

    pub fn rows(&self, table: &str) -> Option<u64> {
        if let Part::Rows(rows) = self.part(&Key::Rows(table.to_ascii_lowercase()))? {
            Some(*rows)
        } else {
            None
        }
    }

    pub(crate) fn histogram(&self, table: &str, column: &str) -> Option<&Histogram> {
        let key = Key::Histogram(table.to_ascii_lowercase(), column.to_ascii_lowercase());
        if let Part::Histogram(histogram) = self.part(&key)? { Some(histogram) } else { None }
    }

    pub(crate) fn day(&self, table: &str, slot: u8) -> Option<&Day> {
        if let Part::Updates(day) = self.part(&Key::Updates(table.to_ascii_lowercase(), slot))? {
            Some(day)
        } else {
            None
        }
    }

    /// The rows of `table` that changed in each five minutes of the week up to `now`, oldest first.
    pub fn update_rate(&self, table: &str, now: WallTime) -> Vec<u32> {
        self.changes(table, now).split_off(REMEMBERED_BINS - BINS_PER_WEEK)
    }

    /// The same for two weeks.
    pub(crate) fn changes(&self, table: &str, now: WallTime) -> Vec<u32> {
        updates::series((0..DAY_SLOTS).filter_map(|slot| self.day(table, slot)), now)
    }

    /// Whether the owner was online in each of those bins.
    pub(crate) fn presence(&self, now: WallTime) -> Vec<bool> {
        let (bin, middle) =
            (Duration::from_secs(BIN_SECONDS), WallTime(now.0 - now.0 % BIN_SECONDS + BIN_SECONDS / 2));
        let was_online = |age: u32| {
            self.availability().is_some_and(|sessions| sessions.was_online(middle.before(bin * age), 2 * bin))
        };
        (0..REMEMBERED_BINS as u32).rev().map(was_online).collect()
    }

    /// How many bins have passed since the owner was first seen.
    pub(crate) fn history(&self, now: WallTime) -> usize {
        self.availability().map_or(0, |sessions| (sessions.age(now).as_secs() / BIN_SECONDS) as usize)
    }

    /// What the owner's own clients have asked.
    pub fn workload(&self) -> Option<&Workload> {
        if let Part::Workload(workload) = self.part(&Key::Workload)? { Some(workload) } else { None }
    }

    pub fn hints(&self) -> impl Iterator<Item = &HintedResult> {
        let parts = self.parts.range(Key::Hint(0)..).filter_map(|(_, record)| record.part.as_deref());
        parts.filter_map(|part| if let Part::Hint(hint) = part { Some(hint) } else { None })
    }
}
