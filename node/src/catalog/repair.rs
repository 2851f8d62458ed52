//! Brings two catalogs into agreement: one side lists its versions, and each sends what the other lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::AbsenceBitmap;

use super::{Catalog, Definition, DefinitionVersion, Entry, MemberRecord, ObjectKey};
use crate::wire::{Kind, ScatterId, Traffic, Wire, codec};

/// Records are sent in pages of about this size.
const PAGE_BYTES: usize = 1 << 20;
/// In place of the version of an owner that is removed.
const UNWANTED: u64 = u64::MAX;
/// Ticks for which a digest must be still before a difference is repaired. One that an announcement in flight has
/// caused goes away by itself.
const STILL_TICKS: u32 = 2;
/// Ticks after which a difference is repaired even though the digest keeps changing.
const OVERDUE_TICKS: u32 = 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct CompareCatalog {
    pub(crate) requester: Requester,
    versions: Vec<(PeerId, u64)>,
    definitions: BTreeMap<ObjectKey, DefinitionVersion>,
    entries: BTreeSet<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CatalogDelta {
    pub(crate) records: Vec<Arc<MemberRecord>>,
    pub(crate) definitions: Vec<Arc<Definition>>,
    pub(crate) entries: Vec<Arc<Entry>>,
    /// Absent when this only delivers records that were wanted.
    pub(crate) comparison: Option<Comparison>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Comparison {
    pub(crate) requester: Requester,
    wanted: Vec<PeerId>,
    /// The answering peer's own, so that it can be sent any later ones.
    definitions: BTreeMap<ObjectKey, DefinitionVersion>,
    entries: BTreeSet<u64>,
    pub(crate) has_more: bool,
    pub(crate) is_in_overlay: bool,
    /// Who is offline and as of how long ago, for a peer that is starting.
    pub(crate) liveness: Option<(AbsenceBitmap, Duration)>,
}

/// Who is waiting for a comparison to end.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Requester {
    Repair,
    Startup,
    Scatter(ScatterId),
}

impl Wire for CompareCatalog {
    const KIND: Kind = Kind(10);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl Wire for CatalogDelta {
    const KIND: Kind = Kind(11);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl CompareCatalog {
    pub(crate) fn new(catalog: &Catalog, requester: Requester) -> Self {
        let version =
            |record: &MemberRecord| if catalog.is_removed(record.id) { UNWANTED } else { record.version };
        let versions = catalog.records().map(|record| (record.id, version(record))).collect();
        Self { requester, versions, definitions: definition_versions(catalog), entries: entry_ids(catalog) }
    }

    pub(crate) fn answer(
        self,
        catalog: &Catalog,
        sender: PeerId,
        is_in_overlay: bool,
        liveness: Option<(AbsenceBitmap, Duration)>,
    ) -> CatalogDelta {
        let theirs: BTreeMap<PeerId, u64> = self.versions.into_iter().collect();
        // A peer whose folder has been restored may have given its own record a version that another already had.
        let is_due = |record: &&Arc<MemberRecord>| {
            theirs.get(&record.id) < Some(&record.version) || record.id == sender
        };
        let (records, has_more) = page(catalog.members().filter(is_due));
        let (entries, has_more_entries) = entries_besides(catalog, &self.entries);
        let is_wanted = |(id, version): &(&PeerId, &u64)| {
            **version != UNWANTED && catalog.record(**id).is_none_or(|own| own.version < **version)
        };
        let comparison = Comparison {
            requester: self.requester,
            wanted: theirs.iter().filter(is_wanted).map(|(id, _)| *id).collect(),
            definitions: definition_versions(catalog),
            entries: entry_ids(catalog),
            has_more: has_more || has_more_entries,
            is_in_overlay,
            liveness,
        };
        CatalogDelta {
            records,
            definitions: definitions_after(catalog, &self.definitions),
            entries,
            comparison: Some(comparison),
        }
    }
}

impl Comparison {
    /// What the answering peer lacks, if anything.
    pub(crate) fn wanted(&self, catalog: &Catalog) -> Option<CatalogDelta> {
        let (records, _) = page(self.wanted.iter().filter_map(|id| catalog.get(*id)));
        let (entries, _) = entries_besides(catalog, &self.entries);
        let definitions = definitions_after(catalog, &self.definitions);
        (!records.is_empty() || !definitions.is_empty() || !entries.is_empty()).then_some(CatalogDelta {
            records,
            definitions,
            entries,
            comparison: None,
        })
    }
}

fn entry_ids(catalog: &Catalog) -> BTreeSet<u64> {
    catalog.roster().entries().map(|entry| entry.id().short()).collect()
}

fn entries_besides(catalog: &Catalog, theirs: &BTreeSet<u64>) -> (Vec<Arc<Entry>>, bool) {
    page(catalog.roster().entries().filter(|entry| !theirs.contains(&entry.id().short())))
}

fn definition_versions(catalog: &Catalog) -> BTreeMap<ObjectKey, DefinitionVersion> {
    catalog.definitions().map(|definition| (definition.key.clone(), definition.version)).collect()
}

fn definitions_after(
    catalog: &Catalog,
    theirs: &BTreeMap<ObjectKey, DefinitionVersion>,
) -> Vec<Arc<Definition>> {
    catalog.definitions().filter(|own| theirs.get(&own.key) < Some(&own.version)).cloned().collect()
}

/// The first that fit one message, and whether any are left.
pub(crate) fn page<'a, T: Serialize + 'a>(items: impl Iterator<Item = &'a Arc<T>>) -> (Vec<Arc<T>>, bool) {
    let (mut page, mut size) = (Vec::new(), 0);
    for item in items {
        if size >= PAGE_BYTES {
            return (page, true);
        }
        size += codec::encode_any_size(item).len();
        page.push(Arc::clone(item));
    }
    (page, false)
}

/// Watches a digest on neighbours' pings, and says when it has differed for long enough to repair that.
#[derive(Default)]
pub(crate) struct RepairTrigger {
    differing: Option<(PeerId, u64)>,
    ticks_differing: u32,
    digest_at_last_tick: u64,
    ticks_still: u32,
}

impl RepairTrigger {
    pub(crate) fn observe(&mut self, own: u64, peer: PeerId, theirs: u64) {
        if theirs != own {
            self.differing = Some((peer, theirs));
        } else {
            self.differing.take_if(|(suspect, _)| *suspect == peer);
        }
    }

    /// The peer to compare with now, if any.
    pub(crate) fn tick(&mut self, own: u64) -> Option<PeerId> {
        self.ticks_still =
            if own == self.digest_at_last_tick { self.ticks_still.saturating_add(1) } else { 0 };
        self.digest_at_last_tick = own;
        self.differing.take_if(|(_, theirs)| *theirs == own);
        self.ticks_differing = if self.differing.is_some() { self.ticks_differing + 1 } else { 0 };
        let is_due = self.ticks_still >= STILL_TICKS || self.ticks_differing >= OVERDUE_TICKS;
        let (peer, _) = self.differing.take_if(|_| is_due)?;
        self.ticks_differing = 0;
        Some(peer)
    }
}
