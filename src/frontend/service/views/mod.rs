//! Adding, listing and dropping views.

mod problems;
mod virtual_views;
mod what_if;

use std::sync::Arc;
use std::time::Duration;

use trawl_node::{
    CollectReplicationStats, MAX_VIEWS, Node, ObjectDef, ObjectKey, Operation, Request, Targets,
};
use trawl_replica::views::{CopyStats, MAX_COPIES, Mode, ReplicationStats, View};
use trawl_sql::{Deadline, Projection, ReplicaId, ViewId};

pub(super) use virtual_views::virtual_columns;

use super::Service;
use super::write::unaware_warning;
use crate::disk::Target;
use crate::frontend::api::{
    AnyViewMode, AnyViewRequest, DEFAULT_COPIES, ListedView, Materialization, Role, ViewList, ViewMode,
    ViewStatus,
};
use crate::frontend::error::Error;

const TIMEOUT: Duration = Duration::from_secs(5);
/// For a question that has every owner read its rows.
const SCAN_TIMEOUT: Duration = Duration::from_secs(120);
/// PostgreSQL would cut a longer one.
const MAX_NAME_BYTES: usize = 63;

impl Service {
    /// The reply lists just the new view.
    pub(crate) async fn add_view(
        &self,
        AnyViewRequest { name, mode, sql, copies, to }: AnyViewRequest,
    ) -> Result<ViewList, Error> {
        self.require(Role::Admin, "change views")?;
        let refuse = |why: &str| Err(Error::BadRequest(why.to_owned()));
        let _one_at_a_time = self.defining_views.lock().await;
        let mode = match (mode, copies, &to) {
            (AnyViewMode::Replicated, _, None) => Mode::Replicated { copies: check_copies(copies)? },
            (AnyViewMode::Central, None, _) => Mode::Central { store: self.me },
            (AnyViewMode::Virtual, None, None) => return self.add_virtual_view(name, sql).await,
            (AnyViewMode::Replicated, ..) => {
                return refuse("only a central view goes to PostgreSQL; use --mode central");
            }
            (AnyViewMode::Central, ..) => return refuse("a central view has one copy; leave out --copies"),
            (AnyViewMode::Virtual, ..) => {
                return refuse("a virtual view has no copy; leave out `copies` and `to`");
            }
        };
        self.check_view_name(&name)?;
        if self.driver.inspect(|node| node.catalog().views().count()) >= MAX_VIEWS {
            let limit = format!("a network may have {MAX_VIEWS} views; drop one first");
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        let view =
            View { projection: self.project(&name, sql.clone()).await?, sql: sql.trim().to_owned(), mode };
        let target = match to {
            Some(url) => Some(self.prepare_export(url, &view).await?),
            None => None,
        };
        let defined =
            self.driver.request(Request::Define(ObjectKey::view(&name), ObjectDef::View(Arc::new(view))));
        target.into_iter().for_each(|target| self.exports.start(&self.driver, target));
        let unaware = defined.unaware().await?;
        let mut list = self.views().await?;
        list.views.retain(|view| view.status.name == name);
        list.virtual_views.clear();
        list.warnings.extend(unaware_warning(&unaware));
        Ok(list)
    }

    fn check_view_name(&self, name: &str) -> Result<(), Error> {
        let is_word = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let is_reserved = ["trawl_", "sqlite_", "pragma_"]
            .iter()
            .any(|prefix| name.to_ascii_lowercase().starts_with(prefix));
        let is_taken = self.driver.inspect(|node| exists(node, name));
        Err(Error::BadRequest(if !is_word || is_reserved || name.len() > MAX_NAME_BYTES {
            format!(
                "a view's name has up to {MAX_NAME_BYTES} letters, digits and underscores, and begins with no digit, nor with trawl_, sqlite_ or pragma_"
            )
        } else if is_taken {
            format!("there is a view named {name} already; drop it first, or choose another name")
        } else if self.schema().table(name).is_some() {
            format!("{name} is a shared table; choose another name for the view")
        } else {
            return Ok(());
        }))
    }

    async fn project(&self, name: &str, sql: String) -> Result<Arc<Projection>, Error> {
        let id =
            getrandom::u64().map_err(|error| trawl_sql::Error::Storage(format!("no randomness: {error}")))?;
        let (name, schema) = (name.to_owned(), self.schema());
        let define = move |budget: &Deadline| {
            Projection::define(ViewId(id), &name, &sql, &schema, budget)
                .map_err(|error| super::read::with_hint(error, &schema))
        };
        Ok(Arc::new(self.driver.queries.run(Deadline::new(TIMEOUT), define).await?))
    }

    /// Makes the table in PostgreSQL, with types that suit the values which the owners have now.
    async fn prepare_export(&self, url: String, view: &View) -> Result<Target, Error> {
        let scan = Arc::new(view.projection.typing());
        let request = Request::Scan { scan, timeout: SCAN_TIMEOUT };
        let (_, found) = self.driver.request(request).answer().await?;
        let projection = Arc::clone(&view.projection);
        let target = self.work(TIMEOUT, move |_| Target::new(url, &projection, &found)).await?;
        target.create().await.map_err(|error| Error::BadRequest(format!("{error:#}")))?;
        let stored = target.clone();
        let saved = self.driver.state.update_settings(|settings| settings.exports.push(stored)).await;
        saved.map(|()| target).map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")).into())
    }

    /// The reply lists those that remain.
    pub(crate) async fn drop_view(&self, name: &str) -> Result<ViewList, Error> {
        self.require(Role::Admin, "change views")?;
        let (exists, copied) =
            self.driver.inspect(|node| (exists(node, name), find(node, name).map(|view| view.projection.id)));
        if !exists {
            return Err(Error::NotFound(format!(
                "there is no view named {name}; `trawl view list` shows those there are"
            )));
        }
        self.check_view_is_unused(name)?;
        let unaware =
            self.driver.request(Request::Define(ObjectKey::view(name), ObjectDef::Unset)).unaware().await?;
        let mut list = self.views().await?;
        list.warnings.extend(unaware_warning(&unaware));
        if let Some(id) = copied
            && !self.exports.await_end(id).await
        {
            list.warnings.push("its table in PostgreSQL will go once the database can be reached".to_owned());
        }
        Ok(list)
    }

    pub(crate) async fn views(&self) -> Result<ViewList, Error> {
        let stats = self.ask_all(CollectReplicationStats, TIMEOUT).await?;
        let schema = self.schema();
        let views: Vec<ListedView> = self.driver.inspect(|node| {
            let describe = |view: &Arc<View>| ListedView {
                status: self.describe_view(node, view, &stats),
                problems: problems::problems(node, &schema, view, &stats),
            };
            node.catalog().views().map(describe).collect()
        });
        let virtual_views = self.virtual_views();
        let problems =
            views.iter().map(|view| &view.problems).chain(virtual_views.iter().map(|view| &view.problems));
        Ok(ViewList { warnings: problems.flatten().cloned().collect(), views, virtual_views })
    }

    fn describe_view(
        &self,
        node: &Node,
        View { projection, sql, mode }: &View,
        stats: &ReplicationStats,
    ) -> ViewStatus {
        let owners = node
            .catalog()
            .members()
            .filter(|record| record.shares(&projection.table.name) && !node.catalog().is_reader(record.id));
        let copy =
            |owner| stats.copies.get(&ReplicaId { view: projection.id, owner }).copied().unwrap_or_default();
        let each: Vec<CopyStats> = owners.map(|record| copy(record.id)).collect();
        let total = |figure: fn(&CopyStats) -> u64| each.iter().map(figure).fold(0, u64::saturating_add);
        let lacking = each.iter().filter(|copy| copy.rows.is_none() && copy.whole_copies == 0);
        let lacking: Option<f64> = lacking.map(|copy| copy.estimated_rows.map(|rows| rows as f64)).sum();
        let (rows, owners_copied) =
            (total(|a| a.rows.unwrap_or(a.copied_rows)), total(|a| (a.whole_copies > 0).into()) as usize);
        let (mode, copies, store) = match *mode {
            Mode::Replicated { copies } => (ViewMode::Replicated, copies, None),
            Mode::Central { store } => (ViewMode::Central, 1, Some(node.catalog().name_of(store))),
        };
        ViewStatus {
            name: projection.name.clone(),
            mode,
            sql: sql.clone(),
            copies,
            store,
            postgres: self.exports.status(node, projection.id),
            materialization: if owners_copied == each.len() {
                Materialization::Full
            } else {
                Materialization::Partial
            },
            owners: each.len(),
            owners_copied,
            rows,
            backlog: total(|copy| copy.backlog),
            bytes_sent: stats.sent.get(&projection.id).copied().unwrap_or(0),
            availability: lacking
                .map(|lacking| if lacking > 0.0 { rows as f64 / (rows as f64 + lacking) } else { 1.0 }),
        }
    }

    async fn ask_all<O: Operation>(
        &self,
        operation: O,
        timeout: Duration,
    ) -> Result<O::Partial, trawl_sql::Error> {
        Ok(self.driver.gather(operation, Targets::Live, timeout).await?.partial)
    }
}

fn find<'a>(node: &'a Node, name: &str) -> Option<&'a Arc<View>> {
    node.catalog().definition(&ObjectKey::view(name))?.view()
}

/// In any mode.
fn exists(node: &Node, name: &str) -> bool {
    node.catalog().definition(&ObjectKey::view(name)).is_some_and(|known| known.value != ObjectDef::Unset)
}

fn check_copies(copies: Option<u8>) -> Result<u8, Error> {
    Some(copies.unwrap_or(DEFAULT_COPIES))
        .filter(|copies| (1..=MAX_COPIES).contains(copies))
        .ok_or_else(|| Error::BadRequest(format!("a view may have 1 to {MAX_COPIES} copies")))
}
