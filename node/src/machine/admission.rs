//! The node's part in a connection's handshake.

use trawl_model::PeerId;

use super::Node;
use crate::catalog::Subject;
use crate::membership::{Introduction, Rejection};

impl Node {
    /// What to show the other side. The side that `answers` another's may have a newcomer's certificate to give.
    pub fn introduction(&self, answers: Option<&Introduction>) -> Introduction {
        self.introduction.current(&self.env, answers)
    }

    /// Whether the holder of `key` may have a link. Send [`Input::Introduced`](super::Input::Introduced) first.
    pub fn judge(&self, peer: PeerId, key: &[u8], introduction: &Introduction) -> Result<(), Rejection> {
        introduction.judge(&self.env, &Subject::new(peer, key), self.may_admit())
    }

    /// The public half of the network key.
    pub fn network_key(&self) -> &[u8] {
        &self.env.network
    }

    /// A peer that is catching up may not know that a ticket has ended.
    pub(super) fn may_admit(&self) -> bool {
        !self.startup.is_catching_up() && self.env.own_record().is_some()
    }
}
