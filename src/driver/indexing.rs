//! The index's work on SQLite, and the close watch on the owner's file that it needs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::debug;
use trawl_index::{Index, Partitioner, ReadSpec, Sampling};
use trawl_model::{Row, Table};
use trawl_node::{Input, JobId, MAX_TIMEOUT, Node, Scanned};
use trawl_sql::{DataVersion, Database, Deadline, Error, IndexTuples, Scan};

use super::clock::processor_time;
use super::watch::FILE_TIME_GRAIN;
use super::{Driver, Workers};
use crate::util::lock;

/// A part of the two seconds within which another program's commit is in every answer.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long the watch goes on before it asks again whether anything depends on it.
const WATCH_SPELL: Duration = Duration::from_secs(10);
/// A holder's result travels in one message. A larger one is left to the owners.
const MAX_COPIED_BYTES: u64 = 8 << 20;

impl Driver {
    pub(super) async fn read_for_indexes(self: Arc<Self>, job: JobId, orders: Vec<ReadSpec>) {
        let database = Arc::clone(&self.database);
        let read = move |budget: &Deadline| {
            let began = processor_time();
            let mut cutters: Vec<Partitioner<'_>> = orders.iter().map(Partitioner::new).collect();
            let tuples = orders.iter().map(|order| order.index.tuple());
            read_all(&database, tuples, budget, |part, tuple| cutters[part].push(tuple))?;
            Ok::<_, Error>((
                Some(cutters.into_iter().map(Partitioner::finish).collect()),
                processor_time() - began,
            ))
        };
        // Not among the scanners, where it could wait behind queries.
        let result = Workers::new(1).run(Deadline::new(MAX_TIMEOUT), read).await;
        let (readings, cost) =
            result.inspect_err(|cause| debug!("cannot read for the indexes: {cause}")).unwrap_or_default();
        self.finish(job, Input::Read { job, readings, cost });
    }

    pub(super) async fn sample(
        self: Arc<Self>,
        job: JobId,
        index: Arc<Index>,
        owners: usize,
        allowance: Duration,
    ) {
        let (database, seed) = (Arc::clone(&self.database), job.0 ^ lock(&self.core).me.0);
        let sample = move |budget: &Deadline| {
            let mut sampling = Sampling::new(&index, owners, seed);
            read_all(&database, [index.tuple()], budget, |_, tuple| sampling.push(tuple))
                .map(|()| sampling.finish())
        };
        let result = self.scanners.run(Deadline::new(allowance), sample).await;
        self.finish(job, Input::Sampled { job, result });
    }

    pub(super) async fn scan_copies(
        self: Arc<Self>,
        job: JobId,
        scan: Arc<Scan>,
        copies: IndexTuples,
        allowance: Duration,
    ) {
        let run = move |budget: &Deadline| match copies.scan(&scan, budget)? {
            rows if rows.size() > MAX_COPIED_BYTES => {
                Err(Error::Limit("too many rows for a message".to_owned()))
            }
            rows => rows.batches().collect::<Result<_, _>>().map(Scanned::Inline),
        };
        let result = self.scanners.run(Deadline::new(allowance), run).await;
        self.finish(job, Input::Scanned { job, result });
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
                move |spell: &Deadline| Ok::<_, Error>(await_change(&database, known.as_ref(), spell));
            let version = worker.run(Deadline::new(WATCH_SPELL), watch).await.ok();
            if version.is_none() || version != seen {
                seen = version;
                sleep(FILE_TIME_GRAIN).await;
                self.input(Input::Changed);
            }
        }
    }
}

/// The file's version, once it is not the `known` one or the spell is over. The waiting is done on the worker's
/// thread, since handing each look over and back would take three times as many wakings.
fn await_change(database: &Database, known: Option<&DataVersion>, spell: &Deadline) -> DataVersion {
    loop {
        std::thread::sleep(POLL_INTERVAL - FILE_TIME_GRAIN);
        let version = database.version();
        if known != Some(&version) || spell.remaining().is_zero() {
            return version;
        }
    }
}

/// Hands over every row of these tables, from one snapshot, each with its table's place in the list.
fn read_all(
    database: &Database,
    tables: impl IntoIterator<Item = Table>,
    budget: &Deadline,
    mut take: impl FnMut(usize, Row<'_>),
) -> Result<(), Error> {
    let (rows, _) = database.scan(&Scan::of_all_rows(tables), budget)?;
    rows.batches().try_for_each(|batch| {
        batch.map(|batch| batch.rows.iter().for_each(|row| take(batch.part as usize, row)))
    })
}
