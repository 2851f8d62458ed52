//! Views that only name a statement.

use std::sync::Arc;

use trawl_model::{Affinity, Column};
use trawl_node::{ObjectDef, ObjectKey, Request};
use trawl_sql::{Deadline, Schema, VirtualView};

use super::TIMEOUT;
use crate::frontend::api::{ColumnStatus, ViewList, VirtualViewStatus};
use crate::frontend::error::Error;
use crate::frontend::service::Service;
use crate::frontend::service::read::with_hint;
use crate::frontend::service::write::unaware_warning;

/// In one network. Together they fit into one message.
const MAX_VIRTUAL_VIEWS: usize = 128;

impl Service {
    pub(super) async fn add_virtual_view(&self, name: String, sql: String) -> Result<ViewList, Error> {
        self.check_view_name(&name)?;
        if self.virtual_definitions().len() >= MAX_VIRTUAL_VIEWS {
            let limit = format!("a network may have {MAX_VIRTUAL_VIEWS} virtual views; drop one first");
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        let (key, schema, text) = (ObjectKey::view(&name), self.schema(), sql.clone());
        let define = move |deadline: &Deadline| {
            VirtualView::define(&name, &text, &schema, deadline).map_err(|error| with_hint(error, &schema))
        };
        let view = self.work(TIMEOUT, define).await.map_err(|error| self.diagnosed(error.into(), &sql))?;
        let virtual_views = vec![describe(&view, &self.schema())];
        let define = Request::Define(key, ObjectDef::VirtualView(Arc::new(view)));
        let warnings = unaware_warning(&self.driver.request(define).unaware().await?).into_iter().collect();
        Ok(ViewList { views: Vec::new(), virtual_views, warnings })
    }

    pub(super) fn virtual_views(&self) -> Vec<VirtualViewStatus> {
        let schema = self.schema();
        self.virtual_definitions().iter().map(|view| describe(view, &schema)).collect()
    }

    /// With those that a table hides.
    pub(crate) fn virtual_definitions(&self) -> Vec<Arc<VirtualView>> {
        self.driver.inspect(|node| node.catalog().virtual_views().cloned().collect())
    }

    pub(super) fn check_view_is_unused(&self, name: &str) -> Result<(), Error> {
        let (views, lower) = (self.virtual_definitions(), name.to_ascii_lowercase());
        let users: Vec<&str> = views
            .iter()
            .filter(|view| view.reads.contains(&lower))
            .map(|view| view.table.name.as_str())
            .collect();
        // They read the table that hides it.
        if users.is_empty() || self.schema().table(name).is_some() {
            return Ok(());
        }
        let (noun, those) = if users.len() == 1 { ("view", "that") } else { ("views", "those") };
        Err(Error::BadRequest(format!(
            "{name} is read by the {noun} {}; drop {those} first",
            users.join(", ")
        )))
    }
}

pub(crate) fn virtual_columns(view: &VirtualView) -> Vec<ColumnStatus> {
    let describe = |column: &Column| match column.affinity {
        Affinity::Blob => ColumnStatus { name: column.name.clone(), type_name: "ANY".to_owned() },
        _ => column.into(),
    };
    view.table.columns.iter().map(describe).collect()
}

fn describe(view: &VirtualView, schema: &Schema) -> VirtualViewStatus {
    let name = view.table.name.clone();
    let hidden = schema.table(&name).map(|_| {
        format!(
            "the view {name} is hidden by a shared table of that name; drop the view, or unshare the table"
        )
    });
    let gone = view.reads.iter().filter(|read| !schema.has_name(read)).map(|read| {
        format!("the view {name} reads {read}, which is no longer shared; share that again, or drop the view")
    });
    let problems = hidden.into_iter().chain(gone).collect();
    VirtualViewStatus { name, sql: view.sql.clone(), columns: virtual_columns(view), problems }
}
