//! The owner's SQLite file, which another program may be writing.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use rusqlite::{Connection, OpenFlags};
use trawl_model::{Table, Value};

use super::locks::{FileMark, FileWatch};
use super::reader::{Reader, is_wal};
use super::writer::{Load, ShareChange, Writer, Written};
use super::{connect, from_sqlite, lock, tables};
use crate::{Budget, Error, Mapping, Params, Scan, Spool};

/// Counted in these, since on a busy machine the clock also runs while others do.
const INSTANT_INSTRUCTIONS: u64 = 40_000;
const IDLE_READERS: usize = 2;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Every method blocks, and may be called from many threads at once.
pub struct Database {
    path: PathBuf,
    owner: String,
    pool: Mutex<Pool>,
    /// Only ever asked whether others have committed.
    watcher: Mutex<Option<Reader>>,
}

/// Differs from an earlier one if the shared rows may have changed since.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    file: FileMark,
    commits: Option<i64>,
    mappings: Arc<[Mapping]>,
    shared: Arc<[String]>,
}

struct Pool {
    idle: Vec<Reader>,
    watch: Arc<FileWatch>,
    /// Replaced by an equal copy whenever the idle readers must not be used again.
    shared: Arc<[String]>,
    mappings: Arc<[Mapping]>,
    modified: Option<SystemTime>,
}

impl Database {
    /// Makes a new, empty file in WAL mode.
    pub fn create(path: &Path) -> Result<(), Error> {
        Ok(Connection::open(path)?.pragma_update(None, "journal_mode", "WAL")?)
    }

    /// `owner` is the value of `_peer`. Nothing is read or written yet.
    pub fn open(path: &Path, owner: &str, shared: &[String]) -> Result<Self, Error> {
        let watch = Arc::new(FileWatch::open(path).map_err(|error| unreadable(path, &error))?);
        let pool = Mutex::new(Pool {
            idle: Vec::new(),
            watch,
            shared: shared.into(),
            mappings: Arc::default(),
            modified: None,
        });
        Ok(Self { path: path.to_owned(), owner: owner.to_owned(), pool, watcher: Mutex::default() })
    }

    /// The names of the tables that other peers may read. They need not exist.
    pub fn shared(&self) -> Arc<[String]> {
        Arc::clone(&lock(&self.pool).shared)
    }

    /// The tables that they may read only under other names.
    pub fn mappings(&self) -> Arc<[Mapping]> {
        Arc::clone(&lock(&self.pool).mappings)
    }

    pub fn set_shared(&self, shared: &[String], mappings: &[Mapping]) {
        let pool = &mut *lock(&self.pool);
        (pool.shared, pool.mappings) = (shared.into(), mappings.into());
    }

    /// The first rows that a mapping would give, with their values cut to so many bytes.
    pub fn preview(
        &self,
        mapping: &Mapping,
        rows: usize,
        bytes: usize,
        budget: &Budget,
    ) -> Result<Vec<Vec<Value>>, Error> {
        self.read(budget, |reader| {
            let Some(local) = tables::describe_mapped(reader.connection(), mapping)? else {
                return Ok(Vec::new());
            };
            let mut statement =
                reader.connection().prepare(&format!("SELECT * FROM {} LIMIT {rows}", local.relation()))?;
            let values = |row: &rusqlite::Row<'_>| {
                (0..mapping.columns.len())
                    .map(|at| Ok(from_sqlite(row.get_ref(at)?).prefix(bytes).into()))
                    .collect()
            };
            Ok(statement.query_map([], values)?.collect::<Result<_, _>>()?)
        })
    }

    /// Runs a peer's scan on one snapshot, and also returns the shared tables as they were in it.
    pub fn scan(&self, scan: &Scan, budget: &Budget) -> Result<(Spool, Arc<[Table]>), Error> {
        self.read(budget, |reader| Ok((reader.scan(scan, &self.owner, budget)?, reader.tables())))
    }

    /// The same, but it fails rather than open the file, wait for a lock, or run for more than about a millisecond.
    pub fn scan_if_ready(&self, scan: &Scan, budget: &Budget) -> Result<(Spool, Arc<[Table]>), Error> {
        let (watch, shared) = self.current_file()?;
        let mut reader =
            lock(&self.pool).idle.pop_if(|reader| reader.is_on(&watch, &shared)).ok_or(Error::Busy)?;
        let result = if scan.light_statement().is_some_and(|sql| reader.is_light(sql)) {
            reader.read_within(budget, INSTANT_INSTRUCTIONS, |reader| {
                Ok((reader.scan(scan, &self.owner, budget)?, reader.tables()))
            })
        } else {
            Err(Error::Busy)
        };
        self.put_back(reader, &result);
        result
    }

    pub fn shared_tables(&self, budget: &Budget) -> Result<Vec<Table>, Error> {
        self.read(budget, |reader| Ok(reader.tables().to_vec()))
    }

    /// Closes the idle readers. As the last to close a WAL file must, it then folds the log into the file:
    /// the file's own program could not while trawl had it open, and a stray log would spoil a restore.
    pub fn close(&self) {
        let readers = (std::mem::take(&mut lock(&self.pool).idle), lock(&self.watcher).take());
        let last = self.current_file().and_then(|_| connect(&self.path, OpenFlags::SQLITE_OPEN_READ_WRITE));
        let _ = last
            .as_ref()
            .map(|connection| connection.busy_timeout(Duration::ZERO).map(|()| tables::names(connection)));
        drop(readers);
    }

    /// A way to watch for writes without taking a lock.
    pub fn file_mark(&self) -> FileMark {
        FileMark::of(&self.path)
    }

    /// In WAL mode a commit shows some time after the log was last written, so SQLite is asked too. With
    /// a rollback journal that would take a lock, and is not needed: the file is written under one.
    pub fn version(&self, budget: &Budget) -> Result<Version, Error> {
        let ((watch, shared), file) = (self.current_file()?, self.file_mark());
        let mut watcher = lock(&self.watcher);
        let open = watcher.take().filter(|reader| Arc::ptr_eq(&reader.watch, &watch));
        if !file.has_log() {
            return Ok(Version { file, commits: None, shared, mappings: self.mappings() });
        }
        let mut reader =
            open.map_or_else(|| Reader::open(&self.path, watch, Arc::default(), Arc::default()), Ok)?;
        let commits = reader.read(budget, |reader| {
            Ok(reader.connection().prepare_cached("PRAGMA data_version")?.query_row([], |row| row.get(0))?)
        })?;
        *watcher = Some(reader);
        Ok(Version { file, commits: Some(commits), shared, mappings: self.mappings() })
    }

    /// Describes a table, shared or not.
    pub fn table(&self, name: &str, budget: &Budget) -> Result<Option<Table>, Error> {
        let found = self.read(budget, |reader| tables::describe(reader.connection(), &[name.to_owned()]))?;
        Ok(found.into_iter().next().map(|local| local.table))
    }

    /// The names of all tables that can be shared, whether they are or not.
    pub fn table_names(&self, budget: &Budget) -> Result<Vec<String>, Error> {
        self.read(budget, |reader| tables::names(reader.connection()))
    }

    pub fn is_wal(&self, budget: &Budget) -> Result<bool, Error> {
        self.read(budget, |reader| is_wal(reader.connection()))
    }

    /// Runs one write or DDL statement, as one transaction, on the shared tables.
    ///
    /// `before_commit` learns which tables it created, renamed or dropped. Its error undoes the write.
    pub fn write(
        &self,
        sql: &str,
        params: &Params,
        budget: &Budget,
        before_commit: impl FnOnce(&ShareChange) -> Result<(), Error>,
    ) -> Result<Written, Error> {
        self.writer(budget)?.execute(sql, params, budget, before_commit)
    }

    /// Starts one transaction that appends rows to `table`, which is created if it does not exist.
    pub fn load(&self, table: &Table, budget: &Budget) -> Result<Load, Error> {
        self.writer(budget)?.load(table)
    }

    fn writer(&self, budget: &Budget) -> Result<Writer, Error> {
        let (watch, shared) = self.current_file()?;
        Writer::begin(connect(&self.path, OpenFlags::SQLITE_OPEN_READ_WRITE)?, watch, shared, budget)
    }

    fn current_file(&self) -> Result<(Arc<FileWatch>, Arc<[String]>), Error> {
        let mut pool = lock(&self.pool);
        let file = self.path.metadata().map_err(|error| unreadable(&self.path, &error))?;
        if file.len() == 0 && !(pool.shared.is_empty() && pool.mappings.is_empty()) {
            return Err(unreadable(&self.path, &std::io::Error::other("the file is empty")));
        }
        // SQLite trusts its cache while the file's count of commits is unchanged, which a copy can fool.
        if std::mem::replace(&mut pool.modified, file.modified().ok()) != pool.modified {
            pool.shared = pool.shared.to_vec().into();
        }
        if !pool.watch.is(&file) {
            pool.watch =
                Arc::new(FileWatch::open(&self.path).map_err(|error| unreadable(&self.path, &error))?);
        }
        Ok((Arc::clone(&pool.watch), Arc::clone(&pool.shared)))
    }

    pub(super) fn read<T>(
        &self,
        budget: &Budget,
        mut work: impl FnMut(&Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (watch, shared) = self.current_file()?;

        // Outdated readers stay open until this one has read, so that a WAL file is never without one.
        let (outdated, idle) = {
            let idle = &mut lock(&self.pool).idle;
            (
                idle.extract_if(.., |reader| !reader.is_on(&watch, &shared)).collect::<Vec<Reader>>(),
                idle.pop(),
            )
        };
        let mut reader = idle.map_or_else(|| Reader::open(&self.path, watch, shared, self.mappings()), Ok)?;
        let result = loop {
            match reader.read(budget, &mut work) {
                Err(Error::Busy) if budget.allows_waiting() => std::thread::sleep(LOCK_RETRY_INTERVAL),
                result => break result,
            }
        };
        drop(outdated);
        self.put_back(reader, &result);
        result
    }

    fn put_back<T>(&self, reader: Reader, result: &Result<T, Error>) {
        let mut pool = lock(&self.pool);
        if pool.idle.len() < IDLE_READERS && !matches!(result, Err(Error::Storage(_))) {
            pool.idle.push(reader);
        }
    }

    /// Frees the pages that idle readers have cached.
    pub fn shrink(&self) {
        lock(&self.pool).idle.iter().for_each(|reader| drop(reader.connection().release_memory()));
    }
}

fn unreadable(path: &Path, error: &std::io::Error) -> Error {
    Error::Storage(format!("cannot read the database {}: {error}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_statements_of_one_read_see_one_snapshot() {
        let folder = tempfile::tempdir().unwrap();
        let (path, budget) = (folder.path().join("own.db"), Budget::new(Duration::MAX));
        let program = Connection::open(&path).unwrap();
        program.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(a)").unwrap();
        let database = Database::open(&path, "p", &["t".to_owned()]).unwrap();
        let count =
            |reader: &Reader| reader.connection().query_row("SELECT count(*) FROM t", [], |row| row.get(0));
        for (before, change) in [(0_i64, ""), (1, ""), (2, "ALTER TABLE t ADD b"), (3, "")] {
            let counts = database.read(&budget, |reader| {
                let first = count(reader)?;
                program.execute_batch(&format!("INSERT INTO t(a) VALUES (1); {change}"))?;
                Ok((first, count(reader)?))
            });
            assert_eq!(counts, Ok((before, before)));
        }
    }
}
