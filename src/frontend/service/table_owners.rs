//! Declaring which owners may share a table, and saying whom a scan concerns.

use std::collections::BTreeSet;

use trawl_model::PeerId;
use trawl_node::{Account, ObjectDef, ObjectKey, Request};
use trawl_sql::{Scan, Schema, Step};

use super::Service;
use super::mapping::{unknown, unknown_table};
use super::write::unaware_warning;
use crate::frontend::api::{Role, TableOwners, TableOwnersRequest};
use crate::frontend::error::Error;

/// In one network.
const MAX_TABLES: usize = 256;
/// Of one table. Every scan of it carries their names.
const MAX_OWNERS: usize = 128;
/// How many owners `EXPLAIN` names before it only counts.
const NAMED_OWNERS: usize = 8;

impl Service {
    pub(crate) async fn set_table_owners(
        &self,
        TableOwnersRequest { table, owners, all }: TableOwnersRequest,
    ) -> Result<TableOwners, Error> {
        self.require(Role::Admin, "declare a table's owners")?;
        if all != owners.is_empty() {
            return Err(Error::BadRequest("give either the owners' names, or `all`".to_owned()));
        }
        let schema = self.schema();
        let declared = schema.table_owners().find(|known| known.table.eq_ignore_ascii_case(&table));
        let known = schema.table(&table).map(|known| &known.name).or(declared.map(|known| &known.table));
        let table = known.cloned().ok_or_else(|| unknown_table(&table, &schema))?;
        let value = if all {
            ObjectDef::Unset
        } else if declared.is_none() && schema.table_owners().count() >= MAX_TABLES {
            let limit = format!("{MAX_TABLES} tables may have declared owners; undo one with --all first");
            return Err(trawl_sql::Error::Limit(limit).into());
        } else {
            ObjectDef::TableOwners(trawl_sql::TableOwners {
                table: table.clone(),
                owners: self.members(owners)?,
            })
        };
        let define = Request::Define(ObjectKey::table_owners(&table), value);
        let unaware = self.driver.request(define).unaware().await?;
        let mut reply = describe(&table, &self.schema());
        reply.warnings.extend(unaware_warning(&unaware));
        Ok(reply)
    }

    /// The names in order, if each is a member's.
    fn members(&self, names: Vec<String>) -> Result<Vec<String>, Error> {
        let names = BTreeSet::from_iter(names);
        if names.len() > MAX_OWNERS {
            let limit = format!("a table may have {MAX_OWNERS} declared owners; leave it to all with --all");
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        let members: BTreeSet<String> =
            self.driver.inspect(|node| node.catalog().members().map(|record| record.name.clone()).collect());
        match names.difference(&members).next() {
            Some(name) => Err(unknown("there is no owner", name, members.iter().cloned().collect())),
            None => Ok(names.into_iter().collect()),
        }
    }

    /// Refuses a table that this peer may not share. It can be called on any thread.
    pub(super) fn share_check(&self) -> impl Fn(&str) -> Result<(), trawl_sql::Error> + Send + use<> {
        let (schema, me) = (self.schema(), self.own_name());
        move |table| match schema.owners_of(table).filter(|owners| !owners.contains(&me)) {
            Some(owners) => Err(trawl_sql::Error::Sql(format!(
                "only {} may share {table}; choose another name, or add {me} with `trawl table owners`",
                names(owners.to_vec())
            ))),
            None => Ok(()),
        }
    }

    /// How many of these owners had to run the scan.
    pub(super) fn count_concerned(&self, scan: &Scan, owners: &[PeerId]) -> usize {
        self.driver.inspect(|node| {
            let (catalog, schema) = (node.catalog(), node.catalog().schema());
            owners
                .iter()
                .filter(|owner| {
                    !catalog.is_reader(**owner) && scan.concerns(&catalog.name_of(**owner), &schema)
                })
                .count()
        })
    }

    /// `None` if the scan concerns every owner.
    pub(super) fn explain_exclusion(&self, Account { excluded, .. }: &Account) -> Option<Step> {
        let (count, concerned): (usize, Vec<String>) = self.driver.inspect(|node| {
            let members = node.catalog().members().filter(|record| !excluded.contains(&record.id));
            let ruled_out = excluded.iter().filter(|owner| !node.catalog().is_reader(**owner));
            (ruled_out.count(), members.map(|record| record.name.clone()).collect())
        });
        let all = (count > 0).then_some(count + concerned.len())?;
        let who = if concerned.is_empty() { "none".to_owned() } else { format!("only {}", names(concerned)) };
        let action =
            format!("{who}: the filter on _peer, or the tables' declared owners, rule out {count} of {all}");
        Some(Step::new("owners", &action))
    }
}

pub(super) fn describe(table: &str, schema: &Schema) -> TableOwners {
    TableOwners {
        table: table.to_owned(),
        owners: schema.owners_of(table).map(<[String]>::to_vec),
        warnings: schema.owners_warning(table).into_iter().collect(),
    }
}

fn names(mut owners: Vec<String>) -> String {
    owners.sort();
    match owners.split_at_checked(NAMED_OWNERS) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => owners.join(", "),
    }
}
