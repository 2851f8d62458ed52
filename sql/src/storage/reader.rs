//! A read-only connection to the owner's file, on which other peers' SQL runs.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, InterruptHandle, ffi};
use trawl_model::{Rows, Value, ValueRef};

use super::adapt::{Adapted, adapt};
use super::file::Handle;
use super::join;
use super::permit::{Permit, Scope, readable};
use super::sample::{Sample, Samples};
use super::shares::Shares;
use super::tables::LocalTable;
use crate::base::{CHECK_INTERVAL, Deadline, Error, heap, lock};
use crate::exec::{
    Fragment, Grouping, Method, Scan, Spool, as_storage_error, check_is_plain_select, guard, run,
};
use crate::schema::{Audience, SharedTables};
use crate::sqlite::{fix_time, watch_clock};

/// Pages that a reader keeps while the file is open.
const CACHE_KIB: i32 = 8 << 10;

pub(crate) struct Reader {
    connection: Connection,
    interrupt: Arc<InterruptHandle>,
    grouping: Grouping,
    /// Fixed for the reader's life, since cached statements are not authorized again.
    shares: Shares,
    /// Set while a peer's SQL is being prepared or run.
    guarded: Arc<AtomicBool>,
    scope: Arc<Mutex<Scope>>,
    /// The deadline of the read in progress, and the instructions that are left to it.
    limits: Arc<Mutex<Option<(Deadline, u64)>>>,
    /// Then readers hold up no writer. A file cannot leave that mode while a connection is open on it.
    is_wal: bool,
    /// The shared tables, as of a schema version.
    tables: (Option<i64>, Vec<LocalTable>),
    shapes: SharedTables,
    samples: Arc<Samples>,
    /// The last statement that was found to be a plain `SELECT`, and whether it is light.
    vetted: RefCell<(String, bool)>,
}

impl Reader {
    pub(super) fn new(
        mut connection: Connection,
        shares: Shares,
        samples: Arc<Samples>,
    ) -> Result<Self, Error> {
        connection.busy_timeout(Duration::ZERO)?;
        // Otherwise a quoted name that matches no column would silently become a string.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        let guarded = Arc::new(AtomicBool::new(false));
        let scope = Arc::<Mutex<Scope>>::default();
        let (open, may_also_read) = readable(&shares, Arc::clone(&scope));
        guard(&mut connection, Arc::clone(&guarded), open, may_also_read)?;
        let limits = Arc::new(Mutex::new(None::<(Deadline, u64)>));
        let current = Arc::clone(&limits);
        let must_stop = move || {
            lock(&current).as_mut().is_some_and(|(deadline, instructions)| {
                *instructions = instructions.saturating_sub(CHECK_INTERVAL as u64);
                *instructions == 0 || deadline.remaining().is_zero()
            })
        };
        connection.progress_handler(CHECK_INTERVAL, Some(must_stop))?;
        Ok(Self {
            grouping: Grouping::register(&connection)?,
            interrupt: Arc::new(connection.get_interrupt_handle()),
            connection,
            shares,
            guarded,
            scope,
            limits,
            is_wal: false,
            tables: (None, Vec::new()),
            shapes: SharedTables::default(),
            samples,
            vetted: RefCell::default(),
        })
    }

    pub(super) fn is_for(&self, shares: &Shares) -> bool {
        self.shares == *shares
    }

    pub(super) fn is_light(&self, sql: &str) -> bool {
        self.vet(sql).is_ok() && self.vetted.borrow().1
    }

    fn vet(&self, sql: &str) -> Result<(), Error> {
        if sql.is_empty() || self.vetted.borrow().0 != sql {
            let is_light = check_is_plain_select(sql)?.is_light();
            self.vetted.replace((sql.to_owned(), is_light));
        }
        Ok(())
    }

    /// Runs `work` on one snapshot of the file, and gives the reader back if it is fit for another. Fails with
    /// [`Error::Busy`] rather than be in the way of the file's program, or after about so many of SQLite's instructions.
    pub(super) fn read<T>(
        mut self,
        handle: &Handle,
        deadline: &Deadline,
        instructions: u64,
        work: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let result = self.begin(handle, deadline, instructions).and_then(|()| work(&self));
        self.end(handle, !matches!(result, Err(Error::Storage(_))));
        result.map_err(|error| if_stopped_early(error, deadline))
    }

    /// Takes a snapshot. Whether or not that succeeds, it must be [ended](Self::end).
    pub(super) fn begin(
        &mut self,
        handle: &Handle,
        deadline: &Deadline,
        instructions: u64,
    ) -> Result<(), Error> {
        // Readers of one process share a lock, so a new one could slip past a writer that is waiting.
        if !self.is_wal && handle.has_waiting_writer() {
            return Err(Error::Busy);
        }
        let attempt = deadline.attempt();
        handle.begin_read(Arc::clone(&self.interrupt), attempt.clone())?;
        heap::begin_statement();
        self.connection.prepare_cached("BEGIN")?.raw_execute()?;
        *lock(&self.limits) = Some((attempt, instructions));
        self.refresh_tables(handle).map_err(|error| if_stopped_early(error, deadline))
    }

    /// Runs `work` on the snapshot that it has, with a new deadline.
    pub(super) fn resume<T>(
        &self,
        handle: &Handle,
        deadline: &Deadline,
        work: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.wait(handle, deadline.attempt())?;
        heap::begin_statement();
        work(self).map_err(|error| if_stopped_early(error, deadline))
    }

    /// Keeps its snapshot until this deadline is spent, or the monitor cancels it.
    pub(super) fn wait(&self, handle: &Handle, deadline: Deadline) -> Result<(), Error> {
        *lock(&self.limits) = Some((deadline.clone(), u64::MAX));
        handle.begin_read(Arc::clone(&self.interrupt), deadline)
    }

    /// Gives the reader back, if it `is_sound` and fit for another read.
    pub(super) fn end(self, handle: &Handle, is_sound: bool) {
        *lock(&self.limits) = None;
        // If this fails, closing the connection ends the transaction.
        let _ = self.connection.prepare_cached("ROLLBACK").and_then(|mut rollback| rollback.raw_execute());
        if is_sound && !self.is_in_transaction() {
            handle.give_back(self);
        }
    }

    pub(super) fn is_in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }

    pub(super) fn is_wal(&self) -> bool {
        self.is_wal
    }

    fn refresh_tables(&mut self, handle: &Handle) -> Result<(), Error> {
        let connection = &self.connection;
        let version = connection
            .prepare_cached("PRAGMA schema_version")
            .and_then(|mut statement| statement.query_row([], |row| row.get(0).map(Some)))
            .map_err(|error| match error.sqlite_error().map(|error| error.extended_code.get()) {
                Some(ffi::SQLITE_READONLY_ROLLBACK) => handle.recover().err().unwrap_or(Error::Busy),
                _ => error.into(),
            })?;
        if self.tables.0 != version {
            let (local, warnings) =
                handle.shapes().describe(connection, &self.shares).map_err(as_storage_error)?;
            // Both read the file, so they are not done on opening.
            connection.pragma_update(None, "cache_size", -CACHE_KIB)?;
            self.is_wal =
                connection.query_row("PRAGMA journal_mode", [], |row| row.get::<_, String>(0))? == "wal";
            let tables = local.iter().map(|local| local.table.clone()).collect();
            let (warnings, restrictions) = (warnings.into(), self.shares.restrictions.published());
            (self.shapes, self.tables) = (SharedTables { tables, warnings, restrictions }, (version, local));
        }
        Ok(())
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(crate) fn is_limited(&self, table: &str) -> bool {
        self.shares.restrictions.limits(table)
    }

    pub(crate) fn local_tables(&self) -> &[LocalTable] {
        &self.tables.1
    }

    pub(super) fn tables(&self) -> SharedTables {
        self.shapes.clone()
    }

    /// `None` if the same file may give other rows next time.
    pub(super) fn scan_if_stable(&self, scan: &Scan, owner: &str) -> Result<Option<Spool>, Error> {
        let is_read =
            |local: &&LocalTable| scan.fragments.iter().any(|part| local.table.is_named(&part.table.name));
        if self.local_tables().iter().filter(is_read).any(|local| local.is_volatile) {
            return Ok(None);
        }
        // No view's text shows whether it reads the clock, since `date(x)` does if some x is 'now'.
        let permit = Permit::new(self.shares.clone(), owner, scan, &Audience::Owner).ok_or(Error::Busy)?;
        let (rows, has_read_clock) = watch_clock(|| self.scan(scan, &permit, owner));
        Ok(Some(rows?).filter(|_| !has_read_clock))
    }

    /// It must be [for](Self::is_for) the permit's shares.
    pub(super) fn scan(&self, scan: &Scan, permit: &Permit, owner: &str) -> Result<Spool, Error> {
        let (deadline, _) = lock(&self.limits).clone().ok_or(Error::Timeout)?;
        let (mut spool, _time) = (Spool::default(), fix_time(scan.now));
        let limited = permit.apply(&self.tables.1);
        let find = |name: &str| {
            let mut tables = limited.iter().chain(&self.tables.1);
            tables.find(|local| local.table.is_named(name) && scan.admits(owner, name))
        };
        for (part, fragment) in (0..).zip(&scan.fragments) {
            self.vet(&fragment.sql)?;
            let adapted = match (&scan.join, find(&fragment.table.name)) {
                (Some(tables), _) => {
                    join::prepare(&self.connection, (&fragment.sql, tables), find, owner, &deadline)?
                }
                (None, None) => continue,
                (None, Some(local)) if fragment.method == Method::Sampled => {
                    spool.push(part, &self.sample(fragment, &scan.params, local, owner, &deadline)?)?;
                    continue;
                }
                (None, Some(local)) => adapt(&self.connection, fragment, local, (owner, ""), &deadline)?,
            };
            self.run(adapted, fragment, &scan.params, part, &mut spool)?;
            // After an error, ending the transaction does this.
            scan.join
                .iter()
                .flat_map(|tables| &tables.inputs)
                .try_for_each(|input| input.unload(&self.connection))?;
        }
        Ok(spool)
    }

    fn sample(
        &self,
        fragment: &Fragment,
        params: &[Value],
        local: &LocalTable,
        owner: &str,
        deadline: &Deadline,
    ) -> Result<Rows, Error> {
        self.samples.answer((&self.connection, local), (fragment, params), |Sample { clause, rows }| {
            let (mut spool, mut labelled) = (Spool::default(), Rows::default());
            let adapted = adapt(&self.connection, fragment, local, (owner, &clause), deadline)?;
            self.run(adapted, fragment, params, 0, &mut spool)?;
            if let Some(row) = spool.rows().next().transpose()?.as_ref().and_then(|rows| rows.iter().next()) {
                labelled
                    .push([ValueRef::Text(owner.as_bytes()), ValueRef::Integer(rows)].into_iter().chain(row));
            }
            Ok(labelled)
        })
    }

    fn run(
        &self,
        adapted: Adapted,
        fragment: &Fragment,
        params: &[Value],
        part: u32,
        spool: &mut Spool,
    ) -> Result<(), Error> {
        let prefix = match adapted {
            Adapted::InPlace(prefix, scope) => (*lock(&self.scope) = scope, prefix).1,
            Adapted::Copied(copy) => return copy.run(fragment, params, part, spool),
        };
        self.guarded.store(true, Ordering::Relaxed);
        let result = run((&self.connection, &self.grouping), &prefix, fragment, params, part, spool);
        self.guarded.store(false, Ordering::Relaxed);
        result
    }
}

/// A read that the monitor has stopped can be tried again.
fn if_stopped_early(error: Error, deadline: &Deadline) -> Error {
    if error == Error::Timeout && !deadline.remaining().is_zero() { Error::Busy } else { error }
}
