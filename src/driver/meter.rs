//! What a task has cost so far. It has no lock, which a worker of low priority could hold for seconds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use super::clock::processor_time;

thread_local! {
    /// Zero where there is no `/proc`. A job's time is then known only once it has ended.
    static THREAD: u32 = std::fs::read_link("/proc/thread-self")
        .ok()
        .and_then(|path| path.file_name()?.to_str()?.parse().ok())
        .unwrap_or(0);
}

#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) rows: Arc<AtomicU64>,
    /// The processor time of the jobs that have ended, in microseconds.
    spent: AtomicU64,
    jobs: AtomicU32,
    /// The thread of the latest job that still runs, and the processor time that it had taken before.
    thread: AtomicU32,
    thread_began: AtomicU64,
}

impl Meter {
    /// To be called on the worker's thread.
    pub(super) fn measure<T>(&self, job: impl FnOnce() -> T) -> T {
        let (began, thread) = (processor_time(), THREAD.with(|thread| *thread));
        self.thread_began.store(began.as_micros() as u64, Relaxed);
        self.thread.store(thread, Relaxed);
        self.jobs.fetch_add(1, Relaxed);
        trawl_sql::tally::count_in(Some(Arc::clone(&self.rows)));
        let result = job();
        trawl_sql::tally::count_in(None);
        self.jobs.fetch_sub(1, Relaxed);
        let _ = self.thread.compare_exchange(thread, 0, Relaxed, Relaxed);
        self.spent.fetch_add((processor_time() - began).as_micros() as u64, Relaxed);
        result
    }

    pub(crate) fn is_running(&self) -> bool {
        self.jobs.load(Relaxed) > 0
    }

    pub(crate) fn processor_time(&self) -> Duration {
        let running = time_of(self.thread.load(Relaxed)).unwrap_or(0);
        Duration::from_micros(
            self.spent.load(Relaxed) + running.saturating_sub(self.thread_began.load(Relaxed)),
        )
    }
}

/// In microseconds.
fn time_of(thread: u32) -> Option<u64> {
    (thread > 0).then_some(())?;
    let status = std::fs::read_to_string(format!("/proc/self/task/{thread}/stat")).ok()?;
    let user_and_system = status.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    let ticks: u64 = user_and_system.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(ticks * 1_000_000 / rustix::param::clock_ticks_per_second())
}
