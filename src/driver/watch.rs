//! The watch on the owner's file, which another program may change at any time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};
use tokio::time::sleep;
use tracing::debug;
use trawl_model::Table;
use trawl_node::{Input, MAX_TIMEOUT, Request};
use trawl_sql::{Budget, Error, Surveyor};

use super::{Driver, Pending, wall_time};
use crate::workers::Workers;
use crate::{beat, lock};

const SURVEY_RETRY: Duration = Duration::from_secs(15);
const IDLE: Duration = Duration::from_secs(10);
const SCHEMA_READ_TIME: Duration = Duration::from_secs(2);
/// File times are coarse: a write within this of a look might not change what the next look sees.
pub(super) const FILE_TIME_GRAIN: Duration = Duration::from_millis(20);
/// After a survey the peer rests this many times as long, so surveys take at most 5% of a core.
const SURVEY_REST: u32 = 20;

impl Driver {
    /// Tells every peer what this one's shared tables look like now.
    pub(crate) async fn publish_tables(self: &Arc<Self>) -> Result<Pending, Error> {
        let _in_order = self.publishing.lock().await;
        let tables = self.read_tables().await?;
        Ok(self.request(Request::Publish(tables.into())))
    }

    pub(super) async fn publish_in_background(self: &Arc<Self>) {
        if let Ok(pending) = self.publish_tables().await {
            tokio::spawn(pending.reply());
        }
    }

    async fn read_tables(&self) -> Result<Vec<Table>, Error> {
        let database = Arc::clone(&self.database);
        self.scanners.run(Budget::new(SCHEMA_READ_TIME), move |budget| database.shared_tables(budget)).await
    }

    /// Once no query has come for a while, the pages that the last ones read are given back.
    fn tidy_if_idle(&self) {
        if lock(&self.core).last_work.take_if(|last| last.elapsed() > IDLE).is_some() {
            self.database.shrink();
            self.store.shrink();
            crate::memory::release_unused();
        }
    }

    pub(super) async fn keep_house(self: Arc<Self>) {
        let mut checked = None;
        loop {
            beat::every(1).await;
            self.input(Input::Clock(wall_time()));
            self.parcels.drop_expired();
            self.tidy_if_idle();
            // With a rollback journal even a glance takes a lock, so look only after a change.
            let mark = Some(self.database.file_mark());
            if mark == checked {
                continue;
            }
            sleep(FILE_TIME_GRAIN).await;
            match self.read_tables().await {
                Ok(tables) if lock(&self.core).has_published(&tables) => checked = mark,
                Ok(_) => self.publish_in_background().await,
                Err(cause) => debug!("cannot check the shared tables: {cause}"),
            }
        }
    }

    /// Summarises the shared tables again whenever the file or the choice of tables has changed.
    pub(super) async fn keep_surveying(self: Arc<Self>) {
        let (worker, surveyor) = (Workers::new(1), Arc::new(std::sync::Mutex::new(Surveyor::default())));
        let mut surveyed = None;
        loop {
            let mark = Some((self.database.file_mark(), self.database.shared(), self.database.mappings()));
            if mark != surveyed {
                sleep(FILE_TIME_GRAIN).await;
                let (database, surveyor) = (Arc::clone(&self.database), Arc::clone(&surveyor));
                let survey = move |budget: &Budget| {
                    let began = processor_time();
                    lock(&surveyor)
                        .survey(&database, budget)
                        .map(|surveys| (surveys, processor_time() - began))
                };
                match worker.run(Budget::new(MAX_TIMEOUT), survey).await {
                    Ok((surveys, cost)) => {
                        self.input(Input::Surveyed(surveys));
                        lock(&self.core).last_work = Some(Instant::now());
                        surveyed = mark;
                        sleep(cost * SURVEY_REST).await;
                    }
                    Err(cause) => {
                        debug!("cannot summarise the shared tables: {cause}");
                        sleep(SURVEY_RETRY).await;
                    }
                }
            }
            beat::every(1).await;
        }
    }
}

/// Of the calling thread. Unlike the clock, it leaves out waiting for a lock or for a busy machine.
pub(super) fn processor_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
