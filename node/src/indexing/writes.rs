//! Writes that wait until no holder's copy hides them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use trawl_index::LEASE_EXPIRY;
use trawl_model::{PeerId, Time};

use crate::context::Context;
use crate::interface::Alarm;
use crate::{Missing, Outcome, Reason, RequestId};

const CHASE_INTERVAL: Duration = Duration::from_millis(250);
/// How long views' copies may hold up a write. Under a tight cap they may be hours behind.
const VIEW_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Writes {
    /// The oldest first. The driver bounds how many requests are open.
    waiting: VecDeque<(RequestId, Time)>,
    /// Peers that a retraction did not reach, and when.
    unaware: BTreeMap<PeerId, Time>,
    is_alarm_set: bool,
}

impl Writes {
    pub(crate) fn wait(&mut self, context: &mut Context, request: RequestId) {
        self.waiting.push_back((request, context.now));
        context.on_changed();
    }

    pub(crate) fn note_unaware(&mut self, context: &Context, outcome: Option<&Outcome>) {
        let missing =
            outcome.into_iter().flat_map(|outcome| &outcome.missing).filter_map(|missing| missing.owner);
        self.unaware.extend(missing.map(|owner| (owner, context.now)));
    }

    pub(crate) fn on_alarm(&mut self, context: &mut Context) {
        self.is_alarm_set = false;
        context.with_indexer(|indexer, world| indexer.retransmit(world));
    }

    /// Replies to the writes that are settled, and keeps the index chasing the others.
    pub(crate) fn release(&mut self, context: &mut Context) {
        let (oldest, now) = (context.indexer.oldest_pending_ack(), context.now);
        let uncopied = if self.waiting.is_empty() { None } else { context.views.oldest_pending_ack() };
        let lags = |since: Time| uncopied.is_some_and(|oldest| oldest <= since);
        let is_patient = uncopied.is_some_and(|oldest| now.since(oldest) < VIEW_PATIENCE);
        if (oldest.is_some() || is_patient) && !std::mem::replace(&mut self.is_alarm_set, true) {
            context.set_timer(CHASE_INTERVAL, Alarm::Chase);
        }
        while let Some((request, since)) = self.waiting.pop_front_if(|(_, since)| {
            oldest.is_none_or(|oldest| oldest > *since) && !(is_patient && lags(*since))
        }) {
            self.unaware.retain(|_, when| now.since(*when) < LEASE_EXPIRY && !context.indexer.is_idle());
            let missing = self.unaware.keys().map(|&owner| Missing {
                owner: Some(owner),
                name: context.catalog.name_of(owner),
                reason: if context.liveness.is_offline(owner) { Reason::Offline } else { Reason::Timeout },
                estimate: None,
            });
            let outcome =
                Ok(Outcome { missing: missing.collect(), copies_lag: lags(since), ..Outcome::default() });
            context.reply(request, outcome);
        }
    }
}
