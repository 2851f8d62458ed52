//! Wires the index to the catalog, the fan-outs, the roll calls and the driver.

mod keeper;
mod searches;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use trawl_index::{IndexGossip, IndexSnapshot, Message, Output, Received};
use trawl_model::{PeerId, Time};
use trawl_overlay::Region;
use trawl_replica::AbsenceBitmap;

use crate::context::Context;
use crate::fanout::{Fanouts, Origin, Task};
use crate::message::Body;
use crate::{Audience, Effect, JobId, Outcome};
pub use keeper::MAX_INDEXES;
pub(crate) use keeper::{Keeper, define};
pub(crate) use searches::Searches;
pub(crate) use writes::Writes;

/// How long owners have to answer a holder's broadcast. A silent branch is given up sooner, and its owners are called again.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// A fifth of this is how long a silent peer delays a warning on its way round.
const WARNING_TIMEOUT: Duration = Duration::from_millis(1500);

/// Ticks between two exchanges of load with the overlay, and of demand with the sampler.
const EXCHANGE_PERIOD: u32 = 8;

/// Why the index started a fan-out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Errand {
    Call,
    /// For changes from this time on.
    Warning(Time),
    Sample(JobId),
}

/// The result of a roll call that this peer answered.
pub(crate) struct Roll {
    pub(crate) answered: Time,
    pub(crate) attendance: AbsenceBitmap,
    pub(crate) bulletin: Arc<IndexGossip>,
}

#[derive(Default)]
pub(crate) struct Indexing {
    pub(crate) keeper: Keeper,
    pub(crate) searches: Searches,
    pub(crate) writes: Writes,
    reading: Option<JobId>,
    /// This peer's call on all owners is on its way.
    is_calling: bool,
    /// Kept while there is no index, so that a first one need not wait for a roll call.
    last_roll: Option<Roll>,
    ticks: u32,
}

impl Indexing {
    pub(crate) fn on_defined(&mut self, context: &mut Context) {
        let indexes: Vec<_> = context.catalog.indexes().cloned().collect();
        context
            .sampler
            .set_subjects(context.now, indexes.iter().map(|index| (index.id.0, index.cells.count())));

        context.with_indexer(|indexer, world| indexer.define(world, indexes));
        self.last_roll.take().into_iter().for_each(|roll| self.on_roll(context, roll));
    }

    pub(crate) fn on_roll(&mut self, context: &mut Context, roll: Roll) {
        context.refresh_ring();
        if context.indexer.is_idle() {
            self.last_roll = Some(roll);
        } else if let Some(absent) = context.liveness.absent_from(&roll.attendance) {
            context.with_indexer(|indexer, world| {
                indexer.on_heartbeat_round(world, roll.answered, absent.into_iter(), roll.bulletin)
            });
        }
    }

    /// A peer that is starting or stopping holds nothing.
    pub(crate) fn tick(&mut self, context: &mut Context, fanouts: &mut Fanouts, is_member: bool) {
        self.ticks = self.ticks.wrapping_add(1);
        if context.indexer.is_idle() {
            return;
        }
        let (region, offline) = (context.overlay.region().filter(|_| is_member), context.offline());
        // Every holder of a new index calls on every owner, which is much for peers that share a machine.
        let may_call = !self.is_calling && context.strain.allows_more(&mut context.random);
        context.with_indexer(|indexer, world| {
            indexer.tick(world, region, may_call, |owner| offline.contains(&owner))
        });
        let Context { indexer, balancer, sampler, overlay, now, .. } = context;
        sampler.spread(*now, |subject| indexer.demand(trawl_index::IndexId(subject), *now));
        if self.ticks.is_multiple_of(EXCHANGE_PERIOD) {
            // The overlay knows no capacities, and would move hot cells against the balancer.
            overlay.weigh(indexer.load(*now, !balancer.is_active()));
            for index in indexer.indexes().to_vec() {
                indexer.set_demand(index.id, sampler.distribution(index.id.0));
            }
            if is_member {
                self.keeper.review(context, fanouts);
            }
        }
    }

    pub(crate) fn receive(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        from: PeerId,
        message: Message,
    ) {
        match context.with_indexer(|indexer, world| indexer.receive(world, from, message)) {
            Received::Nothing => {}
            Received::Answer(answer) => self.searches.finish_answer(context, from, *answer),
            Received::LookupReply(finding) => self.searches.on_lookup_reply(context, fanouts, from, *finding),
        }
    }

    pub(crate) fn on_read(
        &mut self,
        context: &mut Context,
        job: JobId,
        readings: Option<Vec<IndexSnapshot>>,
        cost: Duration,
    ) {
        if self.reading.take_if(|running| *running == job).is_some() {
            context.with_indexer(|indexer, world| indexer.on_read(world, readings, cost));
        }
    }

    pub(crate) fn on_unreachable(&mut self, context: &mut Context, fanouts: &mut Fanouts, peer: PeerId) {
        if !context.indexer.is_idle() {
            context.with_indexer(|indexer, world| indexer.on_unreachable(world, peer));
            self.searches.give_up_on(context, fanouts, peer);
        }
    }

    pub(crate) fn on_finished(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        errand: Errand,
        outcome: Result<Outcome, trawl_sql::Error>,
    ) {
        match errand {
            Errand::Call => {
                self.is_calling = false;
                let updates = outcome.map(|outcome| outcome.gleanings.updates).unwrap_or_default();
                context.with_indexer(|indexer, world| indexer.apply(world, updates));
            }
            Errand::Warning(since) => {
                self.writes.note_unaware(context, outcome.as_ref().ok());
                context.indexer.on_invalidated(since);
            }
            Errand::Sample(draft) => self.keeper.on_sampled(context, fanouts, draft, outcome),
        }
    }

    /// Does what the index has asked for, and says whether there was anything.
    pub(crate) fn carry_out(&mut self, context: &mut Context, fanouts: &mut Fanouts) -> bool {
        let mut letters = std::mem::take(&mut self.searches.outbox);
        let outputs = context.indexer.take_outputs();
        let has_work = !outputs.is_empty() || !letters.is_empty();
        for output in outputs {
            match output {
                Output::Send(to, message) => letters.push((to, message)),
                Output::Read(orders) => {
                    let job = *self.reading.insert(context.new_job());
                    context.emit(Effect::Read { job, orders });
                }
                Output::Broadcast(call) => {
                    self.is_calling = true;
                    let task = Task::Call(context.me, Arc::new(call));
                    fanouts.visit(context, Origin::Index(Errand::Call), task, Region::ALL, CALL_TIMEOUT);
                }
                Output::Invalidate { invalidations, since } => {
                    let (origin, task) =
                        (Origin::Index(Errand::Warning(since)), Task::Warn(invalidations.into()));
                    fanouts.start(context, origin, task, WARNING_TIMEOUT, Audience::Live, None);
                }
            }
        }
        for (to, message) in letters {
            if to == context.me {
                self.receive(context, fanouts, to, message);
            } else {
                context.send(to, Body::Index(message));
            }
        }
        has_work
    }
}
