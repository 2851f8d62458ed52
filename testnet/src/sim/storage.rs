//! Stands in for SQLite: writes, scans, and the snapshots for the index.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use trawl_index::ReadSpec;
use trawl_model::{Rows, Value, ValueRef};
use trawl_node::{Input, Missing, Output, Request, RequestId};
use trawl_overlay::TICK;
use trawl_sql::{Batch, Edge, Error, IndexTuples, Scan};

use super::bugs::LATE_NOTICE;
use super::jobs::Timed;
use super::machine::TABLES;
use super::network::DOMAIN;
use super::table::Change;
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
        self.schedule(TICK, peer, Input::Analyzed(vec![table_stats]), None);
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

    pub(super) fn acknowledge(&mut self, peer: usize, request: RequestId, unaware: &[Missing]) {
        let mut history = self.machines[peer].rows.history.iter_mut().rev();
        if let Some(change) = history.find(|change| change.number == request.0) {
            change.acknowledged =
                Some((self.now, unaware.iter().filter_map(|missing| missing.owner).collect()));
        }
    }

    pub(super) fn read_indexes(&mut self, peer: usize, specs: &[ReadSpec]) -> Timed {
        let mut is_troubled =
            || self.snapshot_trouble > 0.0 && self.random.random_bool(self.snapshot_trouble);
        let (is_slow, has_failed) = (is_troubled(), is_troubled());
        let snapshots = self.machines[peer].rows.read(specs).into_iter().map(Some).collect();
        let cost = if is_slow { SLOW_SNAPSHOT } else { SCAN_TIME };
        (if has_failed { Err(Error::Busy) } else { Ok(Output::Snapshots(snapshots, cost)) }, cost)
    }

    pub(super) fn scan(&mut self, peer: usize, scan: &Scan) -> Vec<Batch> {
        let range = range_of(scan);
        let mut values: Vec<i64> = self.machines[peer].rows.within(&range).collect();
        if self.has(InjectedBug::LostUpdate)
            && let Some(value) = values.first_mut()
        {
            *value -= self.latest_update(peer, &range).unwrap_or(0);
        }
        self.partial_result(scan, [(peer as i64, values)])
    }

    pub(super) fn scan_tuples(
        &mut self,
        peer: usize,
        scan: &Scan,
        tuples: &IndexTuples,
        cause: Option<RequestId>,
    ) -> Vec<Batch> {
        let machine = &mut self.machines[peer];
        let wait = machine.queue.serve(self.now, machine.capacity);
        cause.into_iter().for_each(|request| self.requests[request.0 as usize].queued += wait);
        let (range, mut by_owner) = (range_of(scan), BTreeMap::<i64, Vec<i64>>::new());
        for mut tuple in tuples.rows.iter().flat_map(|(_, tuples)| tuples.rows(0..tuples.count())) {
            if let (Some(ValueRef::Integer(value)), Some(ValueRef::Integer(owner))) =
                (tuple.next(), tuple.next())
                && range.contains(&value)
            {
                by_owner.entry(owner).or_default().push(value);
            }
        }
        self.partial_result(scan, by_owner)
    }

    /// What the owners' half of a [`Question`](super::Question) gives, from each one's number and matching values.
    pub(super) fn partial_result(
        &mut self,
        scan: &Scan,
        owners: impl IntoIterator<Item = (i64, Vec<i64>)>,
    ) -> Vec<Batch> {
        let (mut rows, is_grouped) = (Rows::default(), scan.shrinks_when_combined());
        for (owner, values) in owners.into_iter().filter(|(_, values)| !values.is_empty()) {
            let copies = 1 + usize::from(self.strikes(InjectedBug::DoubleCount))
                - usize::from(self.strikes(InjectedBug::DroppedOwner));
            for _ in 0..copies {
                if is_grouped {
                    rows.push([owner, values.len() as i64, values.iter().sum()].map(ValueRef::Integer));
                } else {
                    values.iter().for_each(|value| rows.push([owner, *value].map(ValueRef::Integer)));
                }
            }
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
