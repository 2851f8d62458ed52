//! Taking entries into the roster, and signing this peer's own.

use std::sync::Arc;

use trawl_sql::Error;

use super::{CatalogEvent, Env};
use crate::catalog::{Authority, Change, Entry, Role};
use crate::interface::{Effect, Refusal};

impl Env {
    /// From another peer. Those that are forged or void are dropped.
    pub(crate) fn learn_entries(&mut self, entries: &[Arc<Entry>]) {
        let was_removed = self.catalog.is_removed(self.me);
        self.accept(entries);
        if !was_removed && self.catalog.is_removed(self.me) {
            self.emit(Effect::Refused(Refusal::Removed));
        }
    }

    fn accept(&mut self, entries: &[Arc<Entry>]) {
        let accepted = self.catalog.accept(&*self.keys, &self.network, entries);
        self.effects
            .extend(accepted.entries.into_iter().map(|(entry, voided)| Effect::StoreEntry { entry, voided }));
        self.events.extend(accepted.removed.into_iter().map(CatalogEvent::Removed));
        self.events.extend((!accepted.undefined.is_empty()).then_some(CatalogEvent::Defined));
        self.effects.extend(accepted.undefined.into_iter().map(Effect::StoreDefinition));
    }

    /// This peer's certificate, if that has at least this role.
    pub(crate) fn authority(&self, role: Role) -> Result<Authority, Error> {
        let is_allowed = self.own_record().is_some() && self.catalog.role_of(self.me) >= role;
        let authority = self.catalog.authority_of(self.me).filter(|_| is_allowed);
        authority.ok_or_else(|| Error::Sql("this peer's role does not allow that; ask an admin".to_owned()))
    }

    /// Makes the change here. The other peers are yet to be told.
    pub(crate) fn amend(&mut self, change: Change) -> Result<Arc<Entry>, Error> {
        let (authority, keeps) = (self.authority(change.role())?, self.catalog.kept_by(&change));
        let entry = Arc::new(Entry::new(&*self.keys, self.me, authority, change, keeps));
        self.accept(std::slice::from_ref(&entry));
        self.catalog.roster().contains(entry.id()).then_some(entry).ok_or_else(|| {
            Error::Sql(
                "the roster is full, or this peer's role was changed by two admins at once; have an admin set it again"
                    .to_owned(),
            )
        })
    }

    /// This peer's certificate, with all that it rests on.
    pub(crate) fn own_chain(&self) -> Vec<Arc<Entry>> {
        let roster = self.catalog.roster();
        roster.chain(roster.standing(self.me).map(|standing| standing.certificate))
    }
}
