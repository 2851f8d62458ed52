//! Has the live owners work out a cube's partitions.

use std::task::Poll;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_sql::Error;

use super::context::{Ctx, wrong_output};
use super::operations::RunPartition;
use super::scheduler::{Balancing, CubeScheduler};
use crate::interface::{Account, CubeStats, Output, Route, Work};
use crate::scatter::{Scatter, Targets, Ticket};
use crate::wire::JobId;

pub(super) struct CubeRun {
    scheduler: CubeScheduler,
    stats: CubeStats,
    deadline: Time,
    tasks: Vec<Task>,
}

/// The steps of one partition.
enum Task {
    Loading(PeerId, JobId),
    Running(PeerId, Ticket<RunPartition>),
    Keeping(JobId),
}

impl CubeRun {
    /// `sizes` has each partition's bytes.
    pub(super) fn new(
        ctx: &Ctx<'_>,
        live: &[PeerId],
        sizes: Vec<u64>,
        balancing: Balancing,
        timeout: Duration,
    ) -> Self {
        let partitions = sizes.len();
        // An owner that was not asked may have been counted while offline.
        let live = live.iter().copied().filter(|peer| !ctx.env.liveness.is_offline(*peer));
        // Partitions are large, and a circuit would take them through somebody else's uplink twice.
        let live = live.filter(|peer| ctx.env.catalog.is_dialable(*peer) || ctx.env.is_relay_of(*peer));
        let scheduler = CubeScheduler::new(ctx.env.me, live, sizes, balancing);
        let stats = CubeStats { partitions, workers: scheduler.waiting().count(), moved: 0, redone: 0 };
        Self { scheduler, stats, deadline: ctx.env.now + timeout + ctx.env.slack(), tasks: Vec::new() }
    }

    /// At the end the driver has kept each partition's result, once.
    pub(super) fn poll(
        &mut self,
        ctx: &mut Ctx<'_>,
        account: &mut Account,
    ) -> Poll<Result<CubeStats, Error>> {
        for task in std::mem::take(&mut self.tasks) {
            let next = self.advance(ctx, account, task)?;
            self.tasks.extend(next);
        }
        for (worker, partition) in self.scheduler.dispatch() {
            let job = ctx.run(Work::LoadPartition(partition), self.deadline.since(ctx.env.now));
            self.tasks.push(Task::Loading(worker, job));
        }
        let stats = CubeStats { moved: self.scheduler.moved, redone: self.scheduler.redone, ..self.stats };
        if self.tasks.is_empty() { Poll::Ready(Ok(stats)) } else { Poll::Pending }
    }

    fn advance(
        &mut self,
        ctx: &mut Ctx<'_>,
        account: &mut Account,
        task: Task,
    ) -> Result<Option<Task>, Error> {
        let remaining = self.deadline.since(ctx.env.now);
        Ok(match task {
            Task::Loading(worker, job) if let Poll::Ready(output) = ctx.output(job) => {
                let Output::Partition(partition) = output? else { return Err(wrong_output()) };
                let scatter = Scatter {
                    route: Route::DirectOnce,
                    ..Scatter::to(Targets::Only(vec![worker]), remaining)
                };
                Some(Task::Running(worker, ctx.scatter(RunPartition(partition), scatter)))
            }
            Task::Running(worker, ref ticket) if let Poll::Ready(outcome) = ctx.gathered(ticket) => {
                outcome.iter().for_each(|gathered| account.add_traffic(gathered));
                let rows = self.scheduler.on_reply(worker, outcome)?;
                rows.map(|rows| Task::Keeping(ctx.run(Work::KeepRows(rows), remaining)))
            }
            Task::Keeping(job) if let Poll::Ready(output) = ctx.output(job) => output.map(|_| None)?,
            waiting => Some(waiting),
        })
    }
}
