//! What the entries say about each member. It does not depend on their order.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::PeerId;

use super::{Change, Entry, Rights, Role, Subject};
use crate::wire::Hash;

#[derive(Clone, Debug, Default)]
pub(super) struct Standings {
    /// Those with a certificate among the entries.
    pub(super) members: BTreeMap<PeerId, Standing>,
    pub(super) removed: BTreeSet<PeerId>,
    /// Those that have left, and whose keys no admin has revoked yet.
    pub(super) departed: BTreeSet<PeerId>,
    /// Those that every lock lists. `None` before the first.
    pub(super) listed: Option<BTreeMap<PeerId, Subject>>,
    pub(super) admitted: BTreeMap<Hash, BTreeSet<PeerId>>,
    pub(super) revoked: BTreeSet<Hash>,
}

#[derive(Clone, Debug)]
pub(crate) struct Standing {
    pub(crate) subject: Subject,
    pub(crate) rights: Rights,
    /// The entry by which it signs.
    pub(crate) certificate: Hash,
    /// Those that it may take, if it joined as less than an admin.
    pub(crate) names: Option<Vec<String>>,
}

impl Standings {
    /// Each entry comes with whom it certifies, and as what.
    pub(super) fn of<'a>(entries: impl Iterator<Item = (&'a Entry, Option<(Subject, &'a Rights)>)>) -> Self {
        let (mut all, mut forgotten, mut replaced) =
            (Self::default(), BTreeSet::new(), BTreeSet::<Hash>::new());
        let (mut admissions, mut assignments) = (Vec::new(), Vec::new());
        for (entry, certificate) in entries {
            let certificate = certificate.map(|(subject, rights)| Standing {
                subject,
                rights: rights.clone(),
                certificate: entry.id(),
                names: None,
            });
            match &entry.change {
                Change::Invite(_) => {}
                Change::Admit { ticket, application } => {
                    all.admitted.entry(*ticket).or_default().insert(application.member);
                    admissions.extend(certificate.map(|standing| (standing, &application.name)));
                }
                Change::Assign { replaces, .. } => {
                    replaced.extend(replaces);
                    assignments.extend(certificate);
                }
                Change::Remove(member) => _ = forgotten.insert(*member),
                Change::Leave => _ = all.departed.insert(entry.author()),
                Change::Revoke(tickets) => all.revoked.extend(tickets),
                Change::Lock(members) => all.lock(members),
            }
        }
        all.removed = &forgotten | &all.departed;
        all.departed = &all.departed - &forgotten;
        admissions.sort_by_key(|(standing, _)| (standing.rights.role, standing.certificate));
        admissions.into_iter().for_each(|(standing, name)| all.admit(standing, name));
        assignments.retain(|standing| !replaced.contains(&standing.certificate));
        assignments.sort_by_key(|standing| standing.certificate);
        all.assign(assignments);
        all
    }

    fn lock(&mut self, members: &[Subject]) {
        let mut listed: BTreeMap<_, _> = members.iter().map(|member| (member.id, member.clone())).collect();
        if let Some(before) = &self.listed {
            listed.retain(|id, member| {
                let earlier = before.get(id).filter(|earlier| earlier.matches(member));
                member.key = member.key.take().or_else(|| earlier?.key.clone());
                earlier.is_some()
            });
        }
        self.listed = Some(listed);
    }

    /// Of several admissions the last counts, so that nobody can lower its role by applying again.
    fn admit(&mut self, standing: Standing, name: &str) {
        let mut names = self.members.remove(&standing.subject.id).and_then(|it| it.names).unwrap_or_default();
        names.push(name.to_owned());
        let names = (standing.rights.role != Role::Admin).then_some(names);
        self.members.insert(standing.subject.id, Standing { names, ..standing });
    }

    /// Of assignments that were made at the same time, a member has what all of them give.
    fn assign(&mut self, current: Vec<Standing>) {
        let mut assigned = BTreeSet::new();
        for standing in current {
            let is_first = assigned.insert(standing.subject.id);
            let known = self.members.entry(standing.subject.id).or_insert_with(|| standing.clone());
            if is_first {
                (known.rights, known.certificate) = (standing.rights, standing.certificate);
            } else {
                known.rights.narrow(&standing.rights);
            }
        }
    }
}
