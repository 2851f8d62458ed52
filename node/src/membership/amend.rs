//! Changes to the roster: which entries each takes, and telling the other members.

use std::sync::Arc;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sql::Error;

use super::ANNOUNCE_TIMEOUT;
use crate::catalog::{Change, Entry, Rights, Role, Subject, TicketState, TicketTerms};
use crate::env::Env;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, erase};
use crate::wire::{Hash, Kind, RequestId, Traffic, Wire};

/// What an admin asks for.
#[derive(Debug)]
pub enum Amendment {
    Invite(TicketTerms),
    Revoke(Hash),
    /// Ends every ticket, and the network key's power to admit.
    Lock,
    Assign(PeerId, Rights),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct AnnounceEntries(Vec<Arc<Entry>>);

/// Shows the receiver that it is no member.
#[derive(Serialize, Deserialize)]
pub(crate) struct Removed(pub(crate) Vec<Arc<Entry>>);

impl Wire for Removed {
    const KIND: Kind = Kind(14);
    const TRAFFIC: Traffic = Traffic::Catalog;
}

impl Removed {
    pub(crate) fn send(env: &mut Env, to: PeerId) {
        env.send(to, &Self(env.catalog.roster().evidence_against(to, &[])));
    }
}

pub(crate) fn amend(
    env: &mut Env,
    scatters: &mut Scatters,
    client: RequestId,
    amendment: Amendment,
) -> Result<(), Error> {
    let changes = match amendment {
        Amendment::Invite(terms) => vec![Change::Invite(terms)],
        Amendment::Revoke(ticket) => vec![Change::Revoke(vec![ticket])],
        Amendment::Lock => lock(env),
        Amendment::Assign(member, rights) => assignment(env, member, rights)?,
    };
    carry_out(env, scatters, Some(client), changes)
}

pub(crate) fn remove(
    env: &mut Env,
    scatters: &mut Scatters,
    client: Option<RequestId>,
    member: PeerId,
) -> Result<(), Error> {
    env.catalog.record(member).ok_or_else(unknown_member)?;
    if member == env.me {
        if env.catalog.len() > 1 {
            check_other_admin(env, member)?;
        }
        return carry_out(env, scatters, client, vec![Change::Leave]);
    }
    let was_member = env.catalog.get(member).is_some();
    carry_out(env, scatters, client, removal(env, member))?;
    if was_member {
        Removed::send(env, member);
    }
    Ok(())
}

/// Has one admin revoke the key of a member that has left, or that an earlier release has removed. All of them try, each seldom.
pub(crate) fn confirm_removals(env: &mut Env, scatters: &mut Scatters) {
    if env.catalog.has_removed()
        && env.catalog.role_of(env.me) == Role::Admin
        && !env.is_cut_off()
        && env.random.random_range(0..env.catalog.len().max(1) as u64) == 0
    {
        let changes: Vec<Change> =
            env.catalog.unconfirmed_removals().flat_map(|it| removal(env, it)).collect();
        if !changes.is_empty() {
            let _ = carry_out(env, scatters, None, changes);
        }
    }
}

pub(super) fn carry_out(
    env: &mut Env,
    scatters: &mut Scatters,
    client: Option<RequestId>,
    changes: Vec<Change>,
) -> Result<(), Error> {
    let ids: Result<Vec<Hash>, Error> =
        changes.into_iter().map(|change| Ok(env.amend(change)?.id())).collect();
    let announcement = erase(AnnounceEntries(env.catalog.roster().chain(ids?)));
    scatters.start_for(env, client, announcement, Scatter::to(Targets::Live, ANNOUNCE_TIMEOUT));
    Ok(())
}

fn lock(env: &Env) -> Vec<Change> {
    let holders = env.catalog.members().filter(|record| record.certificate.is_some());
    let lock = Change::Lock(holders.map(|record| record.subject()).collect());
    revocation(env, |_, _, _| true).into_iter().chain([lock]).collect()
}

fn assignment(env: &Env, member: PeerId, rights: Rights) -> Result<Vec<Change>, Error> {
    let subject: Subject = env.catalog.get(member).ok_or_else(unknown_member)?.subject();
    let stays_admin = rights.role == Role::Admin;
    if !stays_admin {
        check_other_admin(env, member)?;
    }
    let earlier = env.catalog.roster().entries().filter(|it| it.member() == Some(member));
    let replaces =
        earlier.filter(|it| matches!(it.change, Change::Assign { .. })).map(|it| it.id()).collect();
    let assignment = Change::Assign { member: subject, rights, replaces };
    Ok(tickets_known_to(env, member, !stays_admin).into_iter().chain([assignment]).collect())
}

fn removal(env: &Env, member: PeerId) -> Vec<Change> {
    tickets_known_to(env, member, true).into_iter().chain([Change::Remove(member)]).collect()
}

/// With a ticket whose secret it has, a member could come back as another. One that is still open, and not its own, is left
/// to the operator, since others may need it.
fn tickets_known_to(env: &Env, member: PeerId, with_issued: bool) -> Option<Change> {
    let has_used = |ticket| env.catalog.roster().admitted_by(ticket).any(|id| id == member);
    revocation(env, |ticket, issuer, state| {
        (with_issued && issuer == member) || (state != TicketState::Open && has_used(ticket))
    })
}

fn revocation(env: &Env, is_due: impl Fn(Hash, PeerId, TicketState) -> bool) -> Option<Change> {
    let roster = env.catalog.roster();
    let due = roster.tickets().filter_map(|(ticket, issuer, _)| {
        let state = roster.ticket_state(ticket, env.wall_time());
        (state != TicketState::Revoked && is_due(ticket, issuer, state)).then_some(ticket)
    });
    Some(Vec::from_iter(due)).filter(|tickets| !tickets.is_empty()).map(Change::Revoke)
}

fn check_other_admin(env: &Env, member: PeerId) -> Result<(), Error> {
    let is_admin = |id| env.catalog.role_of(id) == Role::Admin;
    if is_admin(member) && !env.catalog.ids().any(|other| other != member && is_admin(other)) {
        return Err(Error::Sql(format!(
            "{} is the last admin; first make another with `trawl member set NAME --role admin`",
            env.catalog.name_of(member)
        )));
    }
    Ok(())
}

fn unknown_member() -> Error {
    Error::Sql("there is no such owner".to_owned())
}

impl Operation for AnnounceEntries {
    const KIND: Kind = Kind(5);
    const TRAFFIC: Traffic = Traffic::Catalog;
    type Partial = ();

    fn merge((): &mut (), (): ()) {}
}

impl Execute for AnnounceEntries {
    type State<'a> = ();

    fn execute(&self, (): (), env: &mut Env, _: Call) -> Step<()> {
        env.learn_entries(&self.0);
        Step::Done(())
    }
}
