//! Who may read what, as far as the owners' records say. Each owner decides for itself; this is for those that hold its
//! rows, and for coordinators.

use trawl_model::{PeerId, Table};
use trawl_sql::{Audience, Scan, Visibility};

use super::{Catalog, MemberRecord};

impl Catalog {
    /// What `reader` is to `owner`. `None` stands for any peer, and so does one that is no member.
    pub(crate) fn audience(&self, reader: Option<PeerId>, owner: PeerId) -> Audience {
        match reader {
            Some(id) if id == owner => Audience::Owner,
            Some(id) if self.get(id).is_some() => {
                Audience::Member { id, groups: self.groups_of(id).to_vec() }
            }
            _ => Audience::Everyone,
        }
    }

    /// Whether some owner keeps some of the table from some member.
    pub fn is_restricted(&self, table: &str) -> bool {
        self.restricting().any(|record| record.restrictions.limits(table))
    }

    /// Whether `reader` may have these columns of all the owner's rows.
    pub fn may_copy(&self, reader: Option<PeerId>, owner: PeerId, table: &Table) -> bool {
        let shows =
            |record: &MemberRecord| record.restrictions.shows_all_rows(&self.audience(reader, owner), table);
        self.get(owner).is_some_and(|record| shows(record))
    }

    /// The owners that will deny `reader` the scan.
    pub(crate) fn denying<'a>(&'a self, reader: PeerId, scan: &'a Scan) -> impl Iterator<Item = PeerId> {
        self.owners_where(reader, scan, |visibility| *visibility == Visibility::Denied)
    }

    /// Those, and the owners that will hide some rows.
    pub(crate) fn limiting<'a>(&'a self, reader: PeerId, scan: &'a Scan) -> impl Iterator<Item = PeerId> {
        self.owners_where(reader, scan, |visibility| *visibility != Visibility::AllRows)
    }

    fn owners_where<'a>(
        &'a self,
        reader: PeerId,
        scan: &'a Scan,
        test: fn(&Visibility) -> bool,
    ) -> impl Iterator<Item = PeerId> {
        let is_one = move |record: &&MemberRecord| {
            let audience = self.audience(Some(reader), record.id);
            let has = |table: &str| record.offers(table) && scan.admits(&record.name, table);
            record.restrictions.visibilities(&audience, scan, has).any(|(_, visibility)| test(&visibility))
        };
        self.restricting().filter(is_one).map(|record| record.id)
    }
}
