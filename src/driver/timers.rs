//! The node's timers. Every query sets some and most end long before those, so only a wanted one wakes the peer.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use trawl_node::{Input, Timer};

use super::Driver;
use crate::util::lock;

#[derive(Default)]
pub(super) struct Timers(BinaryHeap<Reverse<(Instant, Timer)>>);

impl Timers {
    /// Says whether it is now the first.
    pub(super) fn set(&mut self, after: Duration, timer: Timer) -> bool {
        let at = Instant::now() + after;
        let is_first = self.0.peek().is_none_or(|Reverse((first, _))| at < *first);
        self.0.push(Reverse((at, timer)));
        is_first
    }
}

impl Driver {
    pub(super) async fn keep_time(self: Arc<Self>) {
        loop {
            match self.fire_next() {
                Some(at) if at <= Instant::now() => tokio::task::yield_now().await,
                Some(at) => drop(timeout_at(at, self.earlier_timer.notified()).await),
                None => self.earlier_timer.notified().await,
            }
        }
    }

    /// Fires the first wanted timer if it is due, and returns its time.
    fn fire_next(self: &Arc<Self>) -> Option<Instant> {
        let mut core = lock(&self.core);
        loop {
            let Reverse((at, timer)) = *core.timers.0.peek()?;
            let is_wanted = core.node.awaits(timer);
            if is_wanted && at > Instant::now() {
                return Some(at);
            }
            core.timers.0.pop();
            if is_wanted {
                self.feed(&mut core, Input::Timer(timer));
                return Some(at);
            }
        }
    }
}
