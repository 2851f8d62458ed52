//! All features together, and what they add to heartbeat rounds.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_index::{IndexGossip, Invalidation};
use trawl_overlay::Region;
use trawl_placement::Utilisations;
use trawl_replica::AbsenceBitmap;
use trawl_sampling::{Event, Footprint};

use super::balance::Balancing;
use super::follows::{FollowLists, Hints};
use super::index::{Indexing, LeaseRound};
use super::replication::Replication;
use super::restrictions::RestrictionWatch;
use crate::env::Env;
use crate::membership::{Piggyback, Round};
use crate::scatter::{Call, Scatters};

pub(crate) struct Features {
    pub(crate) indexing: Indexing,
    pub(crate) balancing: Balancing,
    pub(crate) replication: Replication,
    pub(crate) follows: FollowLists,
    pub(crate) hints: Hints,
    pub(crate) restrictions: RestrictionWatch,
    /// Queries that were not broadcast. Their footprints would all lie in one place, from where averaging takes long, so
    /// the next heartbeat round spreads them.
    pub(crate) unsampled_queries: u32,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    index: IndexGossip,
    utilisation: Utilisations,
    queries: u32,
}

impl Features {
    pub(crate) fn on_defined(&mut self, env: &mut Env) {
        self.balancing.on_defined(env);
        self.replication.on_defined(env);
        self.indexing.on_defined(env);
    }

    /// Removes what this peer may no longer hold. Says whether there was anything to look at.
    pub(crate) fn follow_restrictions(&mut self, env: &mut Env) -> bool {
        let fingerprint = env.fingerprint();
        let Some(owners) = self.restrictions.look(&env.catalog, fingerprint) else { return false };
        for (owner, restrictions, is_changed) in owners {
            // Nothing says which tables a hinted result is from.
            self.replication.replicas.withdraw(owner, |table| restrictions.limits(table), is_changed);
            if is_changed && owner == env.me {
                self.hints.start_again(env);
            }
        }
        self.indexing.on_restrictions(env);
        self.replication.on_restrictions(env);
        true
    }

    /// The owner's file may have changed.
    pub(crate) fn on_changed(&mut self, env: &mut Env) {
        self.indexing.on_changed(env);
        self.replication.on_changed(env);
    }

    /// A peer that is starting or stopping is no member for this.
    pub(crate) fn tick(&mut self, env: &mut Env, scatters: &mut Scatters, is_member: bool) {
        self.follows.tick(env);
        self.replication.tick(env);
        self.balancing.tick(env, scatters, &mut self.indexing.indexer, is_member);
        self.indexing.tick(env, scatters, is_member, self.balancing.balancer.is_active());
        if is_member {
            self.hints.tick(env, &self.follows, &mut self.replication.replicas);
        }
    }
}

impl Piggyback for Features {
    /// Of the entries that the peer's last run has published.
    type Arrival = Invalidation;
    type Report = Report;

    fn on_arrival(&mut self, env: &mut Env, invalidation: &Invalidation) {
        self.indexing.on_invalidations(env, std::slice::from_ref(invalidation));
    }

    fn report(&mut self, env: &mut Env, call: Call, absent: Option<&AbsenceBitmap>) -> Report {
        // So a holder that is believed has the same tables and indexes as every owner whose entries it has.
        let index =
            if call.has_same_catalog { self.indexing.gossip(env, absent) } else { Some(IndexGossip::void()) };
        let utilisation =
            if index.is_some() { self.balancing.balancer.utilisations() } else { Utilisations::default() };
        Report {
            index: index.unwrap_or_default(),
            utilisation,
            queries: std::mem::take(&mut self.unsampled_queries),
        }
    }

    fn merge(into: &mut Report, Report { index, utilisation, queries }: Report) {
        into.index.merge(index);
        (into.utilisation, into.queries) =
            (into.utilisation.merged(utilisation), into.queries.saturating_add(queries));
    }

    fn on_round(&mut self, env: &mut Env, Round { report, absent, answered, overrun }: Round<Report>) {
        self.balancing.balancer.set_network(report.utilisation);
        let share = env.overlay.region().map_or(0.0, Region::fraction);
        env.sampler.record(env.now, Footprint::of(Event::Query, report.queries as f32 * share as f32));
        self.replication.replicas.note_liveness(&env.liveness);
        if let Some(answered) = answered {
            self.indexing
                .on_round(env, LeaseRound { answered, overrun, absent, gossip: Arc::new(report.index) });
        }
    }
}
