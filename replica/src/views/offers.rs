//! Which copies can serve a failover read for an offline owner.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Progress, ReplicaId, ReplicaSource, Scan};

use super::{Env, MAX_COPIES, Mode, View, Views};
use crate::Liveness;

/// A replica's offer to serve a failover read for an owner.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub owner: PeerId,
    pub replica: PeerId,
    /// The owner had just the copy's rows this long ago, or less.
    pub age: Duration,
    pub is_central: bool,
}

impl Views {
    /// For each part of the scan, the views that cover it.
    fn covering(&self, scan: &Scan) -> Vec<Vec<&Arc<View>>> {
        let covering =
            |part| self.local.views.values().filter(|view| view.projection.covers(scan, part)).collect();
        (0..scan.selections().len()).map(covering).collect()
    }

    /// The peers that may have copies of these owners' rows for this scan.
    pub fn likely_replicas(
        &self,
        scan: &Scan,
        owners: &[PeerId],
        is_live: impl Fn(PeerId) -> bool,
        liveness: &Liveness,
    ) -> Vec<PeerId> {
        let (mut replicas, mut is_replicated) = (Vec::new(), false);
        for view in self.covering(scan).into_iter().flatten() {
            match view.mode {
                Mode::Central { store } => replicas.extend(is_live(store).then_some(store)),
                Mode::Replicated { .. } => is_replicated = true,
            }
        }
        for owner in owners.iter().filter(|_| is_replicated) {
            replicas
                .extend(liveness.ranked_after(*owner).filter(|peer| is_live(*peer)).take(MAX_COPIES.into()));
        }
        replicas.sort();
        replicas.dedup();
        replicas
    }

    /// Those of the owners for which this peer has a whole copy of all that the scan reads, which `reader` may read too.
    pub fn offers(
        &self,
        env: &Env<'_>,
        reader: Option<PeerId>,
        scan: &Scan,
        owners: &[PeerId],
    ) -> Vec<(Offer, ReplicaSource)> {
        let covering = self.covering(scan);
        let offer = |&owner: &PeerId| {
            let (mut views, mut oldest, mut name) = (Vec::new(), None::<(WallTime, bool)>, "");
            for (selection, covering) in scan.selections().iter().zip(&covering) {
                let Some(sharer) = (env.sharer)(owner, &selection.table) else {
                    views.push(None);
                    continue;
                };
                let readable = covering.iter().filter(|view| (env.may_copy)(reader, owner, &view.projection));
                let dated = readable.filter_map(|view| {
                    let progress = self
                        .progress(ReplicaId { view: view.projection.id, owner })
                        .filter(Progress::is_whole)?;
                    // Nothing bounds the age of an undated copy.
                    (progress.checkpoint.as_of != WallTime(0)).then_some((progress.checkpoint.as_of, view))
                });
                let (as_of, view) = dated.max_by_key(|(as_of, _)| *as_of)?;
                (oldest, name) = (oldest.into_iter().chain([(as_of, view.is_central())]).min(), sharer);
                views.push(Some(Arc::clone(&view.projection)));
            }
            let (as_of, is_central) = oldest?;
            // Wall clocks count whole seconds.
            let age = env.today.since(as_of) + Duration::from_secs(1);
            Some((
                Offer { owner, replica: env.me, age, is_central },
                ReplicaSource { owner, name: name.to_owned(), views },
            ))
        };
        owners.iter().filter(|owner| **owner != env.me).filter_map(offer).collect()
    }
}
