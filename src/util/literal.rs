//! Values in messages.

use trawl_model::Value;

/// For people to read.
pub(crate) fn literal(value: &Value) -> String {
    let as_bytes = || {
        if let Value::Text(bytes) = value { trawl_sql::literal(&Value::Blob(bytes.clone())) } else { None }
    };
    trawl_sql::literal(value).or_else(as_bytes).unwrap_or_default()
}
