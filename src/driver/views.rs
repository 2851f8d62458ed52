//! Views' work on SQLite.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trawl_node::{Input, JobId, MAX_TIMEOUT};
use trawl_sql::{Deadline, Error, ReplicaId, ReplicaOp, ReplicaOpResult, ReplicaSource, Scan};

use super::Driver;
use super::clock::processor_time;
use crate::util::lock;

impl Driver {
    pub(super) async fn do_chore(self: Arc<Self>, copy: ReplicaId, chore: ReplicaOp) {
        let (driver, is_packing) = (Arc::clone(&self), matches!(chore, ReplicaOp::Pack { .. }));
        let work = move |budget: &Deadline| {
            let began = processor_time();
            driver.store.set_budget(driver.disk_budget.saturating_sub(driver.state.size()));
            let done =
                driver.store.run(copy, chore, |view| Ok(driver.database.scan(&view.scan(), budget)?.0));
            Ok::<_, Error>((done, processor_time() - began))
        };
        let (done, cost) =
            self.copyists.run(Deadline::new(MAX_TIMEOUT), work).await.unwrap_or_else(|error| {
                (
                    if is_packing {
                        ReplicaOpResult::Packed(Err(error))
                    } else {
                        ReplicaOpResult::Holds(Err(error))
                    },
                    Duration::ZERO,
                )
            });
        lock(&self.core).last_work = Some(Instant::now());
        self.input(Input::Copied { copy, done, cost });
    }

    pub(super) async fn stand_in(
        self: Arc<Self>,
        job: JobId,
        scan: Arc<Scan>,
        roles: Vec<ReplicaSource>,
        allowance: Duration,
    ) {
        let driver = Arc::clone(&self);
        let result = self
            .scanners
            .run(Deadline::new(allowance), move |budget| driver.store.scan(&scan, &roles, budget))
            .await;
        self.hand_in(job, result);
    }
}
