//! An admin's signature on a definition.
//!
//! The leader, whatever its role, cuts indexes again, and adds and drops automatic ones. So for an index the signature
//! covers only what a user has chosen, and the leader's versions carry it on.

use trawl_model::PeerId;

use super::definitions::Approval;
use super::roster::{Authority, Proof};
use super::{Definition, ObjectDef, ObjectKey, Roster};
use crate::wire::{Hash, Keys, Purpose};

const DEFINITION: Purpose = Purpose("trawl definition");

impl Definition {
    pub(crate) fn approved(self, keys: &dyn Keys, author: PeerId, authority: Authority) -> Self {
        let chosen = self.index().filter(|index| !index.is_automatic);
        let columns: Vec<String> =
            chosen.iter().flat_map(|index| &index.included).map(|it| it.name.clone()).collect();
        let proof = Proof::new(keys, self.choice(keys, &columns), author, authority);
        Self { approval: Some(Approval { columns, proof }), ..self }
    }

    fn choice(&self, keys: &dyn Keys, columns: &[String]) -> Hash {
        let Self { key, version, value, .. } = self;
        if !matches!(key, ObjectKey::Index { .. }) {
            return DEFINITION.hash(keys, &(key, version, value, columns));
        }
        let (value, policy) = match value {
            ObjectDef::Index(index) => (&ObjectDef::Unset, (!index.is_automatic).then_some(index.policy)),
            other => (other, None),
        };
        DEFINITION.hash(keys, &(key, version.by_users, value, policy, columns))
    }

    /// Whether no user has had a say in it.
    pub(super) fn is_automatic(&self) -> bool {
        matches!(self.key, ObjectKey::Index { .. })
            && self.version.by_users == 0
            && (self.value == ObjectDef::Unset || self.index().is_some_and(|index| index.is_automatic))
    }

    pub(crate) fn is_authorized(&self, keys: &dyn Keys, network: &[u8], roster: &Roster) -> bool {
        if self.index().is_some_and(|index| ObjectKey::index(&index.table, &index.key.name) != self.key) {
            return false;
        }
        let Some(Approval { columns, proof }) = &self.approval else { return self.is_automatic() };
        let mut included =
            self.index().filter(|index| !index.is_automatic).into_iter().flat_map(|it| &it.included);
        included.all(|column| columns.iter().any(|name| name.eq_ignore_ascii_case(&column.name)))
            && proof.id == self.choice(keys, columns)
            && roster.holds(keys, network, proof, None)
    }
}
