//! Shares out a cube's partitions, or jobs, among workers, as in Muto and Kitsuregawa's parallel data cube.
//!
//! Jobs go largest first to the worker that has least. One that runs dry then takes the smallest waiting job of
//! the worker with the most left. A job is with one worker at a time and counts only if that worker's whole result
//! arrives, so one that is redone still counts once.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;
use trawl_model::PeerId;
use trawl_sql::Error;

use crate::interface::{Gathered, Missing, Reason, Rows};

/// Beyond this the coordinator cannot take in their results as fast as they come.
pub const MAX_WORKERS: usize = 32;
/// A larger job does not fit into a message, and stays with the coordinator.
const MAX_SENT_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Balancing {
    /// Each worker keeps what it was given at the start. It is only for comparison.
    Static,
    Dynamic,
}

pub struct CubeScheduler {
    coordinator: PeerId,
    balancing: Balancing,
    sizes: Vec<u64>,
    workers: BTreeMap<PeerId, Worker>,
    /// Jobs that only the coordinator can run.
    pinned: Vec<usize>,
    pub(super) moved: usize,
    pub(super) redone: usize,
}

#[derive(Default)]
struct Worker {
    /// Largest first.
    waiting: VecDeque<usize>,
    waiting_bytes: u64,
    running: Option<usize>,
}

impl CubeScheduler {
    /// The coordinator works too. `sizes` has each job's bytes.
    pub fn new(
        coordinator: PeerId,
        others: impl IntoIterator<Item = PeerId>,
        sizes: Vec<u64>,
        balancing: Balancing,
    ) -> Self {
        let mut others: Vec<PeerId> = others.into_iter().filter(|other| *other != coordinator).collect();
        // Different coordinators choose different workers.
        others.sort_by_key(|other| other.0.wrapping_sub(coordinator.0));
        let others = others.into_iter().take(MAX_WORKERS.min(sizes.len()).saturating_sub(1));
        let workers = others.chain([coordinator]).map(|worker| (worker, Worker::default())).collect();
        let (jobs, pinned) = (0..sizes.len()).partition(|job| sizes[*job] <= MAX_SENT_BYTES);
        let mut scheduler = Self { coordinator, balancing, sizes, workers, pinned, moved: 0, redone: 0 };
        scheduler.assign(jobs);
        scheduler
    }

    fn assign(&mut self, mut jobs: Vec<usize>) {
        jobs.sort_by_key(|job| Reverse(self.sizes[*job]));
        for job in jobs {
            if let Some(least) = self.workers.values_mut().min_by_key(|worker| worker.waiting_bytes) {
                least.waiting.insert(
                    least.waiting.partition_point(|other| self.sizes[*other] >= self.sizes[job]),
                    job,
                );
                least.waiting_bytes += self.sizes[job];
            }
        }
    }

    /// Each worker that has not failed, with the jobs that are waiting for it.
    pub fn waiting(&self) -> impl Iterator<Item = (PeerId, impl Iterator<Item = usize>)> {
        self.workers.iter().map(|(id, worker)| (*id, worker.waiting.iter().copied()))
    }

    /// The jobs to start now, each with its worker.
    pub(super) fn dispatch(&mut self) -> Vec<(PeerId, usize)> {
        let idle = self.workers.iter().filter(|(_, worker)| worker.running.is_none());
        let mut idle: Vec<(bool, PeerId)> =
            idle.map(|(id, worker)| (worker.waiting.is_empty(), *id)).collect();
        // Those that have work of their own first, so that none is taken from an idle worker.
        idle.sort();
        idle.into_iter().filter_map(|(_, id)| Some((id, self.start_next(id)?))).collect()
    }

    fn start_next(&mut self, id: PeerId) -> Option<usize> {
        let job = self.pinned.pop_if(|_| id == self.coordinator).or_else(|| self.take_waiting(id))?;
        self.workers.get_mut(&id)?.running = Some(job);
        Some(job)
    }

    fn take_waiting(&mut self, id: PeerId) -> Option<usize> {
        let has_own = !self.workers.get(&id)?.waiting.is_empty();
        let giver = match self.balancing {
            Balancing::Dynamic if !has_own => {
                self.workers.values_mut().max_by_key(|worker| worker.waiting_bytes)?
            }
            _ => self.workers.get_mut(&id)?,
        };
        let job = if has_own { giver.waiting.pop_front() } else { giver.waiting.pop_back() }?;
        giver.waiting_bytes -= self.sizes[job];
        self.moved += usize::from(!has_own);
        Some(job)
    }

    /// Takes a worker's reply, and returns its rows if they count. An error is the end of the cube.
    pub(super) fn on_reply(
        &mut self,
        worker: PeerId,
        reply: Result<Gathered<()>, Error>,
    ) -> Result<Option<Rows>, Error> {
        let error = match reply {
            Ok(Gathered { answered, rows, .. }) if answered == [worker] => {
                self.on_done(worker);
                return Ok(Some(rows));
            }
            Ok(Gathered { missing, .. }) => match missing.into_iter().next() {
                Some(Missing { reason: Reason::Error(cause), .. }) => Error::Storage(cause),
                _ => Error::Timeout,
            },
            Err(error) => error,
        };
        if error.is_statements_fault() || !self.on_failed(worker) { Err(error) } else { Ok(None) }
    }

    fn on_done(&mut self, worker: PeerId) {
        self.workers.entry(worker).and_modify(|worker| worker.running = None);
    }

    /// The worker gets no more, and its jobs go to the others. Says whether the cube can go on: not without the coordinator.
    fn on_failed(&mut self, worker: PeerId) -> bool {
        let Some(Worker { waiting, running, .. }) = self.workers.remove(&worker) else { return true };
        self.redone += usize::from(running.is_some());
        self.assign(waiting.into_iter().chain(running).collect());
        worker != self.coordinator
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEERS: [PeerId; 2] = [PeerId(1), PeerId(2)];

    #[test]
    fn the_largest_go_first_and_an_idle_worker_takes_the_smallest_that_waits() {
        let mut scheduler = CubeScheduler::new(PEERS[0], PEERS, vec![2, 9, 3, 4, 1], Balancing::Dynamic);
        let waiting: Vec<Vec<usize>> = scheduler.waiting().map(|(_, jobs)| jobs.collect()).collect();
        assert_eq!(waiting, [vec![1, 4], vec![3, 2, 0]]);
        assert_eq!(scheduler.dispatch(), [(PEERS[0], 1), (PEERS[1], 3)]);
        for job in [4, 0, 2] {
            scheduler.on_done(PEERS[0]);
            assert_eq!(scheduler.dispatch(), [(PEERS[0], job)]);
        }
        assert!(scheduler.on_failed(PEERS[1]) && scheduler.dispatch().is_empty());
        scheduler.on_done(PEERS[0]);
        assert_eq!((scheduler.dispatch(), scheduler.moved, scheduler.redone), (vec![(PEERS[0], 3)], 2, 1));
    }
}
