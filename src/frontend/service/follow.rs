//! Starting, reading and cancelling followed queries. Their rounds are the coordinator's.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use trawl_model::WallTime;
use trawl_node::{Goal, MAX_TIMEOUT, Request};
use trawl_sql::{Deadline, Query, StatementKind, classify};

use super::follow_file::Record;
use super::read::with_hint;
use super::running::supervise;
use super::{Caller, Reply, Service, Statement};
use crate::driver::{Listed, Purpose, wall_time};
use crate::frontend::api::{DetailedStats, DetailedSummary, Follow, FollowState, Stats};
use crate::frontend::error::Error;
use crate::util::spawn;

const DAY: Duration = Duration::from_secs(24 * 3600);
const MAX_EXPIRY: Duration = Duration::from_secs(30 * DAY.as_secs());
/// How long after its expiry a query's answer can still be read.
const RETENTION: Duration = Duration::from_secs(7 * DAY.as_secs());
const RETENTION_CHECK: Duration = Duration::from_secs(600);
const LONG_POLL: Duration = Duration::from_secs(20);

impl Service {
    /// Returns once the first round is stored here, and the network has been told of the query.
    pub(crate) async fn follow(
        &self,
        caller: &Caller,
        statement: Statement,
        expiry: Duration,
    ) -> Result<Follow, Error> {
        if classify(&statement.sql)? != StatementKind::Read {
            return Err(Error::BadRequest("only a SELECT can be followed".to_owned()));
        }
        if !(Duration::from_secs(1)..=MAX_EXPIRY).contains(&expiry) {
            return Err(Error::BadRequest("the expiry must be from 1 s to 30 days".to_owned()));
        }
        self.follows.check_room()?;
        let number = getrandom::u64().map_err(|cause| trawl_sql::Error::Storage(cause.to_string()))?;
        let goal = Goal::Follow { number, expires: wall_time() + expiry };
        let listed = self.begin(caller, Purpose::Select, None, Some(&statement.sql), Vec::new())?;
        let first_round = async {
            let pending = self.driver.request(Request::Query { statement: Arc::new(statement), goal });
            Ok(pending.reply().await.map_err(|error| with_hint(error, &self.schema()))?)
        };
        match supervise(&listed.task, first_round).await? {
            trawl_node::Reply::Followed(id) => Ok(self.watch_follow(caller, id)?.borrow().follow.clone()),
            _ => {
                Err(Error::BadRequest("the query reads no table, so there is nothing to wait for".to_owned()))
            }
        }
    }

    pub(crate) async fn delete_old_follows(self: Arc<Self>) {
        loop {
            for Follow { id, expires_at, .. } in self.follows(&Caller::Operator) {
                if WallTime(expires_at) + RETENTION <= wall_time() {
                    let _ = self.cancel_follow(&Caller::Operator, id).await;
                }
            }
            tokio::time::sleep(RETENTION_CHECK).await;
        }
    }

    pub(super) async fn cancel_follows_of(self: &Arc<Self>, user: &str) -> Result<(), Error> {
        for Follow { id, .. } in self.follows.list(|record| record.user.as_deref() == Some(user)) {
            self.cancel_follow(&Caller::Operator, id).await?;
        }
        Ok(())
    }

    pub(crate) fn follows(&self, caller: &Caller) -> Vec<Follow> {
        self.follows.list(|record| caller.oversees(record.user.as_deref()))
    }

    /// Waits a while for a revision beyond `after`, unless none can come.
    pub(crate) async fn await_follow(&self, caller: &Caller, id: u64, after: u64) -> Result<Follow, Error> {
        let mut watched = self.watch_follow(caller, id)?;
        let is_news =
            |record: &Record| record.follow.revision > after || record.follow.state != FollowState::Waiting;
        let _ = tokio::time::timeout(LONG_POLL, watched.wait_for(is_news)).await;
        Ok(self.watch_follow(caller, id)?.borrow().follow.clone())
    }

    pub(crate) async fn follow_answer(&self, caller: &Caller, id: u64) -> Result<(Reply, Listed), Error> {
        let latest = self.watch_follow(caller, id)?.borrow().follow.clone();
        let listed = self.begin(caller, Purpose::Select, None, Some(&latest.sql), Vec::new())?;
        let reply = supervise(&listed.task, self.finalize_follow(latest)).await?;
        listed.task.begin_sending();
        Ok((reply, listed))
    }

    async fn finalize_follow(&self, latest: Follow) -> Result<Reply, Error> {
        let (began, file) = (std::time::Instant::now(), self.follows.file(latest.id));
        if let Some(cause) = latest.error {
            return Err(trawl_sql::Error::Sql(cause).into());
        }
        let (record, rows) =
            self.driver.queries.run(Deadline::new(MAX_TIMEOUT), move |_| file.read()).await?;
        let Record { follow, plan, timeout, counted, warnings, .. } = record;
        let columns = plan.columns().to_vec();
        let owners_asked = plan.scan().map_or(0, |scan| self.count_concerned(scan, &counted));
        let rows = self
            .driver
            .queries
            .run(Deadline::new(timeout), |budget| Query::resume(plan, budget)?.finish(vec![rows], budget))
            .await?;
        // For the same rows, what is in memory has the newer word on the missing.
        let completeness =
            Some(if latest.revision == follow.revision { latest } else { follow }.completeness);
        let basic = Stats {
            cube: None,
            owners_asked,
            messages: 0,
            elapsed_ms: began.elapsed().as_micros() as f64 / 1000.0,
        };
        let stats = Some(DetailedStats { basic, bytes: 0 });
        Ok(Reply {
            table: Some((columns, rows)),
            summary: DetailedSummary { changes: None, completeness, stats, warnings },
        })
    }

    /// Withdraws the query from the network, and deletes its answer.
    pub(crate) async fn cancel_follow(self: &Arc<Self>, caller: &Caller, id: u64) -> Result<Follow, Error> {
        let follow = self.watch_follow(caller, id)?.borrow().follow.clone();
        // From here it must not matter whether the client stays.
        let service = Arc::clone(self);
        let cancel = spawn(async move {
            service.follows.remove(id).await?;
            service.driver.request(Request::CancelFollow(id)).reply().await?;
            Ok(follow)
        });
        cancel.await.unwrap_or_else(|cause| Err(trawl_sql::Error::Storage(cause.to_string()).into()))
    }

    fn watch_follow(&self, caller: &Caller, id: u64) -> Result<watch::Receiver<Record>, Error> {
        let is_visible = |record: &watch::Receiver<Record>| caller.oversees(record.borrow().user.as_deref());
        self.follows.watch(id).filter(is_visible).ok_or_else(|| {
            Error::NotFound(format!(
                "this peer has no followed query {id}; it may have been cancelled, see `trawl follow list`"
            ))
        })
    }
}
