//! Stores the checkpoints of this peer's followed queries.

use std::sync::Arc;

use futures::future::BoxFuture;
use tracing::warn;
use trawl_node::{Account, FollowCheckpoint, Rows};
use trawl_sql::{Error, Spool};

use super::Driver;
use super::jobs::Job;

/// Where followed queries are kept, for their clients to read.
pub(crate) trait FollowStore: Send + Sync {
    fn create(&self, sql: String, first: Checkpoint) -> BoxFuture<'_, Result<(), Error>>;
    fn update(&self, next: Checkpoint) -> BoxFuture<'_, Result<(), Error>>;
}

pub(crate) struct Checkpoint {
    pub(crate) id: u64,
    pub(crate) progress: Arc<FollowCheckpoint>,
    /// `None` if the query has ended without one.
    pub(crate) round: Option<Box<Account>>,
    /// Those of the owners that the round has counted.
    pub(crate) rows: Vec<Spool>,
}

impl Driver {
    /// Returns the query's id.
    pub(super) async fn checkpoint(
        &self,
        job: Job,
        id: Option<u64>,
        progress: Arc<FollowCheckpoint>,
        round: Option<Box<Account>>,
        rows: Rows,
    ) -> Result<u64, Error> {
        let rows = self.take_rows(job, rows).await?;
        if let Some(id) = id {
            let updated = self.follows.update(Checkpoint { id, progress, round, rows }).await;
            return updated
                .map(|()| id)
                .inspect_err(|cause| warn!("cannot advance followed query {id}: {cause}"));
        }
        let sql = self.with_workspace(job, |workspace| Some(workspace.statement.as_ref()?.sql.clone()))?;
        let id = self.state.update_settings(|settings| {
            settings.last_follow += 1;
            settings.last_follow
        });
        let id = id.await.map_err(|cause| Error::Storage(format!("{cause:#}")))?;
        self.follows
            .create(sql.unwrap_or_default(), Checkpoint { id, progress, round, rows })
            .await
            .map(|()| id)
    }
}
