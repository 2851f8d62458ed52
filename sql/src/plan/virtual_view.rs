//! Reads the statement that defines a virtual view.

use std::collections::BTreeSet;

use sqlite3_parser::dialect::TokenType::TK_VARIABLE;
use trawl_model::{Affinity, Column, Table};

use super::{Options, Query, check, normalize, without_grouping_sets};
use crate::base::limits::{VIEW_COLUMNS, VIRTUAL_VIEW_BYTES};
use crate::base::{Deadline, Error};
use crate::exec::Dialect;
use crate::schema::{Schema, VirtualView};
use crate::syntax::{Params, StatementKind, Tokens, classify};

impl VirtualView {
    /// Its columns are named as those of a view in SQLite. One that is computed has no type.
    pub fn define(name: &str, sql: &str, schema: &Schema, deadline: &Deadline) -> Result<Self, Error> {
        let too_long = || {
            let limit = VIRTUAL_VIEW_BYTES >> 10;
            Error::Limit(format!("a virtual view's statement may take {limit} KiB with its columns' names"))
        };
        (sql.len() <= VIRTUAL_VIEW_BYTES).then_some(()).ok_or_else(too_long)?;
        let tokens = Tokens::of_statement(sql)?;
        if classify(sql)? != StatementKind::Read {
            return Err(Error::Sql("a view is a SELECT".to_owned()));
        }
        if tokens.iter().any(|token| token.kind == TK_VARIABLE) {
            return Err(Error::Sql("a view cannot have parameters; write out their values".to_owned()));
        }
        Query::new(sql, &Params::default(), schema, deadline, Options::default(), Dialect::Strict)?;

        let (sql, own) = (tokens.text(0..tokens.len()).to_owned(), tokens.common_tables());
        let columns = columns_of(&format!("SELECT * FROM ({sql})"), schema, deadline)?;
        if columns.len() > VIEW_COLUMNS {
            return Err(Error::Limit(format!("a view may have {VIEW_COLUMNS} columns")));
        }
        if sql.len() + columns.iter().map(|column| column.name.len()).sum::<usize>() > VIRTUAL_VIEW_BYTES {
            return Err(too_long());
        }
        let mut reads = BTreeSet::from_iter(tokens.table_references());
        reads.retain(|name| schema.has_name(name) && !own.contains(name));
        let view =
            Self { table: Table { name: name.to_owned(), columns }, sql, reads: Vec::from_iter(reads) };
        view.check_use(schema, deadline)?;
        Ok(view)
    }

    /// Fails now if every query on it would.
    fn check_use(&self, schema: &Schema, deadline: &Deadline) -> Result<(), Error> {
        schema.check_depth(self)?;
        // Beside a `*`, columns are found by name. SQLite draws some names at random, and the clock's are rewritten.
        let select = normalize::pinned(&Tokens::of_statement(&self.select()?)?, "now ", &[]);
        match columns_of(&select, schema, deadline) {
            Err(Error::Sql(message)) if message.starts_with("no such column") => Err(Error::Sql(
                "some of the view's columns have no lasting name; give each one of its own with AS"
                    .to_owned(),
            )),
            other => other.map(drop),
        }
    }
}

fn columns_of(sql: &str, schema: &Schema, deadline: &Deadline) -> Result<Vec<Column>, Error> {
    let sql = schema.expand_views(sql)?.map_or_else(|| sql.to_owned(), |expanded| expanded.sql);
    let sql = without_grouping_sets(&normalize::without_index_hints(&Tokens::of_statement(&sql)?))?;
    let tokens = Tokens::of_statement(&sql)?;
    let (_, scratch, _) = check(&sql, &tokens, &Params::default(), schema, (Dialect::Cube, deadline))?;
    let column = |(name, declared): (String, Option<String>)| {
        Column::new(name, Affinity::of_declared_type(&declared.unwrap_or_default()))
    };
    Ok(scratch.declared_columns(&sql)?.into_iter().map(column).collect())
}
