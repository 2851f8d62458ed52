//! The owners that a scan cannot concern: its filters on `_peer`, or its tables' declared owners, rule them out.

use std::collections::BTreeSet;

use trawl_model::PeerId;
use trawl_sql::Scan;

use crate::catalog::Catalog;
use crate::interface::Account;

impl Account {
    /// Counts those of `owners` as answered that the scan does not concern, even if they were missing.
    pub(super) fn exclude(&mut self, catalog: &Catalog, scan: &Scan, owners: impl Iterator<Item = PeerId>) {
        let schema = catalog.schema();
        if scan.concerns_everyone(&schema) {
            return;
        }
        let is_excluded = |id: &PeerId| catalog.get(*id).is_some_and(|it| !scan.concerns(&it.name, &schema));
        let excluded: BTreeSet<PeerId> = owners.filter(is_excluded).collect();
        let answered: BTreeSet<PeerId> = self.answered.iter().copied().collect();
        self.missing.retain(|missing| missing.owner.is_none_or(|owner| !excluded.contains(&owner)));
        self.answered.extend(excluded.difference(&answered));
        self.excluded.extend(excluded);
    }

    /// The same for owners that the catalog has gained while the scan ran.
    pub(super) fn exclude_missing(&mut self, catalog: &Catalog, scan: &Scan) {
        let missing: Vec<PeerId> = self.missing.iter().filter_map(|missing| missing.owner).collect();
        if !missing.is_empty() {
            self.exclude(catalog, scan, missing.into_iter());
        }
    }
}
