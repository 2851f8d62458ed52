//! Brings this owner's invalidations to every peer that may still rely on its old entries.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::seq::IteratorRandom;
use trawl_index::{Indexer, Invalidation, LEASE_EXPIRY};
use trawl_model::{PeerId, Time};

use super::Invalidate;
use crate::env::Env;
use crate::interface::{Missing, Reason, Route};
use crate::scatter::{Scatter, Scatters, Targets, Ticket};

/// A fifth of this is how long a silent peer delays an invalidation on its way round.
const TIMEOUT: Duration = Duration::from_millis(1500);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// Each may cost a dial.
const MAX_RETRIED: usize = 32;

#[derive(Default)]
pub(crate) struct Invalidations {
    /// With when each was issued.
    recent: Vec<(Invalidation, Time)>,
    /// Each for the changes from its time on.
    broadcasts: Vec<(Ticket<Invalidate>, Time)>,
    /// Peers that one did not reach, and when.
    unaware: BTreeMap<PeerId, Time>,
    offline_since: BTreeMap<PeerId, Time>,
    retry: Option<Ticket<Invalidate>>,
    retried_at: Option<Time>,
}

impl Invalidations {
    pub(super) fn note_issued(&mut self, now: Time, invalidations: &[Invalidation]) {
        // The one for earlier runs is announced only once the peer has found the network.
        self.recent.retain(|(_, issued)| now.since(*issued) < 2 * LEASE_EXPIRY);
        self.recent.extend(invalidations.iter().map(|invalidation| (*invalidation, now)));
    }

    pub(super) fn broadcast(
        &mut self,
        env: &mut Env,
        scatters: &mut Scatters,
        invalidations: Vec<Invalidation>,
        since: Time,
    ) {
        self.note_issued(env.now, &invalidations);
        let ticket = scatters.start(env, Invalidate(invalidations), Scatter::to(Targets::Live, TIMEOUT));
        self.broadcasts.push((ticket, since));
    }

    pub(crate) fn note_unaware(&mut self, env: &Env, missing: &[Missing]) {
        self.unaware.extend(missing.iter().filter_map(|missing| Some((missing.owner?, env.now))));
    }

    /// The peers whose answers may lack a recent write.
    pub(super) fn unaware(&self, env: &Env) -> Vec<Missing> {
        let reason = |peer| if env.liveness.is_offline(peer) { Reason::Offline } else { Reason::Timeout };
        let recent = self.unaware.iter().filter(|(_, when)| env.now.since(**when) < LEASE_EXPIRY);
        recent.map(|(&peer, _)| env.missing(peer, reason(peer))).collect()
    }

    /// Tells those that were missed again, even if they seem offline: only that long, since then their leases have run out.
    pub(super) fn tick(&mut self, env: &mut Env, scatters: &mut Scatters) {
        let now = env.now;
        let since = |peer| self.offline_since.get(&peer).copied().unwrap_or(now);
        self.offline_since = env.liveness.offline().map(|peer| (peer, since(peer))).collect();
        self.unaware.retain(|_, when| now.since(*when) < LEASE_EXPIRY);
        if self.retry.is_some() || self.retried_at.is_some_and(|last| now.since(last) < RETRY_INTERVAL) {
            return;
        }
        let at_most = MAX_RETRIED.min(env.max_dials());
        let may_hold_lease =
            |peer: &PeerId| self.offline_since.get(peer).is_none_or(|since| now.since(*since) < LEASE_EXPIRY);
        let candidates = self.unaware.keys().copied().filter(may_hold_lease);
        let mut peers = candidates.sample(&mut env.random, at_most);
        peers.retain(|peer| env.catalog.get(*peer).is_some());
        if !peers.is_empty() {
            let scatter =
                Scatter { route: Route::DirectOnce, ..Scatter::to(Targets::EvenOffline(peers), TIMEOUT) };
            let all = Invalidate(self.recent.iter().map(|(invalidation, _)| *invalidation).collect());
            (self.retry, self.retried_at) = (Some(scatters.start(env, all, scatter)), Some(now));
        }
    }

    pub(super) fn poll(&mut self, env: &Env, scatters: &mut Scatters, indexer: &mut Indexer) {
        if let Some(outcome) = self.retry.as_ref().and_then(|ticket| scatters.take(ticket)) {
            let told = outcome.unwrap_or_default().answered;
            self.unaware.retain(|peer, when| !told.contains(peer) || Some(*when) >= self.retried_at);
            self.retry = None;
        }
        for (ticket, since) in std::mem::take(&mut self.broadcasts) {
            match scatters.take(&ticket) {
                Some(outcome) => {
                    self.note_unaware(env, &outcome.unwrap_or_default().missing);
                    indexer.on_invalidated(since);
                }
                None => self.broadcasts.push((ticket, since)),
            }
        }
    }
}
