//! Stands in for SQLite: writes, scans, and the readings for the index.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use trawl_index::ReadSpec;
use trawl_model::{Rows, ValueRef};
use trawl_node::{Input, JobId, Outcome, Request, RequestId, Scanned};
use trawl_overlay::TICK;
use trawl_sql::{Batch, CubePartition, Deadline, IndexTuples, Scan};

use super::network::DOMAIN;
use super::table::Change;
use super::{Network, Plant};

pub(super) const SCAN_TIME: Duration = Duration::from_millis(2);
/// The longest that the daemon takes to notice another program's commit.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const SLOW_READING: Duration = Duration::from_millis(1500);
/// The share of scans or writes that a planted fault strikes.
const PLANT_SHARE: f64 = 0.01;
/// The ids of writes' requests begin here. They have no tally.
pub(super) const FIRST_WRITE: u64 = 1 << 63;

impl Network {
    /// Inserts, deletes or updates a row at random, through trawl or behind its back.
    pub fn write(&mut self, peer: usize) {
        let (machine, random) = (&self.machines[peer], &mut self.random);
        let removed = machine.rows.values.choose(random).copied().filter(|_| random.random_bool(0.6));
        // Mostly near, so that a row moves within one query's range.
        let near =
            removed.filter(|_| random.random_bool(0.7)).map(|value| value + random.random_range(-60..60));
        let added = near.or(random.random_bool(0.8).then(|| random.random_range(0..DOMAIN)));
        let is_through_trawl = machine.is_running() && machine.is_ready && random.random_bool(0.7);
        self.change(peer, removed, added, is_through_trawl);
        let survey = self.machines[peer].survey(Some(1));
        self.schedule(TICK, peer, Input::Surveyed(vec![survey]), None);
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
        if self.plant == Some(Plant::HiddenWrite) && self.random.random_bool(0.5) {
            return;
        }
        if is_through_trawl {
            let request = Input::Request { id: RequestId(number), request: Request::Flush };
            self.schedule(Duration::from_nanos(1), peer, request, None);
        } else {
            let delay = POLL_INTERVAL.mul_f64(self.random.random());
            self.schedule(delay, peer, Input::Changed, None);
        }
    }

    /// All owners' rows in a range.
    pub fn count(&self, range: &Range<i64>) -> i64 {
        self.machines.iter().map(|machine| machine.rows.count(range)).sum()
    }

    pub(super) fn acknowledge(&mut self, peer: usize, request: RequestId, outcome: &Outcome) {
        let mut history = self.machines[peer].rows.history.iter_mut().rev();
        if let Some(change) = history.find(|change| change.number == request.0) {
            change.acknowledged =
                Some((self.now, outcome.missing.iter().filter_map(|missing| missing.owner).collect()));
        }
    }

    pub(super) fn read(&mut self, peer: usize, job: JobId, orders: &[ReadSpec]) {
        let mut is_troubled = || self.reading_trouble > 0.0 && self.random.random_bool(self.reading_trouble);
        let (is_slow, has_failed) = (is_troubled(), is_troubled());
        let readings = Some(self.machines[peer].rows.read(orders)).filter(|_| !has_failed);
        let cost = if is_slow { SLOW_READING } else { SCAN_TIME };
        self.schedule(cost, peer, Input::Read { job, readings, cost }, None);
    }

    pub(super) fn scan(&mut self, peer: usize, job: JobId, scan: &Arc<Scan>, cause: Option<RequestId>) {
        cause.into_iter().for_each(|request| self.tallies[request.0 as usize].scanned.push(peer));
        let count = self.range_of(scan).map_or(0, |range| self.machines[peer].rows.count(range));
        let result = Ok(self.hand_in(peer, job, [(peer as i64, count)]));
        self.schedule(SCAN_TIME, peer, Input::Scanned { job, result }, cause);
    }

    pub(super) fn hand_in(
        &mut self,
        peer: usize,
        job: JobId,
        counts: impl IntoIterator<Item = (i64, i64)>,
    ) -> Scanned {
        let batches = self.partial_result(counts);
        if self.parcel_share > 0.0 && self.random.random_bool(self.parcel_share) {
            self.machines[peer].parcels.insert(job, batches);
            return Scanned::Parked { size: 1 };
        }
        Scanned::Inline(batches)
    }

    pub(super) fn scan_copies(
        &mut self,
        peer: usize,
        job: JobId,
        scan: &Arc<Scan>,
        copies: &IndexTuples,
        cause: Option<RequestId>,
    ) {
        let machine = &mut self.machines[peer];
        let wait = machine.queue.serve(self.now, machine.capacity);
        cause.into_iter().for_each(|request| self.tallies[request.0 as usize].queued += wait);
        let (range, mut counts) = (self.range_of(scan).cloned().unwrap_or_default(), BTreeMap::new());
        for mut tuple in copies.rows.iter().flat_map(|(_, tuples)| tuples.rows(0..tuples.count())) {
            if let (Some(ValueRef::Integer(value)), Some(ValueRef::Integer(owner))) =
                (tuple.next(), tuple.next())
            {
                *counts.entry(owner).or_default() += i64::from(range.contains(&value));
            }
        }
        let result = Ok(Scanned::Inline(self.partial_result(counts)));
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

    pub(super) fn range_of(&self, scan: &Arc<Scan>) -> Option<&Range<i64>> {
        self.scans.iter().rev().find(|(known, _)| Arc::ptr_eq(known, scan)).map(|(_, range)| range)
    }

    /// What the owners' half of a [`Question`](super::Question) gives: each one's number and its count.
    fn partial_result(&mut self, counts: impl IntoIterator<Item = (i64, i64)>) -> Vec<Batch> {
        let mut rows = Rows::default();
        for (owner, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
            let copies = match self.plant.filter(|_| self.random.random_bool(PLANT_SHARE)) {
                Some(Plant::DoubleCount) => 2,
                Some(Plant::DroppedOwner) => 0,
                Some(Plant::HiddenWrite | Plant::LaggingCopy) | None => 1,
            };
            (0..copies).for_each(|_| rows.push([owner, count].map(ValueRef::Integer)));
        }
        Vec::from_iter((!rows.is_empty()).then_some(Batch { part: 0, rows }))
    }
}
