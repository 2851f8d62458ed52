//! Questions about members and tickets.

use trawl_model::{PeerId, WallTime};

use super::standing::Standing;
use super::{Roster, Subject, TicketTerms};
use crate::wire::Hash;

impl Roster {
    pub(crate) fn standing(&self, id: PeerId) -> Option<&Standing> {
        self.standings.members.get(&id)
    }

    pub(crate) fn is_removed(&self, id: PeerId) -> bool {
        self.standings.removed.contains(&id)
    }

    pub(crate) fn departed(&self) -> impl Iterator<Item = PeerId> {
        self.standings.departed.iter().copied()
    }

    pub fn is_locked(&self) -> bool {
        self.standings.listed.is_some()
    }

    /// Whether a certificate from the network key holds for this member.
    pub(crate) fn honours_network_key(&self, member: &Subject) -> bool {
        let listed = self.standings.listed.as_ref();
        listed.is_none_or(|listed| listed.get(&member.id).is_some_and(|it| it.matches(member)))
    }

    /// Each with its entry's id, and the admin that issued it.
    pub fn tickets(&self) -> impl Iterator<Item = (Hash, PeerId, &TicketTerms)> {
        self.entries().filter_map(|entry| Some((entry.id(), entry.author(), self.ticket(entry.id())?)))
    }

    /// Those that have joined with the ticket, whether or not they are still members.
    pub fn admitted_by(&self, ticket: Hash) -> impl Iterator<Item = PeerId> {
        self.standings.admitted.get(&ticket).into_iter().flatten().copied()
    }

    pub fn ticket_state(&self, id: Hash, now: WallTime) -> TicketState {
        match self.ticket(id).filter(|_| !self.standings.revoked.contains(&id)) {
            None => TicketState::Revoked,
            Some(terms) if terms.uses.is_some_and(|uses| self.admitted_by(id).count() >= uses as usize) => {
                TicketState::UsedUp
            }
            Some(terms) if terms.expires.is_some_and(|expires| now >= expires) => TicketState::Expired,
            Some(_) => TicketState::Open,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TicketState {
    Open,
    UsedUp,
    Expired,
    Revoked,
}
