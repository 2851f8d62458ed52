//! When an owner reads its file for its own copy of each view, from which all others are fed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use trawl_model::{Time, WallTime};
use trawl_sql::{ReplicaId, ReplicaOp, ViewId};

use super::Env;
use super::local::{CopyState, ViewReplicas};

/// Reads may take one part in this many of the time, after a first burst.
const DUTY: u32 = 5;
const BURST: Duration = Duration::from_secs(5);
/// The longest that a commit goes unnoticed.
const DETECTION_DELAY: Duration = Duration::from_secs(1);
const MAX_PENDING_ACKS: usize = 16;

#[derive(Default)]
pub(super) struct ChangeCapture {
    own: BTreeMap<ViewId, Own>,
    /// The view that is being read, with the earliest change that this is for.
    running: Option<(ViewId, Time)>,
    /// When the time spent on reads will have been made up for.
    paid_up: Time,
    last_tick: WallTime,
}

struct Own {
    /// The earliest change that no read has been started for.
    unread: Option<Time>,
    /// Checkpoints that some replica lacks, each with its earliest change.
    pending_acks: VecDeque<(u64, Time)>,
}

impl ChangeCapture {
    pub(super) fn plan(&mut self, local: &ViewReplicas, env: &Env<'_>) {
        let id = |view: &ViewId| ReplicaId { view: *view, owner: env.me };
        self.own.retain(|view, _| local.schema(env, id(view)).is_some());
        for view in local.views.keys().filter(|view| local.schema(env, id(view)).is_some()) {
            let own =
                self.own.entry(*view).or_insert(Own { unread: Some(env.now), pending_acks: VecDeque::new() });
            if local.copies.get(&id(view)).is_none_or(|copy| copy.progress.is_none() && !copy.is_busy) {
                own.unread.get_or_insert(env.now);
            }
        }
    }

    pub(super) fn on_changed(&mut self, now: Time) {
        self.own.values_mut().for_each(|own| _ = own.unread.get_or_insert(now));
    }

    /// Dates the copies that nothing has changed. It uses the time of the last tick, since a process that has
    /// only just been resumed has not looked at its file yet.
    pub(super) fn refresh_dates(&mut self, local: &mut ViewReplicas, env: &Env<'_>) {
        let as_of = std::mem::replace(&mut self.last_tick, env.today).min(env.today).before(DETECTION_DELAY);
        let is_running = |view: ViewId| self.running.is_some_and(|(running, _)| running == view);
        for (&view, _) in self.own.iter().filter(|(view, own)| own.unread.is_none() && !is_running(**view)) {
            let progress = local
                .copies
                .get_mut(&ReplicaId { view, owner: env.me })
                .and_then(|copy| copy.progress.as_mut());
            progress
                .into_iter()
                .for_each(|progress| progress.checkpoint.as_of = progress.checkpoint.as_of.max(as_of));
        }
    }

    pub(super) fn advance(
        &mut self,
        local: &mut ViewReplicas,
        env: &Env<'_>,
        has_delivered: impl Fn(ReplicaId, u64) -> bool,
    ) {
        let id = |view: ViewId| ReplicaId { view, owner: env.me };
        for (&view, own) in &mut self.own {
            while own
                .pending_acks
                .pop_front_if(|(checkpoint, _)| has_delivered(id(view), *checkpoint))
                .is_some()
            {}
        }
        if self.running.is_some() || self.paid_up.since(env.now) >= BURST {
            return;
        }
        let is_free = |view: ViewId| {
            local.copies.get(&id(view)).is_none_or(|copy| !copy.is_busy && !copy.is_backing_off(env.now))
        };
        let due = self.own.iter_mut().filter(|(view, own)| own.unread.is_some() && is_free(**view));
        if let Some((&view, own)) = due.min_by_key(|(_, own)| own.unread)
            && let Some(schema) = local.schema(env, id(view))
        {
            local.submit(id(view), ReplicaOp::Record(schema, env.today));
            self.running = own.unread.take().map(|since| (view, since));
        }
    }

    /// After any operation on an own copy.
    pub(super) fn on_done(&mut self, view: ViewId, copy: &CopyState, now: Time, cost: Duration) {
        let Some((_, since)) = self.running.take_if(|(running, _)| *running == view) else { return };
        self.paid_up = self.paid_up.max(now) + cost * DUTY;
        let Some(own) = self.own.get_mut(&view) else { return };
        let Some(progress) = copy.progress.filter(|_| copy.failure.is_none()) else {
            return own.unread = Some(since);
        };
        let merged =
            if own.pending_acks.len() == MAX_PENDING_ACKS { own.pending_acks.pop_back() } else { None };
        own.pending_acks
            .push_back((progress.checkpoint.number, merged.map_or(since, |(_, earlier)| earlier)));
    }

    pub(super) fn oldest_pending_ack(&self) -> Option<Time> {
        let own = self
            .own
            .values()
            .flat_map(|own| own.pending_acks.front().map(|(_, since)| *since).into_iter().chain(own.unread));
        own.chain(self.running.map(|(_, since)| since)).min()
    }
}
