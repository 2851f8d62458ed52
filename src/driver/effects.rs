//! Feeds the node its inputs, and carries out its effects.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::anyhow;
use tokio::task::AbortHandle;
use tracing::{Level, debug, enabled, warn};
use trawl_model::{PeerId, Time};
use trawl_node::{Effect, Envelope, Input, Message, Refusal, Reply, Traffic};
use trawl_sql::Error;

use super::jobs::Job;
use super::requests::Waiter;
use super::{Core, Driver, Event, Lifecycle, shares};
use crate::disk::State;
use crate::util::{lock, permanent, printable, spawn};

impl Driver {
    pub(super) fn feed(self: &Arc<Self>, core: &mut Core, input: Input) {
        let (mut next, mut later) = (Some(input), VecDeque::new());
        while let Some(input) = next.take().or_else(|| later.pop_front()) {
            let effects = core.node.handle(Time::START + self.uptime(), input);
            let is_silent = !effects.iter().any(|effect| matches!(effect, Effect::Send { .. }));
            for effect in effects {
                core.take_answer(&effect);
                if core.barrier.is_raised() && is_seen_outside(&effect) {
                    self.hold(core, effect);
                } else {
                    later.extend(self.carry_out(core, effect, is_silent && later.is_empty()));
                }
            }
        }
    }

    fn hold(self: &Arc<Self>, core: &mut Core, effect: Effect) {
        match effect {
            Effect::Send { to, .. } if core.barrier.is_full() => self.note_lost_message(to),
            Effect::Reply { request, .. } if core.barrier.is_full() => {
                self.carry_out(core, Effect::Reply { request, reply: Err(Error::Busy) }, false);
            }
            effect => core.barrier.hold(effect),
        }
    }

    pub(super) async fn release_held_effects(self: Arc<Self>) {
        let mut stored = self.state.stored();
        loop {
            let done = *stored.borrow_and_update();
            {
                let mut core = lock(&self.core);
                for effect in core.barrier.release(done) {
                    self.carry_out(&mut core, effect, false);
                }
            }
            let Ok(()) = stored.changed().await else { return };
        }
    }

    /// Has messages, replies and life-cycle events wait for the write.
    pub(super) fn store_first(
        &self,
        core: &mut Core,
        write: impl FnOnce(&State) -> anyhow::Result<()> + Send + 'static,
    ) {
        core.barrier.raise(self.state.store(write));
    }

    fn note_lost_message(self: &Arc<Self>, to: PeerId) {
        let driver = Arc::clone(self);
        spawn(async move { driver.input(Input::Disconnected(to)) });
    }

    /// Returns the output of work that it has done on the spot.
    fn carry_out(self: &Arc<Self>, core: &mut Core, effect: Effect, may_scan: bool) -> Option<Input> {
        match effect {
            Effect::Run { job, query, work, budget } => {
                return self.start_job(core, Job { id: job, query, budget }, work, may_scan);
            }
            Effect::Ran { query, work, rows } => self.record_light_work(core, query, &work, rows),
            Effect::Send { to, message } => {
                log_sending(to, &message);
                if !self.net.send(to, &message) {
                    self.note_lost_message(to);
                }
            }
            Effect::Connect(peer) => self.net.open(peer),
            Effect::SetTimer { after, timer } => {
                if core.timers.set(after, timer) {
                    self.earlier_timer.notify_one();
                }
            }
            Effect::Store(record) => {
                if record.id == core.me {
                    let before = core.own.replace(Arc::clone(&record));
                    shares::news(before.as_deref(), &record).iter().for_each(|news| warn!("{news}"));
                }
                self.net.on_record();
                self.store_first(core, move |state| state.save_member(&record));
            }
            Effect::StoreDefinition(definition) => {
                self.store_first(core, move |state| state.save_definition(&definition))
            }
            Effect::StoreEntry { entry, voided } => {
                // A newcomer is sent the whole history.
                if core.own.is_some() {
                    let mut what = core.node.catalog().describe(&entry);
                    if !voided.is_empty() {
                        what += &format!(", and so undid {} of the other changes", voided.len());
                    }
                    self.audit.record(Event::change(entry.author(), what));
                }
                let me = core.me;
                self.store_first(core, move |state| state.save_entry(&entry, &voided, me));
            }
            Effect::StoreFollowList(coordinator, list) => {
                self.store_first(core, move |state| state.save_follow_list(coordinator, list.as_deref()))
            }
            // As after a power cut, its owners supply it again if it is lost.
            Effect::StoreMetadata(change) => {
                let (me, budget) = (core.me, self.disk_budget);
                self.state.store_lazily(move |state| state.save_metadata(&change, me, budget));
            }
            Effect::NewMember(member) => {
                let role = core.node.catalog().role_of(member);
                self.audit.record(Event::change(member, format!("joined with the role {role}")));
            }
            Effect::CheckForDuplicate { address } => self.watch_for_duplicate(address),
            Effect::ReplicaOp { copy, op } => drop(spawn(Arc::clone(self).run_replica_op(copy, *op))),
            Effect::Abandon(job) => core.jobs.remove(&job).iter().for_each(AbortHandle::abort),
            Effect::Spill { spill, query, batches } => self.spills.keep_batches(spill, query.origin, batches),
            Effect::Discard(spill) => self.spills.discard(spill),
            Effect::Release(query) => drop(core.workspaces.remove(&query)),
            Effect::Reply { request, reply } => {
                let Waiter { reply: sender, rows } = core.requests.remove(&request)?;
                let _ = sender.send(reply.map(|reply| (reply, rows)));
            }
            Effect::Joined => {
                let lifecycle = self.lifecycle.clone();
                self.store_first(core, move |state| {
                    state.mark_joined().inspect_err(|cause| {
                        let _ = lifecycle.try_send(Lifecycle::Failed(anyhow!("{cause:#}")));
                    })
                });
            }
            Effect::Ready => self.reach(Lifecycle::Ready),
            Effect::Refused(refusal) => self.reach(Lifecycle::Failed(core.explain(&refusal))),
            Effect::Stopped => self.reach(Lifecycle::Stopped),
        }
        None
    }
}

impl Core {
    /// A reply may be held back until after its workspace is released.
    fn take_answer(&mut self, effect: &Effect) {
        if let Effect::Reply { request, reply: Ok(Reply::Answer(answer)) } = effect
            && let Some((waiter, workspace)) =
                self.requests.get_mut(request).zip(self.workspaces.get_mut(&answer.query))
        {
            debug!(query = %answer.query, "answered");
            waiter.rows = std::mem::take(&mut workspace.answer);
        }
    }

    fn explain(&self, refusal: &Refusal) -> anyhow::Error {
        match refusal {
            Refusal::NoBootstrapPeer if !self.dial_failures.is_empty() => {
                let tried: Vec<&str> = self.dial_failures.values().flatten().map(String::as_str).collect();
                anyhow!(
                    "cannot join through any peer in the ticket:\n  {}\nThis peer needs no open port, but one of those does.",
                    tried.join("\n  ")
                )
            }
            Refusal::NoBootstrapPeer | Refusal::UnknownTicket | Refusal::CannotAdmit => {
                anyhow!("cannot join: {refusal}")
            }
            Refusal::NameTaken(_)
            | Refusal::Locked
            | Refusal::TicketExpired
            | Refusal::TicketUsedUp
            | Refusal::TicketRevoked => {
                permanent(anyhow!("cannot join: {}", printable(&refusal.to_string())))
            }
            Refusal::Removed => {
                permanent(anyhow!("{refusal}; to take part again, join with a new --dir and the same --db"))
            }
        }
    }
}

fn is_seen_outside(effect: &Effect) -> bool {
    matches!(
        effect,
        Effect::Send { .. } | Effect::Reply { .. } | Effect::Ready | Effect::Refused(_) | Effect::Stopped
    )
}

/// Only what clients have caused: upkeep would drown it.
fn log_sending(to: PeerId, Message { bytes, traffic }: &Message) {
    if enabled!(Level::DEBUG)
        && matches!(traffic, Traffic::Request | Traffic::Reply | Traffic::Lookup)
        && let Some((query, stage)) = Envelope::open(bytes).ok().and_then(|envelope| envelope.query())
    {
        debug!(%query, stage, %to, ?traffic, bytes = bytes.len(), "sent");
    }
}
