//! What clients can ask of a peer, whichever protocol they speak.

mod admission;
mod audit;
mod balance;
mod completeness;
mod describe;
mod explain;
mod follow;
mod follow_file;
mod follow_store;
mod grants;
mod indexes;
mod invite;
mod keys;
mod mapping;
mod membership;
mod metrics;
mod reach;
mod read;
mod running;
mod table_owners;
mod upload;
mod users;
mod views;
mod write;

#[cfg(test)]
pub(crate) use follow_file::Record as FollowRecord;
pub(crate) use follow_store::Follows;
pub(crate) use grants::describe_grant;
pub(crate) use running::next_batch;
use running::supervise;
pub(crate) use trawl_node::Statement;
pub(crate) use users::Caller;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;
use trawl_model::{PeerId, Table};
use trawl_node::Goal;
use trawl_overlay::Kind;
use trawl_sql::{Deadline, Diagnosis, Grantee, Projection, Schema, Spool, StatementKind, classify, diagnose};

use crate::disk::{Settings, Target};
use crate::driver::{Driver, Listed, Purpose, Workers};
use crate::frontend::api::DetailedSummary;
use crate::frontend::error::Error;
use crate::net::Secret;
use crate::transfer::export::Exports;

pub(crate) struct Service {
    driver: Arc<Driver>,
    me: PeerId,
    network_key: Secret,
    overlay: Kind,
    database_path: PathBuf,
    configured_grants: Vec<(String, Grantee)>,
    admission: admission::Admission,
    /// One at a time, which also keeps changes to the shared tables in order.
    writes: Workers,
    follows: Arc<Follows>,
    exports: Exports,
    pub(crate) users: users::Users,
    metrics: metrics::Metrics,
    defining_views: tokio::sync::Mutex<()>,
}

pub(crate) struct Reply {
    /// The column names and the rows, unless it is a write that returns none.
    pub(crate) table: Option<(Vec<String>, Vec<Spool>)>,
    pub(crate) summary: DetailedSummary,
}

impl Service {
    pub(crate) fn new(
        driver: Arc<Driver>,
        me: PeerId,
        settings: &Settings,
        database_path: PathBuf,
        follows: Arc<Follows>,
    ) -> Self {
        Self {
            driver,
            me,
            network_key: settings.network_key,
            overlay: settings.overlay,
            database_path,
            configured_grants: settings.configured_grants(),
            admission: admission::Admission::default(),
            writes: Workers::new(1),
            exports: Exports::default(),
            users: users::Users::new(settings),
            metrics: metrics::Metrics::default(),
            defining_views: tokio::sync::Mutex::default(),
            follows,
        }
    }

    pub(crate) fn resume_exports(&self, targets: Vec<Target>) {
        targets.into_iter().for_each(|target| self.exports.start(&self.driver, target));
    }

    /// A place among the requests in progress, to be held until the reply has been sent.
    pub(crate) async fn admit(&self) -> Result<OwnedSemaphorePermit, Error> {
        self.admission.admit().await
    }

    /// The statement stays listed as activity until the caller has sent its rows. `label` is the client's id for it.
    pub(crate) async fn execute(
        &self,
        caller: &Caller,
        statement: Statement,
        label: Option<String>,
    ) -> Result<(Reply, Listed), Error> {
        let (began, sql) = (Instant::now(), statement.sql.clone());
        let kind = classify(&sql);
        let purpose = if kind == Ok(StatementKind::Write) { Purpose::Write } else { Purpose::Select };
        let listed = self.begin(caller, purpose, label, Some(&sql), Vec::new())?;
        let run = async {
            match kind? {
                StatementKind::Read => self.select(statement).await,
                StatementKind::Explain(select) => {
                    self.explain(Statement { sql: select.to_owned(), ..statement }, false).await
                }
                StatementKind::Analyze(select) => {
                    self.explain(Statement { sql: select.to_owned(), ..statement }, true).await
                }
                StatementKind::Write if caller.may_write() => self.write(statement).await,
                StatementKind::Write => Err(Error::Forbidden(format!(
                    "the user {} is read-only; use one that may write",
                    caller.user().unwrap_or_default()
                ))),
            }
        };
        let result = supervise(&listed.task, run).await.map_err(|error| self.diagnosed(error, &sql));
        self.metrics.count(&result, began.elapsed());
        match &result {
            Err(Error::Forbidden(reason)) => self.record_refusal(caller, Some(&sql), reason),
            Ok(Reply { table: Some((_, rows)), .. }) if purpose == Purpose::Write => {
                self.record_returned(caller, &sql, rows.iter().map(Spool::row_count).sum())
            }
            _ => {}
        }
        listed.task.begin_sending();
        result.map(|reply| (reply, listed))
    }

    /// Points into the SQL, and offers the nearest name.
    fn diagnosed(&self, error: Error, sql: &str) -> Error {
        let Error::Statement(trawl_sql::Error::Sql(message)) = error else { return error };
        let Diagnosis { offset, nearest } = diagnose(sql, &message, &self.schema());
        let message =
            nearest.iter().fold(message, |message, name| format!("{message}; did you mean {name}?"));
        match offset.and_then(|offset| sql.get(..offset)) {
            Some(before) => Error::Placed { message, position: before.chars().count() + 1 },
            None => trawl_sql::Error::Sql(message).into(),
        }
    }

    /// Checks a `SELECT` without running it.
    pub(crate) async fn column_names(&self, statement: Statement) -> Result<Vec<String>, Error> {
        let sql = statement.sql.clone();
        let names = match classify(&sql)? {
            StatementKind::Read => {
                self.query(statement, Goal::Describe).await.map(|answered| answered.plan.columns().to_vec())
            }
            StatementKind::Explain(_) | StatementKind::Write => Ok(explain::columns(false)),
            StatementKind::Analyze(_) => Ok(explain::columns(true)),
        };
        names.map_err(|error| self.diagnosed(error, &sql))
    }

    /// Runs some other part of a client's request where the planning runs.
    pub(crate) async fn work<T: Send + 'static, E: From<trawl_sql::Error> + Send + 'static>(
        &self,
        timeout: Duration,
        job: impl FnOnce(&Deadline) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.driver.queries.run(Deadline::new(timeout), job).await
    }

    /// Each view's name and columns, with its statement.
    pub(crate) fn view_shapes(&self) -> Vec<(Table, String)> {
        self.driver.inspect(|node| {
            let shape =
                |view: &Projection| Table { name: view.name.clone(), columns: view.table.columns.clone() };
            node.catalog().views().map(|view| (shape(&view.projection), view.sql.clone())).collect()
        })
    }

    pub(crate) fn schema(&self) -> Arc<Schema> {
        self.driver.inspect(|node| node.catalog().schema())
    }
}
