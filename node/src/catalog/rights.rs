//! What the roster and the records together say about a member.

use std::collections::BTreeSet;

use trawl_model::PeerId;

use super::roster::Authority;
use super::{Catalog, Change, Entry, MemberRecord, Role, Subject};
use crate::wire::{Hash, Keys};

impl Catalog {
    /// A peer that is not known to be a member has the least.
    pub fn role_of(&self, id: PeerId) -> Role {
        match self.roster().standing(id) {
            _ if self.is_removed(id) => Role::Reader,
            Some(standing) => standing.rights.role,
            None if self.record(id).is_some() => Role::Admin,
            None => Role::Reader,
        }
    }

    /// In lower case and in order.
    pub fn groups_of(&self, id: PeerId) -> &[String] {
        let standing = self.roster().standing(id).filter(|_| !self.is_removed(id));
        standing.map_or(&[], |standing| &standing.rights.groups)
    }

    /// Whether it is known to be one. Whatever tables its record has count for nothing.
    pub fn is_reader(&self, id: PeerId) -> bool {
        self.roster().standing(id).is_some_and(|standing| standing.rights.role == Role::Reader)
    }

    /// Whether it is removed, or cannot be a member as far as this peer knows.
    pub fn is_shut_out(&self, id: PeerId) -> bool {
        let roster = self.roster();
        self.is_removed(id)
            || (roster.standing(id).is_none()
                && (roster.has_lapsed(id) || !roster.honours_network_key(&Subject { id, key: None })))
    }

    /// The name in its certificate, unless it may take this one.
    pub fn required_name(&self, id: PeerId, wanted: &str) -> Option<&String> {
        let names = self.roster().standing(id)?.names.as_ref()?;
        names.last().filter(|_| names.iter().all(|name| name != wanted))
    }

    /// What the entry's author has done, to follow its name.
    pub fn describe(&self, entry: &Entry) -> String {
        match &entry.change {
            Change::Invite(terms) => {
                format!("issued the ticket {} for the role {}", entry.id(), terms.rights)
            }
            Change::Admit { ticket, application } => {
                format!("admitted {} with the ticket {ticket}", application.name)
            }
            Change::Assign { member, rights, .. } => {
                format!("gave {} the role {rights}", self.name_of(member.id))
            }
            Change::Remove(member) => format!("removed {}", self.name_of(*member)),
            Change::Leave => "left the network".to_owned(),
            Change::Revoke(tickets) => {
                let ids: Vec<String> = tickets.iter().map(Hash::to_string).collect();
                format!("revoked the ticket{} {}", if ids.len() == 1 { "" } else { "s" }, ids.join(", "))
            }
            Change::Lock(_) => "locked the network".to_owned(),
        }
    }

    /// Whether the roster has a certificate for that very key.
    pub(crate) fn certifies(&self, member: &Subject) -> bool {
        member.key.is_some() && self.roster().standing(member.id).is_some_and(|it| it.subject == *member)
    }

    /// For a record whose signatures have been checked, or that an earlier release has stored.
    pub(super) fn is_members(&self, record: &MemberRecord) -> bool {
        let has_network_key = record.certificate.is_some() || record.signature.is_none();
        !record.is_tombstone()
            && !self.roster().is_removed(record.id)
            && (self.certifies(&record.subject())
                || (has_network_key && self.roster().honours_network_key(&record.subject())))
    }

    /// For a record from another peer. `network` is the network's public key.
    pub(crate) fn admits(&self, keys: &dyn Keys, network: &[u8], record: &MemberRecord) -> bool {
        let (subject, known) = (record.subject(), self.record(record.id));
        let is_certified = match &record.certificate {
            Some(_)
                if known
                    .is_some_and(|it| it.certificate == record.certificate && it.subject() == subject) =>
            {
                true
            }
            Some(certificate) => subject.is_certified_by(keys, network, certificate),
            None => record.signature.is_some(),
        };
        is_certified && self.is_members(record) && self.required_name(record.id, &record.name).is_none()
    }

    /// The certificate by which a member signs.
    pub(crate) fn authority_of(&self, id: PeerId) -> Option<Authority> {
        match self.roster().standing(id) {
            Some(standing) => Some(Authority::Entry(standing.certificate)),
            None => self.record(id)?.certificate.clone().map(Authority::Network),
        }
    }

    /// What is valid now, and would not be after the `change` unless that kept it.
    ///
    /// A certificate whose member has never shown itself is not kept, since a member could hold it in reserve.
    pub(crate) fn kept_by(&self, change: &Change) -> Vec<Hash> {
        let roster = self.roster();
        let is_known = |id: PeerId| self.record(id).is_some() || roster.is_removed(id);
        let affected = roster.entries().filter(|entry| {
            roster.voids((change, Hash::default()), &entry.proof, Some(&entry.change))
                && !matches!(&entry.change, Change::Admit { application, .. } if !is_known(application.member))
        });
        let mut kept: BTreeSet<Hash> = affected.map(|entry| entry.id()).collect();
        // Peers may hold one definition of an earlier release under different admins' signatures.
        if change.is_revocation() && !matches!(change, Change::Revoke(_)) {
            kept.extend(self.definitions().filter_map(|it| Some(it.approval.as_ref()?.proof.id)));
        }
        kept.into_iter().collect()
    }
}
