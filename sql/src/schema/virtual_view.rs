//! Virtual views: named statements, which a query reads as common tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlite3_parser::dialect::TokenType::*;
use trawl_model::Table;

use super::Schema;
use crate::base::Error;
use crate::base::limits::{MIB, SQL_BYTES, VIEW_DEPTH};
use crate::syntax::{Tokens, quote_name};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VirtualView {
    /// Its name, and its columns as they were when it was made.
    pub table: Table,
    pub sql: String,
    /// The tables and views that it names, in lower case.
    pub reads: Vec<String>,
}

/// A statement that names no virtual view any more.
pub struct Expanded {
    pub sql: String,
    /// Each comes after those that it reads.
    pub(crate) views: Vec<Arc<VirtualView>>,
}

/// Finds the views that a statement needs.
struct Search<'a> {
    schema: &'a Schema,
    found: Vec<Arc<VirtualView>>,
    /// For each of those, how many views deep it is, itself included.
    depths: BTreeMap<&'a str, usize>,
    /// The views that lead to the one being visited.
    path: Vec<&'a str>,
}

impl VirtualView {
    /// A statement with just its columns, in their order, whatever a `*` in it has come to mean.
    pub(crate) fn select(&self) -> Result<String, Error> {
        let tokens = Tokens::of_statement(&self.sql)?;
        let is_star = |at: usize| {
            tokens.kind(at) == TK_STAR
                && matches!(tokens.kind_before(at), TK_SELECT | TK_DISTINCT | TK_ALL | TK_COMMA | TK_DOT)
        };
        let body = tokens.text(0..tokens.len());
        if !tokens.outermost(0..tokens.len()).any(is_star) {
            return Ok(body.to_owned());
        }
        // Qualified, so that a column that has gone is an error rather than text.
        let name = quote_name(&self.table.name);
        Ok(format!("SELECT {} FROM ({body}) AS {name}", self.column_list(&format!("{name}."))))
    }

    fn common_table(&self) -> Result<String, Error> {
        let (name, columns) = (quote_name(&self.table.name), self.column_list(""));
        Ok(format!("{name}({columns}) AS NOT MATERIALIZED ({})", self.select()?))
    }

    fn column_list(&self, prefix: &str) -> String {
        let names = self.table.columns.iter().map(|column| format!("{prefix}{}", quote_name(&column.name)));
        names.collect::<Vec<_>>().join(", ")
    }
}

impl Schema {
    /// A table hides a view of the same name.
    pub fn with_virtual_views(mut self, views: impl IntoIterator<Item = Arc<VirtualView>>) -> Self {
        let named = views.into_iter().map(|view| (view.table.name.to_ascii_lowercase(), view));
        self.virtual_views = named.filter(|(name, _)| !self.tables.contains_key(name)).collect();
        self
    }

    pub fn virtual_view(&self, name: &str) -> Option<&Arc<VirtualView>> {
        self.virtual_views.get(&name.to_ascii_lowercase())
    }

    pub fn virtual_views(&self) -> impl Iterator<Item = &Arc<VirtualView>> {
        self.virtual_views.values()
    }

    /// Whether it is a table's or a view's.
    pub fn has_name(&self, name: &str) -> bool {
        self.table(name).is_some() || self.view(name).is_some() || self.virtual_view(name).is_some()
    }

    /// Puts the virtual views that a `SELECT` reads at the front of its `WITH` clause. `None` if it reads none.
    pub fn expand_views(&self, sql: &str) -> Result<Option<Expanded>, Error> {
        if self.virtual_views.is_empty() {
            return Ok(None);
        }
        let tokens = Tokens::of_statement(sql)?;
        let own = tokens.common_tables();
        let mut search = Search::new(self);
        for name in tokens.table_references().iter().filter(|name| !own.contains(name)) {
            search.visit(name)?;
        }
        let views = search.found;
        if views.is_empty() || !matches!(tokens.kind(0), TK_SELECT | TK_VALUES | TK_WITH) {
            return Ok(None);
        }
        // The common tables of one clause all see each other.
        for view in &views {
            if let Some(name) = view.reads.iter().find(|name| own.contains(name)) {
                return Err(Error::Sql(format!(
                    "the common table {name} would hide the {name} that the view {} reads; give it another name",
                    view.table.name
                )));
            }
        }
        let list = views.iter().map(|view| view.common_table()).collect::<Result<Vec<_>, _>>()?.join(", ");
        let sql = match tokens.kind(0) {
            TK_WITH => {
                let first = 1 + usize::from(tokens.kind(1) == TK_RECURSIVE);
                format!("{} {list}, {}", tokens.text(0..first), tokens.text(first..tokens.len()))
            }
            _ => format!("WITH {list} {}", tokens.text(0..tokens.len())),
        };
        if sql.len() > SQL_BYTES {
            return Err(Error::Limit(format!("a statement may take {} MiB with its views", SQL_BYTES / MIB)));
        }
        Ok(Some(Expanded { sql, views }))
    }

    /// For a view that is about to be added.
    pub(crate) fn check_depth(&self, view: &VirtualView) -> Result<(), Error> {
        let name = view.table.name.to_ascii_lowercase();
        let mut search = Search { path: vec![&name], ..Search::new(self) };
        view.reads.iter().try_for_each(|read| search.visit(read).map(drop))
    }

    pub(crate) fn has_views(&self, views: &[Arc<VirtualView>]) -> bool {
        views.iter().all(|view| self.virtual_view(&view.table.name) == Some(view))
    }
}

impl<'a> Search<'a> {
    fn new(schema: &'a Schema) -> Self {
        Self { schema, found: Vec::new(), depths: BTreeMap::new(), path: Vec::new() }
    }

    /// Gives its depth, which is 0 if it is no virtual view.
    fn visit(&mut self, name: &str) -> Result<usize, Error> {
        if self.path.contains(&name) {
            let path = self.path.join(", ");
            return Err(Error::Sql(format!(
                "the view {name} reads itself, by way of {path}; drop one of those"
            )));
        }
        let Some((name, view)) = self.schema.virtual_views.get_key_value(name) else { return Ok(0) };
        let known = self.depths.get(name.as_str()).copied();
        if self.path.len() + known.unwrap_or(1) > VIEW_DEPTH {
            return Err(Error::Limit(format!(
                "views may be nested {VIEW_DEPTH} deep; name their tables instead"
            )));
        }
        if let Some(depth) = known {
            return Ok(depth);
        }
        self.path.push(name);
        let below =
            view.reads.iter().try_fold(0, |deepest, read| self.visit(read).map(|it| it.max(deepest)))?;
        self.path.pop();
        self.depths.insert(name, below + 1);
        self.found.push(Arc::clone(view));
        Ok(below + 1)
    }
}
