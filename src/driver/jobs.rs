//! Hands each piece of the node's work to what does it, and the output back to the node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;
use trawl_model::PeerId;
use trawl_node::{Input, JobId, Output, Priority, QueryId, Work};
use trawl_sql::{Audience, Deadline, Error, IdProfile, Permit, Scan, SharedTables, Spool};

use super::clock::processor_time;
use super::quick_scans::{INSTANT_BUDGET, QUICK};
use super::reads::Reading;
use super::{Core, Description, Driver, Event, KILLED, Listed, Purpose, Task};
use crate::util::{lock, spawn};

#[derive(Clone, Copy)]
pub(super) struct Job {
    pub(super) id: JobId,
    pub(super) query: QueryId,
    pub(super) budget: Duration,
}

/// Work that takes only microseconds is done on the spot, since a thread would take longer to wake.
pub(super) enum Attempt {
    Done(Result<Output, Error>),
    Deferred(Work),
}

impl Driver {
    /// Returns the input for the node if the work is done already. Messages leave only once the node's effects have been
    /// carried out, so a scan must not come before any: `may_scan` says that there are none.
    pub(super) fn start_job(
        self: &Arc<Self>,
        core: &mut Core,
        job: Job,
        work: Work,
        may_scan: bool,
    ) -> Option<Input> {
        debug!(query = %job.query, job = job.id.0, work = work.name(), "started");
        if job.query.origin == core.me && work.is_for_coordinator() {
            core.workspaces.entry(job.query).or_default();
        }
        let (asker, client) = (core.asker_of(job, &work), self.client_of(core, job.query, &work));
        let user = client.as_ref().and_then(|task| task.about.user.as_deref());
        let read = Event::of_work(asker, &work).map(|read| read.by(user));
        if read.is_some() && self.activity.was_killed(job.query) {
            return Some(core.conclude(job, Err(killed())));
        }
        let is_asked_for = job.query.origin != core.me;
        let attempt = match work {
            Work::Scan(scan, audience) if may_scan => self.scan_on_the_spot(core, job, scan, audience),
            Work::Plan { statement, schema, planner } => {
                core.plan_on_the_spot(job, statement, schema, planner)
            }
            Work::Finalize(rows) => core.finalize_on_the_spot(job, rows),
            other => Attempt::Deferred(other),
        };
        match attempt {
            Attempt::Done(result) => {
                Reading::new(self, read, is_asked_for).finish(&result);
                Some(core.conclude(job, result))
            }
            Attempt::Deferred(work) => {
                let (charged, listed) = match client {
                    Some(task) => (task, None),
                    None => {
                        let listed = self.list_job(job, asker, &work, read.as_ref());
                        (Arc::clone(&listed.task), Some(listed))
                    }
                };
                let (driver, mut reading) = (Arc::clone(self), Reading::new(self, read, is_asked_for));
                let task = spawn(async move {
                    let result = charged.scope(driver.run(job, work, &mut reading)).await;
                    let result =
                        result.map_err(|error| if charged.killed.is_cancelled() { killed() } else { error });
                    reading.finish(&result);
                    drop(listed);
                    let mut core = lock(&driver.core);
                    let done = core.conclude(job, result);
                    driver.feed(&mut core, done);
                });
                core.jobs.insert(job.id, task.abort_handle());
                None
            }
        }
    }

    pub(super) fn record_light_work(&self, core: &Core, query: QueryId, work: &Work, rows: u64) {
        let Some(mut read) = Event::of_work(query.origin, work) else { return };
        read.rows = Some(rows);
        let client = self.client_of(core, query, work);
        self.audit.record(read.by(client.as_ref().and_then(|task| task.about.user.as_deref())));
    }

    /// The task of the client that is waiting for the job's query.
    fn client_of(&self, core: &Core, query: QueryId, work: &Work) -> Option<Arc<Task>> {
        self.activity.task_of(match work {
            Work::Plan { statement, .. } => statement,
            _ => core.workspaces.get(&query)?.statement.as_ref()?,
        })
    }

    fn list_job(&self, job: Job, asker: PeerId, work: &Work, read: Option<&Event>) -> Listed {
        let (sql, tables) = read.map(|read| (read.sql.clone(), read.tables.clone())).unwrap_or_default();
        let purpose = Purpose::Job(job.query, work.name());
        self.activity.enter(Description { purpose, asker, user: None, label: None, sql, tables })
    }

    async fn run(self: &Arc<Self>, job: Job, work: Work, reading: &mut Reading) -> Result<Output, Error> {
        let (driver, deadline) = (Arc::clone(self), Deadline::new(job.budget));
        let rows = match work {
            Work::Scan(ref scan, ref audience) | Work::ScanStage(ref scan, ref audience) => {
                let Some(permit) = self.database.permit(scan, audience) else { return Ok(Output::Denied) };
                let (scan, hides_rows) = (Arc::clone(scan), permit.hides_rows());
                let output = match work {
                    Work::Scan(..) => self.scan(job, (scan, permit), deadline, reading).await?,
                    _ => self.scan_stage(job, (scan, permit), deadline, reading).await?,
                };
                return Ok(filtered_if(hides_rows, output));
            }
            Work::ReleaseSnapshot(query) => {
                let release = move |_: &Deadline| {
                    driver.database.release_snapshot(query.key());
                    Ok(())
                };
                return self
                    .scanners
                    .run_by_priority(Priority::FIRST, deadline, release)
                    .await
                    .map(|()| Output::Done);
            }
            Work::ScanReplicas { scan, sources } => {
                self.scanners
                    .run(deadline, move |deadline| driver.store.scan(&scan, &sources, deadline))
                    .await?
            }
            Work::RunPartition(partition) => {
                self.scanners.run(deadline, move |deadline| partition.run(deadline)).await?
            }
            Work::ScanTuples { scan, tuples } => return self.scan_tuples(scan, tuples, deadline).await,
            Work::Sample { index, owners } => return self.sample(job, index, owners).await,
            Work::ReadIndexes(specs) => return self.read_for_indexes(specs).await,
            Work::ProfileIds { tables, probe } => {
                let read =
                    move |deadline: &Deadline| IdProfile::read(&driver.database, &tables, &probe, deadline);
                return self.scanners.run(deadline, read).await.map(Output::Ids);
            }
            Work::Plan { statement, schema, planner } => {
                return self.plan(job, statement, schema, planner).await;
            }
            Work::Advance(rows) => return self.advance(job, rows).await,
            Work::Fetch(spill) => return self.fetch(job, spill).await,
            Work::PartitionCube(rows) => return self.partition_cube(job, rows).await,
            Work::LoadPartition(number) => return self.load_partition(job, number).await,
            Work::KeepRows(rows) => return self.keep_rows(job, rows).await,
            Work::Finalize(rows) => return self.finalize(job, rows).await,
            Work::Checkpoint { id, checkpoint, round, rows } => {
                let stored = self.checkpoint(job, id, checkpoint, round, rows).await;
                return stored.map(Output::Stored);
            }
        };
        reading.set_rows(rows.row_count());
        self.inline_or_spill(job, rows)
    }

    async fn scan(
        self: &Arc<Self>,
        job: Job,
        (scan, permit): (Arc<Scan>, Permit),
        deadline: Deadline,
        reading: &mut Reading,
    ) -> Result<Output, Error> {
        let (rows, tables) = match self.scan_at_once(&scan, &permit) {
            Some(scanned) => scanned,
            None => {
                let driver = Arc::clone(self);
                let scan = move |deadline: &Deadline| driver.scan_timed(&scan, &permit, deadline);
                self.scanners.run_by_priority(job.query.priority(), deadline, scan).await?
            }
        };
        self.publish_if_changed(&tables).await;
        reading.set_rows(rows.row_count());
        self.inline_or_spill(job, rows)
    }

    async fn scan_stage(
        self: &Arc<Self>,
        job: Job,
        (scan, permit): (Arc<Scan>, Permit),
        deadline: Deadline,
        reading: &mut Reading,
    ) -> Result<Output, Error> {
        let driver = Arc::clone(self);
        let scan =
            move |deadline: &Deadline| driver.database.scan_stage(job.query.key(), &scan, &permit, deadline);
        let (rows, tables, snapshot) =
            self.scanners.run_by_priority(job.query.priority(), deadline, scan).await?;
        self.publish_if_changed(&tables).await;
        reading.set_rows(rows.row_count());
        Ok(Output::Stage { rows: Box::new(self.inline_or_spill(job, rows)?), snapshot })
    }

    /// The coordinator learns of a changed table from this peer's catalog, so that must be current before a scan's reply.
    async fn publish_if_changed(self: &Arc<Self>, tables: &SharedTables) {
        if !lock(&self.core).has_published(tables) {
            self.publish_in_background().await;
        }
    }

    fn scan_on_the_spot(&self, core: &mut Core, job: Job, scan: Arc<Scan>, audience: Audience) -> Attempt {
        let Some(permit) = self.database.permit(&scan, &audience) else {
            return Attempt::Done(Ok(Output::Denied));
        };
        match self.scan_at_once(&scan, &permit) {
            Some((rows, tables)) if core.has_published(&tables) => Attempt::Done(
                self.inline_or_spill(job, rows).map(|rows| filtered_if(permit.hides_rows(), rows)),
            ),
            _ => Attempt::Deferred(Work::Scan(scan, audience)),
        }
    }

    /// Whatever goes wrong here, the attempt on a thread will meet it again or get past it.
    fn scan_at_once(&self, scan: &Scan, permit: &Permit) -> Option<(Spool, SharedTables)> {
        self.quick_scans.is_quick(scan).then_some(())?;
        let deadline = Deadline::new(INSTANT_BUDGET);
        let scanned = self.database.scan_if_ready(scan, permit, &deadline).ok();
        self.quick_scans.note(scan, scanned.is_some() && !deadline.remaining().is_zero());
        scanned
    }

    fn scan_timed(
        &self,
        scan: &Scan,
        permit: &Permit,
        deadline: &Deadline,
    ) -> Result<(Spool, SharedTables), Error> {
        let (began, scanned) = (processor_time(), self.database.scan(scan, permit, deadline));
        self.quick_scans.note(scan, scanned.is_ok() && processor_time() - began < QUICK);
        scanned
    }

    fn inline_or_spill(&self, job: Job, rows: Spool) -> Result<Output, Error> {
        if rows.is_small() {
            return rows.batches().collect::<Result<_, _>>().map(Output::Rows);
        }
        let size = rows.size();
        self.spills.keep(job.id.spill(), job.query.origin, rows);
        Ok(Output::Spilled { size })
    }
}

fn filtered_if(hides_rows: bool, output: Output) -> Output {
    if hides_rows { Output::Filtered(Box::new(output)) } else { output }
}

/// As a failure of this owner, so that the answer names it as missing.
fn killed() -> Error {
    Error::Storage(KILLED.to_owned())
}

impl Core {
    /// An owner runs a followed query by itself, under an id of its own, to leave the result for the follower.
    fn asker_of(&self, job: Job, work: &Work) -> PeerId {
        match work {
            Work::Scan(scan, _) if job.query.origin == self.me => {
                self.node.follower_of(scan).unwrap_or(self.me)
            }
            _ => job.query.origin,
        }
    }

    fn conclude(&mut self, Job { id, query, .. }: Job, result: Result<Output, Error>) -> Input {
        // An error's text may quote the statement, which stays out of the log.
        debug!(%query, job = id.0, ok = result.is_ok(), "finished");
        self.last_work = Some(Instant::now());
        self.jobs.remove(&id);
        Input::Done { job: id, query, result }
    }
}
