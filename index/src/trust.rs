//! How long a copy of an owner's entries may be believed.
//!
//! An owner keeps every copy that it has handed out true, or takes it back with a [`Invalidation`]. It repeats
//! its invalidations in every roll call for a minute. So a peer believes its copies of an owner while the last
//! roll call is recent, the owner answered it, and no stretch of a minute has gone by without such a one.
//! That costs no message of its own, and needs no two clocks to agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};

use crate::{IndexGossip, IndexId, IndexStats};

/// The longest that an owner out of reach is passed off as live.
const LEASE: Duration = Duration::from_secs(15);
/// From this peer's own answer to a roll call. The rest of [`LEASE`] is for the three seconds that a roll
/// call may take, and for clocks that run 5% slow.
const BELIEF: Duration = Duration::from_secs(11);
/// An owner waits this long for the last holder to stop believing it, even if its own clock runs fast.
pub const LEASE_EXPIRY: Duration = Duration::from_secs(LEASE.as_secs() + 1);
const REPEAT_RETRACTIONS: Duration = Duration::from_secs(60);
/// After a longer silence a retraction may have been missed.
const MAX_SILENCE: Duration = Duration::from_secs(45);
const REMEMBER_RETRACTIONS: Duration = Duration::from_secs(90);
const MAX_REMEMBERED: usize = 1 << 16;

/// An owner no longer stands by the entries that it has sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Invalidation {
    pub(crate) owner: PeerId,
    /// `None` for every holder.
    pub(crate) holder: Option<PeerId>,
    /// Tells it from the owner's other invalidations.
    pub(crate) nonce: u64,
}

#[derive(Default)]
pub(crate) struct Trust {
    /// This peer's own invalidations, with when each was issued.
    issued: Vec<(Invalidation, Time)>,
    /// With when each was first heard.
    heard: BTreeMap<Invalidation, Time>,
    /// When this peer answered the last roll call whose result it has.
    renewed: Option<Time>,
    /// The owners absent from it, each with the last roll call that it was not absent from.
    absent: BTreeMap<PeerId, Time>,
    bulletin: Arc<IndexGossip>,
}

/// Whose entries can no longer be believed.
pub(crate) enum Lapsed {
    Everyone,
    Owners(Vec<PeerId>),
}

impl Invalidation {
    pub(crate) fn concerns(&self, holder: PeerId) -> bool {
        self.holder.is_none_or(|only| only == holder)
    }
}

impl Trust {
    pub(crate) fn issue(&mut self, retraction: Invalidation, now: Time) {
        self.issued.push((retraction, now));
    }

    /// This peer's invalidations of the last `period`.
    pub(crate) fn issued(&self, period: Duration, now: Time) -> impl Iterator<Item = Invalidation> {
        self.issued
            .iter()
            .filter(move |(_, when)| now.since(*when) < period)
            .map(|(retraction, _)| *retraction)
    }

    pub(crate) fn to_repeat(&self, now: Time) -> impl Iterator<Item = Invalidation> {
        self.issued(REPEAT_RETRACTIONS, now)
    }

    /// Says whether it is news.
    pub(crate) fn hear(&mut self, retraction: Invalidation, now: Time) -> bool {
        let is_news = !self.heard.contains_key(&retraction);
        if is_news && self.heard.len() < MAX_REMEMBERED {
            self.heard.insert(retraction, now);
        }
        is_news
    }

    /// The invalidations that a holder who still believes its copies may have missed.
    pub(crate) fn recent(&self, now: Time) -> impl Iterator<Item = Invalidation> {
        self.heard
            .iter()
            .filter(move |(_, when)| now.since(**when) < LEASE_EXPIRY)
            .map(|(retraction, _)| *retraction)
    }

    pub(crate) fn forget_old(&mut self, now: Time) {
        self.issued.retain(|(_, when)| now.since(*when) < REPEAT_RETRACTIONS);
        self.heard.retain(|_, when| now.since(*when) < REMEMBER_RETRACTIONS);
    }

    /// Takes in the result of a roll call that this peer `answered` at that time.
    pub(crate) fn renew(
        &mut self,
        answered: Time,
        absent: impl Iterator<Item = PeerId>,
        bulletin: Arc<IndexGossip>,
    ) -> Lapsed {
        let before = self.renewed.unwrap_or(Time::START);
        if answered < before {
            return Lapsed::Owners(Vec::new());
        }
        let absent =
            absent.map(|owner| (owner, self.absent.get(&owner).copied().unwrap_or(before))).collect();
        let was_absent = std::mem::replace(&mut self.absent, absent);
        (self.renewed, self.bulletin) = (Some(answered), bulletin);
        if answered.since(before) > MAX_SILENCE {
            return Lapsed::Everyone;
        }
        let is_back_late = |(owner, since): &(PeerId, Time)| {
            !self.absent.contains_key(owner) && answered.since(*since) > MAX_SILENCE
        };
        Lapsed::Owners(was_absent.into_iter().filter(is_back_late).map(|(owner, _)| owner).collect())
    }

    pub(crate) fn is_current(&self, now: Time) -> bool {
        self.renewed.is_some_and(|renewed| now.since(renewed) < BELIEF)
    }

    pub(crate) fn is_absent(&self, owner: PeerId) -> bool {
        self.absent.contains_key(&owner)
    }

    pub(crate) fn stats(&self, index: IndexId) -> Option<&IndexStats> {
        self.bulletin.indexes.get(&index)
    }
}
