//! The watch on the owner's file, which another program may change at any time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{debug, warn};
use trawl_model::WallTime;
use trawl_node::{Input, MAX_TIMEOUT, Request};
use trawl_sql::{Analyzer, Deadline, Error, SharedTables};

use super::clock::processor_time;
use super::{Clocks, Driver, Pending, Workers};
use crate::util::{beat, lock, memory, on_file_thread, spawn};

const ANALYZE_RETRY: Duration = Duration::from_secs(15);
const IDLE: Duration = Duration::from_secs(10);
const SCHEMA_READ_TIME: Duration = Duration::from_secs(2);
/// File times are coarse: a write within this of a look might not change what the next look sees.
pub(super) const FILE_TIME_GRAIN: Duration = Duration::from_millis(20);
/// After analyzing the peer rests this many times as long, so that takes at most 5% of a core.
const ANALYZE_REST: u32 = 20;

impl Driver {
    /// Tells every peer what this one's shared tables look like now. The operator has just shared or unshared the
    /// `confirmed` one.
    pub(crate) async fn publish_tables(
        self: &Arc<Self>,
        confirmed: Option<String>,
    ) -> Result<Pending, Error> {
        let _in_order = self.publishing.lock().await;
        let shared = self.read_tables().await?;
        Ok(self.request(Request::Publish { shared, confirmed }))
    }

    pub(super) async fn publish_in_background(self: &Arc<Self>) {
        if let Ok(pending) = self.publish_tables(None).await {
            spawn(pending.unaware());
        }
    }

    async fn read_tables(&self) -> Result<SharedTables, Error> {
        let database = Arc::clone(&self.database);
        self.scanners
            .run(Deadline::new(SCHEMA_READ_TIME), move |deadline| database.shared_tables(deadline))
            .await
    }

    /// Once no query has come for a while, the pages that the last ones read are given back.
    fn tidy_if_idle(self: &Arc<Self>) {
        if lock(&self.core).last_work.take_if(|last| last.elapsed() > IDLE).is_some() {
            let driver = Arc::clone(self);
            // Not at a low priority, since it holds the allocator's locks.
            drop(on_file_thread(move || {
                driver.store.shrink();
                memory::release_unused();
            }));
        }
    }

    pub(super) async fn keep_house(self: Arc<Self>) {
        let mut checked = None;
        loop {
            beat::every(1).await;
            self.read_clock();
            self.spills.drop_expired();
            self.database.drop_expired();
            self.tidy_if_idle();
            // With a rollback journal even a glance takes a lock, so look only after a change.
            let version = Some(self.database.version());
            if version == checked {
                continue;
            }
            sleep(FILE_TIME_GRAIN).await;
            let read = self.read_tables().await;
            self.note_database_trouble(read.as_ref().err());
            match read {
                Ok(tables) if lock(&self.core).has_published(&tables) => checked = version,
                Ok(_) => self.publish_in_background().await,
                Err(_) => checked = None,
            }
        }
    }

    pub(super) fn read_clock(self: &Arc<Self>) {
        let reading = lock(&self.calendar).read(Clocks::now());
        if self.inspect(|node| !node.views().is_idle()) && lock(&self.calendar).is_due(reading) {
            self.store_first(&mut lock(&self.core), move |state| state.save_clock(reading));
        }
        self.input(Input::Clock { wall_time: reading.wall_time, setback: reading.setback });
    }

    /// What the machine's clock, as it is set now, read at this time of the views' calendar.
    pub(crate) fn to_wall_time(&self, time: WallTime) -> WallTime {
        time.before(lock(&self.calendar).read(Clocks::now()).setback)
    }

    pub(crate) fn database_trouble(&self) -> Option<String> {
        lock(&self.database_trouble).clone()
    }

    fn note_database_trouble(&self, error: Option<&Error>) {
        let trouble = error.filter(|error| **error != Error::Timeout).map(Error::to_string);
        let before = std::mem::replace(&mut *lock(&self.database_trouble), trouble.clone());
        if let Some(Error::Storage(cause)) = error.filter(|_| before != trouble) {
            warn!("queries will report this owner as missing: {cause}");
        }
    }

    /// Summarises the shared tables again whenever the file or the choice of tables has changed.
    pub(super) async fn keep_analyzing(self: Arc<Self>) {
        let (worker, analyzer) = (Workers::new(1), Arc::new(std::sync::Mutex::new(Analyzer::default())));
        let mut analyzed = None;
        loop {
            let version = Some(self.database.version());
            if version != analyzed {
                sleep(FILE_TIME_GRAIN).await;
                let (database, analyzer) = (Arc::clone(&self.database), Arc::clone(&analyzer));
                let analyze = move |deadline: &Deadline| {
                    let began = processor_time();
                    lock(&analyzer)
                        .analyze(&database, deadline)
                        .map(|stats| (stats, processor_time() - began))
                };
                match worker.run(Deadline::new(MAX_TIMEOUT), analyze).await {
                    Ok((stats, cost)) => {
                        self.input(Input::Analyzed(stats));
                        lock(&self.core).last_work = Some(Instant::now());
                        analyzed = version;
                        sleep(cost * ANALYZE_REST).await;
                    }
                    Err(cause) => {
                        debug!("cannot summarise the shared tables: {cause}");
                        sleep(ANALYZE_RETRY).await;
                    }
                }
            }
            beat::every(1).await;
        }
    }
}
