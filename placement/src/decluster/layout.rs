//! An assignment of items to parts, with what it takes to judge a move in time proportional to the item's queries.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Problem, Query};

#[derive(Clone)]
pub(super) struct Layout<'a> {
    pub(super) problem: &'a Problem,
    pub(super) limits: &'a [u64],
    /// `None` for a new item that has no part yet.
    pub(super) parts: Vec<Option<usize>>,
    pub(super) stored: Vec<u64>,
    /// For each query, its time on each part.
    loads: Vec<i32>,
    pub(super) states: Vec<State>,
}

/// One query's.
#[derive(Clone, Copy)]
pub(super) struct State {
    weight: u32,
    /// The greatest of its loads, and the next, which may be equal.
    top: i32,
    second: i32,
    pub(super) ideal: i32,
}

impl<'a> Layout<'a> {
    pub(super) fn new(
        problem: &'a Problem,
        limits: &'a [u64],
        parts: impl Iterator<Item = Option<usize>>,
    ) -> Self {
        let state = |query: &Query| State {
            weight: query.weight,
            top: 0,
            second: 0,
            ideal: ideal(problem, query, limits.len()),
        };
        let mut layout = Self {
            problem,
            limits,
            parts: vec![None; problem.items()],
            stored: vec![0; limits.len()],
            loads: vec![0; problem.queries.len() * limits.len()],
            states: problem.queries.iter().map(state).collect(),
        };
        parts
            .enumerate()
            .filter_map(|(item, part)| Some((item, part?)))
            .for_each(|(item, part)| layout.put(item, part));
        layout
    }

    pub(super) fn into_parts(self) -> Vec<usize> {
        self.parts.into_iter().map(Option::unwrap_or_default).collect()
    }

    pub(super) fn cost(&self) -> i64 {
        self.states.iter().map(|state| i64::from(state.weight) * i64::from(state.top)).sum()
    }

    pub(super) fn size(&self, item: usize) -> u64 {
        self.problem.sizes[item].into()
    }

    /// Below zero if the part is over its limit.
    pub(super) fn room(&self, part: usize) -> i128 {
        i128::from(self.limits[part]) - i128::from(self.stored[part])
    }

    pub(super) fn fits(&self, item: usize, part: usize) -> bool {
        self.room(part) >= self.size(item).into()
    }

    fn load(&self, query: u32, part: usize) -> i32 {
        self.loads[query as usize * self.limits.len() + part]
    }

    /// What moving the item to another part adds to the cost.
    pub(super) fn loss(&self, item: usize, to: usize) -> i64 {
        let (from, time, mut loss) = (self.parts[item], self.problem.times[item] as i32, 0);
        for &query in &self.problem.readers[item] {
            let State { weight, top, second, .. } = self.states[query as usize];
            let (left, arrived) =
                (from.map_or(-1, |from| self.load(query, from)), self.load(query, to) + time);
            let rest = if left == top { second.max(left - time) } else { top };
            loss += i64::from(weight) * i64::from(rest.max(arrived) - top);
        }
        loss
    }

    /// Formula 8: the most that the item's leaving could gain, at once or after further moves.
    pub(super) fn virtual_leave_gain(&self, item: usize) -> i64 {
        let Some(part) = self.parts[item] else { return 0 };
        let gain = |&query: &u32| {
            let State { weight, ideal, .. } = self.states[query as usize];
            i64::from(weight)
                * i64::from((self.load(query, part) - ideal).clamp(0, self.problem.times[item] as i32))
        };
        self.problem.readers[item].iter().map(gain).sum()
    }

    pub(super) fn put(&mut self, item: usize, to: usize) {
        let (from, time, count) =
            (self.parts[item].replace(to), self.problem.times[item] as i32, self.limits.len());
        self.stored[to] += self.size(item);
        from.into_iter().for_each(|from| self.stored[from] -= self.size(item));
        for &query in &self.problem.readers[item] {
            let (loads, state) =
                (&mut self.loads[query as usize * count..][..count], &mut self.states[query as usize]);
            let was_high = from.is_some_and(|from| loads[from] >= state.second);
            from.into_iter().for_each(|from| loads[from] -= time);
            loads[to] += time;
            if was_high || loads[to] > state.second {
                (state.top, state.second) = loads
                    .iter()
                    .fold((0, 0), |(top, second), &load| (load.max(top), load.min(top).max(second)));
            }
        }
    }
}

/// By best fit decreasing, which is exact for equal items.
fn ideal(problem: &Problem, query: &Query, parts: usize) -> i32 {
    let mut times: Vec<i32> = query.items.iter().map(|item| problem.times[*item] as i32).collect();
    times.sort_unstable_by_key(|time| Reverse(*time));
    let mut loads = BinaryHeap::from(vec![Reverse(0); parts.min(times.len())]);
    for time in times {
        loads.peek_mut().into_iter().for_each(|mut least| least.0 += time);
    }
    loads.into_iter().map(|load| load.0).max().unwrap_or(0)
}
