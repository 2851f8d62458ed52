//! Changes to the owner's own file, each in one transaction.

use std::sync::{Arc, Mutex};

use rusqlite::{Connection, ffi};
use sqlite3_parser::dialect::TokenType::{TK_ALTER, TK_CREATE, TK_DROP, TK_SELECT, TK_TABLE, TK_VIEW};
use trawl_model::{Table, Value, ValueRef};

use super::computed::Definitions;
use super::file::Handle;
use super::shares::Shares;
use super::{quoted, tables};
use crate::base::{Deadline, Error, lock};
use crate::exec::Spool;
use crate::sqlite::{
    Action, authorize, bind, insert_sql, is_forbidden_function, parameter_names, table_definition,
};
use crate::syntax::{Params, Tokens};

/// An open write transaction. Dropping it undoes everything.
pub(super) struct Writer {
    connection: Connection,
    shares: Shares,
    handle: Handle,
}

/// The outcome of a write.
#[derive(Debug)]
pub struct Written {
    pub changes: u64,
    /// The columns and rows of its `RETURNING` clause.
    pub returned: Option<(Vec<String>, Spool)>,
    pub changed_schema: bool,
    pub warnings: Vec<String>,
}

/// The tables that a statement made appear or disappear. A rename does both.
#[derive(Debug, Default, PartialEq)]
pub struct ShareChange {
    pub added: Vec<String>,
    pub removed: Vec<String>,
}

/// A bulk insert. Nothing is stored unless [`Load::commit`] succeeds.
pub struct Load {
    writer: Writer,
    insert: String,
}

impl Writer {
    pub(super) fn begin(
        connection: Connection,
        handle: Handle,
        shares: Shares,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let writer = Self { connection, shares, handle };
        writer.connection.busy_timeout(deadline.remaining())?;
        writer.connection.execute_batch("BEGIN IMMEDIATE")?;
        Ok(writer)
    }

    fn commit(self) -> Result<(), Error> {
        if self.handle.is_replaced() {
            let why = "the database was replaced or moved during the write, so nothing was stored; try again";
            return Err(Error::Storage(why.to_owned()));
        }
        Ok(self.connection.execute_batch("COMMIT")?)
    }

    pub(super) fn execute(
        mut self,
        sql: &str,
        params: &Params,
        deadline: &Deadline,
        before_commit: impl FnOnce(&ShareChange) -> Result<(), Error>,
    ) -> Result<Written, Error> {
        let tokens = Tokens::of_statement(sql)?;
        let before = tables::names(&self.connection)?;
        let mut private = tables::virtual_names(&self.connection)?;
        private
            .retain(|name| !(self.shares.is_computed(name) && tables::contains(&self.shares.tables, name)));
        let writable = self.shares.ordinary().tables;
        private.extend(before.iter().filter(|name| !tables::contains(&writable, name)).cloned());
        let unchecked = if tokens.joins_by_name() { tokens.table_references() } else { Vec::new() };
        if let Some(name) = unchecked.iter().find(|name| tables::contains(&private, name)) {
            return Err(Error::Sql(not_shared(name)));
        }
        let refusal = self.guard(private, &before)?;
        deadline.enforce(&mut self.connection)?;
        let quoted_text = quoted::check(&self.connection, &tokens, &writable)?;
        // The check's own statements may have been refused.
        lock(&refusal).take();
        let returned = self
            .run(&tokens.rewrite(Vec::new()), params)
            .map_err(|error| lock(&refusal).take().unwrap_or(error))?;
        authorize(&mut self.connection, |_| true)?;
        self.connection.progress_handler(0, None::<fn() -> bool>)?;

        let changed_schema = matches!(tokens[0].kind, TK_CREATE | TK_DROP | TK_ALTER);
        let changes = if changed_schema { 0 } else { self.connection.changes() };
        if changed_schema {
            let after = tables::names(&self.connection)?;
            let missing = |from: &[String], of: &[String]| {
                of.iter().filter(|n| !tables::contains(from, n)).cloned().collect()
            };
            before_commit(&ShareChange {
                added: missing(&before, &after),
                removed: missing(&after, &before),
            })?;
        }
        self.commit()?;
        let warnings = warning(&tokens, &before).into_iter().chain(quoted_text).collect();
        Ok(Written { changes, returned, changed_schema, warnings })
    }

    fn run(&self, sql: &str, params: &Params) -> Result<Option<(Vec<String>, Spool)>, Error> {
        let mut statement = self.connection.prepare(sql)?;
        let values = params.resolve(&parameter_names(&statement))?;
        bind(&mut statement, values.iter().map(Value::as_ref))?;
        let columns: Vec<String> = statement.column_names().map(str::to_owned).collect();
        let mut rows = Spool::default();
        rows.fill(0, statement.raw_query())?;
        Ok((!columns.is_empty()).then_some((columns, rows)))
    }

    /// Keeps the statement away from unshared tables, and from changing computed ones. Returns where the reason for a refusal will be.
    fn guard(
        &mut self,
        private: Vec<String>,
        ordinary: &[String],
    ) -> Result<Arc<Mutex<Option<Error>>>, Error> {
        let triggers = tables::trigger_names(&self.connection)?;
        let mut computed = self.shares.computed.to_vec();
        computed.retain(|name| !tables::contains(ordinary, name));
        let refusal = Arc::new(Mutex::new(None));
        let reason = Arc::clone(&refusal);
        authorize(&mut self.connection, move |action| {
            // The file's own triggers do what its program has set them up to do.
            let objection = objection_to_change(action, &computed)
                .or_else(|| objection(action, &private))
                .filter(|_| !tables::contains(&triggers, &action.accessor));
            objection.map(|message| *lock(&reason) = Some(Error::Sql(message))).is_none()
        })?;
        Ok(refusal)
    }

    pub(super) fn load(self, table: &Table) -> Result<Load, Error> {
        if Definitions::read(&self.connection)?.contains(&table.name) {
            return Err(Error::Sql(read_only(&table.name)));
        }
        self.connection.execute_batch(&format!("CREATE TABLE IF NOT EXISTS {}", table_definition(table)))?;
        let insert = insert_sql(&table.name, &table.columns);
        self.connection.prepare_cached(&insert)?;
        Ok(Load { writer: self, insert })
    }
}

impl Load {
    pub fn insert<'a>(&mut self, row: impl IntoIterator<Item = ValueRef<'a>>) -> Result<(), Error> {
        let mut statement = self.writer.connection.prepare_cached(&self.insert)?;
        bind(&mut statement, row)?;
        statement.raw_execute()?;
        Ok(())
    }

    pub fn commit(self) -> Result<(), Error> {
        self.writer.commit()
    }
}

fn objection_to_change(
    Action { code, arguments: [first, second], .. }: &Action<'_>,
    computed: &[String],
) -> Option<String> {
    use ffi::*;
    let table = match *code {
        SQLITE_INSERT | SQLITE_UPDATE | SQLITE_DELETE | SQLITE_DROP_VIEW | SQLITE_DROP_VTABLE => first,
        SQLITE_ALTER_TABLE | SQLITE_CREATE_TRIGGER | SQLITE_DROP_TRIGGER => second,
        _ => return None,
    };
    tables::contains(computed, table).then(|| read_only(table))
}

fn read_only(table: &str) -> String {
    format!("{table} is a view or a virtual table, which trawl only reads; change it with sqlite3")
}

fn objection(
    Action { code, arguments: [first, second], database, .. }: &Action<'_>,
    private: &[String],
) -> Option<String> {
    use ffi::*;
    let temporary = || Some("temporary objects would end with the statement; use WITH instead".to_owned());
    let if_private = |table: &str| tables::contains(private, table).then(|| not_shared(table));
    match *code {
        SQLITE_CREATE_TABLE | SQLITE_CREATE_VIEW if database == "temp" => temporary(),
        SQLITE_READ if second.contains(char::REPLACEMENT_CHARACTER) => if_private(first).or_else(|| {
            Some(format!("the name of the column {second} is not UTF-8; name the other columns instead of *"))
        }),
        SQLITE_READ | SQLITE_INSERT | SQLITE_UPDATE | SQLITE_DELETE | SQLITE_DROP_TABLE => if_private(first),
        SQLITE_ALTER_TABLE
        | SQLITE_CREATE_INDEX
        | SQLITE_DROP_INDEX
        | SQLITE_CREATE_TRIGGER
        | SQLITE_DROP_TRIGGER => if_private(second),
        SQLITE_CREATE_TEMP_TABLE
        | SQLITE_CREATE_TEMP_VIEW
        | SQLITE_CREATE_TEMP_INDEX
        | SQLITE_CREATE_TEMP_TRIGGER => temporary(),
        SQLITE_CREATE_VTABLE | SQLITE_DROP_VTABLE => {
            Some("trawl neither creates nor drops virtual tables; manage them with sqlite3".to_owned())
        }
        SQLITE_ATTACH | SQLITE_DETACH => Some("ATTACH is not allowed".to_owned()),
        SQLITE_FUNCTION if is_forbidden_function(second) => Some(format!("{second}() is not allowed")),
        _ => None,
    }
}

fn not_shared(table: &str) -> String {
    format!("the table {table} is not shared; share it with `trawl share`, or change it with sqlite3")
}

fn warning(tokens: &Tokens<'_>, tables: &[String]) -> Option<String> {
    let selects = tokens.iter().any(|token| token.kind == TK_SELECT);
    let warning = match (tokens.kind(0), tokens.kind(1)) {
        (TK_CREATE, TK_VIEW) => {
            "the view exists in this peer's file only; queries through trawl cannot use it until `trawl share` shares it"
        }
        (TK_CREATE, kind) if kind != TK_TABLE => return None,
        _ if selects && tokens.table_references().iter().any(|name| tables::contains(tables, name)) => {
            "a SELECT inside a write reads this peer's own rows only"
        }
        _ => return None,
    };
    Some(warning.to_owned())
}
