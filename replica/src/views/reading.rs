//! When an owner reads its file for its own copy of each view, from which all others are fed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use trawl_model::{Time, WallTime};
use trawl_sql::{ReplicaId, ReplicaOp, ViewId};

use super::Env;
use super::shelf::{Holding, Shelf};

/// Readings may take one part in this many of the time, after a first burst.
const DUTY: u32 = 5;
const BURST: Duration = Duration::from_secs(5);
/// The longest that a commit goes unnoticed.
const NOTICE: Duration = Duration::from_secs(1);
const MAX_DEBTS: usize = 16;

#[derive(Default)]
pub(super) struct Readings {
    own: BTreeMap<ViewId, Own>,
    /// The view that is being read, with the earliest change that this is for.
    running: Option<(ViewId, Time)>,
    /// When the time spent on readings will have been made up for.
    paid_up: Time,
    last_tick: WallTime,
}

struct Own {
    /// The earliest change that no reading has been started for.
    unread: Option<Time>,
    /// Marks that some holder lacks, each with its earliest change.
    debts: VecDeque<(u64, Time)>,
}

impl Readings {
    pub(super) fn plan(&mut self, shelf: &Shelf, world: &Env<'_>) {
        let id = |view: &ViewId| ReplicaId { view: *view, owner: world.me };
        self.own.retain(|view, _| shelf.shape(world, id(view)).is_some());
        for view in shelf.views.keys().filter(|view| shelf.shape(world, id(view)).is_some()) {
            let own =
                self.own.entry(*view).or_insert(Own { unread: Some(world.now), debts: VecDeque::new() });
            if shelf.copies.get(&id(view)).is_none_or(|copy| copy.progress.is_none() && !copy.is_busy) {
                own.unread.get_or_insert(world.now);
            }
        }
    }

    pub(super) fn on_changed(&mut self, now: Time) {
        self.own.values_mut().for_each(|own| _ = own.unread.get_or_insert(now));
    }

    /// Dates the copies that nothing has changed. It speaks of the last tick, since a process that has only just been
    /// resumed has not looked at its file yet.
    pub(super) fn vouch(&mut self, shelf: &mut Shelf, world: &Env<'_>) {
        let as_of = std::mem::replace(&mut self.last_tick, world.today).min(world.today).before(NOTICE);
        let is_running = |view: ViewId| self.running.is_some_and(|(running, _)| running == view);
        for (&view, _) in self.own.iter().filter(|(view, own)| own.unread.is_none() && !is_running(**view)) {
            let progress = shelf
                .copies
                .get_mut(&ReplicaId { view, owner: world.me })
                .and_then(|copy| copy.progress.as_mut());
            progress.into_iter().for_each(|progress| progress.mark.as_of = progress.mark.as_of.max(as_of));
        }
    }

    pub(super) fn advance(
        &mut self,
        shelf: &mut Shelf,
        world: &Env<'_>,
        has_delivered: impl Fn(ReplicaId, u64) -> bool,
    ) {
        let id = |view: ViewId| ReplicaId { view, owner: world.me };
        for (&view, own) in &mut self.own {
            while own.debts.pop_front_if(|(mark, _)| has_delivered(id(view), *mark)).is_some() {}
        }
        if self.running.is_some() || self.paid_up.since(world.now) >= BURST {
            return;
        }
        let is_free = |view: ViewId| {
            shelf.copies.get(&id(view)).is_none_or(|copy| !copy.is_busy && !copy.is_resting(world.now))
        };
        let due = self.own.iter_mut().filter(|(view, own)| own.unread.is_some() && is_free(**view));
        if let Some((&view, own)) = due.min_by_key(|(_, own)| own.unread)
            && let Some(shape) = shelf.shape(world, id(view))
        {
            shelf.order(id(view), ReplicaOp::Record(shape, world.today));
            self.running = own.unread.take().map(|since| (view, since));
        }
    }

    /// After any chore on an own copy.
    pub(super) fn on_done(&mut self, view: ViewId, copy: &Holding, now: Time, cost: Duration) {
        let Some((_, since)) = self.running.take_if(|(running, _)| *running == view) else { return };
        self.paid_up = self.paid_up.max(now) + cost * DUTY;
        let Some(own) = self.own.get_mut(&view) else { return };
        let Some(progress) = copy.progress.filter(|_| copy.trouble.is_none()) else {
            return own.unread = Some(since);
        };
        let merged = if own.debts.len() == MAX_DEBTS { own.debts.pop_back() } else { None };
        own.debts.push_back((progress.mark.number, merged.map_or(since, |(_, earlier)| earlier)));
    }

    pub(super) fn oldest_pending_ack(&self) -> Option<Time> {
        let own = self
            .own
            .values()
            .flat_map(|own| own.debts.front().map(|(_, since)| *since).into_iter().chain(own.unread));
        own.chain(self.running.map(|(_, since)| since)).min()
    }
}
