//! The network's tables: one shape for each name, made from the shapes that its owners share.

mod grant;
mod key;
mod owners;
mod shared;
mod view;
mod virtual_view;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use trawl_model::{Column, Table};

pub use grant::{Audience, Grant, Grantee, Restriction, Restrictions, Visibility};
pub use key::{KeyColumn, OwnerKey};
pub use owners::TableOwners;
pub use shared::{Cause, SharedTables, TableWarning};
pub use view::{Projection, Size};
pub use virtual_view::{Expanded, VirtualView};

/// How many owners a warning names before it only counts.
const NAMED_OWNERS: usize = 5;

/// Every table that some owner shares.
#[derive(Debug, Default)]
pub struct Schema {
    /// By lower-case name.
    tables: BTreeMap<String, Union>,
    views: BTreeMap<String, Arc<Projection>>,
    virtual_views: BTreeMap<String, Arc<VirtualView>>,
    /// No column is in two.
    keys: Vec<OwnerKey>,
    /// By a table's lower-case name.
    owners: BTreeMap<String, owners::Declared>,
    /// By a table's lower-case name: each cause, with the owners that have it.
    warnings: BTreeMap<String, BTreeMap<Cause, Vec<String>>>,
    /// The lower-case names of those that some owner does not show to everyone.
    restricted: BTreeSet<String>,
}

#[derive(Debug)]
struct Union {
    table: Table,
    /// Each distinct shape with its owners' names, the most common first.
    variants: Vec<(Table, Vec<String>)>,
}

impl Schema {
    /// Columns match by name, in the order of the most common shape, with the type and collation that most
    /// owners give them. Ties go to the owner whose name sorts first.
    pub fn new<'a>(owners: impl IntoIterator<Item = (&'a str, &'a [Table])>) -> Self {
        let mut shapes: BTreeMap<&Table, Vec<String>> = BTreeMap::new();
        for (owner, tables) in owners {
            tables.iter().for_each(|table| shapes.entry(table).or_default().push(owner.to_owned()));
        }
        shapes.values_mut().for_each(|owners| owners.sort());
        let mut shapes: Vec<_> = shapes.into_iter().collect();
        shapes.sort_by(|(_, a), (_, b)| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));

        let mut tables = BTreeMap::new();
        for (shape, owners) in shapes {
            let empty =
                || Union { table: Table { name: shape.name.clone(), columns: vec![] }, variants: vec![] };
            let union = tables.entry(shape.name.to_ascii_lowercase()).or_insert_with(empty);
            for column in &shape.columns {
                if union.table.column(&column.name).is_none() {
                    union.table.columns.push(column.clone());
                }
            }
            union.variants.push((shape.clone(), owners));
        }
        tables.values_mut().for_each(Union::vote);
        Self { tables, ..Self::default() }
    }

    /// A table hides a view of the same name.
    pub fn with_views(mut self, views: impl IntoIterator<Item = Arc<Projection>>) -> Self {
        let named = views.into_iter().map(|view| (view.name.to_ascii_lowercase(), view));
        self.views = named.filter(|(name, _)| !self.tables.contains_key(name)).collect();
        self
    }

    pub fn with_keys(self, keys: impl IntoIterator<Item = OwnerKey>) -> Self {
        Self { keys: keys.into_iter().collect(), ..self }
    }

    pub fn with_restricted<'a>(self, tables: impl IntoIterator<Item = &'a str>) -> Self {
        Self { restricted: tables.into_iter().map(str::to_ascii_lowercase).collect(), ..self }
    }

    pub fn is_restricted(&self, table: &str) -> bool {
        self.restricted.contains(&table.to_ascii_lowercase())
    }

    pub fn keys(&self) -> &[OwnerKey] {
        &self.keys
    }

    /// Each with its owner's name.
    pub fn with_warnings<'a>(mut self, warnings: impl IntoIterator<Item = (&'a str, TableWarning)>) -> Self {
        for (owner, TableWarning { table, cause }) in warnings {
            if !self.may_share(owner, &table) {
                continue;
            }
            let causes = self.warnings.entry(table.to_ascii_lowercase()).or_default();
            causes.entry(cause).or_default().push(owner.to_owned());
        }
        self
    }

    pub fn view(&self, name: &str) -> Option<&Arc<Projection>> {
        self.views.get(&name.to_ascii_lowercase())
    }

    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.get(&name.to_ascii_lowercase()).map(|union| &union.table)
    }

    /// Each shape in which owners share a table, with their names.
    pub fn variants(&self, name: &str) -> &[(Table, Vec<String>)] {
        self.tables.get(&name.to_ascii_lowercase()).map_or(&[], |union| &union.variants)
    }

    /// How many owners share it.
    pub(crate) fn owner_count(&self, table: &str) -> u32 {
        self.variants(table).iter().map(|(_, owners)| owners.len() as u32).sum()
    }

    /// Of the tables and the views.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        self.tables()
            .map(|(table, _)| table.name.clone())
            .chain(self.views.values().map(|view| view.name.clone()))
            .chain(self.virtual_views.values().map(|view| view.table.name.clone()))
    }

    /// Each table, with the number of owners that share it.
    pub fn tables(&self) -> impl Iterator<Item = (&Table, usize)> {
        self.tables
            .values()
            .map(|union| (&union.table, union.variants.iter().map(|(_, names)| names.len()).sum()))
    }

    /// What owners themselves say of this table, or of these of its columns.
    pub fn table_warnings(&self, used: &Table) -> Vec<String> {
        let causes = self.warnings.get(&used.name.to_ascii_lowercase()).into_iter().flatten();
        let describe = |(cause, owners): (&Cause, &Vec<String>)| {
            Some(cause.describe(&used.name, &list(owners.iter().map(String::as_str).collect())?))
        };
        let described = causes.filter(|(cause, _)| cause.concerns(used)).filter_map(describe);
        described.chain(self.owners_warning(&used.name)).collect()
    }

    /// Those, and which owners lack one of the columns in `used` or declare it differently.
    pub(crate) fn warnings(&self, used: &Table) -> Vec<String> {
        let mut warnings = self.table_warnings(used);
        let Some(union) = self.tables.get(&used.name.to_ascii_lowercase()) else { return warnings };
        for column in used.columns.iter().filter(|column| union.table.column(&column.name).is_some()) {
            let owners_where = |test: &dyn Fn(Option<&Column>) -> bool| {
                let variants = union.variants.iter().filter(|(shape, _)| test(shape.column(&column.name)));
                list(variants.flat_map(|(_, owners)| owners).map(String::as_str).collect())
            };
            let name = format!("{}.{}", used.name, column.name);
            if let Some(owners) = owners_where(&|theirs| theirs.is_none()) {
                warnings.push(format!("{name} does not exist on {owners}, and reads as NULL there"));
            }
            let differs = |c: &Column| (c.affinity, c.collation) != (column.affinity, column.collation);
            if let Some(owners) = owners_where(&|theirs| theirs.is_some_and(differs)) {
                let (affinity, collation) = (column.affinity.name(), column.collation.name());
                warnings.push(format!(
                    "{name} is declared differently on {owners}, and is read as {affinity} COLLATE {collation}"
                ));
            }
        }
        warnings
    }
}

impl Union {
    fn vote(&mut self) {
        for column in &mut self.table.columns {
            let declared = || {
                self.variants
                    .iter()
                    .filter_map(|(shape, owners)| Some((shape.column(&column.name)?, owners.len())))
            };
            let mut votes: BTreeMap<_, usize> = BTreeMap::new();
            declared().for_each(|(theirs, owners)| {
                *votes.entry((theirs.affinity, theirs.collation)).or_default() += owners
            });
            let winner = declared()
                .map(|(theirs, _)| (theirs.affinity, theirs.collation))
                .min_by_key(|kind| Reverse(votes[kind]));
            (column.affinity, column.collation) = winner.unwrap_or((column.affinity, column.collation));
        }
    }
}

fn list(mut owners: Vec<&str>) -> Option<String> {
    owners.sort_unstable();
    match owners.len() {
        0 => None,
        1..=NAMED_OWNERS => Some(owners.join(", ")),
        count => Some(format!("{} and {} more", owners[..NAMED_OWNERS].join(", "), count - NAMED_OWNERS)),
    }
}
