//! What a peer has stored through effects. With its views' copies, that is all that outlasts its process.

use std::collections::BTreeMap;
use std::sync::Arc;

use trawl_model::{PeerId, WallTime};
use trawl_node::{
    Account, Catalog, Definition, Entry, FollowCheckpoint, FollowList, FollowState, Hash, MemberRecord,
    Missing, ObjectKey, Roster,
};
use trawl_replica::{Change, Metadata};
use trawl_sql::Batch;

#[derive(Default)]
pub(super) struct Disk {
    /// The members of a prebuilt network. Its peers share one copy.
    pub(super) prebuilt: Catalog,
    records: BTreeMap<PeerId, Arc<MemberRecord>>,
    definitions: BTreeMap<ObjectKey, Arc<Definition>>,
    pub(super) entries: Vec<Arc<Entry>>,
    metadata: BTreeMap<PeerId, (WallTime, Metadata)>,
    follow_lists: BTreeMap<PeerId, Arc<FollowList>>,
    /// Each one's id is its place.
    pub(super) follows: Vec<StoredFollow>,
}

/// A query that this peer follows, with what its rounds have brought in.
pub(super) struct StoredFollow {
    pub(super) first_number: u64,
    pub(super) checkpoint: Arc<FollowCheckpoint>,
    pub(super) rows: Vec<Batch>,
    /// The counted owners that an index answered for.
    pub(super) indexed: Vec<PeerId>,
    /// In the last round.
    pub(super) missing: Vec<Missing>,
    pub(super) hinted: usize,
}

impl Disk {
    /// As in the daemon, the last one written wins, whatever its version.
    pub(super) fn store_record(&mut self, record: Arc<MemberRecord>) {
        self.records.insert(record.id, record);
    }

    pub(super) fn store_definition(&mut self, definition: Arc<Definition>) {
        self.definitions.insert(definition.key.clone(), definition);
    }

    pub(super) fn store_entry(&mut self, entry: Arc<Entry>, voided: &[Hash]) {
        self.entries.retain(|stored| !voided.contains(&stored.id()));
        self.entries.push(entry);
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

    pub(super) fn store_follow_list(&mut self, coordinator: PeerId, list: Option<Arc<FollowList>>) {
        self.follow_lists.remove(&coordinator);
        self.follow_lists.extend(list.map(|list| (coordinator, list)));
    }

    /// Returns its id.
    pub(super) fn store_follow(
        &mut self,
        id: Option<u64>,
        checkpoint: Arc<FollowCheckpoint>,
        round: Option<Box<Account>>,
        rows: Vec<Batch>,
    ) -> u64 {
        let id = id.unwrap_or_else(|| {
            let (first_number, checkpoint) = (checkpoint.number, Arc::clone(&checkpoint));
            let (rows, indexed, missing, hinted) = Default::default();
            self.follows.push(StoredFollow { first_number, checkpoint, rows, indexed, missing, hinted });
            self.follows.len() as u64 - 1
        });
        let stored = &mut self.follows[id as usize];
        if checkpoint.counted.is_empty() {
            (stored.rows, stored.indexed, stored.hinted) = Default::default();
        }
        stored.checkpoint = checkpoint;
        stored.rows.extend(rows);
        if let Some(round) = round {
            stored.indexed.extend(round.pruning.pruned.iter().chain(&round.pruning.copied));
            stored.hinted += round.hinted;
            stored.missing = round.missing;
        }
        id
    }

    pub(super) fn follow_lists(&self) -> Vec<FollowList> {
        self.follow_lists.values().map(|list| FollowList::clone(list)).collect()
    }

    pub(super) fn waiting_follows(&self) -> Vec<(u64, FollowCheckpoint)> {
        let all =
            (0..).zip(&self.follows).map(|(id, stored)| (id, FollowCheckpoint::clone(&stored.checkpoint)));
        all.filter(|(_, checkpoint)| checkpoint.state == FollowState::Waiting).collect()
    }

    pub(super) fn clear_catalog(&mut self) {
        (self.prebuilt, self.records, self.definitions, self.entries, self.follow_lists) = Default::default();
    }

    pub(super) fn catalog(&self) -> Catalog {
        let members = if self.records.is_empty() {
            self.prebuilt.clone()
        } else {
            let records = self.prebuilt.members().chain(self.records.values());
            Catalog::new(records.map(|record| MemberRecord::clone(record)))
        };
        members
            .with_definitions(self.definitions.values().map(|definition| Definition::clone(definition)))
            .with_roster(Roster::new(self.entries.iter().cloned()))
    }

    pub(super) fn metadata(&self) -> impl Iterator<Item = (PeerId, WallTime, Metadata)> {
        self.metadata.iter().map(|(owner, (seen, metadata))| (*owner, *seen, metadata.clone()))
    }
}
