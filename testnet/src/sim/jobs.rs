//! Does the work that a node leaves to its driver. Planning, cubes and finalizing are the daemon's own code.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use trawl_node::{Input, JobId, Output, Planner, QueryId, RequestId, Rows, SpillRef, Statement, Work, codec};
use trawl_sql::{Batch, CubePartition, Deadline, Error, Options, Partitions, Query, Schema, Spool};

use super::storage::SCAN_TIME;
use super::{Network, keys};

/// A job's result, and how long it takes.
pub(super) type Timed = (Result<Output, Error>, Duration);

/// What a coordinator's driver keeps for one query, until that is released.
#[derive(Default)]
pub(super) struct Workspace {
    query: Option<Query>,
    fetched: BTreeMap<JobId, Vec<Batch>>,
    pub(super) partitions: Option<Partitions>,
    kept: Vec<Batch>,
    pub(super) finalized: Vec<Batch>,
}

impl Network {
    /// The work is done at once, and only its result takes time to arrive.
    pub(super) fn run_job(
        &mut self,
        peer: usize,
        (job, query): (JobId, QueryId),
        work: Work,
        budget: Duration,
        cause: Option<RequestId>,
    ) {
        if let Some(request) = cause.filter(|_| matches!(work, Work::Scan(..) | Work::ScanStage(..))) {
            self.requests[request.0 as usize].scanned.push(peer);
        }
        if let Some(result) = self.run_on_file(peer, (job, query), &work) {
            return self.schedule(SCAN_TIME, peer, Input::Done { job, query, result }, cause);
        }
        let (result, cost) = match work {
            Work::Scan(scan, _) => {
                let rows = self.scan(peer, &scan);
                (Ok(self.hand_in(peer, job, query, rows)), SCAN_TIME)
            }
            // It takes a real file.
            Work::ScanStage(..) => (Err(Error::Busy), SCAN_TIME),
            Work::ReleaseSnapshot(query) => {
                self.machines[peer]
                    .database
                    .iter()
                    .for_each(|database| database.release_snapshot(query.key()));
                (Ok(Output::Done), Duration::ZERO)
            }
            Work::ScanTuples { scan, tuples } => {
                (Ok(Output::Rows(self.scan_tuples(peer, &scan, &tuples, cause))), SCAN_TIME)
            }
            Work::ScanReplicas { scan, sources } => {
                let rows = self.scan_replicas(peer, &scan, &sources);
                (rows.map(|rows| self.hand_in(peer, job, query, rows)), SCAN_TIME)
            }
            Work::RunPartition(partition) => {
                let rows = partition.run(&unlimited()).and_then(|rows| rows.batches().collect());
                let cost = self.loaded_costs.get(&identify(&partition)).copied().unwrap_or(SCAN_TIME);
                (rows.map(|rows| self.hand_in(peer, job, query, rows)), cost)
            }
            Work::Sample { index, owners } => {
                let sample = self.machines[peer].rows.sample(&index, owners, self.random.random());
                (Ok(Output::Sample(sample)), SCAN_TIME)
            }
            Work::ReadIndexes(specs) => self.read_indexes(peer, &specs),
            // A simulated table has no constraints.
            Work::ProfileIds { .. } => (Ok(Output::Ids(Default::default())), SCAN_TIME),
            Work::Plan { statement, schema, planner } => {
                (self.workspace(peer, query).plan(&statement, &schema, planner), Duration::ZERO)
            }
            Work::Advance(rows) => (self.workspace(peer, query).advance(rows), Duration::ZERO),
            Work::Fetch(spill) => self.fetch(peer, job, query, &spill, budget),
            Work::PartitionCube(rows) => (self.workspace(peer, query).partition(rows), SCAN_TIME),
            Work::LoadPartition(number) => (self.load_partition(peer, query, number), Duration::ZERO),
            Work::KeepRows(rows) => (self.workspace(peer, query).keep(rows), Duration::ZERO),
            Work::Finalize(rows) => (self.workspace(peer, query).finalize(rows), Duration::ZERO),
            Work::Checkpoint { id, checkpoint, round, rows } => {
                let rows = self.workspace(peer, query).take(rows);
                let disk = &mut self.machines[peer].disk;
                (rows.map(|rows| Output::Stored(disk.store_follow(id, checkpoint, round, rows))), SCAN_TIME)
            }
        };
        self.schedule(cost, peer, Input::Done { job, query, result }, cause);
    }

    fn workspace(&mut self, peer: usize, query: QueryId) -> &mut Workspace {
        self.machines[peer].workspaces.entry(query).or_default()
    }

    pub(super) fn hand_in(&mut self, peer: usize, job: JobId, query: QueryId, batches: Vec<Batch>) -> Output {
        if self.spill_share > 0.0 && self.random.random_bool(self.spill_share) {
            self.machines[peer].spills.insert(job.spill(), (query.origin, batches));
            return Output::Spilled { size: 1 };
        }
        Output::Rows(batches)
    }

    fn fetch(
        &mut self,
        peer: usize,
        job: JobId,
        query: QueryId,
        spill: &SpillRef,
        budget: Duration,
    ) -> Timed {
        let (source, me) = (self.numbers.get(&spill.source).copied().unwrap_or(peer), self.id(peer));
        let is_linked = source == peer || self.is_linked(peer, source);
        let path =
            if is_linked { Some(self.relay_between(peer, source)) } else { self.find_path(peer, source) };
        let is_reachable = path.is_some_and(|relay| self.is_passable(peer, source, relay));
        let spills = &mut self.machines[source].spills;
        let may_fetch = is_reachable && spills.get(&spill.id).is_some_and(|(origin, _)| *origin == me);
        // A transfer may also break off after the source has given the spill up.
        let taken = may_fetch.then(|| spills.remove(&spill.id)).flatten();
        let Some((_, rows)) = taken.filter(|_| self.links.copies(source, peer, &mut self.random) > 0) else {
            return (Err(Error::Timeout), budget);
        };
        self.workspace(peer, query).fetched.insert(job, rows);
        (Ok(Output::Done), 2 * self.latency(peer, source, path.flatten()))
    }

    fn load_partition(&mut self, peer: usize, query: QueryId, number: usize) -> Result<Output, Error> {
        let partitions = self.workspace(peer, query).partitions.as_ref().ok_or_else(released)?;
        let partition = partitions.job(number)?;
        self.loaded_costs.extend(self.partition_costs.get(number).map(|cost| (identify(&partition), *cost)));
        Ok(Output::Partition(Arc::new(partition)))
    }
}

impl Workspace {
    fn plan(&mut self, statement: &Statement, schema: &Schema, planner: Planner) -> Result<Output, Error> {
        let options = if let Planner::Uncached(options) = planner { options } else { Options::default() };
        let query = Query::prepare_with(&statement.sql, &statement.params, schema, &unlimited(), options)?;
        Ok(Output::Planned(Arc::new(self.query.insert(query).plan().clone())))
    }

    fn advance(&mut self, rows: Rows) -> Result<Output, Error> {
        let (rows, query) = (Spool::of(&self.take(rows)?)?, self.query.as_mut().ok_or_else(released)?);
        query.advance(vec![rows], &unlimited()).map(|()| Output::Planned(Arc::new(query.plan().clone())))
    }

    fn take(&mut self, Rows { mut batches, fetched }: Rows) -> Result<Vec<Batch>, Error> {
        for job in fetched {
            batches.extend(self.fetched.remove(&job).ok_or_else(released)?);
        }
        Ok(batches)
    }

    fn partition(&mut self, rows: Rows) -> Result<Output, Error> {
        let base = Spool::of(&self.take(rows)?)?;
        let (outer, partitions) =
            self.query.as_ref().ok_or_else(released)?.partition(&[base], &unlimited())?;
        self.query = Some(outer);
        Ok(Output::Partitioned(self.partitions.insert(partitions).sizes()))
    }

    fn keep(&mut self, rows: Rows) -> Result<Output, Error> {
        let batches = self.take(rows)?;
        self.kept.extend(batches);
        Ok(Output::Done)
    }

    fn finalize(&mut self, rows: Rows) -> Result<Output, Error> {
        self.keep(rows)?;
        let rows = std::mem::take(&mut self.kept);
        self.finalized = match &mut self.query {
            Some(query) => finish(query, &rows)?,
            None => rows,
        };
        Ok(Output::Finalized(self.query.as_ref().and_then(|query| query.analysis().cloned())))
    }
}

pub(super) fn finish(query: &mut Query, rows: &[Batch]) -> Result<Vec<Batch>, Error> {
    query.finish(vec![Spool::of(rows)?], &unlimited())?.iter().flat_map(Spool::batches).collect()
}

pub(super) fn unlimited() -> Deadline {
    Deadline::new(Duration::MAX)
}

/// A worker is not told a partition's number.
fn identify(partition: &CubePartition) -> u64 {
    keys::hash(0, &codec::encode(partition).unwrap_or_default())
}

fn released() -> Error {
    Error::Storage("the query's workspace lacks what a job needs".to_owned())
}
