//! This peer's followed queries, as their last checkpoints have left them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::watch;
use tracing::warn;
use trawl_model::{PeerId, WallTime};
use trawl_node::{FollowCheckpoint, FollowState as Progress, MAX_TIMEOUT};
use trawl_sql::{Deadline, Error};

use super::completeness;
use super::follow_file::{FollowFile, Record};
use crate::driver::{Checkpoint, FollowStore, Task, Workers};
use crate::frontend::api::{Completeness, Follow, FollowState};
use crate::util::lock;

/// Every peer stores the queries that are waiting, so they are few.
const MAX_WAITING: usize = 16;
const MAX_KEPT: usize = 256;
const WRITERS: usize = 4;

pub(crate) struct Follows {
    folder: PathBuf,
    me: PeerId,
    kept: Mutex<BTreeMap<u64, watch::Sender<Record>>>,
    writers: Workers,
}

impl Follows {
    pub(crate) fn load(folder: PathBuf, me: PeerId) -> anyhow::Result<Self> {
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
            if record.coordinator != me {
                let aside = path.with_extension(format!("db.of-{}", record.coordinator));
                std::fs::rename(&path, &aside).with_context(cannot_read)?;
                warn!("a followed query of an earlier identity has been set aside as {}", aside.display());
                continue;
            }
            kept.insert(record.follow.id, watch::Sender::new(record));
        }
        Ok(Self { folder, me, kept: Mutex::new(kept), writers: Workers::new(WRITERS) })
    }

    /// For the coordinator to go on from.
    pub(crate) fn waiting(&self) -> Vec<(u64, FollowCheckpoint)> {
        let resume =
            |Record { follow, plan, number, timeout, awaited, counted, matched, warnings, .. }| {
                let checkpoint = FollowCheckpoint {
                    plan: Arc::new(plan),
                    number,
                    timeout,
                    expires: WallTime(follow.expires_at),
                    awaited,
                    counted,
                    missing: follow.completeness.missing.len(),
                    matched,
                    warnings,
                    state: Progress::Waiting,
                    revision: follow.revision,
                };
                (follow.id, checkpoint)
            };
        let kept = lock(&self.kept);
        let records = kept.values().map(|record| record.borrow().clone());
        records.filter(|record| record.follow.state == FollowState::Waiting).map(resume).collect()
    }

    pub(super) fn list(&self, is_wanted: impl Fn(&Record) -> bool) -> Vec<Follow> {
        let kept = lock(&self.kept);
        let wanted = kept.values().map(watch::Sender::borrow).filter(|record| is_wanted(record));
        wanted.map(|record| record.follow.clone()).collect()
    }

    pub(super) fn file(&self, id: u64) -> FollowFile {
        FollowFile(self.folder.join(format!("{id}.db")))
    }

    pub(super) fn watch(&self, id: u64) -> Option<watch::Receiver<Record>> {
        lock(&self.kept).get(&id).map(watch::Sender::subscribe)
    }

    pub(super) async fn remove(&self, id: u64) -> Result<(), Error> {
        self.file(id).remove().await.map(|()| drop(lock(&self.kept).remove(&id)))
    }

    pub(super) fn check_room(&self) -> Result<(), Error> {
        let kept = lock(&self.kept);
        let waiting = kept.values().filter(|record| record.borrow().follow.state == FollowState::Waiting);
        if waiting.count() >= MAX_WAITING || kept.len() >= MAX_KEPT {
            return Err(Error::Limit(format!(
                "a peer keeps {MAX_KEPT} followed queries, of which {MAX_WAITING} may be waiting; \
                 see `trawl follow list`, and cancel some"
            )));
        }
        Ok(())
    }

    /// The `known` completeness stands unless there has been a round.
    fn record(
        &self,
        Checkpoint { id, progress, round, .. }: &Checkpoint,
        (sql, user): (String, Option<String>),
        known: Completeness,
    ) -> Record {
        let FollowCheckpoint {
            plan,
            number,
            timeout,
            expires,
            awaited,
            counted,
            matched,
            warnings,
            state,
            revision,
            ..
        } = FollowCheckpoint::clone(progress);
        let (state, error) = match state {
            Progress::Waiting => (FollowState::Waiting, None),
            Progress::Complete => (FollowState::Complete, None),
            Progress::Expired => (FollowState::Expired, None),
            Progress::Failed(cause) => (FollowState::Failed, Some(cause)),
        };
        let completeness =
            round.as_ref().map_or(known, |round| completeness::of(counted.len(), matched, &round.missing));
        let follow = Follow { id: *id, sql, state, revision, expires_at: expires.0, completeness, error };
        Record {
            follow,
            coordinator: self.me,
            plan: Arc::unwrap_or_clone(plan),
            number,
            timeout,
            awaited,
            counted,
            matched,
            warnings,
            user,
        }
    }
}

impl FollowStore for Follows {
    fn create(&self, sql: String, first: Checkpoint) -> BoxFuture<'_, Result<(), Error>> {
        async move {
            let user = Task::current().and_then(|task| task.about.user.clone());
            let (id, record) = (first.id, self.record(&first, (sql, user), completeness::of(0, None, &[])));
            let file = self.file(id);
            let create = move |_: &Deadline| file.create(&record, &first.rows).map(|()| record);
            let record = self.writers.run(Deadline::new(MAX_TIMEOUT), create).await?;
            if let Err(full) = self.check_room() {
                let _ = self.file(id).remove().await;
                return Err(full);
            }
            lock(&self.kept).insert(id, watch::Sender::new(record));
            Ok(())
        }
        .boxed()
    }

    fn update(&self, next: Checkpoint) -> BoxFuture<'_, Result<(), Error>> {
        async move {
            // Otherwise it has just been cancelled.
            let Some(watched) = self.watch(next.id) else { return Ok(()) };
            let (known, user) = (watched.borrow().follow.clone(), watched.borrow().user.clone());
            let mut record = self.record(&next, (known.sql, user), known.completeness);
            // A round that has only renewed the estimates is not worth a write.
            if (record.follow.revision, record.follow.state) != (known.revision, known.state) {
                let file = self.file(known.id);
                let save = move |_: &Deadline| file.save(&record, &next.rows).map(|()| record);
                record = self.writers.run(Deadline::new(MAX_TIMEOUT), save).await?;
            }
            lock(&self.kept).entry(known.id).and_modify(|kept| drop(kept.send_replace(record)));
            Ok(())
        }
        .boxed()
    }
}
