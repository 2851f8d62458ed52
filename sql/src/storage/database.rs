//! The owner's SQLite file, which another program may be writing.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension};
use trawl_model::{Table, Value};

use super::computed::Definitions;
use super::file::{FileVersion, Handle, OwnerFile, unreadable};
use super::mapping::Mapping;
use super::permit::Permit;
use super::reader::Reader;
use super::sample::Samples;
use super::shares::Shares;
use super::tables;
use super::withheld::Withheld;
use super::writer::{Load, ShareChange, Writer, Written};
use crate::base::{Deadline, Error, blocking, lock};
use crate::exec::{Scan, Spool};
use crate::schema::SharedTables;
use crate::sqlite::from_sqlite;
use crate::syntax::{Params, quote_name};

/// Counted in these, since on a busy machine the clock also runs while others do.
const INSTANT_INSTRUCTIONS: u64 = 40_000;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Every method blocks, and may be called from many threads at once. The file is open only while it is in use.
pub struct Database {
    pub(super) file: Arc<OwnerFile>,
    pub(super) owner: String,
    shares: Mutex<Shares>,
    pub(super) withheld: Withheld,
    samples: Arc<Samples>,
}

/// Differs from an earlier one if the shared rows may have changed since.
#[derive(Clone, Debug, PartialEq)]
pub struct DataVersion {
    file: Option<FileVersion>,
    shares: Shares,
}

impl DataVersion {
    /// `None` unless a reader of these shares that began at this version is sure to have just its rows.
    pub(super) fn digest_for(&self, reader: &Reader) -> Option<u64> {
        let mut hasher = DefaultHasher::new();
        format!("{self:?}").hash(&mut hasher);
        (self.file.is_some() && reader.is_for(&self.shares)).then(|| hasher.finish())
    }
}

impl Database {
    /// Makes a new, empty file in WAL mode.
    pub fn create(path: &Path) -> Result<(), Error> {
        Ok(Connection::open(path)?.pragma_update(None, "journal_mode", "WAL")?)
    }

    /// `owner` is the value of `_peer`. Nothing is read or written yet.
    pub fn open(path: &Path, owner: &str, shared: &[String]) -> Result<Self, Error> {
        let shares = Mutex::new(Shares { tables: shared.into(), ..Shares::default() });
        Ok(Self {
            file: OwnerFile::new(path)?,
            owner: owner.to_owned(),
            shares,
            withheld: Withheld::default(),
            samples: Arc::default(),
        })
    }

    /// Has it keep not even a descriptor of the file while idle. Closing one drops the locks of every connection in the
    /// process, so this is only for a process that opens the file in no other way.
    pub fn close_descriptors_when_idle(&self) {
        self.file.close_descriptors_when_idle();
    }

    /// The names of the tables that other peers may read. They need not exist.
    pub fn shared(&self) -> Arc<[String]> {
        Arc::clone(&lock(&self.shares).tables)
    }

    /// The tables that they may read only under other names.
    pub fn mappings(&self) -> Arc<[Mapping]> {
        Arc::clone(&lock(&self.shares).mappings)
    }

    pub fn shares(&self) -> Shares {
        lock(&self.shares).clone()
    }

    pub fn set_shares(&self, shares: Shares) {
        *lock(&self.shares) = shares;
    }

    /// The first rows that a mapping would give, with their values cut to so many bytes.
    pub fn preview(
        &self,
        mapping: &Mapping,
        rows: usize,
        bytes: usize,
        deadline: &Deadline,
    ) -> Result<Vec<Vec<Value>>, Error> {
        self.read(deadline, |reader| {
            let Some(source) = tables::describe_source(reader.connection(), &mapping.source)? else {
                return Ok(Vec::new());
            };
            let local = source.through(mapping);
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
    pub fn scan(
        &self,
        scan: &Scan,
        permit: &Permit,
        deadline: &Deadline,
    ) -> Result<(Spool, SharedTables), Error> {
        if let Some(rows) = self.withheld.answer(scan) {
            return Ok((rows?, self.shared_tables(deadline)?));
        }
        let (rows, tables) = self.retry_while_busy(deadline, || {
            let (handle, reader) = self.reader(&permit.shares)?;
            reader.read(&handle, deadline, u64::MAX, |reader| {
                Ok((reader.scan(scan, permit, &self.owner)?, reader.tables()))
            })
        })?;
        Ok((self.withheld.keep_back(scan, rows, &self.owner, deadline)?, tables))
    }

    /// To be called now and then.
    pub fn drop_expired(&self) {
        self.withheld.drop_expired();
    }

    /// The same, but it fails rather than open the file, wait for a lock, spill, or run for more than about a millisecond.
    pub fn scan_if_ready(
        &self,
        scan: &Scan,
        permit: &Permit,
        deadline: &Deadline,
    ) -> Result<(Spool, SharedTables), Error> {
        let handle = self.begin_use(false, &permit.shares)?;
        let is_light = |reader: &Reader| scan.light_statement().is_some_and(|sql| reader.is_light(sql));
        let reader = handle
            .take_idle(|reader| reader.is_for(&permit.shares) && is_light(reader))
            .ok_or(Error::Busy)?;
        reader.read(&handle, deadline, INSTANT_INSTRUCTIONS, |reader| {
            Ok((blocking::tentatively(|| reader.scan(scan, permit, &self.owner))?, reader.tables()))
        })
    }

    /// Runs scans whose rows this owner keeps until the file changes, on one snapshot. There are none for a scan of a view that
    /// reads the clock or calls a function such as `random()`.
    pub fn scan_if_stable(&self, scans: &[Scan], deadline: &Deadline) -> Result<Vec<Option<Spool>>, Error> {
        self.read(deadline, |reader| {
            scans.iter().map(|scan| reader.scan_if_stable(scan, &self.owner)).collect()
        })
    }

    pub fn shared_tables(&self, deadline: &Deadline) -> Result<SharedTables, Error> {
        self.read(deadline, |reader| Ok(reader.tables()))
    }

    /// Lets go of the file now. As the last to close a WAL file must, it folds the log in.
    pub fn close(&self) {
        self.file.close();
    }

    /// Takes no lock, and leaves the file closed.
    pub fn version(&self) -> DataVersion {
        DataVersion { file: self.file.version(), shares: lock(&self.shares).clone() }
    }

    /// Describes an ordinary table, shared or not.
    pub fn table(&self, name: &str, deadline: &Deadline) -> Result<Option<Table>, Error> {
        let found =
            self.read(deadline, |reader| tables::describe(reader.connection(), &[name.to_owned()]))?;
        Ok(found.into_iter().next().map(|local| local.table))
    }

    /// Describes a table, view or full-text table that is to be shared, and says whether it is [computed](Shares::computed).
    /// Fails if it cannot be shared.
    pub fn source(&self, name: &str, deadline: &Deadline) -> Result<Option<(Table, bool)>, Error> {
        let found = self.read(deadline, |reader| tables::describe_source(reader.connection(), name))?;
        Ok(found.map(|local| (local.table.clone(), local.is_computed())))
    }

    /// The beginning of some text that a column has in the table's first rows.
    pub fn some_text(&self, table: &str, column: &str, deadline: &Deadline) -> Result<Option<String>, Error> {
        let sql = format!(
            "SELECT substr(v, 1, 100) FROM (SELECT {} COLLATE BINARY AS v FROM main.{} NOT INDEXED LIMIT 10000)
             WHERE typeof(v) = 'text' AND v <> ''",
            quote_name(column),
            quote_name(table)
        );
        self.read(deadline, |reader| {
            Ok(reader.connection().query_row(&sql, [], |row| row.get(0)).optional()?)
        })
    }

    /// The names of all tables and views, shared or not.
    pub fn table_names(&self, deadline: &Deadline) -> Result<Vec<String>, Error> {
        self.read(deadline, |reader| {
            let mut names = tables::usable_names(reader.connection())?;
            names.extend(Definitions::read(reader.connection())?.names());
            Ok(names)
        })
    }

    pub fn is_wal(&self) -> bool {
        self.file.is_in_wal_mode()
    }

    /// What this process lacks the permission for, with the remedy. Reads may work even so, while the program has the file open.
    pub fn permission_problem(&self) -> Option<String> {
        self.file.permission_problem()
    }

    /// Runs one write or DDL statement, as one transaction, on the shared tables.
    ///
    /// `before_commit` learns which tables it created, renamed or dropped. Its error undoes the write.
    pub fn write(
        &self,
        sql: &str,
        params: &Params,
        deadline: &Deadline,
        before_commit: impl FnOnce(&ShareChange) -> Result<(), Error>,
    ) -> Result<Written, Error> {
        self.writer(deadline)?.execute(sql, params, deadline, before_commit)
    }

    /// Starts one transaction that appends rows to `table`, which is created if it does not exist.
    pub fn load(&self, table: &Table, deadline: &Deadline) -> Result<Load, Error> {
        self.writer(deadline)?.load(table)
    }

    fn writer(&self, deadline: &Deadline) -> Result<Writer, Error> {
        self.retry_while_busy(deadline, || {
            let shares = self.shares();
            let handle = self.begin_use(true, &shares)?;
            let connection = handle.connect(OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            Writer::begin(connection, handle, shares, deadline)
        })
    }

    pub(crate) fn read<T>(
        &self,
        deadline: &Deadline,
        mut work: impl FnMut(&Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.retry_while_busy(deadline, || {
            let (handle, reader) = self.reader(&self.shares())?;
            reader.read(&handle, deadline, u64::MAX, &mut work)
        })
    }

    pub(super) fn reader(&self, shares: &Shares) -> Result<(Handle, Reader), Error> {
        let handle = self.begin_use(true, shares)?;
        let reader = match handle.take_idle(|reader| reader.is_for(shares)) {
            Some(reader) => reader,
            None => Reader::new(
                handle.connect(OpenFlags::SQLITE_OPEN_READ_ONLY)?,
                shares.clone(),
                Arc::clone(&self.samples),
            )?,
        };
        Ok((handle, reader))
    }

    fn begin_use(&self, may_open: bool, shares: &Shares) -> Result<Handle, Error> {
        let handle = self.file.begin_use(may_open)?;
        if handle.is_empty() && !(shares.tables.is_empty() && shares.mappings.is_empty()) {
            return Err(unreadable(&self.file.path, &std::io::Error::other("the file is empty")));
        }
        Ok(handle)
    }

    pub(super) fn retry_while_busy<T>(
        &self,
        deadline: &Deadline,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        blocking::check("a statement on the owner's file");
        loop {
            match attempt() {
                Err(Error::Busy) if deadline.allows_waiting() => self.file.wait(LOCK_RETRY_INTERVAL),
                result => return result.map_err(|error| self.file.explain(error)),
            }
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.file.close_when_unused();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_statements_of_one_read_see_one_snapshot() {
        let folder = tempfile::tempdir().unwrap();
        let (path, deadline) = (folder.path().join("own.db"), Deadline::new(Duration::MAX));
        let program = Connection::open(&path).unwrap();
        program.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(a)").unwrap();
        let database = Database::open(&path, "p", &["t".to_owned()]).unwrap();
        let count =
            |reader: &Reader| reader.connection().query_row("SELECT count(*) FROM t", [], |row| row.get(0));
        for (before, change) in [(0_i64, ""), (1, ""), (2, "ALTER TABLE t ADD b"), (3, "")] {
            let counts = database.read(&deadline, |reader| {
                let first = count(reader)?;
                program.execute_batch(&format!("INSERT INTO t(a) VALUES (1); {change}"))?;
                Ok((first, count(reader)?))
            });
            assert_eq!(counts, Ok((before, before)));
        }
    }
}
