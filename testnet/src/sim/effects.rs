//! Carries out a node's effects, in place of the daemon's sockets, files and SQLite.

use std::time::Duration;

use rand::RngExt;
use trawl_node::{Effect, Input, JobId, RequestId, SpillRef};

use super::storage::{FIRST_WRITE, SCAN_TIME};
use super::{InjectedBug, Links, Network};

impl Network {
    pub(super) fn carry_out_all(&mut self, peer: usize, effects: Vec<Effect>, cause: Option<RequestId>) {
        for effect in effects {
            let stores = matches!(
                effect,
                Effect::Store(_) | Effect::StoreDefinition(_) | Effect::StoreMetadata(_) | Effect::Enrolled
            );
            if stores && self.machines[peer].crashes_at_store {
                return self.kill(peer);
            }
            self.carry_out(peer, effect, cause);
        }
    }

    fn carry_out(&mut self, peer: usize, effect: Effect, cause: Option<RequestId>) {
        let machine = &mut self.machines[peer];
        match effect {
            Effect::Send { to, message } => match self.numbers.get(&to) {
                Some(to) => self.send(peer, *to, &message, cause),
                None => self.schedule(SCAN_TIME, peer, Input::Unreachable(to), cause),
            },
            Effect::SetTimer { after, timer } => {
                // Rounded up, so that by the peer's own clock it is never early.
                let after = if machine.skew.0 == 1.0 {
                    after
                } else {
                    after.div_f64(machine.skew.0) + Duration::from_micros(1)
                };
                self.schedule(after, peer, Input::Timer(timer), cause);
            }
            Effect::StoreMetadata(change) => machine.disk.store_metadata(change),
            Effect::Scan { job, scan, .. } => self.scan(peer, job, &scan, cause),
            Effect::ScanCopies { job, scan, copies, .. } => {
                self.scan_copies(peer, job, &scan, &copies, cause)
            }
            Effect::Work { job, work, .. } => self.work(peer, job, &work, cause),
            Effect::StandIn { job, scan, roles, .. } => self.stand_in(peer, job, &scan, &roles, cause),
            Effect::Chore { copy, chore: op } => self.run_replica_op(peer, copy, *op),
            Effect::Read { job, orders } => self.read(peer, job, &orders),
            Effect::Sample { job, index, owners, .. } => {
                let result = Ok(machine.rows.sample(&index, owners, self.random.random()));
                self.schedule(SCAN_TIME, peer, Input::Sampled { job, result }, cause);
            }
            Effect::Park { parcel: spill, batches } => drop(machine.spills.insert(spill, batches)),
            Effect::Discard(spill) => drop(machine.spills.remove(&spill)),
            Effect::Fetch { job, request, parcel: spill, patience: idle_timeout } => {
                self.fetch(peer, job, request, &spill, idle_timeout)
            }
            Effect::Reply { request, outcome } if request.0 >= FIRST_WRITE => {
                self.acknowledge(peer, request, &outcome.unwrap_or_default())
            }
            Effect::Reply { request, outcome } => {
                let mut outcome = outcome.ok();
                if self.has(InjectedBug::AllMissing) {
                    outcome = outcome.map(|outcome| Box::new(self.name_everyone_missing(*outcome)));
                    self.requests[request.0 as usize].fetched.clear();
                }
                let stats = &mut self.requests[request.0 as usize];
                (stats.outcome, stats.ended) = (outcome, self.now);
                // A peer that has announced its own removal shuts down.
                if self.node(peer).is_some_and(|node| node.catalog().is_removed(self.id(peer))) {
                    self.exit(peer);
                }
            }
            Effect::Enrolled => machine.has_joined = true,
            Effect::Ready => {
                (machine.is_ready, machine.changed) = (true, self.now);
                machine.first_ready.get_or_insert(self.now);
                self.note_state(peer);
            }
            Effect::Stopped | Effect::Refused(_) => self.exit(peer),
            Effect::Store(record) => {
                machine.heard_of.entry(record.id).or_insert(self.now);
                if record.id == machine.id || self.bug != Some(InjectedBug::UnsavedMember) {
                    machine.disk.store_record(record);
                }
            }
            Effect::StoreDefinition(definition) => machine.disk.store_definition(definition),
            // Scans are instant, and no identity is duplicated.
            Effect::Abandon(_) | Effect::CheckForTwin { .. } => {}
        }
    }

    fn fetch(
        &mut self,
        peer: usize,
        job: JobId,
        request: RequestId,
        spill: &SpillRef,
        idle_timeout: Duration,
    ) {
        let holder = self.numbers.get(&spill.holder).copied().unwrap_or(peer);
        let is_reachable = self.machines[holder].is_running()
            && !self.links.is_cut(peer, holder)
            && !self.links.is_cut(holder, peer);
        // A transfer may also break off after the holder has given the spill up.
        let rows = is_reachable.then(|| self.machines[holder].spills.remove(&spill.id)).flatten();
        let rows = rows.filter(|_| self.links.copies(holder, peer, &mut self.random) > 0);
        let (delay, succeeded) =
            if rows.is_some() { (2 * Links::latency(peer, holder), true) } else { (idle_timeout, false) };
        self.requests[request.0 as usize].fetched.extend(rows.into_iter().flatten());
        self.schedule(delay, peer, Input::Fetched { job, succeeded }, Some(request));
    }
}
