//! Holds the owner's file open while it is in use, and no longer.
//!
//! Even an idle connection keeps a write-ahead log alive. The file's program could then neither fold the log in on
//! closing, nor lock the file, nor safely replace it. So connections belong to a session, which the [`monitor`] ends.

mod anchor;
mod monitor;
mod permissions;
mod probe;
mod snapshots;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rusqlite::{Connection, InterruptHandle, OpenFlags};

use anchor::Anchor;
pub(super) use probe::FileVersion;
use probe::{Descriptor, FileStat, IndexHeader, LogPaths, Probe};
pub(super) use snapshots::Held;
use snapshots::Snapshots;

use super::reader::Reader;
use super::shapes::ShapeCache;
use crate::base::{Deadline, Error, blocking, lock};
use crate::sqlite::connect;

const IDLE_READERS: usize = 2;
/// How long [`OwnerFile::close`] waits for work in progress.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);
/// Once the program has left commits to this process, the file is closed after each use until it has been unchanged this long.
const CLOSE_AFTER_USE_TIME: Duration = Duration::from_secs(10);

pub(super) struct OwnerFile {
    pub(super) path: PathBuf,
    shapes: ShapeCache,
    snapshots: Mutex<Snapshots>,
    state: Mutex<State>,
    /// Told when a pause ends.
    resumed: Condvar,
}

/// Its lock is never held while SQLite works, since the network's thread takes it too.
#[derive(Default)]
struct State {
    probe: Probe,
    closes_descriptors: bool,
    session: Option<Arc<Session>>,
    has_monitor: bool,
    idle: Vec<(FileStat, Reader)>,
    uses: Vec<Use>,
    last_use: u64,
    last_used: Option<Instant>,
    /// No use may begin.
    is_paused: bool,
    /// The reads in progress are waited for, so that the log can be reset. Later ones give way once those are done.
    is_draining: bool,
    /// Every session ends with its last use.
    is_closing: bool,
    /// The same until this time, so that a program which opens the file for each commit is the last to close it.
    closes_after_use_until: Option<Instant>,
    /// The file as the last session left it.
    closed_as: Option<FileStat>,
    /// Set once the session is over, and waits only for its uses.
    ending: Option<Ending>,
    has_written: bool,
}

#[derive(Clone, Copy)]
struct Ending {
    since: Instant,
    /// The uses up to this one run to their end. Later reads then give way.
    last_use: u64,
}

struct Session {
    began: Instant,
    anchor: Mutex<Option<Anchor>>,
    file: Arc<Descriptor>,
}

struct Use {
    number: u64,
    /// `None` for a write, which is never stopped.
    read: Option<Read>,
}

struct Read {
    interrupt: Arc<InterruptHandle>,
    deadline: Deadline,
    began_while_draining: bool,
    blocks_writer_since: Option<Instant>,
}

/// One use of the file. Its connections must be closed, or given back, before it is dropped.
pub(super) struct Handle {
    file: Arc<OwnerFile>,
    session: Arc<Session>,
    number: u64,
    stat: FileStat,
    /// False on a thread that must not wait for the disk, as closing the file does.
    may_close: bool,
}

impl OwnerFile {
    pub(super) fn new(path: &Path) -> Result<Arc<Self>, Error> {
        let file = Self {
            path: path.to_owned(),
            shapes: ShapeCache::default(),
            snapshots: Mutex::default(),
            state: Mutex::default(),
            resumed: Condvar::new(),
        };
        file.probe(|probe| probe.file(path).map(drop))
            .map_err(|error| file.explain(unreadable(path, &error)))?;
        Ok(Arc::new(file))
    }

    pub(super) fn close_descriptors_when_idle(&self) {
        lock(&self.state).closes_descriptors = true;
    }

    /// `None` if it cannot be read.
    pub(super) fn version(&self) -> Option<FileVersion> {
        self.probe(|probe| probe.version(&self.path)).ok()
    }

    fn probe<T>(&self, look: impl FnOnce(&mut Probe) -> T) -> T {
        let mut state = lock(&self.state);
        let seen = look(&mut state.probe);
        state.close_unused_descriptors();
        seen
    }

    pub(super) fn is_in_wal_mode(&self) -> bool {
        self.probe(|probe| probe.file(&self.path).is_ok_and(|file| file.is_in_wal_mode()))
    }

    pub(super) fn permission_problem(&self) -> Option<String> {
        permissions::problem(&self.path, self.is_in_wal_mode())
    }

    /// SQLite does not say which permission it lacked.
    pub(super) fn explain(&self, error: Error) -> Error {
        match error {
            Error::Storage(message) if is_about_access(&message) => {
                Error::Storage(self.permission_problem().unwrap_or(message))
            }
            other => other,
        }
    }

    /// Fails with [`Error::Busy`] during a pause, and if the file is not open and `may_open` is false.
    pub(super) fn begin_use(self: &Arc<Self>, may_open: bool) -> Result<Handle, Error> {
        let stat = FileStat::of(&self.path).map_err(|error| unreadable(&self.path, &error))?;
        let mut state = lock(&self.state);
        let session = match &state.session {
            _ if state.is_paused => return Err(Error::Busy),
            Some(session) => Arc::clone(session),
            None if may_open => {
                if state.closes_after_use() && state.closed_as != Some(stat) {
                    state.close_after_use_for_a_while();
                }
                self.begin_session(&mut state).inspect_err(|_| state.close_unused_descriptors())?
            }
            None => return Err(Error::Busy),
        };
        if session.file.identity != stat.identity {
            return Err(Error::Busy);
        }
        state.last_use += 1;
        let number = state.last_use;
        state.uses.push(Use { number, read: None });
        Ok(Handle { file: Arc::clone(self), session, number, stat, may_close: may_open })
    }

    fn begin_session(self: &Arc<Self>, state: &mut State) -> Result<Arc<Session>, Error> {
        let looked = state.probe.version(&self.path).and_then(|_| state.probe.file(&self.path));
        let file = looked.map_err(|error| unreadable(&self.path, &error))?;
        if state.probe.has_foreign_log(file.identity) {
            return Err(Error::Storage(format!(
                "{0} has been replaced, but {0}-wal still holds commits to the former file and would damage this one; \
                 stop the file's program, and move its -wal and -shm files away",
                self.path.display()
            )));
        }
        let session = Arc::new(Session { began: Instant::now(), anchor: Mutex::default(), file });
        if !state.has_monitor {
            monitor::start(Arc::clone(self))?;
            state.has_monitor = true;
        }
        Ok(Arc::clone(state.session.insert(session)))
    }

    /// Returns early if a pause ends.
    pub(super) fn wait(&self, time: Duration) {
        drop(self.resumed.wait_timeout(lock(&self.state), time));
    }

    /// Ends the session as soon as it is unused, and each later one too.
    pub(super) fn close_when_unused(&self) {
        lock(&self.state).is_closing = true;
        self.release_stopped();
        let state = lock(&self.state);
        if state.uses.is_empty() && !state.is_paused {
            self.end_session(state, Duration::ZERO);
        }
    }

    /// The same, and waits for that.
    pub(super) fn close(&self) {
        self.close_when_unused();
        drop(
            self.resumed
                .wait_timeout_while(lock(&self.state), CLOSE_TIMEOUT, |state| state.session.is_some()),
        );
    }

    /// It must have no uses. The next session begins no sooner than after `gap`.
    fn end_session(&self, mut state: MutexGuard<'_, State>, gap: Duration) {
        let Some(session) = state.session.clone() else { return };
        blocking::check("closing the owner's file");
        let (idle, is_draining) = (std::mem::take(&mut state.idle), state.is_draining);
        state.is_paused = true;
        drop(state);
        drop(idle);
        let anchor = lock(&session.anchor).take();
        if let Some(anchor) = anchor {
            if is_draining {
                anchor.checkpoint();
            }
            anchor.close(&self.path);
            self.fold_abandoned_log(&session);
        }
        let closed_as = FileStat::of(&self.path).ok();
        std::thread::sleep(gap);
        let mut state = lock(&self.state);
        (state.session, state.ending, state.closed_as) = (None, None, closed_as);
        (state.is_draining, state.has_written) = (false, false);
        drop(session);
        state.close_unused_descriptors();
        self.resume(state);
    }

    /// If the program closed the file at the same moment, each has left the log to the other.
    fn fold_abandoned_log(&self, session: &Session) {
        let Ok(paths) = LogPaths::of(&self.path) else { return };
        let index = self.probe(|probe| probe.index(&paths));
        if index.is_some_and(|index| !index.has_other_index_users())
            && let Ok(mut anchor) = Anchor::open(&self.path, Arc::clone(&session.file))
        {
            let _ = anchor.open_log(&self.path, |paths| self.probe(|probe| probe.index(paths)));
            anchor.close(&self.path);
        }
    }

    fn resume(&self, mut state: MutexGuard<'_, State>) {
        state.is_paused = false;
        self.resumed.notify_all();
    }
}

impl Session {
    fn log_header(&self) -> Option<IndexHeader> {
        self.anchor.try_lock().ok()?.as_ref()?.log_header()
    }

    fn keeps_commits_in_log(&self) -> bool {
        self.anchor.try_lock().is_ok_and(|anchor| anchor.iter().any(Anchor::keeps_commits_in_log))
    }
}

impl State {
    fn begin_ending(&mut self) {
        self.ending.get_or_insert(Ending { since: Instant::now(), last_use: self.last_use });
    }

    fn note_commits_in_log(&mut self) {
        self.begin_ending();
        // This process's own commits say nothing about the program's habits.
        if !self.has_written {
            self.close_after_use_for_a_while();
        }
    }

    fn close_after_use_for_a_while(&mut self) {
        self.closes_after_use_until = Some(Instant::now() + CLOSE_AFTER_USE_TIME);
    }

    fn closes_after_use(&self) -> bool {
        self.closes_after_use_until.is_some_and(|until| Instant::now() < until)
    }

    fn is_due_to_end(&self) -> bool {
        self.uses.is_empty() && (self.ending.is_some() || self.closes_after_use())
    }

    fn close_unused_descriptors(&mut self) {
        if self.closes_descriptors && self.session.is_none() {
            self.probe.close();
        }
    }

    fn reads(&mut self) -> impl Iterator<Item = &mut Read> {
        self.uses.iter_mut().filter_map(|using| using.read.as_mut())
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if !self.closes_descriptors {
            self.probe.keep_open();
        }
    }
}

impl Handle {
    pub(super) fn shapes(&self) -> &ShapeCache {
        &self.file.shapes
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stat.size == 0
    }

    pub(super) fn is_replaced(&self) -> bool {
        !self.session.file.is_at(&self.file.path)
    }

    pub(super) fn has_waiting_writer(&self) -> bool {
        self.session.file.has_waiting_writer()
    }

    pub(super) fn connect(&self, mode: OpenFlags) -> Result<Connection, Error> {
        let Self { file, session, .. } = self;
        lock(&file.state).has_written |= mode.contains(OpenFlags::SQLITE_OPEN_READ_WRITE);
        let mut anchor = lock(&session.anchor);
        let anchor = match &mut *anchor {
            Some(anchor) => anchor,
            none => none.insert(Anchor::open(&file.path, Arc::clone(&session.file))?),
        };
        anchor.open_log(&file.path, |paths| file.probe(|probe| probe.index(paths)))?;
        let connection = connect(&file.path, mode)?;
        if self.is_replaced() { Err(Error::Busy) } else { Ok(connection) }
    }

    /// Undoes the half-written transaction of a writer that has crashed, which a read-only connection cannot.
    pub(super) fn recover(&self) -> Result<(), Error> {
        lock(&self.session.anchor).as_ref().map_or(Ok(()), Anchor::read)
    }

    /// SQLite trusts its cache while the file's count of commits is unchanged, which a copy can fool. So a reader is
    /// used again only if the file has not been touched.
    pub(super) fn take_idle(&self, will_do: impl Fn(&Reader) -> bool) -> Option<Reader> {
        let idle = &mut lock(&self.file.state).idle;
        idle.pop_if(|(stat, reader)| *stat == self.stat && will_do(reader)).map(|(_, reader)| reader)
    }

    pub(super) fn give_back(&self, reader: Reader) {
        let mut state = lock(&self.file.state);
        state.uses.iter_mut().filter(|using| using.number == self.number).for_each(|using| using.read = None);
        state.idle.push((self.stat, reader));
        let oldest = (state.idle.len() > IDLE_READERS).then(|| state.idle.remove(0));
        drop(state);
        drop(oldest);
    }

    /// Lets the monitor stop this use, by cancelling `deadline` and interrupting the connection.
    pub(super) fn begin_read(
        &self,
        interrupt: Arc<InterruptHandle>,
        deadline: Deadline,
    ) -> Result<(), Error> {
        let state = &mut *lock(&self.file.state);
        let using = state.uses.iter_mut().find(|using| using.number == self.number && !state.is_paused);
        using.ok_or(Error::Busy)?.read = Some(Read {
            interrupt,
            deadline,
            began_while_draining: state.is_draining,
            blocks_writer_since: None,
        });
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let keeps_commits = self.session.keeps_commits_in_log();
        let mut state = lock(&self.file.state);
        if keeps_commits {
            state.note_commits_in_log();
        }
        state.uses.retain(|using| using.number != self.number);
        state.last_used = Some(Instant::now());
        let is_due = (state.is_closing && state.uses.is_empty()) || (self.may_close && state.is_due_to_end());
        if is_due && !state.is_paused {
            self.file.end_session(state, Duration::ZERO);
        }
    }
}

pub(super) fn unreadable(path: &Path, error: &std::io::Error) -> Error {
    Error::Storage(format!("cannot read the database {}: {error}", path.display()))
}

fn is_about_access(message: &str) -> bool {
    ["permission", "read-only file system"].iter().any(|words| message.to_lowercase().contains(words))
}
