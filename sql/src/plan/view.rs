//! Reads the statement that defines a view.

use sqlite3_parser::Bump;
use trawl_model::{Column, Table};

use super::expr::Expr;
use super::select::Select;
use super::{check, normalize, parse, selection};
use crate::base::limits::{VIEW_COLUMNS, VIEW_SQL_BYTES};
use crate::base::{Deadline, Error};
use crate::exec::{Dialect, ViewId};
use crate::schema::{Projection, Schema};
use crate::syntax::{Params, Tokens};

const FORM: &str = "a view is SELECT columns FROM one table, with an optional WHERE";

impl Projection {
    pub fn define(
        id: ViewId,
        name: &str,
        sql: &str,
        schema: &Schema,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let refuse = |what: &str| Error::Sql(format!("{FORM}; {what}"));
        if sql.len() > VIEW_SQL_BYTES {
            return Err(Error::Limit(format!("a view's statement may take {} KiB", VIEW_SQL_BYTES >> 10)));
        }
        let sql = normalize::without_index_hints(&Tokens::of_statement(sql)?);
        let tokens = Tokens::of_statement(&sql)?;
        if tokens.table_references().iter().any(|name| schema.virtual_view(name).is_some()) {
            return Err(refuse("name the table, not another view"));
        }
        let (sources, scratch, checked) =
            check(&sql, &tokens, &Params::default(), schema, (Dialect::Strict, deadline))?;
        let arena = Bump::new();
        let select = parse(&arena, &sql).and_then(|parsed| Select::resolve(parsed, &sources));
        let select = select.ok_or_else(|| refuse("leave joins, subqueries and WITH to the queries on it"))?;
        let (source, filter) = (select.source, select.filter.as_ref());
        if source.view.is_some() {
            return Err(refuse("name the table, not another view"));
        }
        if select.distinct || select.is_aggregate() || !select.order_by.is_empty() || select.limit.is_some() {
            return Err(refuse("leave grouping, DISTINCT, ORDER BY and LIMIT to the queries on it"));
        }
        let reads_clock = normalize::pinned(&tokens, "a", &[]) != normalize::pinned(&tokens, "b", &[])
            || (normalize::calls_time_function(&tokens)
                && tokens.iter().any(|token| token.text.eq_ignore_ascii_case("'now'")));
        let is_local = tokens.iter().any(|token| {
            ["localtime", "utc"].contains(&token.name().as_str()) && token.text.starts_with('\'')
        });
        if reads_clock || is_local || filter.is_some_and(Expr::is_random) {
            return Err(refuse(
                "its filter cannot depend on chance, the clock or a time zone, so write out the value",
            ));
        }
        let stored = |at: usize| {
            source
                .visible_columns()
                .get(at)
                .ok_or_else(|| refuse("it has no row ids, and has _peer without naming it"))
        };
        let mut columns: Vec<Column> = Vec::new();
        for (output, name) in select.outputs.iter().zip(&checked.columns) {
            let Expr::Column(at) = output else { return Err(refuse(&format!("{name} is no plain column"))) };
            match stored(*at)? {
                column if !column.name.eq_ignore_ascii_case(name) => {
                    return Err(refuse(&format!("columns keep their names, so leave out AS {name}")));
                }
                column if columns.contains(column) => return Err(refuse(&format!("{name} is there twice"))),
                column => columns.push(column.clone()),
            }
        }
        if columns.len() > VIEW_COLUMNS {
            return Err(Error::Limit(format!("a view may have {VIEW_COLUMNS} columns")));
        }
        let mut filtered: Vec<Column> = Vec::new();
        for at in filter.into_iter().flat_map(Expr::columns) {
            let column = stored(at)?;
            filtered
                .extend((!columns.contains(column) && !filtered.contains(column)).then(|| column.clone()));
        }
        Ok(Self {
            id,
            name: name.to_owned(),
            table: Table { name: source.table.name.clone(), columns },
            filtered,
            filter: filter.map(|filter| filter.sql(&source.table)),
            selection: selection::of_view(source, filter, &scratch),
        })
    }
}
