//! Checks the quoted names of a write.
//!
//! Preparing a statement does not resolve the names in a trigger, a view or an added column. So those are created on trial,
//! used, and rolled back.

use std::cell::RefCell;

use rusqlite::Connection;
use sqlite3_parser::dialect::TokenType::{self, *};

use super::tables;
use crate::base::Error;
use crate::syntax::{Tokens, check_quoted_names, quote_name};

/// Gives a warning, if there is cause for one. After an error the connection's transaction must be abandoned.
pub(super) fn check(
    connection: &Connection,
    tokens: &Tokens<'_>,
    shared: &[String],
) -> Result<Option<String>, Error> {
    let columns = || {
        let mut named = shared.to_vec();
        named.retain(|table| tokens.iter().any(|token| token.name().eq_ignore_ascii_case(table)));
        let tables = tables::describe(connection, &named).unwrap_or_default();
        tables.into_iter().flat_map(|local| local.table.columns).map(|column| column.name).collect()
    };
    let needs_trial = matches!((tokens.kind(0), tokens.kind(1)), (TK_CREATE, TK_TRIGGER | TK_VIEW))
        || (tokens.kind(0) == TK_ALTER && tokens.iter().any(|token| token.kind == TK_ADD));
    if !needs_trial {
        return check_quoted_names(tokens, columns, |sql| Ok(connection.prepare(sql).map(drop)?));
    }
    let failure = RefCell::new(None);
    let warning = check_quoted_names(tokens, columns, |sql| {
        trial(connection, tokens, sql).inspect_err(|error| *failure.borrow_mut() = Some(error.clone()))
    })?;
    match failure.into_inner() {
        Some(Error::Sql(cause)) => Ok(warning.or_else(|| {
            Some(format!(
                "the names in double quotes could not be checked ({cause}); one that is no column will be read as text"
            ))
        })),
        Some(error) => Err(error),
        None => Ok(warning),
    }
}

/// With [`Error::Sql`], as with success, the transaction is as it was.
fn trial(connection: &Connection, tokens: &Tokens<'_>, sql: &str) -> Result<(), Error> {
    connection.execute_batch("SAVEPOINT trial")?;
    let tried = connection.execute_batch(sql).map_err(Error::from).and_then(|()| {
        first_use(connection, tokens)?.map_or(Ok(()), |sql| Ok(connection.prepare(&sql).map(drop)?))
    });
    match connection.execute_batch("ROLLBACK TO trial; RELEASE trial").map_err(Error::from) {
        Ok(()) => tried,
        // A failure that ends the whole transaction takes the savepoint with it.
        Err(Error::Sql(cause)) => {
            Err(tried.err().filter(|error| !matches!(error, Error::Sql(_))).unwrap_or(Error::Storage(cause)))
        }
        Err(error) => Err(error),
    }
}

/// A statement that reads the new view, or fires the new trigger.
fn first_use(connection: &Connection, tokens: &Tokens<'_>) -> Result<Option<String>, Error> {
    let find = |kinds: &[TokenType]| tokens.iter().position(|token| kinds.contains(&token.kind));
    let name = |at: usize| {
        tokens.get(if tokens.kind(at + 1) == TK_DOT { at + 2 } else { at }).map(|token| token.name())
    };
    let target = match tokens.kind(1) {
        TK_VIEW => name(if tokens.kind(3) == TK_NOT { 5 } else { 2 }),
        TK_TRIGGER => find(&[TK_ON]).and_then(|at| name(at + 1)),
        _ => None,
    };
    let Some(target) = target else { return Ok(None) };
    let table = format!("main.{}", quote_name(&target));
    Ok(Some(match find(&[TK_DELETE, TK_INSERT, TK_UPDATE]).map(|at| tokens.kind(at)) {
        Some(TK_DELETE) => format!("DELETE FROM {table}"),
        Some(TK_INSERT) => format!("INSERT INTO {table} DEFAULT VALUES"),
        Some(_) => {
            let mut stored = connection.prepare("SELECT name FROM pragma_table_info(?, 'main')")?;
            let set =
                |row: &rusqlite::Row<'_>| Ok(format!("{} = NULL", quote_name(&row.get::<_, String>(0)?)));
            let all: Vec<String> = stored.query_map([&target], set)?.collect::<Result<_, _>>()?;
            format!("UPDATE {table} SET {}", all.join(", "))
        }
        None => format!("SELECT 1 FROM {table}"),
    }))
}
