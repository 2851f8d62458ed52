//! The one thread that writes `state.db` while a peer runs, in the order in which it is asked.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::error;
use trawl_sql::disk::Disk;

use super::{Settings, State};
use crate::util::lock;

/// A peer that joins stores a whole catalog at once.
const QUEUED_WRITES: usize = 64 * 1024;
/// Writes that other peers can supply again are larger, and leave room for the rest.
const QUEUED_LAZY_WRITES: usize = 4096;

/// `None` ends the thread.
type Job = Option<Box<dyn FnOnce(&State) + Send>>;

pub(crate) struct StateWriter {
    path: PathBuf,
    jobs: mpsc::Sender<Job>,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// How many calls of [`Self::store`] were queued, and how many of those are done.
    queued: Mutex<u64>,
    stored: watch::Sender<u64>,
    trouble: Trouble,
}

/// Why the last write failed, until one succeeds. The peer goes on answering with what it has in memory.
#[derive(Clone, Default)]
struct Trouble(Arc<Mutex<Option<String>>>);

impl StateWriter {
    pub(crate) fn start(state: State, disk: Arc<Disk>) -> Result<Self> {
        let (path, (jobs, mut queue)) = (state.path().to_owned(), mpsc::channel::<Job>(QUEUED_WRITES));
        let write = move || {
            let _disk = disk.enter();
            while let Some(Some(job)) = queue.blocking_recv() {
                job(&state);
            }
        };
        let thread = std::thread::Builder::new().name("trawl state".to_owned()).spawn(write);
        let thread = Mutex::new(Some(thread.context("cannot start a thread")?));
        let (queued, stored, trouble) = Default::default();
        Ok(Self { path, jobs, thread, queued, stored, trouble })
    }

    /// Queues a write that later effects wait for. It is done, well or badly, once [`Self::stored`] has reached the
    /// number that this returns.
    pub(crate) fn store(&self, write: impl FnOnce(&State) -> Result<()> + Send + 'static) -> u64 {
        let (mut queued, stored, trouble) = (lock(&self.queued), self.stored.clone(), self.trouble.clone());
        let number = *queued + 1;
        let job = move |state: &State| {
            trouble.note(write(state));
            stored.send_replace(number);
        };
        match self.queue(job) {
            Ok(()) => *queued = number,
            refused => self.trouble.note(refused),
        }
        *queued
    }

    pub(crate) fn stored(&self) -> watch::Receiver<u64> {
        self.stored.subscribe()
    }

    /// Queues a write that nothing waits for.
    pub(crate) fn store_lazily(&self, write: impl FnOnce(&State) -> Result<()> + Send + 'static) {
        let trouble = self.trouble.clone();
        let queued = if QUEUED_WRITES - self.jobs.capacity() < QUEUED_LAZY_WRITES {
            self.queue(move |state| trouble.note(write(state)))
        } else {
            Err(self.backlog())
        };
        if queued.is_err() {
            self.trouble.note(queued);
        }
    }

    /// Returns once the settings would survive a power cut.
    pub(crate) async fn update_settings<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Settings) -> T + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.queue(move |state| drop(reply.send(state.update_settings(change))))?;
        result.await.context("the peer is shutting down")?
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.trouble.0).clone()
    }

    /// In bytes. Nearly all of it is other owners' metadata.
    pub(crate) fn size(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.len())
    }

    /// Blocks until all that is queued has been written and the file is closed.
    pub(crate) fn close(&self) {
        trawl_sql::blocking::check("closing state.db");
        let _ = self.jobs.blocking_send(None);
        let _ = lock(&self.thread).take().map(JoinHandle::join);
    }

    fn queue(&self, job: impl FnOnce(&State) + Send + 'static) -> Result<()> {
        self.jobs.try_send(Some(Box::new(job))).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => self.backlog(),
            mpsc::error::TrySendError::Closed(_) => anyhow!("the peer is shutting down"),
        })
    }

    fn backlog(&self) -> anyhow::Error {
        anyhow!("cannot save the peer's state in {}; the disk does not keep up", self.path.display())
    }
}

impl Trouble {
    fn note(&self, result: Result<()>) {
        let trouble = result.err().map(|cause| format!("{cause:#}"));
        let before = std::mem::replace(&mut *lock(&self.0), trouble.clone());
        if let (None, Some(cause)) = (before, trouble) {
            error!("{cause}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stalled_disk_sheds_lazy_writes_and_closing_flushes_the_rest_in_order() {
        let folder = tempfile::tempdir().unwrap();
        let state = State::open(&folder.path().join("state.db")).unwrap();
        let writer = StateWriter::start(state, Disk::new(folder.path().to_owned())).unwrap();
        let ((resume, stalled), written) = (oneshot::channel::<()>(), Arc::new(Mutex::new(Vec::new())));
        writer.store(|_| Ok(stalled.blocking_recv()?));
        let write = |number| {
            let written = Arc::clone(&written);
            move |_: &State| {
                lock(&written).push(number);
                Ok(())
            }
        };
        (0..2 * QUEUED_LAZY_WRITES).for_each(|number| writer.store_lazily(write(number)));
        assert_eq!((writer.store(write(usize::MAX)), *writer.stored().borrow()), (2, 0));
        assert!(writer.trouble().unwrap().contains("does not keep up"));

        resume.send(()).unwrap();
        writer.close();
        let written = lock(&written);
        assert!(written.is_sorted() && written.len() <= QUEUED_LAZY_WRITES + 1);
        assert_eq!(
            (written.last(), *writer.stored().borrow(), writer.trouble()),
            (Some(&usize::MAX), 2, None)
        );
    }
}
