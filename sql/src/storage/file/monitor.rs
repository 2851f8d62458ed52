//! The thread that watches over a session: it stops reads that are in the way, and lets go of the file.

use std::sync::{Arc, MutexGuard, Weak};
use std::time::{Duration, Instant};

use super::anchor::Anchor;
use super::probe::FileVersion;
use super::{OwnerFile, Read, Session, State};
use crate::base::limits::STACK_BYTES;
use crate::base::{Error, lock};

const INTERVAL: Duration = Duration::from_millis(100);
/// While it waits for reads that it has stopped.
const PAUSED_INTERVAL: Duration = Duration::from_millis(2);
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// Under steady queries a session ends after this, so that a program which waits for an exclusive lock gets its chance.
const MAX_SESSION: Duration = Duration::from_secs(3);
/// How long a read goes on once a program has been seen waiting to commit. Then it lets go and starts again.
const WRITER_WAIT: Duration = Duration::from_millis(350);
/// Twice the size at which SQLite usually resets a log.
const LOG_GROWTH_BYTES: u64 = 8 << 20;

struct Monitor {
    file: Arc<OwnerFile>,
    /// The log's salt and size after the last drain. Only further growth calls for another, since other programs' readers
    /// can keep a log from being reset too.
    drained: Option<(u32, u64)>,
    /// The pause is this monitor's.
    is_pausing: bool,
}

pub(super) fn start(file: Arc<OwnerFile>, session: &Arc<Session>) -> Result<(), Error> {
    let (monitor, session) = (Monitor { file, drained: None, is_pausing: false }, Arc::downgrade(session));
    let thread = std::thread::Builder::new().name("file monitor".to_owned()).stack_size(STACK_BYTES);
    let started = thread.spawn(move || monitor.run(&session));
    started.map(drop).map_err(|error| Error::Storage(format!("cannot start a thread: {error}")))
}

impl Monitor {
    fn run(mut self, own: &Weak<Session>) {
        let file = Arc::clone(&self.file);
        loop {
            std::thread::sleep(if self.is_pausing { PAUSED_INTERVAL } else { INTERVAL });
            let state = lock(&file.state);
            let Some(session) = state.session.clone().filter(|session| Arc::as_ptr(session) == own.as_ptr())
            else {
                return;
            };
            if state.is_paused == self.is_pausing && !self.watch(state, session) {
                return;
            }
        }
    }

    /// Says whether the session goes on.
    fn watch(&mut self, mut state: MutexGuard<'_, State>, session: Arc<Session>) -> bool {
        let version = state.probe.version(&self.file.path).ok();
        let is_replaced = !session.file.is_at(&self.file.path);
        stop_reads_in_the_way(&mut state, &session, is_replaced);
        if state.uses.is_empty() && (is_replaced || is_over(&state, &session, version)) {
            drop(session);
            self.file.end_session(state);
            return false;
        }
        if !is_replaced || self.is_pausing {
            self.drain(state, &session, version);
        }
        true
    }

    /// A log is reset only at a moment when no reader needs it, and reads that overlap would never leave one.
    fn drain(&mut self, mut state: MutexGuard<'_, State>, session: &Session, version: Option<FileVersion>) {
        let log = version.and_then(|version| version.log).map(|log| (log.salt, log.committed_bytes));
        let has_grown = log.is_some_and(|(salt, bytes)| {
            let before = self.drained.filter(|(drained, _)| *drained == salt).map_or(0, |(_, bytes)| bytes);
            bytes > before + LOG_GROWTH_BYTES
        });
        state.is_draining |= has_grown && state.reads().next().is_some();
        if !state.is_draining || state.reads().any(|read| !read.began_while_draining) {
            return;
        }
        (state.is_paused, self.is_pausing) = (true, true);
        if state.reads().map(|read| read.stop()).count() > 0 {
            return;
        }
        drop(state);
        lock(&session.anchor).iter().for_each(Anchor::checkpoint);
        let mut state = lock(&self.file.state);
        (state.is_draining, self.is_pausing, self.drained) = (false, false, log);
        self.file.resume(state);
    }
}

fn stop_reads_in_the_way(state: &mut State, session: &Session, is_replaced: bool) {
    let (now, has_waiting_writer) = (Instant::now(), session.file.has_waiting_writer());
    for read in state.reads() {
        read.blocks_writer_since = has_waiting_writer.then(|| read.blocks_writer_since.unwrap_or(now));
        let blocks_writer = read.blocks_writer_since.is_some_and(|since| now - since >= WRITER_WAIT);
        if is_replaced || blocks_writer || read.deadline.remaining().is_zero() {
            read.stop();
        }
    }
}

fn is_over(state: &State, session: &Session, version: Option<FileVersion>) -> bool {
    // The program has closed the file, and takes it to be whole by itself.
    let keeps_commits_in_log = || {
        version.is_some_and(|version| version.log.is_some())
            && session.anchor.try_lock().is_ok_and(|anchor| anchor.iter().any(Anchor::is_last_user_of_log))
    };
    state.is_closing
        || state.last_used.is_none_or(|last| last.elapsed() >= IDLE_TIMEOUT)
        || session.began.elapsed() >= MAX_SESSION
        || keeps_commits_in_log()
}

impl Read {
    /// Cancelling reaches work outside the connection. The interrupt reaches `count(*)`, which is one
    /// instruction.
    fn stop(&self) {
        self.deadline.cancel();
        self.interrupt.interrupt();
    }
}
