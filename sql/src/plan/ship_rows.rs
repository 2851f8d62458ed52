//! The path for everything that cannot be split: fetch the rows and columns that the statement can
//! use, and let SQLite run it whole.

use std::collections::BTreeSet;

use sqlite3_parser::ast;
use sqlite3_parser::dialect::TokenType::TK_USING;

use super::expr::Expr;
use super::filters::filter_for;
use super::source::Source;
use crate::exec::{Combine, Fragment, Reads, ScratchDb};
use crate::syntax::{Tokens, quote_name};

/// One table's fragment, and the columns that its rows fill.
pub(super) struct ShipRows {
    pub(super) fragment: Fragment,
    pub(super) columns: Vec<usize>,
    pub(super) filter: Option<Expr>,
}

/// `read` holds the columns that SQLite was seen to read while it checked the statement.
pub(super) fn plan(
    source: &Source,
    read: &Reads,
    tokens: &Tokens<'_>,
    select: Option<&ast::Select<'_>>,
    scratch: &ScratchDb,
) -> ShipRows {
    let table = &source.table;
    let columns = used_columns(source, read, tokens);
    let names: Vec<String> = columns.iter().map(|at| quote_name(&table.columns[*at].name)).collect();
    let head = if names.is_empty() { "NULL".to_owned() } else { names.join(", ") };
    let fragment = |filter: Option<&Expr>| {
        source.fragment(&head, filter, "", columns.iter().copied().collect(), Combine::CONCATENATE)
    };
    let references = tokens.table_references().iter().filter(|name| table.is_named(name)).count();
    let filter = select.and_then(|select| filter_for(select, table, references));
    let filter = filter.filter(|filter| scratch.accepts(&fragment(Some(filter)).sql));
    ShipRows { fragment: fragment(filter.as_ref()), columns, filter }
}

/// Of each restricted table, the stored columns that the statement uses, and the row id.
pub(super) fn restricted_columns(
    sources: &[Source],
    read: &Reads,
    tokens: &Tokens<'_>,
) -> Vec<(String, Vec<String>)> {
    let used = |source: &Source| {
        let own =
            used_columns(source, read, tokens).into_iter().filter(|at| Some(*at) != source.peer_column());
        let columns = match &source.view {
            Some(view) => view.read().columns,
            None => own.map(|at| source.table.columns[at].clone()).collect(),
        };
        (source.table_name().to_owned(), columns.into_iter().map(|column| column.name).collect())
    };
    sources.iter().filter(|source| source.is_restricted).map(used).collect()
}

fn used_columns(Source { table, .. }: &Source, read: &Reads, tokens: &Tokens<'_>) -> Vec<usize> {
    // SQLite does not report the columns that USING and NATURAL compare.
    let is_natural = tokens.iter().any(|token| token.is_natural());
    let after_using = tokens.iter().skip_while(|token| token.kind != TK_USING);
    let maybe_joined: BTreeSet<String> = after_using.map(|token| token.name()).collect();
    let is_needed = |name: &String| {
        is_natural
            || maybe_joined.contains(&name.to_ascii_lowercase())
            || read.contains_key(&(table.name.clone(), name.clone()))
    };
    (0..table.columns.len()).filter(|at| is_needed(&table.columns[*at].name)).collect()
}
