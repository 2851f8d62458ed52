//! Views' work on SQLite.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trawl_node::{Input, MAX_TIMEOUT};
use trawl_sql::{Deadline, Error, ReplicaId, ReplicaOp, ReplicaOpResult};

use super::clock::processor_time;
use super::{Driver, Event};
use crate::util::lock;

impl Driver {
    pub(super) async fn run_replica_op(self: Arc<Self>, copy: ReplicaId, op: ReplicaOp) {
        let (driver, is_packing) = (Arc::clone(&self), matches!(op, ReplicaOp::Pack { .. }));
        if let ReplicaOp::Record(schema, _) = &op {
            let view = format!("the view {}", schema.view.name);
            self.audit.record(Event::scan(copy.owner, &schema.view.scan()).upkeep(&view));
        }
        let work = move |deadline: &Deadline| {
            let began = processor_time();
            driver.store.set_budget(driver.disk_budget.saturating_sub(driver.state.size()));
            let result = driver.store.run(copy, op, |view| {
                let rows = driver.database.scan_if_stable(&[view.scan()], deadline)?.pop().flatten();
                rows.ok_or_else(|| {
                    Error::Sql(format!(
                        "{} is an SQLite view here that reads the clock or a function such as random(), so no copy \
                         could be kept current; share the table behind it instead",
                        view.table.name
                    ))
                })
            });
            Ok::<_, Error>((result, processor_time() - began))
        };
        let (result, cost) = match self.replicators.run(Deadline::new(MAX_TIMEOUT), work).await {
            Ok(done) => done,
            Err(error) if is_packing => (ReplicaOpResult::Packed(Err(error)), Duration::ZERO),
            Err(error) => (ReplicaOpResult::Holds(Err(error)), Duration::ZERO),
        };
        lock(&self.core).last_work = Some(Instant::now());
        self.input(Input::Copied { copy, result, cost });
    }
}
