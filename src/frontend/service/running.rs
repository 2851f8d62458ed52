//! Clients' requests in progress: listing them beside other peers' scans, watching them, and ending them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use trawl_sql::Batch;

use super::{Caller, Service};
pub(super) use crate::driver::Task;
use crate::driver::{Batches, Description, Event, Listed, Purpose};
use crate::frontend::api::{Activity, Progress, Running, RunningState};
use crate::frontend::error::Error;
use crate::util::abridged;

const MAX_LABEL_BYTES: usize = 64;

impl Service {
    /// Lists a request that is about to run. `label` is the client's own id for it.
    pub(super) fn begin(
        &self,
        caller: &Caller,
        purpose: Purpose,
        label: Option<String>,
        sql: Option<&str>,
        tables: Vec<String>,
    ) -> Result<Listed, Error> {
        if label.as_ref().is_some_and(|id| id.len() > MAX_LABEL_BYTES || self.labelled(caller, id).is_some())
        {
            return Err(Error::BadRequest(format!(
                "an id takes up to {MAX_LABEL_BYTES} bytes, and must not be in use"
            )));
        }
        let (user, sql) = (caller.user().map(str::to_owned), sql.map(abridged));
        Ok(self.driver.activity.enter(Description { purpose, asker: self.me, user, label, sql, tables }))
    }

    /// Each user has ids of its own. One is free again once its answer is ready.
    fn labelled(&self, caller: &Caller, label: &str) -> Option<Arc<Task>> {
        self.driver.activity.find(|Task { about, is_sending, .. }| {
            about.label.as_deref() == Some(label)
                && about.user.as_deref() == caller.user()
                && !is_sending.load(Relaxed)
        })
    }

    pub(crate) fn progress(&self, caller: &Caller, label: &str, cancels: bool) -> Result<Progress, Error> {
        let task = self
            .labelled(caller, label)
            .ok_or_else(|| Error::NotFound("no request with this id is running".to_owned()))?;
        if cancels && task.about.purpose == Purpose::Select {
            self.driver.activity.kill(&task);
        }
        Ok(Progress {
            rows_checked: task.rows_checked.load(Relaxed),
            rows_stored: task.rows_stored.load(Relaxed),
        })
    }

    pub(crate) fn activity(&self, caller: &Caller) -> Activity {
        let tasks = self.driver.activity.list();
        let visible = tasks.iter().filter(|task| caller.oversees(task.about.user.as_deref()));
        Activity {
            user: caller.user().map(str::to_owned),
            running: visible.map(|task| self.describe_task(task)).collect(),
        }
    }

    /// Another's task is not found, just as it is not listed.
    pub(crate) fn kill(&self, caller: &Caller, id: u64) -> Result<Running, Error> {
        let is_it = |task: &Task| task.id == id && caller.oversees(task.about.user.as_deref());
        let task = self.driver.activity.find(is_it).ok_or_else(|| {
            Error::NotFound(format!("nothing with the id {id} is running; `trawl activity` lists what is"))
        })?;
        let running = self.describe_task(&task);
        self.driver.activity.kill(&task);
        // Otherwise a user could push the other changes out of the log.
        if caller.user().is_none() {
            let whose = running.user.as_ref().unwrap_or(&running.asker);
            self.driver
                .audit
                .record(Event::change(self.me, format!("killed {} {id} of {whose}", running.kind)));
        }
        Ok(running)
    }

    fn describe_task(&self, task: &Task) -> Running {
        let Description { purpose, asker, user, sql, tables, .. } = &task.about;
        let milliseconds = |duration: Duration| duration.as_millis() as u64;
        let kind = match purpose {
            Purpose::Select => "select",
            Purpose::Write => "write",
            Purpose::Import => "import",
            Purpose::Job(_, work) => work,
        };
        let state = match (task.is_sending.load(Relaxed), task.meter.is_running()) {
            (true, _) => RunningState::Sending,
            (_, true) => RunningState::Running,
            _ => RunningState::Waiting,
        };
        Running {
            id: task.id,
            kind: kind.to_owned(),
            state,
            asker: self.driver.inspect(|node| node.catalog().name_of(*asker)),
            user: user.clone(),
            sql: sql.clone(),
            tables: tables.clone(),
            elapsed_ms: milliseconds(task.began.elapsed()),
            processor_ms: milliseconds(task.meter.processor_time()),
            rows: task.meter.rows.load(Relaxed) + task.rows_stored.load(Relaxed),
        }
    }
}

/// Does a task's work. Killing a `SELECT` drops the work, which stops it on every owner. A write is interrupted and
/// then waited for, since it may have committed just before.
pub(super) async fn supervise<T>(
    task: &Arc<Task>,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let result = tokio::select! {
        biased;
        () = task.killed.cancelled(), if task.about.purpose == Purpose::Select => Err(Error::Cancelled),
        result = task.scope(work) => result,
    };
    result.map_err(|error| if task.killed.is_cancelled() { Error::Cancelled } else { error })
}

/// The next rows for the task's client, unless it has been killed.
pub(crate) async fn next_batch(task: &Task, batches: &mut Batches) -> Result<Option<Batch>, Error> {
    // A write has committed by now, and its client must hear so.
    if task.killed.is_cancelled() && task.about.purpose == Purpose::Select {
        return Err(Error::Cancelled);
    }
    let batch = batches.next().await?;
    task.meter.rows.fetch_add(batch.as_ref().map_or(0, |batch| batch.rows.iter().count() as u64), Relaxed);
    Ok(batch)
}
