//! One owner's record in the catalog.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Table};
use trawl_sql::{Cause, Restrictions, SharedTables, TableWarning};

use super::Subject;
use crate::wire::{Keys, Purpose, Signature};

const RECORD: Purpose = Purpose("trawl member");
/// Far above any real one, and low enough that a forged record can always be superseded.
const MAX_UNSIGNED_VERSION: u64 = u32::MAX as u64;

/// One owner, as it describes itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MemberRecord {
    pub id: PeerId,
    pub version: u64,
    pub name: String,
    /// Where other peers can dial it, as `HOST:PORT`.
    pub address: String,
    pub access: Access,
    pub tables: Arc<[Table]>,
    pub warnings: Arc<[TableWarning]>,
    pub restrictions: Restrictions,
    /// The tables that restoring an older copy of its folder has shared, unshared or given other grants, until its operator has had a say.
    pub reverted: Arc<[String]>,
    /// The network key's, if the member has that. Otherwise its certificate is in the roster.
    pub certificate: Option<Signature>,
    /// The member's own, over all the rest. A tombstone has none, nor has a record from before they were signed.
    pub signature: Option<Signature>,
}

/// How other peers reach a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Access {
    /// Whether a connection to its address gets through.
    pub is_dialable: bool,
    /// The members with which it has a reservation for circuits.
    pub relays: Vec<PeerId>,
    /// Whether it carries others' circuits.
    pub offers_relay: bool,
    /// The release of trawl that it runs. Empty if that is not known.
    pub release: String,
}

impl Default for Access {
    fn default() -> Self {
        Self { is_dialable: true, relays: Vec::new(), offers_relay: false, release: String::new() }
    }
}

impl MemberRecord {
    pub fn new(
        id: PeerId,
        name: String,
        address: String,
        SharedTables { tables, warnings, restrictions }: SharedTables,
    ) -> Self {
        let (access, reverted) = Default::default();
        Self {
            id,
            version: 0,
            name,
            address,
            access,
            tables,
            certificate: None,
            signature: None,
            warnings,
            restrictions,
            reverted,
        }
    }

    pub fn signed(self, keys: &dyn Keys) -> Self {
        let signature = Some(RECORD.sign(keys, &self.signed_part()));
        Self { signature, ..self }
    }

    /// With a certificate from the `network` key, for the member whose `keys` these are.
    pub fn certified(self, keys: &dyn Keys, network: &dyn Keys) -> Self {
        Self { certificate: Some(Subject::new(self.id, &keys.public_key()).certify(network)), ..self }
    }

    pub(crate) fn subject(&self) -> Subject {
        Subject { id: self.id, key: self.signature.as_ref().map(|signature| signature.key.clone()) }
    }

    fn signed_part(&self) -> impl Serialize {
        let Self {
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
            signature: _,
        } = self;
        (id, version, name, address, access, tables, warnings, restrictions, reverted, certificate)
    }

    /// Whether it may follow the `known` one. Once a member has signed, only that key speaks for it.
    pub(crate) fn is_authentic(&self, keys: &dyn Keys, known: Option<&Self>) -> bool {
        let key = known.and_then(|known| known.signature.as_ref()).map(|signature| &signature.key);
        match &self.signature {
            _ if self.is_tombstone() => false,
            Some(signature) => {
                key.is_none_or(|key| *key == signature.key)
                    && RECORD.is_signed_by(keys, &self.signed_part(), signature, self.id)
            }
            None => key.is_none() && self.version <= MAX_UNSIGNED_VERSION,
        }
    }

    pub fn shared(&self) -> SharedTables {
        let Self { tables, warnings, restrictions, .. } = self;
        SharedTables {
            tables: Arc::clone(tables),
            warnings: Arc::clone(warnings),
            restrictions: restrictions.clone(),
        }
    }

    /// What answers must say about its tables.
    pub fn table_warnings(&self) -> impl Iterator<Item = TableWarning> {
        let unshared = self.reverted.iter().filter(|table| !self.offers(table));
        let unshared =
            unshared.map(|table| TableWarning { table: table.clone(), cause: Cause::UnsharedByRestore });
        self.warnings.iter().cloned().chain(unshared)
    }

    /// The tables that it means to share, whether or not its file has them.
    fn offered(&self) -> impl Iterator<Item = &String> {
        self.tables.iter().map(|table| &table.name).chain(self.warnings.iter().map(|warning| &warning.table))
    }

    pub fn offers(&self, table: &str) -> bool {
        self.offered().any(|name| name.eq_ignore_ascii_case(table))
    }

    /// With these tables. A table that is thereby shared or unshared, or is `confirmed` as it is, no longer counts as reverted.
    pub(crate) fn sharing(
        &self,
        SharedTables { tables, warnings, restrictions }: SharedTables,
        confirmed: Option<&str>,
    ) -> Self {
        let next = Self { tables, warnings, restrictions, ..self.clone() };
        let is_open = |table: &&String| {
            self.offers(table) == next.offers(table)
                && !confirmed.is_some_and(|name| name.eq_ignore_ascii_case(table))
        };
        Self { reverted: self.reverted.iter().filter(is_open).cloned().collect(), ..next }
    }

    /// What follows `later`, which this same owner once issued and has forgotten.
    pub(crate) fn superseding(&self, later: &Self) -> Self {
        let differs = |name: &&String| {
            self.offers(name) != later.offers(name)
                || self.restrictions.of(name) != later.restrictions.of(name)
        };
        let differing = self.offered().chain(later.offered()).filter(differs);
        let reverted: BTreeSet<&String> = differing.chain(&*self.reverted).chain(&*later.reverted).collect();
        let version = later.version.saturating_add(1).min(u64::MAX - 1);
        Self { version, reverted: reverted.into_iter().cloned().collect(), ..self.clone() }
    }

    pub fn shares(&self, table: &str) -> bool {
        self.tables.iter().any(|own| own.is_named(table))
    }

    /// What an earlier release has stored for an owner that was removed. No record can follow it.
    pub(crate) fn is_tombstone(&self) -> bool {
        self.version == u64::MAX
    }
}
