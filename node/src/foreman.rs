//! Shares out a cube's jobs among workers, as in Muto and Kitsuregawa's parallel data cube.
//!
//! Jobs go largest first to the worker that has least. One that runs dry then takes the smallest waiting job of
//! the worker with the most left. A job is with one worker at a time and counts only if that worker's whole result
//! arrives, so one that is redone still counts once.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};

use serde::Serialize;
use trawl_model::PeerId;
use trawl_sql::Error;

use crate::{Missing, Outcome, Reason};

/// Beyond this the asker cannot take in their results as fast as they come.
pub const MAX_WORKERS: usize = 32;
/// A larger job does not fit into a message, and stays with the asker.
const MAX_SENT_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Balancing {
    /// Each worker keeps what it was given at the start. It is only for comparison.
    Static,
    Dynamic,
}

/// # Calling contract
///
/// Carry out each of the [`orders`](Self::orders) as a [`Request::Work`](crate::Request::Work), and hand in the
/// [reply](Self::on_reply). Ask for orders again after each, until none is running.
pub struct CubeScheduler {
    asker: PeerId,
    balancing: Balancing,
    sizes: Vec<u64>,
    workers: BTreeMap<PeerId, Worker>,
    /// Jobs that only the asker can run.
    pinned: Vec<usize>,
    pub moved: usize,
    pub redone: usize,
}

#[derive(Default)]
struct Worker {
    /// Largest first.
    waiting: VecDeque<usize>,
    waiting_bytes: u64,
    running: Option<usize>,
}

impl CubeScheduler {
    /// The asker works too. `sizes` has each job's bytes.
    pub fn new(
        asker: PeerId,
        others: impl IntoIterator<Item = PeerId>,
        sizes: Vec<u64>,
        balancing: Balancing,
    ) -> Self {
        let others = others
            .into_iter()
            .filter(|other| *other != asker)
            .take(MAX_WORKERS.min(sizes.len()).saturating_sub(1));
        let workers = others.chain([asker]).map(|worker| (worker, Worker::default())).collect();
        let (jobs, pinned) = (0..sizes.len()).partition(|job| sizes[*job] <= MAX_SENT_BYTES);
        let mut foreman = Self { asker, balancing, sizes, workers, pinned, moved: 0, redone: 0 };
        foreman.assign(jobs);
        foreman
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
    pub fn orders(&mut self) -> Vec<(PeerId, usize)> {
        let idle = self.workers.iter().filter(|(_, worker)| worker.running.is_none());
        let mut idle: Vec<(bool, PeerId)> =
            idle.map(|(id, worker)| (worker.waiting.is_empty(), *id)).collect();
        // Those that have work of their own first, so that none is taken from an idle worker.
        idle.sort();
        idle.into_iter().filter_map(|(_, id)| Some((id, self.start_next(id)?))).collect()
    }

    fn start_next(&mut self, id: PeerId) -> Option<usize> {
        let job = self.pinned.pop_if(|_| id == self.asker).or_else(|| self.take_waiting(id))?;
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

    /// Takes the reply to a worker's order, and says whether its rows count. An error is the end of the cube.
    pub fn on_reply(&mut self, worker: PeerId, reply: Result<&Outcome, Error>) -> Result<bool, Error> {
        let error = match reply.map(|outcome| (outcome.answered == [worker], outcome.missing.first())) {
            Ok((true, _)) => {
                self.on_done(worker);
                return Ok(true);
            }
            Ok((_, Some(Missing { reason: Reason::Error(cause), .. }))) => Error::Storage(cause.clone()),
            Ok(_) => Error::Timeout,
            Err(error) => error,
        };
        if error.is_statements_fault() || !self.on_failed(worker) { Err(error) } else { Ok(false) }
    }

    fn on_done(&mut self, worker: PeerId) {
        self.workers.entry(worker).and_modify(|worker| worker.running = None);
    }

    /// The worker gets no more, and its jobs go to the others. Says whether the cube can go on: not without the asker.
    fn on_failed(&mut self, worker: PeerId) -> bool {
        let Some(Worker { waiting, running, .. }) = self.workers.remove(&worker) else { return true };
        self.redone += usize::from(running.is_some());
        self.assign(waiting.into_iter().chain(running).collect());
        worker != self.asker
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEERS: [PeerId; 2] = [PeerId(1), PeerId(2)];

    #[test]
    fn the_largest_go_first_and_an_idle_worker_takes_the_smallest_that_waits() {
        let mut foreman = CubeScheduler::new(PEERS[0], PEERS, vec![2, 9, 3, 4, 1], Balancing::Dynamic);
        let waiting: Vec<Vec<usize>> = foreman.waiting().map(|(_, jobs)| jobs.collect()).collect();
        assert_eq!(waiting, [vec![1, 4], vec![3, 2, 0]]);
        assert_eq!(foreman.orders(), [(PEERS[0], 1), (PEERS[1], 3)]);
        for job in [4, 0, 2] {
            foreman.on_done(PEERS[0]);
            assert_eq!(foreman.orders(), [(PEERS[0], job)]);
        }
        assert!(foreman.on_failed(PEERS[1]) && foreman.orders().is_empty());
        foreman.on_done(PEERS[0]);
        assert_eq!((foreman.orders(), foreman.moved, foreman.redone), (vec![(PEERS[0], 3)], 2, 1));
    }
}
