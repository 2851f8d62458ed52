//! Owner keys: ids that mean something only to their owner.

use serde::{Deserialize, Serialize};

/// Columns that hold one kind of id. Where two of its values meet, each acts as if paired with its owner's name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OwnerKey {
    pub columns: Vec<KeyColumn>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyColumn {
    pub table: String,
    pub column: String,
}

impl OwnerKey {
    pub fn has(&self, table: &str, column: &str) -> bool {
        (self.columns.iter())
            .any(|own| own.table.eq_ignore_ascii_case(table) && own.column.eq_ignore_ascii_case(column))
    }
}
