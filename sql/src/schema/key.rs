//! Owner keys: ids that mean something only to their owner.

use std::collections::BTreeMap;
use std::fmt;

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

    pub fn overlaps(&self, other: &Self) -> bool {
        other.columns.iter().any(|KeyColumn { table, column }| self.has(table, column))
    }

    /// Those that have a column in common become one, so that no column is in two. Keys and columns are sorted.
    pub fn merged<'a>(keys: impl IntoIterator<Item = &'a Self>) -> Vec<Self> {
        // Each column with the number of the last key that it is in.
        let mut columns: BTreeMap<(String, String), (&KeyColumn, usize)> = BTreeMap::new();
        // For each key, a later one that has absorbed it, or else itself.
        let mut absorbed_by = Vec::new();
        let root = |absorbed_by: &[usize], mut key: usize| {
            while absorbed_by[key] != key {
                key = absorbed_by[key];
            }
            key
        };
        for (number, key) in keys.into_iter().enumerate() {
            absorbed_by.push(number);
            for column in &key.columns {
                let name = (column.table.to_ascii_lowercase(), column.column.to_ascii_lowercase());
                if let Some((_, earlier)) = columns.insert(name, (column, number)) {
                    let earlier = root(&absorbed_by, earlier);
                    absorbed_by[earlier] = number;
                }
            }
        }
        let mut merged: BTreeMap<usize, Vec<KeyColumn>> = BTreeMap::new();
        for (column, key) in columns.into_values() {
            merged.entry(root(&absorbed_by, key)).or_default().push(column.clone());
        }
        let mut merged: Vec<Self> = merged.into_values().map(|columns| Self { columns }).collect();
        merged.sort_by(|a, b| a.columns.cmp(&b.columns));
        merged
    }
}

impl fmt::Display for KeyColumn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(columns: &str) -> OwnerKey {
        let column = |name: char| KeyColumn { table: "t".to_owned(), column: name.to_string() };
        OwnerKey { columns: columns.chars().map(column).collect() }
    }

    #[test]
    fn overlapping_keys_merge_in_any_order() {
        let mut keys = ["ab", "cd", "xy", "db", "ee", "da"].map(key);
        for _ in 0..keys.len() {
            keys.rotate_left(1);
            assert_eq!(OwnerKey::merged(&keys), ["abcd", "e", "xy"].map(key));
        }
        assert_eq!(OwnerKey::merged(&["aB", "bc"].map(key)), [key("abc")]);
    }
}
