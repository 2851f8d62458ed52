//! A peer's wait to be admitted.

use rand::RngExt;
use trawl_model::{PeerId, Random};

/// Ticks to wait for an admission before asking again.
const RETRY_TICKS: u32 = 2;
/// Ticks without an admission after which a peer starts an overlay of its own, to be merged later. The actual
/// wait is drawn from this range, so that peers that lost their slots together do not all found.
const GIVE_UP_TICKS: std::ops::Range<u32> = 12..24;

pub(crate) struct Joining {
    /// Asked in turn, before any random peer.
    contacts: Vec<PeerId>,
    waited: u32,
    give_up_at: u32,
}

pub(crate) enum Retry {
    Ask(PeerId),
    Found,
}

impl Joining {
    pub(crate) fn new(contacts: Vec<PeerId>, random: &mut Random) -> Self {
        Self { contacts, waited: 0, give_up_at: random.random_range(GIVE_UP_TICKS) }
    }

    pub(crate) fn tick(&mut self, random_peer: impl FnOnce() -> Option<PeerId>) -> Option<Retry> {
        self.waited += 1;
        if self.waited >= self.give_up_at {
            return Some(Retry::Found);
        }
        self.waited
            .is_multiple_of(RETRY_TICKS)
            .then(|| self.contacts.pop().or_else(random_peer).map(Retry::Ask))?
    }
}
