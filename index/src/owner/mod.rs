//! The owner's role: publishing entries, and keeping every copy of them true.
//!
//! A change that makes some holder's copy false is a debt. It is settled when the holder acknowledges an
//! update, or when every reachable peer has been warned not to believe that holder. A write through trawl
//! is acknowledged only when its debts are settled.

mod edition;
mod lease;
mod ledger;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use trawl_model::{PeerId, Random, Time};

use crate::message::{Ack, Claim};
use crate::reading::MAX_SLICE_BYTES;
use crate::trust::{LEASE_EXPIRY, Trust};
use crate::{
    CellSet, Env, Index, IndexId, IndexSnapshot, IndexStats, Invalidation, Message, Output, PullEntries,
    Update,
};
use edition::{Contents, Edition};
use lease::{InFlight, Lease};
use ledger::Ledger;
use watch::Watch;

/// How long a debt may stand before the network is warned. With the watch on the file and the warning's
/// way round, it must fit into the two seconds promised for another program's commit.
const DEADLINE: Duration = Duration::from_millis(750);
const RESEND_INTERVAL: Duration = Duration::from_millis(240);
/// A holder that acknowledges nothing for this long is given up.
const SILENCE: Duration = Duration::from_secs(10);
/// How long a holder that failed a lookup gets no more.
const SHUN: Duration = Duration::from_secs(3);
/// Bytes of tuples in one update, and in all owners' answers to one broadcast.
const PAGE_BYTES: usize = MAX_SLICE_BYTES;
const BROADCAST_BYTES: usize = 4 << 20;

pub(crate) struct Owner {
    editions: BTreeMap<IndexId, Edition>,
    watch: Watch,
    ledger: Ledger,
    /// The editions that the reading in progress is for.
    reading: Vec<IndexId>,
    version: u32,
    sequence: u64,
    next_sweep: Time,
    random: Random,
}

/// What the owner acts through.
pub(crate) struct Desk<'a> {
    pub(crate) world: &'a Env<'a>,
    pub(crate) trust: &'a mut Trust,
    pub(crate) outputs: &'a mut Vec<Output>,
}

impl Owner {
    pub(crate) fn new(random: Random) -> Self {
        let (editions, watch, ledger, reading) = Default::default();
        Self { editions, watch, ledger, reading, version: 0, sequence: 0, next_sweep: Time::START, random }
    }

    pub(crate) fn define(&mut self, desk: &mut Desk<'_>, indexes: &[Arc<Index>]) {
        let now = desk.world.now;
        for edition in
            self.editions.values_mut().filter(|edition| indexes.iter().all(|i| i.id != edition.index.id))
        {
            edition.ends.get_or_insert(now + LEASE_EXPIRY);
        }
        for index in indexes {
            let edition =
                self.editions.entry(index.id).or_insert_with(|| Edition::new(Arc::clone(index), now));
            edition.ends = None;
            self.watch.is_wanted |= edition.slices.is_empty();
        }
        self.read_if_due(desk);
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.editions.is_empty()
    }

    pub(crate) fn awaits_first_reading(&self) -> bool {
        self.reading.iter().filter_map(|id| self.editions.get(id)).any(|edition| edition.slices.is_empty())
    }

    /// The earliest change that some peer may not see yet.
    pub(crate) fn oldest_pending_ack(&self) -> Option<Time> {
        self.watch.oldest_change().into_iter().chain(self.ledger.oldest()).min()
    }

    pub(crate) fn on_changed(&mut self, desk: &mut Desk<'_>) {
        if !self.is_idle() && !self.watch.on_changed(desk.world.now) {
            self.withdraw(desk);
        }
        self.read_if_due(desk);
    }

    fn read_if_due(&mut self, desk: &mut Desk<'_>) {
        if self.watch.start(desk.world.now) {
            self.reading = self.editions.keys().copied().collect();
            desk.outputs.push(Output::Read(self.editions.values_mut().map(Edition::order).collect()));
        }
    }

    pub(crate) fn on_read(
        &mut self,
        desk: &mut Desk<'_>,
        readings: Option<Vec<IndexSnapshot>>,
        cost: Duration,
    ) {
        let read = std::mem::take(&mut self.reading);
        let Some(readings) = readings else {
            self.withdraw(desk);
            self.watch.finish(desk.world.now, cost);
            return;
        };
        let Some(since) = self.watch.finish(desk.world.now, cost) else { return };
        self.version = self.version.saturating_add(1);
        let (mut due, mut lapsing) = (Vec::new(), BTreeSet::new());
        for (index, reading) in read.into_iter().zip(readings) {
            let Some(edition) = self.editions.get_mut(&index) else { continue };
            let is_whole = reading.len() == edition.index.cells.count();
            let (changed, is_uncovered) = edition.absorb(desk.world, reading);
            self.watch.is_wanted |= is_whole && edition.lacks(edition.hot());
            for (&holder, lease) in &edition.leases {
                let may_matter = is_whole || is_uncovered || changed.overlaps(lease.claim.hot);
                let falsified = if may_matter { lease.promised() & changed } else { CellSet::default() };
                if !falsified.is_empty() {
                    self.ledger.owe(index, holder, self.sequence + 1, since);
                    self.ledger.note_change(index, falsified, self.version, since);
                }
                match lease.lapses {
                    Some(_) => lapsing.extend((!falsified.is_empty()).then_some(holder)),
                    None if !falsified.is_empty() || (may_matter && edition.has_news(lease)) => {
                        due.push((holder, index))
                    }
                    None => {}
                }
            }
        }
        self.warn_of(desk, lapsing);
        self.push(desk, due);
        self.read_if_due(desk);
    }

    /// Sends each holder one message, to be acknowledged.
    fn push(&mut self, desk: &mut Desk<'_>, due: impl IntoIterator<Item = (PeerId, IndexId)>) {
        let (now, mut batches) = (desk.world.now, BTreeMap::<PeerId, (usize, Vec<Update>)>::new());
        self.ledger.age(self.oldest_pending_ack(), now);
        for (holder, index) in due {
            let (room, batch) = batches.entry(holder).or_insert((PAGE_BYTES, Vec::new()));
            let Some(update) = self.compose(desk, holder, index, room) else { continue };
            if let Some(lease) = self.lease(index, holder) {
                let silent_since = lease.in_flight.map_or(now, |earlier| earlier.silent_since);
                lease.in_flight = Some(InFlight { sequence: update.sequence, sent: now, silent_since });
            }
            batch.push(update);
        }
        let batches = batches.into_iter().filter(|(_, (_, batch))| !batch.is_empty());
        desk.outputs
            .extend(batches.map(|(holder, (_, batch))| Output::Send(holder, Message::Changes(batch))));
    }

    fn compose(
        &mut self,
        desk: &Desk<'_>,
        holder: PeerId,
        index: IndexId,
        room: &mut usize,
    ) -> Option<Update> {
        let edition = self.editions.get_mut(&index)?;
        let lease = edition.leases.get(&holder).filter(|lease| lease.lapses.is_none())?;
        let (claim, promised) = (lease.claim.number, lease.promised());
        let Contents { entries, slices } = edition.compose(holder, room)?;
        self.sequence += 1;
        // Until the holder has this, it may believe a promise that the lease no longer records.
        if edition.leases.get(&holder).is_some_and(|lease| !promised.is_within(lease.promised())) {
            self.ledger.owe(index, holder, self.sequence, desk.world.now);
        }
        Some(Update {
            owner: desk.world.me,
            index,
            claim,
            sequence: self.sequence,
            version: if edition.slices.is_empty() { 0 } else { self.version },
            entries,
            slices,
            changes: self.ledger.recent_changes(),
            invalidations: desk.trust.issued(LEASE_EXPIRY, desk.world.now).collect(),
        })
    }

    fn lease(&mut self, index: IndexId, holder: PeerId) -> Option<&mut Lease> {
        self.editions.get_mut(&index)?.leases.get_mut(&holder)
    }

    /// Returns the answer. What does not fit into it is sent on its own.
    pub(crate) fn answer_pull(
        &mut self,
        desk: &mut Desk<'_>,
        holder: PeerId,
        call: &PullEntries,
        is_broadcast: bool,
    ) -> Vec<Update> {
        let now = desk.world.now;
        let mut room =
            if is_broadcast { BROADCAST_BYTES / desk.world.owners.len().max(1) } else { PAGE_BYTES };
        let (mut updates, mut unfinished) = (Vec::new(), Vec::new());
        for (claim, stock) in call.0.iter().take(self.editions.len()) {
            let Some(edition) = self.editions.get_mut(&claim.index) else { continue };
            self.watch.is_wanted |= edition.lacks(claim.hot);
            let lease = edition.leases.entry(holder).or_insert_with(|| Lease::new(claim.clone(), now));
            lease.follow(claim, now);
            lease.take_stock(stock, &edition.slices);
            lease.lapses = None;
            updates.extend(self.compose(desk, holder, claim.index, &mut room));
            let is_owed = self.ledger.owes(claim.index, holder);
            match self.lease(claim.index, holder) {
                Some(lease) if lease.has_more || is_owed => unfinished.push((holder, claim.index)),
                Some(lease) if lease.in_flight.is_none() => lease.unconfirmed = CellSet::default(),
                _ => {}
            }
        }
        self.push(desk, unfinished);
        self.read_if_due(desk);
        updates
    }

    pub(crate) fn on_acks(&mut self, desk: &mut Desk<'_>, holder: PeerId, acks: &[Ack]) {
        let (now, mut unfinished) = (desk.world.now, Vec::new());
        for &Ack { sequence, ref claim } in acks {
            self.ledger.settle(claim.index, holder, sequence);
            self.note_claim(now, holder, claim);
            let Some(lease) = self.lease(claim.index, holder) else { continue };
            if lease.in_flight.take_if(|in_flight| in_flight.sequence <= sequence).is_some() {
                lease.unconfirmed = CellSet::default();
                unfinished.extend(lease.has_more.then_some((holder, claim.index)));
            }
            lease.in_flight.iter_mut().for_each(|in_flight| in_flight.silent_since = now);
        }
        self.push(desk, unfinished);
    }

    pub(crate) fn note_claim(&mut self, now: Time, holder: PeerId, claim: &Claim) {
        self.lease(claim.index, holder).into_iter().for_each(|lease| lease.follow(claim, now));
    }

    pub(crate) fn on_invalidated(&mut self, since: Time) {
        self.ledger.on_invalidated(since);
    }

    /// Sends again what has not been acknowledged, and warns of what has taken too long.
    pub(crate) fn retransmit(&mut self, desk: &mut Desk<'_>) {
        let now = desk.world.now;
        if self.watch.oldest_change().is_some_and(|change| now.since(change) >= DEADLINE) {
            return self.withdraw(desk);
        }
        let late = self.ledger.debts().filter(|debt| now.since(debt.since) >= DEADLINE);
        self.warn_of(desk, late.map(|debt| debt.holder).collect());
        let mut due: BTreeSet<(PeerId, IndexId)> =
            self.ledger.debts().map(|debt| (debt.holder, debt.index)).collect();
        due.retain(|(holder, index)| {
            let in_flight = self.lease(*index, *holder).and_then(|lease| lease.in_flight);
            in_flight.is_none_or(|in_flight| now.since(in_flight.sent) >= RESEND_INTERVAL)
        });
        self.push(desk, due);
    }

    pub(crate) fn tick(&mut self, desk: &mut Desk<'_>) {
        if desk.world.now >= self.next_sweep {
            self.next_sweep = desk.world.now + SILENCE / 4;
            self.sweep(desk);
        }
        self.read_if_due(desk);
    }

    /// Ends what has run out, reviews the covers, and sends again what no write is waiting for.
    fn sweep(&mut self, desk: &mut Desk<'_>) {
        let (now, mut due, mut silent) = (desk.world.now, Vec::new(), Vec::new());
        self.editions.retain(|_, edition| edition.ends.is_none_or(|end| now < end));
        for (&index, edition) in &mut self.editions {
            edition.leases.retain(|_, lease| {
                lease.lapses.is_none_or(|end| now < end)
                    && (!lease.claim.is_empty() || lease.in_flight.is_some())
            });
            let has_new_entries = edition.review(desk.world);
            for (&holder, lease) in edition.leases.iter().filter(|(_, lease)| lease.lapses.is_none()) {
                match lease.in_flight {
                    Some(InFlight { silent_since, .. }) if now.since(silent_since) >= SILENCE => {
                        silent.push(holder)
                    }
                    Some(InFlight { sent, .. }) if now.since(sent) >= DEADLINE => due.push((holder, index)),
                    _ if has_new_entries && edition.has_news(lease) => due.push((holder, index)),
                    _ => {}
                }
            }
        }
        self.let_lapse(desk, &silent.into_iter().collect());
        self.push(desk, due);
    }

    /// Stops serving some holders. The roll calls tell them, unless a change cannot wait for that.
    pub(crate) fn let_lapse(&mut self, desk: &mut Desk<'_>, holders: &BTreeSet<PeerId>) {
        for &holder in holders {
            for lease in self.editions.values_mut().filter_map(|edition| edition.leases.get_mut(&holder)) {
                (lease.lapses, lease.in_flight) = (Some(desk.world.now + LEASE_EXPIRY), None);
            }
            self.issue(desk, Some(holder));
        }
    }

    /// Those that are being served.
    pub(crate) fn holders(&self) -> impl Iterator<Item = PeerId> {
        let leases = self.editions.values().flat_map(|edition| &edition.leases);
        leases.filter(|(_, lease)| lease.lapses.is_none()).map(|(holder, _)| *holder)
    }

    pub(crate) fn on_unreachable(&mut self, desk: &mut Desk<'_>, holder: PeerId) {
        self.shun(desk.world.now, holder);
        if self.ledger.debts().any(|debt| debt.holder == holder) {
            self.warn_of(desk, [holder].into());
        }
    }

    /// Has every peer told not to believe what these holders say about this owner.
    fn warn_of(&mut self, desk: &mut Desk<'_>, holders: BTreeSet<PeerId>) {
        let Some(since) = self.ledger.turn_into_warning(|holder| holders.contains(&holder), None) else {
            return;
        };
        for (_, lease) in
            self.editions.values_mut().flat_map(|e| &mut e.leases).filter(|(h, _)| holders.contains(h))
        {
            lease.clear();
            lease.lapses.get_or_insert(desk.world.now + LEASE_EXPIRY);
        }
        let invalidations = holders.into_iter().map(|holder| self.issue(desk, Some(holder))).collect();
        desk.outputs.push(Output::Invalidate { invalidations, since });
    }

    /// "Always ask me", until it has rested and read its database again.
    pub(crate) fn withdraw(&mut self, desk: &mut Desk<'_>) {
        let now = desk.world.now;
        let has_promised =
            self.editions.values().flat_map(|e| e.leases.values()).any(|l| !l.promised().is_empty());
        let since = has_promised.then(|| self.watch.oldest_change().unwrap_or(now));
        for edition in self.editions.values_mut() {
            edition.slices.clear();
            edition.leases.values_mut().for_each(Lease::clear);
        }
        self.watch.rest(now);
        if let Some(since) = self.ledger.turn_into_warning(|_| true, since) {
            let invalidations = vec![self.issue(desk, None)];
            desk.outputs.push(Output::Invalidate { invalidations, since });
        }
    }

    pub(crate) fn issue(&mut self, desk: &mut Desk<'_>, holder: Option<PeerId>) -> Invalidation {
        let retraction = Invalidation { owner: desk.world.me, holder, nonce: self.random.random() };
        desk.trust.issue(retraction, desk.world.now);
        retraction
    }

    pub(crate) fn shun(&mut self, now: Time, holder: PeerId) {
        let leases = self.editions.values_mut().filter_map(|edition| edition.leases.get_mut(&holder));
        leases.for_each(|lease| lease.shunned = now + SHUN);
    }

    /// Every holder calls every owner, so an owner's leases are also the asker's directory. The latest
    /// claims come first.
    pub(crate) fn claims(&self, index: IndexId, cells: CellSet, now: Time) -> Vec<(PeerId, &Claim)> {
        let leases = self.editions.get(&index).into_iter().flat_map(|edition| &edition.leases);
        let is_usable = |lease: &Lease| {
            (lease.claim.held | lease.claim.hot).overlaps(cells)
                && lease.lapses.is_none()
                && lease.shunned <= now
        };
        let mut found: Vec<(&PeerId, &Lease)> = leases.filter(|(_, lease)| is_usable(lease)).collect();
        found.sort_by_key(|(_, lease)| std::cmp::Reverse(lease.claimed));
        found.into_iter().map(|(holder, lease)| (*holder, &lease.claim)).collect()
    }

    /// The cells that any holder, live or not, last claimed to be hot.
    pub(crate) fn hot(&self, index: IndexId) -> CellSet {
        self.editions.get(&index).map(Edition::hot).unwrap_or_default()
    }

    pub(crate) fn set_demand(&mut self, index: IndexId, demand: Vec<f32>) {
        self.editions.entry(index).and_modify(|edition| edition.demand = demand);
    }

    pub(crate) fn note_sampled(&mut self, index: IndexId) {
        self.editions.entry(index).and_modify(Edition::note_sampled);
    }

    pub(crate) fn stats(&self, index: IndexId, now: Time) -> IndexStats {
        self.editions.get(&index).map(|edition| edition.stats(now)).unwrap_or_default()
    }
}
