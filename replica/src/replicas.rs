//! Keeps every replica set full and current.
//!
//! A live owner looks after its own set. For an offline one, every peer that holds a copy does: its
//! manager may have been away when the latest changes were made.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Scan, TableStats, Workload};

use crate::metadata::{HintedResult, Key, MetadataRecord, Part, ReplicationConfig};
use crate::recorder::{self, Edit, Recorder};
use crate::{Estimate, Liveness, Matching, Metadata};

/// Ticks before an unanswered update is repeated. The wait doubles up to the second number.
const RETRY_TICKS: (u32, u32) = (2, 64);
/// Ticks for which a copy is kept after this peer has dropped out of a live owner's set.
const SURPLUS_TICKS: u32 = 1200;
/// After a crash, the times at which owners were last seen are at most this much too early.
const STORE_SEEN_INTERVAL: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message(Body);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Body {
    /// What follows version `since`. Without records it only asks what the receiver has.
    Update {
        owner: PeerId,
        since: u64,
        records: Vec<MetadataRecord>,
        away: Duration,
    },
    Have {
        owner: PeerId,
        version: u64,
    },
}

/// To be made durable before any message is sent.
#[derive(Debug)]
pub enum Change {
    Keep { owner: PeerId, seen: WallTime, records: Vec<MetadataRecord> },
    Drop(PeerId),
}

/// One peer's own metadata, and its copies of others'.
pub struct Replicas {
    me: PeerId,
    copies: BTreeMap<PeerId, MetadataCopy>,
    recorder: Recorder,
    now: WallTime,
    seen_stored: Option<WallTime>,
    /// Of the liveness that the sets were worked out from.
    generation: Option<u64>,
    /// How far along the ring they reach, and what was there. In a large network most changes are further off.
    surroundings: (usize, u64),
    /// Some member may be behind, or some copy surplus. Most ticks have nothing to do.
    has_work: bool,
    patience: u32,
    outbox: Vec<(PeerId, Message)>,
    changes: Vec<Change>,
}

#[derive(Default)]
struct MetadataCopy {
    metadata: Metadata,
    /// When the owner was last known to be online, by this peer's clock.
    seen: WallTime,
    is_offline: bool,
    /// The replica set in order, if this peer looks after it.
    members: Vec<Member>,
    /// Ticks since this copy stopped being needed.
    surplus: Option<u32>,
}

struct Member {
    peer: PeerId,
    has: Option<u64>,
    /// Ticks until it is sent to again, and the wait after that.
    retry: (u32, u32),
}

impl Replicas {
    /// `stored` is what earlier [`Change`]s left. `incarnation` must grow with each start.
    pub fn new(
        me: PeerId,
        incarnation: u32,
        policy: ReplicationConfig,
        stored: impl IntoIterator<Item = (PeerId, WallTime, Metadata)>,
    ) -> Self {
        let copy =
            |(owner, seen, metadata)| (owner, MetadataCopy { metadata, seen, ..MetadataCopy::default() });
        let mut copies: BTreeMap<PeerId, MetadataCopy> = stored.into_iter().map(copy).collect();
        let recorder = Recorder::new(&copies.entry(me).or_default().metadata, incarnation);
        let (outbox, changes) = Default::default();
        let mut replicas = Self {
            me,
            copies,
            recorder,
            now: WallTime::default(),
            seen_stored: None,
            generation: None,
            surroundings: (0, 0),
            has_work: true,
            patience: 0,
            outbox,
            changes,
        };
        replicas.edit(|_, _| vec![(Key::Policy, Some(Part::Policy(policy)))]);
        replicas
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// This peer's copy of an owner's metadata, or its own.
    pub fn metadata(&self, owner: PeerId) -> Option<&Metadata> {
        self.copies.get(&owner).map(|copy| &copy.metadata)
    }

    /// This peer's replica set in order, and whether each member is up to date.
    pub fn own_set(&self) -> impl Iterator<Item = (PeerId, bool)> {
        let own = &self.copies[&self.me];
        own.members.iter().map(|member| (member.peer, member.has == Some(own.metadata.version())))
    }

    /// The other owners whose metadata is here.
    pub fn held(&self) -> impl Iterator<Item = PeerId> {
        self.copies.keys().copied().filter(|owner| *owner != self.me)
    }

    /// The offline owners whose manager this peer is.
    pub fn managed<'a>(&'a self, liveness: &'a Liveness) -> impl Iterator<Item = PeerId> {
        self.held().filter(|owner| {
            liveness.is_offline(*owner) && liveness.ranked_after(*owner).next() == Some(self.me)
        })
    }

    /// `judge` says how many of the owner's rows match the query.
    pub fn estimate(
        &self,
        owner: PeerId,
        judge: impl FnOnce(&Metadata) -> Option<Matching>,
    ) -> Option<Estimate> {
        let MetadataCopy { metadata, seen, .. } = self.copies.get(&owner)?;
        let away = self.now.since(*seen);
        Some(Estimate {
            matching: judge(metadata),
            away,
            forecast: metadata.availability().and_then(|a| a.forecast(away)),
        })
    }

    /// `tables` has every shared table.
    pub fn analyzed(&mut self, now: WallTime, tables: Vec<TableStats>) {
        self.edit(|recorder, own| recorder.analyzed(own, now, tables));
    }

    /// A client of this peer's has asked it.
    pub fn note_query(&mut self, scan: &Scan) {
        self.recorder.workload.note(scan);
    }

    /// What has been asked of this peer, and of the offline owners that it manages.
    pub fn workload(&self, liveness: &Liveness) -> Workload {
        let mut all = self.recorder.workload.clone();
        self.managed(liveness)
            .filter_map(|owner| self.metadata(owner)?.workload().cloned())
            .for_each(|theirs| all.merge(theirs));
        all
    }

    /// Stores what is only kept now and then.
    pub fn stop(&mut self) {
        self.edit(|recorder, _| recorder.workload_edit().into_iter().collect());
        self.store_last_seen();
    }

    pub fn add_hint(&mut self, hint: HintedResult) {
        self.edit(|_, own| recorder::place(own, hint).into_iter().collect());
    }

    pub fn retain_hints(&mut self, is_wanted: impl Fn(&HintedResult) -> bool) {
        let is_unwanted =
            |record: &&MetadataRecord| matches!(record.part.as_deref(), Some(Part::Hint(d)) if !is_wanted(d));
        self.edit(|_, own| {
            own.records().filter(is_unwanted).map(|record| (record.key.clone(), None)).collect()
        });
    }

    /// Removes what is known of an owner's restricted tables, and `with_hints` its hinted results. The owner tells its set
    /// too, but a peer that has left that would never hear.
    pub fn withdraw(&mut self, owner: PeerId, is_restricted: impl Fn(&str) -> bool, with_hints: bool) {
        let is_withdrawn =
            |key: &Key| key.table().map_or(with_hints && matches!(key, Key::Hint(_)), &is_restricted);
        if owner == self.me {
            self.edit(|recorder, own| {
                recorder.forget_tables(&is_restricted);
                own.records()
                    .filter(|record| is_withdrawn(&record.key))
                    .map(|record| (record.key.clone(), None))
                    .collect()
            });
        } else if let Some(copy) = self.copies.get_mut(&owner) {
            let records = copy.metadata.erase(is_withdrawn);
            self.changes.extend((!records.is_empty()).then_some(Change::Keep {
                owner,
                seen: copy.seen,
                records,
            }));
        }
    }

    fn edit(&mut self, edits: impl FnOnce(&mut Recorder, &Metadata) -> Vec<Edit>) {
        let own = &mut self.copies.entry(self.me).or_default().metadata;
        let edits = edits(&mut self.recorder, own);
        let records = own.apply(self.recorder.stamp(own, edits));
        if !records.is_empty() {
            self.has_work = true;
            self.changes.push(Change::Keep { owner: self.me, seen: self.now, records });
        }
    }

    /// The ticks that an answer may take beyond the usual.
    pub fn set_patience(&mut self, ticks: u32) {
        self.patience = ticks;
    }

    /// Call it before anything else, as the first tick may come late.
    pub fn set_time(&mut self, now: WallTime) {
        self.now = now;
    }

    /// A heartbeat round has just been adopted, so those present in it were online a moment ago.
    pub fn note_liveness(&mut self, liveness: &Liveness) {
        self.copies
            .iter_mut()
            .filter(|(owner, _)| !liveness.is_offline(**owner))
            .for_each(|(_, copy)| copy.seen = self.now);
        if self.now.since(*self.seen_stored.get_or_insert(self.now)) >= STORE_SEEN_INTERVAL {
            self.store_last_seen();
        }
    }

    fn store_last_seen(&mut self) {
        self.seen_stored = Some(self.now);
        let online = self.copies.iter().filter(|(_, copy)| !copy.is_offline);
        self.changes.extend(online.map(|(&owner, copy)| Change::Keep {
            owner,
            seen: copy.seen,
            records: Vec::new(),
        }));
    }

    pub fn tick(&mut self, liveness: &Liveness, now: WallTime, is_in_touch: impl FnOnce() -> bool) {
        self.now = now;
        if self.recorder.is_due(now) {
            self.edit(|recorder, own| recorder.tick(own, now, is_in_touch()));
        }
        let (reach, around) = self.surroundings;
        let is_outdated =
            |before: u64| before != liveness.generation() && liveness.surroundings(self.me, reach) != around;
        if self.generation.replace(liveness.generation()).is_none_or(is_outdated) {
            self.rank(liveness);
        } else if !self.has_work {
            return;
        }
        let is_surplus = |copy: &mut MetadataCopy| {
            copy.surplus.as_mut().is_some_and(|ticks| std::mem::replace(ticks, *ticks + 1) >= SURPLUS_TICKS)
        };
        self.changes.extend(
            self.copies.extract_if(.., |_, copy| is_surplus(copy)).map(|(owner, _)| Change::Drop(owner)),
        );
        self.has_work = self.copies.values().any(|copy| copy.surplus.is_some());
        for (&owner, MetadataCopy { metadata, seen, members, .. }) in &mut self.copies {
            let away = if owner == self.me { Duration::ZERO } else { now.since(*seen) };
            for member in members.iter_mut().filter(|member| member.has < Some(metadata.version())) {
                self.has_work = true;
                match member.retry {
                    (0, wait) => {
                        // On a slow link the records may still be on their way, so it only asks what has arrived.
                        member.has.take_if(|_| self.patience > 0 && wait > RETRY_TICKS.0);
                        self.outbox.push(member.update(owner, metadata, away, wait, self.patience));
                    }
                    _ => member.retry.0 -= 1,
                }
            }
        }
    }

    /// Works out the replica sets that this peer looks after.
    fn rank(&mut self, liveness: &Liveness) {
        let mut reach = 0;
        for (&owner, copy) in &mut self.copies {
            let set: Vec<PeerId> =
                liveness.ranked_after(owner).take(copy.metadata.policy().replicas.into()).collect();
            let last = set.last().filter(|_| set.len() == copy.metadata.policy().replicas.into());
            reach = reach.max(last.map_or(usize::MAX, |last| liveness.reach(self.me, owner, *last)));
            let (is_own, is_offline) = (owner == self.me, liveness.is_offline(owner));
            if !std::mem::replace(&mut copy.is_offline, is_offline) && is_offline {
                self.changes.push(Change::Keep { owner, seen: copy.seen, records: Vec::new() });
            }
            copy.surplus = match is_own || is_offline || set.contains(&self.me) {
                _ if !is_own && !liveness.ring().contains(owner) => Some(SURPLUS_TICKS),
                true => None,
                false => copy.surplus.or(Some(0)),
            };
            let mut before = std::mem::take(&mut copy.members);
            for peer in set.into_iter().filter(|peer| (is_own || is_offline) && *peer != self.me) {
                let known =
                    before.iter().position(|member| member.peer == peer).map(|at| before.swap_remove(at));
                copy.members.push(known.unwrap_or(Member { peer, has: None, retry: (0, RETRY_TICKS.0) }));
            }
        }
        self.surroundings = (reach, liveness.surroundings(self.me, reach));
    }

    pub fn receive(&mut self, from: PeerId, Message(body): Message, liveness: &Liveness) {
        self.has_work = true;
        match body {
            // If the owner is not known here yet, the sender will try again.
            Body::Update { owner, .. } if owner == self.me || !liveness.ring().contains(owner) => {}
            Body::Update { owner, since, records, away } => self.on_update(from, owner, since, records, away),
            Body::Have { owner, version } => self.on_have(from, owner, version),
        }
    }

    fn on_update(
        &mut self,
        from: PeerId,
        owner: PeerId,
        since: u64,
        records: Vec<MetadataRecord>,
        away: Duration,
    ) {
        let version = |replicas: &Self| replicas.metadata(owner).map_or(0, Metadata::version);
        if since <= version(self) && !records.is_empty() {
            let copy = self.copies.entry(owner).or_default();
            let records = copy.metadata.apply(records);
            copy.seen = copy.seen.max(self.now.before(away));
            self.changes.push(Change::Keep { owner, seen: copy.seen, records });
            self.generation = None;
        }
        self.outbox.push((from, Message(Body::Have { owner, version: version(self) })));
    }

    fn on_have(&mut self, from: PeerId, owner: PeerId, version: u64) {
        let Some(MetadataCopy { metadata, seen, members, .. }) = self.copies.get_mut(&owner) else { return };
        if owner == self.me && version > metadata.version() {
            // This peer's folder was restored from a backup. Everything is said again, above that version.
            let restamped = metadata.records().zip(version.saturating_add(1)..=u64::MAX);
            let records =
                restamped.map(|(record, version)| MetadataRecord { version, ..record.clone() }).collect();
            self.changes.push(Change::Keep { owner, seen: self.now, records: metadata.apply(records) });
        }
        let Some(member) = members.iter_mut().find(|member| member.peer == from) else { return };
        let is_progress = member.has.replace(version) != Some(version);
        if is_progress || self.patience == 0 {
            member.retry = (0, RETRY_TICKS.0);
        }
        if is_progress && version < metadata.version() {
            let away = if owner == self.me { Duration::ZERO } else { self.now.since(*seen) };
            self.outbox.push(member.update(owner, metadata, away, RETRY_TICKS.0, self.patience));
        }
    }
}

impl Member {
    fn update(
        &mut self,
        owner: PeerId,
        metadata: &Metadata,
        away: Duration,
        wait: u32,
        patience: u32,
    ) -> (PeerId, Message) {
        self.retry = (wait.saturating_add(patience), (wait * 2).min(RETRY_TICKS.1));
        let since = self.has.unwrap_or(metadata.version());
        (self.peer, Message(Body::Update { owner, since, records: metadata.since(since), away }))
    }
}
