//! Keeps this peer's own metadata current, while changing no more of it than is worth sending.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::WallTime;
use trawl_sql::{TableStats, Workload};

use crate::availability::Availability;
use crate::metadata::{HintedResult, Key, Metadata, MetadataRecord, Part, ReplicationConfig};
use crate::updates::Day;

const TICK_SECONDS: u64 = 5;
/// How often the end of the current session online is sent.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(300);
/// Histograms are replaced once one row in this many has changed: as much as one of their buckets holds.
const DRIFT_DIVISOR: u64 = 500;
/// Replacing histograms may take this fraction of the bandwidth cap, after a first burst.
const CAP_DIVISOR: u64 = 32;
const BURST_BYTES: i64 = 8 << 20;
const MAX_HINTS: u8 = 64;

/// What to put under a key, or `None` to remove it.
pub(crate) type Edit = (Key, Option<Part>);

pub(crate) struct Recorder {
    /// The first version of this run. A crash may have lost versions that replicas have seen.
    floor: u64,
    availability: Availability,
    presence_sent: WallTime,
    /// It is sent along with the availability.
    pub(crate) workload: Workload,
    /// For each table, its rows changed since its histograms were made, and newer ones held back.
    drift: BTreeMap<String, (u64, Option<TableStats>)>,
    credit: i64,
    credited: WallTime,
}

impl Recorder {
    pub(crate) fn new(own: &Metadata, incarnation: u32) -> Self {
        Self {
            floor: u64::from(incarnation) << 32,
            availability: own.availability().cloned().unwrap_or_default(),
            presence_sent: WallTime::default(),
            workload: own.workload().cloned().unwrap_or_default(),
            drift: BTreeMap::new(),
            credit: BURST_BYTES,
            credited: WallTime::default(),
        }
    }

    /// Stamps the edits that change something.
    pub(crate) fn stamp(&self, own: &Metadata, edits: Vec<Edit>) -> Vec<MetadataRecord> {
        let changing = edits.into_iter().filter(|(key, part)| own.part(key) != part.as_ref());
        let versions = own.version().max(self.floor).saturating_add(1)..=u64::MAX;
        changing
            .zip(versions)
            .map(|((key, part), version)| MetadataRecord { key, version, part: part.map(Arc::new) })
            .collect()
    }

    pub(crate) fn is_due(&self, now: WallTime) -> bool {
        now.0.abs_diff(self.credited.0) >= TICK_SECONDS
    }

    pub(crate) fn tick(&mut self, own: &Metadata, now: WallTime, is_in_touch: bool) -> Vec<Edit> {
        let ReplicationConfig { replicas, bandwidth_cap } = own.policy();
        let earned = now.since(self.credited).as_secs().saturating_mul(bandwidth_cap / CAP_DIVISOR);
        (self.credit, self.credited) = (self.credit.saturating_add_unsigned(earned).min(BURST_BYTES), now);
        let mut edits = self.release_histograms(replicas);
        if is_in_touch
            && (self.availability.record(now) || now.since(self.presence_sent) >= PRESENCE_INTERVAL)
        {
            self.presence_sent = now;
            edits.push((Key::Availability, Some(Part::Availability(self.availability.clone()))));
            edits.extend(self.workload_edit());
        }
        edits
    }

    pub(crate) fn workload_edit(&self) -> Option<Edit> {
        (self.workload != Workload::default())
            .then(|| (Key::Workload, Some(Part::Workload(self.workload.clone()))))
    }

    /// `tables` has every shared table.
    pub(crate) fn analyzed(&mut self, own: &Metadata, now: WallTime, tables: Vec<TableStats>) -> Vec<Edit> {
        let is_current = |key: &Key| {
            let stats = key.table().map(|table| tables.iter().find(|s| s.table.eq_ignore_ascii_case(table)));
            match (key, stats) {
                (Key::Histogram(_, column), Some(Some(stats))) => {
                    stats.histograms.iter().any(|(name, _)| name.eq_ignore_ascii_case(column))
                }
                (_, stats) => stats.is_none_or(|found| found.is_some()),
            }
        };
        let mut edits: Vec<Edit> =
            own.records().filter(|r| !is_current(&r.key)).map(|r| (r.key.clone(), None)).collect();
        let mut drift_before = std::mem::take(&mut self.drift);
        for stats in tables {
            let table = stats.table.to_ascii_lowercase();
            // After a restart only the number of rows shows what happened meanwhile.
            let changes =
                stats.changes.unwrap_or_else(|| own.rows(&table).map_or(0, |rows| rows.abs_diff(stats.rows)));
            if changes > 0 {
                let day = Day::record(own.day(&table, Day::slot(now)), now, changes);
                edits.push((Key::Updates(table.clone(), Day::slot(now)), Some(Part::Updates(day))));
            }
            edits.push((Key::Rows(table.clone()), Some(Part::Rows(stats.rows))));
            let drift = drift_before.remove(&table).map_or(0, |(drift, _)| drift) + changes;
            if stats.changes.is_none()
                || stats.histograms.iter().any(|(column, _)| own.histogram(&table, column).is_none())
            {
                edits.extend(histogram_edits(stats));
            } else {
                self.drift.insert(table, (drift, (drift * DRIFT_DIVISOR > stats.rows).then_some(stats)));
            }
        }
        edits.extend(self.release_histograms(own.policy().replicas));
        edits
    }

    pub(crate) fn forget_tables(&mut self, is_it: impl Fn(&str) -> bool) {
        self.drift.retain(|table, _| !is_it(table));
    }

    fn release_histograms(&mut self, replicas: u8) -> Vec<Edit> {
        let mut edits = Vec::new();
        for (drift, held_back) in self.drift.values_mut() {
            if let Some(stats) = held_back.take_if(|_| self.credit > 0) {
                let size: usize = stats.histograms.iter().map(|(_, histogram)| histogram.size()).sum();
                (*drift, self.credit) = (0, self.credit - size as i64 * i64::from(replicas));
                edits.extend(histogram_edits(stats));
            }
        }
        edits
    }
}

fn histogram_edits(TableStats { table, histograms, .. }: TableStats) -> impl Iterator<Item = Edit> {
    let table = table.to_ascii_lowercase();
    histograms.into_iter().map(move |(column, h)| {
        (Key::Histogram(table.clone(), column.to_ascii_lowercase()), Some(Part::Histogram(h)))
    })
}

/// Slots are reused, so that removed hints do not accumulate. With none free, the hint is dropped.
pub(crate) fn place(own: &Metadata, hint: HintedResult) -> Option<Edit> {
    let free = (0..MAX_HINTS).map(Key::Hint).find(|key| own.part(key).is_none())?;
    Some((free, Some(Part::Hint(hint))))
}
