//! Runs the followed queries that await this owner, and leaves each result in its metadata. Its replica set then keeps
//! that for the coordinator, like any other part.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, WallTime};
use trawl_replica::{HintedResult, Replicas};
use trawl_sql::{Audience, Error};

use super::FollowLists;
use crate::env::Env;
use crate::interface::{Effect, FollowSpec, Output, Work};
use crate::scatter::MAX_TIMEOUT;
use crate::wire::JobId;

/// How long to wait before running a query again that met a lock or ran out of time.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// A coordinator, and its number for the query.
type Follow = (PeerId, u64);

#[derive(Default)]
pub(crate) struct Hints {
    /// The lists' digest at the last look through them, and when to look again even if that stays. `None` for at once.
    looked: Option<(u64, WallTime)>,
    running: Option<(JobId, Follow)>,
    /// Queries that this owner has run. If that left no hint, the coordinator must ask it directly.
    finished: BTreeSet<Follow>,
}

impl Hints {
    pub(crate) fn tick(&mut self, env: &mut Env, lists: &FollowLists, replicas: &mut Replicas) {
        let (me, now) = (env.me, env.wall_time());
        if self.running.is_some()
            || self.looked.is_some_and(|(digest, next)| digest == lists.digest() && now < next)
        {
            return;
        }
        let awaiting = lists.all().filter(|(_, spec)| spec.expires > now && spec.awaited.contains(&me));
        let open: Vec<(Follow, &FollowSpec)> =
            awaiting.map(|(coordinator, spec)| ((coordinator, spec.number), spec)).collect();
        let is_open = |follow: &Follow| open.iter().any(|(other, _)| other == follow);
        let next_expiry = open.iter().map(|(_, spec)| spec.expires).min().unwrap_or(WallTime(u64::MAX));
        self.looked = Some((lists.digest(), next_expiry));
        self.finished.retain(is_open);
        replicas.retain_hints(|hint| is_open(&hint.query));

        let is_hinted =
            |follow| replicas.metadata(me).is_some_and(|own| own.hints().any(|hint| hint.query == follow));
        if let Some((follow, spec)) =
            open.iter().find(|(follow, _)| !self.finished.contains(follow) && !is_hinted(*follow))
        {
            let query = env.new_query();
            self.running = Some((
                env.run(
                    query,
                    Work::Scan(Arc::clone(&spec.scan), Audience::Everyone),
                    spec.timeout.min(MAX_TIMEOUT),
                ),
                *follow,
            ));
        }
    }

    /// This owner's grants have changed.
    pub(crate) fn start_again(&mut self, env: &mut Env) {
        std::mem::take(self).running.into_iter().for_each(|(job, _)| env.emit(Effect::Abandon(job)));
    }

    pub(crate) fn awaits(&self, job: JobId) -> bool {
        self.running.is_some_and(|(running, _)| running == job)
    }

    pub(crate) fn on_done(&mut self, env: &mut Env, replicas: &mut Replicas, result: Result<Output, Error>) {
        let Some((job, follow)) = self.running.take() else { return };
        match result {
            Ok(Output::Rows(batches)) => replicas.add_hint(HintedResult { query: follow, batches }),
            Ok(Output::Denied) => {}
            Ok(_) => env.emit(Effect::Discard(job.spill())),
            Err(error) if error.is_statements_fault() => {}
            Err(_) => {
                return self.looked =
                    self.looked.map(|(digest, _)| (digest, env.wall_time() + RETRY_INTERVAL));
            }
        }
        self.finished.insert(follow);
        self.looked = None;
    }
}
