//! Runs a fragment that another peer has sent, and keeps it to what it may read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::{Connection, ffi};
use sqlite3_parser::dialect::TokenType::TK_WITH;
use trawl_model::Value;

use super::grouping::Grouping;
use super::scan::{Combine, Fragment, Method};
use super::spool::Spool;
use crate::base::Error;
use crate::sqlite::{Action, authorize, bind, is_forbidden_function};
use crate::syntax::Tokens;

pub(crate) fn check_is_plain_select(sql: &str) -> Result<Tokens<'_>, Error> {
    let tokens = Tokens::scan_whole(sql)?;
    // A common table of the peer's own could pass itself off as a mapping.
    if !sql.starts_with("SELECT ")
        || tokens.joins_by_name()
        || tokens.iter().any(|token| token.kind == TK_WITH)
    {
        return Err(Error::Sql("an owner runs nothing but a plain SELECT".into()));
    }
    Ok(tokens)
}

/// While `is_guarded`, statements can do nothing but read the `readable` tables, and what `may_also_read` allows.
pub(crate) fn guard(
    connection: &mut Connection,
    is_guarded: Arc<AtomicBool>,
    readable: Arc<[String]>,
    may_also_read: impl Fn(&Action<'_>) -> bool + Send + 'static,
) -> Result<(), Error> {
    authorize(connection, move |action @ Action { code, arguments: [first, second], .. }| {
        !is_guarded.load(Ordering::Relaxed)
            || match *code {
                ffi::SQLITE_SELECT => true,
                ffi::SQLITE_READ => {
                    readable.iter().any(|table| table.eq_ignore_ascii_case(first)) || may_also_read(action)
                }
                ffi::SQLITE_FUNCTION => !is_forbidden_function(second),
                _ => false,
            }
    })
}

/// `prefix` goes before the fragment's statement.
pub(crate) fn run(
    (connection, grouping): (&Connection, &Grouping),
    prefix: &str,
    fragment: &Fragment,
    params: &[Value],
    part: u32,
    spool: &mut Spool,
) -> Result<(), Error> {
    // The coordinator has prepared this already, so a failure here lies with this file.
    let mut statement = connection
        .prepare_cached(&[prefix, &fragment.sql].concat())
        .map_err(|error| as_storage_error(error.into()))?;
    bind(&mut statement, params.iter().map(Value::as_ref))?;
    match (&fragment.method, &fragment.combine) {
        (Method::Hashed, Combine::Groups(slots)) => {
            grouping.collect(slots, part, spool, || Ok(statement.raw_query().next().map(drop)?))
        }
        _ => spool.fill(part, statement.raw_query()),
    }
}

pub(crate) fn as_storage_error(error: Error) -> Error {
    if let Error::Sql(message) = error { Error::Storage(message) } else { error }
}
