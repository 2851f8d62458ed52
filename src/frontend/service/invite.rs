//! Issuing, listing and ending tickets.

use std::cmp::Reverse;
use std::time::Duration;

use trawl_model::PeerId;
use trawl_node::{Amendment, Hash, Keys, MemberRecord, Rights, Role, TicketState, TicketTerms};

use super::Service;
use super::describe::sorted_names;
use crate::driver::wall_time;
use crate::frontend::api::{DetailedInvite, InviteRequest, TicketStatus, Tickets};
use crate::frontend::error::Error;
use crate::net::{AddressScope, Identity, Secret, Ticket};

/// A ticket names others too, so that it outlives the inviter.
const TICKET_MEMBERS: usize = 4;

struct Issued {
    ticket: Ticket,
    id: Option<Hash>,
    warnings: Vec<String>,
}

impl Service {
    pub(crate) async fn invite(&self) -> Result<Ticket, Error> {
        Ok(self.issue(&InviteRequest::default()).await?.ticket)
    }

    pub(crate) async fn detailed_invite(&self, request: &InviteRequest) -> Result<DetailedInvite, Error> {
        let Issued { ticket, id, warnings } = self.issue(request).await?;
        Ok(DetailedInvite { ticket: ticket.to_string(), id: id.map(|id| id.to_string()), warnings })
    }

    async fn issue(&self, request: &InviteRequest) -> Result<Issued, Error> {
        self.require(Role::Admin, "invite")?;
        let (members, warning) = self.contacts();
        let (overlay, mut warnings) = (self.overlay, Vec::from_iter(warning.map(str::to_owned)));
        if *request == InviteRequest::default() && self.could_use_network_key(self.me) {
            let ticket = Ticket { key: self.network_key, network: None, overlay, members };
            return Ok(Issued { ticket, id: None, warnings });
        }
        let failure = |cause: anyhow::Error| trawl_sql::Error::Storage(format!("{cause:#}"));
        let secret = Secret::generate().map_err(failure)?;
        let key = Identity::of_ticket(secret).map_err(failure)?.public_key();
        warnings.extend(self.amend(Amendment::Invite(terms(request, key.clone())?)).await?);
        Ok(self.driver.inspect(|node| Issued {
            ticket: Ticket { key: secret, network: Some(node.network_key().to_vec()), overlay, members },
            id: node.catalog().roster().tickets().find(|(_, _, terms)| terms.key == key).map(|(id, ..)| id),
            warnings,
        }))
    }

    pub(crate) fn tickets(&self, warnings: Vec<String>) -> Tickets {
        self.driver.inspect(|node| {
            let (roster, now) = (node.catalog().roster(), wall_time());
            let describe = |(id, issuer, terms): (Hash, PeerId, &TicketTerms)| TicketStatus {
                id: id.to_string(),
                state: match roster.ticket_state(id, now) {
                    TicketState::Open => "open",
                    TicketState::UsedUp => "used",
                    TicketState::Expired => "expired",
                    TicketState::Revoked => "revoked",
                }
                .to_owned(),
                role: terms.rights.role,
                groups: terms.rights.groups.clone(),
                issuer: node.catalog().name_of(issuer),
                issued_at: terms.issued.0,
                expires_at: terms.expires.map(|expires| expires.0),
                uses: terms.uses,
                used_by: sorted_names(node, roster.admitted_by(id)),
            };
            let mut tickets: Vec<TicketStatus> = roster.tickets().map(describe).collect();
            tickets.sort_by_key(|ticket| ticket.issued_at);
            Tickets { tickets, locked: roster.is_locked(), warnings }
        })
    }

    pub(crate) async fn revoke_ticket(&self, id: &str) -> Result<Tickets, Error> {
        self.prepare_amendment("revoke tickets").await?;
        let ticket = self.driver.inspect(|node| {
            let mut ids = node.catalog().roster().tickets().map(|(ticket, ..)| ticket);
            ids.find(|ticket| ticket.to_string().eq_ignore_ascii_case(id))
        });
        let ticket = ticket.ok_or_else(|| {
            Error::NotFound(format!("no ticket has the id {id}; `trawl invite list` shows them"))
        })?;
        Ok(self.tickets(self.amend(Amendment::Revoke(ticket)).await?))
    }

    pub(crate) async fn lock_network(&self) -> Result<Tickets, Error> {
        self.prepare_amendment("lock the network").await?;
        Ok(self.tickets(self.amend(Amendment::Lock).await?))
    }

    /// A newcomer has no relay yet, so it can only join through a member that it can dial.
    fn contacts(&self) -> (Vec<(PeerId, String)>, Option<&'static str>) {
        self.driver.inspect(|node| {
            let is_offline = |record: &MemberRecord| node.liveness().is_offline(record.id);
            let mut chosen = Vec::from_iter(node.catalog().members().filter(|record| record.access.is_dialable));
            chosen.sort_by_cached_key(|record| (Reverse(AddressScope::of(&record.address)), is_offline(record), record.id != self.me));
            chosen.truncate(TICKET_MEMBERS);
            let warning = if chosen.is_empty() {
                chosen.extend(node.catalog().get(self.me));
                Some(
                    "no member can be dialled, so nobody can join with this ticket; open one member's port, set its \
                     --listen and --advertise, and invite again",
                )
            } else {
                chosen.iter().all(|record| is_offline(record)).then_some(
                    "every member that can be dialled is offline, so nobody can join until one is back",
                )
            };
            let members = chosen.iter().map(|record| (record.id, record.address.clone())).collect();
            (members, warning)
        })
    }
}

fn terms(request: &InviteRequest, key: Vec<u8>) -> Result<TicketTerms, Error> {
    let InviteRequest { role, groups, expires_ms, uses } = request;
    if *uses == Some(0) || *expires_ms == Some(0) {
        return Err(Error::BadRequest("--uses and --expires take more than zero".to_owned()));
    }
    let (rights, issued) =
        (Rights::new(role.unwrap_or(Role::Admin), groups).map_err(Error::BadRequest)?, wall_time());
    let expires = expires_ms.map(|ms| issued + Duration::from_secs(ms.div_ceil(1000)));
    Ok(TicketTerms { key, rights, issued, expires, uses: *uses })
}
