//! How every peer knows who is offline without asking.
//!
//! One peer, the round's leader, broadcasts a request every few seconds. Each carries who was absent from the round
//! before, and which of those are offline. So an owner counts as online only because it answered a moment ago, and every
//! member is accounted for. Owners known to be offline are not dialled: one that returns announces itself, or is reached
//! again through the overlay.
//!
//! When the rounds stop another peer takes the lead, and of two leaders that hear each other the lower id goes on. A peer
//! that can be dialled goes before any that cannot, since its links are the shorter ones.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};
use trawl_replica::AbsenceBitmap;
use trawl_sampling::{Event, Footprint};

use super::suspicion::Suspicion;
use super::{Piggyback, Round};
use crate::env::{Env, in_ticks};
use crate::interface::Gathered;
use crate::scatter::{Call, Execute, Operation, Scatter, Scatters, Step, Targets, Ticket};
use crate::wire::{Header, Kind, QueryId, Traffic};

/// Ticks from the start of one round to the next.
const PERIOD: u32 = 7;
/// How long an owner has to answer.
const TIMEOUT: Duration = Duration::from_millis(2500);
/// Ticks without a round before the first in line takes over.
const TAKEOVER: u32 = PERIOD + 3;
/// Each peer dates all answers to a round by its own, which leases allow for if the round took no longer than this.
const USUAL: Duration = Duration::from_secs(3);
/// The answers to a round that took this much longer are too old to be of use.
const MAX_OVERRUN: Duration = Duration::from_secs(20);
/// Rounds whose result may still come.
const REMEMBERED: usize = 4;

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub(crate) struct RoundRequest<P: Piggyback> {
    /// That of the leader's last round.
    last: Option<RoundResult<P::Report>>,
}

#[derive(Clone, Serialize, Deserialize)]
struct RoundResult<R> {
    /// With the leader, it names the round.
    number: u64,
    /// Whoever did not answer, however briefly it is away.
    absent: AbsenceBitmap,
    offline: AbsenceBitmap,
    /// How much longer than usual it took.
    overrun: Duration,
    report: R,
}

pub(crate) struct HeartbeatRounds<P: Piggyback> {
    /// Whose rounds this peer follows. It may be its own.
    leader: Option<PeerId>,
    quiet_ticks: u32,
    /// This peer's round in progress, its number, and when it began.
    running: Option<(Ticket<RoundRequest<P>>, u64, Time)>,
    /// The result of its last one.
    last: Option<RoundResult<P::Report>>,
    /// The rounds that it has answered, and when. One that had it as absent is left out.
    answered: VecDeque<(QueryId, Time)>,
    /// Owners that it found newly offline. The next round leaves their footprints.
    departures: usize,
    suspicion: Suspicion,
}

impl<P: Piggyback> HeartbeatRounds<P> {
    pub(crate) fn new() -> Self {
        let (leader, running, last, answered, suspicion) = Default::default();
        Self { leader, quiet_ticks: 0, running, last, answered, departures: 0, suspicion }
    }

    pub(crate) fn tick(&mut self, env: &mut Env, scatters: &mut Scatters) {
        self.quiet_ticks += 1;
        let is_leader = self.leader == Some(env.me);
        let wait = if is_leader {
            PERIOD
        } else {
            (TAKEOVER + self.turn(env)) * env.health.factor() + in_ticks(env.slack())
        };
        if self.running.is_some() || self.quiet_ticks < wait {
            return;
        }
        if !is_leader {
            (self.last, self.suspicion) = Default::default();
        }
        let (round, departures) =
            (env.new_query(), Some(std::mem::take(&mut self.departures)).filter(|count| *count > 0));
        let scatter = Scatter {
            footprint: departures.map(|count| Footprint::of(Event::Departure, count as f32)),
            header: Some(Header::of(round, 0)),
            // Those who would take over wait longer too, but their machines may be less loaded.
            ..Scatter::to(Targets::Live, TIMEOUT * env.health.factor().min(2))
        };
        let ticket = scatters.start(env, RoundRequest { last: self.last.clone() }, scatter);
        (self.leader, self.quiet_ticks, self.running) =
            (Some(env.me), 0, Some((ticket, round.number, env.now)));
    }

    /// Twice as many peers become due with each tick, so one takes over soon and few do at once.
    fn turn(&self, env: &Env) -> u32 {
        let distance = env.me.0.wrapping_sub(self.leader.map_or(0, |leader| leader.0));
        let place = (u128::from(distance) * env.catalog.len() as u128) >> 64;
        let after_dialable =
            if env.catalog.is_dialable(env.me) { 0 } else { env.catalog.len().max(1).ilog2() + 2 };
        (place + 1).ilog2() + after_dialable
    }

    fn on_request(
        &mut self,
        env: &mut Env,
        features: &mut P,
        round: QueryId,
        last: Option<&RoundResult<P::Report>>,
    ) {
        env.refresh_ring();
        let is_absent = last.and_then(|last| env.liveness.read(&last.absent, env.me));
        let is_offline = last.and_then(|last| env.liveness.read(&last.offline, env.me));
        if (last.is_none() || is_absent == Some(false))
            && self.answered.iter().all(|(known, _)| *known != round)
        {
            self.answered.push_front((round, env.now));
            self.answered.truncate(REMEMBERED);
        }
        let (leader, is_leading) = (round.origin, self.leader == Some(env.me));
        let [mine, theirs] = [env.me, leader].map(|peer| (!env.catalog.is_dialable(peer), peer));
        // A leader that cannot hear this peer may not hear others either, and is not believed.
        if leader == env.me || is_offline == Some(true) || (is_leading && mine < theirs) {
            return;
        }
        self.leader = Some(leader);
        if mine.0 >= theirs.0 {
            self.quiet_ticks = 0;
        }
        last.filter(|_| is_absent.is_some())
            .into_iter()
            .for_each(|last| self.adopt(env, features, leader, last.clone()));
    }

    fn adopt(&self, env: &mut Env, features: &mut P, leader: PeerId, result: RoundResult<P::Report>) {
        let RoundResult { number, absent, offline, overrun, report } = result;
        env.liveness.adopt(offline, env.now, Duration::ZERO);
        let is_counted = overrun <= MAX_OVERRUN && env.liveness.read(&absent, env.me) == Some(false);
        let answered = self
            .answered
            .iter()
            .find(|(round, _)| is_counted && *round == QueryId { origin: leader, number });
        features.on_round(env, Round { report, absent, answered: answered.map(|(_, when)| *when), overrun });
    }

    pub(crate) fn poll(&mut self, env: &mut Env, scatters: &mut Scatters, features: &mut P) {
        let Some(outcome) = self.running.as_ref().and_then(|(ticket, ..)| scatters.take(ticket)) else {
            return;
        };
        let (Some((_, number, began)), Ok(Gathered { missing, partial, .. })) =
            (self.running.take(), outcome)
        else {
            return;
        };
        if self.leader != Some(env.me) {
            return;
        }
        env.refresh_ring();
        let offline = self.suspicion.judge(&missing, env.health.factor());
        let absent: BTreeSet<PeerId> = missing.iter().filter_map(|missing| missing.owner).collect();
        // A peer that knew nothing before cannot tell who has only just gone.
        if env.liveness.is_current(env.now) {
            self.departures = offline.iter().filter(|owner| !env.liveness.is_offline(**owner)).count();
        }
        let result = RoundResult {
            number,
            absent: env.liveness.absence_bitmap(&absent),
            offline: env.liveness.absence_bitmap(&offline),
            overrun: env.now.since(began).saturating_sub(USUAL),
            report: partial,
        };
        // News goes out at the next tick.
        let is_news =
            |before: RoundResult<_>| before.absent != result.absent || before.offline != result.offline;
        if self.last.replace(result.clone()).is_none_or(is_news) {
            self.quiet_ticks = PERIOD;
        }
        self.adopt(env, features, env.me, result);
    }
}

impl<P: Piggyback> Operation for RoundRequest<P> {
    const KIND: Kind = Kind(3);
    const TRAFFIC: Traffic = Traffic::Heartbeat;
    const IS_VITAL: bool = true;
    type Partial = P::Report;

    fn merge(into: &mut P::Report, other: P::Report) {
        P::merge(into, other);
    }
}

impl<P: Piggyback> Execute for RoundRequest<P> {
    type State<'a> = (&'a mut HeartbeatRounds<P>, &'a mut P);

    fn execute(&self, (rounds, features): Self::State<'_>, env: &mut Env, call: Call) -> Step<P::Report> {
        let report = features.report(env, call, self.last.as_ref().map(|last| &last.absent));
        rounds.on_request(env, features, call.query, self.last.as_ref());
        Step::Done(report)
    }
}
