//! The valid entries. One that is void is refused, and one that becomes void is dropped, with all that rests on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use trawl_model::PeerId;

use super::standing::Standings;
use super::{Authority, Change, Entry, Proof, Rights, Role, Subject, TicketTerms};
use crate::wire::{Hash, Keys};

/// Past this, only revocations are taken.
const MAX_ENTRIES: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub struct Roster {
    /// Each after those that it rests on.
    entries: Vec<Arc<Entry>>,
    by_id: BTreeMap<Hash, Arc<Entry>>,
    revocations: Vec<Arc<Entry>>,
    digest: u64,
    /// Those whose entries have been dropped in this run.
    lapsed: BTreeSet<PeerId>,
    /// Lags behind until [`Roster::settle`] is called.
    pub(super) standings: Standings,
}

impl Roster {
    /// From entries that were checked before they were stored.
    pub fn new(entries: impl IntoIterator<Item = Arc<Entry>>) -> Self {
        let mut roster = Self::default();
        entries.into_iter().for_each(|entry| roster.push(entry));
        roster.settle();
        roster
    }

    pub fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.iter()
    }

    pub(crate) fn contains(&self, id: Hash) -> bool {
        self.by_id.contains_key(&id)
    }

    pub(crate) fn digest(&self) -> u64 {
        self.digest
    }

    pub(crate) fn has_lapsed(&self, id: PeerId) -> bool {
        self.lapsed.contains(&id)
    }

    pub fn ticket(&self, id: Hash) -> Option<&TicketTerms> {
        if let Change::Invite(terms) = &self.by_id.get(&id)?.change { Some(terms) } else { None }
    }

    /// Whom the entry certifies, and as what.
    fn certificate(&self, id: Hash) -> Option<(Subject, &Rights)> {
        match &self.by_id.get(&id)?.change {
            Change::Admit { ticket, application } => Some((
                Subject::new(application.member, &application.by_member.key),
                &self.ticket(*ticket)?.rights,
            )),
            Change::Assign { member, rights, .. } => Some((member.clone(), rights)),
            _ => None,
        }
    }

    /// These entries and all that they rest on, in order.
    pub(crate) fn chain(&self, ids: impl IntoIterator<Item = Hash>) -> Vec<Arc<Entry>> {
        let mut wanted: BTreeSet<Hash> = ids.into_iter().collect();
        let mut chain = Vec::new();
        for entry in self.entries.iter().rev() {
            if wanted.remove(&entry.id()) {
                wanted.extend(entry.parents());
                chain.push(Arc::clone(entry));
            }
            if wanted.is_empty() {
                break;
            }
        }
        chain.reverse();
        chain
    }

    /// Whether the `revocation`, unless it keeps them, voids signatures like this one. `change` is `None` for a definition.
    pub(crate) fn voids(
        &self,
        (revocation, id): (&Change, Hash),
        proof: &Proof,
        change: Option<&Change>,
    ) -> bool {
        match revocation {
            Change::Remove(member) => *member == proof.author,
            Change::Assign { member, rights, .. } => {
                let is_promoted_since = || {
                    let certificate = proof.parent().and_then(|parent| self.by_id.get(&parent));
                    matches!(certificate.map(|it| &it.change), Some(Change::Assign { replaces, .. }) if replaces.contains(&id))
                };
                member.id == proof.author
                    && rights.role < change.map_or(Role::Admin, Change::role)
                    && !is_promoted_since()
            }
            Change::Revoke(tickets) => {
                change.and_then(Change::ticket).is_some_and(|it| tickets.contains(&it))
            }
            Change::Lock(members) => {
                let signer = proof.signer();
                proof.parent().is_none() && !members.iter().any(|member| member.matches(&signer))
            }
            Change::Invite(_) | Change::Admit { .. } | Change::Leave => false,
        }
    }

    fn is_voided_by(&self, revocation: &Entry, proof: &Proof, change: Option<&Change>) -> bool {
        self.voids((&revocation.change, revocation.id()), proof, change)
            && !revocation.keeps.contains(&proof.id)
    }

    /// For a proof whose signatures have been checked.
    pub(crate) fn still_holds(&self, proof: &Proof, change: Option<&Change>) -> bool {
        proof.parent().is_none_or(|parent| self.contains(parent))
            && !self.revocations.iter().any(|revocation| self.is_voided_by(revocation, proof, change))
    }

    /// Whether its author has signed it, and may. `network` is the network's public key.
    pub(crate) fn holds(
        &self,
        keys: &dyn Keys,
        network: &[u8],
        proof: &Proof,
        change: Option<&Change>,
    ) -> bool {
        let is_certified = || match &proof.authority {
            Authority::Network(certificate) => proof.signer().is_certified_by(keys, network, certificate),
            Authority::Entry(id) => self.certificate(*id).is_some_and(|(member, rights)| {
                member.matches(&proof.signer()) && rights.role >= change.map_or(Role::Admin, Change::role)
            }),
        };
        self.still_holds(proof, change) && is_certified() && proof.is_signed(keys)
    }

    /// Returns the entries that it has voided, if it is news and valid.
    pub(crate) fn accept(
        &mut self,
        keys: &dyn Keys,
        network: &[u8],
        entry: &Arc<Entry>,
    ) -> Option<Vec<Hash>> {
        let Entry { change, proof, .. } = &**entry;
        let is_applied_for = || match change {
            Change::Admit { ticket, application } => {
                self.ticket(*ticket).is_some_and(|terms| application.is_authentic(keys, terms))
            }
            _ => true,
        };
        let is_valid = !self.contains(proof.id)
            && (change.is_revocation() || self.entries.len() < MAX_ENTRIES)
            && entry.is_intact(keys)
            && self.holds(keys, network, proof, Some(change))
            && is_applied_for();
        if !is_valid {
            return None;
        }
        let void = if change.is_revocation() { self.voided_by(entry) } else { BTreeSet::new() };
        if entry.parents().any(|parent| void.contains(&parent)) {
            return None;
        }
        for dropped in void.iter().filter_map(|id| self.by_id.remove(id)) {
            self.digest ^= dropped.id().short();
            self.lapsed.extend(dropped.change.ticket().and(dropped.member()));
        }
        if !void.is_empty() {
            self.entries.retain(|held| !void.contains(&held.id()));
            self.revocations.retain(|held| !void.contains(&held.id()));
        }
        self.push(Arc::clone(entry));
        Some(void.into_iter().collect())
    }

    fn voided_by(&self, revocation: &Entry) -> BTreeSet<Hash> {
        let mut void = BTreeSet::new();
        for entry in &self.entries {
            if self.is_voided_by(revocation, &entry.proof, Some(&entry.change))
                || entry.parents().any(|parent| void.contains(&parent))
            {
                void.insert(entry.id());
            }
        }
        void
    }

    fn push(&mut self, entry: Arc<Entry>) {
        self.digest ^= entry.id().short();
        self.revocations.extend(entry.change.is_revocation().then(|| Arc::clone(&entry)));
        self.by_id.insert(entry.id(), Arc::clone(&entry));
        self.entries.push(entry);
    }

    /// Call it after accepting entries.
    pub(crate) fn settle(&mut self) {
        self.standings =
            Standings::of(self.entries.iter().map(|entry| (&**entry, self.certificate(entry.id()))));
    }

    /// What convinces a peer that it is out, given the certificates that it has shown.
    pub(crate) fn evidence_against(&self, peer: PeerId, shown: &[Arc<Entry>]) -> Vec<Arc<Entry>> {
        let is_evidence = |entry: &&Arc<Entry>| match &entry.change {
            Change::Remove(_) | Change::Leave if entry.member() == Some(peer) => true,
            Change::Lock(_) if shown.is_empty() => !self.standings.removed.contains(&peer),
            change => {
                change.is_revocation()
                    && shown.iter().any(|it| self.is_voided_by(entry, &it.proof, Some(&it.change)))
            }
        };
        self.chain(self.entries.iter().filter(is_evidence).map(|entry| entry.id()))
    }
}
