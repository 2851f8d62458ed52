//! What the parts of a coordinator work with.

use std::collections::BTreeMap;
use std::task::Poll;
use std::time::Duration;

use trawl_index::PruneResult;
use trawl_sql::Error;

use crate::env::Env;
use crate::features::Features;
use crate::interface::{Gathered, Output, Work};
use crate::scatter::{Operation, Scatter, Scatters, Ticket};
use crate::wire::{Header, JobId, QueryId};

pub(super) struct Ctx<'a> {
    pub(super) env: &'a mut Env,
    pub(super) scatters: &'a mut Scatters,
    pub(super) features: &'a mut Features,
    pub(super) query: QueryId,
    pub(super) inbox: &'a mut Inbox,
}

/// What has happened for one query, until the part that waits for it takes it.
#[derive(Default)]
pub(super) struct Inbox {
    /// Each job that has been started, with its output once it has one.
    pub(super) jobs: BTreeMap<JobId, Option<Result<Output, Error>>>,
    pub(super) pruned: Option<PruneResult>,
    /// The number of the stage in progress.
    pub(super) stage: u8,
}

impl Ctx<'_> {
    pub(super) fn header(&self) -> Header {
        Header::of(self.query, self.inbox.stage)
    }

    pub(super) fn run(&mut self, work: Work, budget: Duration) -> JobId {
        let job = self.env.run(self.query, work, budget);
        self.inbox.jobs.insert(job, None);
        job
    }

    pub(super) fn output(&mut self, job: JobId) -> Poll<Result<Output, Error>> {
        let output = self.inbox.jobs.get_mut(&job).and_then(Option::take);
        output.inspect(|_| _ = self.inbox.jobs.remove(&job)).map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) fn scatter<O: Operation>(&mut self, operation: O, scatter: Scatter) -> Ticket<O> {
        self.scatters.start(self.env, operation, Scatter { header: Some(self.header()), ..scatter })
    }

    pub(super) fn gathered<O: Operation>(
        &mut self,
        ticket: &Ticket<O>,
    ) -> Poll<Result<Gathered<O::Partial>, Error>> {
        self.scatters.take(ticket).map_or(Poll::Pending, Poll::Ready)
    }
}

/// For an output that is not of the kind that its work gives.
pub(super) fn wrong_output() -> Error {
    Error::Storage("a bug in trawl stopped the query: a job gave the wrong kind of result".to_owned())
}
