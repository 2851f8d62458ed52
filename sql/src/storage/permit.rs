//! Decides what one scan may read, and keeps another peer's statement to that.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use rusqlite::Connection;

use super::database::Database;
use super::mapping::check_expression;
use super::shares::Shares;
use super::tables::{self, LocalTable, contains};
use crate::base::{Deadline, Error, lock};
use crate::exec::Scan;
use crate::schema::{Audience, Grant, Visibility};
use crate::sqlite::Action;

/// What one scan may read, by the shares and grants of one moment.
#[derive(Clone, Debug)]
pub struct Permit {
    pub(super) shares: Shares,
    /// Each limited table that it reads, with the filter that its rows must pass.
    limited: Vec<(String, Option<String>)>,
}

/// The names that the statement in progress has been given.
#[derive(Default)]
pub(super) struct Scope {
    /// Its common and temporary tables.
    pub(super) own: Vec<String>,
    /// The limited tables of which it can count only rows that it may see.
    pub(super) countable: Vec<String>,
}

impl Permit {
    pub fn hides_rows(&self) -> bool {
        self.filters().next().is_some()
    }

    pub(super) fn filters(&self) -> impl Iterator<Item = &String> {
        self.limited.iter().filter_map(|(_, filter)| filter.as_ref())
    }

    /// The limited ones among these, as the scan may see them.
    pub(super) fn apply(&self, tables: &[LocalTable]) -> Vec<LocalTable> {
        let limit = |(name, filter): &(String, Option<String>)| {
            Some(tables.iter().find(|local| local.table.is_named(name))?.limited(filter.as_deref()))
        };
        self.limited.iter().filter_map(limit).collect()
    }

    pub(super) fn new(shares: Shares, owner: &str, scan: &Scan, audience: &Audience) -> Option<Self> {
        let has = |table: &str| shares.offers(table) && scan.admits(owner, table);
        let permit = |(table, visibility): (&str, Visibility)| match visibility {
            Visibility::AllRows => Some((table.to_owned(), None)),
            Visibility::SomeRows(filter) => Some((table.to_owned(), Some(filter))),
            Visibility::Denied => None,
        };
        let limited =
            shares.restrictions.visibilities(audience, scan, has).map(permit).collect::<Option<_>>()?;
        Some(Self { shares, limited })
    }
}

impl Database {
    /// `None` if the audience is denied a table or a column that the scan's statement uses.
    pub fn permit(&self, scan: &Scan, audience: &Audience) -> Option<Permit> {
        Permit::new(self.shares(), &self.owner, scan, audience)
    }

    /// Checks a grant against what is or would be shared under this name. Returns both as the table spells its names.
    pub fn check_grant(
        &self,
        table: &str,
        grant: Grant,
        deadline: &Deadline,
    ) -> Result<(String, Grant), Error> {
        let shares = self.shares();
        if let Some(mapping) =
            shares.mappings.iter().find(|mapping| mapping.source.eq_ignore_ascii_case(table))
            && !shares.offers(table)
        {
            return Err(Error::Sql(format!("{table} is shared as {0}; grant {0}", mapping.table)));
        }
        self.read(deadline, |reader| {
            let local = match reader.local_tables().iter().find(|local| local.table.is_named(table)) {
                Some(shared) => Some(shared.clone()),
                None => tables::describe_source(reader.connection(), table)?,
            };
            let local =
                local.ok_or_else(|| Error::Sql(format!("this peer has no table or view named {table}")))?;
            Ok((local.table.name.clone(), check_grant(reader.connection(), &local, grant.clone())?))
        })
    }
}

fn check_grant(connection: &Connection, local: &LocalTable, grant: Grant) -> Result<Grant, Error> {
    let table = &local.table;
    let spell = |name: &String| {
        table.column(name).map(|column| column.name.clone()).ok_or_else(|| {
            let known: Vec<&str> = table.columns.iter().map(|column| &*column.name).collect();
            Error::Sql(format!("{} has no column named {name}; it has {}", table.name, known.join(", ")))
        })
    };
    let mut columns: Option<Vec<String>> =
        grant.columns.as_ref().map(|names| names.iter().map(spell).collect()).transpose()?;
    let mut seen = BTreeSet::new();
    columns.iter_mut().for_each(|names| names.retain(|name| seen.insert(name.clone())));
    if let Some(filter) = &grant.filter {
        let refuse =
            |why: String| Error::Sql(format!("cannot choose rows of {} by {filter}: {why}", table.name));
        check_expression(table, filter).map_err(refuse)?;
        let relation = local.limited(Some(filter)).relation();
        connection
            .prepare(&format!("SELECT 1 FROM {relation}"))
            .map_err(|error| refuse(Error::from(error).to_string()))?;
    }
    Ok(Grant { columns, ..grant })
}

/// The tables that any statement may read as they are, and a test for all other reads.
///
/// A mapping's source and a limited table can be read only from within the common table that stands in for it.
pub(super) fn readable(
    shares: &Shares,
    scope: Arc<Mutex<Scope>>,
) -> (Arc<[String]>, impl Fn(&Action<'_>) -> bool + Send + use<>) {
    let Shares { tables, mappings, restrictions, .. } = shares.ordinary();
    let (limited, open): (Vec<String>, Vec<String>) =
        tables.iter().cloned().partition(|table| restrictions.limits(table));
    let mapped = mappings.iter().map(|mapping| (mapping.source.clone(), mapping.table.clone()));
    let covered: Vec<(String, String)> =
        limited.into_iter().map(|table| (table.clone(), table)).chain(mapped).collect();
    let may_read = move |Action { arguments: [table, column], database, accessor, .. }: &Action<'_>| {
        let Scope { own, countable } = &*lock(&scope);
        // Without a column a statement only counts the rows, and SQLite no longer says from where.
        let may_count =
            |name: &str| column.is_empty() && (!restrictions.limits(name) || contains(countable, name));
        let is_covered = |(source, name): &(String, String)| {
            source.eq_ignore_ascii_case(table) && (name.eq_ignore_ascii_case(accessor) || may_count(name))
        };
        // A table of the file's that has such a name is hidden, and can only be read as one of `main`.
        (matches!(&**database, "" | "temp") && contains(own, table)) || covered.iter().any(is_covered)
    };
    (open.into(), may_read)
}
