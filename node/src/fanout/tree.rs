//! One peer's part of a fan-out, the same for asker and relay: its own work, its branches, and what
//! they have brought in.

use std::collections::{BTreeMap, BTreeSet};

use std::time::Duration;

use trawl_index::{KeySample, PruneResult};
use trawl_model::{PeerId, Time, scramble};
use trawl_sampling::Footprint;
use trawl_sql::Error;

use super::harvest::{Gleanings, Harvest, Reason, SpillRef};
use super::wire::{Ask, Call, Pending, Report, Scope, Task};
use super::{MAX_TIMEOUT, chores};
use crate::catalog::Digest;
use crate::context::Context;
use crate::interface::Alarm;
use crate::message::Body;
use crate::{Effect, JobId, Priority, Scanned, ViewTask, views};

/// Ends a route that stale links have led in circles.
const MAX_HOPS: u8 = 64;
/// Into how many branches a list of owners is split.
const LIST_BRANCHES: usize = 8;
/// Rows beyond this, even after combining, are parked rather than sent on in a message.
const MAX_INLINE_BYTES: usize = 1 << 20;

pub(super) struct Tree {
    pub(super) id: JobId,
    pub(super) task: Task,
    pub(super) deadline: Time,
    pub(super) timeout: Duration,
    pub(super) digest: Digest,
    pub(super) lot: Priority,
    hops: u8,
    branches: BTreeMap<u32, Branch>,
    last_branch: u32,
    is_scanning: bool,
    /// What goes with this peer's result, and only with that.
    pub(super) withheld: Option<Box<Gleanings>>,
    /// Every owner that has been in `harvest`. None may come in twice.
    pub(super) accounted: BTreeSet<PeerId>,
    pub(super) harvest: Harvest,
    /// Some owner may have dropped out of sight since this was last cleared.
    pub(super) has_gaps: bool,
}

struct Branch {
    peer: PeerId,
    pending: Pending,
    next_sequence: u32,
    /// `None` if there is no other way to this peer's rows, so that it is waited for to the end.
    last_heard: Option<Time>,
}

impl Tree {
    pub(super) fn new(context: &mut Context, task: Task, timeout: Duration) -> Self {
        let (id, timeout) = (context.new_job(), timeout.min(MAX_TIMEOUT));
        Self {
            id,
            lot: Priority(scramble(context.me.0 ^ id.0) as u16),
            task,
            deadline: context.now + timeout,
            timeout,
            digest: context.catalog.digest(),
            hops: 0,
            branches: BTreeMap::new(),
            last_branch: 0,
            is_scanning: false,
            withheld: None,
            accounted: BTreeSet::new(),
            harvest: Harvest::default(),
            has_gaps: true,
        }
    }

    pub(super) fn relaying(context: &mut Context, ask: &Ask) -> Self {
        let tree = Self::new(context, ask.task.clone(), ask.timeout);
        Self {
            deadline: context.now + ask.remaining.min(tree.timeout),
            digest: ask.digest,
            lot: ask.lot,
            hops: ask.hops,
            ..tree
        }
    }

    /// Starts off with the owners that the indexes have spoken for, and takes their rows out of the verdict.
    pub(super) fn spare(&mut self, verdict: &mut PruneResult) {
        self.accounted.extend(verdict.pruned.iter().chain(&verdict.copied));
        self.harvest = Harvest {
            answered: self.accounted.iter().copied().collect(),
            batches: std::mem::take(&mut verdict.batches),
            matched: (
                verdict.matched.unwrap_or(0),
                u32::from(verdict.matched.is_none() && !verdict.copied.is_empty()),
            ),
            messages: verdict.messages,
            ..Harvest::default()
        };
    }

    /// How long a branch may be silent. It leaves time to ask its owners another way.
    pub(super) fn patience(&self) -> Duration {
        super::patience(self.timeout)
    }

    pub(super) fn await_heartbeat(&self, context: &mut Context) {
        // Even the slower beat is within the patience of a parent that is under no strain.
        let heartbeat = self.patience() / 3 * context.strain.factor().min(2);
        let remaining = self.deadline.since(context.now);
        context.set_timer(
            if remaining.is_zero() { heartbeat } else { heartbeat.min(remaining) },
            Alarm::Fanout(self.id),
        );
    }

    pub(super) fn cover(&mut self, context: &mut Context, scope: Scope, mut footprint: Option<Footprint>) {
        match scope {
            Scope::Region(region) => {
                let spread = context.overlay.spread(region);
                // The footprint goes with the keys, which spreads it evenly whoever the asker is.
                let mut keys_left = region.share();
                for (peer, part) in spread.branches {
                    let passed_on =
                        footprint.as_mut().map(|footprint| footprint.split_off(part.share() / keys_left));
                    keys_left -= part.share();
                    self.delegate(context, peer, Scope::Region(part), passed_on);
                }
                footprint.into_iter().for_each(|kept| context.sampler.record(context.now, kept));
                if if matches!(self.task, Task::Locate) { spread.holds_keys } else { spread.is_home } {
                    self.run_here(context);
                }
            }
            Scope::Owners(others) => {
                self.delegate_list(context, &others);
                self.run_here(context);
            }
        }
    }

    pub(super) fn delegate_list(&mut self, context: &mut Context, owners: &[PeerId]) {
        for group in owners.chunks(owners.len().div_ceil(LIST_BRANCHES).max(1)) {
            self.delegate(context, group[0], Scope::Owners(group[1..].to_vec()), None);
        }
    }

    pub(super) fn delegate(
        &mut self,
        context: &mut Context,
        peer: PeerId,
        scope: Scope,
        footprint: Option<Footprint>,
    ) {
        self.open_branch(context, peer, scope, footprint, Some(context.now));
    }

    pub(super) fn ask_directly(&mut self, context: &mut Context, owner: PeerId) {
        self.open_branch(context, owner, Scope::Owners(Vec::new()), None, None);
    }

    fn open_branch(
        &mut self,
        context: &mut Context,
        peer: PeerId,
        scope: Scope,
        footprint: Option<Footprint>,
        last_heard: Option<Time>,
    ) {
        if self.hops >= MAX_HOPS || peer == context.me {
            return;
        }
        let pending = match &scope {
            Scope::Region(_) => Pending::default(),
            Scope::Owners(others) => Pending { owners: [&[peer], &others[..]].concat(), is_settled: true },
        };
        self.last_branch += 1;
        self.branches.insert(self.last_branch, Branch { peer, pending, next_sequence: 0, last_heard });
        self.harvest.messages = self.harvest.messages.saturating_add(1);
        let ask = Ask {
            call: Call { fanout: self.id, branch: self.last_branch },
            task: self.task.clone(),
            scope,
            hops: self.hops + 1,
            footprint,
            timeout: self.timeout,
            remaining: self.deadline.since(context.now),
            lot: self.lot,
            digest: self.digest,
        };
        context.send(peer, Body::Ask(ask));
    }

    pub(super) fn run_here(&mut self, context: &mut Context) {
        match chores::begin(context, self) {
            Some(own) => {
                let answered = Vec::from_iter(own.failed.is_empty().then_some(context.me));
                self.absorb(context, Harvest { answered, hops: self.hops, ..own });
            }
            None => self.is_scanning = true,
        }
    }

    /// This peer has too much to do.
    pub(super) fn decline(&mut self, context: &mut Context) {
        self.absorb(context, Harvest { failed: vec![(context.me, Reason::Busy)], ..Harvest::default() });
    }

    pub(super) fn on_scanned(&mut self, context: &mut Context, result: Result<Scanned, Error>) {
        if !std::mem::take(&mut self.is_scanning) {
            return;
        }
        let (me, mut own) =
            (context.me, Harvest { hops: self.hops, gleanings: self.withheld.take(), ..Harvest::default() });
        match result {
            Ok(Scanned::Inline(batches))
                if let Task::Views(task) = &self.task
                    && let ViewTask::Price(question) = &**task =>
            {
                let report = views::price(context, question, &batches, self.hops == 0);
                own = Harvest { answered: vec![me], ..Harvest::from(report) }
            }
            Ok(Scanned::Inline(batches)) => (own.answered, own.batches) = (vec![me], batches),
            Ok(Scanned::Parked { size }) => {
                own.parcels.push(SpillRef { holder: me, id: self.id, size, owners: vec![me] })
            }
            Err(error) => own.fail(me, error),
        }
        if let (Task::Scan(scan), true) = (&self.task, own.failed.is_empty()) {
            let estimated = || Some(context.estimate(me, scan.selections())?.matching?.rows);
            own.matched = scan.rows_counted(&own.batches).or_else(estimated).map_or((0, 1), |rows| (rows, 0));
        }
        if context.catalog.digest() != self.digest {
            own.add_witness(me, context.catalog.digest());
        }
        self.absorb(context, own);
    }

    pub(super) fn on_sampled(&mut self, context: &mut Context, result: Result<KeySample, Error>) {
        let mut own = Harvest::default();
        match result {
            _ if !std::mem::take(&mut self.is_scanning) => return,
            Ok(sample) => {
                (own.answered, own.gleanings.get_or_insert_default().sample) = (vec![context.me], sample)
            }
            Err(error) => own.fail(context.me, error),
        }
        self.absorb(context, own);
    }

    pub(super) fn on_report(&mut self, context: &mut Context, from: PeerId, report: Report) {
        let Report { call, sequence, mut harvest, pending, .. } = report;
        let Some(branch) = self.branches.get_mut(&call.branch).filter(|branch| branch.peer == from) else {
            return;
        };
        if sequence < branch.next_sequence {
            return;
        }
        let is_in_order = sequence == branch.next_sequence;
        let is_last = pending.is_none();
        branch.next_sequence = sequence.saturating_add(1);
        branch.last_heard = branch.last_heard.map(|_| context.now);
        let pending = pending.unwrap_or_default();
        let still_expected: BTreeSet<PeerId> = pending.owners.iter().copied().collect();
        let before = std::mem::replace(&mut branch.pending, pending);

        harvest.messages = harvest.messages.saturating_add(1);
        let is_sound = self.absorb(context, harvest) && is_in_order;
        let is_lost = |owner: &PeerId| !still_expected.contains(owner) && !self.accounted.contains(owner);
        self.has_gaps |= !before.is_settled || before.owners.iter().any(is_lost);
        if is_last {
            self.branches.remove(&call.branch);
        } else if !is_sound {
            self.give_up(context, |number, _| number == call.branch);
        }
    }

    /// Takes results in, unless they would count some owner twice.
    fn absorb(&mut self, context: &mut Context, harvest: Harvest) -> bool {
        if harvest.owners().any(|owner| self.accounted.contains(&owner)) {
            // Its other owners will be asked again.
            self.has_gaps = true;
            harvest.discard(context);
            return false;
        }
        self.accounted.extend(harvest.owners());
        self.harvest.merge(harvest);
        if self.harvest.inline_bytes() > 2 * MAX_INLINE_BYTES {
            self.compact(context);
        }
        true
    }

    fn compact(&mut self, context: &mut Context) {
        let (Task::Scan(scan), harvest) = (&self.task, &mut self.harvest) else { return };
        if harvest.batches.len() > 1 {
            harvest.batches = scan.combine(std::mem::take(&mut harvest.batches));
        }
        let size = harvest.inline_bytes();
        if size > MAX_INLINE_BYTES {
            let (id, owners) = (context.new_job(), std::mem::take(&mut harvest.answered));
            context.emit(Effect::Park { parcel: id, batches: std::mem::take(&mut harvest.batches) });
            harvest.parcels.push(SpillRef { holder: context.me, id, size: size as u64, owners });
        }
    }

    /// What has come in since the last call, combined.
    pub(super) fn take_harvest(&mut self, context: &mut Context) -> Harvest {
        self.compact(context);
        std::mem::take(&mut self.harvest)
    }

    pub(super) fn on_heartbeat(&mut self, context: &mut Context) {
        let (now, patience) = (context.now, self.patience() * context.strain.factor());
        self.give_up(context, |_, branch| {
            branch.last_heard.is_some_and(|heard| now.since(heard) >= patience)
        });
        self.await_heartbeat(context);
    }

    pub(super) fn give_up_on(&mut self, context: &mut Context, peer: PeerId) {
        self.give_up(context, |_, branch| branch.peer == peer);
    }

    /// Like [`give_up_on`](Self::give_up_on), for a peer that there is no point in telling.
    pub(super) fn forget_branches_to(&mut self, peer: PeerId) {
        self.has_gaps |= self.branches.extract_if(.., |_, branch| branch.peer == peer).count() > 0;
    }

    /// Whatever these branches send from now on is ignored, so their owners can safely be asked again.
    fn give_up(&mut self, context: &mut Context, is_lost: impl Fn(u32, &Branch) -> bool) {
        for (number, branch) in self.branches.extract_if(.., |number, branch| is_lost(*number, branch)) {
            self.has_gaps = true;
            context.send(branch.peer, Body::Cancel(Call { fanout: self.id, branch: number }));
        }
    }

    /// Ends all work in progress.
    pub(super) fn stop(&mut self, context: &mut Context) {
        self.give_up(context, |_, _| true);
        if std::mem::take(&mut self.is_scanning) {
            context.emit(Effect::Abandon(self.id));
        }
    }

    /// The same, and nobody wants what has come in.
    pub(super) fn abandon(&mut self, context: &mut Context) {
        self.stop(context);
        self.take_harvest(context).discard(context);
    }

    pub(super) fn age(&self, now: Time) -> Duration {
        self.timeout.saturating_sub(self.deadline.since(now))
    }

    /// Whether to go on waiting: not once time is up, or the statement has failed anyway.
    pub(super) fn is_doomed(&self, now: Time) -> bool {
        now >= self.deadline || self.harvest.error.is_some()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.branches.is_empty() && !self.is_scanning
    }

    pub(super) fn is_settled(&self) -> bool {
        self.branches.values().all(|branch| branch.pending.is_settled)
    }

    pub(super) fn pending_owners(&self, me: PeerId) -> impl Iterator<Item = PeerId> {
        let in_branches = self.branches.values().flat_map(|branch| branch.pending.owners.iter().copied());
        in_branches.chain(self.is_scanning.then_some(me))
    }
}
