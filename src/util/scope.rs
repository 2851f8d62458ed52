//! All that one peer has running: its tasks on the caller's runtime, and its threads.
//!
//! The tasks take turns even on a runtime with many threads, so together they are "the network's thread". Nothing on it
//! may wait for a disk: such work goes to [`on_file_thread`], or to [`on_sqlite_thread`] if it also takes processor time.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinHandle};
use trawl_sql::disk::Disk;
use trawl_sql::{Error, blocking};

use super::lock;
use super::pool::Pool;

/// Enough for pings to be answered while every worker is busy.
const SQLITE_NICENESS: i32 = 10;
/// Their callers have tighter bounds of their own.
const SQLITE_THREADS: usize = 512;
const FILE_THREADS: usize = 4;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Scope>>> = const { RefCell::new(None) };
}

pub(crate) struct Scope {
    runtime: Handle,
    disk: Arc<Disk>,
    /// Held while a task is polled.
    turn: Mutex<()>,
    tasks: Mutex<Tasks>,
    emptied: Condvar,
    sqlite: Arc<Pool>,
    /// At the usual priority, since a peer that is waiting for spilled rows takes silence for a failure.
    files: Arc<Pool>,
}

#[derive(Default)]
struct Tasks {
    /// `None` while it is being spawned.
    running: HashMap<u64, Option<AbortHandle>>,
    last: u64,
    is_closed: bool,
}

struct Scoped<F> {
    scope: Arc<Scope>,
    number: u64,
    /// Taken on dropping, since its destructors belong in the scope too.
    future: Option<Pin<Box<F>>>,
}

/// A task that ends when this is dropped.
pub(crate) struct Owned<T>(pub(crate) JoinHandle<T>);

/// Starts a task of the peer that calls it.
pub(crate) fn spawn<F: Future<Output: Send> + Send + 'static>(future: F) -> JoinHandle<F::Output> {
    match current() {
        Some(scope) => scope.spawn(future),
        None => tokio::spawn(future),
    }
}

/// For a short wait on the disk. The job runs even if the future is dropped.
pub(crate) fn on_file_thread<T: Send + 'static, J: FnOnce() -> T + Send + 'static>(
    job: J,
) -> impl Future<Output = Result<T, Error>> {
    run_on(|scope| &scope.files, job)
}

/// The same at a lower priority, for work of any length.
pub(crate) fn on_sqlite_thread<T: Send + 'static, J: FnOnce() -> T + Send + 'static>(
    job: J,
) -> impl Future<Output = Result<T, Error>> {
    run_on(|scope| &scope.sqlite, job)
}

fn run_on<T: Send + 'static, J: FnOnce() -> T + Send + 'static>(
    pool: fn(&Scope) -> &Arc<Pool>,
    job: J,
) -> impl Future<Output = Result<T, Error>> {
    let (reply, result) = oneshot::channel();
    let queued = current().map(|scope| {
        let disk = Arc::clone(&scope.disk);
        pool(&scope).run(Box::new(move || {
            let _disk = disk.enter();
            let _ = reply.send(job());
        }))
    });
    async {
        queued.transpose()?;
        result.await.map_err(|_| Error::Storage("a bug in trawl stopped the work".to_owned()))
    }
}

fn current() -> Option<Arc<Scope>> {
    CURRENT.with_borrow(Clone::clone)
}

fn discard(value: Box<dyn Send>) {
    drop(on_file_thread(move || drop(value)));
}

impl Scope {
    pub(crate) fn new(runtime: Handle, disk: Arc<Disk>) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            disk,
            turn: Mutex::default(),
            tasks: Mutex::default(),
            emptied: Condvar::new(),
            sqlite: Pool::new("trawl sqlite", SQLITE_THREADS, SQLITE_NICENESS),
            files: Pool::new("trawl files", FILE_THREADS, 0),
        })
    }

    pub(crate) fn spawn<F: Future<Output: Send> + Send + 'static>(
        self: &Arc<Self>,
        future: F,
    ) -> JoinHandle<F::Output> {
        let number = {
            let tasks = &mut *lock(&self.tasks);
            tasks.last += 1;
            tasks.running.insert(tasks.last, None);
            tasks.last
        };
        // A runtime that is shutting down drops the task at once, so no lock may be held here.
        let task =
            self.runtime.spawn(Scoped { scope: Arc::clone(self), number, future: Some(Box::pin(future)) });
        let mut tasks = lock(&self.tasks);
        tasks.running.entry(number).and_modify(|slot| *slot = Some(task.abort_handle()));
        let is_closed = tasks.is_closed;
        drop(tasks);
        if is_closed {
            task.abort();
        }
        task
    }

    /// Ends every task, now and from now on.
    pub(crate) fn abort(&self) {
        let running: Vec<AbortHandle> = {
            let mut tasks = lock(&self.tasks);
            tasks.is_closed = true;
            tasks.running.values().flatten().cloned().collect()
        };
        running.iter().for_each(AbortHandle::abort);
    }

    /// Blocks until the aborted tasks are gone, and says whether the threads then finish their jobs in time.
    pub(crate) fn join(&self, timeout: Duration) -> bool {
        drop(self.emptied.wait_while(lock(&self.tasks), |tasks| !tasks.running.is_empty()));
        self.sqlite.close(timeout) & self.files.close(timeout)
    }

    fn enter<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        struct Leave(Option<Arc<Scope>>);
        impl Drop for Leave {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let outer = Leave(CURRENT.replace(Some(Arc::clone(self))));
        let has_turn = outer.0.as_ref().is_some_and(|outer| Arc::ptr_eq(outer, self));
        let _turn = (!has_turn).then(|| lock(&self.turn));
        let _settings = (self.disk.enter(), blocking::forbid(discard));
        work()
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { scope, future, .. } = self.get_mut();
        scope.enter(|| future.as_mut().map_or(Poll::Pending, |future| future.as_mut().poll(context)))
    }
}

impl<F> Drop for Scoped<F> {
    fn drop(&mut self) {
        self.scope.enter(|| self.future = None);
        let mut tasks = lock(&self.scope.tasks);
        tasks.running.remove(&self.number);
        if tasks.is_closed && tasks.running.is_empty() {
            self.scope.emptied.notify_all();
        }
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
