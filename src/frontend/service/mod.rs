//! What clients can ask of a peer, whichever protocol they speak.

mod admission;
mod balance;
mod completeness;
mod cube;
mod describe;
mod explain;
mod follow;
mod follow_file;
mod indexes;
mod mapping;
mod membership;
mod metrics;
mod read;
mod running;
mod views;
mod write;

#[cfg(test)]
pub(crate) use follow_file::Record as FollowRecord;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;
use trawl_model::{PeerId, Table};
use trawl_node::Digest;
use trawl_overlay::Kind;
use trawl_sql::{
    Deadline, Diagnosis, Params, Plans, Projection, Schema, Spool, StatementKind, blocking, classify,
    diagnose,
};

use crate::disk::{Folder, Settings, Target};
use crate::driver::{Driver, Workers};
use crate::frontend::api::Summary;
use crate::frontend::error::Error;
use crate::net::Secret;
use crate::transfer::export::Exports;
use crate::util::{lock, on_file_thread};

/// Queries that are being planned or finished at once.
const QUERY_WORKERS: usize = 8;

pub(crate) struct Service {
    driver: Arc<Driver>,
    me: PeerId,
    network_key: Secret,
    overlay: Kind,
    database_path: PathBuf,
    admission: admission::Admission,
    queries: Workers,
    /// One at a time, which also keeps changes to the shared tables in order.
    writes: Workers,
    /// With the catalog that they are for.
    plans: Mutex<(Digest, Arc<Plans>)>,
    follows: follow::Follows,
    exports: Exports,
    pub(crate) running: running::Running,
    metrics: metrics::Metrics,
    defining_views: tokio::sync::Mutex<()>,
}

pub(crate) struct Statement {
    pub(crate) sql: String,
    pub(crate) params: Params,
    pub(crate) fresh: bool,
    pub(crate) timeout: Duration,
}

pub(crate) struct Reply {
    /// The column names and the rows, unless it is a write that returns none.
    pub(crate) table: Option<(Vec<String>, Vec<Spool>)>,
    pub(crate) summary: Summary,
}

impl Service {
    pub(crate) async fn new(
        driver: Arc<Driver>,
        me: PeerId,
        settings: &Settings,
        database_path: PathBuf,
        folder: &Folder,
    ) -> anyhow::Result<Self> {
        let follows = folder.follows();
        let follows = on_file_thread(move || follow::Follows::load(follows, me)).await??;
        Ok(Self {
            driver,
            me,
            network_key: settings.network_key,
            overlay: settings.overlay,
            database_path,
            admission: admission::Admission::default(),
            queries: Workers::new(QUERY_WORKERS),
            writes: Workers::new(1),
            plans: Mutex::default(),
            exports: Exports::default(),
            running: running::Running::default(),
            metrics: metrics::Metrics::default(),
            defining_views: tokio::sync::Mutex::default(),
            follows,
        })
    }

    pub(crate) fn resume_exports(&self, targets: Vec<Target>) {
        targets.into_iter().for_each(|target| self.exports.start(&self.driver, target));
    }

    /// A place among the requests in progress, to be held until the reply has been sent.
    pub(crate) async fn admit(&self) -> Result<OwnedSemaphorePermit, Error> {
        self.admission.admit().await
    }

    pub(crate) async fn execute(&self, statement: Statement) -> Result<Reply, Error> {
        let (began, sql) = (Instant::now(), statement.sql.clone());
        let run = async {
            match classify(&sql)? {
                StatementKind::Read => self.select(&statement).await,
                StatementKind::Explain(select) => {
                    self.explain(&Statement { sql: select.to_owned(), ..statement }).await
                }
                StatementKind::Write => self.write(statement).await,
            }
        };
        let result = run.await.map_err(|error| self.diagnosed(error, &sql));
        self.metrics.count(&result, began.elapsed());
        result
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
        let names = match classify(&statement.sql)? {
            StatementKind::Read => self
                .plan(&statement, read::Planner::Literal)
                .await
                .map(|query| query.plan().columns().to_vec()),
            _ => Ok(explain::COLUMNS.map(str::to_owned).to_vec()),
        };
        names.map_err(|error| self.diagnosed(error, &statement.sql))
    }

    /// Runs some other part of a client's request where the planning runs.
    pub(crate) async fn work<T: Send + 'static, E: From<trawl_sql::Error> + Send + 'static>(
        &self,
        allowance: Duration,
        job: impl FnOnce(&Deadline) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.queries.run(Deadline::new(allowance), job).await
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
        Arc::clone(self.plans().schema())
    }

    fn plans(&self) -> Arc<Plans> {
        let mut cached = lock(&self.plans);
        self.driver.inspect(|node| {
            if cached.0 != node.catalog().digest() {
                let plans = Arc::new(Plans::new(node.catalog().schema()));
                // Each kept plan has a connection to close.
                blocking::discard(std::mem::replace(&mut *cached, (node.catalog().digest(), plans)));
            }
        });
        Arc::clone(&cached.1)
    }
}
