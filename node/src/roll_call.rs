//! How every peer knows who is offline without asking.
//!
//! One peer, the caller, broadcasts a roll call every few seconds, and each roll call carries who was
//! absent from the one before, and which of those are offline. So an owner counts as online only because
//! it answered a moment ago, and every owner in the catalog is accounted for. Owners known to be offline
//! are not dialled: one that returns announces itself, or is reached again through the overlay.
//!
//! Calling is a role. When the calls stop another peer takes it up, and of two callers that hear each
//! other the lower id goes on.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_index::IndexGossip;
use trawl_model::{PeerId, Time};
use trawl_overlay::Region;
use trawl_placement::Levels;
use trawl_replica::AbsenceBitmap;
use trawl_sampling::{Event, Footprint};

use crate::context::{Context, Notice};
use crate::fanout::{Fanouts, Origin, Task};
use crate::indexing::Roll;
use crate::suspicion::Suspicion;
use crate::{Audience, JobId, Outcome};

/// Ticks from the start of one roll call to the next.
const PERIOD: u32 = 7;
/// How long an owner has to answer.
const TIMEOUT: Duration = Duration::from_millis(2500);
/// Ticks without a roll call before the first in line takes over.
const TAKEOVER: u32 = PERIOD + 3;

/// The index dates every answer to a roll call by this peer's own, so one that overran is of no use to it.
const LONGEST: Duration = Duration::from_secs(3);
/// Roll calls whose result may still come.
const REMEMBERED: usize = 4;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Calling {
    caller: PeerId,
    round: JobId,
    /// The result of the caller's last one.
    pub(crate) last: Option<Register>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Register {
    round: JobId,
    /// Whoever did not answer. The index cannot vouch for them, however briefly they are away.
    pub(crate) absent: AbsenceBitmap,
    offline: AbsenceBitmap,
    bulletin: Arc<IndexGossip>,
    queries: u32,
    levels: Levels,
}

#[derive(Default)]
pub(crate) struct RollCall {
    /// Whose roll call this peer follows. It may be its own.
    caller: Option<PeerId>,
    quiet_ticks: u32,
    /// This peer's call in progress, and when it began.
    calling: Option<(JobId, Time)>,
    /// The result of its last one.
    last: Option<Register>,
    /// The calls that it has answered, and when. One that had it as absent is left out.
    answered: VecDeque<((PeerId, JobId), Time)>,
    /// Owners that it found newly offline. The next call leaves their footprints.
    departures: usize,
    suspicion: Suspicion,
}

impl RollCall {
    pub(crate) fn tick(&mut self, context: &mut Context, fanouts: &mut Fanouts) {
        self.quiet_ticks += 1;
        let is_caller = self.caller == Some(context.me);
        let wait = if is_caller { PERIOD } else { (TAKEOVER + self.turn(context)) * context.strain.factor() };
        if self.calling.is_some() || self.quiet_ticks < wait {
            return;
        }
        if !is_caller {
            (self.last, self.suspicion) = Default::default();
        }
        let round = context.new_job();
        (self.caller, self.quiet_ticks, self.calling) = (Some(context.me), 0, Some((round, context.now)));
        let task = Task::RollCall(Arc::new(Calling { caller: context.me, round, last: self.last.clone() }));
        let departures = Some(std::mem::take(&mut self.departures)).filter(|count| *count > 0);
        let footprint = departures.map(|count| Footprint::of(Event::Departure, count as f32));
        // Those who would take over wait longer too, but may be under less strain.
        let timeout = TIMEOUT * context.strain.factor().min(2);
        fanouts.start(context, Origin::RollCall, task, timeout, Audience::Live, footprint);
    }

    /// Twice as many peers become due with each tick, so one takes over soon and few do at once.
    fn turn(&self, context: &Context) -> u32 {
        let distance = context.me.0.wrapping_sub(self.caller.map_or(0, |caller| caller.0));
        let place = (u128::from(distance) * context.catalog.len() as u128) >> 64;
        (place + 1).ilog2()
    }

    pub(crate) fn on_heard(&mut self, context: &mut Context, Calling { caller, round, last }: &Calling) {
        let (caller, call) = (*caller, (*caller, *round));
        context.refresh_ring();
        let is_absent = last.as_ref().and_then(|last| context.liveness.read(&last.absent, context.me));
        let is_offline = last.as_ref().and_then(|last| context.liveness.read(&last.offline, context.me));
        if (last.is_none() || is_absent == Some(false))
            && self.answered.iter().all(|(known, _)| *known != call)
        {
            self.answered.push_front((call, context.now));
            self.answered.truncate(REMEMBERED);
        }
        if caller == context.me {
            return;
        }
        // A caller that cannot hear this peer may not hear others either, and is not believed.
        if is_offline == Some(true) || (self.caller == Some(context.me) && context.me < caller) {
            return;
        }
        (self.caller, self.quiet_ticks) = (Some(caller), 0);
        last.iter()
            .filter(|_| is_absent.is_some())
            .for_each(|last| self.adopt(context, caller, last.clone()));
    }

    fn adopt(
        &self,
        context: &mut Context,
        caller: PeerId,
        Register { round, absent, offline, bulletin, queries, levels }: Register,
    ) {
        context.balancer.set_network(levels);
        let share = context.overlay.region().map_or(0.0, Region::share);
        context.sampler.record(context.now, Footprint::of(Event::Query, queries as f32 * share as f32));
        context.adopt(offline);
        if let Some((_, answered)) = self.answered.iter().find(|(call, _)| *call == (caller, round))
            && context.liveness.read(&absent, context.me) == Some(false)
        {
            let roll = Roll { answered: *answered, attendance: absent, bulletin };
            context.notices.push_back(Notice::Rolled(roll));
        }
    }

    pub(crate) fn on_finished(&mut self, context: &mut Context, outcome: Option<Outcome>) {
        let Some((round, began)) = self.calling.take() else { return };
        let Some(outcome) = outcome.filter(|_| self.caller == Some(context.me)) else { return };
        context.refresh_ring();
        let offline = self.suspicion.judge(&outcome.missing, context.strain.factor());
        let absent: BTreeSet<PeerId> = outcome.missing.iter().filter_map(|missing| missing.owner).collect();
        // A peer that knew nothing before cannot tell who has only just gone.
        if context.liveness.is_current(context.now) {
            self.departures = offline.iter().filter(|owner| !context.liveness.is_offline(**owner)).count();
        }
        let mut bulletin = outcome.gleanings.bulletin;
        bulletin.is_void |= context.now.since(began) > LONGEST;
        let register = Register {
            round,
            absent: context.liveness.absence_bitmap(&absent),
            offline: context.liveness.absence_bitmap(&offline),
            bulletin: Arc::new(bulletin),
            queries: outcome.gleanings.queries,
            levels: outcome.gleanings.levels,
        };
        // News goes out at the next tick.
        let is_news =
            |before: Register| before.absent != register.absent || before.offline != register.offline;
        if self.last.replace(register.clone()).is_none_or(is_news) {
            self.quiet_ticks = PERIOD;
        }
        self.adopt(context, context.me, register);
    }
}
