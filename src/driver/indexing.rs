//! The index's work on SQLite, and the close watch on the owner's file that it needs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::debug;
use trawl_index::{Index, Partitioner, ReadSpec, Sampling};
use trawl_model::Row;
use trawl_node::{Input, MAX_TIMEOUT, Node, Output};
use trawl_sql::{Audience, DataVersion, Database, Deadline, Error, IndexTuples, Scan, Spool};

use super::clock::processor_time;
use super::jobs::Job;
use super::watch::FILE_TIME_GRAIN;
use super::{Driver, Workers};
use crate::util::lock;

/// A part of the two seconds within which another program's commit is in every answer.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long the watch goes on before it asks again whether anything depends on it.
const WATCH_PERIOD: Duration = Duration::from_secs(10);
/// A holder's result travels in one message. A larger one is left to the owners.
const MAX_COPIED_BYTES: u64 = 8 << 20;

impl Driver {
    pub(super) async fn read_for_indexes(&self, specs: Vec<ReadSpec>) -> Result<Output, Error> {
        let database = Arc::clone(&self.database);
        let read = move |deadline: &Deadline| {
            let began = processor_time();
            let scans: Vec<Scan> = specs.iter().map(|spec| Scan::of_all_rows([spec.index.tuple()])).collect();
            let snapshot = |spec: &ReadSpec, rows: Spool| {
                let mut partitioner = Partitioner::new(spec);
                each_row(&rows, |tuple| partitioner.push(tuple)).map(|()| partitioner.finish())
            };
            let snapshots = specs.iter().zip(database.scan_if_stable(&scans, deadline)?);
            let snapshots = snapshots.map(|(spec, rows)| rows.map(|rows| snapshot(spec, rows)).transpose());
            Ok(Output::Snapshots(snapshots.collect::<Result<_, _>>()?, processor_time() - began))
        };
        // Not among the scanners, where it could wait behind queries.
        let result = Workers::new(1).run(Deadline::new(MAX_TIMEOUT), read).await;
        // The node goes by its own record to decide who gets the entries.
        let restrictions = self.database.shares().restrictions.published();
        let is_published = lock(&self.core).own.as_ref().is_some_and(|own| own.restrictions == restrictions);
        let result = result.and_then(|output| {
            (is_published || restrictions.all().is_empty()).then_some(output).ok_or(Error::Busy)
        });
        result.inspect_err(|cause| debug!("cannot read for the indexes: {cause}"))
    }

    pub(super) async fn sample(&self, job: Job, index: Arc<Index>, owners: usize) -> Result<Output, Error> {
        let (database, seed) = (Arc::clone(&self.database), job.id.0 ^ lock(&self.core).me.0);
        let sample = move |deadline: &Deadline| {
            let mut sampling = Sampling::new(&index, owners, seed);
            let scan = Scan::of_all_rows([index.tuple()]);
            if let Some(permit) = database.permit(&scan, &Audience::Everyone) {
                each_row(&database.scan(&scan, &permit, deadline)?.0, |tuple| sampling.push(tuple))?;
            }
            Ok(Output::Sample(sampling.finish()))
        };
        self.scanners.run(Deadline::new(job.budget), sample).await
    }

    pub(super) async fn scan_tuples(
        &self,
        scan: Arc<Scan>,
        tuples: IndexTuples,
        deadline: Deadline,
    ) -> Result<Output, Error> {
        let run = move |deadline: &Deadline| match tuples.scan(&scan, deadline)? {
            rows if rows.size() > MAX_COPIED_BYTES => {
                Err(Error::Limit("too many rows for a message".to_owned()))
            }
            rows => rows.batches().collect::<Result<_, _>>().map(Output::Rows),
        };
        self.scanners.run(deadline, run).await
    }

    /// Tells the node of every commit while there are indexes or views.
    pub(super) async fn watch_for_commits(self: Arc<Self>) {
        let (worker, mut seen) = (Workers::new(1), None);
        loop {
            if !self.inspect(Node::minds_changes) {
                sleep(POLL_INTERVAL - FILE_TIME_GRAIN).await;
                continue;
            }
            let (database, known) = (Arc::clone(&self.database), seen.clone());
            let watch =
                move |period: &Deadline| Ok::<_, Error>(await_change(&database, known.as_ref(), period));
            let version = worker.run(Deadline::new(WATCH_PERIOD), watch).await.ok();
            if version.is_none() || version != seen {
                seen = version;
                sleep(FILE_TIME_GRAIN).await;
                self.input(Input::Changed);
            }
        }
    }
}

/// The file's version, once it is not the `known` one or the period is over. The waiting is done on the worker's
/// thread, since handing each look over and back would take three times as many wakings.
fn await_change(database: &Database, known: Option<&DataVersion>, period: &Deadline) -> DataVersion {
    loop {
        std::thread::sleep(POLL_INTERVAL - FILE_TIME_GRAIN);
        let version = database.version();
        if known != Some(&version) || period.remaining().is_zero() {
            return version;
        }
    }
}

fn each_row(rows: &Spool, mut take: impl FnMut(Row<'_>)) -> Result<(), Error> {
    rows.batches().try_for_each(|batch| batch.map(|batch| batch.rows.iter().for_each(&mut take)))
}
