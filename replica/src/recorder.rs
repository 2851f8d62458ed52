//! Keeps this peer's own metadata true, while changing no more of it than is worth sending.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::WallTime;
use trawl_sql::{TableStats, Workload};

use crate::availability::Availability;
use crate::metadata::{HintedResult, Key, Metadata, MetadataRecord, Part, ReplicationConfig};
use crate::updates::Day;

const TICK_SECONDS: u64 = 5;
/// How often the end of the current spell online is sent.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(300);
/// Histograms are replaced once one row in this many has changed: as much as one of their buckets holds.
const DRIFT_DIVISOR: u64 = 500;
/// Replacing histograms may take this fraction of the bandwidth cap, after a first burst.
const CAP_DIVISOR: u64 = 32;
const BURST_BYTES: i64 = 8 << 20;
const MAX_DEPOSITS: u8 = 64;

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

    /// `surveys` has every shared table.
    pub(crate) fn analyzed(&mut self, own: &Metadata, now: WallTime, surveys: Vec<TableStats>) -> Vec<Edit> {
        let is_current = |key: &Key| {
            let survey =
                key.table().map(|table| surveys.iter().find(|s| s.table.eq_ignore_ascii_case(table)));
            match (key, survey) {
                (Key::Histogram(_, column), Some(Some(survey))) => {
                    survey.histograms.iter().any(|(name, _)| name.eq_ignore_ascii_case(column))
                }
                (_, survey) => survey.is_none_or(|found| found.is_some()),
            }
        };
        let mut edits: Vec<Edit> =
            own.records().filter(|r| !is_current(&r.key)).map(|r| (r.key.clone(), None)).collect();
        let mut drift_before = std::mem::take(&mut self.drift);
        for survey in surveys {
            let table = survey.table.to_ascii_lowercase();
            // After a restart only the number of rows shows what happened meanwhile.
            let changes = survey
                .changes
                .unwrap_or_else(|| own.rows(&table).map_or(0, |rows| rows.abs_diff(survey.rows)));
            if changes > 0 {
                let day = Day::record(own.day(&table, Day::slot(now)), now, changes);
                edits.push((Key::Updates(table.clone(), Day::slot(now)), Some(Part::Updates(day))));
            }
            edits.push((Key::Rows(table.clone()), Some(Part::Rows(survey.rows))));
            let drift = drift_before.remove(&table).map_or(0, |(drift, _)| drift) + changes;
            if survey.changes.is_none()
                || survey.histograms.iter().any(|(column, _)| own.histogram(&table, column).is_none())
            {
                edits.extend(histogram_edits(survey));
            } else {
                self.drift.insert(table, (drift, (drift * DRIFT_DIVISOR > survey.rows).then_some(survey)));
            }
        }
        edits.extend(self.release_histograms(own.policy().replicas));
        edits
    }

    fn release_histograms(&mut self, replicas: u8) -> Vec<Edit> {
        let mut edits = Vec::new();
        for (drift, held_back) in self.drift.values_mut() {
            if let Some(survey) = held_back.take_if(|_| self.credit > 0) {
                let size: usize = survey.histograms.iter().map(|(_, histogram)| histogram.size()).sum();
                (*drift, self.credit) = (0, self.credit - size as i64 * i64::from(replicas));
                edits.extend(histogram_edits(survey));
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

/// Slots are reused, so that removed deposits do not pile up. With none free, nothing is deposited.
pub(crate) fn place(own: &Metadata, deposit: HintedResult) -> Option<Edit> {
    let free = (0..MAX_DEPOSITS).map(Key::Deposit).find(|key| own.part(key).is_none())?;
    Some((free, Some(Part::Deposit(deposit))))
}
