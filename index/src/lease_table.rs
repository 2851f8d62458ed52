//! How long a copy of an owner's entries stays valid.
//!
//! An owner updates every copy that it has handed out, or withdraws it with an [`Invalidation`]. It repeats
//! its invalidations in every heartbeat round for a minute. So a peer's lease on an owner's entries holds
//! while the last round is recent, the owner answered it, and no minute has gone by without such a round.
//! That costs no message of its own, and needs no two clocks to agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};

use crate::{IndexGossip, IndexId, IndexStats};

/// The longest that an owner out of reach is counted as live.
const LEASE: Duration = Duration::from_secs(15);
/// From this peer's own answer to a heartbeat round. The rest of [`LEASE`] is for the three seconds that a
/// heartbeat round may take, and for clocks that run 5% slow.
const VALIDITY: Duration = Duration::from_secs(11);
/// An owner waits this long for the last holder's lease to expire, even if its own clock runs fast.
pub const LEASE_EXPIRY: Duration = Duration::from_secs(LEASE.as_secs() + 1);
const REPEAT_INVALIDATIONS: Duration = Duration::from_secs(60);
/// After a longer silence an invalidation may have been missed.
const MAX_SILENCE: Duration = Duration::from_secs(45);
const REMEMBER_INVALIDATIONS: Duration = Duration::from_secs(90);
const MAX_REMEMBERED: usize = 1 << 16;

/// Withdraws the entries that an owner has sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Invalidation {
    pub(crate) owner: PeerId,
    /// `None` for every holder.
    pub(crate) holder: Option<PeerId>,
    /// Tells it from the owner's other invalidations.
    pub(crate) nonce: u64,
}

#[derive(Default)]
pub(crate) struct LeaseTable {
    /// This peer's own invalidations, with when each was issued.
    issued: Vec<(Invalidation, Time)>,
    /// With when each was first heard.
    heard: BTreeMap<Invalidation, Time>,
    /// When this peer answered the last heartbeat round whose result it has.
    renewed: Option<Time>,
    /// The owners absent from it, each with the last heartbeat round that it was not absent from.
    absent: BTreeMap<PeerId, Time>,
    gossip: Arc<IndexGossip>,
}

/// Whose entries are no longer valid.
pub(crate) enum Expired {
    Everyone,
    Owners(Vec<PeerId>),
}

impl Invalidation {
    pub(crate) fn concerns(&self, holder: PeerId) -> bool {
        self.holder.is_none_or(|only| only == holder)
    }
}

impl LeaseTable {
    pub(crate) fn issue(&mut self, invalidation: Invalidation, now: Time) {
        self.issued.push((invalidation, now));
    }

    /// This peer's invalidations of the last `period`.
    pub(crate) fn issued(&self, period: Duration, now: Time) -> impl Iterator<Item = Invalidation> {
        self.issued
            .iter()
            .filter(move |(_, when)| now.since(*when) < period)
            .map(|(invalidation, _)| *invalidation)
    }

    pub(crate) fn to_repeat(&self, now: Time) -> impl Iterator<Item = Invalidation> {
        self.issued(REPEAT_INVALIDATIONS, now)
    }

    /// Says whether it is new.
    pub(crate) fn hear(&mut self, invalidation: Invalidation, now: Time) -> bool {
        let is_new = !self.heard.contains_key(&invalidation);
        if is_new && self.heard.len() < MAX_REMEMBERED {
            self.heard.insert(invalidation, now);
        }
        is_new
    }

    /// The invalidations that a holder whose lease still holds may have missed, or one that answered up to `earlier`.
    pub(crate) fn recent(&self, now: Time, earlier: Duration) -> impl Iterator<Item = Invalidation> {
        self.heard
            .iter()
            .filter(move |(_, when)| now.since(**when) < LEASE_EXPIRY + earlier)
            .map(|(invalidation, _)| *invalidation)
    }

    pub(crate) fn forget_old(&mut self, now: Time) {
        self.issued.retain(|(_, when)| now.since(*when) < REPEAT_INVALIDATIONS);
        self.heard.retain(|_, when| now.since(*when) < REMEMBER_INVALIDATIONS);
    }

    /// Takes in the result of a heartbeat round that this peer `answered` at that time, and that took `overrun` longer
    /// than three seconds. Owners may have answered that much earlier, which shortens the lease, or later, which
    /// lengthens the silence before.
    pub(crate) fn renew(
        &mut self,
        (answered, overrun): (Time, Duration),
        absent: impl Iterator<Item = PeerId>,
        gossip: Arc<IndexGossip>,
    ) -> Expired {
        // Another peer's clock has measured it.
        let overrun = overrun + overrun / 8;
        let (before, latest) = (self.renewed.unwrap_or(Time::START), answered + overrun);
        let earliest = answered.since(Time::START).checked_sub(overrun).map(|uptime| Time::START + uptime);
        let Some(earliest) = earliest.filter(|earliest| *earliest >= before) else {
            return Expired::Owners(Vec::new());
        };
        let absent =
            absent.map(|owner| (owner, self.absent.get(&owner).copied().unwrap_or(before))).collect();
        let was_absent = std::mem::replace(&mut self.absent, absent);
        (self.renewed, self.gossip) = (Some(earliest), gossip);
        if latest.since(before) > MAX_SILENCE {
            return Expired::Everyone;
        }
        let is_back_late = |(owner, since): &(PeerId, Time)| {
            !self.absent.contains_key(owner) && latest.since(*since) > MAX_SILENCE
        };
        Expired::Owners(was_absent.into_iter().filter(is_back_late).map(|(owner, _)| owner).collect())
    }

    pub(crate) fn is_current(&self, now: Time) -> bool {
        self.renewed.is_some_and(|renewed| now.since(renewed) < VALIDITY)
    }

    pub(crate) fn is_absent(&self, owner: PeerId) -> bool {
        self.absent.contains_key(&owner)
    }

    pub(crate) fn stats(&self, index: IndexId) -> Option<&IndexStats> {
        self.gossip.indexes.get(&index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::START + Duration::from_secs(seconds)
    }

    #[test]
    fn a_long_round_gives_a_shorter_lease_and_counts_as_a_longer_silence() {
        let mut table = LeaseTable::default();
        let mut renew = |answered, overrun| {
            let round = (at(answered), Duration::from_secs(overrun));
            let is_void = matches!(table.renew(round, std::iter::empty(), Arc::default()), Expired::Everyone);
            ((answered..).take_while(|second| table.is_current(at(*second))).count(), is_void)
        };
        assert_eq!(renew(2, 8), (0, false));
        assert_eq!(renew(20, 0), (11, false));
        assert_eq!(renew(40, 8), (2, false));
        assert_eq!(renew(70, 8), (2, true));
    }
}
