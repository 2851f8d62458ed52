//! Which owners may have rows of a table, and so which a scan concerns.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use trawl_model::ValueRef;

use super::{Schema, list};
use crate::exec::Scan;
use crate::predicate::Selection;
use crate::syntax::PEER_COLUMN;

/// Only these owners' rows of the table count.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableOwners {
    pub table: String,
    pub owners: Vec<String>,
}

/// A table's declared owners, and the other members that share it all the same.
#[derive(Debug)]
pub(super) struct Declared {
    declaration: TableOwners,
    others: BTreeSet<String>,
}

impl Schema {
    /// Other members' shapes of these tables are forgotten. It must come before the warnings and the views.
    pub fn with_owners(mut self, declarations: impl IntoIterator<Item = TableOwners>) -> Self {
        for declaration in declarations {
            let name = declaration.table.to_ascii_lowercase();
            let variants = self.tables.remove(&name).map(|union| union.variants).unwrap_or_default();
            let shares = variants.iter().flat_map(|(shape, owners)| {
                owners.iter().map(move |owner| (owner.as_str(), std::slice::from_ref(shape)))
            });
            let (allowed, others): (Vec<_>, Vec<_>) =
                shares.partition(|(owner, _)| declaration.owners.iter().any(|declared| declared == owner));
            self.tables.extend(Self::new(allowed).tables);
            let others = others.into_iter().map(|(owner, _)| owner.to_owned()).collect();
            self.owners.insert(name, Declared { declaration, others });
        }
        self
    }

    /// `None` if any member may share the table.
    pub fn owners_of(&self, table: &str) -> Option<&[String]> {
        self.owners.get(&table.to_ascii_lowercase()).map(|declared| &declared.declaration.owners[..])
    }

    pub fn may_share(&self, owner: &str, table: &str) -> bool {
        self.owners_of(table).is_none_or(|owners| owners.iter().any(|declared| declared == owner))
    }

    pub fn table_owners(&self) -> impl Iterator<Item = &TableOwners> {
        self.owners.values().map(|declared| &declared.declaration)
    }

    /// If members share the table that may not.
    pub fn owners_warning(&self, table: &str) -> Option<String> {
        let Declared { declaration, others } = self.owners.get(&table.to_ascii_lowercase())?;
        let (table, others) = (&declaration.table, list(others.iter().map(String::as_str).collect())?);
        let owners = list(declaration.owners.iter().map(String::as_str).collect()).unwrap_or_default();
        Some(format!(
            "{table} is shared on {others}, but only {owners} may share it, so those rows do not count; run \
             `trawl unshare {table}` there, or name every owner with `trawl table owners`"
        ))
    }

    /// The declared owners of the tables that these read, for a [`Scan`] to carry.
    pub(crate) fn owners_for(&self, selections: &[Selection]) -> Vec<(String, Vec<String>)> {
        let tables: BTreeSet<&String> = selections.iter().map(|selection| &selection.table).collect();
        tables
            .into_iter()
            .filter_map(|table| Some((table.clone(), self.owners_of(table)?.to_vec())))
            .collect()
    }

    /// Whether `_peer` is the owner's name, rather than a column that the table stores.
    fn has_peer_column(&self, table: &str) -> bool {
        self.table(table).is_some_and(|table| table.column(PEER_COLUMN).is_none())
    }
}

impl Scan {
    /// False if the owner can have no row that it reads, going by `_peer` in its filters and by the declared owners.
    pub fn concerns(&self, owner: &str, schema: &Schema) -> bool {
        let may_match = |selection: &Selection| {
            let table = &selection.table;
            self.admits(owner, table)
                && schema.may_share(owner, table)
                && (selection.may_have(PEER_COLUMN, ValueRef::Text(owner.as_bytes()))
                    || !schema.has_peer_column(table))
        };
        self.selections.is_empty() || self.selections.iter().any(may_match)
    }

    /// If so, there is no need to try each owner's name.
    pub fn concerns_everyone(&self, schema: &Schema) -> bool {
        let is_open = |selection: &Selection| {
            schema.owners_of(&selection.table).is_none() && !selection.compares(PEER_COLUMN)
        };
        self.selections.is_empty() || self.selections.iter().any(is_open)
    }
}
