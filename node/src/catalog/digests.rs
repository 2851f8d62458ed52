//! Short summaries of a catalog. Each is equal for equal contents, and almost never otherwise.

use serde::{Deserialize, Serialize};
use trawl_model::scramble;

use super::MemberRecord;
use crate::wire::codec;

/// One for each part, so that a change voids only what depends on that part.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Digests {
    /// Who is a member.
    pub members: u64,
    /// Their names, tables and grants.
    pub schemas: u64,
    /// Indexes, views and settings.
    pub definitions: u64,
    /// Tickets, roles and groups.
    pub roster: u64,
    /// Any change to a record, such as a new address. No query depends on it.
    versions: u64,
}

/// What two peers must agree on to mean the same by a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub(crate) members: u64,
    /// Of members, schemas, definitions and the roster.
    pub(crate) contents: u64,
}

impl Digests {
    /// Adds a member's record, or takes it out again.
    pub(super) fn toggle(&mut self, record: &MemberRecord) {
        let id = scramble(record.id.0);
        self.versions ^= scramble(id.wrapping_add(record.version));
        let MemberRecord { name, tables, warnings, restrictions, reverted, .. } = record;
        let schema = codec::encode_any_size(&(name, tables, warnings, restrictions, reverted));
        let word = |chunk: &[u8]| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
        self.members ^= id;
        self.schemas ^= schema.chunks(8).fold(id, |hash, chunk| scramble(hash ^ word(chunk)));
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint {
            members: self.members,
            contents: self.members ^ self.schemas ^ self.definitions ^ self.roster,
        }
    }

    pub(crate) fn all(&self) -> u64 {
        self.fingerprint().contents ^ self.versions
    }
}
