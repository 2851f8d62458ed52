//! Threads for SQLite, so that nothing slow runs beside the network.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use trawl_node::Priority;
use trawl_sql::blocking::SlowToDrop;
use trawl_sql::{Deadline, Error};

use super::Task;
use crate::util::{lock, on_sqlite_thread};

/// A bound on how many jobs of one kind run at once.
///
/// Jobs take turns in order of arrival, until one has waited for a quarter of its time. Under such a load they would all
/// start too late to finish, so those with half their time left go first, by their [`Priority`] and then the newest. The others
/// run out of time without costing any.
#[derive(Clone)]
pub(crate) struct Workers(Arc<Mutex<Queue>>);

struct Queue {
    free: usize,
    waiting: VecDeque<Waiter>,
}

struct Waiter {
    priority: Priority,
    deadline: Deadline,
    turn: oneshot::Sender<Turn>,
}

/// Dropping it passes it on.
struct Turn(Option<Workers>);

struct CancelOnDrop(Option<Deadline>);

impl Workers {
    pub(crate) fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(Queue { free: count, waiting: VecDeque::new() })))
    }

    /// Runs `job` on a thread. Dropping the future cancels the deadline, which stops the job. So does killing the
    /// current [`Task`], and the future then tells how the job has ended.
    pub(crate) async fn run<T, E>(
        &self,
        deadline: Deadline,
        job: impl FnOnce(&Deadline) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.run_by_priority(Priority::FIRST, deadline, job).await
    }

    pub(crate) async fn run_by_priority<T, E>(
        &self,
        priority: Priority,
        deadline: Deadline,
        job: impl FnOnce(&Deadline) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let (mut job, task) = (SlowToDrop(Some(job)), Task::current());
        let mut killed = pin!(async {
            match &task {
                Some(task) => task.killed.cancelled().await,
                None => std::future::pending().await,
            }
        });
        let waited = tokio::select! {
            biased;
            () = &mut killed => return Err(Error::Timeout.into()),
            waited = tokio::time::timeout(deadline.remaining(), self.enqueue(priority, &deadline)) => waited,
        };
        let Ok(Ok(turn)) = waited else { return Err(Error::Timeout.into()) };
        let (mut guard, charged) = (CancelOnDrop(Some(deadline.clone())), task.clone());
        let run = move || {
            job.take().map(|job| match charged {
                Some(task) => task.meter.measure(|| job(&deadline)),
                None => job(&deadline),
            })
        };
        // The turn comes back with the result, so that the queue's lock is not held by a thread of low priority.
        let mut running = pin!(on_sqlite_thread(move || (run(), turn)));
        let finished = tokio::select! {
            biased;
            finished = &mut running => finished,
            () = killed => {
                guard.0.iter().for_each(Deadline::cancel);
                running.await
            }
        };
        guard.0 = None;
        finished?.0.unwrap_or_else(|| Err(Error::Timeout.into()))
    }

    fn enqueue(&self, priority: Priority, deadline: &Deadline) -> oneshot::Receiver<Turn> {
        let ((turn, receiver), mut queue) = (oneshot::channel(), lock(&self.0));
        queue.waiting.retain(|waiter| !waiter.turn.is_closed());
        queue.waiting.push_back(Waiter { priority, deadline: deadline.clone(), turn });
        self.serve(&mut queue);
        receiver
    }

    fn serve(&self, queue: &mut Queue) {
        while queue.free > 0
            && let Some(waiter) = queue.take_next()
        {
            match waiter.turn.send(Turn(Some(self.clone()))) {
                Ok(()) => queue.free -= 1,
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

impl Queue {
    fn take_next(&mut self) -> Option<Waiter> {
        if self.waiting.front()?.deadline.fraction_spent() < 0.25 {
            return self.waiting.pop_front();
        }
        let newest_first = self.waiting.iter().enumerate().rev();
        let (next, _) = newest_first
            .min_by_key(|(_, waiter)| (waiter.deadline.fraction_spent() > 0.5, waiter.priority))?;
        self.waiting.remove(next)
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
        self.0.iter().for_each(Deadline::cancel);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn priority_and_then_newness_count_only_once_the_oldest_is_overdue() {
        let (workers, patient, overdue) =
            (Workers::new(1), Deadline::new(Duration::MAX), Deadline::new(Duration::ZERO));
        let mut running = workers.enqueue(Priority::FIRST, &patient).try_recv().unwrap();
        let mut waiting =
            [(9, &patient), (0, &overdue), (5, &patient), (5, &patient), (2, &patient), (7, &patient)]
                .map(|(priority, deadline)| workers.enqueue(Priority(priority), deadline));
        for next in [0, 4, 3, 2, 5, 1] {
            drop(running);
            running = waiting[next].try_recv().unwrap();
        }
    }
}
