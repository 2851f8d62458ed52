//! What a peer has stored through effects. With its views' copies, that is all that outlasts its process.

use std::collections::BTreeMap;
use std::sync::Arc;

use trawl_model::{PeerId, WallTime};
use trawl_node::{Catalog, Definition, MemberRecord, ObjectKey};
use trawl_replica::{Change, Metadata};

#[derive(Default)]
pub(super) struct Disk {
    /// The members of a prebuilt network. Its peers share one copy.
    pub(super) prebuilt: Catalog,
    records: BTreeMap<PeerId, Arc<MemberRecord>>,
    definitions: BTreeMap<ObjectKey, Arc<Definition>>,
    metadata: BTreeMap<PeerId, (WallTime, Metadata)>,
}

impl Disk {
    /// As in the daemon, the last one written wins, whatever its version.
    pub(super) fn store_record(&mut self, record: Arc<MemberRecord>) {
        self.records.insert(record.id, record);
    }

    pub(super) fn store_definition(&mut self, definition: Arc<Definition>) {
        self.definitions.insert(definition.subject.clone(), definition);
    }

    pub(super) fn store_metadata(&mut self, change: Change) {
        match change {
            Change::Keep { owner, seen, records } => {
                let stored = self.metadata.entry(owner).or_default();
                stored.0 = seen;
                stored.1.apply(records);
            }
            Change::Drop(owner) => drop(self.metadata.remove(&owner)),
        }
    }

    pub(super) fn clear_catalog(&mut self) {
        (self.prebuilt, self.records, self.definitions) = Default::default();
    }

    pub(super) fn catalog(&self) -> Catalog {
        let members = if self.records.is_empty() {
            self.prebuilt.clone()
        } else {
            let records = self.prebuilt.entries().chain(self.records.values());
            Catalog::new(records.map(|record| MemberRecord::clone(record)))
        };
        members.with_definitions(self.definitions.values().map(|definition| Definition::clone(definition)))
    }

    pub(super) fn metadata(&self) -> impl Iterator<Item = (PeerId, WallTime, Metadata)> {
        self.metadata.iter().map(|(owner, (seen, metadata))| (*owner, *seen, metadata.clone()))
    }
}
