//! One followed query, as a SQLite file: its plan, whom it has counted, and their rows.

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};
use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sql::{Error, Plan, Spool, blocking, disk};

use crate::frontend::api::Follow;
use crate::util::on_file_thread;

/// Kept in `PRAGMA user_version`.
const FORMAT_VERSION: i32 = 1;
const CHUNK_BYTES: u64 = 1 << 20;
/// A reader and the writer may meet.
const LOCK_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(super) follow: Follow,
    #[serde(rename = "asker")]
    pub(super) coordinator: PeerId,
    pub(super) plan: Plan,
    /// Names it in the network. Unlike the id, it is not repeated after a restore from a backup.
    pub(super) number: u64,
    pub(super) timeout: Duration,
    /// The owners that are to leave a hinted result: those that the first round missed.
    pub(super) awaited: Vec<PeerId>,
    pub(super) counted: Vec<PeerId>,
    pub(super) matched: Option<u64>,
    pub(super) warnings: Vec<String>,
    /// The named user that started it.
    #[serde(default)]
    pub(super) user: Option<String>,
}

#[derive(Clone)]
pub(super) struct FollowFile(pub(super) PathBuf);

impl FollowFile {
    /// The file appears whole or not at all.
    pub(super) fn create(&self, record: &Record, rows: &[Spool]) -> Result<(), Error> {
        let draft = tempfile::NamedTempFile::new_in(disk::temporary_folder())?;
        Connection::open(draft.path())?.execute_batch(&format!(
            "CREATE TABLE record(json TEXT NOT NULL); INSERT INTO record VALUES ('');
             CREATE TABLE rows(bytes BLOB NOT NULL); PRAGMA user_version = {FORMAT_VERSION}"
        ))?;
        Self(draft.path().to_owned()).save(record, rows)?;
        self.0.parent().into_iter().try_for_each(std::fs::create_dir_all)?;
        draft.persist(&self.0).map_err(|failure| failure.error)?;
        Ok(())
    }

    /// Adds rows in the same transaction that counts their owners, so a crash cannot count any twice. A
    /// record that has counted nobody has no rows.
    pub(super) fn save(&self, record: &Record, rows: &[Spool]) -> Result<(), Error> {
        let mut connection = self.open()?;
        let transaction = connection.transaction()?;
        if record.counted.is_empty() {
            transaction.execute("DELETE FROM rows", [])?;
        }
        for spool in rows {
            for offset in (0..spool.size()).step_by(CHUNK_BYTES as usize) {
                let bytes = spool.read_at(offset, (spool.size() - offset).min(CHUNK_BYTES) as usize)?;
                disk::claim(bytes.len() as u64)?;
                transaction.execute("INSERT INTO rows VALUES (?)", [bytes])?;
            }
        }
        transaction.execute(
            "UPDATE record SET json = ?",
            [serde_json::to_string(record).map_err(|e| self.damaged(e))?],
        )?;
        Ok(transaction.commit()?)
    }

    pub(super) fn record(&self) -> Result<Record, Error> {
        self.read_record(&self.open()?)
    }

    pub(super) fn read(&self) -> Result<(Record, Spool), Error> {
        let mut connection = self.open()?;
        let (snapshot, mut rows) = (connection.transaction()?, Spool::default());
        let record = self.read_record(&snapshot)?;
        let mut statement = snapshot.prepare("SELECT bytes FROM rows ORDER BY rowid")?;
        statement
            .query_map([], |row| row.get::<_, Vec<u8>>(0))?
            .try_for_each(|bytes| rows.append_bytes(&bytes?))?;
        Ok((record, rows))
    }

    pub(super) async fn remove(self) -> Result<(), Error> {
        Ok(on_file_thread(move || std::fs::remove_file(self.0)).await??)
    }

    fn open(&self) -> Result<Connection, Error> {
        blocking::check("opening a followed query's file");
        let connection = Connection::open_with_flags(&self.0, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.busy_timeout(LOCK_TIMEOUT)?;
        match connection.query_row("PRAGMA user_version", [], |row| row.get(0))? {
            FORMAT_VERSION => Ok(connection),
            other => Err(self.damaged(format!("it has format {other}"))),
        }
    }

    fn read_record(&self, connection: &Connection) -> Result<Record, Error> {
        let json: String = connection.query_row("SELECT json FROM record", [], |row| row.get(0))?;
        serde_json::from_str(&json).map_err(|error| self.damaged(error))
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::Storage(format!("cannot use {}: {cause}", self.0.display()))
    }
}
