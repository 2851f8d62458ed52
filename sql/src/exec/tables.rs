//! The tables of a stage that reads more than one: some of each owner's own, and results of earlier stages.

use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use trawl_model::{Rows, Table};

use crate::base::Error;
use crate::sqlite::{bind, insert_sql, table_definition};
use crate::syntax::{RESULT_PREFIX, quote_name};

/// `ANALYZE` reads about so many rows of each index.
const ANALYZED_ROWS: u32 = 400;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tables {
    /// One name may come several times, with different columns.
    pub(crate) shared: Vec<JoinedTable>,
    pub(crate) inputs: Vec<Input>,
}

/// As in a [`Fragment`](super::Fragment).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct JoinedTable {
    pub(crate) table: Table,
    pub(crate) hidden: Vec<String>,
}

/// Rows that the coordinator sends along.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Input {
    pub(crate) table: Table,
    /// The columns of each. `None` if it is not joined with anything, so that SQLite need not know its size either.
    pub(crate) indexes: Option<Vec<Vec<String>>>,
    pub(crate) rows: Rows,
}

/// One column of an index.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum IndexTerm {
    Column(String),
    /// In SQL. Only for a peer's own statements.
    Expression(String),
}

impl IndexTerm {
    pub(crate) fn into_name(self) -> Option<String> {
        if let Self::Column(name) = self { Some(name) } else { None }
    }

    fn sql(&self) -> String {
        match self {
            Self::Column(name) => quote_name(name),
            Self::Expression(sql) => format!("({sql})"),
        }
    }
}

impl Tables {
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        let shared = self.shared.iter().map(|shared| &shared.table);
        shared.chain(self.inputs.iter().map(|input| &input.table)).map(|table| table.name.clone())
    }

    /// Each name once.
    pub(crate) fn merged(&self) -> Vec<JoinedTable> {
        let mut merged: Vec<JoinedTable> = Vec::new();
        for shared in &self.shared {
            let Some(known) = merged.iter_mut().find(|known| known.table.is_named(&shared.table.name)) else {
                merged.push(shared.clone());
                continue;
            };
            let new: Vec<_> = shared
                .table
                .columns
                .iter()
                .filter(|column| known.table.column(&column.name).is_none())
                .cloned()
                .collect();
            known.table.columns.extend(new);
            known.hidden.extend(shared.hidden.iter().cloned());
        }
        merged
    }
}

impl Input {
    /// Into the connection's temporary database.
    pub(crate) fn load(&self, connection: &Connection) -> Result<(), Error> {
        if !self.table.name.starts_with(RESULT_PREFIX) {
            return Err(Error::malformed_rows());
        }
        connection.execute_batch(&format!("CREATE TEMP TABLE {}", table_definition(&self.table)))?;
        let mut insert = connection.prepare(&insert_sql(&self.table.name, &self.table.columns))?;
        for row in self.rows.iter() {
            bind(&mut insert, row)?;
            insert.raw_execute()?;
        }
        let Some(indexes) = &self.indexes else { return Ok(()) };
        // With every column in the index, a lookup need not go on to the table.
        let covering = |first: &Vec<String>| {
            let others =
                self.table.columns.iter().map(|column| &column.name).filter(|name| !first.contains(name));
            first.iter().chain(others).cloned().map(IndexTerm::Column).collect()
        };
        index(connection, "temp", &self.table.name, &indexes.iter().map(covering).collect::<Vec<_>>())
    }

    pub(crate) fn unload(&self, connection: &Connection) -> Result<(), Error> {
        Ok(connection
            .execute_batch(&format!("DROP TABLE IF EXISTS temp.{}", quote_name(&self.table.name)))?)
    }
}

/// Makes the indexes, and the statistics by which SQLite orders a join.
pub(crate) fn index(
    connection: &Connection,
    database: &str,
    table: &str,
    indexes: &[Vec<IndexTerm>],
) -> Result<(), Error> {
    for columns in indexes {
        let columns = columns.iter().map(IndexTerm::sql).collect::<Vec<_>>().join(", ");
        let name = quote_name(&format!("trawl_index {table}({columns})"));
        connection.execute_batch(&format!(
            "CREATE INDEX IF NOT EXISTS {database}.{name} ON {} ({columns})",
            quote_name(table)
        ))?;
    }
    Ok(connection.execute_batch(&format!(
        "PRAGMA analysis_limit = {ANALYZED_ROWS}; ANALYZE {database}.{}",
        quote_name(table)
    ))?)
}
