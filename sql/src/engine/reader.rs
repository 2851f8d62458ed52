//! A read-only connection to the owner's file, on which other peers' SQL runs.

use std::cell::RefCell;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::{Connection, OpenFlags, ffi};
use sqlite3_parser::dialect::TokenType::TK_WITH;
use trawl_model::{Table, Value};

use super::adapt::{Adapted, adapt};
use super::budget::CHECK_INTERVAL;
use super::grouping::Grouping;
use super::leash::Leash;
use super::locks::FileWatch;
use super::tables::{self, LocalTable};
use super::{bind, connect, is_forbidden_function, lock};
use crate::scan::{Combine, Fragment, Method};
use crate::text::Tokens;
use crate::{Budget, Error, Mapping, Scan, Spool};

/// Pages that a reader keeps, until the peer has been idle for a while.
const CACHE_KIB: i32 = 8 << 10;

pub(super) struct Reader {
    connection: Connection,
    grouping: Grouping,
    pub(super) watch: Arc<FileWatch>,
    /// Fixed for the reader's life, since cached statements are not authorized again.
    pub(super) shared: Arc<[String]>,
    mappings: Arc<[Mapping]>,
    /// Set while a peer's SQL is being prepared or run.
    guarded: Arc<AtomicBool>,
    /// That of the read in progress.
    leash: Arc<Mutex<Option<Leash>>>,
    /// Then readers hold up no writer. A file cannot leave that mode while a connection is open on it.
    is_wal: bool,
    /// The shared tables, as of a schema version.
    tables: (Option<i64>, Vec<LocalTable>),
    shapes: Arc<[Table]>,
    /// The last statement that was found to be a plain `SELECT`, and whether it is light.
    vetted: RefCell<(String, bool)>,
}

impl Reader {
    pub(super) fn open(
        path: &Path,
        watch: Arc<FileWatch>,
        shared: Arc<[String]>,
        mappings: Arc<[Mapping]>,
    ) -> Result<Self, Error> {
        let mut connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.busy_timeout(Duration::ZERO)?;
        // Otherwise a quoted name that matches no column would silently become a string.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
        let guarded = Arc::new(AtomicBool::new(false));
        guard(&mut connection, Arc::clone(&guarded), Arc::clone(&shared), Arc::clone(&mappings))?;
        let leash = Arc::new(Mutex::new(None::<Leash>));
        let (current, file) = (Arc::clone(&leash), Arc::clone(&watch));
        let must_stop = move || lock(&current).as_mut().is_some_and(|leash| leash.has_run_out(&file));
        connection.progress_handler(CHECK_INTERVAL, Some(must_stop))?;
        Ok(Self {
            grouping: Grouping::register(&connection)?,
            connection,
            watch,
            shared,
            mappings,
            guarded,
            leash,
            is_wal: false,
            tables: (None, Vec::new()),
            shapes: Arc::default(),
            vetted: RefCell::default(),
        })
    }

    pub(super) fn is_on(&self, watch: &Arc<FileWatch>, shared: &Arc<[String]>) -> bool {
        Arc::ptr_eq(&self.watch, watch) && Arc::ptr_eq(&self.shared, shared)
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

    /// Runs `work` on one snapshot of the file. Fails with [`Error::Busy`] rather than hold up a writer.
    pub(super) fn read<T>(
        &mut self,
        budget: &Budget,
        work: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.read_within(budget, u64::MAX, work)
    }

    /// Also fails with [`Error::Busy`] after about so many of SQLite's instructions.
    pub(super) fn read_within<T>(
        &mut self,
        budget: &Budget,
        instructions: u64,
        work: impl FnOnce(&Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        // Readers of one process share a lock, so a new one could slip past a writer that is waiting.
        if !self.is_wal && self.watch.has_waiting_writer() {
            return Err(Error::Busy);
        }
        self.connection.prepare_cached("BEGIN")?.raw_execute()?;
        // Only in between: a statement may be stopped after it has taken effect, which would leave the transaction open.
        *lock(&self.leash) = Some(Leash::new(budget.clone(), instructions));
        let result = self.refresh_tables().and_then(|()| work(self));
        *lock(&self.leash) = None;
        if !self.connection.is_autocommit() {
            self.connection.prepare_cached("ROLLBACK")?.raw_execute()?;
        }
        match result {
            Err(Error::Timeout) if !budget.remaining().is_zero() => Err(Error::Busy),
            other => other,
        }
    }

    fn refresh_tables(&mut self) -> Result<(), Error> {
        let connection = &self.connection;
        let version = connection
            .prepare_cached("PRAGMA schema_version")
            .and_then(|mut statement| statement.query_row([], |row| row.get(0).map(Some)))
            .map_err(|error| recover(connection, error))?;
        if self.tables.0 != version {
            let mut local = tables::describe(connection, &self.shared).map_err(as_own_trouble)?;
            for mapping in self.mappings.iter() {
                local.extend(tables::describe_mapped(connection, mapping).map_err(as_own_trouble)?);
            }
            // Both read the file, so they are not done on opening.
            connection.pragma_update(None, "cache_size", -CACHE_KIB)?;
            self.is_wal = is_wal(connection)?;
            self.shapes = local.iter().map(|local| local.table.clone()).collect();
            self.tables = (version, local);
        }
        Ok(())
    }

    pub(super) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(super) fn local_tables(&self) -> &[LocalTable] {
        &self.tables.1
    }

    pub(super) fn tables(&self) -> Arc<[Table]> {
        Arc::clone(&self.shapes)
    }

    pub(super) fn scan(&self, scan: &Scan, owner: &str, budget: &Budget) -> Result<Spool, Error> {
        let mut spool = Spool::default();
        for (part, fragment) in (0..).zip(&scan.fragments) {
            let Some(local) = self.tables.1.iter().find(|local| local.table.is_named(&fragment.table.name))
            else {
                continue;
            };
            self.vet(&fragment.sql)?;
            match adapt(&self.connection, fragment, local, owner, budget)? {
                Adapted::InPlace(prefix) => {
                    self.guarded.store(true, Ordering::Relaxed);
                    let result = run(
                        (&self.connection, &self.grouping),
                        &prefix,
                        fragment,
                        &scan.params,
                        part,
                        &mut spool,
                    );
                    self.guarded.store(false, Ordering::Relaxed);
                    result?;
                }
                Adapted::Copied(copy) => copy.run(fragment, &scan.params, part, &mut spool)?,
            }
        }
        Ok(spool)
    }
}

pub(super) fn check_is_plain_select(sql: &str) -> Result<Tokens<'_>, Error> {
    let tokens = Tokens::scan_whole(sql)?;
    // A common table of the peer's own could pass itself off as a mapping.
    if !sql.starts_with("SELECT ")
        || tokens.joins_by_name()
        || tokens.iter().any(|token| token.kind == TK_WITH)
    {
        return Err(Error::Sql("an owner runs nothing but a SELECT over one table".into()));
    }
    Ok(tokens)
}

/// While `is_guarded`, statements can do nothing but read the `shared` tables, and a mapping's source from within the common
/// table that has the mapping's name.
pub(super) fn guard(
    connection: &mut Connection,
    is_guarded: Arc<AtomicBool>,
    shared: Arc<[String]>,
    mappings: Arc<[Mapping]>,
) -> Result<(), Error> {
    Ok(connection.authorizer(Some(move |context: AuthContext<'_>| {
        let allowed = !is_guarded.load(Ordering::Relaxed)
            || match context.action {
                AuthAction::Select => true,
                AuthAction::Read { table_name, column_name } => {
                    // Without a column it only counts the rows, which the mapping shows too.
                    let is_through = |mapping: &Mapping| {
                        mapping.source.eq_ignore_ascii_case(table_name)
                            && (column_name.is_empty()
                                || context
                                    .accessor
                                    .is_some_and(|name| mapping.table.eq_ignore_ascii_case(name)))
                    };
                    tables::contains(&shared, table_name) || mappings.iter().any(is_through)
                }
                AuthAction::Function { function_name } => !is_forbidden_function(function_name),
                _ => false,
            };
        if allowed { Authorization::Allow } else { Authorization::Deny }
    }))?)
}

/// `prefix` goes before the fragment's statement.
pub(super) fn run(
    (connection, grouping): (&Connection, &Grouping),
    prefix: &str,
    fragment: &Fragment,
    params: &[Value],
    part: u32,
    spool: &mut Spool,
) -> Result<(), Error> {
    // The asker has prepared this already, so a failure here lies with this file.
    let mut statement = connection
        .prepare_cached(&[prefix, &fragment.sql].concat())
        .map_err(|error| as_own_trouble(error.into()))?;
    bind(&mut statement, params.iter().map(Value::as_ref))?;
    match (&fragment.method, &fragment.combine) {
        (Method::Hashed, Combine::Groups(slots)) => {
            grouping.collect(slots, part, spool, || Ok(statement.raw_query().next().map(drop)?))
        }
        _ => spool.fill(part, statement.raw_query()),
    }
}

pub(super) fn as_own_trouble(error: Error) -> Error {
    if let Error::Sql(message) = error { Error::Storage(message) } else { error }
}

pub(super) fn is_wal(connection: &Connection) -> Result<bool, Error> {
    Ok(connection.query_row("PRAGMA journal_mode", [], |row| row.get::<_, String>(0))? == "wal")
}

/// If a writer has crashed, undoes its half-written transaction as any SQLite reader must, and says to try again.
fn recover(connection: &Connection, error: rusqlite::Error) -> Error {
    if error.sqlite_error().is_none_or(|e| e.extended_code.get() != ffi::SQLITE_READONLY_ROLLBACK) {
        return error.into();
    }
    let path = Path::new(connection.path().unwrap_or_default());
    let undone = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE).and_then(|writer| tables::names(&writer));
    undone.err().unwrap_or(Error::Busy)
}
