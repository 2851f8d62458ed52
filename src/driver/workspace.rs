//! The coordinator's work on SQLite, and what is kept between its steps.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::{debug, warn};
use trawl_node::{JobId, Output, Planner, Rows, SpillRef, Statement, Work};
use trawl_sql::blocking::{self, SlowToDrop};
use trawl_sql::{Deadline, Error, Partitions, Plans, Query, Schema, Spool};

use super::jobs::{Attempt, Job};
use super::spills::{self, FetchError};
use super::{Core, Driver, spool_of};
use crate::util::lock;

/// One query's, from its first work until the node releases it.
#[derive(Default)]
pub(super) struct Workspace {
    pub(super) statement: Option<Arc<Statement>>,
    planned: SlowToDrop<Query>,
    fetched: BTreeMap<JobId, Spool>,
    partitions: Option<Arc<Partitions>>,
    /// The results of a cube's partitions, in one file however many they are.
    kept: Arc<tokio::sync::Mutex<Option<Spool>>>,
    /// Set by finalizing.
    pub(super) answer: Vec<Spool>,
}

impl Workspace {
    fn set_plan(&mut self, statement: Arc<Statement>, query: Query) -> Output {
        let plan = Arc::new(query.plan().clone());
        *self = Self { statement: Some(statement), planned: SlowToDrop(Some(query)), ..Self::default() };
        Output::Planned(plan)
    }
}

impl Core {
    pub(super) fn workspace(&mut self, job: Job) -> Result<&mut Workspace, Error> {
        self.workspaces.get_mut(&job.query).ok_or_else(out_of_order)
    }

    fn plans_for(&mut self, schema: Arc<Schema>) -> Arc<Plans> {
        if !Arc::ptr_eq(self.plans.schema(), &schema) {
            // Each kept plan has a connection to close.
            blocking::discard(std::mem::replace(&mut self.plans, Arc::new(Plans::new(schema))));
        }
        Arc::clone(&self.plans)
    }

    pub(super) fn plan_on_the_spot(
        &mut self,
        job: Job,
        statement: Arc<Statement>,
        schema: Arc<Schema>,
        planner: Planner,
    ) -> Attempt {
        let plans = self.plans_for(Arc::clone(&schema));
        let rebind = || plans.prepare_at_once(&statement.sql, &statement.params, &Deadline::new(job.budget));
        match (planner == Planner::Cached).then(rebind).flatten() {
            Some(query) => {
                Attempt::Done(self.workspace(job).map(|workspace| workspace.set_plan(statement, query)))
            }
            None => Attempt::Deferred(Work::Plan { statement, schema, planner }),
        }
    }

    pub(super) fn finalize_on_the_spot(&mut self, job: Job, rows: Rows) -> Attempt {
        let size = Spool::size_of(&rows.batches);
        let is_light = |query: &mut Query| {
            rows.fetched.is_empty() && Spool::stays_in_memory(size) && query.is_light(size)
        };
        let workspace =
            self.workspaces.get_mut(&job.query).filter(|workspace| workspace.partitions.is_none());
        let Some((query, answer)) = workspace
            .and_then(|workspace| Some((workspace.planned.0.take_if(is_light)?, &mut workspace.answer)))
        else {
            return Attempt::Deferred(Work::Finalize(rows));
        };
        let finished = Spool::of(&rows.batches)
            .and_then(|rows| finish(query, vec![rows], &self.plans, &Deadline::new(job.budget)));
        Attempt::Done(finished.map(|(rows, output)| (*answer = rows, output).1))
    }
}

impl Driver {
    pub(super) fn with_workspace<T>(
        &self,
        job: Job,
        act: impl FnOnce(&mut Workspace) -> T,
    ) -> Result<T, Error> {
        lock(&self.core).workspace(job).map(act)
    }

    pub(super) async fn plan(
        &self,
        job: Job,
        statement: Arc<Statement>,
        schema: Arc<Schema>,
        planner: Planner,
    ) -> Result<Output, Error> {
        let (plans, text) = (lock(&self.core).plans_for(schema), Arc::clone(&statement));
        let plan = move |deadline: &Deadline| match planner {
            Planner::Cached => plans.prepare(&text.sql, &text.params, deadline),
            Planner::Uncached(options) => {
                Query::prepare_with(&text.sql, &text.params, plans.schema(), deadline, options)
            }
        };
        let query = self.queries.run(Deadline::new(job.budget), plan).await?;
        self.with_workspace(job, |workspace| workspace.set_plan(statement, query))
    }

    pub(super) async fn advance(&self, job: Job, rows: Rows) -> Result<Output, Error> {
        let rows = self.take_rows(job, rows).await?;
        let mut query =
            self.with_workspace(job, |workspace| workspace.planned.take())?.ok_or_else(out_of_order)?;
        let advance = move |deadline: &Deadline| query.advance(rows, deadline).map(|()| query);
        let query = SlowToDrop(Some(self.queries.run(Deadline::new(job.budget), advance).await?));
        let plan = query.0.as_ref().map(|query| Arc::new(query.plan().clone())).ok_or_else(out_of_order)?;
        self.with_workspace(job, |workspace| workspace.planned = query).map(|()| Output::Planned(plan))
    }

    pub(super) async fn fetch(
        &self,
        job: Job,
        SpillRef { source, id, .. }: SpillRef,
    ) -> Result<Output, Error> {
        let fetched = if source == job.query.origin {
            self.spills.take(id, source).await.ok_or(spills::GONE)
        } else {
            self.spills.fetch(&self.net, source, id, job.budget).await
        };
        match fetched {
            Ok(rows) => self
                .with_workspace(job, |workspace| workspace.fetched.insert(job.id, rows))
                .map(|_| Output::Done),
            Err(FetchError::Local(cause)) => Err(cause)
                .inspect_err(|cause| warn!(query = %job.query, "cannot keep an owner's rows: {cause}")),
            Err(FetchError::Remote(cause)) => {
                debug!(query = %job.query, %source, "cannot fetch a spill: {cause}");
                Err(Error::Timeout)
            }
        }
    }

    pub(super) async fn take_rows(
        &self,
        job: Job,
        Rows { batches, fetched }: Rows,
    ) -> Result<Vec<Spool>, Error> {
        let take = |workspace: &mut Workspace| {
            fetched.iter().map(|job| workspace.fetched.remove(job)).collect::<Option<_>>()
        };
        let mut spools: Vec<Spool> = self.with_workspace(job, take)?.ok_or_else(out_of_order)?;
        spools.push(spool_of(batches).await?);
        Ok(spools)
    }

    pub(super) async fn partition_cube(&self, job: Job, rows: Rows) -> Result<Output, Error> {
        let base_cuboid = self.take_rows(job, rows).await?;
        let query =
            self.with_workspace(job, |workspace| workspace.planned.take())?.ok_or_else(out_of_order)?;
        let partition = move |deadline: &Deadline| query.partition(&base_cuboid, deadline);
        let (outer, partitions) = self.queries.run(Deadline::new(job.budget), partition).await?;
        self.with_workspace(job, |workspace| {
            (workspace.planned, workspace.kept) =
                (SlowToDrop(Some(outer)), Arc::new(Some(Spool::default()).into()));
            Output::Partitioned(workspace.partitions.insert(Arc::new(partitions)).sizes())
        })
    }

    pub(super) async fn load_partition(&self, job: Job, number: usize) -> Result<Output, Error> {
        let partitions =
            self.with_workspace(job, |workspace| workspace.partitions.clone())?.ok_or_else(out_of_order)?;
        let partition = self.queries.run(Deadline::new(job.budget), move |_| partitions.job(number)).await?;
        Ok(Output::Partition(Arc::new(partition)))
    }

    pub(super) async fn keep_rows(&self, job: Job, rows: Rows) -> Result<Output, Error> {
        let spools = self.take_rows(job, rows).await?;
        let mut place = self.with_workspace(job, |workspace| Arc::clone(&workspace.kept))?.lock_owned().await;
        let mut kept = place.take().ok_or_else(out_of_order)?;
        let append =
            move |_: &Deadline| spools.iter().try_for_each(|spool| kept.append(spool)).map(|()| kept);
        *place = Some(self.queries.run(Deadline::new(job.budget), append).await?);
        Ok(Output::Done)
    }

    pub(super) async fn finalize(&self, job: Job, rows: Rows) -> Result<Output, Error> {
        let mut rows = self.take_rows(job, rows).await?;
        rows.extend(self.with_workspace(job, |workspace| Arc::clone(&workspace.kept))?.lock().await.take());
        let (rows, output) = match self.with_workspace(job, |workspace| workspace.planned.take())? {
            Some(query) => {
                let is_light = query.is_light(rows.iter().map(Spool::size).sum());
                let (plans, deadline) = (Arc::clone(&lock(&self.core).plans), Deadline::new(job.budget));
                let finish = move |deadline: &Deadline| finish(query, rows, &plans, deadline);
                if is_light { finish(&deadline)? } else { self.queries.run(deadline, finish).await? }
            }
            None => (rows, Output::Finalized(None)),
        };
        self.with_workspace(job, |workspace| workspace.answer = rows).map(|()| output)
    }
}

fn finish(
    mut query: Query,
    rows: Vec<Spool>,
    plans: &Plans,
    deadline: &Deadline,
) -> Result<(Vec<Spool>, Output), Error> {
    let finished = (query.finish(rows, deadline)?, Output::Finalized(query.analysis().cloned()));
    plans.keep(query);
    Ok(finished)
}

fn out_of_order() -> Error {
    Error::Storage("the query has ended, or its steps came out of order".to_owned())
}
