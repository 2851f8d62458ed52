//! Carries out a node's effects, in place of the daemon's sockets, files and SQLite.

use std::time::Duration;

use trawl_node::{Account, Effect, Gathered, Input, Reply, RequestId, Work};
use trawl_sql::Error;

use super::storage::{FIRST_WRITE, SCAN_TIME};
use super::{InjectedBug, Network};

impl Network {
    pub(super) fn carry_out_all(&mut self, peer: usize, effects: Vec<Effect>, cause: Option<RequestId>) {
        for effect in effects {
            let stores = matches!(
                effect,
                Effect::Store(_)
                    | Effect::StoreDefinition(_)
                    | Effect::StoreEntry { .. }
                    | Effect::StoreMetadata(_)
                    | Effect::StoreFollowList(..)
                    | Effect::Run { work: Work::Checkpoint { .. }, .. }
                    | Effect::Joined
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
                Some(to) => self.send(peer, *to, message, cause),
                None => self.schedule(SCAN_TIME, peer, Input::Unreachable(to), cause),
            },
            Effect::Connect(to) => {
                self.numbers.get(&to).copied().into_iter().for_each(|to| self.dial(peer, to))
            }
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
            Effect::StoreFollowList(coordinator, list) => machine.disk.store_follow_list(coordinator, list),
            Effect::Run { job, query, work, budget } => self.run_job(peer, (job, query), work, budget, cause),
            Effect::ReplicaOp { copy, op } => self.run_replica_op(peer, copy, *op),
            Effect::Spill { spill, query, batches } => {
                drop(machine.spills.insert(spill, (query.origin, batches)))
            }
            Effect::Ran { .. } => {}
            Effect::Discard(spill) => drop(machine.spills.remove(&spill)),
            Effect::Release(query) => drop(machine.workspaces.remove(&query)),
            Effect::Reply { request, reply } if request.0 >= FIRST_WRITE => {
                if let Ok(Reply::Flushed { unaware, .. }) = reply {
                    self.acknowledge(peer, request, &unaware);
                }
            }
            Effect::Reply { request, reply } => {
                self.record_reply(peer, request, reply);
                // A peer that has announced its own removal shuts down.
                if self.node(peer).is_some_and(|node| node.catalog().is_removed(self.id(peer))) {
                    self.exit(peer);
                }
            }
            Effect::Joined => machine.has_joined = true,
            Effect::Ready => {
                (machine.is_ready, machine.changed) = (true, self.now);
                machine.first_ready.get_or_insert(self.now);
                self.note_state(peer);
            }
            Effect::Stopped => self.exit(peer),
            Effect::Refused(refusal) => {
                machine.refusal = Some(refusal);
                self.exit(peer);
            }
            Effect::Store(record) => {
                machine.heard_of.entry(record.id).or_insert(self.now);
                if record.id == machine.id || self.bug != Some(InjectedBug::UnsavedMember) {
                    machine.disk.store_record(record);
                }
            }
            Effect::StoreDefinition(definition) => machine.disk.store_definition(definition),
            Effect::StoreEntry { entry, voided } => machine.disk.store_entry(entry, &voided),
            // Jobs are instant, and no identity is duplicated.
            Effect::Abandon(_) | Effect::CheckForDuplicate { .. } | Effect::NewMember(_) => {}
        }
    }

    fn record_reply(&mut self, peer: usize, request: RequestId, reply: Result<Reply, Error>) {
        let at = request.0 as usize;
        let stats = &mut self.requests[at];
        stats.ended = self.now;
        match reply {
            Ok(Reply::Answer(answer)) => {
                let workspace = self.machines[peer].workspaces.get_mut(&answer.query);
                stats.rows =
                    workspace.map(|workspace| std::mem::take(&mut workspace.finalized)).unwrap_or_default();
                (stats.was_planned, stats.cube) = (answer.plan.is_some(), answer.cube);
                let mut account = answer.account;
                if self.has(InjectedBug::AllMissing) {
                    account = account.map(|account| self.name_everyone_missing(account));
                    self.requests[at].rows.clear();
                }
                self.requests[at].account = account.map(Box::new);
            }
            Ok(Reply::Gathered(Gathered { answered, missing, messages, bytes, hops, .. })) => {
                stats.account = Some(Box::new(Account {
                    answered,
                    missing,
                    messages,
                    bytes,
                    hops,
                    ..Account::default()
                }));
            }
            Ok(Reply::Flushed { .. } | Reply::Followed(_)) => {}
            Err(error) => stats.error = Some(error),
        }
    }
}
