//! What all peers agree on about an index.

use serde::{Deserialize, Serialize};
use trawl_model::{Column, Table};

use crate::Cells;

/// Columns that tuple entries may carry beside the key.
pub const MAX_INCLUDED: usize = 32;

/// Names one generation of an index. Repartitioning makes another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IndexId(pub u64);

/// Which cells have tuple entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    /// Those for which the cost model says that they pay.
    #[default]
    Adaptive,
    /// None.
    Range,
    /// All. Range entries are then not needed.
    Full,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    pub id: IndexId,
    pub table: String,
    /// With the type and collation that the network gave it when the cells were cut.
    pub key: Column,
    pub included: Vec<Column>,
    pub policy: Policy,
    /// Nobody asked for it.
    pub is_automatic: bool,
    pub cells: Cells,
    /// What all owners' tuple entries came to when the cells were cut.
    pub rows: u64,
    pub bytes: u64,
    /// A digest of the owners whose keys not everyone may read. When that changes, the cells are cut again without theirs.
    #[serde(default)]
    pub unsampled: u64,
}

impl Index {
    /// An index whose cells are yet to be cut.
    pub fn draft(table: &str, key: Column, included: Vec<Column>, policy: Policy) -> Self {
        let included = if policy == Policy::Range { Vec::new() } else { included };
        let (id, cells) = Default::default();
        Self {
            id,
            table: table.to_owned(),
            key,
            included,
            policy,
            is_automatic: false,
            cells,
            rows: 0,
            bytes: 0,
            unsampled: 0,
        }
    }

    /// The shape of a tuple entry. The key comes first.
    pub fn tuple(&self) -> Table {
        Table {
            name: self.table.clone(),
            columns: [&self.key].into_iter().chain(&self.included).cloned().collect(),
        }
    }

    /// The same columns as `table` has them now, or `None` if it lacks the key.
    pub fn refitted(&self, table: &Table) -> Option<Self> {
        let included =
            self.included.iter().filter_map(|column| table.column(&column.name)).cloned().collect();
        Some(Self { key: table.column(&self.key.name)?.clone(), included, ..self.clone() })
    }
}

impl Policy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Range => "range",
            Self::Full => "full",
        }
    }
}

impl std::str::FromStr for Policy {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let known =
            [Self::Adaptive, Self::Range, Self::Full].into_iter().find(|policy| policy.name() == name);
        known.ok_or("the policies are adaptive, range and full")
    }
}
