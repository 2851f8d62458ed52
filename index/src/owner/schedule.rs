//! When an owner reads its database again, and when it gives up keeping its entries current.

use std::time::Duration;

use trawl_model::Time;

/// A read that takes longer cannot get a change to the holders in time.
const SLOW_READ: Duration = Duration::from_millis(500);
/// Reads may take one part in this many of the time, after a first burst.
const DUTY: u32 = 5;
const BURST: Duration = Duration::from_secs(4);
/// An owner that has given up backs off for this many times as long as its last read took.
const BACKOFF: u32 = 20;
const SHORTEST_BACKOFF: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct ReadSchedule {
    /// The earliest change that no read has been started for.
    unread: Option<Time>,
    running: Option<Running>,
    /// Something is needed that the last snapshot lacks.
    pub(super) is_wanted: bool,
    backoff_until: Option<Time>,
    last_cost: Duration,
    /// When the time spent on reads will have been made up for.
    paid_up: Time,
}

struct Running {
    began: Time,
    /// The earliest change that it is for.
    since: Option<Time>,
    /// Changes have gone unrecorded since it began.
    is_outdated: bool,
}

impl ReadSchedule {
    /// Says whether the change can be kept up with.
    pub(super) fn on_changed(&mut self, now: Time) -> bool {
        if self.backoff_until.is_none() {
            self.unread.get_or_insert(now);
        }
        self.backoff_until.is_some() || (self.last_cost < SLOW_READ && self.paid_up.since(now) < BURST * DUTY)
    }

    /// The earliest change that is yet to be read.
    pub(super) fn oldest_change(&self) -> Option<Time> {
        self.running.as_ref().and_then(|running| running.since).or(self.unread)
    }

    /// Says whether a read is to start now.
    pub(super) fn start(&mut self, now: Time) -> bool {
        if self.running.is_some() {
            return false;
        }
        self.is_wanted |= self.backoff_until.take_if(|until| now >= *until).is_some();
        if self.backoff_until.is_some() || !(self.is_wanted || self.unread.is_some()) {
            return false;
        }
        self.is_wanted = false;
        self.running = Some(Running { began: now, since: self.unread.take(), is_outdated: false });
        true
    }

    /// If the snapshot can be used: the earliest change that it is for, or else when it began.
    pub(super) fn finish(&mut self, now: Time, cost: Duration) -> Option<Time> {
        let Running { began, since, is_outdated } = self.running.take()?;
        self.last_cost = cost;
        self.paid_up = self.paid_up.max(now) + self.last_cost * DUTY;
        if is_outdated {
            self.back_off(now);
        }
        (!is_outdated).then_some(since.unwrap_or(began))
    }

    pub(super) fn back_off(&mut self, now: Time) {
        self.unread = None;
        self.running.iter_mut().for_each(|running| (running.since, running.is_outdated) = (None, true));
        self.backoff_until = Some(self.paid_up.max(now + SHORTEST_BACKOFF.max(self.last_cost * BACKOFF)));
    }
}
