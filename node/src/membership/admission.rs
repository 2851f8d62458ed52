//! What two peers show each other before a connection serves any purpose, and the verdict on it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use super::amend::carry_out;
use crate::catalog::{Application, Change, Entry, Subject, TicketState};
use crate::env::Env;
use crate::interface::Refusal;
use crate::scatter::Scatters;
use crate::wire::{Keys, Signature};

/// Bounds the signatures that a stranger can have checked. A longer chain takes several handshakes.
const MAX_NEW_ENTRIES: usize = 64;

/// What a peer has from the ticket with which it joined, or has made to found the network.
pub struct Enrolment {
    /// The public half of the network key.
    pub network: Vec<u8>,
    /// The ticket's. Those of a plain ticket are the network key itself.
    pub keys: Arc<dyn Keys>,
}

/// A peer's claim to be a member, or to become one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Introduction {
    /// From the network key.
    certificate: Option<Signature>,
    entries: Vec<Arc<Entry>>,
    application: Option<Application>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejection {
    pub refusal: Refusal,
    /// A member does not leave on another's word.
    pub(crate) evidence: Vec<Arc<Entry>>,
}

/// How this peer introduces itself while the roster has no certificate for it.
pub(crate) fn first_introduction(
    keys: &dyn Keys,
    enrolment: &Enrolment,
    id: PeerId,
    name: &str,
) -> Introduction {
    let ticket = &*enrolment.keys;
    if ticket.public_key() == enrolment.network {
        let certificate = Subject::new(id, &keys.public_key()).certify(ticket);
        Introduction { certificate: Some(certificate), ..Introduction::default() }
    } else {
        let application = Application::new(keys, ticket, id, name.to_owned());
        Introduction { application: Some(application), ..Introduction::default() }
    }
}

impl Introduction {
    pub fn is_application(&self) -> bool {
        self.application.is_some()
    }

    pub(crate) fn certificate(&self) -> Option<Signature> {
        self.certificate.clone()
    }

    /// This first introduction, brought up to date. One that `answers` an application has the newcomer's certificate too.
    pub(crate) fn current(&self, env: &Env, answers: Option<&Self>) -> Self {
        let roster = env.catalog.roster();
        let newcomer = answers.and_then(|other| other.application.as_ref()).map(|it| it.member);
        let standings = [Some(env.me), newcomer].into_iter().filter_map(|id| roster.standing(id?));
        let needs_certificate = env.catalog.record(env.me).is_none() && roster.standing(env.me).is_none();
        Self {
            certificate: self.certificate(),
            entries: roster.chain(standings.map(|standing| standing.certificate)),
            application: self.application.clone().filter(|_| needs_certificate),
        }
    }

    /// Learns its certificates. If it applies with a good ticket, and this peer `may_admit`, it gets one.
    pub(crate) fn consider(&self, env: &mut Env, scatters: &mut Scatters, peer: &Subject, may_admit: bool) {
        let new = self.entries.iter().filter(|entry| !env.catalog.roster().contains(entry.id()));
        env.learn_entries(&Vec::from_iter(new.take(MAX_NEW_ENTRIES).cloned()));
        if let Ok(Some(admission)) = self.assess(env, peer, may_admit) {
            let _ = carry_out(env, scatters, None, vec![admission]);
        }
    }

    pub(crate) fn judge(&self, env: &Env, peer: &Subject, may_admit: bool) -> Result<(), Rejection> {
        let refusal = match self.assess(env, peer, may_admit) {
            Ok(None) => return Ok(()),
            Ok(Some(_)) => Refusal::CannotAdmit,
            Err(refusal) => refusal,
        };
        let evidence = match refusal {
            Refusal::Removed | Refusal::Locked => {
                env.catalog.roster().evidence_against(peer.id, &self.entries)
            }
            _ => Vec::new(),
        };
        Err(Rejection { refusal, evidence })
    }

    /// Returns the entry that the peer still needs, if any.
    fn assess(&self, env: &Env, peer: &Subject, may_admit: bool) -> Result<Option<Change>, Refusal> {
        let (catalog, keys) = (&env.catalog, &*env.keys);
        if catalog.is_removed(peer.id)
            || catalog.record(peer.id).is_some_and(|it| !it.subject().matches(peer))
        {
            return Err(Refusal::Removed);
        }
        let is_renamed = |it: &Application| catalog.required_name(peer.id, &it.name).is_some();
        if catalog.certifies(peer) && !self.application.as_ref().is_some_and(is_renamed) {
            return Ok(None);
        }
        if let Some(application) = &self.application {
            return if may_admit {
                admission(env, peer, application).map(Some)
            } else {
                Err(Refusal::CannotAdmit)
            };
        }
        let is_known = || {
            catalog
                .record(peer.id)
                .is_some_and(|it| it.certificate == self.certificate && it.subject() == *peer)
        };
        match &self.certificate {
            Some(certificate) if is_known() || peer.is_certified_by(keys, &env.network, certificate) => {
                catalog.roster().honours_network_key(peer).then_some(None).ok_or(Refusal::Locked)
            }
            _ => Err(Refusal::Removed),
        }
    }
}

fn admission(env: &Env, peer: &Subject, application: &Application) -> Result<Change, Refusal> {
    let (roster, Application { member, name, by_member, by_ticket }) = (env.catalog.roster(), application);
    let (ticket, _, _) = roster
        .tickets()
        .find(|(_, _, terms)| terms.key == by_ticket.key && application.is_authentic(&*env.keys, terms))
        .filter(|_| Subject::new(*member, &by_member.key) == *peer && env.catalog.record(*member).is_none())
        .ok_or(Refusal::UnknownTicket)?;
    match roster.ticket_state(ticket, env.wall_time()) {
        TicketState::Revoked => Err(Refusal::TicketRevoked),
        TicketState::Expired => Err(Refusal::TicketExpired),
        // A newcomer whose name turned out to be taken has used it, and may choose another.
        TicketState::UsedUp if roster.admitted_by(ticket).all(|id| id != *member) => {
            Err(Refusal::TicketUsedUp)
        }
        _ if env.catalog.members().any(|other| other.name == *name) => Err(Refusal::NameTaken(name.clone())),
        _ => Ok(Change::Admit { ticket, application: application.clone() }),
    }
}
