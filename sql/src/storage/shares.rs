//! What an owner lets other peers read.

use std::sync::Arc;

use super::mapping::Mapping;
use super::tables::contains;
use crate::schema::Restrictions;

/// None of the names need exist.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shares {
    /// Shared as they are.
    pub tables: Arc<[String]>,
    /// Shared only under other names.
    pub mappings: Arc<[Mapping]>,
    /// The tables and mappings' sources that were views or full-text tables when the owner shared them. The file's program
    /// may put something else under a name, which the owner has then not agreed to share.
    pub computed: Arc<[String]>,
    /// By the names under which the tables are shared. They outlast the sharing.
    pub restrictions: Restrictions,
}

impl Shares {
    /// Records what kind of thing the owner means by this name.
    pub fn set_computed(&mut self, name: &str, is_computed: bool) {
        let others = self.computed.iter().filter(|other| !other.eq_ignore_ascii_case(name));
        let is_source = |name: &String| {
            contains(&self.tables, name)
                || self.mappings.iter().any(|mapping| mapping.source.eq_ignore_ascii_case(name))
        };
        self.computed =
            others.cloned().chain(is_computed.then(|| name.to_owned())).filter(is_source).collect();
    }

    /// Whether it shares anything under this name.
    pub fn offers(&self, name: &str) -> bool {
        contains(&self.tables, name)
            || self.mappings.iter().any(|mapping| mapping.table.eq_ignore_ascii_case(name))
    }

    pub fn is_computed(&self, name: &str) -> bool {
        contains(&self.computed, name)
    }

    /// The part that other peers' statements may read in the file itself.
    pub(super) fn ordinary(&self) -> Self {
        Self {
            tables: self.tables.iter().filter(|name| !self.is_computed(name)).cloned().collect(),
            mappings: self
                .mappings
                .iter()
                .filter(|mapping| !self.is_computed(&mapping.source))
                .cloned()
                .collect(),
            computed: Arc::default(),
            restrictions: self.restrictions.clone(),
        }
    }
}
