//! The names that an expression can use.

use std::sync::Arc;

use trawl_sql::{PEER_COLUMN, ROW_ID_NAMES};

use super::{Columns, Inference, Inferred, Kind, SourceColumn, unquote};

/// Columns that may be made in all, since `*` over nested tables can double them at each step.
const MAX_COLUMNS: usize = 200_000;

#[derive(Default)]
pub(super) struct Scope {
    /// The innermost last, both.
    pub(super) visible: Vec<Visible>,
    pub(super) common_tables: Vec<(String, Columns)>,
    made: usize,
}

pub(super) struct Visible {
    table: String,
    pub(super) name: String,
    inferred: Inferred,
    /// The right side of `USING`, which only its table's name reaches.
    pub(super) is_merged: bool,
}

impl Scope {
    fn room(&self) -> usize {
        MAX_COLUMNS.saturating_sub(self.made)
    }

    /// They hide columns of the same name before `at`, and are hidden by those after.
    pub(super) fn insert(&mut self, at: usize, table: &str, mut columns: Columns) {
        columns.truncate(self.room());
        self.made += columns.len();
        let visible =
            |(name, inferred)| Visible { table: table.to_owned(), name, inferred, is_merged: false };
        self.visible.splice(at..at, columns.into_iter().map(visible));
    }

    pub(super) fn push(&mut self, table: &str, columns: Columns) {
        self.insert(self.visible.len(), table, columns);
    }

    /// What `*` or `table.*` stands for, among the columns from `first` on.
    pub(super) fn expand(&mut self, first: usize, table: Option<&str>) -> Columns {
        let shown = self.visible[first..].iter().filter(|column| column.is_in(table)).take(self.room());
        let columns: Columns = shown.map(|column| (column.name.clone(), column.inferred.clone())).collect();
        self.made += columns.len();
        columns
    }

    pub(super) fn column(&self, table: Option<&str>, name: &str) -> Inferred {
        let (table, name) = (table.map(unquote), unquote(name).to_ascii_lowercase());
        let is_it =
            |column: &&Visible| column.name.eq_ignore_ascii_case(&name) && column.is_in(table.as_deref());
        match (self.visible.iter().rfind(is_it), name.as_str()) {
            (Some(column), _) => column.inferred.clone(),
            (None, PEER_COLUMN) => Kind::Text.into(),
            (None, "true" | "false") => Kind::Boolean.into(),
            (None, name) if ROW_ID_NAMES.contains(&name) => Kind::Integer.into(),
            (None, _) => Kind::Mixed.into(),
        }
    }
}

impl Visible {
    fn is_in(&self, table: Option<&str>) -> bool {
        table.map_or(!self.is_merged, |table| table.eq_ignore_ascii_case(&self.table))
    }
}

impl Inference<'_> {
    pub(super) fn table(&self, name: &str) -> Columns {
        let common = self.scope.common_tables.iter().rfind(|(known, _)| known.eq_ignore_ascii_case(name));
        match common {
            _ if self.scope.room() == 0 => Columns::new(),
            Some((_, columns)) => columns.clone(),
            None => self.stored_table(name),
        }
    }

    pub(super) fn stored_table(&self, name: &str) -> Columns {
        let is_own = |owners: &[String]| self.is_write && owners.iter().any(|owner| owner == self.own_name);
        let own =
            self.schema.variants(name).iter().find(|(_, owners)| is_own(owners)).map(|(table, _)| table);
        let table = own.or_else(|| self.schema.table(name)).or_else(|| Some(&self.schema.view(name)?.table));
        let columns = table.iter().flat_map(|table| &table.columns).map(|column| {
            let origin =
                Arc::new(SourceColumn { table: name.to_ascii_lowercase(), column: column.name.clone() });
            (column.name.clone(), Inferred { origin: Some(origin), ..Kind::of(column.affinity).into() })
        });
        columns.collect()
    }
}
