//! Threads that start when there is work and end when there is none. A runtime's own would not do: an embedded peer
//! cannot choose their stack or their priority.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use trawl_sql::Error;
use trawl_sql::limits::STACK_BYTES;

use super::lock;

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_QUEUED: usize = 16 * 1024;

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Pool {
    name: &'static str,
    max_threads: usize,
    niceness: i32,
    state: Mutex<State>,
    has_work: Condvar,
    has_ended: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    is_closed: bool,
}

impl Pool {
    pub(super) fn new(name: &'static str, max_threads: usize, niceness: i32) -> Arc<Self> {
        let (state, has_work, has_ended) = Default::default();
        Arc::new(Self { name, max_threads, niceness, state, has_work, has_ended })
    }

    pub(super) fn run(self: &Arc<Self>, job: Job) -> Result<(), Error> {
        let mut state = lock(&self.state);
        if state.jobs.len() >= MAX_QUEUED {
            drop(state);
            // What it holds must not be handed back to this queue.
            trawl_sql::blocking::allow(|| drop(job));
            return Err(Error::Storage("the disk cannot keep up; try again later".to_owned()));
        }
        if state.jobs.len() >= state.idle && state.threads < self.max_threads {
            let pool = Arc::clone(self);
            let thread = std::thread::Builder::new().name(self.name.to_owned()).stack_size(STACK_BYTES);
            match thread.spawn(move || pool.work()) {
                Ok(_) => state.threads += 1,
                Err(_) if state.threads > 0 => {}
                Err(error) => {
                    drop(state);
                    trawl_sql::blocking::allow(|| drop(job));
                    return Err(Error::Storage(format!("cannot start a thread: {error}")));
                }
            }
        }
        state.jobs.push_back(job);
        drop(state);
        self.has_work.notify_one();
        Ok(())
    }

    /// Says whether the jobs are done in time.
    pub(super) fn close(&self, timeout: Duration) -> bool {
        let mut state = lock(&self.state);
        state.is_closed = true;
        self.has_work.notify_all();
        let waited = self.has_ended.wait_timeout_while(state, timeout, |state| state.threads > 0);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    fn work(&self) {
        // On Linux this is for the calling thread alone.
        let _ = rustix::process::nice(self.niceness);
        while let Some(job) = self.next_job() {
            // Its caller learns of a panic by getting no result.
            let _ = catch_unwind(AssertUnwindSafe(job));
        }
        self.has_ended.notify_all();
    }

    /// `None` if this thread is to end, and is no longer counted.
    fn next_job(&self) -> Option<Job> {
        let mut state = lock(&self.state);
        state.idle += 1;
        let (mut state, _) = self
            .has_work
            .wait_timeout_while(state, IDLE_TIMEOUT, |state| state.jobs.is_empty() && !state.is_closed)
            .unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        let job = state.jobs.pop_front();
        state.threads -= usize::from(job.is_none());
        job
    }
}
