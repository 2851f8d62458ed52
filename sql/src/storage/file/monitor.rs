//! The thread that watches over each session: it stops reads that are in the way, and lets go of the file.

use std::sync::{Arc, MutexGuard, Weak};
use std::time::{Duration, Instant};

use super::anchor::Anchor;
use super::probe::IndexHeader;
use super::{Ending, OwnerFile, Read, Session, State, Use};
use crate::base::limits::STACK_BYTES;
use crate::base::{Error, lock};

const INTERVAL: Duration = Duration::from_millis(100);
/// In WAL mode, where the program may close the file at any time and leave its commits in the log.
const WAL_INTERVAL: Duration = Duration::from_millis(20);
/// While it waits for reads that it has stopped.
const PAUSED_INTERVAL: Duration = Duration::from_millis(2);
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// Under steady queries a session ends after this, so that a program which waits for an exclusive lock gets its chance.
const MAX_SESSION: Duration = Duration::from_secs(3);
/// How long new uses are held back so that a session can end.
const MAX_PAUSE: Duration = Duration::from_millis(250);
/// The file stays closed this long after long scans that overlapped. SQLite's busy handler tries every 100 ms.
const GAP: Duration = Duration::from_millis(120);
/// A read that has spent more of its time might not finish if it had to start again.
const MAX_SHARE_TO_RESTART: f64 = 1.0 / 3.0;
/// How long a read goes on once a program has been seen waiting to commit. Then it lets go and starts again.
const WRITER_WAIT: Duration = Duration::from_millis(350);
/// Twice the size at which SQLite usually resets a log.
const LOG_GROWTH_BYTES: u64 = 8 << 20;
const CHECKPOINT_ATTEMPTS: u32 = 10;
const CHECKPOINT_PAUSE: Duration = Duration::from_millis(10);

struct Monitor {
    file: Arc<OwnerFile>,
    /// The log's salt and size after the last drain. Only further growth calls for another, since other programs' readers
    /// can keep a log from being reset too.
    drained: Option<(u32, u64)>,
    /// The pause, if it is this monitor's.
    pause: Option<Pause>,
    /// The last result of [`Self::probe_log`], and the header that it goes with.
    probed: Option<(IndexHeader, Option<(u32, u64)>)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Pause {
    ToResetLog,
    ToEndSession { since: Instant },
}

/// The caller notes that the file has one.
pub(super) fn start(file: Arc<OwnerFile>) -> Result<(), Error> {
    let monitor = Monitor { file, drained: None, pause: None, probed: None };
    let thread = std::thread::Builder::new().name("file monitor".to_owned()).stack_size(STACK_BYTES);
    let started = thread.spawn(move || monitor.run());
    started.map(drop).map_err(|error| Error::Storage(format!("cannot start a thread: {error}")))
}

impl Monitor {
    /// It outlasts a session, since the next may be only a query away.
    fn run(mut self) {
        let file = Arc::clone(&self.file);
        let (mut is_wal, mut watched) = (true, Weak::new());
        loop {
            let interval = if is_wal { WAL_INTERVAL } else { INTERVAL };
            std::thread::sleep(if self.pause.is_some() { PAUSED_INTERVAL } else { interval });
            file.release_stopped();
            let mut state = lock(&file.state);
            let Some(session) = state.session.clone() else {
                if state.is_closing || is_idle(&state) {
                    state.has_monitor = false;
                    return;
                }
                is_wal = true;
                continue;
            };
            if Arc::as_ptr(&session) != watched.as_ptr() {
                (watched, self.drained, self.probed) = (Arc::downgrade(&session), None, None);
            }
            if state.is_paused == self.pause.is_some() {
                let header = session.log_header();
                is_wal = header.is_some() || session.file.is_in_wal_mode();
                self.watch(state, session, header, is_wal);
            }
        }
    }

    /// The log's salt and size. Probing takes some twenty system calls, so it is repeated only after a change.
    fn probe_log(&mut self, state: &mut State, header: Option<IndexHeader>) -> Option<(u32, u64)> {
        if let Some((_, log)) = self.probed.filter(|(before, _)| Some(*before) == header) {
            return log;
        }
        let log = state.probe.version(&self.file.path).ok().and_then(|version| version.log);
        let log = log.map(|log| (log.salt, log.committed_bytes));
        self.probed = header.map(|header| (header, log));
        log
    }

    fn watch(
        &mut self,
        mut state: MutexGuard<'_, State>,
        session: Arc<Session>,
        header: Option<IndexHeader>,
        is_wal: bool,
    ) {
        let is_replaced = !session.file.is_at(&self.file.path);
        let log = self.probe_log(&mut state, header.filter(|_| !is_replaced));
        stop_reads_in_the_way(&mut state, &session, is_replaced);
        if session.keeps_commits_in_log() {
            state.note_commits_in_log();
        } else if is_replaced || is_over(&state, &session) {
            state.begin_ending();
        }
        if state.is_due_to_end() {
            let were_scans_long = state.ending.is_some_and(|ending| ending.since.elapsed() >= GAP);
            let gap = if self.pause.is_some() && were_scans_long { GAP } else { Duration::ZERO };
            drop(session);
            self.pause = None;
            return self.file.end_session(state, gap);
        }
        let must_reset_log = match self.pause {
            Some(pause) => pause == Pause::ToResetLog,
            None => !is_replaced && self.has_drained(&mut state, log),
        };
        if must_reset_log {
            self.reset_log(state, &session, log);
        } else if let Some(ending) = state.ending.filter(|_| is_wal || self.pause.is_some()) {
            // With a rollback journal, an open connection is in nobody's way.
            self.make_gap(state, ending);
        }
    }

    /// Uses that overlap would never let the session end. Once the earlier ones are done, new ones are held back and reads
    /// start again in the next session.
    fn make_gap(&mut self, mut state: MutexGuard<'_, State>, ending: Ending) {
        let is_late = |read: &Read| read.deadline.fraction_spent() > MAX_SHARE_TO_RESTART;
        let must_finish =
            |using: &Use| using.number <= ending.last_use || using.read.as_ref().is_some_and(is_late);
        match self.pause {
            None if state.uses.iter().any(must_finish) => {}
            Some(Pause::ToEndSession { since }) if since.elapsed() >= MAX_PAUSE => {
                (state.ending, self.pause) = (Some(Ending { last_use: state.last_use, ..ending }), None);
                self.file.resume(state);
            }
            _ => {
                state.is_paused = true;
                self.pause.get_or_insert(Pause::ToEndSession { since: Instant::now() });
                // A write may outlast the pause, and the reads would have been stopped for nothing.
                if state.uses.iter().all(|using| using.read.is_some()) {
                    state.reads().for_each(|read| read.stop());
                }
            }
        }
    }

    /// A log is reset only at a moment when no reader needs it, and reads that overlap would never leave one.
    fn has_drained(&self, state: &mut State, log: Option<(u32, u64)>) -> bool {
        let has_grown = log.is_some_and(|(salt, bytes)| {
            let before = self.drained.filter(|(drained, _)| *drained == salt).map_or(0, |(_, bytes)| bytes);
            bytes > before + LOG_GROWTH_BYTES
        });
        state.is_draining |= has_grown && state.reads().next().is_some();
        state.is_draining && state.reads().all(|read| read.began_while_draining)
    }

    fn reset_log(&mut self, mut state: MutexGuard<'_, State>, session: &Session, log: Option<(u32, u64)>) {
        (state.is_paused, self.pause) = (true, Some(Pause::ToResetLog));
        if state.reads().map(|read| read.stop()).count() > 0 {
            return;
        }
        drop(state);
        // The program may be in a checkpoint of its own, or commit during this one. Reads would then pin the log again.
        for _ in 0..CHECKPOINT_ATTEMPTS {
            if lock(&session.anchor).iter().all(Anchor::checkpoint) {
                break;
            }
            std::thread::sleep(CHECKPOINT_PAUSE);
        }
        let mut state = lock(&self.file.state);
        (state.is_draining, self.pause, self.drained) = (false, None, log);
        self.file.resume(state);
    }
}

fn stop_reads_in_the_way(state: &mut State, session: &Session, is_replaced: bool) {
    let has_waiting_writer = state.reads().next().is_some() && session.file.has_waiting_writer();
    let now = Instant::now();
    for read in state.reads() {
        read.blocks_writer_since = has_waiting_writer.then(|| read.blocks_writer_since.unwrap_or(now));
        let blocks_writer = read.blocks_writer_since.is_some_and(|since| now - since >= WRITER_WAIT);
        if is_replaced || blocks_writer || read.deadline.remaining().is_zero() {
            read.stop();
        }
    }
}

fn is_idle(state: &State) -> bool {
    state.uses.is_empty() && state.last_used.is_none_or(|last| last.elapsed() >= IDLE_TIMEOUT)
}

fn is_over(state: &State, session: &Session) -> bool {
    state.is_closing || is_idle(state) || session.began.elapsed() >= MAX_SESSION
}

impl Read {
    /// Cancelling reaches work outside the connection. The interrupt reaches `count(*)`, which is one
    /// instruction.
    fn stop(&self) {
        self.deadline.cancel();
        self.interrupt.interrupt();
    }
}
