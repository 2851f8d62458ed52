//! Who may read which columns and rows of an owner's tables.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Table};

use crate::base::Error;
use crate::exec::Scan;

/// Of one owner. Every member stores them, without their filters.
const MAX_GRANTS: usize = 1024;
const MAX_FILTER_BYTES: usize = 4096;
const MAX_GRANTEE_BYTES: usize = 300;

/// One owner's restricted tables. Any other that it shares is open to every member.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restrictions(Arc<[Restriction]>);

/// Without grants, only the owner reads the table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restriction {
    pub table: String,
    pub grants: Vec<Grant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub grantee: Grantee,
    /// `None` for all, with the row id.
    pub columns: Option<Vec<String>>,
    /// The rows that it shows, as an SQL expression. Other peers learn only that there is one.
    pub filter: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Grantee {
    All,
    Group(String),
    /// Only the id counts. Until a member of that name is known, it is nobody.
    Member {
        name: String,
        id: Option<PeerId>,
    },
}

/// Who will see the result of a read.
#[derive(Clone, Debug, PartialEq)]
pub enum Audience {
    Owner,
    Member {
        id: PeerId,
        groups: Vec<String>,
    },
    /// The result passes through, or rests on, peers that are not known in advance.
    Everyone,
}

/// What an audience gets of a table.
#[derive(Clone, Debug, PartialEq)]
pub enum Visibility {
    AllRows,
    /// Those that pass this filter.
    SomeRows(String),
    Denied,
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Group(group) => write!(f, "group:{group}"),
            Self::Member { name, .. } if name == "all" || name.contains(':') => write!(f, "peer:{name}"),
            Self::Member { name, .. } => f.write_str(name),
        }
    }
}

impl Grantee {
    /// Reads what it displays as.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let member = |name: &str| Self::Member { name: name.to_owned(), id: None };
        match text.split_once(':') {
            _ if text.len() > MAX_GRANTEE_BYTES || ["", "group:", "peer:"].contains(&text) => {
                Err(Error::Sql("a grantee is a member's name, group:NAME or all".to_owned()))
            }
            Some(("group", group)) => Ok(Self::Group(group.to_lowercase())),
            Some(("peer", name)) => Ok(member(name)),
            _ => Ok(if text == "all" { Self::All } else { member(text) }),
        }
    }

    /// Whether a grant to the other replaces a grant to this.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Member { name, id }, Self::Member { name: other, id: other_id }) => {
                name == other || (id.is_some() && id == other_id)
            }
            _ => self == other,
        }
    }

    fn includes(&self, audience: &Audience) -> bool {
        match (self, audience) {
            (Self::All, _) => true,
            (Self::Group(group), Audience::Member { groups, .. }) => groups.contains(group),
            (Self::Member { id: granted, .. }, Audience::Member { id, .. }) => *granted == Some(*id),
            _ => false,
        }
    }
}

impl Grant {
    fn has_column(&self, name: &str) -> bool {
        self.columns.as_ref().is_none_or(|columns| columns.iter().any(|own| own.eq_ignore_ascii_case(name)))
    }

    fn opens_table(&self) -> bool {
        matches!(self, Self { grantee: Grantee::All, columns: None, filter: None })
    }
}

impl FromIterator<Restriction> for Restrictions {
    fn from_iter<I: IntoIterator<Item = Restriction>>(restrictions: I) -> Self {
        Self(restrictions.into_iter().collect())
    }
}

impl Restrictions {
    pub fn all(&self) -> &[Restriction] {
        &self.0
    }

    pub fn of(&self, table: &str) -> Option<&Restriction> {
        self.0.iter().find(|restriction| restriction.table.eq_ignore_ascii_case(table))
    }

    /// With this in the place of any other on its table.
    pub fn with(&self, restriction: Restriction) -> Self {
        let others = self.0.iter().filter(|other| !other.table.eq_ignore_ascii_case(&restriction.table));
        let mut all: Vec<Restriction> = others.cloned().collect();
        all.push(restriction);
        all.sort_by_key(|restriction| restriction.table.to_ascii_lowercase());
        Self(all.into())
    }

    /// With this in the place of any other grant of the table to its grantee.
    pub fn granting(&self, table: &str, grant: Grant) -> Result<Self, Error> {
        if grant.filter.as_ref().is_some_and(|filter| filter.len() > MAX_FILTER_BYTES) {
            return Err(Error::Limit(format!(
                "a grant's filter may take {MAX_FILTER_BYTES} bytes; share a view in place of the table"
            )));
        }
        let mut grants = self.of(table).map(|restriction| restriction.grants.clone()).unwrap_or_default();
        grants.retain(|other| !other.grantee.is_same(&grant.grantee));
        grants.push(grant);
        let next = self.with(Restriction { table: table.to_owned(), grants });
        if next.0.iter().map(|restriction| restriction.grants.len().max(1)).sum::<usize>() > MAX_GRANTS {
            return Err(Error::Limit(format!(
                "an owner may have {MAX_GRANTS} grants; grant to groups instead"
            )));
        }
        Ok(next)
    }

    /// The tables of which some member may not read everything.
    pub fn limited(&self) -> impl Iterator<Item = &str> {
        let is_limited = |restriction: &&Restriction| !restriction.grants.iter().any(Grant::opens_table);
        self.0.iter().filter(is_limited).map(|restriction| &*restriction.table)
    }

    pub fn limits(&self, table: &str) -> bool {
        self.limited().any(|name| name.eq_ignore_ascii_case(table))
    }

    /// As other peers may know them. A filter's text may quote a hidden value.
    pub fn published(&self) -> Self {
        let blank =
            |grant: &Grant| Grant { filter: grant.filter.as_ref().map(|_| String::new()), ..grant.clone() };
        let publish = |Restriction { table, grants }: &Restriction| Restriction {
            table: table.clone(),
            grants: grants.iter().map(blank).collect(),
        };
        self.0.iter().map(publish).collect()
    }

    /// For a statement that uses these columns: the rows of all the grants that have each of them.
    pub fn visibility<'a>(
        &self,
        audience: &Audience,
        table: &str,
        columns: impl Iterator<Item = &'a str> + Clone,
    ) -> Visibility {
        let Some(restriction) = self.of(table).filter(|_| *audience != Audience::Owner) else {
            return Visibility::AllRows;
        };
        let applies = |grant: &&Grant| {
            grant.grantee.includes(audience) && columns.clone().all(|name| grant.has_column(name))
        };
        let filters: Option<Vec<&String>> =
            restriction.grants.iter().filter(applies).map(|grant| grant.filter.as_ref()).collect();
        match filters {
            None => Visibility::AllRows,
            // The member behind `Everyone` may have been granted more rows.
            Some(filters) if filters.is_empty() || *audience == Audience::Everyone => Visibility::Denied,
            // The line feed ends a comment.
            Some(filters) => Visibility::SomeRows(
                filters.iter().map(|filter| format!("({filter}\n)")).collect::<Vec<_>>().join(" OR "),
            ),
        }
    }

    /// Whether the audience may have a copy of these columns.
    pub fn shows_all_rows(&self, audience: &Audience, table: &Table) -> bool {
        let columns = table.columns.iter().map(|column| &*column.name);
        self.visibility(audience, &table.name, columns) == Visibility::AllRows
    }

    /// For each limited table that the scan's statement reads, if the owner `has` it.
    pub fn visibilities<'a>(
        &'a self,
        audience: &'a Audience,
        scan: &'a Scan,
        has: impl Fn(&str) -> bool + 'a,
    ) -> impl Iterator<Item = (&'a str, Visibility)> {
        self.limited()
            .filter(move |table| scan.reads_table(table) && has(table))
            .map(|table| (table, self.visibility(audience, table, scan.columns_of(table).into_iter())))
    }
}
