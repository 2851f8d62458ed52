//! A member's record as `state.db` has it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Table};
use trawl_node::{FollowList, FollowSpec, MemberRecord, Signature};
use trawl_sql::TableWarning;

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredMember {
    id: PeerId,
    version: u64,
    name: String,
    address: String,
    tables: Arc<[Table]>,
    /// Format 1 had followed queries here. They are read only to migrate them.
    #[serde(default)]
    follows: Vec<FollowSpec>,
    #[serde(default)]
    warnings: Arc<[TableWarning]>,
    #[serde(default)]
    reverted: Arc<[String]>,
    #[serde(default)]
    signature: Option<Signature>,
}

impl StoredMember {
    /// Any list that its coordinator publishes has a higher version.
    pub(super) fn into_follow_list(self) -> Option<FollowList> {
        let Self { id, follows, .. } = self;
        (!follows.is_empty()).then_some(FollowList { coordinator: id, version: 0, follows, signature: None })
    }
}

impl From<MemberRecord> for StoredMember {
    fn from(
        MemberRecord { id, version, name, address, tables, warnings, reverted, signature }: MemberRecord,
    ) -> Self {
        Self { id, version, name, address, tables, follows: Vec::new(), warnings, reverted, signature }
    }
}

impl From<StoredMember> for MemberRecord {
    fn from(
        StoredMember { id, version, name, address, tables, warnings, reverted, signature, .. }: StoredMember,
    ) -> Self {
        Self { id, version, name, address, tables, warnings, reverted, signature }
    }
}
