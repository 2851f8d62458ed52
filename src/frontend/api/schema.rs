//! The JSON about tables, and about sharing one under other names.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{ColumnStatus, Key};

/// The body of `POST /v1/share`, `/v1/share/suggest` and `/v1/unshare`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShareRequest {
    pub table: String,
    /// The network's table that it is to be shared as.
    #[serde(default, rename = "as", skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// For the network's columns, expressions over this table's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub columns: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Shares {
    pub shared: Vec<String>,
    pub warnings: Vec<String>,
}

/// The body of `POST /v1/tables/owners`. It has either names or `all`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TableOwnersRequest {
    pub(crate) table: String,
    #[serde(default)]
    pub(crate) owners: Vec<String>,
    #[serde(default)]
    pub(crate) all: bool,
}

/// The reply to that.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableOwners {
    pub table: String,
    /// `None` if any member may share it.
    pub owners: Option<Vec<String>>,
    pub warnings: Vec<String>,
}

/// The reply to `GET /v1/schema`: [`NetworkSchema`], with what has been declared about its tables.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SchemaReport {
    #[serde(flatten)]
    pub schema: NetworkSchema,
    #[serde(default)]
    pub keys: Vec<Key>,
    /// The tables that only some owners may share.
    #[serde(default)]
    pub table_owners: Vec<TableOwners>,
}

/// The network's tables and views.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct NetworkSchema {
    pub tables: Vec<NetworkTable>,
    pub views: Vec<NetworkView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NetworkTable {
    pub name: String,
    pub columns: Vec<ColumnStatus>,
    pub owners: usize,
    pub differences: Vec<Difference>,
    /// The owners that do not share it.
    pub not_on: Vec<String>,
    /// If this peer shares it through a mapping.
    pub mapping: Option<OwnMapping>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Difference {
    pub owners: Vec<String>,
    pub lacks: Vec<String>,
    /// The columns that they declare otherwise, as they do.
    pub declares: Vec<ColumnStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OwnMapping {
    pub source: String,
    pub columns: BTreeMap<String, String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NetworkView {
    pub name: String,
    pub columns: Vec<ColumnStatus>,
    pub sql: String,
}
