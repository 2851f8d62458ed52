//! What replicas are asked about owners that are missing, and about their copies.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_replica::Estimate;
use trawl_replica::views::{Offer, ReplicationStats};
use trawl_sql::{Batch, ReplicaId, ReplicaSource, Scan, Selection};

use super::Replication;
use crate::env::Env;
use crate::interface::{Reason, Work};
use crate::scatter::{Call, Execute, Operation, Step};
use crate::wire::Kind;

const MAX_ESTIMATES: usize = 32;

/// How many rows of each of these owners match, by their metadata.
#[derive(Serialize, Deserialize)]
pub(crate) struct EstimateOwners {
    pub(crate) owners: Vec<PeerId>,
    pub(crate) selections: Vec<Selection>,
    /// The origin's followed query whose hinted results are wanted too.
    pub(crate) follow: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OwnerEstimate {
    pub(crate) owner: PeerId,
    pub(crate) estimate: Estimate,
    pub(crate) hinted: Option<Vec<Batch>>,
}

/// For which of these owners a peer has copies that can run the scan.
#[derive(Serialize, Deserialize)]
pub(crate) struct OfferReplicas {
    pub(crate) scan: Arc<Scan>,
    pub(crate) owners: Vec<PeerId>,
}

/// Runs it for all of them, or fails. The offers say how old the copies are.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadReplicas(pub(crate) OfferReplicas);

/// How far each view's copies have come.
#[derive(Serialize, Deserialize)]
pub struct CollectReplicationStats;

impl Operation for EstimateOwners {
    const KIND: Kind = Kind(30);
    type Partial = Vec<OwnerEstimate>;

    fn merge(into: &mut Self::Partial, other: Self::Partial) {
        into.extend(other);
    }
}

impl Execute for EstimateOwners {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, call: Call) -> Step<Self::Partial> {
        let estimate = |&owner: &PeerId| {
            let mut hints = replication.replicas.metadata(owner)?.hints();
            let hint =
                self.follow.and_then(|number| hints.find(|hint| hint.query == (call.query.origin, number)));
            let estimate = replication.estimate(env, owner, &self.selections)?;
            Some(OwnerEstimate { owner, estimate, hinted: hint.map(|hint| hint.batches.clone()) })
        };
        Step::Done(self.owners.iter().take(MAX_ESTIMATES).filter_map(estimate).collect())
    }
}

impl OfferReplicas {
    /// `None` for a peer with another catalog, which might not know of a table that an owner has.
    fn offers(
        &self,
        replication: &mut Replication,
        env: &mut Env,
        call: Call,
    ) -> Option<(Vec<Offer>, Vec<ReplicaSource>)> {
        call.has_same_catalog.then(|| {
            replication
                .with_views(env, |views, env| views.offers(env, call.reader(), &self.scan, &self.owners))
                .into_iter()
                .unzip()
        })
    }
}

impl Operation for OfferReplicas {
    const KIND: Kind = Kind(31);
    type Partial = Vec<Offer>;

    fn merge(into: &mut Vec<Offer>, other: Vec<Offer>) {
        into.extend(other);
    }
}

impl Execute for OfferReplicas {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, call: Call) -> Step<Vec<Offer>> {
        self.offers(replication, env, call)
            .map_or(Step::Failed(Reason::Busy), |(offers, _)| Step::Done(offers))
    }
}

impl Operation for ReadReplicas {
    const KIND: Kind = Kind(32);
    const HAS_ROWS: bool = true;
    type Partial = Vec<Offer>;

    fn merge(into: &mut Vec<Offer>, other: Vec<Offer>) {
        into.extend(other);
    }
}

impl Execute for ReadReplicas {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, call: Call) -> Step<Vec<Offer>> {
        match self.0.offers(replication, env, call) {
            Some((offers, sources)) if sources.len() == self.0.owners.len() => {
                Step::Wait(Work::ScanReplicas { scan: Arc::clone(&self.0.scan), sources }, offers)
            }
            _ => Step::Failed(Reason::Busy),
        }
    }
}

impl Operation for CollectReplicationStats {
    const KIND: Kind = Kind(33);
    type Partial = ReplicationStats;

    fn merge(into: &mut ReplicationStats, other: ReplicationStats) {
        into.merge(other);
    }
}

impl Execute for CollectReplicationStats {
    type State<'a> = &'a mut Replication;

    fn execute(&self, replication: &mut Replication, env: &mut Env, call: Call) -> Step<ReplicationStats> {
        let (mut stats, is_whole) = replication.with_views(env, |views, env| views.stats(env, call.reader()));
        if call.is_relayed && !is_whole {
            return Step::Failed(Reason::Denied);
        }
        for owner in replication.replicas.managed(&env.liveness) {
            for view in env.catalog.views().map(|view| &view.projection) {
                let estimate = replication.estimate(env, owner, std::slice::from_ref(view.selection()));
                stats.copies.entry(ReplicaId { view: view.id, owner }).or_default().estimated_rows =
                    estimate.and_then(|estimate| Some(estimate.matching?.rows));
            }
        }
        Step::Done(stats)
    }
}
