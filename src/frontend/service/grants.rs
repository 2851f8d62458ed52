//! Granting and revoking. The database enforces the grants, and this peer's record tells those that hold its rows.

use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};
use trawl_model::PeerId;
use trawl_node::{Catalog, Node, Request, Role};
use trawl_sql::{Deadline, Grant, Grantee, Restriction, Restrictions, Shares};

use super::Service;
use super::write::{LOCK_PATIENCE, names, save_shares};
use crate::frontend::api::{self, GrantRequest, Grants, RevokeRequest, ShareRequest, TableGrants};
use crate::frontend::error::Error;

/// How soon a grant from `trawl.toml` finds a member that has just joined.
const BINDING_INTERVAL: Duration = Duration::from_millis(500);

impl GrantRequest {
    /// A member's name is bound if the catalog has it.
    pub(crate) fn to_grant(&self, catalog: &Catalog) -> Result<Grant, trawl_sql::Error> {
        let grantee = bound(Grantee::parse(&self.to)?, catalog);
        Ok(Grant { grantee, columns: self.columns.clone(), filter: self.filter.clone() })
    }
}

impl Service {
    /// Of all tables, or of this one.
    pub(crate) fn grants(&self, only: Option<&str>) -> Grants {
        let Shares { tables, mappings, restrictions, .. } = &self.driver.database.shares();
        let offered = tables.iter().chain(mappings.iter().map(|mapping| &mapping.table));
        let mut names: Vec<(&String, bool)> = offered.map(|name| (name, true)).collect();
        names.extend(restrictions.all().iter().map(|restriction| (&restriction.table, false)));
        names.retain(|(name, _)| only.is_none_or(|only| only.eq_ignore_ascii_case(name)));
        names.sort_by_key(|(name, _)| name.to_ascii_lowercase());
        names.dedup_by(|later, first| later.0.eq_ignore_ascii_case(first.0));
        let mut warnings = Vec::new();
        let tables = self.driver.inspect(|node| {
            let describe = |(table, shared): (&String, bool)| {
                let (restriction, catalog) = (restrictions.of(table), node.catalog());
                let grants = restriction.map_or(&[][..], |restriction| &restriction.grants);
                warnings
                    .extend(grants.iter().filter_map(|grant| idle_warning(table, &grant.grantee, catalog)));
                let grants = grants.iter().map(|grant| describe(grant, catalog)).collect();
                TableGrants { table: table.clone(), shared, restricted: restriction.is_some(), grants }
            };
            names.into_iter().map(describe).collect()
        });
        Grants { tables, warnings }
    }

    pub(crate) async fn grant(&self, request: GrantRequest) -> Result<Grants, Error> {
        self.require(Role::Member, "grant tables")?;
        self.share_check()(&request.table)?;
        let grant = self.driver.inspect(|node| request.to_grant(node.catalog()))?;
        match &grant.grantee {
            Grantee::Member { name, id: None } => {
                return Err(Error::BadRequest(format!(
                    "no member is named {name}; see `trawl peers`, or write group:{name} for a group"
                )));
            }
            Grantee::Member { id, .. } if *id == Some(self.me) => {
                let remedy =
                    format!("`trawl revoke {} --from all` closes an open one to the others", request.table);
                return Err(Error::BadRequest(format!("an owner always reads its own tables; {remedy}")));
            }
            _ => {}
        }
        let (driver, table, grantee) = (Arc::clone(&self.driver), request.table, grant.grantee.clone());
        let save = move |budget: &Deadline| {
            let ((table, grant), before) =
                (driver.database.check_grant(&table, grant, budget)?, driver.database.shares());
            let what = format!("granted {}", describe_grant(&table, &grant));
            let restrictions = before.restrictions.granting(&table, grant)?;
            save_shares(&driver, Shares { restrictions, ..before.clone() }).map(|()| (table, what, before))
        };
        let (table, what, before) = self.writes.run(Deadline::new(LOCK_PATIENCE), save).await?;
        self.record_change(what).await;
        if !before.offers(&table) {
            // Only now, so that it is never open.
            self.set_shared(ShareRequest { table: table.clone(), ..ShareRequest::default() }, true).await?;
        }
        Ok(self.announce_grants(&table, &grantee, &before).await)
    }

    pub(crate) async fn revoke(&self, RevokeRequest { table, from }: RevokeRequest) -> Result<Grants, Error> {
        let grantee = Grantee::parse(&from)?;
        let grantee = self.driver.inspect(|node| bound(grantee, node.catalog()));
        let (driver, name, revoked) = (Arc::clone(&self.driver), table.clone(), grantee.clone());
        let save = move |_: &Deadline| {
            let before = driver.database.shares();
            let restrictions = before.restrictions.with(without_grant(&before, &name, &revoked)?);
            save_shares(&driver, Shares { restrictions, ..before.clone() })?;
            Ok::<_, Error>(before)
        };
        let before = self.writes.run(Deadline::new(LOCK_PATIENCE), save).await?;
        self.record_change(format!("revoked {table} from {grantee}")).await;
        let mut grants = self.announce_grants(&table, &grantee, &before).await;
        let restrictions = self.driver.database.shares().restrictions;
        let others =
            self.driver.inspect(|node| other_grants(&restrictions, &table, &grantee, node.catalog()));
        grants
            .warnings
            .extend(others.map(|others| format!("{grantee} still reads {table}, by the grant to {others}")));
        Ok(grants)
    }

    /// Returns once the peers within reach have stopped using the copies that they may no longer have.
    async fn announce_grants(&self, table: &str, grantee: &Grantee, before: &Shares) -> Grants {
        let told = async {
            let unaware = self.driver.publish_tables(Some(table.to_owned())).await?.unaware().await?;
            self.driver.request(Request::Flush).reply().await.map(|_| unaware)
        };
        let (told, mut grants) = (told.await, self.grants(Some(table)));
        let is_widened = before.restrictions.of(table).is_some_and(|restriction| {
            !restriction.grants.iter().any(|grant| grant.grantee.is_same(grantee))
        });
        let may_be_copied = before.offers(table)
            && !is_widened
            && (!before.restrictions.limits(table) || self.driver.inspect(|node| has_copies(node, table)));
        let unaware = match told {
            Ok(unaware) => names(&unaware).map(|who| format!("{who} could not be reached")),
            Err(cause) => Some(format!("other peers have not been told ({cause})")),
        };
        grants.warnings.extend(unaware.filter(|_| may_be_copied).map(|why| {
            format!("it holds on this peer, but {why}; until they hear of it, they keep any copies or statistics of {table}")
        }));
        let is_configured =
            |(name, who): &(String, Grantee)| name.eq_ignore_ascii_case(table) && who.is_same(grantee);
        if self.configured_grants.iter().any(is_configured) {
            grants.warnings.push(format!(
                "the configuration file grants {table} to {grantee}, and does so again at the next start; change it there too"
            ));
        }
        grants
    }

    /// Binds each grant of the configuration file to the first member that has its name. Ends when none is left.
    pub(crate) async fn bind_grants(self: Arc<Self>) {
        let is_unbound = |grant: &Grant| matches!(grant.grantee, Grantee::Member { id: None, .. });
        loop {
            let restrictions = self.driver.database.shares().restrictions;
            if !restrictions.all().iter().flat_map(|restriction| &restriction.grants).any(is_unbound) {
                return;
            }
            if self.driver.inspect(|node| all_bound(&restrictions, node.catalog())) != restrictions {
                let driver = Arc::clone(&self.driver);
                let save = move |_: &Deadline| {
                    let shares = driver.database.shares();
                    let restrictions = driver.inspect(|node| all_bound(&shares.restrictions, node.catalog()));
                    save_shares(&driver, Shares { restrictions, ..shares })
                };
                match self.writes.run(Deadline::new(LOCK_PATIENCE), save).await {
                    Ok(()) => {
                        info!("a member that the configuration file grants a table to is now known");
                        self.record_change(
                            "bound the configuration file's grants to their members".to_owned(),
                        )
                        .await;
                    }
                    Err(cause) => warn!("cannot bind a grant to its member: {cause}"),
                }
            }
            tokio::time::sleep(BINDING_INTERVAL).await;
        }
    }
}

fn bound(grantee: Grantee, catalog: &Catalog) -> Grantee {
    let Grantee::Member { name, id: None } = grantee else { return grantee };
    // Two may have taken one name on two sides of a partition.
    let named: Vec<PeerId> =
        catalog.members().filter(|record| record.name == name).map(|record| record.id).collect();
    Grantee::Member { name, id: if let [only] = named[..] { Some(only) } else { None } }
}

fn all_bound(restrictions: &Restrictions, catalog: &Catalog) -> Restrictions {
    let bind = |grant: Grant| Grant { grantee: bound(grant.grantee, catalog), ..grant };
    let bind_all =
        |Restriction { table, grants }| Restriction { table, grants: grants.into_iter().map(bind).collect() };
    restrictions.all().iter().cloned().map(bind_all).collect()
}

fn without_grant(shares: &Shares, table: &str, grantee: &Grantee) -> Result<Restriction, Error> {
    let Some(mut restriction) = shares.restrictions.of(table).cloned() else {
        return match grantee {
            _ if !shares.offers(table) => {
                Err(Error::NotFound(format!("this peer shares no table named {table}; see `trawl grants`")))
            }
            Grantee::All => Ok(Restriction { table: table.to_owned(), grants: Vec::new() }),
            _ => Err(Error::BadRequest(format!(
                "{table} is open to every member; grant it to those who may read it, which closes it to the others"
            ))),
        };
    };
    if restriction.grants.extract_if(.., |grant| grant.grantee.is_same(grantee)).count() == 0 {
        return Err(Error::NotFound(format!(
            "{table} is not granted to {grantee}; `trawl grants` shows to whom it is"
        )));
    }
    Ok(restriction)
}

/// The remaining grantees that take in a revoked one.
fn other_grants(
    restrictions: &Restrictions,
    table: &str,
    revoked: &Grantee,
    catalog: &Catalog,
) -> Option<String> {
    let includes = |grantee: &&Grantee| match (grantee, revoked) {
        (Grantee::Group(group), Grantee::Member { id: Some(id), .. }) => {
            catalog.groups_of(*id).contains(group)
        }
        (grantee, _) => **grantee == Grantee::All,
    };
    let grantees = restrictions.of(table)?.grants.iter().map(|grant| &grant.grantee);
    grantees.filter(includes).map(Grantee::to_string).reduce(|list, next| format!("{list} and {next}"))
}

fn has_copies(node: &Node, table: &str) -> bool {
    node.catalog().indexes().any(|index| index.table.eq_ignore_ascii_case(table))
        || node.catalog().views().any(|view| view.projection.table.is_named(table))
}

/// A member goes by the name that it has now.
fn describe(Grant { grantee, columns, filter }: &Grant, catalog: &Catalog) -> api::Grant {
    let to = match grantee {
        Grantee::Member { id: Some(id), .. } if let Some(record) = catalog.get(*id) => {
            Grantee::Member { name: record.name.clone(), id: None }.to_string()
        }
        _ => grantee.to_string(),
    };
    api::Grant { to, columns: columns.clone(), filter: filter.clone() }
}

/// For the audit log, as in "sales (id, price) to north where kind = 'open'".
pub(crate) fn describe_grant(table: &str, Grant { grantee, columns, filter }: &Grant) -> String {
    let columns = columns.as_ref().map(|columns| format!(" ({})", columns.join(", "))).unwrap_or_default();
    let filter = filter.as_ref().map(|filter| format!(" where {filter}")).unwrap_or_default();
    format!("{table}{columns} to {grantee}{filter}")
}

/// If the grant lets nobody read.
fn idle_warning(table: &str, grantee: &Grantee, catalog: &Catalog) -> Option<String> {
    let why = match grantee {
        Grantee::Member { id: None, .. } => "no member has that name yet; the first that does will get it",
        Grantee::Member { id: Some(id), .. } if catalog.is_removed(*id) => {
            "that member has left; revoke it, or grant it again to a new member of that name"
        }
        Grantee::Group(group)
            if !catalog.members().any(|record| catalog.groups_of(record.id).contains(group)) =>
        {
            "no member is in that group; an admin can add one with `trawl member set`"
        }
        _ => return None,
    };
    Some(format!("{table} is granted to {grantee}, but {why}"))
}
