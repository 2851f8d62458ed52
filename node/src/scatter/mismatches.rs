//! An owner whose catalog differs from the root's may know of an owner, or of a column, that the root does not. The root
//! fetches the difference before it answers.

use std::collections::{BTreeMap, BTreeSet};

use trawl_model::{PeerId, Time};

use super::state::ScatterState;
use crate::catalog::{CompareCatalog, Fingerprint, Requester};
use crate::env::Env;

/// Catalog comparisons that one request may cause.
const MAX_COMPARISONS: usize = 32;

#[derive(Default)]
pub(super) struct CatalogMismatches {
    /// Until when to wait for each.
    comparing: BTreeMap<PeerId, Time>,
    seen: BTreeSet<Fingerprint>,
    /// Those whose catalog has not been fetched.
    unheard: BTreeMap<PeerId, Fingerprint>,
}

impl CatalogMismatches {
    pub(super) fn resolve(&mut self, env: &mut Env, state: &mut ScatterState) {
        for (peer, catalog) in std::mem::take(&mut state.results.mismatches) {
            if catalog == env.fingerprint() || peer == env.me || !self.seen.insert(catalog) {
                continue;
            }
            self.unheard.insert(peer, catalog);
            if self.seen.len() <= MAX_COMPARISONS {
                let until = state.deadline.min(env.now + state.idle_timeout()) + env.allowance(peer);
                state.postpone(until);
                self.comparing.insert(peer, until);
                env.send(peer, &CompareCatalog::new(&env.catalog, Requester::Scatter(state.id)));
            }
        }
        self.comparing.retain(|_, until| env.now < *until);
    }

    /// Says whether that was awaited.
    pub(super) fn on_compared(&mut self, peer: PeerId) -> bool {
        // A late answer comes too late for the owners in it to be asked.
        self.comparing.remove(&peer).and_then(|_| self.unheard.remove(&peer)).is_some()
    }

    pub(super) fn on_unreachable(&mut self, peer: PeerId) {
        self.comparing.remove(&peer);
    }

    pub(super) fn is_idle(&self) -> bool {
        self.comparing.is_empty()
    }

    /// A peer that may know of an owner that this one does not.
    pub(super) fn doubt(&self, env: &Env) -> Option<PeerId> {
        self.unheard
            .iter()
            .find(|(_, catalog)| catalog.members != env.fingerprint().members)
            .map(|(peer, _)| *peer)
    }
}
