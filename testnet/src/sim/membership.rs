//! Tickets, roles, and the handshake in which peers judge each other.

use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use trawl_model::PeerId;
use trawl_node::{
    Amendment, Change, Input, Introduction, Keys, Node, Refusal, Request, Rights, Role, TicketTerms,
};
use trawl_overlay::Overlay;

use super::{HashKeys, Network};

/// The secret in a ticket.
#[derive(Clone, Copy)]
pub struct Ticket(PeerId);

impl Network {
    /// Has `by` issue a ticket that lasts so long, and for so many uses.
    pub fn invite(&mut self, by: usize, rights: Rights, life: Option<Duration>, uses: Option<u32>) -> Ticket {
        let (secret, issued) = (PeerId(self.random.next_u64()), self.machines[by].calendar(self.now));
        let (key, expires) = (HashKeys(secret).public_key(), life.map(|life| issued + life));
        self.amend(by, Amendment::Invite(TicketTerms { key, rights, issued, expires, uses }));
        Ticket(secret)
    }

    pub fn amend(&mut self, by: usize, amendment: Amendment) -> trawl_node::RequestId {
        self.has_handshakes = true;
        self.request(by, Request::Amend(amendment))
    }

    /// Starts a new peer, which joins through `bootstrap`.
    pub fn add_with(&mut self, Ticket(secret): Ticket, bootstrap: usize) -> usize {
        let peer = self.add_machine();
        self.machines[peer].ticket = secret;
        self.start(peer, Some(bootstrap));
        peer
    }

    /// Why the peer has had to stop.
    pub fn refusal(&self, peer: usize) -> Option<&Refusal> {
        self.machines[peer].refusal.as_ref()
    }

    /// Restarts a peer with a roster that makes it an admin and removes nobody, so that it passes all its own checks.
    pub fn restart_as_cheat(&mut self, peer: usize) {
        self.kill(peer);
        let entries = &mut self.machines[peer].disk.entries;
        for entry in entries.iter_mut() {
            let change = &mut Arc::make_mut(entry).change;
            match change {
                Change::Invite(TicketTerms { rights, .. }) | Change::Assign { rights, .. } => {
                    rights.role = Role::Admin
                }
                // It keeps the entry's id, and so is never sent the real one.
                Change::Remove(_) | Change::Revoke(_) | Change::Lock(_) => {
                    *change = Change::Revoke(Vec::new())
                }
                Change::Admit { .. } | Change::Leave => {}
            }
        }
        self.restart(peer);
    }

    /// A started node with what the peer has stored, whose effects go nowhere.
    pub fn copy_of(&mut self, peer: usize) -> Node {
        let overlay = Overlay::prebuilt(self.kind, &[self.id(peer)], &mut self.random).remove(0);
        let mut node = self.new_node(peer, None, overlay);
        node.handle(self.now, Input::Start);
        node
    }

    /// As when `from` dials `to`. Says whether each accepts the other.
    pub(super) fn shake_hands(&mut self, from: usize, to: usize) -> bool {
        let Some(first) = self.node(from).map(|node| node.introduction(None)) else { return true };
        self.introduce(from, to, first.clone(), true)
            && self
                .node(to)
                .map(|node| node.introduction(Some(&first)))
                .is_some_and(|answer| self.introduce(to, from, answer, false))
    }

    fn introduce(&mut self, from: usize, to: usize, introduction: Introduction, is_dialler: bool) -> bool {
        let (peer, key) = (self.id(from), HashKeys(self.id(from)).public_key());
        let input =
            Input::Introduced { peer, key: key.clone(), introduction: Box::new(introduction.clone()) };
        self.handle(to, input, None);
        match self.node(to).map(|node| node.judge(peer, &key, &introduction)) {
            Some(Err(rejection)) if is_dialler => {
                self.schedule(Duration::ZERO, from, Input::Rejected { by: self.id(to), rejection }, None);
                false
            }
            verdict => matches!(verdict, Some(Ok(()))),
        }
    }
}
