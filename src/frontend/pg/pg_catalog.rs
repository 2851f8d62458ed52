//! Answers clients' questions about tables, on a small SQLite database that is made to look like PostgreSQL's catalog.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use regex_lite::Regex;
use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::limits::Limit;
use rusqlite::types::Value as Stored;
use rusqlite::{Connection, params, params_from_iter};
use trawl_model::{Rows, Table, Value, ValueRef};
use trawl_sql::{Batch, Deadline, Error, Schema, Spool, quote_name};

use super::SERVER_VERSION;
use super::columns::{Column, type_of};
use super::inference::{Kind, signature};
use super::settings::{Layer, switch};
use super::words::Word;
use crate::util::lock;

const FIRST_OID: i64 = 16384;
const MAX_RESULT_BYTES: usize = 64 << 20;
const MAX_ASSIGNMENTS: usize = 64;
/// psql asks about these features in a syntax that SQLite cannot read. No table has any of them.
const ABSENT_FEATURES: [&str; 6] =
    ["pg_policy", "pg_statistic_ext", "pg_publication", "pg_inherits", "pg_trigger", "pg_rewrite"];
const SESSION_FUNCTIONS: [&str; 6] =
    ["version", "current_database", "current_schema", "current_setting", "set_config", "to_regclass"];
const BARE_FUNCTIONS: [&str; 4] = ["current_user", "session_user", "current_schema", "current_catalog"];

type Function = Box<dyn Fn(&Context<'_>) -> rusqlite::Result<Stored> + Send>;

/// What the catalog is made from.
pub(super) struct Facts {
    pub(super) schema: Arc<Schema>,
    /// Each with its name, its columns and its statement.
    pub(super) views: Vec<(Table, String)>,
    pub(super) settings: BTreeMap<String, String>,
    /// Receives the calls of `set_config`, for the session to carry out.
    pub(super) assignments: Arc<Mutex<Vec<Assignment>>>,
}

/// A setting's name and value. `None` stands for the default.
pub(super) type Assignment = (Layer, String, Option<String>);

/// Whether a statement is about the catalog or the session rather than about the owners' rows.
pub(super) fn is_meant(words: &[Word<'_>], schema: &Schema) -> bool {
    let has_tables = words.iter().any(|word| word.is("from"));
    let is_sign = |(at, word): (usize, &Word<'_>)| {
        let (name, next) = (word.value().to_lowercase(), words.get(at + 1).map_or("", |next| next.text));
        let is_table =
            at > 0 && (words[at - 1].is("from") || words[at - 1].is("join")) && !schema.has_name(&name);
        let is_function =
            next == "(" && (name.starts_with("pg_") || SESSION_FUNCTIONS.contains(&name.as_str()));
        !word.text.starts_with('\'')
            && ((next == "." && ["pg_catalog", "information_schema"].contains(&name.as_str()))
                || (is_table && name.starts_with("pg_"))
                || (!has_tables && (is_function || BARE_FUNCTIONS.iter().any(|bare| word.is(bare)))))
    };
    words.first().is_some_and(|first| first.is("select") || first.is("with"))
        && words.iter().enumerate().any(is_sign)
}

/// The same question in SQLite's dialect, or `None` if the answer is known to be empty.
pub(super) fn translate(words: &[Word<'_>]) -> Option<String> {
    if words.iter().any(|word| ABSENT_FEATURES.iter().any(|feature| word.is(feature))) {
        return None;
    }
    let is_schema =
        |at: usize| words[at].is("pg_catalog") && words.get(at + 1).is_some_and(|next| next.is("."));
    let kept = (0..words.len()).filter(|at| !is_schema(*at) && !at.checked_sub(1).is_some_and(is_schema));
    let (words, mut text): (Vec<Word<'_>>, Vec<String>) = (kept.map(|at| words[at]).collect(), Vec::new());
    let mut rest = &words[..];
    while let [word, after @ ..] = rest {
        let lower: Vec<String> = rest.iter().take(5).map(|word| word.text.to_lowercase()).collect();
        let lower: Vec<&str> = lower.iter().map(String::as_str).collect();
        let (spelled, length) = match lower[..] {
            [name, "::", "regclass", ..] if name.starts_with('\'') => {
                (format!("to_regclass({})", word.text), 3)
            }
            ["::", _, "[", "]", ..] => (String::new(), 4),
            ["::", _, ..] | ["collate", "default" | "\"default\"" | "\"c\"", ..] => (String::new(), 2),
            ["operator", "(", "~", ")", ..] => ("REGEXP".to_owned(), 4),
            ["operator", "(", operator, ")", ..] => (operator.to_owned(), 4),
            ["~", ..] => ("REGEXP".to_owned(), 1),
            ["!~", ..] => ("NOT REGEXP".to_owned(), 1),
            ["ilike", ..] => ("LIKE".to_owned(), 1),
            ["e", string, ..] if string.starts_with('\'') => (String::new(), 1),
            ["=", "any", "(", "array", "["] => ("IN (".to_owned(), 5),
            ["]", ")", ..] => (")".to_owned(), 2),
            ["array", "(", ..] => ("NULL".to_owned(), 1 + group_length(after)),
            [name, "(", ")", ..] | [name, ..] if BARE_FUNCTIONS.contains(&name) => {
                (format!("{name}()"), if lower.get(1) == Some(&"(") { 3 } else { 1 })
            }
            [parameter, ..] if parameter.starts_with('$') => (parameter.replacen('$', "?", 1), 1),
            _ => (word.text.to_owned(), 1),
        };
        // Operators such as <> are several words that touch.
        let touches = words.len() > rest.len() && {
            let before = words[words.len() - rest.len() - 1];
            before.start + before.text.len() == word.start && spelled == word.text
        };
        text.extend([if touches { "" } else { " " }.to_owned(), spelled]);
        rest = &rest[length.min(rest.len())..];
    }
    Some(text.concat())
}

/// Up to the parenthesis that closes the first.
fn group_length(words: &[Word<'_>]) -> usize {
    let mut depth = 0_isize;
    let closes =
        |word: &Word<'_>| (depth += isize::from(word.is("(")) - isize::from(word.is(")")), depth == 0).1;
    words.iter().position(closes).map_or(words.len(), |at| at + 1)
}

/// Without `values` it only describes the columns.
pub(super) fn ask(
    facts: &Facts,
    sql: &str,
    values: Option<Vec<Value>>,
    deadline: &Deadline,
) -> Result<(Vec<Column>, Spool), Error> {
    let (mut catalog, deadline) = (build(facts)?, deadline.clone());
    catalog.set_limit(Limit::SQLITE_LIMIT_LENGTH, 1 << 20)?;
    catalog.progress_handler(1000, Some(move || deadline.remaining().is_zero()))?;
    let mut statement = catalog.prepare(sql)?;
    if !statement.readonly() {
        return Err(Error::Sql("the catalog cannot be changed".to_owned()));
    }
    let column = |column: rusqlite::Column<'_>| Column {
        name: column.name().split('(').next().unwrap_or_default().trim().to_owned(),
        kind: if column.decl_type() == Some("INT") { Kind::Integer } else { Kind::Null },
    };
    let (columns, mut rows): (Vec<Column>, _) = (statement.columns().map(column).collect(), Rows::default());
    if let Some(values) = values {
        let stored = values.iter().map(|value| match value.as_ref() {
            ValueRef::Null => Stored::Null,
            ValueRef::Integer(integer) => integer.into(),
            ValueRef::Real(real) => real.into(),
            ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into_owned().into(),
        });
        let mut found = statement.query(params_from_iter(stored))?;
        while let Some(row) = found.next()? {
            rows.push((0..columns.len()).map_while(|at| row.get_ref(at).ok()).map(trawl_sql::from_sqlite));
            if rows.as_bytes().len() > MAX_RESULT_BYTES {
                return Err(Error::Limit(format!(
                    "an answer from the catalog may take {} MiB",
                    MAX_RESULT_BYTES >> 20
                )));
            }
        }
    }
    Ok((columns, Spool::of(&[Batch { part: 0, rows }])?))
}

fn build(Facts { schema, views, settings, assignments }: &Facts) -> rusqlite::Result<Connection> {
    let catalog = Connection::open_in_memory()?;
    catalog.execute_batch(include_str!("pg_catalog.sql"))?;
    let database = settings.get("database").map_or("trawl", String::as_str);
    catalog.execute("INSERT INTO pg_database(datname) VALUES (?)", [database])?;
    settings.iter().try_for_each(|setting| {
        catalog.execute("INSERT INTO pg_settings VALUES (?, ?)", setting).map(drop)
    })?;
    let relations = schema
        .tables()
        .map(|(table, _)| (table, None))
        .chain(views.iter().map(|(table, sql)| (table, Some(sql.clone()))))
        .chain(schema.virtual_views().map(|view| (&view.table, Some(view.sql.clone()))));
    let relations: Vec<(&Table, Option<String>)> = relations.collect();
    for (oid, (table, definition)) in (FIRST_OID..).zip(&relations) {
        let class = "INSERT INTO pg_class(oid, relname, relkind, definition) VALUES (?1, ?2, iif(?3 IS NULL, 'r', 'v'), ?3)";
        catalog.prepare_cached(class)?.execute(params![oid, table.name, definition])?;
        // A computed column has the type that a query on it would be described with.
        let inferred = (schema.virtual_view(&table.name)).map(|_| {
            signature(&format!("SELECT * FROM {}", quote_name(&table.name)), &[], schema, "").columns
        });
        let mut inferred = inferred.into_iter().flatten().map(|(_, column)| column.kind);
        for (number, column) in (1..).zip(&table.columns) {
            let attribute = "INSERT INTO pg_attribute(attrelid, attname, attnum, atttypid, attcollation)
                             SELECT ?, ?, ?, ?, oid FROM pg_collation WHERE collname = ?";
            let type_id = type_of(inferred.next().unwrap_or(Kind::of(column.affinity))).oid();
            catalog.prepare_cached(attribute)?.execute(params![
                oid,
                column.name,
                number,
                type_id,
                column.collation.name()
            ])?;
        }
    }
    catalog.execute_batch(
        "INSERT INTO schemata SELECT datname, nspname, 'trawl' FROM pg_database, pg_namespace;
         INSERT INTO tables SELECT datname, 'public', relname, iif(relkind = 'r', 'BASE TABLE', 'VIEW') FROM pg_database, pg_class;
         INSERT INTO views SELECT datname, 'public', viewname, definition FROM pg_database, pg_views;
         INSERT INTO columns(table_catalog, table_schema, table_name, column_name, ordinal_position, data_type, udt_name)
         SELECT datname, 'public', relname, attname, attnum, spelled, typname
         FROM pg_database, pg_class c JOIN pg_attribute ON attrelid = c.oid JOIN pg_type t ON t.oid = atttypid",
    )?;
    add_functions(
        &catalog,
        relations.into_iter().map(|(table, sql)| (table.name.clone(), sql)).collect(),
        settings.clone(),
        Arc::clone(assignments),
    )?;
    Ok(catalog)
}

fn add_functions(
    catalog: &Connection,
    relations: Vec<(String, Option<String>)>,
    settings: BTreeMap<String, String>,
    assignments: Arc<Mutex<Vec<Assignment>>>,
) -> rusqlite::Result<()> {
    let add = |name: &str, function: Function| {
        catalog.create_scalar_function(name, -1, FunctionFlags::SQLITE_UTF8, move |call| function(call))
    };
    let (text, setting) = (
        |text: &str| Stored::Text(text.to_owned()),
        |name: &str| settings.get(name).map_or("trawl", String::as_str),
    );
    let constants = [
        ("version", text(&format!("PostgreSQL {SERVER_VERSION}"))),
        ("current_schema", text("public")),
        ("current_database current_catalog", text(setting("database"))),
        ("current_user session_user", text(setting("user"))),
        ("pg_get_userbyid", text("trawl")),
        ("pg_encoding_to_char", text("UTF8")),
        (
            "pg_table_is_visible pg_type_is_visible has_table_privilege has_schema_privilege",
            Stored::Integer(1),
        ),
        ("pg_is_in_recovery pg_backend_pid", Stored::Integer(0)),
        (
            "pg_get_expr obj_description col_description array_to_string pg_table_size pg_size_pretty pg_advisory_unlock_all",
            Stored::Null,
        ),
    ];
    for (names, value) in constants {
        for name in names.split(' ') {
            let value = value.clone();
            add(name, Box::new(move |_| Ok(value.clone())))?;
        }
    }
    let definitions = relations.clone();
    add(
        "format_type",
        Box::new(move |call| {
            let spelled = [(17, "bytea"), (20, "bigint"), (701, "double precision")]
                .into_iter()
                .find(|(oid, _)| argument(call, 0) == oid.to_string());
            Ok(text(spelled.map_or("text", |(_, name)| name)))
        }),
    )?;
    add(
        "quote_ident",
        Box::new(|call| {
            let name = argument(call, 0);
            Ok(if name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') {
                name
            } else {
                quote_name(&name)
            }
            .into())
        }),
    )?;
    add(
        "regexp",
        Box::new(|call| {
            let pattern = Regex::new(&argument(call, 0))
                .map_err(|error| rusqlite::Error::UserFunctionError(error.into()))?;
            // psql folds names to lower case, and SQLite's have no case.
            Ok([argument(call, 1), argument(call, 1).to_lowercase()]
                .iter()
                .any(|name| pattern.is_match(name))
                .into())
        }),
    )?;
    add(
        "to_regclass",
        Box::new(move |call| {
            let wanted = argument(call, 0).replace('"', "");
            let found = relations
                .iter()
                .position(|(name, _)| name.eq_ignore_ascii_case(wanted.trim_start_matches("public.")));
            Ok(found.map(|at| FIRST_OID + at as i64).or(wanted.parse().ok()).into())
        }),
    )?;
    add(
        "pg_get_viewdef",
        Box::new(move |call| {
            let found = (FIRST_OID..).zip(&definitions).find(|(oid, _)| oid.to_string() == argument(call, 0));
            Ok(found.and_then(|(_, (_, sql))| sql.clone()).into())
        }),
    )?;
    let assigned = Arc::clone(&assignments);
    add(
        "set_config",
        Box::new(move |call| {
            let mut assignments = lock(&assignments);
            if call.len() != 3 || assignments.len() >= MAX_ASSIGNMENTS {
                let usage =
                    format!("a statement may call set_config(name, value, is_local) {MAX_ASSIGNMENTS} times");
                return Err(rusqlite::Error::UserFunctionError(usage.into()));
            }
            let layer = if switch(&argument(call, 2)) == Some(true) { Layer::Local } else { Layer::Session };
            let value =
                (trawl_sql::from_sqlite(call.get_raw(1)) != ValueRef::Null).then(|| argument(call, 1));
            assignments.push((layer, argument(call, 0).to_lowercase(), value.clone()));
            Ok(value.into())
        }),
    )?;
    add(
        "current_setting",
        Box::new(move |call| {
            let name = argument(call, 0).to_lowercase();
            let latest = lock(&assigned)
                .iter()
                .rfind(|(_, known, _)| *known == name)
                .and_then(|(.., value)| value.clone());
            Ok(latest.or_else(|| settings.get(&name).cloned()).into())
        }),
    )
}

/// Empty if there is none.
fn argument(call: &Context<'_>, at: usize) -> String {
    match (at < call.len()).then(|| trawl_sql::from_sqlite(call.get_raw(at))) {
        Some(ValueRef::Integer(integer)) => integer.to_string(),
        Some(ValueRef::Text(text)) => String::from_utf8_lossy(text).into_owned(),
        _ => String::new(),
    }
}
