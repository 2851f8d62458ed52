//! The coordinator's scratch database for one query. It starts as empty tables of the network's shape, on
//! which SQLite checks the statement, and ends up holding what the owners sent. It spills to disk.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rusqlite::config::DbConfig;
use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::{Connection, OpenFlags};
use trawl_model::{Rows, Table, Value};

use super::gathered::GatheredTable;
use super::grouping::Grouping;
use super::spool::Spool;
use super::tables::{IndexTerm, index};
use crate::base::{Deadline, Error, blocking, lock};
use crate::sqlite::{
    bind, connect, from_sqlite, insert_sql, is_forbidden_function, parameter_names, table_definition,
};
use crate::syntax::{Params, quote_name};

/// Pages cached before the database spills, in the negative kibibytes that SQLite takes.
const CACHE_SIZE: i32 = -16 * 1024;

/// A database that has held more rows than this is not used again, so that its memory is freed.
const KEPT_ROWS: usize = 2000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    Plain,
    /// A quoted name that matches no column is an error, rather than a string.
    Strict,
    /// The same, and what owner keys mean has been spelled out.
    Paired,
    /// As `Strict`, and `GROUPING()` can be prepared, though not run.
    Cube,
}

pub(crate) struct ScratchDb {
    connection: Connection,
    /// One for each source, in order.
    tables: Vec<SourceTable>,
    partials: Option<Table>,
}

/// A table to create. `*` takes only its first `visible` columns.
pub(crate) struct Layout {
    pub(crate) table: Table,
    pub(crate) visible: usize,
}

enum SourceTable {
    Stored(Table),
    /// Only a virtual table can have columns that `*` leaves out.
    Virtual(Arc<GatheredTable>),
}

/// What SQLite says about a valid statement.
pub(crate) struct Checked {
    pub(crate) columns: Vec<String>,
    pub(crate) parameters: Vec<Option<String>>,
    pub(crate) params: Vec<Value>,
    pub(crate) read: Reads,
}

/// How often a statement refers to each table's columns.
pub(crate) type Reads = BTreeMap<(String, String), usize>;

impl ScratchDb {
    pub(crate) fn new(
        sources: impl Iterator<Item = Layout>,
        expands_columns: bool,
        (dialect, deadline): (Dialect, &Deadline),
    ) -> Result<Self, Error> {
        blocking::check("planning a query");
        let mut connection = connect(Path::new(""), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        deadline.enforce(&mut connection)?;
        Grouping::register(&connection)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, dialect == Dialect::Plain)?;
        if dialect == Dialect::Cube {
            connection.create_scalar_function("grouping", -1, FunctionFlags::SQLITE_UTF8, |_| Ok(0))?;
        }
        connection.execute_batch(&format!("PRAGMA cache_size = {CACHE_SIZE}; BEGIN"))?;
        let create = |source: Layout| -> Result<SourceTable, Error> {
            if expands_columns && source.visible < source.table.columns.len() {
                return GatheredTable::register(&connection, source).map(SourceTable::Virtual);
            }
            connection.execute_batch(&format!("CREATE TABLE {}", table_definition(&source.table)))?;
            Ok(SourceTable::Stored(source.table))
        };
        let tables = sources.map(create).collect::<Result<_, _>>()?;
        Ok(Self { connection, tables, partials: None })
    }

    /// Prepares a user's statement, which must be a `SELECT`.
    pub(crate) fn check(&mut self, sql: &str, params: &Params) -> Result<Checked, Error> {
        let read = Arc::new(Mutex::new(Reads::new()));
        let seen = Arc::clone(&read);
        self.connection.authorizer(Some(move |context: AuthContext<'_>| match context.action {
            AuthAction::Read { table_name, column_name } => {
                *lock(&seen).entry((table_name.to_owned(), column_name.to_owned())).or_default() += 1;
                Authorization::Allow
            }
            AuthAction::Function { function_name } if is_forbidden_function(function_name) => {
                Authorization::Deny
            }
            // This database holds nothing private, and below, any statement that writes is refused.
            _ => Authorization::Allow,
        }))?;
        let checked = self.describe(sql, params);
        self.connection.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
        let (checked, read) = (checked?, std::mem::take(&mut *lock(&read)));
        Ok(Checked { read, ..checked })
    }

    fn describe(&self, sql: &str, params: &Params) -> Result<Checked, Error> {
        let statement = self.connection.prepare(sql)?;
        if !statement.readonly() || statement.column_count() == 0 || statement.is_explain() != 0 {
            return Err(Error::Sql("only a SELECT can run across the network".into()));
        }
        let columns = statement.column_names().map(str::to_owned).collect();
        let parameters = parameter_names(&statement);
        Ok(Checked { columns, params: params.resolve(&parameters)?, parameters, read: Reads::new() })
    }

    /// Each column's name, and its type if it is a table's column.
    pub(crate) fn declared_columns(&self, sql: &str) -> Result<Vec<(String, Option<String>)>, Error> {
        let statement = self.connection.prepare(sql)?;
        let describe = |it: rusqlite::Column<'_>| (it.name().to_owned(), it.decl_type().map(str::to_owned));
        Ok(statement.columns().map(describe).collect())
    }

    /// Prepares a statement from which every cube is gone.
    pub(crate) fn check_rewritten(&self, sql: &str) -> Result<(), Error> {
        self.connection.remove_function("grouping", -1)?;
        self.prepare(sql)
    }

    pub(crate) fn prepare(&self, sql: &str) -> Result<(), Error> {
        Ok(self.connection.prepare(sql).map(drop)?)
    }

    pub(crate) fn allow(&mut self, deadline: &Deadline) -> Result<(), Error> {
        deadline.enforce(&mut self.connection)
    }

    /// Empties the table of partial results, and says whether the database is fit for another query.
    pub(crate) fn clear(&self) -> bool {
        let delete = |table: &Table| {
            self.connection.prepare_cached(&format!("DELETE FROM {}", table.name))?.raw_execute()
        };
        self.partials.as_ref().is_some_and(|table| delete(table).is_ok_and(|rows| rows <= KEPT_ROWS))
    }

    pub(crate) fn accepts(&self, sql: &str) -> bool {
        self.prepare(sql).is_ok()
    }

    /// This peer's clock, as a time value that SQLite knows to be in UTC.
    pub(crate) fn now(&self) -> Result<String, Error> {
        Ok(self.connection.query_row("SELECT strftime('%Y-%m-%d %H:%M:%fZ')", [], |row| row.get(0))?)
    }

    /// The value of a constant expression.
    pub(crate) fn evaluate(&self, expr: &str, params: &[Value]) -> Option<Value> {
        if let Some(number) = expr.strip_prefix('?').and_then(|number| number.parse::<usize>().ok()) {
            return params.get(number.checked_sub(1)?).cloned();
        }
        let mut statement = self.connection.prepare_cached(&format!("SELECT {expr}")).ok()?;
        bind(&mut statement, params.iter().map(Value::as_ref)).ok()?;
        Some(from_sqlite(statement.raw_query().next().ok()??.get_ref(0).ok()?).into())
    }

    /// Those of a table-valued function, each with whether it is hidden.
    pub(crate) fn columns_of(&self, function: &str) -> Option<Vec<(String, bool)>> {
        let mut statement = self.connection.prepare("SELECT name, hidden FROM pragma_table_xinfo(?)").ok()?;
        statement.query_map([function], |row| row.try_into()).ok()?.collect::<Result<_, _>>().ok()
    }

    pub(crate) fn create(&self, table: &Table) -> Result<(), Error> {
        Ok(self.connection.execute_batch(&format!("CREATE TABLE {}", table_definition(table)))?)
    }

    /// Returns the number of rows.
    pub(crate) fn load(
        &mut self,
        table: &Table,
        results: &[Spool],
        deadline: &Deadline,
    ) -> Result<u64, Error> {
        deadline.enforce(&mut self.connection)?;
        self.insert(vec![Some(insert_sql(&table.name, &table.columns))], results)
    }

    /// The same for the rows of a statement.
    pub(crate) fn fill(
        &mut self,
        table: &str,
        select: &str,
        params: &[Value],
        deadline: &Deadline,
    ) -> Result<u64, Error> {
        deadline.enforce(&mut self.connection)?;
        let mut statement =
            self.connection.prepare(&format!("INSERT INTO {} {select}", quote_name(table)))?;
        bind(&mut statement, params.iter().map(Value::as_ref))?;
        Ok(statement.raw_execute()? as u64)
    }

    pub(crate) fn index(
        &mut self,
        table: &str,
        indexes: &[Vec<IndexTerm>],
        deadline: &Deadline,
    ) -> Result<(), Error> {
        deadline.unlimited().enforce(&mut self.connection)?;
        index(&self.connection, "main", table, indexes)
    }

    /// These columns of every row, or `None` if they take more than so many bytes.
    pub(crate) fn rows_of(
        &mut self,
        table: &Table,
        room: usize,
        deadline: &Deadline,
    ) -> Result<Option<Rows>, Error> {
        deadline.enforce(&mut self.connection)?;
        let columns: Vec<String> = table.columns.iter().map(|column| quote_name(&column.name)).collect();
        let sql = format!("SELECT {} FROM {} ORDER BY rowid", columns.join(", "), quote_name(&table.name));
        let (mut statement, mut rows) = (self.connection.prepare(&sql)?, Rows::default());
        let mut source = statement.raw_query();
        while let Some(row) = source.next()? {
            rows.push((0..columns.len()).map_while(|at| row.get_ref(at).ok()).map(from_sqlite));
            if rows.as_bytes().len() > room {
                return Ok(None);
            }
        }
        Ok(Some(rows))
    }

    /// Indexes each column of the gathered tables that has one of these lower-case names.
    pub(crate) fn index_sources(&mut self, names: &BTreeSet<String>) -> Result<(), Error> {
        for table in &self.tables {
            let SourceTable::Stored(table) = table else { continue };
            let named =
                table.columns.iter().filter(|column| names.contains(&column.name.to_ascii_lowercase()));
            index(
                &self.connection,
                "main",
                &table.name,
                &named.map(|column| vec![IndexTerm::Column(column.name.clone())]).collect::<Vec<_>>(),
            )?;
        }
        Ok(())
    }

    pub(crate) fn create_partials(&mut self, table: Table) -> Result<(), Error> {
        self.create(&table)?;
        self.partials = Some(table);
        Ok(())
    }

    pub(crate) fn load_partials(&mut self, results: &[Spool], deadline: &Deadline) -> Result<(), Error> {
        deadline.unlimited().enforce(&mut self.connection)?;
        let inserts = self.partials.iter().map(|table| Some(insert_sql(&table.name, &table.columns)));
        self.insert(inserts.collect(), results).map(drop)
    }

    /// `columns` says, for each source, which of its columns the gathered rows hold.
    pub(crate) fn load_sources(
        &mut self,
        columns: &[Vec<usize>],
        results: Vec<Spool>,
        deadline: &Deadline,
    ) -> Result<(), Error> {
        deadline.unlimited().enforce(&mut self.connection)?;
        let results: Arc<[Spool]> = results.into();
        let mut inserts = Vec::new();
        for ((part, table), columns) in (0..).zip(&self.tables).zip(columns) {
            inserts.push(match table {
                SourceTable::Stored(table) => {
                    Some(insert_sql(&table.name, columns.iter().map(|at| &table.columns[*at])))
                }
                SourceTable::Virtual(table) => table.fill(part, columns, &results).map(|()| None)?,
            });
        }
        self.insert(inserts, &results).map(drop)
    }

    /// Runs, for each row, the statement of its part. Returns the number of rows.
    fn insert(&self, inserts: Vec<Option<String>>, results: &[Spool]) -> Result<u64, Error> {
        let mut count = 0;
        let prepare =
            |sql: &Option<String>| sql.as_ref().map(|sql| self.connection.prepare_cached(sql)).transpose();
        let mut statements = inserts.iter().map(prepare).collect::<Result<Vec<_>, _>>()?;
        for batch in results.iter().flat_map(Spool::batches) {
            let batch = batch?;
            let Some(statement) =
                statements.get_mut(batch.part as usize).ok_or_else(Error::malformed_rows)?
            else {
                continue;
            };
            for row in batch.rows.iter() {
                bind(statement, row)?;
                count += statement.raw_execute()? as u64;
            }
        }
        Ok(count)
    }

    pub(crate) fn run(&mut self, sql: &str, params: &[Value], deadline: &Deadline) -> Result<Spool, Error> {
        deadline.enforce(&mut self.connection)?;
        let mut statement = self.connection.prepare_cached(sql)?;
        bind(&mut statement, params.iter().map(Value::as_ref))?;
        let mut spool = Spool::default();
        spool.fill(0, statement.raw_query())?;
        Ok(spool)
    }
}
