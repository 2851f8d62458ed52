//! Queries on their way through the index: as the coordinator, and as a holder that runs one on its tuple entries.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use trawl_index::{Answer, Indexer, LookupReply, Progress, PruneResult, Search};
use trawl_model::{PeerId, Time};
use trawl_sql::{Error, IndexTuples, Scan};

use super::environment::for_index;
use crate::env::Env;
use crate::interface::{Effect, Output, TimerKind, Work};
use crate::scatter::idle_timeout;
use crate::wire::{Header, JobId, QueryId};

/// Scans of tuple entries that a holder has waiting or running. Beyond that the owners are left to answer.
const MAX_SCANS: usize = 256;
/// Values that a holder adds up on the spot, in about a millisecond. More are left to the driver.
const INSTANT_EFFORT: usize = 100_000;
/// No coordinator waits longer.
const SCAN_BUDGET: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Searches {
    open: BTreeMap<u64, Open>,
    pub(super) finished: BTreeMap<QueryId, PruneResult>,
    /// Replies that wait for their rows.
    scanning: BTreeMap<JobId, Reply>,
}

struct Open {
    search: Search,
    header: Header,
    timer: Option<Time>,
    /// The size of the last lookup for each holder. It counts once a reply shows that it has arrived.
    unanswered: BTreeMap<PeerId, u64>,
    bytes: u64,
}

pub(super) struct Reply {
    pub(super) to: PeerId,
    pub(super) header: Header,
    pub(super) body: LookupReply,
}

impl Searches {
    /// Returns its id, unless it has ended at once.
    pub(super) fn start(
        &mut self,
        env: &mut Env,
        indexer: &Indexer,
        header: Header,
        scan: &Arc<Scan>,
        is_query: bool,
        timeout: Duration,
    ) -> Result<u64, Box<PruneResult>> {
        let id = env.next_number();
        let search = indexer.search(id, scan, is_query, idle_timeout(timeout), || left_to_answer(env, scan));
        let search = search.map_err(|why| PruneResult { skipped: Some(why), ..PruneResult::default() })?;
        self.open.insert(id, Open { search, header, timer: None, unanswered: BTreeMap::new(), bytes: 0 });
        Ok(id)
    }

    /// Returns the header for any lookups that this has caused.
    pub(super) fn advance(&mut self, env: &mut Env, indexer: &mut Indexer, id: u64) -> Option<Header> {
        let open = self.open.get_mut(&id)?;
        let header = open.header.clone();
        match indexer.advance(&for_index(env), &mut open.search) {
            Progress::Waiting(until) if open.timer.replace(until) != Some(until) => {
                env.set_timer(until.since(env.now), TimerKind::Search(id))
            }
            Progress::Waiting(_) => {}
            Progress::Done(result) => {
                self.finished.insert(header.query, PruneResult { bytes: open.bytes, ..result });
                self.open.remove(&id);
            }
        }
        Some(header)
    }

    pub(super) fn on_lookup_sent(&mut self, search: u64, holder: PeerId, size: u64) {
        self.open.entry(search).and_modify(|open| _ = open.unanswered.insert(holder, size));
    }

    pub(super) fn on_reply(
        &mut self,
        env: &mut Env,
        indexer: &mut Indexer,
        holder: PeerId,
        reply: LookupReply,
        size: u64,
    ) {
        if let Some(open) = self.open.get_mut(&reply.search()) {
            open.bytes += size + open.unanswered.remove(&holder).unwrap_or(0);
            indexer.on_lookup_reply(&for_index(env), &mut open.search, holder, reply);
        }
    }

    /// Returns the searches to advance.
    pub(super) fn give_up_on(&mut self, holder: PeerId) -> Vec<u64> {
        self.open.values_mut().for_each(|open| open.search.on_unreachable(holder));
        self.open.keys().copied().collect()
    }

    pub(super) fn cancel(&mut self, query: QueryId) {
        self.open.retain(|_, open| open.header.query != query);
        self.finished.remove(&query);
    }

    pub(super) fn is_open(&self, id: u64) -> bool {
        self.open.contains_key(&id)
    }

    /// The holder's side. `None` if the driver must work out the rows first.
    pub(super) fn answer(
        &mut self,
        env: &mut Env,
        to: PeerId,
        header: Header,
        Answer { reply: finding, work }: Answer,
    ) -> Option<Reply> {
        let Some((scan, table, rows)) = work.filter(|_| self.scanning.len() < MAX_SCANS) else {
            return Some(Reply { to, header, body: finding });
        };
        let rows = rows.into_iter().map(|(owner, rows)| (env.catalog.name_of(owner), rows));
        let rows = rows.filter(|(owner, _)| scan.admits(owner, &table.name)).collect();
        let tuples = IndexTuples { table, rows };
        if let Some(batches) = tuples.add_up(&scan, INSTANT_EFFORT) {
            let rows = batches.iter().map(|batch| batch.rows.iter().count() as u64).sum();
            env.emit(Effect::Ran { query: header.query, work: Work::ScanTuples { scan, tuples }, rows });
            return Some(Reply { to, header, body: finding.with_rows(Some(batches)) });
        }
        let job = env.run(header.query, Work::ScanTuples { scan, tuples }, SCAN_BUDGET);
        self.scanning.insert(job, Reply { to, header, body: finding });
        None
    }

    /// Whatever went wrong here, the owners will give the true result or the true error.
    pub(super) fn on_scanned(&mut self, job: JobId, result: Result<Output, Error>) -> Option<Reply> {
        let reply = self.scanning.remove(&job)?;
        let rows = if let Ok(Output::Rows(batches)) = result { Some(batches) } else { None };
        Some(Reply { body: reply.body.with_rows(rows), ..reply })
    }

    pub(super) fn is_scanning(&self, job: JobId) -> bool {
        self.scanning.contains_key(&job)
    }
}

/// The owners that no index may prune: the offline, and those whose answer is to say that they deny or hide something.
fn left_to_answer(env: &Env, scan: &Scan) -> BTreeSet<PeerId> {
    let mut owners = env.offline();
    owners.extend(env.catalog.limiting(env.me, scan));
    // A holder is not told of changes to an index that it may not read, and so could not show half a transaction.
    if scan.selections().len() > 1 && scan.is_restricted() {
        owners.extend(env.catalog.restricting().map(|record| record.id));
    }
    owners
}
