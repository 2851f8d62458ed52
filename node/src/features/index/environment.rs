//! What the index is told of the node around it.

use trawl_index::{Grants, Index, IndexGossip, Indexer};
use trawl_model::PeerId;
use trawl_replica::AbsenceBitmap;

use crate::catalog::Catalog;
use crate::env::Env;

impl Grants for Catalog {
    fn is_restricted(&self, index: &Index) -> bool {
        self.is_restricted(&index.table)
    }

    fn may_copy(&self, reader: Option<PeerId>, owner: PeerId, index: &Index) -> bool {
        self.may_copy(reader, owner, &index.tuple())
    }
}

/// Whether entries may be on their way that not every peer may read.
pub(super) fn has_restricted_index(catalog: &Catalog) -> bool {
    catalog.indexes().any(|index| catalog.is_restricted(&index.table))
}

pub(super) fn for_index(env: &mut Env) -> trawl_index::Env<'_> {
    env.refresh_ring();
    let (owners, estimates) = (env.liveness.ring().owners(), env.sampler.estimates());
    // An estimate that has not settled yet may be far off.
    let members = owners.len().max(1) as f64;
    let size = estimates.map_or(members, |estimates| estimates.size.clamp(members / 4.0, members));
    let churn = estimates.map_or(0.0, |estimates| (estimates.join_rate + estimates.departure_rate).min(size));
    let (overlay, catalog) = (env.overlay.kind(), env.fingerprint().contents);
    let (allowances, slack) = (env.links.allowances(), env.slack());
    trawl_index::Env {
        me: env.me,
        now: env.now,
        overlay,
        owners,
        catalog,
        size,
        churn,
        allowances,
        slack,
        grants: &env.catalog,
    }
}

/// What this peer has to say about the indexes, if there are any. `absent` are those that missed the last heartbeat round.
pub(super) fn gossip(
    indexer: &Indexer,
    env: &mut Env,
    absent: Option<&AbsenceBitmap>,
) -> Option<IndexGossip> {
    if indexer.is_idle() {
        return None;
    }
    env.refresh_ring();
    let (absent, offline) = (absent.and_then(|absent| env.liveness.absent_from(absent)), env.offline());
    let was_absent = |peer| absent.as_ref().is_some_and(|absent| absent.binary_search(&peer).is_ok());
    Some(indexer.report(&for_index(env), was_absent, |owner| offline.contains(&owner)))
}
