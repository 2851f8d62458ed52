//! Every operation that a peer executes, each with the state that it may touch. A new one needs one line here.

use std::sync::LazyLock;

use crate::features::Features;
use crate::features::balance::CollectLoads;
use crate::features::follows::AnnounceFollows;
use crate::features::index::{CollectIndexStats, Invalidate, PullEntries, SampleKeys};
use crate::features::keys::ProfileIds;
use crate::features::replication::{
    CollectProfiles, CollectReplicationStats, CollectWorkload, EstimateOwners, OfferReplicas, PriceViews,
    ReadReplicas,
};
use crate::membership::{Announce, AnnounceEntries, Define, HeartbeatRounds, Locate, RoundRequest};
use crate::query::{ReleaseSnapshot, RunPartition, ScanOwners};
use crate::scatter::Registry;

pub(super) struct State {
    pub(super) rounds: HeartbeatRounds<Features>,
    pub(super) features: Features,
}

pub(super) static OPERATIONS: LazyLock<Registry<State>> = LazyLock::new(|| {
    Registry::<State>::new()
        .with::<Announce<Features>>(|state| &mut state.features)
        .with::<Define>(|_| ())
        .with::<AnnounceEntries>(|_| ())
        .with::<Locate>(|_| ())
        .with::<RoundRequest<Features>>(|state| (&mut state.rounds, &mut state.features))
        .with::<PullEntries>(|state| &mut state.features.indexing.indexer)
        .with::<Invalidate>(|state| &mut state.features.indexing.indexer)
        .with::<SampleKeys>(|state| &mut state.features.indexing.indexer)
        .with::<CollectIndexStats>(|state| &mut state.features.indexing.indexer)
        .with::<CollectLoads>(|state| (&mut state.features.balancing, &mut state.features.indexing.indexer))
        .with::<EstimateOwners>(|state| &mut state.features.replication)
        .with::<OfferReplicas>(|state| &mut state.features.replication)
        .with::<ReadReplicas>(|state| &mut state.features.replication)
        .with::<CollectReplicationStats>(|state| &mut state.features.replication)
        .with::<CollectProfiles>(|state| &mut state.features.replication)
        .with::<CollectWorkload>(|state| &mut state.features.replication)
        .with::<PriceViews>(|state| &mut state.features.replication)
        .with::<ProfileIds>(|_| ())
        .with::<AnnounceFollows>(|state| &mut state.features.follows)
        .with::<ScanOwners>(|state| &mut state.features)
        .with::<RunPartition>(|_| ())
        .with::<ReleaseSnapshot>(|_| ())
});
