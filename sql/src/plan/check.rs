//! Has SQLite check a statement, and the parser read it.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use sqlite3_parser::dialect::TokenType::*;
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator, ast};

use super::rowid;
use super::source::Source;
use crate::base::{Deadline, Error};
use crate::exec::{Checked, Dialect, ScratchDb};
use crate::schema::Schema;
use crate::syntax::{PEER_COLUMN, Params, Tokens, quote_name};

/// Creates empty tables for those that the statement may read, and has SQLite check it against them.
pub(super) fn check(
    sql: &str,
    tokens: &Tokens<'_>,
    params: &Params,
    schema: &Schema,
    setting: (Dialect, &Deadline),
) -> Result<(Vec<Source>, ScratchDb, Checked), Error> {
    let referenced: BTreeSet<String> = tokens.table_references().into_iter().collect();
    let mentions_peer = tokens.iter().any(|token| token.name() == PEER_COLUMN);
    let sources: Vec<Source> =
        referenced.iter().filter_map(|name| Source::find(name, schema, mentions_peer)).collect();
    let mut scratch = ScratchDb::new(sources.iter().map(Source::layout), expands_columns(tokens), setting)?;
    let exists = |name: &&String| scratch.accepts(&format!("SELECT 1 FROM {}", quote_name(name)));
    if let Some(name) =
        referenced.iter().filter(|name| is_internal_table(name) && schema.table(name).is_none()).find(exists)
    {
        return Err(Error::Sql(format!("{name} is not a shared table; `trawl schema` lists those that are")));
    }
    let checked = scratch.check(sql, params)?;
    let Some(sources) = rowid::with_row_ids(&sources, tokens, &checked.read) else {
        return Ok((sources, scratch, checked));
    };
    let mut scratch = ScratchDb::new(sources.iter().map(Source::layout), expands_columns(tokens), setting)?;
    let rechecked = scratch.check(sql, params)?;
    rowid::check(&sources, tokens, &checked.read, &rechecked.read)?;
    Ok((sources, scratch, Checked { columns: checked.columns, ..rechecked }))
}

/// SQLite's tables about a database itself. Here they would describe the scratch database.
fn is_internal_table(name: &str) -> bool {
    name.starts_with("sqlite_") || name.starts_with("pragma_") || name == "dbstat"
}

/// Whether the statement takes all of some table's columns without naming them.
pub(super) fn expands_columns(tokens: &Tokens<'_>) -> bool {
    tokens.iter().enumerate().any(|(at, token)| match token.kind {
        TK_STAR if is_only_tested(tokens, at) => false,
        TK_STAR => matches!(tokens.kind_before(at), TK_SELECT | TK_DISTINCT | TK_ALL | TK_COMMA | TK_DOT),
        TK_JOIN_KW => token.is_natural(),
        TK_IN => tokens.kind(at + 1) != TK_LP,
        _ => false,
    })
}

/// Whether this is the `*` of an `EXISTS (SELECT *`, to which more columns make no difference.
fn is_only_tested(tokens: &Tokens<'_>, star: usize) -> bool {
    let is_compound = |at: usize| matches!(tokens.kind(at), TK_UNION | TK_EXCEPT | TK_INTERSECT);
    (star >= 3 && [3, 2, 1].map(|back| tokens.kind(star - back)) == [TK_EXISTS, TK_LP, TK_SELECT])
        && !tokens.outermost(star..tokens.after(star - 2)).any(is_compound)
}

pub(super) fn parse<'a>(arena: &'a Bump, sql: &'a str) -> Option<&'a ast::Select<'a>> {
    // The parser does not promise never to panic. Without it, a statement is only slower.
    match catch_unwind(AssertUnwindSafe(|| Parser::new(arena, sql.as_bytes()).next())) {
        Ok(Ok(Some(ast::Cmd::Stmt(ast::Stmt::Select(select))))) => Some(select),
        _ => None,
    }
}
