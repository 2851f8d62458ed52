//! An owner's table, shared under the network's names (section 3.1 of the PISCES paper).

mod conversions;
mod likeness;
mod suggest;

use rusqlite::Connection;
use rusqlite::config::DbConfig;
use serde::{Deserialize, Serialize};
use sqlite3_parser::dialect::TokenType::{TK_LP, TK_RP, TK_SEMI, TK_STRING};
use trawl_model::{Affinity, Column, Table};

pub use suggest::{Match, Sampled, name_likeness, suggest};

use crate::base::Error;
use crate::sqlite::{add_functions, table_definition};
use crate::syntax::{Tokens, quote_name, unquote};

/// Nothing of `source` is shared but what the expressions give.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mapping {
    pub source: String,
    pub table: String,
    /// Each as the network declares it, with its expression over `source`.
    pub columns: Vec<(Column, String)>,
}

impl Mapping {
    pub fn shape(&self) -> Table {
        Table {
            name: self.table.clone(),
            columns: self.columns.iter().map(|(column, _)| column.clone()).collect(),
        }
    }

    pub fn check(&self, source: &Table) -> Result<(), Error> {
        self.columns.iter().try_for_each(|(column, expression)| {
            check_expression(source, expression)
                .map_err(|why| Error::Sql(format!("cannot map {} to {expression}: {why}", column.name)))
        })
    }

    /// The `SELECT` list that gives the columns, each with its type and collation.
    pub(crate) fn select_list(&self, source: &Table) -> String {
        let value = |(column, expression): &(Column, String)| {
            let (own, value) = (source.column(&unquote(expression.trim())), enclosed(expression));
            let is_name = !expression.trim_start().starts_with('\'');
            // A cast alone would turn text that is no number into zero.
            let number = |name: &str| {
                format!("CAST(CASE WHEN CAST({value} AS NUMERIC) = {value} THEN {value} END AS {name})")
            };
            let typed = match column.affinity {
                // As it is, so that the file's own indexes serve.
                affinity if is_name && own.is_some_and(|own| own.affinity == affinity) => value.clone(),
                Affinity::Integer | Affinity::Numeric => number("NUMERIC"),
                Affinity::Real => number("REAL"),
                Affinity::Text => format!("CAST({value} AS TEXT)"),
                Affinity::Blob => format!("+{value}"),
            };
            format!("{typed} COLLATE {} AS {}", column.collation.name(), quote_name(&column.name))
        };
        self.columns.iter().map(value).collect::<Vec<_>>().join(", ")
    }
}

/// Says why the value does not depend on one row of `source` alone. Indexes and views take an unchanged file to give
/// unchanged rows, and it is the coordinator that sets a statement's clock.
pub(super) fn check_expression(source: &Table, expression: &str) -> Result<(), String> {
    let tokens = Tokens::scan_whole(expression).map_err(|error| error.to_string())?;
    let mut depths = tokens.iter().scan(0, |depth, token| {
        *depth += i32::from(token.kind == TK_LP) - i32::from(token.kind == TK_RP);
        Some(*depth)
    });
    if depths.any(|depth| depth < 0) || tokens.iter().any(|token| token.kind == TK_SEMI) {
        return Err("it must be one expression".to_owned());
    }
    if tokens
        .iter()
        .any(|token| token.kind == TK_STRING && ["now", "localtime", "utc"].contains(&token.name().as_str()))
    {
        return Err("it must not depend on the clock or the time zone".to_owned());
    }
    // SQLite allows just such expressions in an index. A row shows up the rest, such as date().
    let try_in_index = || -> Result<(), Error> {
        let trial = Connection::open_in_memory()?;
        add_functions(&trial)?;
        trial.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DDL, false)?;
        Ok(trial.execute_batch(&format!(
            "CREATE TABLE {}; CREATE INDEX i ON t({} IS NULL); INSERT INTO t DEFAULT VALUES",
            table_definition(&Table { name: "t".to_owned(), ..source.clone() }),
            enclosed(expression)
        ))?)
    };
    try_in_index().map_err(|error| {
        error
            .to_string()
            .replace("prohibited in index expressions", "cannot be used here")
            .replace(" in an index", "")
    })
}

/// The line feed ends a comment.
fn enclosed(expression: &str) -> String {
    format!("({expression}\n)")
}
