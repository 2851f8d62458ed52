//! The grants that stand in the configuration file.

use anyhow::{Context, Result, anyhow};
use trawl_node::Catalog;
use trawl_sql::{Database, Deadline, Grant, Grantee, Restriction, Restrictions, Shares};

use crate::disk::Settings;
use crate::frontend::api::GrantRequest;
use crate::frontend::service::describe_grant;
use crate::util::permanent;

/// Puts these in the place of the last start's. Returns the changes, for the audit log.
pub(super) fn configure(
    requests: &[GrantRequest],
    (settings, catalog): (&mut Settings, &Catalog),
    database: &Database,
    deadline: &Deadline,
) -> Result<Vec<String>> {
    let (before, mut changes) = (settings.shares().restrictions, Vec::new());
    let (mut restrictions, mut configured) = (before.clone(), Vec::new());
    for request in requests {
        let GrantRequest { table, to, .. } = request;
        let context = || format!("cannot grant {table} to {to}");
        let mut grant =
            request.to_grant(catalog).map_err(|cause| permanent(anyhow!("{}: {cause}", context())))?;
        let known = find(&before, table, &Grantee::parse(to)?);
        // Whoever has the name now may not be who had it then.
        if let Some(Grant { grantee: bound @ Grantee::Member { id: Some(_), .. }, .. }) = known {
            grant.grantee = bound.clone();
        }
        configured.push((table.clone(), to.clone()));
        // One that is unchanged must not keep the peer from starting, whatever has become of its table.
        if known.is_some_and(|known| is_unchanged(known, &grant)) {
            continue;
        }
        let (table, grant) = match database.check_grant(table, grant, deadline) {
            Err(cause) if cause.is_statements_fault() => {
                return Err(permanent(anyhow!("{}: {cause}", context())));
            }
            checked => checked.with_context(context)?,
        };
        changes.push(format!("granted {}, by the configuration file", describe_grant(&table, &grant)));
        restrictions = restrictions.granting(&table, grant).with_context(context)?;
    }
    let former = std::mem::replace(&mut settings.configured_grants, configured);
    let kept = settings.configured_grants();
    for (table, to) in former {
        let grantee = Grantee::parse(&to)?;
        let is_kept = kept.iter().any(|(name, other)| name.eq_ignore_ascii_case(&table) && *other == grantee);
        if let Some(Restriction { table, mut grants }) = restrictions.of(&table).filter(|_| !is_kept).cloned()
        {
            let revoked = grants.extract_if(.., |grant| grant.grantee.is_same(&grantee));
            changes.extend(revoked.map(|_| format!("revoked {table} from {to}, by the configuration file")));
            restrictions = restrictions.with(Restriction { table, grants });
        }
    }
    settings.set_shares(&Shares { restrictions, ..settings.shares() });
    Ok(changes)
}

fn find<'a>(restrictions: &'a Restrictions, table: &str, grantee: &Grantee) -> Option<&'a Grant> {
    restrictions.of(table)?.grants.iter().find(|grant| grant.grantee.is_same(grantee))
}

fn is_unchanged(known: &Grant, grant: &Grant) -> bool {
    let columns = |grant: &Grant| {
        grant.columns.as_ref().map(|names| Vec::from_iter(names.iter().map(|name| name.to_ascii_lowercase())))
    };
    (&known.filter, columns(known)) == (&grant.filter, columns(grant))
}
