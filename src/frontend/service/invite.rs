//! Choosing the members that a ticket names.

use std::cmp::Reverse;

use trawl_node::MemberRecord;

use super::Service;
use crate::frontend::api::DetailedInvite;
use crate::frontend::error::Error;
use crate::net::{AddressScope, Ticket};

/// A ticket names others too, so that it outlives the inviter.
const TICKET_MEMBERS: usize = 4;

impl Service {
    pub(crate) async fn invite(&self) -> Result<Ticket, Error> {
        Ok(self.ticket_and_warning().0)
    }

    pub(crate) fn detailed_invite(&self) -> DetailedInvite {
        let (ticket, warning) = self.ticket_and_warning();
        DetailedInvite {
            ticket: ticket.to_string(),
            warnings: warning.map(str::to_owned).into_iter().collect(),
        }
    }

    /// A newcomer has no relay yet, so it can only join through a member that it can dial.
    fn ticket_and_warning(&self) -> (Ticket, Option<&'static str>) {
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
            (Ticket { key: self.network_key, overlay: self.overlay, members }, warning)
        })
    }
}
