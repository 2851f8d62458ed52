//! The JSON about owner keys. A column is written `TABLE.COLUMN`.

use serde::{Deserialize, Serialize};

/// The body of `POST /v1/keys`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyRequest {
    pub(crate) columns: Vec<String>,
}

/// The body of `POST /v1/keys/drop`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DropKeyRequest {
    pub(crate) column: String,
}

/// The reply to listing keys. After adding or dropping one, it has just that.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Keys {
    pub keys: Vec<Key>,
    pub warnings: Vec<String>,
}

/// Columns that hold one kind of id, whose values are local to their owner.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Key {
    pub columns: Vec<String>,
}

/// The reply to `POST /v1/keys/suggest`.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeySuggestions {
    pub suggestions: Vec<SuggestedKey>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SuggestedKey {
    /// The id, and then the columns that refer to it.
    pub columns: Vec<String>,
    pub reason: String,
}
