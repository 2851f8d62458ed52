//! Threads for SQLite, so that nothing slow runs beside the network.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use trawl_sql::{Budget, Error};

use crate::lock;

/// Enough for pings to be answered while every worker is busy.
const NICENESS: i32 = 10;

/// A bound on how many jobs of one kind run at once.
///
/// Jobs take turns in order of arrival, until one has waited for a quarter of its time. Under such a load they would all
/// start too late to finish, so the newest go first, on every owner alike, and the oldest run out of time without costing any.
#[derive(Clone)]
pub(crate) struct Workers(Arc<Mutex<Queue>>);

struct Queue {
    free: usize,
    waiting: VecDeque<(Budget, oneshot::Sender<Turn>)>,
}

/// Dropping it passes it on.
struct Turn(Option<Workers>);

struct CancelOnDrop(Option<Budget>);

/// To be called by each thread that runs jobs, as it starts.
pub(crate) fn yield_to_network() {
    let _ = rustix::process::nice(NICENESS);
}

impl Workers {
    pub(crate) fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(Queue { free: count, waiting: VecDeque::new() })))
    }

    /// Runs `job` on a thread. Dropping the future cancels the budget, which stops the job.
    pub(crate) async fn run<T, E>(
        &self,
        budget: Budget,
        job: impl FnOnce(&Budget) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let Ok(Ok(turn)) = tokio::time::timeout(budget.remaining(), self.enqueue(&budget)).await else {
            return Err(Error::Timeout.into());
        };
        let mut guard = CancelOnDrop(Some(budget.clone()));
        // The turn comes back with the result, so that the queue's lock is not held by a thread of low priority.
        let finished = tokio::task::spawn_blocking(move || (job(&budget), turn)).await;
        guard.0 = None;
        finished.map(|(result, _turn)| result).unwrap_or_else(|error| {
            Err(Error::Storage(format!("a bug in trawl stopped the work: {error}")).into())
        })
    }

    fn enqueue(&self, budget: &Budget) -> oneshot::Receiver<Turn> {
        let ((sender, receiver), mut queue) = (oneshot::channel(), lock(&self.0));
        queue.waiting.retain(|(_, waiter)| !waiter.is_closed());
        queue.waiting.push_back((budget.clone(), sender));
        self.serve(&mut queue);
        receiver
    }

    fn serve(&self, queue: &mut Queue) {
        while let Some((oldest, _)) = queue.waiting.front().filter(|_| queue.free > 0) {
            let next = if oldest.share_spent() < 0.25 {
                queue.waiting.pop_front()
            } else {
                queue.waiting.pop_back()
            };
            match next.map(|(_, waiter)| waiter.send(Turn(Some(self.clone())))) {
                Some(Err(mut unwanted)) => unwanted.0 = None,
                _ => queue.free -= 1,
            }
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(workers) = &self.0 {
            let mut queue = lock(&workers.0);
            queue.free += 1;
            workers.serve(&mut queue);
        }
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(Budget::cancel);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_newest_goes_first_only_once_the_oldest_is_overdue() {
        let (workers, patient, overdue) =
            (Workers::new(1), Budget::new(Duration::MAX), Budget::new(Duration::ZERO));
        let running = workers.enqueue(&patient).try_recv().unwrap();
        let [mut first, mut second, mut third] =
            [&patient, &overdue, &patient].map(|budget| workers.enqueue(budget));
        drop(running);
        let running = first.try_recv().unwrap();
        assert!(second.try_recv().is_err() && third.try_recv().is_err());
        drop(running);
        assert!(second.try_recv().is_err() && third.try_recv().is_ok() && second.try_recv().is_ok());
    }
}
