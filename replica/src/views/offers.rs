//! Which copies can speak for an owner in a query.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Progress, ReplicaId, ReplicaSource, Scan};

use super::{Env, MAX_COPIES, Mode, View, Views};
use crate::Liveness;

/// A holder's word that it can speak for an owner.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub owner: PeerId,
    pub holder: PeerId,
    /// The owner had just the copy's rows this long ago, or less.
    pub age: Duration,
    pub is_central: bool,
}

impl Views {
    /// For each part of the scan, the views that cover it.
    fn covering(&self, scan: &Scan) -> Vec<Vec<&Arc<View>>> {
        let covering =
            |part| self.shelf.views.values().filter(|view| view.projection.covers(scan, part)).collect();
        (0..scan.selections().len()).map(covering).collect()
    }

    /// The peers that may be able to speak for these owners in this scan.
    pub fn likely_holders(
        &self,
        scan: &Scan,
        owners: &[PeerId],
        is_live: impl Fn(PeerId) -> bool,
        liveness: &Liveness,
    ) -> Vec<PeerId> {
        let (mut holders, mut is_replicated) = (Vec::new(), false);
        for view in self.covering(scan).into_iter().flatten() {
            match view.mode {
                Mode::Central { store } => holders.extend(is_live(store).then_some(store)),
                Mode::Replicated { .. } => is_replicated = true,
            }
        }
        for owner in owners.iter().filter(|_| is_replicated) {
            holders
                .extend(liveness.ranked_after(*owner).filter(|peer| is_live(*peer)).take(MAX_COPIES.into()));
        }
        holders.sort();
        holders.dedup();
        holders
    }

    /// Those of the owners for which this peer has a whole copy of all that the scan reads.
    pub fn offers(&self, world: &Env<'_>, scan: &Scan, owners: &[PeerId]) -> Vec<(Offer, ReplicaSource)> {
        let covering = self.covering(scan);
        let offer = |&owner: &PeerId| {
            let (mut views, mut oldest, mut name) = (Vec::new(), None::<(WallTime, bool)>, "");
            for (selection, covering) in scan.selections().iter().zip(&covering) {
                let Some(sharer) = (world.sharer)(owner, &selection.table) else {
                    views.push(None);
                    continue;
                };
                let dated = covering.iter().filter_map(|view| {
                    let progress = self
                        .progress(ReplicaId { view: view.projection.id, owner })
                        .filter(Progress::is_whole)?;
                    // Nothing bounds the age of an undated copy.
                    (progress.mark.as_of != WallTime(0)).then_some((progress.mark.as_of, view))
                });
                let (as_of, view) = dated.max_by_key(|(as_of, _)| *as_of)?;
                (oldest, name) = (oldest.into_iter().chain([(as_of, view.is_central())]).min(), sharer);
                views.push(Some(Arc::clone(&view.projection)));
            }
            let (as_of, is_central) = oldest?;
            // Calendars count whole seconds.
            let age = world.today.since(as_of) + Duration::from_secs(1);
            Some((
                Offer { owner, holder: world.me, age, is_central },
                ReplicaSource { owner, name: name.to_owned(), views },
            ))
        };
        owners.iter().filter(|owner| **owner != world.me).filter_map(offer).collect()
    }
}
