//! Stands in for SQLite: writes, scans, and the snapshots for the index.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use trawl_index::ReadSpec;
use trawl_model::{Rows, Value, ValueRef};
use trawl_node::{Input, JobId, Outcome, Request, RequestId, Scanned};
use trawl_overlay::TICK;
use trawl_sql::{Batch, CubePartition, Deadline, Edge, IndexTuples, Scan};

use super::bugs::LATE_NOTICE;
use super::machine::TABLES;
use super::network::DOMAIN;
use super::table::{Aggregate, Change};
use super::{InjectedBug, Network};

pub(super) const SCAN_TIME: Duration = Duration::from_millis(2);
/// The longest that the daemon takes to notice another program's commit.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SLOW_SNAPSHOT: Duration = Duration::from_millis(1500);
/// The ids of writes' requests begin here. They have no statistics.
pub(super) const FIRST_WRITE: u64 = 1 << 63;

impl Network {
    /// Inserts, deletes or updates a row at random, through trawl or behind its back.
    pub fn write(&mut self, peer: usize) {
        let (machine, random) = (&self.machines[peer], &mut self.random);
        let removed = machine.rows.values.choose(random).copied().filter(|_| random.random_bool(0.6));
        // Mostly near, so that a row moves within one query's range, or even within its cell.
        let step = if random.random_bool(0.3) { 2 } else { 60 };
        let near = removed
            .filter(|_| random.random_bool(0.7))
            .map(|value| value + random.random_range(-step..=step));
        let added = near.or(random.random_bool(0.8).then(|| random.random_range(0..DOMAIN)));
        let is_through_trawl = machine.is_running() && machine.is_ready && random.random_bool(0.7);
        self.change(peer, removed, added, is_through_trawl);
        let table_stats = self.machines[peer].table_stats(Some(1));
        self.schedule(TICK, peer, Input::Surveyed(vec![table_stats]), None);
    }

    pub(super) fn change(
        &mut self,
        peer: usize,
        removed: Option<i64>,
        added: Option<i64>,
        is_through_trawl: bool,
    ) {
        self.writes += 1;
        // A moment later, so that it is not among the rows that were there at this instant.
        let (number, at) = (FIRST_WRITE + self.writes, self.now + Duration::from_nanos(1));
        self.machines[peer].rows.commit(Change { number, at, removed, added, acknowledged: None });
        if self.has(InjectedBug::HiddenWrite) && self.random.random_bool(0.5) {
            return;
        }
        if self.has(InjectedBug::LateNotice) && self.links.has_cuts() {
            self.schedule(LATE_NOTICE, peer, Input::Changed, None);
        } else if is_through_trawl {
            let request = Input::Request { id: RequestId(number), request: Request::Flush };
            self.schedule(Duration::from_nanos(1), peer, request, None);
        } else {
            let delay = POLL_INTERVAL.mul_f64(self.random.random());
            self.schedule(delay, peer, Input::Changed, None);
        }
    }

    /// All owners' rows in a range.
    pub fn count(&self, range: &Range<i64>) -> i64 {
        self.machines.iter().map(|machine| machine.rows.aggregate(range).count).sum()
    }

    pub(super) fn acknowledge(&mut self, peer: usize, request: RequestId, outcome: &Outcome) {
        let mut history = self.machines[peer].rows.history.iter_mut().rev();
        if let Some(change) = history.find(|change| change.number == request.0) {
            change.acknowledged =
                Some((self.now, outcome.missing.iter().filter_map(|missing| missing.owner).collect()));
        }
    }

    pub(super) fn read(&mut self, peer: usize, job: JobId, orders: &[ReadSpec]) {
        let mut is_troubled =
            || self.snapshot_trouble > 0.0 && self.random.random_bool(self.snapshot_trouble);
        let (is_slow, has_failed) = (is_troubled(), is_troubled());
        let readings = Some(self.machines[peer].rows.read(orders)).filter(|_| !has_failed);
        let cost = if is_slow { SLOW_SNAPSHOT } else { SCAN_TIME };
        self.schedule(cost, peer, Input::Read { job, readings, cost }, None);
    }

    pub(super) fn scan(&mut self, peer: usize, job: JobId, scan: &Scan, cause: Option<RequestId>) {
        cause.into_iter().for_each(|request| self.requests[request.0 as usize].scanned.push(peer));
        let range = range_of(scan);
        let mut aggregate = self.machines[peer].rows.aggregate(&range);
        if self.has(InjectedBug::LostUpdate) {
            aggregate.sum -= self.latest_update(peer, &range).unwrap_or(0);
        }
        let result = Ok(self.hand_in(peer, job, [(peer as i64, aggregate)]));
        self.schedule(SCAN_TIME, peer, Input::Scanned { job, result }, cause);
    }

    pub(super) fn hand_in(
        &mut self,
        peer: usize,
        job: JobId,
        groups: impl IntoIterator<Item = (i64, Aggregate)>,
    ) -> Scanned {
        let batches = self.partial_result(groups);
        if self.spill_share > 0.0 && self.random.random_bool(self.spill_share) {
            self.machines[peer].spills.insert(job, batches);
            return Scanned::Parked { size: 1 };
        }
        Scanned::Inline(batches)
    }

    pub(super) fn scan_copies(
        &mut self,
        peer: usize,
        job: JobId,
        scan: &Scan,
        copies: &IndexTuples,
        cause: Option<RequestId>,
    ) {
        let machine = &mut self.machines[peer];
        let wait = machine.queue.serve(self.now, machine.capacity);
        cause.into_iter().for_each(|request| self.requests[request.0 as usize].queued += wait);
        let (range, mut groups) = (range_of(scan), BTreeMap::<i64, Aggregate>::new());
        for mut tuple in copies.rows.iter().flat_map(|(_, tuples)| tuples.rows(0..tuples.count())) {
            if let (Some(ValueRef::Integer(value)), Some(ValueRef::Integer(owner))) =
                (tuple.next(), tuple.next())
            {
                *groups.entry(owner).or_default() += Aggregate::of([value], &range);
            }
        }
        let result = Ok(Scanned::Inline(self.partial_result(groups)));
        self.schedule(SCAN_TIME, peer, Input::Scanned { job, result }, cause);
    }

    pub(super) fn work(&mut self, peer: usize, job: JobId, work: &CubePartition, cause: Option<RequestId>) {
        let result = work
            .run(&Deadline::new(Duration::MAX))
            .and_then(|rows| rows.batches().collect())
            .map(Scanned::Inline);
        let cost = cause.and_then(|request| self.job_costs.remove(&request)).unwrap_or(SCAN_TIME);
        self.schedule(cost, peer, Input::Scanned { job, result }, cause);
    }

    /// What the owners' half of a [`Question`](super::Question) gives: each one's number, count and sum.
    fn partial_result(&mut self, groups: impl IntoIterator<Item = (i64, Aggregate)>) -> Vec<Batch> {
        let mut rows = Rows::default();
        for (owner, Aggregate { count, sum }) in groups.into_iter().filter(|(_, group)| group.count > 0) {
            let copies = 1 + usize::from(self.strikes(InjectedBug::DoubleCount))
                - usize::from(self.strikes(InjectedBug::DroppedOwner));
            (0..copies).for_each(|_| rows.push([owner, count, sum].map(ValueRef::Integer)));
        }
        Vec::from_iter((!rows.is_empty()).then_some(Batch { part: 0, rows }))
    }
}

/// The values of `v` that a scan selects, by its own filter as it arrived.
pub(super) fn range_of(scan: &Scan) -> Range<i64> {
    let Some(selection) = scan.selections().first() else { return 0..0 };
    let first_beyond = |edge: &Edge| match edge.value {
        Value::Integer(value) => value.saturating_add(edge.is_after.into()),
        _ => i64::MIN,
    };
    let ranges = selection.ranges(&TABLES[0].columns[1]);
    let interval = ranges.intervals().next();
    interval.map_or(0..0, |(from, below)| first_beyond(from)..below.map_or(i64::MAX, first_beyond))
}
