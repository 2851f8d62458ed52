//! Where a central view is exported to, as the settings hold it.

use serde::{Deserialize, Serialize};
use trawl_sql::ViewId;

/// Kept in the peer's settings, and nowhere else. It has no `Debug`, since the URL may hold a password.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Target {
    pub(crate) view: ViewId,
    pub(crate) name: String,
    pub(crate) url: String,
    pub(crate) columns: Vec<(String, Type)>,
}

/// A column's type in PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Type {
    Bigint,
    Double,
    Text,
    Bytea,
}
