//! An owner's grants as `state.db` has them.

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sql::{Grant, Grantee, Restriction, Restrictions};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StoredRestrictions(Vec<StoredRestriction>);

#[derive(Serialize, Deserialize)]
struct StoredRestriction {
    table: String,
    grants: Vec<StoredGrant>,
}

#[derive(Serialize, Deserialize)]
struct StoredGrant {
    grantee: StoredGrantee,
    columns: Option<Vec<String>>,
    filter: Option<String>,
}

#[derive(Serialize, Deserialize)]
enum StoredGrantee {
    All,
    Group(String),
    Member { name: String, id: Option<PeerId> },
}

impl From<&Restrictions> for StoredRestrictions {
    fn from(restrictions: &Restrictions) -> Self {
        let grant = |Grant { grantee, columns, filter }| {
            let grantee = match grantee {
                Grantee::All => StoredGrantee::All,
                Grantee::Group(group) => StoredGrantee::Group(group),
                Grantee::Member { name, id } => StoredGrantee::Member { name, id },
            };
            StoredGrant { grantee, columns, filter }
        };
        let restriction = |Restriction { table, grants }| StoredRestriction {
            table,
            grants: grants.into_iter().map(grant).collect(),
        };
        Self(restrictions.all().iter().cloned().map(restriction).collect())
    }
}

impl From<&StoredRestrictions> for Restrictions {
    fn from(stored: &StoredRestrictions) -> Self {
        let grant = |StoredGrant { grantee, columns, filter }: &StoredGrant| {
            let grantee = match grantee {
                StoredGrantee::All => Grantee::All,
                StoredGrantee::Group(group) => Grantee::Group(group.clone()),
                StoredGrantee::Member { name, id } => Grantee::Member { name: name.clone(), id: *id },
            };
            Grant { grantee, columns: columns.clone(), filter: filter.clone() }
        };
        let restriction = |StoredRestriction { table, grants }: &StoredRestriction| Restriction {
            table: table.clone(),
            grants: grants.iter().map(grant).collect(),
        };
        stored.0.iter().map(restriction).collect()
    }
}
