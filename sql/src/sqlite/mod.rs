//! Opens SQLite connections with trawl's limits, functions and file system layer, and converts values.

mod authorizer;
mod math;
mod pair;
mod sum;
pub(crate) mod vfs;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;

use rusqlite::config::DbConfig;
use rusqlite::ffi::SQLITE_DETERMINISTIC;
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef as SqliteValue;
use rusqlite::{Connection, OpenFlags, Statement};
use trawl_model::{Column, Table, ValueRef};

pub(crate) use authorizer::{Action, authorize};
pub(crate) use sum::{Sum, SumKind};
pub(crate) use vfs::{current_time, fix_time, watch_clock};

use crate::base::limits::{MIB, ROW_BYTES, SQL_BYTES};
use crate::base::{Error, heap};
use crate::syntax::{quote_name, quote_text};

/// Caps SQLite's memory, and sends every temporary file of this process to `folder`. Call it once,
/// before any other thread uses SQLite.
pub fn configure_process(folder: &Path) -> Result<(), Error> {
    let _ = tempfile::env::override_temp_dir(folder);
    heap::limit();
    let connection = Connection::open_in_memory()?;
    if let Some(folder) = folder.to_str() {
        connection.execute_batch(&format!("PRAGMA temp_store_directory = {}", quote_text(folder)))?;
    }
    Ok(())
}

/// A connection with trawl's limits and functions. An empty path gives a private temporary database.
pub(crate) fn connect(path: &Path, mode: OpenFlags) -> Result<Connection, Error> {
    let connection =
        Connection::open_with_flags_and_vfs(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX, vfs::name())?;
    // SQLite has one limit for a value and for a row that it stores or sorts. A result's values are checked as they leave.
    connection.set_limit(Limit::SQLITE_LIMIT_LENGTH, (ROW_BYTES + MIB) as i32)?;
    // Room for a statement to grow as names are quoted and operations parenthesised.
    connection.set_limit(Limit::SQLITE_LIMIT_SQL_LENGTH, 3 * SQL_BYTES as i32)?;
    connection.set_limit(Limit::SQLITE_LIMIT_ATTACHED, 0)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
    // SQLite's usual default, which the bundled build changes. A parent row may be on another owner.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
    sum::register(&connection)?;
    pair::register(&connection)?;
    add_functions(&connection)?;
    Ok(connection)
}

/// Those that SQLite usually has, and this build of it lacks.
pub(crate) fn add_functions(connection: &Connection) -> Result<(), Error> {
    Ok(math::register(connection)?)
}

/// Functions that reach outside the statement's own rows.
pub(crate) fn is_forbidden_function(name: &str) -> bool {
    ["load_extension", "fts3_tokenizer", "rtreecheck"].contains(&name)
}

/// Whether `name` is a scalar function that means the same on every peer.
pub(crate) fn is_portable_function(name: &str) -> bool {
    static NAMES: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
        functions(&format!("type = 's' AND flags & {SQLITE_DETERMINISTIC}")).unwrap_or_default()
    });
    NAMES.contains(name) || matches!(name, "random" | "randomblob")
}

/// Whether `name` is a scalar function that may give another result for the same arguments, such as `random`.
pub(crate) fn is_volatile_function(name: &str) -> bool {
    static NAMES: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
        // The others are the full-text modules', which depend on the file alone.
        functions(&format!("builtin AND type = 's' AND NOT flags & {SQLITE_DETERMINISTIC}"))
            .unwrap_or_default()
    });
    NAMES.contains(name)
}

/// Or a window function.
pub(crate) fn is_aggregate_function(name: &str) -> bool {
    static NAMES: LazyLock<BTreeSet<String>> = LazyLock::new(|| functions("type <> 's'").unwrap_or_default());
    NAMES.contains(name)
}

pub(crate) fn function_names() -> impl Iterator<Item = String> {
    functions("name NOT LIKE 'trawl%'").unwrap_or_default().into_iter()
}

fn functions(condition: &str) -> Result<BTreeSet<String>, Error> {
    let connection = connect(Path::new(""), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    let mut statement =
        connection.prepare(&format!("SELECT name FROM pragma_function_list WHERE {condition}"))?;
    let names = statement.query_map([], |row| row.get(0))?;
    Ok(names.collect::<Result<_, _>>()?)
}

/// The name of each of a statement's parameters.
pub(crate) fn parameter_names(statement: &Statement<'_>) -> Vec<Option<String>> {
    (1..=statement.parameter_count())
        .map(|index| statement.parameter_name(index).map(str::to_owned))
        .collect()
}

#[inline]
pub fn from_sqlite(value: SqliteValue<'_>) -> ValueRef<'_> {
    match value {
        SqliteValue::Null => ValueRef::Null,
        SqliteValue::Integer(integer) => ValueRef::Integer(integer),
        SqliteValue::Real(real) => ValueRef::Real(real),
        SqliteValue::Text(text) => ValueRef::Text(text),
        SqliteValue::Blob(blob) => ValueRef::Blob(blob),
    }
}

pub(crate) fn to_sqlite(value: ValueRef<'_>) -> SqliteValue<'_> {
    match value {
        ValueRef::Null => SqliteValue::Null,
        ValueRef::Integer(integer) => SqliteValue::Integer(integer),
        ValueRef::Real(real) => SqliteValue::Real(real),
        ValueRef::Text(text) => SqliteValue::Text(text),
        ValueRef::Blob(blob) => SqliteValue::Blob(blob),
    }
}

/// Binds as many of `values` as the statement has parameters, and fails if there are too few.
pub(crate) fn bind<'a>(
    statement: &mut Statement<'_>,
    values: impl IntoIterator<Item = ValueRef<'a>>,
) -> Result<(), Error> {
    let mut values = values.into_iter();
    for index in 1..=statement.parameter_count() {
        statement.raw_bind_parameter(index, to_sqlite(values.next().ok_or_else(Error::malformed_rows)?))?;
    }
    Ok(())
}

pub(crate) fn column_definition(column: &Column) -> String {
    let plain = format!("{} {}", quote_name(&column.name), column.affinity.name());
    match column.collation {
        trawl_model::Collation::Binary => plain,
        other => format!("{plain} COLLATE {}", other.name()),
    }
}

/// `name (column TYPE, ...)`, to follow `CREATE TABLE`.
pub(crate) fn table_definition(table: &Table) -> String {
    let columns: Vec<String> = table.columns.iter().map(column_definition).collect();
    format!("{} ({})", quote_name(&table.name), columns.join(", "))
}

pub(crate) fn insert_sql<'a>(table: &str, columns: impl IntoIterator<Item = &'a Column>) -> String {
    let names: Vec<String> = columns.into_iter().map(|column| quote_name(&column.name)).collect();
    if names.is_empty() {
        return format!("INSERT INTO {} DEFAULT VALUES", quote_name(table));
    }
    format!(
        "INSERT INTO {} ({}) VALUES ({})",
        quote_name(table),
        names.join(", "),
        vec!["?"; names.len()].join(", ")
    )
}
