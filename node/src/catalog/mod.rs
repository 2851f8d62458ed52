//! The small state that all peers share and store: every enrolled owner, online or not, the indexes and the views.
//!
//! Each entry is written by its owner alone and the higher version wins, so catalogs merge in any
//! order. It is what lets a peer know whose rows an answer lacks.

mod definitions;
mod entry;
mod repair;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use trawl_index::Index;
use trawl_model::{PeerId, Random, scramble};
use trawl_replica::MemberRing;
use trawl_replica::views::View;
use trawl_sql::Schema;

pub(crate) use definitions::Version;
pub use definitions::{Definition, MAX_VIEWS, ObjectDef, ObjectKey};
pub use entry::MemberRecord;
pub(crate) use repair::{Compare, Compared, Entries, Purpose, Repair, absorb, answer, compare};

/// Equal for equal catalogs, and almost never otherwise.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest {
    pub(crate) entries: u64,
    /// Covers only who is enrolled.
    pub(crate) members: u64,
}

/// A clone shares the entries that the catalog was made with, so that thousands of simulated peers can
/// start from one snapshot.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Sorted by id.
    snapshot: Arc<[Arc<MemberRecord>]>,
    changes: BTreeMap<PeerId, Arc<MemberRecord>>,
    /// The owners in `changes` that are not in `snapshot`.
    newcomers: Vec<PeerId>,
    /// The owners that have left or been forgotten.
    removed: BTreeSet<PeerId>,
    definitions: BTreeMap<ObjectKey, Arc<Definition>>,
    digest: Digest,
    /// Lags behind until [`Catalog::ring`] is called.
    ring: MemberRing,
}

impl Digest {
    /// Adds an entry, or takes it out again.
    fn toggle(&mut self, entry: &MemberRecord) {
        self.entries ^= scramble(scramble(entry.id.0).wrapping_add(entry.version));
        self.members ^= if entry.is_tombstone() { 0 } else { scramble(entry.id.0) };
    }
}

impl Catalog {
    pub fn new(entries: impl IntoIterator<Item = MemberRecord>) -> Self {
        let by_id: BTreeMap<PeerId, MemberRecord> =
            entries.into_iter().map(|entry| (entry.id, entry)).collect();
        let mut digest = Digest::default();
        let mut snapshot: Vec<Arc<MemberRecord>> = Vec::with_capacity(by_id.len());
        for entry in by_id.into_values() {
            digest.toggle(&entry);
            snapshot.push(sharing_tables(Arc::new(entry), snapshot.last()));
        }
        let removed = snapshot.iter().filter(|entry| entry.is_tombstone()).map(|entry| entry.id).collect();
        let mut catalog = Self { snapshot: snapshot.into(), removed, digest, ..Self::default() };
        catalog.ring();
        catalog
    }

    /// The entry of an enrolled owner.
    pub fn get(&self, id: PeerId) -> Option<&Arc<MemberRecord>> {
        self.record(id).filter(|entry| !entry.is_tombstone())
    }

    pub fn is_removed(&self, id: PeerId) -> bool {
        self.removed.contains(&id)
    }

    /// An entry or a tombstone.
    pub fn record(&self, id: PeerId) -> Option<&Arc<MemberRecord>> {
        let in_snapshot =
            || Some(&self.snapshot[self.snapshot.binary_search_by_key(&id, |entry| entry.id).ok()?]);
        self.changes.get(&id).or_else(in_snapshot)
    }

    /// The owner's name, or its id if it is not known here.
    pub fn name_of(&self, id: PeerId) -> String {
        self.record(id).map_or_else(|| id.to_string(), |entry| entry.name.clone())
    }

    /// The enrolled owners.
    pub fn entries(&self) -> impl Iterator<Item = &Arc<MemberRecord>> {
        self.records().filter(|entry| !entry.is_tombstone())
    }

    fn records(&self) -> impl Iterator<Item = &Arc<MemberRecord>> {
        self.snapshot
            .iter()
            .filter(|entry| !self.changes.contains_key(&entry.id))
            .chain(self.changes.values())
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = PeerId> {
        let all = self.snapshot.iter().map(|entry| entry.id).chain(self.newcomers.iter().copied());
        all.filter(|id| !self.is_removed(*id))
    }

    pub(crate) fn ring(&mut self) -> &MemberRing {
        if self.ring.digest() != self.digest.members {
            self.ring = MemberRing::new(self.ids());
        }
        &self.ring
    }

    pub fn len(&self) -> usize {
        self.snapshot.len() + self.newcomers.len() - self.removed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn schema(&self) -> Schema {
        let warnings = self
            .entries()
            .flat_map(|entry| entry.table_warnings().map(|warning| (entry.name.as_str(), warning)));
        Schema::new(self.entries().map(|entry| (entry.name.as_str(), &*entry.tables)))
            .with_warnings(warnings)
            .with_views(self.views().map(|view| Arc::clone(&view.projection)))
    }

    /// Some owner at random. It may come up empty.
    pub(crate) fn draw(&self, random: &mut Random) -> Option<PeerId> {
        let at = random.random_range(0..(self.len() + self.removed.len()).max(1) as u64) as usize;
        let drawn = self
            .snapshot
            .get(at)
            .map(|entry| entry.id)
            .or_else(|| self.newcomers.get(at - self.snapshot.len()).copied());
        drawn.filter(|id| !self.is_removed(*id))
    }

    /// Returns the entry if it was news.
    pub(crate) fn merge(&mut self, entry: Arc<MemberRecord>) -> Option<Arc<MemberRecord>> {
        match self.record(entry.id).cloned() {
            Some(known) if known.version >= entry.version => return None,
            Some(known) => self.digest.toggle(&known),
            None => self.newcomers.push(entry.id),
        }
        self.digest.toggle(&entry);
        self.removed.extend(entry.is_tombstone().then_some(entry.id));
        let entry = sharing_tables(entry, self.changes.values().next().or(self.snapshot.first()));
        self.changes.insert(entry.id, Arc::clone(&entry));
        Some(entry)
    }
}

impl Catalog {
    pub fn with_definitions(mut self, definitions: impl IntoIterator<Item = Definition>) -> Self {
        definitions.into_iter().for_each(|definition| _ = self.define(&Arc::new(definition)));
        self
    }

    pub fn definition(&self, subject: &ObjectKey) -> Option<&Arc<Definition>> {
        self.definitions.get(subject)
    }

    /// By table and column.
    pub fn indexes(&self) -> impl Iterator<Item = &Arc<Index>> {
        self.definitions.values().filter_map(|definition| definition.index())
    }

    /// By name.
    pub fn views(&self) -> impl Iterator<Item = &Arc<View>> {
        self.definitions.values().filter_map(|definition| definition.view())
    }

    pub(crate) fn version_of(&self, subject: &ObjectKey) -> Version {
        self.definition(subject).map(|definition| definition.version).unwrap_or_default()
    }

    /// Says whether it was news.
    pub(crate) fn define(&mut self, definition: &Arc<Definition>) -> bool {
        if definition.version <= self.version_of(&definition.subject) {
            return false;
        }
        let before = self.definitions.insert(definition.subject.clone(), Arc::clone(definition));
        self.digest.entries ^= definition.version.hash() ^ before.map_or(0, |before| before.version.hash());
        true
    }
}

/// Most owners share the same tables, and one copy of their shapes will do.
fn sharing_tables(entry: Arc<MemberRecord>, other: Option<&Arc<MemberRecord>>) -> Arc<MemberRecord> {
    match other.filter(|other| !Arc::ptr_eq(&other.tables, &entry.tables) && other.tables == entry.tables) {
        Some(other) => {
            Arc::new(MemberRecord { tables: Arc::clone(&other.tables), ..Arc::unwrap_or_clone(entry) })
        }
        None => entry,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(id: u64, version: u64) -> MemberRecord {
        MemberRecord {
            version,
            ..MemberRecord::new(PeerId(id), format!("p{id}v{version}"), String::new(), Default::default())
        }
    }

    #[test]
    fn the_order_of_merges_does_not_matter() {
        let mut one = Catalog::new([entry(1, 1), entry(2, 3)]);
        let mut other = Catalog::default();
        for (id, version) in [(1, 2), (3, 1), (2, 1)] {
            one.merge(Arc::new(entry(id, version)));
        }
        for (id, version) in [(3, 1), (2, 3), (1, 1), (1, 2)] {
            assert_ne!(one.digest(), other.digest());
            other.merge(Arc::new(entry(id, version)));
        }
        assert_eq!((one.digest(), one.len()), (other.digest(), 3));
        assert_eq!([1, 2, 3].map(|id| one.name_of(PeerId(id))), ["p1v2", "p2v3", "p3v1"]);
    }

    #[test]
    fn a_removed_owner_stays_removed() {
        let mut catalog = Catalog::new([entry(1, 1), entry(2, 1)]);
        catalog.merge(Arc::new(entry(2, 1).tombstone()));
        assert!(catalog.merge(Arc::new(entry(2, 99))).is_none());
        assert_eq!((catalog.len(), catalog.ids().collect::<Vec<_>>()), (1, vec![PeerId(1)]));
        assert_eq!(catalog.ring().digest(), MemberRing::new([PeerId(1)]).digest());
    }
}
