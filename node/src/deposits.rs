//! The owner's side of queries that wait.
//!
//! An asker lists such a query in its catalog entry, so it reaches an awaited owner whenever that returns,
//! even if the asker is away. The owner runs it once, and leaves the result in its metadata. Its replica
//! set then keeps that for the asker, like any other part.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_replica::HintedResult;
use trawl_sql::{Error, Scan};

use crate::context::Context;
use crate::{Effect, JobId, Scanned};

/// How long to wait before running a query again that met a lock or ran out of time.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// A query that waits for owners.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FollowSpec {
    /// The asker's number for it, never reused.
    pub number: u64,
    pub scan: Arc<Scan>,
    pub timeout: Duration,
    pub awaited: Vec<PeerId>,
    pub expires: WallTime,
}

type Query = (PeerId, u64);

#[derive(Default)]
pub(crate) struct Deposits {
    /// When to look through the catalog again. The default is at once.
    next_look: WallTime,
    running: Option<(JobId, Query)>,
    /// Queries that this owner has run. If that left no deposit, the asker must ask it directly.
    finished: BTreeSet<Query>,
    /// Whether any query awaited this owner at the last look.
    is_awaited: bool,
}

impl Deposits {
    /// An entry has changed, which now lists these queries.
    pub(crate) fn on_entry(&mut self, me: PeerId, follows: &[FollowSpec]) {
        if self.is_awaited || follows.iter().any(|standing| standing.awaited.contains(&me)) {
            self.next_look = WallTime::default();
        }
    }

    pub(crate) fn tick(&mut self, context: &mut Context) {
        let (me, now) = (context.me, context.wall_time());
        if now < self.next_look || self.running.is_some() {
            return;
        }
        let listed = context
            .catalog
            .entries()
            .flat_map(|entry| entry.follows.iter().map(|s| ((entry.id, s.number), s)));
        let open: Vec<(Query, &FollowSpec)> =
            listed.filter(|(_, s)| s.expires > now && s.awaited.contains(&me)).collect();
        let is_open = |query: &Query| open.iter().any(|(other, _)| other == query);
        self.is_awaited = !open.is_empty();
        self.next_look =
            open.iter().map(|(_, standing)| standing.expires).min().unwrap_or(WallTime(u64::MAX));
        self.finished.retain(is_open);
        context.replicas.retain_hints(|deposit| is_open(&deposit.query));

        let is_deposited =
            |query| context.replicas.metadata(me).is_some_and(|own| own.hints().any(|d| d.query == query));
        let due = open.iter().find(|(query, _)| !self.finished.contains(query) && !is_deposited(*query));
        if let Some((query, scan, budget)) = due.map(|(query, s)| (*query, Arc::clone(&s.scan), s.timeout)) {
            let job = context.new_job();
            self.running = Some((job, query));
            let budget = budget.min(crate::MAX_TIMEOUT);
            context.emit(Effect::Scan { job, scan, budget, lot: crate::Priority::FIRST });
        }
    }

    pub(crate) fn is_running(&self, job: JobId) -> bool {
        self.running.is_some_and(|(running, _)| running == job)
    }

    pub(crate) fn on_scanned(&mut self, context: &mut Context, result: Result<Scanned, Error>) {
        let Some((job, query)) = self.running.take() else { return };
        match result {
            Ok(Scanned::Inline(batches)) => context.replicas.add_hint(HintedResult { query, batches }),
            Ok(Scanned::Parked { .. }) => context.emit(Effect::Discard(job)),
            Err(error) if error.is_statements_fault() => {}
            Err(_) => return self.next_look = context.wall_time() + RETRY_INTERVAL,
        }
        self.finished.insert(query);
        self.next_look = WallTime::default();
    }
}
