//! One peer's part of a scatter, the same for root and relay: its own work, its branches, and what they have brought in.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_overlay::Region;
use trawl_sampling::Footprint;

use super::branch::Branch;
use super::messages::{
    BranchId, CancelBranch, GatherReply, Payload, Pending, REQUEST, Results, ScatterRequest, Scope, discard,
};
use super::operation::{AnyOperation, Call, Progress};
use crate::catalog::Fingerprint;
use crate::env::Env;
use crate::interface::{Effect, Output, Reason, SpillRef, TimerKind};
use crate::wire::{Header, JobId, Message, ScatterId, SpillId, Traffic, Wire};

/// The longest that a peer works on one request.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
/// The most that travel postpones a deadline. Much waits for a vital operation, so that gets less.
const MAX_OVERTIME: Duration = Duration::from_secs(1800);
const MAX_VITAL_OVERTIME: Duration = Duration::from_secs(30);
/// Ends a route that stale links have led in circles.
const MAX_HOPS: u8 = 64;
/// Into how many branches a list of owners is split.
const LIST_BRANCHES: usize = 8;
/// Rows beyond this, even after combining, are spilled rather than sent on in a message.
const MAX_INLINE_BYTES: usize = 1 << 20;

/// How long one peer may be silent. It leaves time to get at its owners another way.
pub(crate) fn idle_timeout(timeout: Duration) -> Duration {
    (timeout / 5).clamp(Duration::from_millis(60), Duration::from_secs(1))
}

pub(super) struct ScatterState {
    pub(super) id: ScatterId,
    pub(super) header: Header,
    pub(super) payload: Payload,
    pub(super) operation: Box<dyn AnyOperation>,
    pub(super) deadline: Time,
    /// Before any travel postponed it.
    first_deadline: Time,
    /// That of the link to the peer that asked.
    parent_allowance: Duration,
    /// That peer is not the origin.
    is_relayed: bool,
    /// The origin's.
    pub(super) catalog: Fingerprint,
    pub(super) hops: u8,
    branches: BTreeMap<u32, Branch>,
    last_branch: u32,
    pub(super) own: OwnPart,
    /// Every owner that has been in `results`. None may come in twice.
    pub(super) accounted: BTreeSet<PeerId>,
    pub(super) results: Results,
    /// Some owner may have dropped out of sight since this was last cleared.
    pub(super) has_gaps: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum OwnPart {
    Idle,
    /// The operation is to be executed here.
    Due,
    Waiting(JobId),
}

impl ScatterState {
    pub(super) fn new(
        env: &mut Env,
        header: Header,
        payload: Payload,
        operation: Box<dyn AnyOperation>,
    ) -> Self {
        let deadline = env.now + payload.timeout.min(MAX_TIMEOUT);
        Self {
            id: ScatterId(env.next_number()),
            header,
            deadline,
            first_deadline: deadline,
            parent_allowance: Duration::ZERO,
            is_relayed: false,
            payload,
            operation,
            catalog: env.fingerprint(),
            hops: 0,
            branches: BTreeMap::new(),
            last_branch: 0,
            own: OwnPart::Idle,
            accounted: BTreeSet::new(),
            results: Results::default(),
            has_gaps: true,
        }
    }

    /// Makes it a relay's, which `parent` has given this long.
    pub(super) fn serve(&mut self, env: &Env, parent: PeerId, remaining: Duration) {
        self.is_relayed = parent != self.header.query.origin;
        self.deadline = self.deadline.min(env.now + remaining.min(MAX_TIMEOUT));
        (self.first_deadline, self.parent_allowance) =
            (self.deadline, env.links.once_open(&env.catalog, parent));
    }

    pub(super) fn overtime(&self) -> Duration {
        self.deadline.since(self.first_deadline)
    }

    fn max_overtime(&self) -> Duration {
        if self.operation.traits().is_vital { MAX_VITAL_OVERTIME } else { MAX_OVERTIME }
    }

    pub(super) fn postpone(&mut self, until: Time) {
        self.deadline = self.deadline.max(until.min(self.first_deadline + self.max_overtime()));
    }

    /// A vital operation waits for no dial. That goes on, and serves the next one.
    fn allowance(env: &Env, is_vital: bool, peer: PeerId) -> Duration {
        if is_vital { env.links.once_open(&env.catalog, peer) } else { env.allowance(peer) }
    }

    fn allow_for_travel(&mut self, env: &Env) {
        let (is_vital, max_overtime) = (self.operation.traits().is_vital, self.max_overtime());
        let due = self.branches.values_mut().map(|branch| {
            branch.allowance = branch.allowance.max(Self::allowance(env, is_vital, branch.peer));
            branch.due(max_overtime)
        });
        due.max().into_iter().for_each(|due| self.postpone(due));
    }

    /// The time to work for an owner that is asked now.
    fn budget(&self, now: Time) -> Duration {
        self.deadline.since(now).min(self.payload.timeout)
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        idle_timeout(self.payload.timeout)
    }

    pub(super) fn await_heartbeat(&self, env: &mut Env) {
        // Even the slower beat is within the idle timeout of a parent whose machine is not overloaded.
        let heartbeat = self.idle_timeout() / 3 * env.health.factor().min(2) + self.parent_allowance / 4;
        let remaining = self.deadline.since(env.now);
        let after = if remaining.is_zero() { heartbeat } else { heartbeat.min(remaining) };
        env.set_timer(after, TimerKind::Scatter(self.id));
    }

    pub(super) fn cover(&mut self, env: &mut Env, scope: Scope, mut footprint: Option<Footprint>) {
        let is_target = match scope {
            Scope::Region(region) => {
                let spread = env.overlay.spread(region);
                // The footprint goes with the keys, which spreads it evenly whoever the origin is.
                let mut keys_left = region.fraction();
                for (peer, part) in spread.branches {
                    let passed_on =
                        footprint.as_mut().map(|footprint| footprint.split_off(part.fraction() / keys_left));
                    keys_left -= part.fraction();
                    self.delegate(env, peer, Scope::Region(part), passed_on);
                }
                footprint.into_iter().for_each(|kept| env.sampler.record(env.now, kept));
                let is_chosen = self.payload.only.as_ref().is_none_or(|only| only.contains(&env.me));
                is_chosen
                    && if self.operation.traits().is_for_key_owners {
                        spread.holds_keys
                    } else {
                        spread.is_home
                    }
            }
            Scope::Owners(others) => {
                self.delegate_list(env, &others);
                true
            }
        };
        if is_target {
            self.own = OwnPart::Due;
        }
    }

    /// Reaches just these owners along the overlay, for the root. A request with other targets needs another signature.
    pub(super) fn broadcast_to(&mut self, env: &mut Env, owners: Vec<PeerId>, footprint: Option<Footprint>) {
        let (only, proof) = (self.payload.only.replace(owners), self.header.proof.take());
        self.cover(env, Scope::Region(Region::ALL), footprint);
        (self.payload.only, self.header.proof, self.has_gaps) = (only, proof, true);
    }

    pub(super) fn delegate_list(&mut self, env: &mut Env, owners: &[PeerId]) {
        for group in owners.chunks(owners.len().div_ceil(LIST_BRANCHES).max(1)) {
            self.delegate(env, group[0], Scope::Owners(group[1..].to_vec()), None);
        }
    }

    /// Opens a branch that is given up if it falls silent.
    pub(super) fn delegate(
        &mut self,
        env: &mut Env,
        peer: PeerId,
        scope: Scope,
        footprint: Option<Footprint>,
    ) {
        self.open_branch(env, peer, scope, footprint, false);
    }

    /// Opens one for the owner alone, which is waited for to the end.
    pub(super) fn ask_by_name(&mut self, env: &mut Env, owner: PeerId) {
        self.open_branch(env, owner, Scope::Owners(Vec::new()), None, true);
    }

    fn open_branch(
        &mut self,
        env: &mut Env,
        peer: PeerId,
        scope: Scope,
        footprint: Option<Footprint>,
        is_last_resort: bool,
    ) {
        if self.hops >= MAX_HOPS || peer == env.me {
            return;
        }
        let pending = match &scope {
            Scope::Region(_) => Pending::default(),
            Scope::Owners(others) => Pending {
                owners: [&[peer], &others[..]].concat(),
                is_settled: true,
                overtime: Duration::ZERO,
            },
        };
        // Signing and checking take longer than a small scan, so a request that nobody passes on goes without.
        if pending.owners.len() != 1 && self.header.proof.is_none() && self.hops == 0 {
            self.header.proof = Some(REQUEST.sign(&*env.keys, &self.payload.signed_part(&self.header)));
        }
        self.last_branch += 1;
        let remaining = self.budget(env.now);
        let allowance = Self::allowance(env, self.operation.traits().is_vital, peer);
        let mut branch = Branch::new(peer, pending, env.now, remaining, allowance);
        branch.is_last_resort = is_last_resort;
        self.branches.insert(self.last_branch, branch);
        self.results.messages = self.results.messages.saturating_add(1);
        let request = ScatterRequest {
            branch: BranchId { scatter: self.id, number: self.last_branch },
            payload: self.payload.clone(),
            scope,
            hops: self.hops + 1,
            footprint,
            remaining,
            catalog: self.catalog,
        };
        self.send(env, &self.header, peer, &request);
    }

    /// A message that serves no client counts as its operation's traffic.
    pub(super) fn send<W: Wire>(&self, env: &mut Env, header: &Header, to: PeerId, body: &W) {
        let traffic = Some(self.operation.traits().traffic).filter(|traffic| *traffic != Traffic::Request);
        let message = Message { traffic: traffic.unwrap_or(W::TRAFFIC), ..Message::new(Some(header), body) };
        env.emit(Effect::Send { to, message });
    }

    pub(super) fn call(&self, env: &Env) -> Call {
        let has_same_catalog = env.fingerprint() == self.catalog;
        Call { query: self.header.query, has_same_catalog, is_relayed: self.is_relayed }
    }

    pub(super) fn on_own_progress(&mut self, env: &mut Env, progress: Progress) {
        let (me, mut own) = (env.me, Results { hops: self.hops, ..Results::default() });
        let job = match std::mem::replace(&mut self.own, OwnPart::Idle) {
            OwnPart::Waiting(job) => Some(job),
            OwnPart::Idle | OwnPart::Due => None,
        };
        match (progress, job) {
            (Progress::Waiting(work), _) => {
                self.own = OwnPart::Waiting(env.run(self.header.query, work, self.budget(env.now)));
                return;
            }
            (Progress::Done(Some(Output::Spilled { size })), Some(job)) => {
                own.spills.push(SpillRef { source: me, id: job.spill(), size, owners: vec![me] })
            }
            (Progress::Done(Some(Output::Rows(batches))), _) => {
                (own.answered, own.batches) = (vec![me], batches)
            }
            (Progress::Done(Some(Output::Denied)) | Progress::Failed(Reason::Denied), _) => {
                own.failed.extend((!self.is_relayed).then_some((me, Reason::Denied)))
            }
            (Progress::Done(_), _) => own.answered.push(me),
            (Progress::Failed(reason), _) => own.failed.push((me, reason)),
            (Progress::Fatal(error), _) => own.error = Some(error),
        }
        // Work on the database is also what finds that its tables have changed.
        if job.is_some() && env.fingerprint() != self.catalog {
            own.mismatches.push((me, env.fingerprint()));
        }
        let counts = self.absorb(env, own, &[]);
        self.operation.settle_own(counts);
    }

    pub(super) fn on_reply(&mut self, env: &mut Env, from: PeerId, reply: GatherReply) {
        let GatherReply { branch: BranchId { number, .. }, sequence, mut results, partial, pending } = reply;
        let max_overtime = self.max_overtime();
        let Some(branch) = self.branches.get_mut(&number).filter(|branch| branch.peer == from) else {
            return;
        };
        if sequence < branch.next_sequence {
            return;
        }
        let (is_in_order, is_last) = (sequence == branch.next_sequence, pending.is_none());
        branch.next_sequence = sequence.saturating_add(1);
        branch.last_heard = env.now;
        let pending = pending.unwrap_or_default();
        let still_expected: BTreeSet<PeerId> = pending.owners.iter().copied().collect();
        let before = std::mem::replace(&mut branch.pending, pending);
        let due = branch.due(max_overtime);
        self.postpone(due);

        results.messages = results.messages.saturating_add(1);
        let is_sound = self.absorb(env, results, &partial) && is_in_order;
        let is_lost = |owner: &PeerId| !still_expected.contains(owner) && !self.accounted.contains(owner);
        self.has_gaps |= !before.is_settled || before.owners.iter().any(is_lost);
        if is_last {
            self.branches.remove(&number);
        } else if !is_sound {
            self.give_up(env, |other, _| other == number);
        }
    }

    /// Takes results in, unless they would count some owner twice or are malformed.
    fn absorb(&mut self, env: &mut Env, results: Results, partial: &[u8]) -> bool {
        let has_stray_rows =
            !self.operation.traits().has_rows && (!results.spills.is_empty() || !results.batches.is_empty());
        if results.owners().any(|owner| self.accounted.contains(&owner))
            || has_stray_rows
            || !self.operation.merge_encoded(partial)
        {
            // Its other owners will be asked again.
            self.has_gaps = true;
            discard(env, &self.header, &results.spills);
            return false;
        }
        self.accounted.extend(results.owners());
        self.results.merge(results);
        if self.results.inline_bytes() > 2 * MAX_INLINE_BYTES {
            self.compact(env);
        }
        true
    }

    fn compact(&mut self, env: &mut Env) {
        let results = &mut self.results;
        if results.batches.len() > 1 {
            results.batches = self.operation.combine(std::mem::take(&mut results.batches));
        }
        let size = results.inline_bytes();
        if size > MAX_INLINE_BYTES {
            let (id, owners) = (SpillId(env.next_number()), std::mem::take(&mut results.answered));
            env.emit(Effect::Spill {
                spill: id,
                query: self.header.query,
                batches: std::mem::take(&mut results.batches),
            });
            results.spills.push(SpillRef { source: env.me, id, size: size as u64, owners });
        }
    }

    /// What has come in since the last call, combined.
    pub(super) fn take_results(&mut self, env: &mut Env) -> Results {
        self.compact(env);
        std::mem::take(&mut self.results)
    }

    pub(super) fn on_heartbeat(&mut self, env: &mut Env) {
        let (now, allowed) = (env.now, self.idle_timeout() * env.health.factor());
        self.allow_for_travel(env);
        self.give_up(env, |_, branch| branch.is_silent(now, allowed));
        self.await_heartbeat(env);
    }

    /// A large message to or from `peer` is moving. Vital ones overtake it.
    pub(super) fn on_progress(&mut self, now: Time, peer: PeerId) {
        if !self.operation.traits().is_vital {
            let branches = self.branches.values_mut().filter(|branch| branch.peer == peer);
            branches.for_each(|branch| branch.on_progress(now));
        }
    }

    pub(super) fn give_up_on(&mut self, env: &mut Env, peer: PeerId) {
        self.give_up(env, |_, branch| branch.peer == peer);
    }

    /// Like [`give_up_on`](Self::give_up_on), for a peer that there is no point in telling.
    pub(super) fn forget_branches_to(&mut self, peer: PeerId) {
        self.has_gaps |= self.branches.extract_if(.., |_, branch| branch.peer == peer).count() > 0;
    }

    /// Whatever these branches send from now on is ignored, so their owners can safely be asked again.
    fn give_up(&mut self, env: &mut Env, is_lost: impl Fn(u32, &Branch) -> bool) {
        let header = Header::of(self.header.query, self.header.stage);
        for (number, branch) in self.branches.extract_if(.., |number, branch| is_lost(*number, branch)) {
            self.has_gaps = true;
            env.send_for(&header, branch.peer, &CancelBranch(BranchId { scatter: self.id, number }));
        }
    }

    /// Ends all work in progress.
    pub(super) fn stop(&mut self, env: &mut Env) {
        self.give_up(env, |_, _| true);
        if let OwnPart::Waiting(job) = std::mem::replace(&mut self.own, OwnPart::Idle) {
            env.emit(Effect::Abandon(job));
        }
    }

    /// The same, and nobody wants what has come in.
    pub(super) fn abandon(&mut self, env: &mut Env) {
        self.stop(env);
        discard(env, &self.header, &std::mem::take(&mut self.results).spills);
    }

    /// Once time is up, or the statement has failed anyway.
    pub(super) fn should_abort(&mut self, env: &Env) -> bool {
        if env.now >= self.deadline {
            self.allow_for_travel(env);
        }
        env.now >= self.deadline || self.results.error.is_some()
    }

    /// The owners that are being asked by name.
    pub(super) fn last_resorts(&self) -> usize {
        self.branches.values().filter(|branch| branch.is_last_resort).count()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.branches.is_empty() && self.own == OwnPart::Idle
    }

    pub(super) fn is_settled(&self) -> bool {
        self.branches.values().all(|branch| branch.pending.is_settled)
    }

    pub(super) fn pending_owners(&self, me: PeerId) -> impl Iterator<Item = PeerId> {
        let in_branches = self.branches.values().flat_map(|branch| branch.pending.owners.iter().copied());
        in_branches.chain((self.own != OwnPart::Idle).then_some(me))
    }
}
