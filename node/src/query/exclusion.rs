//! The owners that a scan cannot concern: its filters on `_peer`, or its tables' declared owners, rule them out, or they
//! are readers.

use std::collections::BTreeSet;

use trawl_model::PeerId;
use trawl_sql::Scan;

use crate::catalog::Catalog;
use crate::env::Env;
use crate::interface::{Account, Reason};

impl Account {
    /// Counts those of `owners` as answered that the scan does not concern, even if they were missing.
    pub(super) fn exclude(&mut self, catalog: &Catalog, scan: &Scan, owners: impl Iterator<Item = PeerId>) {
        let schema = catalog.schema();
        let concerns_everyone = scan.concerns_everyone(&schema);
        if concerns_everyone && catalog.digests().roster == 0 {
            return;
        }
        let is_excluded = |id: &PeerId| {
            catalog.is_reader(*id)
                || (!concerns_everyone
                    && catalog.get(*id).is_some_and(|it| !scan.concerns(&it.name, &schema)))
        };
        let excluded: BTreeSet<PeerId> = owners.filter(is_excluded).collect();
        let answered: BTreeSet<PeerId> = self.answered.iter().copied().collect();
        self.missing.retain(|missing| missing.owner.is_none_or(|owner| !excluded.contains(&owner)));
        self.answered.extend(excluded.difference(&answered));
        self.excluded.extend(excluded);
    }

    /// An owner that was taken for a reader may have turned out to be more, and has not been asked.
    pub(super) fn miss_promoted(&mut self, env: &Env, scan: &Scan) {
        let (catalog, mut promoted) = (&env.catalog, std::mem::take(&mut self.excluded));
        self.answered.retain(|owner| !promoted.contains(owner));
        self.exclude(catalog, scan, promoted.iter().copied());
        promoted.retain(|owner| !self.excluded.contains(owner) && !catalog.is_removed(*owner));
        self.missing.extend(promoted.into_iter().map(|owner| env.missing(owner, Reason::Timeout)));
    }

    /// The same for owners that the catalog has gained while the scan ran.
    pub(super) fn exclude_missing(&mut self, catalog: &Catalog, scan: &Scan) {
        let missing: Vec<PeerId> = self.missing.iter().filter_map(|missing| missing.owner).collect();
        if !missing.is_empty() {
            self.exclude(catalog, scan, missing.into_iter());
        }
    }
}
