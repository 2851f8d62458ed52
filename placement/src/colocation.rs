//! Declustering from the query log: cells that heavy queries read together go to different hosts, if that pays.
//!
//! It runs only while no host is heavy, and fills none beyond the middle of the band's upper half. So it never gives
//! migration a reason to undo its work. Times are in microseconds.

use std::collections::{BTreeMap, BTreeSet};

use crate::decluster::{Problem, Query, adapt};
use crate::moves::MAX_SHARES;
use crate::{Band, Cause, Group, Host, Hosted, MoveOrder, Share};

/// About what it takes to load one tuple entry into SQLite and run a statement over it.
pub(crate) const ROW_TIME: f32 = 1.0;
/// What a message costs its two ends, and the bytes that count as one more.
const MESSAGE_TIME: f32 = 200.0;
const BYTES_PER_MESSAGE: f32 = 4096.0;
/// Seconds within which a move must pay for itself.
const HORIZON: f32 = 300.0;
/// How many idle hosts are drawn in. Each number is tried, as more hosts also mean more messages.
const WIDTHS: [usize; 4] = [1, 3, 7, 15];
const MAX_QUERIES: usize = 64;
/// Loads and rates are whole numbers to the engine, in these parts of one.
const PRECISION: f32 = 100.0;

/// Whether so many seconds of waiting a second could pay for a round among so many peers.
pub(crate) fn is_worth_a_look(crowding: f32, peers: usize) -> bool {
    crowding * 1e6 * HORIZON > 2.0 * pull_time(peers)
}

/// A new host pulls from every owner.
fn pull_time(peers: usize) -> f32 {
    2.0 * peers as f32 * MESSAGE_TIME
}

/// The cells that the logged queries read and that have one host, each with that host's place.
struct Workload {
    items: Vec<(usize, Hosted)>,
    queries: Vec<(Vec<usize>, f32)>,
}

/// `hosts` are all live hosts.
pub fn separate_colocated(hosts: &[Host], band: Band) -> Vec<MoveOrder> {
    let workload = Workload::of(hosts);
    if workload.queries.is_empty() || hosts.iter().any(|host| band.is_heavy(host)) {
        return Vec::new();
    }
    let layouts = WIDTHS.into_iter().filter_map(|width| workload.lay_out(hosts, band, width));
    let judged = layouts.map(|layout| (workload.gain(&layout, hosts.len()), layout));
    let Some((_, layout)) = judged.filter(|(gain, _)| *gain > 0.0).max_by(|a, b| a.0.total_cmp(&b.0)) else {
        return Vec::new();
    };
    let mut offers: BTreeMap<(usize, usize), Vec<Share>> = BTreeMap::new();
    for (&(from, cell), to) in workload.items.iter().zip(layout).filter(|((from, _), to)| from != to) {
        let share = Share { group: cell.group, load: cell.load, is_whole: true, cause: Cause::Declustering };
        offers.entry((from, to)).or_default().push(share);
    }
    let order = |((from, to), mut shares): ((usize, usize), Vec<Share>)| {
        shares.truncate(MAX_SHARES);
        MoveOrder {
            from: hosts[from].peer,
            to: hosts[to].peer,
            ceiling: band.at(1.0),
            shares,
            in_return: None,
        }
    };
    offers.into_iter().map(order).collect()
}

impl Workload {
    fn of(hosts: &[Host]) -> Self {
        // Every host of a query's cells logs it.
        let mut log: BTreeMap<&[Group], f32> = BTreeMap::new();
        for (cells, rate) in hosts.iter().flat_map(|host| &host.log) {
            log.entry(cells).and_modify(|known| *known = known.max(*rate)).or_insert(*rate);
        }
        let mut log = Vec::from_iter(log);
        log.sort_by(|a, b| (b.1 * b.0.len() as f32).total_cmp(&(a.1 * a.0.len() as f32)));
        log.truncate(MAX_QUERIES);
        let read: BTreeSet<Group> = log.iter().flat_map(|(cells, _)| cells.iter().copied()).collect();
        let hosted =
            hosts.iter().enumerate().flat_map(|(at, host)| host.cells.iter().map(move |cell| (at, *cell)));
        let mut items: Vec<_> =
            hosted.filter(|(_, cell)| !cell.is_shared && read.contains(&cell.group)).collect();
        items.sort_by_key(|(_, cell)| cell.group);
        items.dedup_by_key(|(_, cell)| cell.group);
        let item = |group: &Group| items.binary_search_by_key(group, |(_, cell)| cell.group).ok();
        let queries =
            log.iter().map(|(cells, rate)| (cells.iter().filter_map(item).collect::<Vec<_>>(), *rate));
        Self { queries: queries.filter(|(cells, _)| cells.len() > 1).collect(), items }
    }

    /// Each item's host, among those that have items now and the `width` others with most room.
    fn lay_out(&self, hosts: &[Host], band: Band, width: usize) -> Option<Vec<usize>> {
        let room = |at: usize| band.at(0.5) * hosts[at].capacity - hosts[at].load;
        let mut parts = Vec::from_iter(BTreeSet::from_iter(self.items.iter().map(|(host, _)| *host)));
        let mut others: Vec<usize> = (0..hosts.len()).filter(|at| !parts.contains(at)).collect();
        others.sort_by(|a, b| room(*b).total_cmp(&room(*a)));
        parts.extend(others.into_iter().take(width));
        let whole = |figure: f32| (figure * PRECISION).ceil() as u32;
        let limit = |part: &usize| {
            let own = self
                .items
                .iter()
                .filter(|(host, _)| host == part)
                .map(|(_, cell)| u64::from(whole(cell.load)));
            own.sum::<u64>() + (room(*part) * PRECISION) as u64
        };
        let query = |(items, rate): &(Vec<usize>, f32)| Query { weight: whole(*rate), items: items.clone() };
        let items = self.items.iter().map(|(_, cell)| (whole(cell.load), cell.rows));
        let problem = Problem::timed(items, self.queries.iter().map(query).collect());
        let earlier: Vec<_> =
            self.items.iter().map(|(host, _)| parts.iter().position(|part| part == host)).collect();
        let adapted = adapt(&problem, &parts.iter().map(limit).collect::<Vec<_>>(), &earlier).ok()?;
        let chosen = self
            .items
            .iter()
            .zip(adapted)
            .map(|((host, cell), part)| if band.lets_move(cell, f32::MAX) { parts[part] } else { *host });
        Some(chosen.collect())
    }

    /// The time that the queries would save within the horizon, less that of the moves.
    fn gain(&self, layout: &[usize], peers: usize) -> f32 {
        let present: Vec<usize> = self.items.iter().map(|(host, _)| *host).collect();
        let moved = || self.items.iter().zip(layout).filter(|((from, _), to)| from != *to);
        let calls = BTreeSet::from_iter(moved().map(|(_, to)| to)).len() as f32 * pull_time(peers);
        let copying: f32 =
            moved().map(|((_, cell), _)| cell.bytes as f32 / BYTES_PER_MESSAGE * MESSAGE_TIME).sum();
        (self.time(&present) - self.time(layout)) * HORIZON - calls - copying
    }

    /// A second: each query waits for its busiest host, and sends a lookup to each.
    fn time(&self, layout: &[usize]) -> f32 {
        let time = |(items, rate): &(Vec<usize>, f32)| {
            let mut reading: BTreeMap<usize, f32> = BTreeMap::new();
            for item in items {
                *reading.entry(layout[*item]).or_default() += self.items[*item].1.rows as f32 * ROW_TIME;
            }
            rate * (reading.values().copied().fold(0.0, f32::max) + 2.0 * MESSAGE_TIME * reading.len() as f32)
        };
        self.queries.iter().map(time).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::migrate::tests::host;
    use crate::{Tuning, migrate};

    fn crowded(rows: u32, rate: f32, others: [f32; 3]) -> Vec<Host> {
        let mut hosts = vec![host(0, 100.0, &[5.0; 4])];
        hosts[0].cells.iter_mut().for_each(|cell| cell.rows = rows);
        hosts[0].log = vec![(hosts[0].cells.iter().map(|cell| cell.group).collect(), rate)];
        hosts.extend((1..).zip(others).map(|(peer, load)| host(peer, 100.0, &[load])));
        hosts
    }

    fn destinations(hosts: &[Host]) -> Vec<u64> {
        let orders = separate_colocated(hosts, Band::of(hosts, Tuning::default()));
        orders.iter().flat_map(|order| order.shares.iter().map(|_| order.to.0)).collect()
    }

    #[test]
    fn cells_read_together_part_only_if_that_beats_the_messages_and_the_moves() {
        assert_eq!(destinations(&crowded(10_000, 5.0, [0.0; 3])), [1, 2, 3]);
        assert!(destinations(&crowded(100, 5.0, [0.0; 3])).is_empty());
        assert!(destinations(&crowded(10_000, 0.001, [0.0; 3])).is_empty());
    }

    #[test]
    fn it_leaves_migration_nothing_to_undo() {
        let mut hosts = crowded(10_000, 5.0, [0.0, 24.0, 24.0]);
        assert_eq!(destinations(&hosts), [1, 1]);
        (hosts[0].load, hosts[1].load) = (10.0, 10.0);
        let band = Band::of(&hosts, Tuning::default());
        assert!(migrate(&mut hosts, band, None).is_empty());
        assert!(destinations(&crowded(10_000, 5.0, [0.0, 0.0, 90.0])).is_empty());
    }
}
