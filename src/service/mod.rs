//! What clients can ask of a peer, whichever protocol they speak.

mod balance;
mod completeness;
mod cube;
mod describe;
mod explain;
mod follow;
mod follow_file;
mod indexes;
mod membership;
mod read;
mod views;
mod write;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use trawl_model::PeerId;
use trawl_node::Digest;
use trawl_overlay::Kind;
use trawl_sql::{Params, Plans, Schema, Spool, StatementKind, classify};

use crate::api::Summary;
use crate::driver::Driver;
use crate::error::Error;
use crate::export::{Exports, Target};
use crate::net::Secret;
use crate::settings::Settings;
use crate::workers::Workers;
use crate::{Folder, lock};

/// Statements and imports in progress, or still being read by their client.
const MAX_REQUESTS: usize = 256;
/// Queries that are being planned or finished at once.
const QUERY_WORKERS: usize = 8;

pub(crate) struct Service {
    driver: Arc<Driver>,
    me: PeerId,
    network_key: Secret,
    overlay: Kind,
    database_path: PathBuf,
    admission: Arc<Semaphore>,
    queries: Workers,
    /// One at a time, which also keeps changes to the shared tables in order.
    writes: Workers,
    /// With the catalog that they are for.
    plans: Mutex<(Digest, Arc<Plans>)>,
    follows: follow::Follows,
    exports: Exports,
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
    pub(crate) fn new(
        driver: Arc<Driver>,
        me: PeerId,
        settings: &Settings,
        database_path: PathBuf,
        folder: &Folder,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            driver,
            me,
            network_key: settings.network_key,
            overlay: settings.overlay,
            database_path,
            admission: Arc::new(Semaphore::new(MAX_REQUESTS)),
            queries: Workers::new(QUERY_WORKERS),
            writes: Workers::new(1),
            plans: Mutex::default(),
            exports: Exports::default(),
            defining_views: tokio::sync::Mutex::default(),
            follows: follow::Follows::load(folder.follows(), me)?,
        })
    }

    pub(crate) fn resume_exports(&self, targets: Vec<Target>) {
        targets.into_iter().for_each(|target| self.exports.start(&self.driver, target));
    }

    /// A place among the requests in progress, to be held until the reply has been sent.
    pub(crate) fn admit(&self) -> Result<OwnedSemaphorePermit, Error> {
        Arc::clone(&self.admission).try_acquire_owned().map_err(|_| Error::Overloaded)
    }

    pub(crate) async fn execute(&self, statement: Statement) -> Result<Reply, Error> {
        match classify(&statement.sql)? {
            StatementKind::Read => self.select(&statement).await,
            StatementKind::Explain(select) => {
                self.explain(&Statement { sql: select.to_owned(), ..statement }).await
            }
            StatementKind::Write => self.write(statement).await,
        }
    }

    fn schema(&self) -> Arc<Schema> {
        Arc::clone(self.plans().schema())
    }

    fn plans(&self) -> Arc<Plans> {
        let mut cached = lock(&self.plans);
        self.driver.inspect(|node| {
            if cached.0 != node.catalog().digest() {
                *cached = (node.catalog().digest(), Arc::new(Plans::new(node.catalog().schema())));
            }
        });
        Arc::clone(&cached.1)
    }
}
