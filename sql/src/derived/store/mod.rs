//! The file in which a peer keeps copies of views: of its own rows, and of other owners'. `docs/internals/state.md` gives the format.

mod copy;
mod read;
mod record;
mod space;
mod transfer;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};
use trawl_model::{Column, scramble};

use copy::Open;
pub use read::{Export, Exported, ReplicaSource};
use space::Growth;

use super::view_log::{Progress, ReplicaId, ReplicaOp, ReplicaOpResult, ViewSchema};
use crate::base::{Error, blocking, disk, lock};
use crate::exec::{Spool, ViewId};
use crate::schema::Projection;
use crate::sqlite::{column_definition, connect};
use crate::syntax::{PEER_COLUMN, quote_name};

const FORMAT_VERSION: i32 = 1;
const LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const TABLES: &str = "
    CREATE TABLE trawl_copies(view, owner, era, lacks, applied, mark, digest, as_of, rows,
                              running_digest, running_rows, dead, name TEXT, PRIMARY KEY (view, owner)) WITHOUT ROWID;
    CREATE TABLE trawl_marks(view, owner, number, digest, as_of, PRIMARY KEY (view, owner, number)) WITHOUT ROWID;";
const COPY_COLUMNS: &str =
    "view, owner, era, lacks, applied, mark, digest, as_of, rows, running_digest, running_rows, dead";

/// Every method blocks. The file is made when there is first something to keep.
pub struct Store {
    shared: Arc<Shared>,
}

/// The thread that retries [`Store::reclaim`] refers to this too.
struct Shared {
    path: PathBuf,
    connection: Mutex<Option<Connection>>,
    budget: AtomicU64,
    /// The bytes that count against the budget, once they are known.
    charged: Mutex<Option<u64>>,
    is_retry_scheduled: AtomicBool,
}

impl Store {
    /// An empty path gives a store that ends with this value, and cannot [scan](Self::scan).
    pub fn new(path: &Path) -> Self {
        let shared = Shared {
            path: path.to_owned(),
            connection: Mutex::default(),
            budget: u64::MAX.into(),
            charged: Mutex::default(),
            is_retry_scheduled: false.into(),
        };
        Self { shared: Arc::new(shared) }
    }

    /// What earlier runs have left.
    pub fn copies(&self) -> Result<Vec<(ReplicaId, Progress)>, Error> {
        if lock(&self.shared.connection).is_none() && !self.shared.path.exists() {
            return Ok(Vec::new());
        }
        // Whatever stops this, reading the copies will meet it too, or it is no reason to stay away.
        let _ = self.reclaim();
        self.transaction(|file| {
            let mut statement = file.prepare(&format!("SELECT {COPY_COLUMNS} FROM trawl_copies"))?;
            let copies =
                statement.query_map([], |row| Open::of(file, row).map(|copy| (copy.id, copy.progress)))?;
            Ok(copies.collect::<Result<_, _>>()?)
        })
    }

    /// For when the clock has been set back by an unknown time. Each copy is undated until a sender dates it again.
    pub fn forget_dates(&self) -> Result<(), Error> {
        self.transaction(|file| {
            Ok(file.execute_batch("UPDATE trawl_copies SET as_of = 0; UPDATE trawl_marks SET as_of = 0")?)
        })
    }

    /// `read_own` gives this owner's rows of a view.
    pub fn run(
        &self,
        id: ReplicaId,
        op: ReplicaOp,
        read_own: impl FnOnce(&Projection) -> Result<Spool, Error>,
    ) -> ReplicaOpResult {
        let growth = |schema: &ViewSchema, is_own| Growth { is_own, is_central: schema.is_published };
        let forget = || self.free(|file| drop_copy(file, id).map(|()| None));
        let held = match op {
            ReplicaOp::Pack { from, room } => {
                return ReplicaOpResult::Packed(
                    self.transaction(|file| Open::existing(file, id)?.pack(from, room)),
                );
            }
            ReplicaOp::Record(schema, as_of) => read_own(&schema.view).and_then(|rows| {
                self.grow(growth(&schema, true), |file| {
                    record::record(file, id, &schema, as_of, &rows).map(Some)
                })
            }),
            ReplicaOp::Apply(schema, page) => {
                let is_held = || self.transaction(|file| Ok(Open::find(file, id)?.is_some())) == Ok(true);
                match self.grow(growth(&schema, false), |file| transfer::apply(file, id, &schema, &page)) {
                    // There may be no room to empty a copy in one transaction. The sender will start it again.
                    Err(error) if error == disk::out_of_space() && page.from.is_none() && is_held() => {
                        forget()
                    }
                    applied => applied,
                }
            }
            ReplicaOp::Date(as_of) => {
                self.within_reserve(|file| Open::find(file, id)?.map(|copy| copy.date(as_of)).transpose())
            }
            ReplicaOp::Drop => forget(),
        };
        ReplicaOpResult::Holds(match held {
            Ok(None) => self.reclaim().map(|()| None),
            other => other,
        })
    }

    /// Frees the pages that it has cached.
    pub fn shrink(&self) {
        blocking::check("shrinking the cache of views.db");
        self.shared
            .connection
            .try_lock()
            .iter()
            .flat_map(|file| file.iter())
            .for_each(|file| drop(file.release_memory()));
    }

    fn transaction<T>(&self, work: impl FnOnce(&Connection) -> Result<T, Error>) -> Result<T, Error> {
        self.with_connection(|file| in_transaction(file, work))
    }

    fn with_connection<T>(&self, work: impl FnOnce(&mut Connection) -> Result<T, Error>) -> Result<T, Error> {
        blocking::check("a transaction on views.db");
        match &mut *lock(&self.shared.connection) {
            Some(file) => work(file),
            none => work(none.insert(open(&self.shared.path)?)),
        }
    }
}

fn in_transaction<T>(
    file: &mut Connection,
    work: impl FnOnce(&Connection) -> Result<T, Error>,
) -> Result<T, Error> {
    let transaction = file.transaction()?;
    let result = work(&transaction)?;
    Ok(transaction.commit().map(|()| result)?)
}

fn open(path: &Path) -> Result<Connection, Error> {
    let file = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE)?;
    file.busy_timeout(LOCK_TIMEOUT)?;
    file.set_prepared_statement_cache_capacity(64);
    match file.query_row("PRAGMA user_version", [], |row| row.get(0))? {
        0 => file.execute_batch(&format!(
            "PRAGMA auto_vacuum = FULL; BEGIN; {TABLES} PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
        ))?,
        FORMAT_VERSION => {}
        newer => return Err(Error::Limit(format!("{} has format {newer}; upgrade trawl", path.display()))),
    }
    // What a power cut takes back is noticed by the senders, and sent again.
    file.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = FAST",
    )?;
    Ok(file)
}

fn table_of(view: ViewId) -> String {
    format!("trawl_rows_{:016x}", view.0)
}

/// The view's columns under their names, from a table of rows, and `_peer` with this value.
fn named_columns(view: &Projection, peer: &str) -> String {
    let columns = view
        .table
        .columns
        .iter()
        .enumerate()
        .map(|(at, column)| format!("c{at} AS {}", quote_name(&column.name)));
    let peer =
        view.table.column(PEER_COLUMN).is_none().then(|| format!("CAST({peer} AS TEXT) AS {PEER_COLUMN}"));
    columns.chain(peer).collect::<Vec<_>>().join(", ")
}

/// Whether a row is there at a checkpoint.
fn is_visible(checkpoint: &str) -> String {
    format!("born <= {checkpoint} AND (died IS NULL OR died > {checkpoint})")
}

fn create_table(file: &Connection, ViewSchema { view, is_published, .. }: &ViewSchema) -> Result<(), Error> {
    let table = table_of(view.id);
    if file.table_exists(None, table.as_str())? {
        return Ok(());
    }
    let define = |(at, column): (usize, &Column)| {
        column_definition(&Column { name: format!("c{at}"), ..column.clone() })
    };
    let columns = view.table.columns.iter().enumerate().map(define).collect::<Vec<_>>().join(", ");
    file.execute_batch(&format!(
        "CREATE TABLE {table}(owner, born, died, key, {columns}, PRIMARY KEY (owner, born)) WITHOUT ROWID;
         CREATE INDEX {table}_died ON {table}(owner, died) WHERE died IS NOT NULL"
    ))?;
    if *is_published {
        let (name, id) = (quote_name(&view.name), view.id.0 as i64);
        file.execute_batch(&format!(
            "DROP VIEW IF EXISTS {name};
             CREATE VIEW {name} AS SELECT {} FROM trawl_copies JOIN {table} USING (owner) WHERE view = {id} AND {}",
            named_columns(view, "trawl_copies.name"),
            is_visible("mark")
        ))?;
    }
    Ok(())
}

/// Its rows no longer show, and are left for [`Store::reclaim`].
fn drop_copy(file: &Connection, id: ReplicaId) -> Result<(), Error> {
    Open::find(file, id)?.map_or(Ok(()), |copy| copy.forget())
}

/// Of a row's packed values. Unlike the standard hasher's it is the same in every release.
fn hash(bytes: &[u8]) -> u64 {
    let word = |chunk: &[u8]| chunk.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
    bytes.chunks(8).fold(scramble(bytes.len() as u64), |hash, chunk| scramble(hash ^ word(chunk)))
}
