//! The row id, which each owner has of its own and which therefore has to travel as a column.
//!
//! `rowid`, `oid` and `_rowid_` mean it only where no column has that name. So SQLite first resolves the
//! statement on plain tables, and a hidden column is added only where that read a row id.

use sqlite3_parser::dialect::TokenType::TK_DOT;
use trawl_model::Table;

use super::source::Source;
use crate::base::Error;
use crate::exec::Reads;
use crate::syntax::{ROW_ID_NAMES, Tokens};

/// What SQLite's authorizer calls a row id, however it was spelled.
const REPORTED: &str = "ROWID";

/// The sources with hidden columns for the row ids that were read, or `None` if there are none to add.
pub(super) fn with_row_ids(sources: &[Source], tokens: &Tokens<'_>, reads: &Reads) -> Option<Vec<Source>> {
    let is_read = |table: &Table| reads.contains_key(&(table.name.clone(), REPORTED.to_owned()));
    // SQLite also reads the row id of each table in a parenthesised join, in case the statement names it.
    let is_named = tokens.iter().any(|token| ROW_ID_NAMES.contains(&token.name().as_str()));
    if !is_named || !sources.iter().any(|source| is_read(&source.table)) {
        return None;
    }
    let is_column = |name: &str| {
        tokens.joins_by_name() || sources.iter().any(|source| source.table.column(name).is_some())
    };
    let is_qualified = |at: usize| tokens.kind_before(at) == TK_DOT;
    // A name that may also be a column's is unmistakable only if it is always qualified.
    let is_usable = |name: &&str| {
        let uses: Vec<usize> = (0..tokens.len()).filter(|at| tokens[*at].name() == *name).collect();
        !uses.is_empty() && (!is_column(name) || uses.into_iter().all(is_qualified))
    };
    let names: Vec<&str> = ROW_ID_NAMES.into_iter().filter(is_usable).collect();
    Some(
        sources
            .iter()
            .map(|source| source.with_row_id(if is_read(&source.table) { &names } else { &[] }))
            .collect(),
    )
}

/// Checks that the hidden columns took the place of every row id, and of nothing else.
pub(super) fn check(
    sources: &[Source],
    tokens: &Tokens<'_>,
    before: &Reads,
    after: &Reads,
) -> Result<(), Error> {
    if tokens.has_parenthesised_join() {
        return check_in_parenthesised_join(sources, tokens);
    }
    let mut as_reported = Reads::new();
    let mut is_left_over = false;
    for ((table, column), count) in after {
        let source = sources.iter().find(|source| source.table.name == *table);
        let is_stored =
            source.is_none_or(|source| source.visible_columns().iter().any(|stored| stored.name == *column));
        is_left_over |= column == REPORTED && !is_stored;
        let column = if !is_stored && ROW_ID_NAMES.contains(&column.as_str()) { REPORTED } else { column };
        *as_reported.entry((table.clone(), column.to_owned())).or_default() += count;
    }
    // An empty name is SQLite's note that a table is read without any of its columns.
    let named = |reads: &Reads| {
        reads
            .iter()
            .filter(|((_, column), _)| !column.is_empty())
            .map(|(k, n)| (k.clone(), *n))
            .collect::<Reads>()
    };
    if is_left_over || named(&as_reported) != named(before) {
        return Err(Error::Sql(
            "the row id goes by a name here that is also a column's; spell it _rowid_, with its table".into(),
        ));
    }
    Ok(())
}

/// There SQLite's reads tell nothing, and a column that `*` leaves out cannot be seen from outside the parentheses.
fn check_in_parenthesised_join(sources: &[Source], tokens: &Tokens<'_>) -> Result<(), Error> {
    let is_plain = |at: usize| {
        let name = tokens[at].name();
        let is_stored =
            |source: &Source| source.visible_columns().iter().any(|c| c.name.eq_ignore_ascii_case(&name));
        !ROW_ID_NAMES.contains(&name.as_str())
            || (tokens.kind_before(at) == TK_DOT && !super::expands_columns(tokens))
            || sources.iter().all(is_stored)
    };
    (0..tokens.len()).all(is_plain).then_some(()).ok_or_else(|| {
        Error::Sql(
            "beside a join in parentheses, rowid, oid and _rowid_ need their table's name and cannot go with *; name \
             the table and the columns, or leave out the parentheses"
                .into(),
        )
    })
}
