//! Keeps planned queries, so that one that comes again with other values is only bound to those.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use sqlite3_parser::dialect::TokenType::*;
use trawl_model::Value;

use super::expr::Expr;
use super::{Query, normalize, selection};
use crate::base::{Deadline, Error, lock};
use crate::schema::Schema;
use crate::sqlite::{current_time, fix_time};
use crate::syntax::{Params, Tokens};

/// Each holds a scratch database of about 100 KiB.
const MAX_KEPT: usize = 32;
const MAX_SQL_BYTES: usize = 4096;

/// The plans for one schema.
#[derive(Default)]
pub struct Plans {
    schema: Arc<Schema>,
    /// The most recently used last.
    idle: Mutex<VecDeque<Query>>,
}

/// What it takes to bind a split query again. One whose plan depends on the clock or on a value has none.
pub(super) struct Reuse {
    pub(super) sql: String,
    /// The name of the table or view that it reads.
    pub(super) source: String,
    pub(super) filter: Option<Expr>,
    pub(super) parameters: Vec<Option<String>>,
    /// Nothing in it can take long on a few rows.
    pub(super) is_light: bool,
}

impl Plans {
    pub fn new(schema: impl Into<Arc<Schema>>) -> Self {
        Self { schema: schema.into(), idle: Mutex::default() }
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// As [`Query::prepare`]. Numbers that a filter compares with become parameters, so that owners too can use
    /// their prepared statements again.
    pub fn prepare(&self, sql: &str, params: &Params, deadline: &Deadline) -> Result<Query, Error> {
        if let Some(query) = self.rebind(sql, params, deadline, |_| true) {
            return Ok(query);
        }
        let general = with_parameters(sql, params).and_then(|(sql, numbers)| {
            let placeholders = Params::Positional(vec![Value::Null; numbers.len()]);
            Query::prepare(&sql, &placeholders, &self.schema, deadline)
                .ok()?
                .bound(Given::Numbers(numbers), deadline)
        });
        general.map_or_else(|| Query::prepare(sql, params, &self.schema, deadline), Ok)
    }

    /// The same if it takes only microseconds, and so needs no thread.
    pub fn prepare_at_once(&self, sql: &str, params: &Params, deadline: &Deadline) -> Option<Query> {
        self.rebind(sql, params, deadline, |reuse| reuse.is_light && params.bytes() <= MAX_SQL_BYTES)
    }

    fn rebind(
        &self,
        sql: &str,
        params: &Params,
        deadline: &Deadline,
        will_do: impl Fn(&Reuse) -> bool,
    ) -> Option<Query> {
        let general = with_parameters(sql, params);
        let sql = general.as_ref().map_or(sql, |(sql, _)| sql);
        let is_it =
            |query: &Query| query.reuse.as_ref().is_some_and(|reuse| reuse.sql == sql && will_do(reuse));
        let mut idle = lock(&self.idle);
        let query = idle.iter().rposition(is_it).and_then(|at| idle.remove(at))?;
        drop(idle);
        query.bound(general.map_or(Given::Params(params), |(_, numbers)| Given::Numbers(numbers)), deadline)
    }

    /// Takes back a query that has been finished without an error.
    pub fn keep(&self, query: Query) {
        if query.reuse.as_ref().is_some_and(|reuse| reuse.sql.len() <= MAX_SQL_BYTES)
            && query.plan.fits(&self.schema)
        {
            let mut idle = lock(&self.idle);
            if idle.len() == MAX_KEPT {
                idle.pop_front();
            }
            idle.push_back(query);
        }
    }
}

enum Given<'a> {
    Params(&'a Params),
    Numbers(Vec<&'a str>),
}

impl Query {
    fn bound(mut self, given: Given<'_>, deadline: &Deadline) -> Option<Self> {
        let Self { plan, scratch, reuse: Some(reuse), .. } = &mut self else { return None };
        scratch.allow(deadline).ok()?;
        // SQLite reads the reals, since an index must agree with it to the last bit.
        let number = |text: &&str| {
            text.parse()
                .map(Value::Integer)
                .ok()
                .or_else(|| scratch.evaluate("CAST(?1 AS REAL)", &[Value::text(*text)]))
        };
        let params = match given {
            Given::Params(params) => params.resolve(&reuse.parameters).ok()?,
            Given::Numbers(numbers) if numbers.len() == reuse.parameters.len() => {
                numbers.iter().map(number).collect::<Option<_>>()?
            }
            Given::Numbers(_) => return None,
        };
        (!normalize::has_time_zone(&params)).then_some(())?;
        plan.scan.now = plan.scan.now.map(|_| current_time());
        let _time = fix_time(plan.scan.now);
        let source = plan.sources.iter().find(|source| source.table.name == reuse.source)?;
        plan.scan.selections = vec![selection::of(source, reuse.filter.as_ref(), scratch, &params)];
        plan.scan.params = params;
        Some(self)
    }
}

/// The statement with parameters in the place of the plain numbers that its `WHERE` compares with, and those.
/// `None` if it has parameters of its own, or is more than one `SELECT` of one table.
fn with_parameters<'a>(sql: &'a str, params: &Params) -> Option<(String, Vec<&'a str>)> {
    (sql.len() <= MAX_SQL_BYTES && params.bytes() == 0).then_some(())?;
    let tokens = Tokens::of_statement(sql).ok()?;
    let is_simple = |at: usize| tokens.kind(at) != TK_VARIABLE && (tokens.kind(at) == TK_SELECT) == (at == 0);
    ((0..tokens.len()).all(is_simple) && tokens.table_references().len() == 1).then_some(())?;
    let start = tokens.outermost(0..tokens.len()).find(|at| tokens.kind(*at) == TK_WHERE)?;
    let filter = (start..tokens.len())
        .take_while(|at| !matches!(tokens.kind(*at), TK_GROUP | TK_HAVING | TK_ORDER | TK_LIMIT));
    let is_compared = |at: &usize| {
        let sign = at - usize::from(tokens.kind_before(*at) == TK_MINUS);
        let follows_comparison = match tokens.kind_before(sign) {
            TK_AND => tokens.closes_between(sign - 1),
            before => matches!(before, TK_EQ | TK_LT | TK_LE | TK_GT | TK_GE | TK_BETWEEN),
        };
        let text = tokens[*at].text;
        let is_plain = match tokens.kind(*at) {
            TK_INTEGER => text.parse::<i64>().is_ok(),
            kind => kind == TK_FLOAT && text.parse::<f64>().is_ok(),
        };
        follows_comparison && is_plain
    };
    let places: Vec<usize> = filter.filter(is_compared).collect();
    let edits = places.iter().zip(1..).map(|(at, number): (_, usize)| (*at..at + 1, format!("?{number}")));
    (!places.is_empty())
        .then(|| (tokens.rewrite(edits.collect()), places.iter().map(|at| tokens[*at].text).collect()))
}
