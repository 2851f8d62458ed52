//! Queries that wait: the asker's side.
//!
//! Such a query runs in rounds, each for just the owners that no earlier round has counted. An owner that
//! is online answers itself; for one that came and went, its replica set hands over what it deposited.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use tokio::sync::watch;
use tracing::warn;
use trawl_model::{PeerId, WallTime};
use trawl_node::{Audience, Catalog, FollowSpec, MAX_TIMEOUT, Missing, Outcome, Reason, Request, codec};
use trawl_sql::{Deadline, Query, Spool, StatementKind, classify};

use super::follow_file::{FollowFile, Record};
use super::{Reply, Service, Statement, completeness};
use crate::driver::wall_time;
use crate::frontend::api::{Follow, FollowState, Stats, Status, Summary};
use crate::frontend::error::Error;
use crate::util::{lock, spawn};

const DAY: Duration = Duration::from_secs(24 * 3600);
const MAX_EXPIRY: Duration = Duration::from_secs(30 * DAY.as_secs());
/// How long after its expiry a query's answer can still be read.
const RETENTION: Duration = Duration::from_secs(7 * DAY.as_secs());
/// Every peer stores the queries that are waiting, so they are few and small.
const MAX_WAITING: usize = 16;
const MAX_SCAN_BYTES: usize = 64 * 1024;
const MAX_KEPT: usize = 256;
const ROUND_INTERVAL: Duration = Duration::from_secs(2);
/// Added to that for each missing owner, as each costs its replica set a message.
const INTERVAL_PER_OWNER: Duration = Duration::from_millis(20);
/// Rounds slow down to this while an owner is there but cannot answer.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
const LONG_POLL: Duration = Duration::from_secs(20);

pub(super) struct Follows {
    folder: PathBuf,
    /// Dropping a sender ends that query's rounds.
    kept: Mutex<BTreeMap<u64, watch::Sender<Record>>>,
}

impl Follows {
    pub(super) fn load(folder: PathBuf, me: PeerId) -> anyhow::Result<Self> {
        let mut kept = BTreeMap::new();
        let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "db")) {
            let cannot_read = || {
                format!(
                    "cannot read the stored query {}; delete that file to go on without it",
                    path.display()
                )
            };
            let record = FollowFile(path.clone()).record().with_context(cannot_read)?;
            if record.asker != me {
                let aside = path.with_extension(format!("db.of-{}", record.asker));
                std::fs::rename(&path, &aside).with_context(cannot_read)?;
                warn!("a followed query of an earlier identity has been set aside as {}", aside.display());
                continue;
            }
            kept.insert(record.follow.id, watch::Sender::new(record));
        }
        Ok(Self { folder, kept: Mutex::new(kept) })
    }

    fn file(&self, id: u64) -> FollowFile {
        FollowFile(self.folder.join(format!("{id}.db")))
    }

    fn watch(&self, id: u64) -> Result<watch::Receiver<Record>, Error> {
        lock(&self.kept).get(&id).map(watch::Sender::subscribe).ok_or_else(|| not_found(id))
    }

    fn standing(&self) -> Vec<FollowSpec> {
        let standing = |record: &Record| {
            let (number, timeout, awaited) = (record.number, record.timeout, record.awaited.clone());
            let scan = record.plan.scan().filter(|_| record.follow.state == FollowState::Waiting)?;
            Some(FollowSpec {
                number,
                scan: Arc::new(scan.clone()),
                timeout,
                awaited,
                expires: WallTime(record.follow.expires_at),
            })
        };
        lock(&self.kept).values().filter_map(|record| standing(&record.borrow())).collect()
    }

    fn check_room(&self) -> Result<(), trawl_sql::Error> {
        if self.standing().len() >= MAX_WAITING || lock(&self.kept).len() >= MAX_KEPT {
            return Err(trawl_sql::Error::Limit(format!(
                "a peer keeps {MAX_KEPT} followed queries, of which {MAX_WAITING} may be waiting; \
                 see `trawl follow list`, and cancel some"
            )));
        }
        Ok(())
    }
}

impl Record {
    fn count(&mut self, outcome: &Outcome) {
        self.counted.extend(&outcome.answered);
        self.matched = self.matched.zip(outcome.matched).map(|(before, more)| before.saturating_add(more));
        let before = std::mem::replace(
            &mut self.follow.completeness,
            completeness::of(self.counted.len(), self.matched, &outcome.missing),
        );
        self.follow.revision +=
            u64::from(!outcome.answered.is_empty() || before.missing.len() != outcome.missing.len());
        if self.follow.completeness.status == Status::Complete {
            self.follow.state = FollowState::Complete;
        }
    }

    /// An owner that has left cannot be taken out of rows that were combined, and may be back under another
    /// identity with the same rows.
    fn start_over(&mut self, number: u64, everyone: &[Missing]) {
        (self.number, self.counted, self.matched) = (number, Vec::new(), Some(0));
        self.awaited = everyone.iter().filter_map(|missing| missing.owner).collect();
        self.follow.completeness = completeness::of(0, None, everyone);
        self.follow.revision += 1;
    }

    fn end(&mut self, state: FollowState, error: Option<String>) {
        (self.follow.state, self.follow.error) = (state, error);
        self.follow.revision += 1;
    }
}

impl Service {
    /// Runs the first round, and stores the query here and in the network.
    pub(crate) async fn follow(
        self: &Arc<Self>,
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
        let (query, collected) = self.collect(&statement).await?;
        if !codec::encode(&query.plan().scan()).is_ok_and(|bytes| bytes.len() <= MAX_SCAN_BYTES) {
            let limit =
                format!("a followed query may take {} KiB with its parameters", MAX_SCAN_BYTES / 1024);
            return Err(trawl_sql::Error::Limit(limit).into());
        }
        let (outcome, rows) = collected
            .ok_or_else(|| {
                Error::BadRequest("the query reads no table, so there is nothing to wait for".to_owned())
            })?
            .into_rows()
            .await?;
        let id = self.driver.state.update_settings(|settings| {
            settings.last_follow += 1;
            settings.last_follow
        });
        let id = id.await.map_err(|cause| trawl_sql::Error::Storage(format!("{cause:#}")))?;
        let (state, expires_at, completeness) =
            (FollowState::Waiting, (wall_time() + expiry).0, completeness::of(0, None, &[]));
        let mut record = Record {
            follow: Follow {
                id,
                sql: statement.sql,
                state,
                revision: 1,
                expires_at,
                completeness,
                error: None,
            },
            asker: self.me,
            warnings: query.warnings(&self.schema()),
            plan: query.plan().clone(),
            number: new_number()?,
            timeout: statement.timeout,
            awaited: outcome.missing.iter().filter_map(|missing| missing.owner).collect(),
            counted: Vec::new(),
            matched: Some(0),
        };
        record.count(&outcome);
        // From here it must not matter whether the client stays.
        let stored = spawn(Arc::clone(self).keep(record, rows)).await;
        stored.unwrap_or_else(|cause| Err(trawl_sql::Error::Storage(cause.to_string()).into()))
    }

    async fn keep(self: Arc<Self>, record: Record, rows: Vec<Spool>) -> Result<Follow, Error> {
        let (follow, file) = (record.follow.clone(), self.follows.file(record.follow.id));
        let record = self
            .queries
            .run(Deadline::new(MAX_TIMEOUT), move |_| file.create(&record, &rows).map(|()| record))
            .await?;
        if let Err(full) = self.follows.check_room() {
            let _ = self.follows.file(follow.id).remove().await;
            return Err(full.into());
        }
        lock(&self.follows.kept).insert(follow.id, watch::Sender::new(record));
        self.publish_follows().await;
        spawn(self.pursue(follow.id));
        Ok(follow)
    }

    /// Takes up the queries that were stored before a restart.
    pub(crate) fn resume_follows(self: &Arc<Self>) {
        for id in lock(&self.follows.kept).keys() {
            spawn(Arc::clone(self).pursue(*id));
        }
        let service = Arc::clone(self);
        spawn(async move { service.publish_follows().await });
    }

    async fn publish_follows(&self) {
        let standing = self.follows.standing();
        if self
            .driver
            .inspect(|node| node.catalog().get(self.me).is_some_and(|own| *own.follows != *standing))
        {
            let _ = self.driver.request(Request::Follow(standing.into())).reply().await;
        }
    }

    /// A query's whole life after its first round. It ends early if the query is cancelled.
    async fn pursue(self: Arc<Self>, id: u64) {
        let Ok(mut watched) = self.follows.watch(id) else { return };
        let mut record = watched.borrow().clone();
        let life = async {
            let mut interval = ROUND_INTERVAL;
            while record.follow.state == FollowState::Waiting {
                let is_struggling = self.advance(&mut record).await.unwrap_or_else(|cause| {
                    warn!("cannot advance followed query {id}: {cause}");
                    true
                });
                interval = if is_struggling { (interval * 2).min(LONGEST_INTERVAL) } else { ROUND_INTERVAL };
                let pause = interval + INTERVAL_PER_OWNER * record.follow.completeness.missing.len() as u32;
                tokio::time::sleep(
                    pause.min(WallTime(record.follow.expires_at).since(wall_time()).max(ROUND_INTERVAL)),
                )
                .await;
            }
            self.publish_follows().await;
            tokio::time::sleep((WallTime(record.follow.expires_at) + RETENTION).since(wall_time())).await;
            let _ = self.cancel_follow(id).await;
        };
        tokio::select! { () = life => {}, _ = watched.wait_for(|_| false) => {} }
    }

    /// One round. `record` changes only once that is on disk. Says whether some owner is there but failed.
    async fn advance(&self, record: &mut Record) -> Result<bool, trawl_sql::Error> {
        let mut next = record.clone();
        let (rows, is_struggling) = if wall_time().0 >= next.follow.expires_at {
            next.end(FollowState::Expired, None);
            Default::default()
        } else {
            self.run_round(&mut next).await?
        };
        if next.follow.revision != record.follow.revision || next.follow.state != record.follow.state {
            let file = self.follows.file(next.follow.id);
            next = self
                .queries
                .run(Deadline::new(MAX_TIMEOUT), move |_| file.save(&next, &rows).map(|()| next))
                .await?;
        }
        lock(&self.follows.kept)
            .entry(next.follow.id)
            .and_modify(|kept| drop(kept.send_replace(next.clone())));
        if std::mem::replace(record, next).number != record.number {
            self.publish_follows().await;
        }
        Ok(is_struggling)
    }

    /// Returns the rows of the owners that it has counted, and whether some owner is there but failed.
    async fn run_round(&self, record: &mut Record) -> Result<(Vec<Spool>, bool), trawl_sql::Error> {
        let mut counted: BTreeSet<PeerId> = record.counted.iter().copied().collect();
        let enrolled = || {
            self.driver
                .inspect(|node| node.catalog().entries().map(|entry| entry.id).collect::<BTreeSet<_>>())
        };
        let (owners, scan) = (
            enrolled().difference(&counted).copied().collect(),
            record.plan.scan().cloned().unwrap_or_default(),
        );
        let audience = Audience::Awaited { owners, number: record.number };
        let request = Request::Scan { scan: Arc::new(scan), timeout: record.timeout, audience };
        let (mut outcome, rows) = match self.driver.request(request).reply().await {
            Ok(collected) => collected.into_rows().await?,
            Err(cause) if cause.is_statements_fault() => {
                record.end(FollowState::Failed, Some(cause.to_string()));
                return Ok(Default::default());
            }
            Err(cause) => return Err(cause),
        };
        counted.extend(&outcome.answered);
        if outcome.missing.is_empty() {
            let all = self.call_on(Audience::Live, record.timeout).await?;
            outcome.missing = self.driver.inspect(|node| all.uncounted(&counted, node.catalog()));
        }
        if let Some(everyone) = self.driver.inspect(|node| after_a_removal(&counted, node.catalog())) {
            record.start_over(new_number()?, &everyone);
            return Ok(Default::default());
        }
        record.count(&outcome);
        if !outcome.answered.is_empty() {
            let mut warnings = record.plan.warnings(&self.schema());
            warnings.retain(|warning| !record.warnings.contains(warning));
            record.warnings.extend(warnings);
        }
        Ok((rows, outcome.missing.iter().any(|missing| missing.reason != Reason::Offline)))
    }

    pub(crate) fn follows(&self) -> Vec<Follow> {
        lock(&self.follows.kept).values().map(|record| record.borrow().follow.clone()).collect()
    }

    /// Waits a while for a revision beyond `after`, unless none can come.
    pub(crate) async fn await_follow(&self, id: u64, after: u64) -> Result<Follow, Error> {
        let mut watched = self.follows.watch(id)?;
        let is_news =
            |record: &Record| record.follow.revision > after || record.follow.state != FollowState::Waiting;
        let _ = tokio::time::timeout(LONG_POLL, watched.wait_for(is_news)).await;
        Ok(self.follows.watch(id)?.borrow().follow.clone())
    }

    pub(crate) async fn follow_answer(&self, id: u64) -> Result<Reply, Error> {
        let (began, file, latest) = (
            std::time::Instant::now(),
            self.follows.file(id),
            self.follows.watch(id)?.borrow().follow.clone(),
        );
        if let Some(cause) = latest.error {
            return Err(trawl_sql::Error::Sql(cause).into());
        }
        let (record, rows) = self.queries.run(Deadline::new(MAX_TIMEOUT), move |_| file.read()).await?;
        let Record { follow, plan, timeout, counted, warnings, .. } = record;
        let columns = plan.columns().to_vec();
        let rows = self
            .queries
            .run(Deadline::new(timeout), |budget| Query::resume(plan, budget)?.finish(vec![rows], budget))
            .await?;
        // For the same rows, what is in memory has the newer word on the missing.
        let completeness =
            Some(if latest.revision == follow.revision { latest } else { follow }.completeness);
        let stats = Some(Stats {
            cube: None,
            owners_asked: counted.len(),
            messages: 0,
            elapsed_ms: began.elapsed().as_micros() as f64 / 1000.0,
        });
        Ok(Reply {
            table: Some((columns, rows)),
            summary: Summary { changes: None, completeness, stats, warnings },
        })
    }

    /// Withdraws the query from the network, and deletes its answer.
    pub(crate) async fn cancel_follow(self: &Arc<Self>, id: u64) -> Result<Follow, Error> {
        let follow = self.follows.watch(id)?.borrow().follow.clone();
        // From here it must not matter whether the client stays.
        let service = Arc::clone(self);
        let cancel = spawn(async move {
            service.follows.file(id).remove().await?;
            lock(&service.follows.kept).remove(&id);
            service.publish_follows().await;
            Ok(follow)
        });
        cancel.await.unwrap_or_else(|cause| Err(trawl_sql::Error::Storage(cause.to_string()).into()))
    }
}

/// Every owner as missing, if one that was counted is no owner any more.
fn after_a_removal(counted: &BTreeSet<PeerId>, catalog: &Catalog) -> Option<Vec<Missing>> {
    let everyone =
        || Outcome { answered: catalog.entries().map(|entry| entry.id).collect(), ..Outcome::default() };
    counted
        .iter()
        .any(|owner| catalog.is_removed(*owner))
        .then(|| everyone().uncounted(&BTreeSet::new(), catalog))
}

fn new_number() -> Result<u64, trawl_sql::Error> {
    getrandom::u64().map_err(|cause| trawl_sql::Error::Storage(cause.to_string()))
}

fn not_found(id: u64) -> Error {
    Error::NotFound(format!(
        "this peer has no followed query {id}; it may have been cancelled, see `trawl follow list`"
    ))
}
