//! The catalog itself.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use rand::RngExt;
use trawl_index::Index;
use trawl_model::{PeerId, Random};
use trawl_replica::MemberRing;
use trawl_replica::views::View;
use trawl_sql::{OwnerKey, Schema, VirtualView};

use super::{
    Authority, Change, Definition, DefinitionVersion, Digests, Entry, MemberRecord, ObjectDef, ObjectKey,
    Roster, Subject,
};
use crate::wire::{Hash, Keys};

/// Columns that have, or have had, an automatic index.
const MAX_UNSIGNED_DEFINITIONS: usize = 1024;

/// A clone shares the records that the catalog was made with, so that thousands of simulated peers can
/// start from one snapshot.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Sorted by id.
    snapshot: Arc<[Arc<MemberRecord>]>,
    changes: BTreeMap<PeerId, Arc<MemberRecord>>,
    /// The owners in `changes` that are not in `snapshot`.
    newcomers: Vec<PeerId>,
    /// The owners whose records are here, but that are no members. Those records are in no digest.
    removed: BTreeSet<PeerId>,
    roster: Roster,
    /// The owners that have restricted tables.
    restricting: BTreeSet<PeerId>,
    definitions: BTreeMap<ObjectKey, Arc<Definition>>,
    digests: Digests,
    /// Made when it is first needed after a change.
    schema: OnceLock<Arc<Schema>>,
    /// Lags behind until [`Catalog::ring`] is called.
    ring: MemberRing,
}

/// What has come of some entries.
#[derive(Default)]
pub(crate) struct Accepted {
    /// Each with those that it has voided.
    pub(crate) entries: Vec<(Arc<Entry>, Vec<Hash>)>,
    pub(crate) removed: Vec<PeerId>,
    /// In place of each definition that is void, one that is as if none had been made.
    pub(crate) undefined: Vec<Arc<Definition>>,
}

impl Catalog {
    pub fn new(records: impl IntoIterator<Item = MemberRecord>) -> Self {
        let by_id: BTreeMap<PeerId, MemberRecord> =
            records.into_iter().map(|record| (record.id, record)).collect();
        let mut digests = Digests::default();
        let mut snapshot: Vec<Arc<MemberRecord>> = Vec::with_capacity(by_id.len());
        for record in by_id.into_values() {
            digests.toggle(&record);
            snapshot.push(sharing_tables(Arc::new(record), snapshot.last()));
        }
        let restricting = snapshot
            .iter()
            .filter(|record| !record.restrictions.all().is_empty())
            .map(|record| record.id)
            .collect();
        let mut catalog = Self { snapshot: snapshot.into(), restricting, digests, ..Self::default() };
        catalog.review_all();
        catalog.ring();
        catalog
    }

    /// The record of a member.
    pub fn get(&self, id: PeerId) -> Option<&Arc<MemberRecord>> {
        self.record(id).filter(|_| !self.removed.contains(&id))
    }

    /// A peer that is not known here is taken to be.
    pub(crate) fn is_dialable(&self, id: PeerId) -> bool {
        self.record(id).is_none_or(|record| record.access.is_dialable)
    }

    pub fn is_removed(&self, id: PeerId) -> bool {
        self.removed.contains(&id) || self.roster.is_removed(id)
    }

    /// Also of an owner that is removed.
    pub fn record(&self, id: PeerId) -> Option<&Arc<MemberRecord>> {
        let in_snapshot =
            || Some(&self.snapshot[self.snapshot.binary_search_by_key(&id, |record| record.id).ok()?]);
        self.changes.get(&id).or_else(in_snapshot)
    }

    /// The owner's name, or its id if it is not known here.
    pub fn name_of(&self, id: PeerId) -> String {
        self.record(id).map_or_else(|| id.to_string(), |record| record.name.clone())
    }

    pub fn members(&self) -> impl Iterator<Item = &Arc<MemberRecord>> {
        self.records().filter(|record| !self.removed.contains(&record.id))
    }

    /// Also those of owners that are removed.
    pub fn records(&self) -> impl Iterator<Item = &Arc<MemberRecord>> {
        self.snapshot
            .iter()
            .filter(|record| !self.changes.contains_key(&record.id))
            .chain(self.changes.values())
    }

    pub(crate) fn restricting(&self) -> impl Iterator<Item = &MemberRecord> {
        self.restricting.iter().filter_map(|id| self.get(*id)).map(Arc::as_ref)
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = PeerId> {
        let all = self.snapshot.iter().map(|record| record.id).chain(self.newcomers.iter().copied());
        all.filter(|id| !self.removed.contains(id))
    }

    pub(crate) fn ring(&mut self) -> &MemberRing {
        if self.ring.digest() != self.digests.members {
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

    pub fn digests(&self) -> Digests {
        self.digests
    }

    /// Whether the key could be the member's: it is, or none is known.
    pub(crate) fn may_have_key(&self, id: PeerId, key: &[u8]) -> bool {
        self.record(id)
            .and_then(|record| record.signature.as_ref())
            .is_none_or(|signature| signature.key == key)
    }

    /// The same one until a schema or a definition changes.
    pub fn schema(&self) -> Arc<Schema> {
        Arc::clone(self.schema.get_or_init(|| Arc::new(self.build_schema())))
    }

    fn build_schema(&self) -> Schema {
        let sharers = || self.members().filter(|record| !self.is_reader(record.id));
        let warnings = sharers()
            .flat_map(|record| record.table_warnings().map(|warning| (record.name.as_str(), warning)));
        let owners = self.definitions().filter_map(|definition| match &definition.value {
            ObjectDef::TableOwners(owners) => Some(owners.clone()),
            _ => None,
        });
        Schema::new(sharers().map(|record| (record.name.as_str(), &*record.tables)))
            .with_owners(owners)
            .with_keys(OwnerKey::merged(self.key_declarations().map(|(_, key)| key)))
            .with_warnings(warnings)
            .with_restricted(self.restricting().flat_map(|record| record.restrictions.limited()))
            .with_views(self.views().map(|view| Arc::clone(&view.projection)))
            .with_virtual_views(self.virtual_views().cloned())
    }

    /// Some owner at random. It may come up empty.
    pub(crate) fn draw(&self, random: &mut Random) -> Option<PeerId> {
        let at = random.random_range(0..(self.len() + self.removed.len()).max(1) as u64) as usize;
        let drawn = self
            .snapshot
            .get(at)
            .map(|record| record.id)
            .or_else(|| self.newcomers.get(at - self.snapshot.len()).copied());
        drawn.filter(|id| !self.is_removed(*id))
    }

    /// Returns the record if it was news.
    pub(crate) fn merge(&mut self, record: Arc<MemberRecord>) -> Option<Arc<MemberRecord>> {
        let schemas = self.digests.schemas;
        match self.record(record.id).cloned() {
            Some(known) if known.version >= record.version => return None,
            Some(_) if self.removed.remove(&record.id) => {}
            Some(known) => self.digests.toggle(&known),
            None => self.newcomers.push(record.id),
        }
        self.digests.toggle(&record);
        if self.digests.schemas != schemas {
            self.schema.take();
        }
        self.restricting.remove(&record.id);
        self.restricting.extend((!record.restrictions.all().is_empty()).then_some(record.id));
        let record = sharing_tables(record, self.changes.values().next().or(self.snapshot.first()));
        self.changes.insert(record.id, Arc::clone(&record));
        self.review(record.id);
        Some(record)
    }
}

impl Catalog {
    pub fn with_roster(mut self, roster: Roster) -> Self {
        (self.digests.roster, self.roster) = (roster.digest(), roster);
        if self.digests.roster != 0 {
            self.review_all();
            self.drop_void_definitions();
        }
        self
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub(crate) fn has_removed(&self) -> bool {
        !self.removed.is_empty()
    }

    /// Those that are gone, but could still sign. That does not matter while the network key would let them in again.
    pub(crate) fn unconfirmed_removals(&self) -> impl Iterator<Item = PeerId> {
        let roster = &self.roster;
        let is_certified = |id: &PeerId| {
            roster.standing(*id).is_some()
                || (roster.is_locked() && roster.honours_network_key(&Subject { id: *id, key: None }))
        };
        let is_old =
            |id: &PeerId| !roster.is_removed(*id) && self.record(*id).is_some_and(|it| it.is_tombstone());
        roster.departed().filter(is_certified).chain(self.removed.iter().copied().filter(is_old))
    }

    /// Takes those that are news and valid. `network` is the network's public key.
    pub(crate) fn accept(&mut self, keys: &dyn Keys, network: &[u8], entries: &[Arc<Entry>]) -> Accepted {
        let mut accepted = Vec::new();
        // An entry may have been void only because of one that a later entry has voided.
        for _ in 0..2 {
            let new = entries
                .iter()
                .filter_map(|it| Some((Arc::clone(it), self.roster.accept(keys, network, it)?)));
            accepted.extend(new);
            if accepted.iter().all(|(_, voided): &(_, Vec<Hash>)| voided.is_empty()) {
                break;
            }
        }
        if accepted.is_empty() {
            return Accepted::default();
        }
        self.roster.settle();
        self.digests.roster = self.roster.digest();
        self.schema.take();
        let concerns_all =
            accepted.iter().any(|(it, voided)| !voided.is_empty() || matches!(it.change, Change::Lock(_)));
        let removed = if concerns_all {
            self.review_all()
        } else {
            accepted.iter().filter_map(|(entry, _)| entry.member()).filter(|id| self.review(*id)).collect()
        };
        Accepted { entries: accepted, removed, undefined: self.drop_void_definitions() }
    }

    /// Returns the owners that are thereby removed.
    fn review_all(&mut self) -> Vec<PeerId> {
        let changed = self.records().filter(|it| self.is_members(it) == self.removed.contains(&it.id));
        let changed: Vec<PeerId> = changed.map(|record| record.id).collect();
        changed.into_iter().filter(|id| self.review(*id)).collect()
    }

    /// Brings `removed` up to date for one owner, and says whether that is thereby removed.
    fn review(&mut self, id: PeerId) -> bool {
        let Some(record) = self.record(id).cloned() else { return false };
        let is_member = self.is_members(&record);
        let has_changed = if is_member { self.removed.remove(&id) } else { self.removed.insert(id) };
        if has_changed {
            self.digests.toggle(&record);
            self.schema.take();
        }
        has_changed && !is_member
    }

    fn drop_void_definitions(&mut self) -> Vec<Arc<Definition>> {
        let is_void = |it: &Definition| {
            it.approval.as_ref().is_some_and(|it| !self.roster.still_holds(&it.proof, None))
        };
        let mut undefined = Vec::new();
        for (key, void) in self.definitions.extract_if(.., |_, definition| is_void(definition)) {
            self.digests.definitions ^= void.version.hash();
            let version = DefinitionVersion::default();
            undefined.push(Arc::new(Definition { key, version, value: ObjectDef::Unset, approval: None }));
        }
        undefined
    }

    /// Signs what an earlier release has stored, so that other peers accept it. Returns the definitions among that.
    pub(crate) fn sign_unsigned(
        &mut self,
        keys: &dyn Keys,
        network: &dyn Keys,
        me: PeerId,
    ) -> Vec<Arc<Definition>> {
        let unsigned = self.members().filter(|it| it.signature.is_none() && it.certificate.is_none());
        for record in Vec::from_iter(unsigned.cloned()) {
            let certificate = Some(record.subject().certify(network));
            self.changes
                .insert(record.id, Arc::new(MemberRecord { certificate, ..Arc::unwrap_or_clone(record) }));
        }
        let unsigned = self.definitions.values_mut().filter(|it| it.approval.is_none() && !it.is_automatic());
        let sign = |definition: &mut Arc<Definition>| {
            let authority = Authority::Network(Subject::new(me, &keys.public_key()).certify(network));
            *definition = Arc::new(Definition::clone(definition).approved(keys, me, authority));
            Arc::clone(definition)
        };
        unsigned.map(sign).collect()
    }
}

impl Catalog {
    pub fn with_definitions(mut self, definitions: impl IntoIterator<Item = Definition>) -> Self {
        definitions.into_iter().for_each(|definition| _ = self.define(&Arc::new(definition)));
        self
    }

    pub fn definition(&self, key: &ObjectKey) -> Option<&Arc<Definition>> {
        self.definitions.get(key)
    }

    pub(super) fn definitions(&self) -> impl Iterator<Item = &Arc<Definition>> {
        self.definitions.values()
    }

    /// By table and column.
    pub fn indexes(&self) -> impl Iterator<Item = &Arc<Index>> {
        self.definitions.values().filter_map(|definition| definition.index())
    }

    /// By name.
    pub fn views(&self) -> impl Iterator<Item = &Arc<View>> {
        self.definitions.values().filter_map(|definition| definition.view())
    }

    /// By name.
    pub fn virtual_views(&self) -> impl Iterator<Item = &Arc<VirtualView>> {
        self.definitions.values().filter_map(|definition| match &definition.value {
            ObjectDef::VirtualView(view) => Some(view),
            _ => None,
        })
    }

    /// Those that overlap are one key in the [schema](Self::schema).
    pub fn key_declarations(&self) -> impl Iterator<Item = (&ObjectKey, &OwnerKey)> {
        self.definitions.iter().filter_map(|(id, definition)| match &definition.value {
            ObjectDef::OwnerKey(key) => Some((id, key)),
            _ => None,
        })
    }

    /// Any member can make a definition that no admin has signed, so those are bounded.
    pub(crate) fn has_room_for(&self, definition: &Definition) -> bool {
        definition.approval.is_some()
            || self.definitions.contains_key(&definition.key)
            || self.definitions().filter(|known| known.approval.is_none()).count() < MAX_UNSIGNED_DEFINITIONS
    }

    pub(crate) fn version_of(&self, key: &ObjectKey) -> DefinitionVersion {
        self.definition(key).map(|definition| definition.version).unwrap_or_default()
    }

    /// Says whether it was news.
    pub(crate) fn define(&mut self, definition: &Arc<Definition>) -> bool {
        if definition.version <= self.version_of(&definition.key) {
            return false;
        }
        self.schema.take();
        let before = self.definitions.insert(definition.key.clone(), Arc::clone(definition));
        self.digests.definitions ^=
            definition.version.hash() ^ before.map_or(0, |before| before.version.hash());
        true
    }
}

/// Most owners share the same tables, and one copy of their shapes will do.
fn sharing_tables(record: Arc<MemberRecord>, other: Option<&Arc<MemberRecord>>) -> Arc<MemberRecord> {
    match other.filter(|other| !Arc::ptr_eq(&other.tables, &record.tables) && other.tables == record.tables) {
        Some(other) => {
            Arc::new(MemberRecord { tables: Arc::clone(&other.tables), ..Arc::unwrap_or_clone(record) })
        }
        None => record,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(id: u64, version: u64) -> MemberRecord {
        MemberRecord {
            version,
            ..MemberRecord::new(PeerId(id), format!("p{id}v{version}"), String::new(), Default::default())
        }
    }

    #[test]
    fn the_order_of_merges_does_not_matter() {
        let mut one = Catalog::new([record(1, 1), record(2, 3)]);
        let mut other = Catalog::default();
        for (id, version) in [(1, 2), (3, 1), (2, 1)] {
            one.merge(Arc::new(record(id, version)));
        }
        for (id, version) in [(3, 1), (2, 3), (1, 1), (1, 2)] {
            assert_ne!(one.digests(), other.digests());
            other.merge(Arc::new(record(id, version)));
        }
        assert_eq!((one.digests(), one.len()), (other.digests(), 3));
        assert_eq!([1, 2, 3].map(|id| one.name_of(PeerId(id))), ["p1v2", "p2v3", "p3v1"]);
    }

    #[test]
    fn a_new_address_changes_no_digest_that_a_query_depends_on() {
        let mut catalog = Catalog::new([record(1, 1)]);
        let (before, schema) = (catalog.digests(), catalog.schema());
        catalog.merge(Arc::new(MemberRecord {
            version: 2,
            address: "elsewhere:1".to_owned(),
            ..record(1, 1)
        }));
        assert!(
            catalog.digests().fingerprint() == before.fingerprint()
                && catalog.digests().all() != before.all()
        );
        assert!(Arc::ptr_eq(&catalog.schema(), &schema));
        catalog.merge(Arc::new(record(1, 3)));
        assert!(catalog.digests().members == before.members && catalog.digests().schemas != before.schemas);
        assert!(!Arc::ptr_eq(&catalog.schema(), &schema));
    }

    #[test]
    fn keys_that_are_declared_at_once_keep_every_column() {
        let key = |columns: &[&str]| {
            let column = |name: &&str| trawl_sql::KeyColumn { table: "t".into(), column: (*name).into() };
            OwnerKey { columns: columns.iter().map(column).collect() }
        };
        let declare = |id: u64, columns: &[&str]| Definition {
            key: ObjectKey::OwnerKey(id),
            version: DefinitionVersion::default().next(true, id),
            value: ObjectDef::OwnerKey(key(columns)),
            approval: None,
        };
        let (one, other) = (declare(1, &["a", "b"]), declare(2, &["c", "b"]));
        for order in [[one.clone(), other.clone()], [other, one]] {
            assert_eq!(Catalog::default().with_definitions(order).schema().keys(), [key(&["a", "b", "c"])]);
        }
    }

    #[test]
    fn a_removed_owner_stays_removed() {
        let mut catalog = Catalog::new([record(1, 1), record(2, 1)]);
        catalog.merge(Arc::new(record(2, u64::MAX)));
        assert!(catalog.merge(Arc::new(record(2, 99))).is_none());
        assert_eq!((catalog.len(), catalog.ids().collect::<Vec<_>>()), (1, vec![PeerId(1)]));
        assert_eq!(catalog.ring().digest(), MemberRing::new([PeerId(1)]).digest());
    }
}
