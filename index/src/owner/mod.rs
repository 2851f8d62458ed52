//! The owner's role: publishing entries, and keeping every copy of them current.
//!
//! A change that outdates some holder's copy is pending until the holder acknowledges an update, or until
//! every reachable peer has received an invalidation for that holder. A write through trawl is acknowledged
//! only when none of its changes is pending.

mod generation;
mod lease;
mod pending;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use trawl_model::{PeerId, Random, Time};

use crate::env::MAX_TRAVEL;
use crate::lease_table::{LEASE_EXPIRY, LeaseTable};
use crate::message::{Ack, Assignment};
use crate::snapshot::MAX_PARTITION_BYTES;
use crate::{
    CellSet, Env, Index, IndexId, IndexSnapshot, IndexStats, Invalidation, Message, Output, PullEntries,
    Update,
};
use generation::{Contents, Generation};
use lease::{InFlight, Lease};
use pending::PendingAcks;
pub(crate) use pending::listing_period;
use schedule::ReadSchedule;

/// How long an ack may be pending before an invalidation is broadcast. With the time to notice the change and
/// for the broadcast, it must fit into the two seconds promised for another program's commit. Travel comes on top.
const DEADLINE: Duration = Duration::from_millis(750);
const RESEND_INTERVAL: Duration = Duration::from_millis(240);
/// A holder that acknowledges nothing for this long is given up.
const SILENCE: Duration = Duration::from_secs(10);
/// Bytes a second that a link to a far holder is taken to carry, so that no update is repeated while it is on its way.
const SLOW_RATE: f64 = 16_000.0;
/// How long a holder that failed a lookup gets no more.
const SUSPENSION: Duration = Duration::from_secs(3);
/// Bytes of tuples in one update, and in all owners' answers to one broadcast.
const PAGE_BYTES: usize = MAX_PARTITION_BYTES;
const BROADCAST_BYTES: usize = 4 << 20;

pub(crate) struct Owner {
    generations: BTreeMap<IndexId, Generation>,
    schedule: ReadSchedule,
    pending: PendingAcks,
    /// The generations that the read in progress is for.
    being_read: Vec<IndexId>,
    version: u32,
    sequence: u64,
    next_sweep: Time,
    random: Random,
}

/// What the owner reads and changes outside itself.
pub(crate) struct Ctx<'a> {
    pub(crate) env: &'a Env<'a>,
    pub(crate) lease_table: &'a mut LeaseTable,
    pub(crate) outputs: &'a mut Vec<Output>,
}

fn transfer_time(env: &Env<'_>, holder: PeerId, bytes: usize) -> Duration {
    Duration::from_secs_f64(if env.travel(holder).is_zero() { 0.0 } else { bytes as f64 / SLOW_RATE })
}

impl Owner {
    pub(crate) fn new(random: Random) -> Self {
        let (generations, schedule, pending, being_read) = Default::default();
        Self {
            generations,
            schedule,
            pending,
            being_read,
            version: 0,
            sequence: 0,
            next_sweep: Time::START,
            random,
        }
    }

    pub(crate) fn define(&mut self, ctx: &mut Ctx<'_>, indexes: &[Arc<Index>]) {
        let now = ctx.env.now;
        for generation in self
            .generations
            .values_mut()
            .filter(|generation| indexes.iter().all(|i| i.id != generation.index.id))
        {
            generation.ends.get_or_insert(now + LEASE_EXPIRY);
        }
        for index in indexes {
            let generation =
                self.generations.entry(index.id).or_insert_with(|| Generation::new(Arc::clone(index), now));
            generation.ends = None;
            self.schedule.is_wanted |= generation.partitions.is_empty();
        }
        self.read_if_due(ctx);
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.generations.is_empty()
    }

    pub(crate) fn awaits_first_snapshot(&self) -> bool {
        self.being_read.iter().filter_map(|id| self.generations.get(id)).any(Generation::awaits_snapshot)
    }

    /// The earliest change that some peer may not see yet.
    pub(crate) fn oldest_pending_ack(&self) -> Option<Time> {
        self.schedule.oldest_change().into_iter().chain(self.pending.oldest()).min()
    }

    pub(crate) fn on_changed(&mut self, ctx: &mut Ctx<'_>) {
        if !self.is_idle() && !self.schedule.on_changed(ctx.env.now) {
            self.withdraw(ctx);
        }
        self.read_if_due(ctx);
    }

    /// Takes its entries from the holders that may no longer have them, as it would for a change, and gives them to new ones.
    pub(crate) fn on_grants(&mut self, ctx: &mut Ctx<'_>) {
        let mut due = Vec::new();
        for (&id, Generation { index, leases, .. }) in &self.generations {
            let is_outdated = |(holder, lease): &(&PeerId, &Lease)| {
                lease.is_denied == ctx.env.readable_by(Some(**holder), index)(ctx.env.me)
            };
            due.extend(leases.iter().filter(is_outdated).map(|(holder, _)| (*holder, id)));
        }
        self.push(ctx, due);
    }

    fn read_if_due(&mut self, ctx: &mut Ctx<'_>) {
        if self.schedule.start(ctx.env.now) {
            self.being_read = self.generations.keys().copied().collect();
            ctx.outputs
                .push(Output::Read(self.generations.values_mut().map(Generation::read_spec).collect()));
        }
    }

    pub(crate) fn on_read(
        &mut self,
        ctx: &mut Ctx<'_>,
        snapshots: Option<Vec<Option<IndexSnapshot>>>,
        cost: Duration,
    ) {
        let read = std::mem::take(&mut self.being_read);
        let is_published =
            |index| self.generations.get(index).is_some_and(|known| !known.partitions.is_empty());
        let ends_entries = |snapshots: &Vec<Option<_>>| {
            read.iter().zip(snapshots).any(|(index, snapshot)| snapshot.is_none() && is_published(index))
        };
        let Some(snapshots) = snapshots.filter(|snapshots| !ends_entries(snapshots)) else {
            self.withdraw(ctx);
            self.schedule.finish(ctx.env.now, cost);
            return;
        };
        let Some(since) = self.schedule.finish(ctx.env.now, cost) else { return };
        self.version = self.version.saturating_add(1);
        let (mut due, mut expiring) = (Vec::new(), BTreeSet::new());
        for (index, snapshot) in read.into_iter().zip(snapshots) {
            let Some(generation) = self.generations.get_mut(&index) else { continue };
            generation.is_volatile = snapshot.is_none();
            let Some(snapshot) = snapshot else { continue };
            let is_whole = snapshot.len() == generation.index.cells.count();
            let (changed, is_uncovered) = generation.absorb(ctx.env, snapshot);
            self.schedule.is_wanted |= is_whole && generation.lacks(generation.hot());
            for (&holder, lease) in &generation.leases {
                let may_matter = is_whole || is_uncovered || changed.overlaps(lease.assignment.hot);
                let outdated = if may_matter { lease.promised() & changed } else { CellSet::default() };
                if !outdated.is_empty() {
                    self.pending.add(index, holder, self.sequence + 1, since);
                    self.pending.note_change(index, outdated, self.version, since);
                }
                match lease.expires {
                    Some(_) => expiring.extend((!outdated.is_empty()).then_some(holder)),
                    None if !outdated.is_empty() || (may_matter && generation.needs_update(lease)) => {
                        due.push((holder, index))
                    }
                    None => {}
                }
            }
        }
        self.invalidate(ctx, expiring);
        self.push(ctx, due);
        self.read_if_due(ctx);
    }

    /// Sends each holder one message, to be acknowledged.
    fn push(&mut self, ctx: &mut Ctx<'_>, due: impl IntoIterator<Item = (PeerId, IndexId)>) {
        let (now, mut batches) = (ctx.env.now, BTreeMap::<PeerId, (usize, Vec<Update>)>::new());
        self.pending.age(self.oldest_pending_ack(), now, (2 * ctx.env.slack).min(MAX_TRAVEL));
        for (holder, index) in due {
            let (room, batch) = batches.entry(holder).or_insert((PAGE_BYTES, Vec::new()));
            let Some(update) = self.compose(ctx, holder, index, room) else { continue };
            if let Some(lease) = self.lease(index, holder) {
                let silent_since = lease.in_flight.map_or(now, |earlier| earlier.silent_since);
                let travel = ctx.env.travel(holder) + transfer_time(ctx.env, holder, PAGE_BYTES - *room);
                lease.in_flight =
                    Some(InFlight { sequence: update.sequence, sent: now, travel, silent_since });
            }
            batch.push(update);
        }
        let batches = batches.into_iter().filter(|(_, (_, batch))| !batch.is_empty());
        ctx.outputs.extend(batches.map(|(holder, (_, batch))| Output::Send(holder, Message::Changes(batch))));
    }

    fn compose(&mut self, ctx: &Ctx<'_>, holder: PeerId, index: IndexId, room: &mut usize) -> Option<Update> {
        let may_read =
            |reader, generation: &Generation| ctx.env.readable_by(reader, &generation.index)(ctx.env.me);
        let is_public = self.generations.values().all(|generation| may_read(None, generation));
        let mut changes = self.pending.recent_changes();
        if !is_public {
            let is_shown =
                |index| self.generations.get(index).is_some_and(|known| may_read(Some(holder), known));
            changes = changes.iter().filter(|(index, _)| is_shown(index)).cloned().collect();
        }
        let generation = self.generations.get_mut(&index)?;
        let is_denied = !may_read(Some(holder), generation);
        let lease = generation.leases.get_mut(&holder).filter(|lease| lease.expires.is_none())?;
        lease.is_denied = is_denied;
        let (assignment, promised) = (lease.assignment.number, lease.promised());
        let Contents { entries, partitions } = generation.compose(holder, room)?;
        self.sequence += 1;
        // Until the holder has this, it may use an entry that the lease no longer records.
        if generation.leases.get(&holder).is_some_and(|lease| !promised.is_within(lease.promised())) {
            self.pending.add(index, holder, self.sequence, ctx.env.now);
        }
        Some(Update {
            owner: ctx.env.me,
            index,
            assignment,
            sequence: self.sequence,
            version: if generation.partitions.is_empty() || is_denied { 0 } else { self.version },
            entries,
            partitions,
            changes,
            horizon: self.pending.horizon(ctx.env.now),
            invalidations: ctx.lease_table.issued(LEASE_EXPIRY + MAX_TRAVEL, ctx.env.now).collect(),
            is_public,
        })
    }

    fn lease(&mut self, index: IndexId, holder: PeerId) -> Option<&mut Lease> {
        self.generations.get_mut(&index)?.leases.get_mut(&holder)
    }

    /// Returns the answer. What does not fit into it is sent on its own.
    pub(crate) fn answer_pull(
        &mut self,
        ctx: &mut Ctx<'_>,
        holder: PeerId,
        pull: &PullEntries,
        is_broadcast: bool,
    ) -> Vec<Update> {
        let now = ctx.env.now;
        let mut room = if is_broadcast { BROADCAST_BYTES / ctx.env.owners.len().max(1) } else { PAGE_BYTES };
        let (mut updates, mut unfinished) = (Vec::new(), Vec::new());
        for (assignment, sync_state) in pull.0.iter().take(self.generations.len()) {
            let Some(generation) = self.generations.get_mut(&assignment.index) else { continue };
            self.schedule.is_wanted |= generation.lacks(assignment.hot);
            let lease =
                generation.leases.entry(holder).or_insert_with(|| Lease::new(assignment.clone(), now));
            if lease.answered.0 == assignment.number && now < lease.answered.1 && lease.expires.is_none() {
                continue;
            }
            lease.follow(assignment, now);
            lease.sync(sync_state, &generation.partitions);
            lease.expires = None;
            let before = room;
            updates.extend(self.compose(ctx, holder, assignment.index, &mut room));
            let arrival = now + transfer_time(ctx.env, holder, before - room);
            self.lease(assignment.index, holder)
                .into_iter()
                .for_each(|lease| lease.answered = (assignment.number, arrival));
            let is_pending = self.pending.is_pending(assignment.index, holder);
            match self.lease(assignment.index, holder) {
                Some(lease) if lease.has_more || is_pending => unfinished.push((holder, assignment.index)),
                Some(lease) if lease.in_flight.is_none() => lease.unconfirmed = CellSet::default(),
                _ => {}
            }
        }
        self.push(ctx, unfinished);
        self.read_if_due(ctx);
        updates
    }

    pub(crate) fn on_acks(&mut self, ctx: &mut Ctx<'_>, holder: PeerId, acks: &[Ack]) {
        let (now, mut unfinished) = (ctx.env.now, Vec::new());
        for &Ack { sequence, ref assignment } in acks {
            self.pending.acknowledge(assignment.index, holder, sequence);
            self.note_assignment(now, holder, assignment);
            let Some(lease) = self.lease(assignment.index, holder) else { continue };
            if lease.in_flight.take_if(|in_flight| in_flight.sequence <= sequence).is_some() {
                lease.unconfirmed = CellSet::default();
                unfinished.extend(lease.has_more.then_some((holder, assignment.index)));
            }
            lease.in_flight.iter_mut().for_each(|in_flight| in_flight.silent_since = now);
        }
        self.push(ctx, unfinished);
    }

    pub(crate) fn note_assignment(&mut self, now: Time, holder: PeerId, assignment: &Assignment) {
        self.lease(assignment.index, holder).into_iter().for_each(|lease| lease.follow(assignment, now));
    }

    pub(crate) fn on_invalidated(&mut self, since: Time) {
        self.pending.on_invalidated(since);
    }

    /// Retransmits what has not been acknowledged, and invalidates what has taken too long.
    pub(crate) fn retransmit(&mut self, ctx: &mut Ctx<'_>) {
        let now = ctx.env.now;
        if self.schedule.oldest_change().is_some_and(|change| now.since(change) >= DEADLINE) {
            return self.withdraw(ctx);
        }
        let late =
            self.pending.acks().filter(|ack| now.since(ack.since) >= DEADLINE + ctx.env.travel(ack.holder));
        self.invalidate(ctx, late.map(|ack| ack.holder).collect());
        let mut due: BTreeSet<(PeerId, IndexId)> =
            self.pending.acks().map(|ack| (ack.holder, ack.index)).collect();
        due.retain(|(holder, index)| {
            let in_flight = self.lease(*index, *holder).and_then(|lease| lease.in_flight);
            in_flight.is_none_or(|in_flight| now.since(in_flight.sent) >= RESEND_INTERVAL + in_flight.travel)
        });
        self.push(ctx, due);
    }

    pub(crate) fn tick(&mut self, ctx: &mut Ctx<'_>) {
        if ctx.env.now >= self.next_sweep {
            self.next_sweep = ctx.env.now + SILENCE / 4;
            self.sweep(ctx);
        }
        self.read_if_due(ctx);
    }

    /// Ends what has run out, reviews the covers, and sends again what no write is waiting for.
    fn sweep(&mut self, ctx: &mut Ctx<'_>) {
        let (now, mut due, mut silent) = (ctx.env.now, Vec::new(), Vec::new());
        self.generations.retain(|_, generation| generation.ends.is_none_or(|end| now < end));
        for (&index, generation) in &mut self.generations {
            generation.leases.retain(|_, lease| {
                lease.expires.is_none_or(|end| now < end)
                    && (!lease.assignment.is_empty() || lease.in_flight.is_some())
            });
            let has_new_entries = generation.review(ctx.env);
            for (&holder, lease) in generation.leases.iter().filter(|(_, lease)| lease.expires.is_none()) {
                match lease.in_flight {
                    Some(InFlight { silent_since, travel, .. })
                        if now.since(silent_since) >= SILENCE + travel =>
                    {
                        silent.push(holder)
                    }
                    Some(InFlight { sent, travel, .. }) if now.since(sent) >= DEADLINE + travel => {
                        due.push((holder, index))
                    }
                    _ if has_new_entries && generation.needs_update(lease) => due.push((holder, index)),
                    _ => {}
                }
            }
        }
        self.expire_leases(ctx, &silent.into_iter().collect());
        self.push(ctx, due);
    }

    /// Stops serving some holders. The heartbeat rounds tell them, unless a change cannot wait for that.
    pub(crate) fn expire_leases(&mut self, ctx: &mut Ctx<'_>, holders: &BTreeSet<PeerId>) {
        for &holder in holders {
            for lease in
                self.generations.values_mut().filter_map(|generation| generation.leases.get_mut(&holder))
            {
                (lease.expires, lease.in_flight) = (Some(ctx.env.now + LEASE_EXPIRY), None);
            }
            self.issue(ctx, Some(holder));
        }
    }

    /// Those that are being served.
    pub(crate) fn holders(&self) -> impl Iterator<Item = PeerId> {
        let leases = self.generations.values().flat_map(|generation| &generation.leases);
        leases.filter(|(_, lease)| lease.expires.is_none()).map(|(holder, _)| *holder)
    }

    pub(crate) fn on_unreachable(&mut self, ctx: &mut Ctx<'_>, holder: PeerId) {
        self.suspend(ctx.env.now, holder);
        if self.pending.acks().any(|ack| ack.holder == holder) {
            self.invalidate(ctx, [holder].into());
        }
    }

    /// Broadcasts that these holders' copies of this owner's entries are invalid.
    fn invalidate(&mut self, ctx: &mut Ctx<'_>, holders: BTreeSet<PeerId>) {
        let Some(since) = self.pending.escalate_to_broadcast(|holder| holders.contains(&holder), None) else {
            return;
        };
        for (_, lease) in
            self.generations.values_mut().flat_map(|e| &mut e.leases).filter(|(h, _)| holders.contains(h))
        {
            lease.clear();
            lease.expires.get_or_insert(ctx.env.now + LEASE_EXPIRY);
        }
        let invalidations = holders.into_iter().map(|holder| self.issue(ctx, Some(holder))).collect();
        ctx.outputs.push(Output::Invalidate { invalidations, since });
    }

    /// Invalidates all entries, so that this owner is always asked until it has backed off and read its
    /// database again.
    pub(crate) fn withdraw(&mut self, ctx: &mut Ctx<'_>) {
        let now = ctx.env.now;
        let has_promised =
            self.generations.values().flat_map(|e| e.leases.values()).any(|l| !l.promised().is_empty());
        let since = has_promised.then(|| self.schedule.oldest_change().unwrap_or(now));
        for generation in self.generations.values_mut() {
            generation.partitions.clear();
            generation.leases.values_mut().for_each(Lease::clear);
        }
        self.schedule.back_off(now);
        if let Some(since) = self.pending.escalate_to_broadcast(|_| true, since) {
            let invalidations = vec![self.issue(ctx, None)];
            ctx.outputs.push(Output::Invalidate { invalidations, since });
        }
    }

    pub(crate) fn issue(&mut self, ctx: &mut Ctx<'_>, holder: Option<PeerId>) -> Invalidation {
        let invalidation = Invalidation { owner: ctx.env.me, holder, nonce: self.random.random() };
        ctx.lease_table.issue(invalidation, ctx.env.now);
        invalidation
    }

    pub(crate) fn suspend(&mut self, now: Time, holder: PeerId) {
        let leases =
            self.generations.values_mut().filter_map(|generation| generation.leases.get_mut(&holder));
        leases.for_each(|lease| lease.suspended_until = now + SUSPENSION);
    }

    /// Every holder pulls from every owner, so an owner's leases are also the coordinator's directory. The
    /// latest assignments come first.
    pub(crate) fn assignments(
        &self,
        index: IndexId,
        cells: CellSet,
        now: Time,
    ) -> Vec<(PeerId, &Assignment)> {
        let leases = self.generations.get(&index).into_iter().flat_map(|generation| &generation.leases);
        let is_usable = |lease: &Lease| {
            (lease.assignment.held | lease.assignment.hot).overlaps(cells)
                && lease.expires.is_none()
                && lease.suspended_until <= now
        };
        let mut found: Vec<(&PeerId, &Lease)> = leases.filter(|(_, lease)| is_usable(lease)).collect();
        found.sort_by_key(|(_, lease)| std::cmp::Reverse(lease.assigned_at));
        found.into_iter().map(|(holder, lease)| (*holder, &lease.assignment)).collect()
    }

    /// The cells that are hot in the last assignment of any holder, live or not.
    pub(crate) fn hot(&self, index: IndexId) -> CellSet {
        self.generations.get(&index).map(Generation::hot).unwrap_or_default()
    }

    pub(crate) fn set_demand(&mut self, index: IndexId, demand: Vec<f32>) {
        self.generations.entry(index).and_modify(|generation| generation.demand = demand);
    }

    pub(crate) fn note_sampled(&mut self, index: IndexId) {
        self.generations.entry(index).and_modify(Generation::note_sampled);
    }

    pub(crate) fn stats(&self, index: IndexId, now: Time) -> IndexStats {
        self.generations.get(&index).map(|generation| generation.stats(now)).unwrap_or_default()
    }
}
