//! Notices when grants or groups have changed, so that what a peer may no longer hold is removed at once.

use std::collections::BTreeMap;

use trawl_model::PeerId;
use trawl_sql::Restrictions;

use crate::catalog::{Catalog, Fingerprint};

pub(crate) struct RestrictionWatch {
    fingerprint: Option<Fingerprint>,
    known: BTreeMap<PeerId, Restrictions>,
}

impl RestrictionWatch {
    pub(crate) fn new(catalog: &Catalog) -> Self {
        Self { fingerprint: None, known: restrictions(catalog) }
    }

    /// Each owner that has restrictions, with those and whether they are new. `None` if the catalog is as it was, or nobody
    /// has or had any.
    pub(super) fn look(
        &mut self,
        catalog: &Catalog,
        fingerprint: Fingerprint,
    ) -> Option<Vec<(PeerId, Restrictions, bool)>> {
        (self.fingerprint.replace(fingerprint) != Some(fingerprint)).then_some(())?;
        let before = std::mem::replace(&mut self.known, restrictions(catalog));
        let owners =
            self.known.iter().map(|(owner, own)| (*owner, own.clone(), before.get(owner) != Some(own)));
        (!before.is_empty() || !self.known.is_empty()).then(|| owners.collect())
    }
}

fn restrictions(catalog: &Catalog) -> BTreeMap<PeerId, Restrictions> {
    catalog.restricting().map(|record| (record.id, record.restrictions.clone())).collect()
}
