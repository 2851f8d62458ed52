//! Writes that wait until no holder's entries hide them.

use std::collections::VecDeque;
use std::time::Duration;

use trawl_index::Indexer;
use trawl_model::Time;
use trawl_replica::views::Views;

use super::environment::for_index;
use super::invalidations::Invalidations;
use crate::env::Env;
use crate::interface::{Effect, Reply, TimerKind};
use crate::wire::RequestId;

const RETRANSMIT_INTERVAL: Duration = Duration::from_millis(250);
/// How long views' copies may hold up a write. Under a tight cap they may be hours behind.
const VIEW_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Writes {
    /// The oldest first. The driver bounds how many requests are open.
    waiting: VecDeque<(RequestId, Time)>,
    is_timer_set: bool,
}

impl Writes {
    pub(crate) fn wait(&mut self, env: &Env, request: RequestId) {
        self.waiting.push_back((request, env.now));
    }

    pub(crate) fn on_timer(&mut self, env: &mut Env, indexer: &mut Indexer) {
        self.is_timer_set = false;
        indexer.retransmit(&for_index(env));
    }

    /// Replies to the writes that are settled, and keeps the index retransmitting for the others.
    pub(super) fn release(
        &mut self,
        env: &mut Env,
        indexer: &Indexer,
        invalidations: &Invalidations,
        views: &Views,
    ) {
        let (oldest, now) = (indexer.oldest_pending_ack(), env.now);
        let uncopied = if self.waiting.is_empty() { None } else { views.oldest_pending_ack() };
        let lags = |since: Time| uncopied.is_some_and(|oldest| oldest <= since);
        let awaits_views =
            uncopied.is_some_and(|oldest| now.since(oldest) < VIEW_TIMEOUT + env.links.any_allowance());
        if (oldest.is_some() || awaits_views) && !std::mem::replace(&mut self.is_timer_set, true) {
            env.set_timer(RETRANSMIT_INTERVAL, TimerKind::Retransmit);
        }
        let is_settled =
            |since: Time| oldest.is_none_or(|oldest| oldest > since) && !(awaits_views && lags(since));
        while let Some((request, since)) = self.waiting.pop_front_if(|(_, since)| is_settled(*since)) {
            let unaware = if indexer.is_idle() { Vec::new() } else { invalidations.unaware(env) };
            env.emit(Effect::Reply {
                request,
                reply: Ok(Reply::Flushed { unaware, copies_lag: lags(since) }),
            });
        }
    }
}
