//! The ring of members, and which of them are offline.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time, scramble};

/// How long a bitmap is relied on. One comes every few seconds.
const BITMAP_TTL: Duration = Duration::from_secs(12);

/// How long after an owner's return a bitmap may still be from before it.
const RETURN_GRACE: Duration = Duration::from_secs(4);

/// The members in the order of their ids, read as a ring. It does not depend on the overlay, so repairs there
/// never move metadata.
#[derive(Clone, Debug, Default)]
pub struct MemberRing {
    owners: Arc<[PeerId]>,
    digest: u64,
}

/// Who was absent from a heartbeat round: one bit for each owner, which means something only to a peer with
/// the same ring.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AbsenceBitmap {
    ring: u64,
    absent: Arc<[u64]>,
}

/// What one peer knows of who is offline.
#[derive(Default)]
pub struct Liveness {
    ring: MemberRing,
    /// With the ring that it was taken on.
    bitmap: (AbsenceBitmap, MemberRing),
    current_until: Time,
    /// Owners that have announced their return, and when.
    returned: BTreeMap<PeerId, Time>,
    generation: u64,
    slack: Duration,
}

impl MemberRing {
    pub fn new(owners: impl IntoIterator<Item = PeerId>) -> Self {
        let mut owners: Vec<PeerId> = owners.into_iter().collect();
        owners.sort();
        Self {
            digest: owners.iter().fold(0, |digest, owner| digest ^ scramble(owner.0)),
            owners: owners.into(),
        }
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn owners(&self) -> &[PeerId] {
        &self.owners
    }

    pub fn contains(&self, owner: PeerId) -> bool {
        self.owners.binary_search(&owner).is_ok()
    }

    /// Every other owner, going round the ring.
    pub fn after(&self, owner: PeerId) -> impl Iterator<Item = PeerId> {
        self.places_after(owner).map(|at| self.owners[at])
    }

    fn places_after(&self, owner: PeerId) -> impl Iterator<Item = usize> {
        let next = self.owners.partition_point(|other| *other <= owner);
        (next..self.owners.len()).chain(0..next).filter(move |at| self.owners[*at] != owner)
    }
}

impl AbsenceBitmap {
    fn is_absent(&self, ring: &MemberRing, owner: PeerId) -> bool {
        !self.absent.is_empty() && ring.owners.binary_search(&owner).is_ok_and(|at| self.is_absent_at(at))
    }

    fn is_absent_at(&self, at: usize) -> bool {
        self.absent.get(at / 64).is_some_and(|word| word >> (at % 64) & 1 == 1)
    }
}

impl Liveness {
    pub fn ring(&self) -> &MemberRing {
        &self.ring
    }

    pub fn set_ring(&mut self, ring: MemberRing) {
        self.generation += u64::from(ring.digest != self.ring.digest);
        self.ring = ring;
    }

    /// How much longer than among near peers a heartbeat round may take.
    pub fn set_slack(&mut self, slack: Duration) {
        self.slack = slack;
    }

    /// The bitmap in which just these owners are absent.
    pub fn absence_bitmap(&self, absent: &BTreeSet<PeerId>) -> AbsenceBitmap {
        let mut words = Vec::new();
        for at in absent.iter().filter_map(|owner| self.ring.owners.binary_search(owner).ok()) {
            words.resize(at / 64 + 1, 0);
            words[at / 64] |= 1 << (at % 64);
        }
        AbsenceBitmap { ring: self.ring.digest, absent: words.into() }
    }

    /// Whether `owner` is absent in it, or `None` if it was taken on another ring.
    pub fn read(&self, bitmap: &AbsenceBitmap, owner: PeerId) -> Option<bool> {
        (bitmap.ring == self.ring.digest).then(|| bitmap.is_absent(&self.ring, owner))
    }

    /// Who is absent in it, or `None` if it was taken on another ring.
    pub fn absent_from(&self, bitmap: &AbsenceBitmap) -> Option<Vec<PeerId>> {
        let absent = self.ring.owners.iter().enumerate().filter(|(at, _)| bitmap.is_absent_at(*at));
        (bitmap.ring == self.ring.digest).then(|| absent.map(|(_, owner)| *owner).collect())
    }

    /// What this peer knows, for one that has just started, and how old that is.
    pub fn snapshot(&self, now: Time) -> Option<(AbsenceBitmap, Duration)> {
        let age = BITMAP_TTL.saturating_sub(self.current_until.since(now));
        self.is_current(now).then(|| (self.absence_bitmap(&self.offline().collect()), age))
    }

    /// `bitmap` must be readable, and was learned `age` ago.
    pub fn adopt(&mut self, bitmap: AbsenceBitmap, now: Time, age: Duration) {
        let expired =
            self.returned.extract_if(.., |_, when| now.since(*when) >= RETURN_GRACE + self.slack).count();
        self.generation += u64::from(bitmap != self.bitmap.0 || expired > 0);
        self.bitmap = (bitmap, self.ring.clone());
        self.current_until = now + BITMAP_TTL.saturating_sub(age);
    }

    pub fn note_return(&mut self, owner: PeerId, now: Time) {
        self.generation += u64::from(self.is_offline(owner));
        self.returned.insert(owner, now);
    }

    /// By the last bitmap, however old. An owner that has joined since is online.
    pub fn is_offline(&self, owner: PeerId) -> bool {
        self.bitmap.0.is_absent(&self.bitmap.1, owner) && !self.returned.contains_key(&owner)
    }

    /// Whether the last bitmap is recent enough to skip the absent owners.
    pub fn is_current(&self, now: Time) -> bool {
        now < self.current_until + self.slack && self.current_until > Time::START
    }

    pub fn offline(&self) -> impl Iterator<Item = PeerId> {
        (0..self.ring.owners.len()).filter(|at| self.is_offline_at(*at)).map(|at| self.ring.owners[at])
    }

    /// Saves searching for the owner while the bitmap is for the current ring, as it nearly always is.
    fn is_offline_at(&self, at: usize) -> bool {
        let (bitmap, _) = &self.bitmap;
        (bitmap.ring != self.ring.digest || bitmap.is_absent_at(at)) && self.is_offline(self.ring.owners[at])
    }

    /// The live owners after `owner`. The first few are its replica set, and the very first its manager.
    pub fn ranked_after(&self, owner: PeerId) -> impl Iterator<Item = PeerId> {
        self.ring.places_after(owner).filter(|at| !self.is_offline_at(*at)).map(|at| self.ring.owners[at])
    }

    /// How many places from `me` the ring runs, in either direction, between `from` and `to`.
    pub(crate) fn reach(&self, me: PeerId, from: PeerId, to: PeerId) -> usize {
        let count = self.ring.owners.len().max(1);
        let [me, from, to] =
            [me, from, to].map(|peer| self.ring.owners.partition_point(|other| *other < peer));
        let (behind, length) = ((me + count - from) % count, (to + count - from) % count);
        behind.max(length.saturating_sub(behind))
    }

    /// Differs if the ring does, or who is offline within so many places of `me`.
    pub(crate) fn surroundings(&self, me: PeerId, reach: usize) -> u64 {
        let count = self.ring.owners.len();
        let first = self.ring.owners.partition_point(|other| *other < me) + count - reach.min(count);
        let offline = (first..)
            .take(count.min(2 * reach.min(count) + 1))
            .map(|at| at % count)
            .filter(|at| self.is_offline_at(*at));
        offline.fold(self.ring.digest, |digest, at| scramble(digest ^ at as u64))
    }

    /// Grows whenever the ring or the set of offline owners changes.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }
}
