//! A statement's answer for the program that embeds the peer.

use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use trawl_model::Value;
use trawl_sql::Batch;

use super::api::{QueryRequest, Summary};
use super::error::Error;
use super::http;
use super::service::{Caller, Reply, Service, next_batch};
use crate::driver::Batches;
use crate::util::{Owned, Scope};

const STOPPED: &str = "the peer has stopped";

/// The answer to [`Peer::query`](crate::Peer::query). Its rows wait in memory or in a temporary file until they are read.
///
/// It counts among the peer's requests in progress until it has been read to its end, or dropped.
pub struct Rows {
    columns: Vec<String>,
    summary: Summary,
    bytes_moved: u64,
    /// `None` once the last batch has come. The end is said outright, so that a peer that stops cannot shorten an answer.
    batches: Option<mpsc::Receiver<Result<Option<Batch>, Error>>>,
    unread: std::vec::IntoIter<Vec<Value>>,
    _task: Owned<()>,
}

impl Rows {
    pub(crate) async fn query(
        scope: &Arc<Scope>,
        service: Weak<Service>,
        request: QueryRequest,
    ) -> Result<Self> {
        let ((send_head, head), (send_batch, batches)) = (oneshot::channel(), mpsc::channel(1));
        let task = Owned(scope.spawn(async move {
            let Some(service) = service.upgrade() else { return };
            let run = async {
                Ok((service.admit().await?, http::execute(&service, &Caller::Operator, request).await?))
            };
            let (_admission, (Reply { table, summary }, listed)) = match run.await {
                Ok(done) => done,
                Err(error) => return drop(send_head.send(Err(error))),
            };
            let (columns, spools) = table.unwrap_or_default();
            let (_, mut batches) = (send_head.send(Ok((columns, summary))), Batches::new(spools));
            loop {
                let batch = next_batch(&listed.task, &mut batches).await;
                let is_last = !matches!(batch, Ok(Some(_)));
                if send_batch.send(batch).await.is_err() || is_last {
                    return;
                }
            }
        }));
        let (columns, summary) = head.await.ok().context(STOPPED)?.map_err(detail)?;
        let bytes_moved = summary.stats.as_ref().map_or(0, |stats| stats.bytes);
        Ok(Self {
            columns,
            summary: summary.into(),
            bytes_moved,
            batches: Some(batches),
            unread: Default::default(),
            _task: task,
        })
    }

    /// Empty for a write that returns no rows.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// Whose rows the answer has and lacks, and any warnings. Look at it: a partial answer is not an error.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// What peers sent each other for this answer.
    pub fn bytes_moved(&self) -> u64 {
        self.bytes_moved
    }

    /// `None` after the last row. It fails if the peer stops before that.
    pub async fn next_row(&mut self) -> Result<Option<Vec<Value>>> {
        loop {
            if let Some(row) = self.unread.next() {
                return Ok(Some(row));
            }
            let Some(batches) = &mut self.batches else { return Ok(None) };
            match batches.recv().await.context(STOPPED)?.map_err(detail)? {
                Some(batch) => {
                    let rows: Vec<_> = batch.rows.iter().map(|row| row.map(Value::from).collect()).collect();
                    self.unread = rows.into_iter();
                }
                None => self.batches = None,
            }
        }
    }
}

/// As a [`Client`](crate::Client) reports it.
fn detail(error: Error) -> anyhow::Error {
    error.describe().1.into()
}
