//! Requests to the node, as futures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use trawl_node::{Answer, Gather, Gathered, Input, Missing, Operation, Reply, Request, RequestId, Targets};
use trawl_sql::{Error, Spool};

use super::{Driver, Task};
use crate::util::lock;

pub(super) struct Waiter {
    pub(super) reply: oneshot::Sender<Result<(Reply, Vec<Spool>), Error>>,
    /// An answer's, taken from its workspace before that is released.
    pub(super) rows: Vec<Spool>,
}

/// A request in progress. Dropping it cancels the request on every peer.
pub(crate) struct Pending {
    driver: Arc<Driver>,
    id: RequestId,
    reply: oneshot::Receiver<Result<(Reply, Vec<Spool>), Error>>,
}

impl Driver {
    pub(crate) fn request(self: &Arc<Self>, request: Request) -> Pending {
        if let (Request::Query { statement, .. }, Some(task)) = (&request, Task::current()) {
            task.submit(statement);
        }
        let (sender, reply) = oneshot::channel();
        let mut core = lock(&self.core);
        core.last_request += 1;
        let id = RequestId(core.last_request);
        core.requests.insert(id, Waiter { reply: sender, rows: Vec::new() });
        self.feed(&mut core, Input::Request { id, request });
        Pending { driver: Arc::clone(self), id, reply }
    }

    pub(crate) async fn gather<O: Operation>(
        self: &Arc<Self>,
        operation: O,
        targets: Targets,
        timeout: Duration,
    ) -> Result<Gathered<O::Partial>, Error> {
        let reply = self.request(Gather::request(operation, targets, timeout)).reply().await?;
        Gather::result::<O>(reply).ok_or_else(unexpected_reply)
    }
}

impl Pending {
    pub(crate) async fn reply(self) -> Result<Reply, Error> {
        Ok(self.reply_with_rows().await?.0)
    }

    pub(crate) async fn answer(self) -> Result<(Answer, Vec<Spool>), Error> {
        match self.reply_with_rows().await? {
            (Reply::Answer(answer), rows) => Ok((*answer, rows)),
            _ => Err(unexpected_reply()),
        }
    }

    /// The peers that an announcement has not reached.
    pub(crate) async fn unaware(self) -> Result<Vec<Missing>, Error> {
        match self.reply().await? {
            Reply::Gathered(gathered) => Ok(gathered.missing),
            _ => Err(unexpected_reply()),
        }
    }

    async fn reply_with_rows(mut self) -> Result<(Reply, Vec<Spool>), Error> {
        (&mut self.reply)
            .await
            .unwrap_or_else(|_| Err(Error::Storage("the peer is shutting down".to_owned())))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let mut core = lock(&self.driver.core);
        core.last_work = Some(Instant::now());
        if core.requests.remove(&self.id).is_some() {
            self.driver.feed(&mut core, Input::Cancel(self.id));
        }
    }
}

pub(crate) fn unexpected_reply() -> Error {
    Error::Storage("the peer has answered another request than it was given".to_owned())
}
