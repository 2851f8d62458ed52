//! Queries on their way through the index: as the asker, and as a holder that runs one on its copies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_index::{Answer, LookupReply, Message, Progress, PruneResult, Search};
use trawl_model::{PeerId, Time};
use trawl_sql::{Error, IndexTuples, Scan};

use crate::context::Context;
use crate::fanout::{Fanouts, patience};
use crate::interface::Alarm;
use crate::{Audience, Effect, JobId, Outcome, RequestId, Scanned};

/// Scans of copies that a holder has waiting or running. Beyond that the owners are left to answer.
const MAX_SCANS: usize = 256;
/// Values that a holder adds up on the spot, in about a millisecond. More are left to the driver.
const INSTANT_EFFORT: usize = 100_000;
/// No asker waits longer.
const SCAN_BUDGET: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Searches {
    open: BTreeMap<JobId, Open>,
    /// Findings that wait for their rows, each with its asker.
    scanning: BTreeMap<JobId, (PeerId, LookupReply)>,
    pub(super) outbox: Vec<(PeerId, Message)>,
}

struct Open {
    search: Search,
    request: RequestId,
    /// `None` for an `EXPLAIN`.
    query: Option<Arc<Scan>>,
    deadline: Time,
    alarm: Option<Time>,
}

impl Searches {
    /// Without `is_query` it replies with the verdict alone.
    pub(crate) fn start(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        request: RequestId,
        (scan, is_query): (Arc<Scan>, bool),
        timeout: Duration,
    ) {
        let (id, deadline) = (context.new_job(), context.now + timeout.min(crate::MAX_TIMEOUT));
        let search = context.indexer.search(id.0, &scan, is_query, patience(timeout), || context.offline());
        let query = is_query.then_some(scan);
        match search {
            Ok(search) => {
                self.open.insert(id, Open { search, request, query, deadline, alarm: None });
                self.advance(context, fanouts, id);
            }
            Err(why) => conclude(
                context,
                fanouts,
                request,
                query,
                deadline,
                PruneResult { skipped: Some(why), ..PruneResult::default() },
            ),
        }
    }

    pub(crate) fn advance(&mut self, context: &mut Context, fanouts: &mut Fanouts, id: JobId) {
        let Some(open) = self.open.get_mut(&id) else { return };
        match context.with_indexer(|indexer, world| indexer.advance(world, &mut open.search)) {
            Progress::Waiting(until) if open.alarm.replace(until) != Some(until) => {
                context.set_timer(until.since(context.now), Alarm::Search(id))
            }
            Progress::Waiting(_) => {}
            Progress::Done(verdict) => {
                let Some(Open { request, query, deadline, .. }) = self.open.remove(&id) else { return };
                conclude(context, fanouts, request, query, deadline, verdict);
            }
        }
    }

    pub(super) fn on_lookup_reply(
        &mut self,
        context: &mut Context,
        fanouts: &mut Fanouts,
        holder: PeerId,
        finding: LookupReply,
    ) {
        let id = JobId(finding.search());
        let Some(open) = self.open.get_mut(&id) else { return };
        context
            .with_indexer(|indexer, world| indexer.on_lookup_reply(world, &mut open.search, holder, finding));
        self.advance(context, fanouts, id);
    }

    pub(crate) fn give_up_on(&mut self, context: &mut Context, fanouts: &mut Fanouts, holder: PeerId) {
        self.open.values_mut().for_each(|open| open.search.on_unreachable(holder));
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.advance(context, fanouts, id);
        }
    }

    pub(crate) fn cancel(&mut self, request: RequestId) {
        self.open.retain(|_, open| open.request != request);
    }

    pub(super) fn finish_answer(
        &mut self,
        context: &mut Context,
        asker: PeerId,
        Answer { finding, work }: Answer,
    ) {
        let Some((scan, table, rows)) = work.filter(|_| self.scanning.len() < MAX_SCANS) else {
            return self.outbox.push((asker, Message::LookupReply(Box::new(finding))));
        };
        let rows = rows.into_iter().map(|(owner, rows)| (context.catalog.name_of(owner), rows)).collect();
        let copies = IndexTuples { table, rows };
        if let Some(batches) = copies.add_up(&scan, INSTANT_EFFORT) {
            return self
                .outbox
                .push((asker, Message::LookupReply(Box::new(finding.with_rows(Some(batches))))));
        }
        let job = context.new_job();
        self.scanning.insert(job, (asker, finding));
        context.emit(Effect::ScanCopies { job, scan, copies, budget: SCAN_BUDGET });
    }

    pub(crate) fn is_open(&self, id: JobId) -> bool {
        self.open.contains_key(&id)
    }

    pub(crate) fn is_scanning(&self, job: JobId) -> bool {
        self.scanning.contains_key(&job)
    }

    /// Whatever went wrong here, the owners will give the true result or the true error.
    pub(crate) fn on_scanned(&mut self, job: JobId, result: Result<Scanned, Error>) {
        let Some((asker, finding)) = self.scanning.remove(&job) else { return };
        let rows = if let Ok(Scanned::Inline(batches)) = result { Some(batches) } else { None };
        self.outbox.push((asker, Message::LookupReply(Box::new(finding.with_rows(rows)))));
    }
}

fn conclude(
    context: &mut Context,
    fanouts: &mut Fanouts,
    request: RequestId,
    query: Option<Arc<Scan>>,
    deadline: Time,
    verdict: PruneResult,
) {
    match query {
        Some(scan) => {
            fanouts.query(context, request, scan, deadline.since(context.now), Audience::Live, verdict)
        }
        None => context.reply(request, Ok(Outcome { verdict, ..Outcome::default() })),
    }
}
