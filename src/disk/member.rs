//! A member's record as `state.db` has it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Table};
use trawl_node::{Access, FollowList, FollowSpec, MemberRecord, Signature};
use trawl_sql::TableWarning;

use super::grant::StoredRestrictions;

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
    restrictions: StoredRestrictions,
    #[serde(default)]
    reverted: Arc<[String]>,
    #[serde(default)]
    certificate: Option<Signature>,
    #[serde(default)]
    signature: Option<Signature>,
    #[serde(default)]
    access: Option<StoredAccess>,
}

#[derive(Serialize, Deserialize)]
struct StoredAccess {
    is_dialable: bool,
    relays: Vec<PeerId>,
    offers_relay: bool,
    release: String,
}

impl StoredMember {
    /// Any list that its coordinator publishes has a higher version.
    pub(super) fn into_follow_list(self) -> Option<FollowList> {
        let Self { id, follows, .. } = self;
        (!follows.is_empty()).then_some(FollowList { coordinator: id, version: 0, follows, signature: None })
    }
}

impl From<MemberRecord> for StoredMember {
    fn from(record: MemberRecord) -> Self {
        let MemberRecord {
            id,
            version,
            name,
            address,
            access,
            tables,
            warnings,
            restrictions,
            reverted,
            certificate,
            signature,
        } = record;
        let Access { is_dialable, relays, offers_relay, release } = access;
        let access = Some(StoredAccess { is_dialable, relays, offers_relay, release });
        Self {
            id,
            version,
            name,
            address,
            tables,
            follows: Vec::new(),
            warnings,
            restrictions: (&restrictions).into(),
            reverted,
            certificate,
            signature,
            access,
        }
    }
}

impl From<StoredMember> for MemberRecord {
    fn from(stored: StoredMember) -> Self {
        let StoredMember {
            id,
            version,
            name,
            address,
            tables,
            warnings,
            restrictions,
            reverted,
            certificate,
            signature,
            access,
            ..
        } = stored;
        let access = access.map_or_else(
            Access::default,
            |StoredAccess { is_dialable, relays, offers_relay, release }| Access {
                is_dialable,
                relays,
                offers_relay,
                release,
            },
        );
        let restrictions = (&restrictions).into();
        Self {
            id,
            version,
            name,
            address,
            access,
            tables,
            warnings,
            restrictions,
            reverted,
            certificate,
            signature,
        }
    }
}
