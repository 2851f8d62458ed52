//! The slow work that the node asks for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::debug;
use trawl_node::{Input, JobId, Priority, RequestId, Scanned, SpillRef};
use trawl_sql::{CubePartition, Deadline, Error, Scan, SharedTables, Spool};

use super::clock::processor_time;
use super::pace::{INSTANT_BUDGET, QUICK};
use super::parcels::{self, FetchError};
use super::{Core, Driver};
use crate::util::lock;

impl Driver {
    pub(super) async fn scan(
        self: Arc<Self>,
        job: JobId,
        scan: Arc<Scan>,
        allowance: Duration,
        lot: Priority,
    ) {
        let budget = Deadline::new(allowance);
        let scanned = match self.scan_at_once(&scan) {
            Some(scanned) => Ok(scanned),
            None => {
                let driver = Arc::clone(&self);
                self.scanners.run_by_lot(lot, budget, move |budget| driver.scan_timed(&scan, budget)).await
            }
        };
        // The asker learns of a changed table from this peer's catalog, so that must be current first.
        if scanned.as_ref().is_ok_and(|(_, tables)| !lock(&self.core).has_published(tables)) {
            self.publish_in_background().await;
        }
        self.hand_in(job, scanned.map(|(rows, _)| rows));
    }

    /// The result, if it can be had at once and needs no more than handing in.
    pub(super) fn scan_on_the_spot(&self, core: &mut Core, job: JobId, scan: &Scan) -> Option<Input> {
        let (rows, _) = self.scan_at_once(scan).filter(|(_, tables)| core.has_published(tables))?;
        core.last_work = Some(Instant::now());
        Some(self.wrap_up(job, Ok(rows)))
    }

    /// Whatever goes wrong here, the attempt on a thread will meet it again or get past it.
    fn scan_at_once(&self, scan: &Scan) -> Option<(Spool, SharedTables)> {
        self.pace.is_quick(scan).then_some(())?;
        let budget = Deadline::new(INSTANT_BUDGET);
        let scanned = self.database.scan_if_ready(scan, &budget).ok();
        self.pace.note(scan, scanned.is_some() && !budget.remaining().is_zero());
        scanned
    }

    fn scan_timed(&self, scan: &Scan, budget: &Deadline) -> Result<(Spool, SharedTables), Error> {
        let (began, scanned) = (processor_time(), self.database.scan(scan, budget));
        self.pace.note(scan, scanned.is_ok() && processor_time() - began < QUICK);
        scanned
    }

    pub(super) async fn work(self: Arc<Self>, job: JobId, work: Arc<CubePartition>, allowance: Duration) {
        let result = self.scanners.run(Deadline::new(allowance), move |budget| work.run(budget)).await;
        self.hand_in(job, result);
    }

    pub(super) fn hand_in(self: &Arc<Self>, job: JobId, result: Result<Spool, Error>) {
        self.finish(job, self.wrap_up(job, result));
    }

    fn wrap_up(&self, job: JobId, result: Result<Spool, Error>) -> Input {
        let result = result.and_then(|rows| {
            if rows.is_small() {
                return rows.batches().collect::<Result<_, _>>().map(Scanned::Inline);
            }
            let size = rows.size();
            self.parcels.keep(job, rows);
            Ok(Scanned::Parked { size })
        });
        Input::Scanned { job, result }
    }

    pub(super) fn finish(self: &Arc<Self>, job: JobId, result: Input) {
        let mut core = lock(&self.core);
        core.last_work = Some(Instant::now());
        core.jobs.remove(&job);
        self.feed(&mut core, result);
    }

    /// `addresses` is `None` for a parcel that this peer holds.
    pub(super) async fn fetch(
        self: Arc<Self>,
        job: JobId,
        request: RequestId,
        parcel: SpillRef,
        addresses: Option<Vec<String>>,
        patience: Duration,
    ) {
        let fetched = match addresses {
            Some(addresses) => {
                parcels::fetch(self.net.open(parcel.holder, addresses), parcel.id, patience).await
            }
            None => self.parcels.take(parcel.id).await.ok_or(std::io::ErrorKind::NotFound.into()),
        };
        let mut core = lock(&self.core);
        core.jobs.remove(&job);
        let input = match fetched {
            Ok(rows) => {
                core.requests.entry(request).and_modify(|waiter| waiter.parcels.push(rows));
                Input::Fetched { job, succeeded: true }
            }
            Err(FetchError::Remote(cause)) => {
                debug!(holder = %parcel.holder, "cannot fetch a parcel: {cause}");
                Input::Fetched { job, succeeded: false }
            }
            Err(FetchError::Local(cause)) => {
                if let Some(waiter) = core.requests.remove(&request) {
                    let _ = waiter.reply.send(Err(cause));
                }
                Input::Cancel(request)
            }
        };
        self.feed(&mut core, input);
    }
}
