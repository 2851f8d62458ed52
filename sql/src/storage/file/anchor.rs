//! The connection that is the first to open the owner's file and the last to close it.
//!
//! It is bound to the file rather than to its path, so the log that it folds in can only go where it belongs.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::probe::{Descriptor, IndexHeader, LogPaths};
use super::{permissions, unreadable};
use crate::base::Error;

pub(super) struct Anchor {
    connection: Connection,
    /// Once it has opened a write-ahead log: where that is, and its index.
    log: Option<(LogPaths, Arc<Descriptor>)>,
    file: Arc<Descriptor>,
}

impl Anchor {
    pub(super) fn open(path: &Path, file: Arc<Descriptor>) -> Result<Self, Error> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(Duration::ZERO)?;
        if file.is_at(path) { Ok(Self { connection, log: None, file }) } else { Err(Error::Busy) }
    }

    /// Opens the log, if the file has one and that is not open yet. `index` gives the descriptor of the log's index.
    pub(super) fn open_log(
        &mut self,
        path: &Path,
        index: impl FnOnce(&LogPaths) -> Option<Arc<Descriptor>>,
    ) -> Result<(), Error> {
        if self.log.is_some() || !self.file.is_in_wal_mode() {
            return Ok(());
        }
        let paths = LogPaths::of(path).map_err(|error| unreadable(path, &error))?;
        let database = path.metadata().map_err(|error| unreadable(path, &error))?;
        let is_foreign = permissions::is_foreign(&database);
        if !self.file.is_at(path) || (is_foreign && !self.file.set_shared_lock(true)) {
            return Err(Error::Busy);
        }
        let created =
            if is_foreign { permissions::create_log_files(path, &database, &paths) } else { Ok(()) };
        let opened = created.map_err(|error| unreadable(path, &error)).and_then(|()| self.read());
        if opened.is_err() && is_foreign {
            self.file.set_shared_lock(false);
        }
        opened.map(|()| self.log = index(&paths).map(|index| (paths, index)))
    }

    /// As any reader that may write, it first undoes the half-written transaction of a writer that has crashed.
    pub(super) fn read(&self) -> Result<(), Error> {
        Ok(self.connection.query_row("PRAGMA schema_version", [], |_| Ok(()))?)
    }

    pub(super) fn log_header(&self) -> Option<IndexHeader> {
        self.log.as_ref()?.1.index_header()
    }

    /// Whether it alone keeps commits out of the file, which the program then takes to be whole by itself.
    pub(super) fn keeps_commits_in_log(&self) -> bool {
        self.log.as_ref().is_some_and(|(_, index)| index.has_frames()) && self.is_last_user_of_log()
    }

    /// Whether it has a log open that no other process has.
    fn is_last_user_of_log(&self) -> bool {
        // A program that has closed some other descriptor of the file has lost its lock on that, but not on the index.
        self.log.as_ref().is_some_and(|(_, index)| !index.has_other_index_users())
            && !self.file.has_other_readers()
    }

    /// Copies the log into the file as far as that holds up nobody, so that the next commit can reset it.
    /// Says whether that was all of it.
    pub(super) fn checkpoint(&self) -> bool {
        let is_whole = |row: &rusqlite::Row<'_>| {
            Ok(row.get::<_, i64>(0)? == 0 && row.get::<_, i64>(1)? == row.get::<_, i64>(2)?)
        };
        self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], is_whole).unwrap_or(false)
    }

    /// Every other connection of this process must be closed. If no program has the file open, the log is folded in and removed.
    pub(super) fn close(self, path: &Path) {
        let is_last = self.is_last_user_of_log();
        let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !is_last);
        // SQLite would leave the log of a file that has been moved away, for the next file at that path to take as its own.
        if let Some((paths, index)) = &self.log
            && is_last
            && !self.file.is_at(path)
            && index.is_at(&paths.index)
        {
            let _ = self.connection.query_row("PRAGMA wal_checkpoint(FULL)", [], |_| Ok(()));
            if !index.has_other_index_users() {
                let _ = [&paths.log, &paths.index].map(std::fs::remove_file);
            }
        }
    }
}
