//! The JSON about grants. A grantee is a member's name, `group:NAME` or `all`.

use serde::{Deserialize, Serialize};

/// The body of `POST /v1/grants`, and a `[[grant]]` of `trawl.toml`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct GrantRequest {
    pub table: String,
    pub to: String,
    /// `None` for all.
    pub columns: Option<Vec<String>>,
    /// The rows, as an SQL expression over the table's columns. `None` for all.
    #[serde(rename = "where")]
    pub filter: Option<String>,
}

/// The body of `POST /v1/grants/revoke`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RevokeRequest {
    pub(crate) table: String,
    pub(crate) from: String,
}

/// The reply to `GET /v1/grants`. After a grant or a revocation it has just that table.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grants {
    pub tables: Vec<TableGrants>,
    pub warnings: Vec<String>,
}

/// A table that this peer shares, or has restricted.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableGrants {
    pub table: String,
    pub shared: bool,
    /// If not, every member reads it.
    pub restricted: bool,
    pub grants: Vec<Grant>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    pub to: String,
    pub columns: Option<Vec<String>>,
    #[serde(rename = "where")]
    pub filter: Option<String>,
}

impl GrantRequest {
    /// Of all columns and rows.
    pub fn new(table: impl Into<String>, to: impl Into<String>) -> Self {
        Self { table: table.into(), to: to.into(), columns: None, filter: None }
    }
}
