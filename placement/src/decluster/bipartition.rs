//! Halves the items again and again, each time so that every query is split in proportion. Each halving is Fiduccia and
//! Mattheyses's: move the best item even at a loss, lock it, and keep the best point of the pass.

use std::collections::BinaryHeap;

use rand::seq::SliceRandom;
use trawl_model::Random;

use super::Problem;

const MAX_PASSES: usize = 12;
/// A pass ends after one item in this many, and at least so many, have moved in vain.
const WINDOW: (usize, usize) = (20, 8);

pub(super) struct Halves<'a> {
    problem: &'a Problem,
    /// How many parts each side is to become, and what it may hold.
    shares: [i64; 2],
    limits: [u64; 2],
    pub(super) sides: Vec<usize>,
    stored: [u64; 2],
    /// Each query's time on each side.
    loads: Vec<[i64; 2]>,
    gains: Vec<i64>,
    longest: i64,
}

/// Parts may end up a little over their limits if the items are unequal.
pub(super) fn recursively(problem: &Problem, limits: &[u64], random: &mut Random) -> Vec<usize> {
    if limits.len() == 1 || problem.items() == 0 {
        return vec![0; problem.items()];
    }
    let halves = limits.split_at(limits.len() / 2);
    let (halves, total) = ([halves.0, halves.1], problem.total_size() as f64);
    let room = halves.map(|limits| limits.iter().map(|limit| *limit as f64).sum::<f64>().max(1.0));
    // The slack is shared out evenly among the levels that remain.
    let levels = f64::from(limits.len().next_power_of_two().ilog2());
    let slack = ((room[0] + room[1]) / total.max(1.0)).max(1.0).powf(1.0 / levels);
    let allowed = room.map(|own| (total * own / (room[0] + room[1]) * slack).ceil() as u64);
    let mut split = Halves::new(
        problem,
        halves.map(|limits| limits.len() as i64),
        allowed,
        at_random(problem, room, random),
    );
    split.improve();
    let (sides, mut parts) = (split.sides, vec![0; problem.items()]);
    for (side, limits) in halves.into_iter().enumerate() {
        let items: Vec<usize> = (0..problem.items()).filter(|item| sides[*item] == side).collect();
        let inner = recursively(&problem.restricted_to(&items), limits, random);
        items.into_iter().zip(inner).for_each(|(item, part)| parts[item] = part + side * halves[0].len());
    }
    parts
}

/// The largest first, each to the side that is emptier for its room.
fn at_random(problem: &Problem, room: [f64; 2], random: &mut Random) -> Vec<usize> {
    let (mut order, mut sides, mut stored) =
        (Vec::from_iter(0..problem.items()), vec![0; problem.items()], [0.0; 2]);
    order.shuffle(random);
    order.sort_by_key(|item| std::cmp::Reverse(problem.sizes[*item]));
    for item in order {
        let size = f64::from(problem.sizes[item]);
        sides[item] = usize::from((stored[1] + size) / room[1] < (stored[0] + size) / room[0]);
        stored[sides[item]] += size;
    }
    sides
}

impl<'a> Halves<'a> {
    pub(super) fn new(problem: &'a Problem, shares: [i64; 2], limits: [u64; 2], sides: Vec<usize>) -> Self {
        let (mut stored, mut loads) = ([0; 2], vec![[0; 2]; problem.queries.len()]);
        for (item, &side) in sides.iter().enumerate() {
            stored[side] += u64::from(problem.sizes[item]);
            problem.readers[item]
                .iter()
                .for_each(|query| loads[*query as usize][side] += i64::from(problem.times[item]));
        }
        let longest = problem.times.iter().copied().max().unwrap_or(0).into();
        let mut halves = Self { problem, shares, limits, sides, stored, loads, gains: Vec::new(), longest };
        let gain = |item: usize| {
            let each = problem.readers[item]
                .iter()
                .map(|query| (&problem.queries[*query as usize], halves.loads[*query as usize]));
            each.map(|(query, loads)| i64::from(query.weight) * halves.gain_in(loads, item)).sum()
        };
        halves.gains = (0..problem.items()).map(gain).collect();
        halves
    }

    /// Says whether anything was gained.
    pub(super) fn improve(&mut self) -> bool {
        (0..MAX_PASSES).take_while(|_| self.pass() > 0).count() > 0
    }

    fn pass(&mut self) -> i64 {
        let (mut is_locked, mut queues) =
            (vec![false; self.sides.len()], [BinaryHeap::new(), BinaryHeap::new()]);
        (0..self.sides.len()).for_each(|item| queues[self.sides[item]].push((self.gains[item], item)));
        let (window, mut moved, mut gained, mut best) =
            ((self.sides.len() / WINDOW.0).max(WINDOW.1), Vec::new(), 0, (0, 0));
        while moved.len() - best.1 < window {
            let mut top = |side: usize| {
                let queue: &mut BinaryHeap<(i64, usize)> = &mut queues[side];
                while queue.peek().is_some_and(|&(gain, item)| is_locked[item] || gain != self.gains[item]) {
                    queue.pop();
                }
                queue.peek().copied().filter(|(_, item)| {
                    self.stored[1 - side] + u64::from(self.problem.sizes[*item]) <= self.limits[1 - side]
                })
            };
            let Some((gain, item)) = top(0).max(top(1)) else { break };
            is_locked[item] = true;
            let changed = self.flip(item).into_iter().filter(|other| !is_locked[*other]);
            changed.for_each(|other| queues[self.sides[other]].push((self.gains[other], other)));
            moved.push(item);
            gained += gain;
            if gained > best.0 {
                best = (gained, moved.len());
            }
        }
        moved.drain(best.1..).for_each(|item| drop(self.flip(item)));
        best.0
    }

    /// Moves an item, and returns the others whose gains have changed, once each.
    fn flip(&mut self, item: usize) -> Vec<usize> {
        let (problem, from, mut changed) = (self.problem, self.sides[item], Vec::new());
        // Further than this from an even split, one move changes no other's gain.
        let reach = 2 * self.longest * (self.shares[0] + self.shares[1]);
        for &number in &problem.readers[item] {
            let (query, before) = (&problem.queries[number as usize], self.loads[number as usize]);
            let after = self.moved(before, item);
            self.loads[number as usize] = after;
            if (before[0] * self.shares[1] - before[1] * self.shares[0]).abs() >= reach {
                continue;
            }
            for &other in query.items.iter().filter(|other| **other != item) {
                let change = self.gain_in(after, other) - self.gain_in(before, other);
                self.gains[other] += i64::from(query.weight) * change;
                changed.extend((change != 0).then_some(other));
            }
        }
        let size = u64::from(problem.sizes[item]);
        (self.stored[from], self.stored[1 - from]) = (self.stored[from] - size, self.stored[1 - from] + size);
        (self.sides[item], self.gains[item]) = (1 - from, -self.gains[item]);
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    fn moved(&self, [left, right]: [i64; 2], item: usize) -> [i64; 2] {
        let time = i64::from(self.problem.times[item]) * if self.sides[item] == 0 { 1 } else { -1 };
        [left - time, right + time]
    }

    /// What moving the item saves a query with these loads. A side's time is spread over its parts.
    fn gain_in(&self, loads: [i64; 2], item: usize) -> i64 {
        let cost = |[left, right]: [i64; 2]| (left * self.shares[1]).max(right * self.shares[0]);
        cost(loads) - cost(self.moved(loads, item))
    }
}
