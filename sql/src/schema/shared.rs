//! What an owner tells the network about its shared tables.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::Table;

use super::grant::Restrictions;

/// As they were in one snapshot of the owner's file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SharedTables {
    pub tables: Arc<[Table]>,
    pub warnings: Arc<[TableWarning]>,
    /// As [published](Restrictions::published).
    pub restrictions: Restrictions,
}

/// A way in which answers have less of a shared table than its owner would expect.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableWarning {
    pub table: String,
    pub cause: Cause,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    /// It has been dropped or renamed.
    Missing,
    /// A view or a virtual table has its name.
    NotOrdinary,
    /// Only the file's program has this collation.
    Collation { column: String, collation: String },
    /// The name is not UTF-8.
    ColumnName { column: String },
    /// The owner's folder was restored from before the table was shared.
    UnsharedByRestore,
    /// It was shared as a view or a full-text table, and an ordinary table has its name.
    NowOrdinary,
    /// It is a view or a full-text table that needs something which is not there.
    Unreadable { why: String },
}

impl Cause {
    /// `owners` names those that have this problem with the table.
    pub fn describe(&self, table: &str, owners: &str) -> String {
        match self {
            Self::Missing => format!(
                "{table} is shared on {owners} but has been dropped or renamed there, so answers lack those rows; bring \
                 it back, or run `trawl unshare {table}` there"
            ),
            Self::NotOrdinary => format!(
                "{table} has become a view or a virtual table on {owners}, so answers lack those rows; share it again \
                 there with `trawl share`, or run `trawl unshare {table}`"
            ),
            Self::NowOrdinary => format!(
                "{table} was shared on {owners} as a view or a full-text table but has become an ordinary one, so answers \
                 lack those rows; share it again there with `trawl share`, or run `trawl unshare {table}`"
            ),
            Self::Unreadable { why } => format!(
                "{table} is shared on {owners} but cannot be read there ({why}), so answers lack those rows; change its \
                 definition, or run `trawl unshare {table}` there"
            ),
            Self::Collation { column, collation } => format!(
                "{table}.{column} has the collation {collation} on {owners}, which only that file's program knows; it is \
                 compared and sorted as BINARY"
            ),
            Self::ColumnName { column } => {
                format!("{table}.{column} on {owners} is left out, as its name is not UTF-8; rename it there")
            }
            Self::UnsharedByRestore => format!(
                "{table} was shared on {owners} until an older copy of that peer's folder was restored, so answers lack \
                 those rows; run `trawl share {table}` there, or `trawl unshare {table}` if that is meant"
            ),
        }
    }

    /// Whether it matters to a statement that reads these columns.
    pub(crate) fn concerns(&self, used: &Table) -> bool {
        !matches!(self, Self::Collation { column, .. } if used.column(column).is_none())
    }
}
