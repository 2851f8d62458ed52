//! A network table as one statement sees it.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{Affinity, Column, Table};

use super::expr::Expr;
use crate::exec::{Combine, Fragment, Layout, Method};
use crate::schema::{Projection, Schema};
use crate::syntax::{PEER_COLUMN, quote_name};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Source {
    /// The network's columns, followed by the hidden ones that the statement mentions.
    pub(super) table: Table,
    visible: usize,
    /// If it is one, the table has the view's name and columns.
    pub(super) view: Option<Arc<Projection>>,
    /// Its values may go to no peer but the coordinator.
    #[serde(skip)]
    pub(super) is_restricted: bool,
}

impl Source {
    pub(super) fn find(name: &str, schema: &Schema, mentions_peer: bool) -> Option<Self> {
        let view = schema.view(name).cloned();
        let table = match &view {
            Some(view) => Table { name: view.name.clone(), columns: view.table.columns.clone() },
            None => schema.table(name)?.clone(),
        };
        let is_restricted = schema.is_restricted(view.as_ref().map_or(name, |view| &view.table.name));
        let source = Self { visible: table.columns.len(), table, view, is_restricted };
        Some(source.with_hidden(mentions_peer.then_some(PEER_COLUMN).as_slice(), Affinity::Text))
    }

    /// `None` if it has a stored column of that name.
    pub(super) fn with_peer(&self) -> Option<Self> {
        Some(self.with_hidden(&[PEER_COLUMN], Affinity::Text)).filter(|source| source.peer_column().is_some())
    }

    pub(super) fn peer_column(&self) -> Option<usize> {
        (self.visible..self.table.columns.len()).find(|at| self.table.columns[*at].name == PEER_COLUMN)
    }

    /// Of the table whose rows it has, which for a view is not its own.
    pub(super) fn table_name(&self) -> &str {
        self.view.as_ref().map_or(&self.table.name, |view| &view.table.name)
    }

    /// The number of the owner key that each column belongs to.
    pub(super) fn keys(&self, schema: &Schema) -> Vec<Option<usize>> {
        let key =
            |column: &Column| schema.keys().iter().position(|key| key.has(self.table_name(), &column.name));
        self.visible_columns().iter().map(key).collect()
    }

    pub(super) fn with_row_id(&self, names: &[&str]) -> Self {
        self.with_hidden(names, Affinity::Integer)
    }

    fn with_hidden(&self, names: &[&str], affinity: Affinity) -> Self {
        let free = names.iter().filter(|name| self.table.column(name).is_none());
        let mut source = self.clone();
        source.table.columns.extend(free.map(|name| Column::new(*name, affinity)));
        source
    }

    pub(super) fn visible_columns(&self) -> &[Column] {
        &self.table.columns[..self.visible]
    }

    pub(super) fn layout(&self) -> Layout {
        Layout { table: self.table.clone(), visible: self.visible }
    }

    /// `SELECT {head} FROM table WHERE {filter}{tail}`, where `head` and `tail` use the columns in `used`.
    pub(super) fn fragment(
        &self,
        head: &str,
        filter: Option<&Expr>,
        tail: &str,
        mut used: BTreeSet<usize>,
        combine: Combine,
    ) -> Fragment {
        used.extend(filter.into_iter().flat_map(Expr::columns));
        let filter = filter.map_or_else(String::new, |filter| format!(" WHERE {}", filter.sql(&self.table)));
        let column = |at: &usize| self.table.columns[*at].clone();
        Fragment {
            table: Table { name: self.table.name.clone(), columns: used.iter().map(column).collect() },
            hidden: used.range(self.visible..).map(|at| column(at).name).collect(),
            sql: format!("SELECT {head} FROM {}{filter}{tail}", quote_name(&self.table.name)),
            by_name: None,
            method: Method::Plain,
            combine,
        }
    }
}
