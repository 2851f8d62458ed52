//! Divides a `SELECT` between the owners and the coordinator.
//!
//! SQLite has the last word throughout: it checks the statement and names its columns before anything is
//! parsed here, and it checks both halves of a split. When in doubt, the ship-rows path is taken.

mod cache;
mod cube;
mod diagnosis;
mod explain;
mod expr;
mod filters;
mod groups;
mod lower;
mod normalize;
mod rowid;
mod rows;
mod select;
mod selection;
mod ship_rows;
mod source;
mod view;
mod virtual_view;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlite3_parser::dialect::TokenType::*;
use sqlite3_parser::lexer::sql::Parser;
use sqlite3_parser::{Bump, FallibleIterator, ast};
use trawl_model::{Column, Table, Value};

pub use cache::Plans;
use cache::Reuse;
pub use cube::without_grouping_sets;
pub use diagnosis::{Diagnosis, diagnose};
pub use explain::Step;
use select::Select;
use source::Source;

use crate::base::{Deadline, Error, blocking};
use crate::exec::{
    Checked, Combine, Cube, Dialect, Fragment, LIGHT_BYTES, Partitions, Scan, ScratchDb, Spool, merge_all,
};
use crate::schema::{Schema, VirtualView};
use crate::sqlite::{current_time, fix_time};
use crate::syntax::{PEER_COLUMN, Params, Tokens, check_quoted_names, quote_name};

/// The coordinator's table of what the owners sent.
const PARTIALS: &str = "trawl_partials";

/// A planned `SELECT`, ready to be finished.
pub struct Query {
    plan: Plan,
    scratch: ScratchDb,
    reuse: Option<Reuse>,
}

/// All that a [`Query`] has decided. It can be stored, to finish the query again when more rows are in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    columns: Vec<String>,
    sources: Vec<Source>,
    expands_columns: bool,
    scan: Scan,
    finish: Finish,
    /// The warning that a name in double quotes was read as text.
    #[serde(skip)]
    quoted_text: Option<String>,
    /// The virtual views that were written into the statement.
    #[serde(skip)]
    views: Vec<Arc<VirtualView>>,
}

/// The coordinator's last step.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Finish {
    /// The owners' rows are the answer.
    Nothing,
    /// SQL over [`PARTIALS`].
    Merge(Merge),
    /// The whole statement, over gathered tables; with the columns that each fragment fills.
    Original { sql: String, columns: Vec<Vec<usize>> },
    /// The owners send the base cuboid. The rest of the statement is a query of its own, over the cube's.
    Cube { cube: Cube, outer: Box<Plan> },
}

/// A statement in two halves.
struct Split {
    fragment: Fragment,
    merge: Option<Merge>,
}

/// The same, with all that a plan needs to know of it.
struct SplitPlan<'a> {
    source: &'a Source,
    filter: Option<expr::Expr>,
    fragment: Fragment,
    finish: Finish,
    /// No parameter's value has gone into it.
    is_reusable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Merge {
    columns: Vec<Column>,
    sql: String,
}

impl Query {
    pub fn prepare(sql: &str, params: &Params, schema: &Schema, deadline: &Deadline) -> Result<Self, Error> {
        Self::new(sql, params, schema, deadline, true, Dialect::Plain)
    }

    /// Takes the ship-rows path whatever the statement is.
    ///
    /// An owner's half of a split may evaluate an expression on a row that the whole statement would have
    /// skipped. So if that half fails, this tells whether the statement really does.
    pub fn prepare_unsplit(
        sql: &str,
        params: &Params,
        schema: &Schema,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        Self::new(sql, params, schema, deadline, false, Dialect::Plain)
    }

    fn new(
        original: &str,
        params: &Params,
        schema: &Schema,
        deadline: &Deadline,
        may_split: bool,
        dialect: Dialect,
    ) -> Result<Self, Error> {
        let (expanded, views) = schema.expand_views(original)?.map(|it| (it.sql, it.views)).unzip();
        let written =
            normalize::without_index_hints(&Tokens::of_statement(expanded.as_deref().unwrap_or(original))?);
        let flat = cube::flattened(&Tokens::of_statement(&written)?)?;
        let sql = flat.as_ref().unwrap_or(&written);
        let (tokens, dialect) =
            (Tokens::of_statement(sql)?, if flat.is_some() { Dialect::Cube } else { dialect });
        let expands_columns = expands_columns(&tokens);
        let (sources, mut scratch, checked) = check(sql, &tokens, params, schema, (dialect, deadline))?;
        let columns =
            || sources.iter().flat_map(|source| &source.table.columns).map(|c| c.name.clone()).collect();
        let quoted_text = check_quoted_names(&tokens, columns, |sql| scratch.prepare(sql))?;
        let time = normalize::calls_time_function(&tokens).then(current_time);
        let _time = fix_time(time);
        let now = scratch.now()?;
        let sql = normalize::pinned(&tokens, &now, &checked.params);
        flat.as_ref().map_or(Ok(()), |_| cube::check_names(&tokens))?;
        let cubed = flat
            .is_some()
            .then(|| {
                Tokens::of_statement(&written).map(|tokens| normalize::pinned(&tokens, &now, &checked.params))
            })
            .transpose()?;
        let arena = Bump::new();
        let parsed = parse(&arena, &sql);

        let whole = match &cubed {
            _ if !may_split => None,
            Some(cubed) => cube::split(cubed, &sources, &scratch, &checked.params, deadline)?,
            None => parsed
                .and_then(|parsed| split(Select::resolve(parsed, &sources)?, &checked.params, &mut scratch)),
        };
        let selection =
            |source, filter: &Option<_>| selection::of(source, filter.as_ref(), &scratch, &checked.params);
        let mut reuse = None;
        let (fragments, selections, finish) = match whole {
            Some(SplitPlan { source, filter, fragment, finish, is_reusable }) => {
                let selections = vec![selection(source, &filter)];
                reuse = (is_reusable && !sql.contains(&now) && !normalize::has_time_zone(&checked.params))
                    .then(|| Reuse {
                        sql: original.to_owned(),
                        source: source.table.name.clone(),
                        filter,
                        parameters: checked.parameters,
                        is_light: tokens.is_light(),
                    });
                (vec![fragment], selections, finish)
            }
            None => {
                let (fragments, selections, columns) = (sources.iter())
                    .map(|source| {
                        let gathered = ship_rows::plan(source, &checked.read, &tokens, parsed, &scratch);
                        (gathered.fragment, selection(source, &gathered.filter), gathered.columns)
                    })
                    .collect();
                let sql = cubed.map_or_else(|| Ok(sql.clone()), |cubed| cube::expanded(&cubed, &scratch))?;
                (fragments, selections, Finish::Original { sql, columns })
            }
        };
        let lower = |fragment: Fragment| match schema.view(&fragment.table.name) {
            Some(view) => view.lower(fragment),
            None => Ok(fragment),
        };
        let fragments = Vec::into_iter(fragments).map(lower).collect::<Result<_, _>>()?;
        let owners = schema.owners_for(&selections);
        let scan = Scan { fragments, params: checked.params, selections, now: time, owners };
        let views = views.unwrap_or_default();
        let plan =
            Plan { columns: checked.columns, sources, expands_columns, scan, finish, quoted_text, views };
        Ok(Self { plan, scratch, reuse })
    }

    pub fn resume(plan: Plan, deadline: &Deadline) -> Result<Self, Error> {
        let mut scratch = ScratchDb::new(
            plan.sources.iter().map(Source::layout),
            plan.expands_columns,
            (Dialect::Plain, deadline),
        )?;
        if let Finish::Merge(merge) = &plan.finish {
            scratch.create_partials(merge.table())?;
        }
        Ok(Self { plan, scratch, reuse: None })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// Turns the owners' results, combined or not, into the rows of the answer.
    ///
    /// The deadline restarts once they are loaded: that takes time in proportion to their size.
    pub fn finish(&mut self, results: Vec<Spool>, deadline: &Deadline) -> Result<Vec<Spool>, Error> {
        if !self.is_light(results.iter().map(Spool::size).sum()) {
            blocking::check("finishing a query");
        }
        let (Plan { scan, finish, .. }, scratch) = (&self.plan, &mut self.scratch);
        let _time = fix_time(scan.now);
        let sql = match (finish, scan.fragments.first().map(|fragment| &fragment.combine)) {
            (Finish::Nothing, _) => return Ok(results),
            // Hashing is much quicker than SQLite's sort, which is then left with one row for each group.
            (Finish::Merge(Merge { sql, .. }), Some(Combine::Groups(slots))) => {
                let merged =
                    merge_all(results.iter().flat_map(Spool::rows), slots, &deadline.unlimited(), |_| true)?;
                scratch.load_partials(&[merged], deadline).map(|()| sql)?
            }
            (Finish::Merge(Merge { sql, .. }), _) => {
                scratch.load_partials(&results, deadline).map(|()| sql)?
            }
            (Finish::Original { sql, columns }, _) => {
                scratch.load_sources(columns, results, deadline).map(|()| sql)?
            }
            (Finish::Cube { .. }, _) => {
                let (mut outer, partitions) = self.partition(&results, deadline)?;
                let jobs = (0..partitions.sizes().len()).map(|number| partitions.job(number)?.run(deadline));
                return outer.finish(Spool::joined(jobs).map(|rows| vec![rows])?, deadline);
            }
        };
        let rows = scratch.run(sql, &scan.params, &deadline.renewed())?;
        self.reuse.take_if(|_| !scratch.clear());
        Ok(vec![rows])
    }

    /// Whether finishing it on so many bytes of results takes so little that it needs no thread.
    pub fn is_light(&self, result_bytes: u64) -> bool {
        let is_small = || {
            let bytes = result_bytes + self.plan.scan.parameter_bytes();
            bytes <= LIGHT_BYTES && Spool::stays_in_memory(bytes * self.plan.columns.len() as u64)
        };
        matches!(self.plan.finish, Finish::Nothing)
            || (self.reuse.as_ref().is_some_and(|reuse| reuse.is_light) && is_small())
    }

    /// For a [cube](Plan::is_cube), in place of [`finish`](Self::finish): its jobs, which may run anywhere, and the
    /// query that is to be finished on their results.
    pub fn partition(&self, results: &[Spool], deadline: &Deadline) -> Result<(Self, Partitions), Error> {
        let Finish::Cube { cube, outer } = &self.plan.finish else { return Err(Error::malformed_rows()) };
        let partitions = Partitions::new(cube, Arc::new(outer.scan.clone()), results, deadline)?;
        Ok((Self::resume(Plan::clone(outer), deadline)?, partitions))
    }
}

impl Plan {
    /// The names of the result's columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// What the owners must run, or `None` if the statement reads no table.
    pub fn scan(&self) -> Option<&Scan> {
        (!self.scan.fragments.is_empty()).then_some(&self.scan)
    }

    /// Whether owners do more than filter and project columns.
    pub fn is_split(&self) -> bool {
        !matches!(self.finish, Finish::Original { .. })
    }

    pub fn is_cube(&self) -> bool {
        matches!(self.finish, Finish::Cube { .. })
    }

    /// Whether the tables that this reads still have the shape that it was planned for.
    pub fn fits(&self, schema: &Schema) -> bool {
        let fits = |source: &Source| match &source.view {
            Some(view) => schema.view(&view.name).is_some_and(|known| known.id == view.id),
            None => schema.table(&source.table.name).is_some_and(|t| t.columns == source.visible_columns()),
        };
        self.sources.iter().all(fits)
            && schema.has_views(&self.views)
            && self.scan.owners == schema.owners_for(&self.scan.selections)
    }

    /// What the answer must say about the statement's text, and about owners that lack a table or a column that it reads,
    /// or declare it differently.
    pub fn warnings(&self, schema: &Schema) -> Vec<String> {
        let tables = self.scan.fragments.iter().flat_map(|fragment| schema.warnings(&fragment.table));
        self.quoted_text.iter().cloned().chain(tables).collect()
    }
}

impl Merge {
    fn table(&self) -> Table {
        Table { name: PARTIALS.to_owned(), columns: self.columns.clone() }
    }
}

/// Creates empty tables for those that the statement may read, and has SQLite check it against them.
fn check(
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
fn expands_columns(tokens: &Tokens<'_>) -> bool {
    tokens.iter().enumerate().any(|(at, token)| match token.kind {
        TK_STAR => matches!(tokens.kind_before(at), TK_SELECT | TK_DISTINCT | TK_ALL | TK_COMMA | TK_DOT),
        TK_JOIN_KW => token.is_natural(),
        TK_IN => tokens.kind(at + 1) != TK_LP,
        _ => false,
    })
}

fn parse<'a>(arena: &'a Bump, sql: &'a str) -> Option<&'a ast::Select<'a>> {
    // The parser does not promise never to panic. Without it, a statement is only slower.
    match catch_unwind(AssertUnwindSafe(|| Parser::new(arena, sql.as_bytes()).next())) {
        Ok(Ok(Some(ast::Cmd::Stmt(ast::Stmt::Select(select))))) => Some(select),
        _ => None,
    }
}

fn split<'a>(select: Select<'a>, params: &[Value], scratch: &mut ScratchDb) -> Option<SplitPlan<'a>> {
    let Split { fragment, merge } = if select.is_aggregate() {
        groups::split(&select)?
    } else {
        let needed = select.limit.as_ref().and_then(|(limit, offset)| {
            match (scratch.evaluate(limit, params)?, scratch.evaluate(offset, params)?) {
                (Value::Integer(limit @ 0..), Value::Integer(offset)) => {
                    Some(limit.saturating_add(offset.max(0)) as u64)
                }
                _ => None,
            }
        });
        rows::split(&select, needed)?
    };
    if let Some(merge) = &merge {
        scratch.create_partials(merge.table()).ok()?;
        scratch.accepts(&merge.sql).then_some(())?;
    }
    let (is_reusable, finish) =
        (!select.limit_clause().contains('?'), merge.map_or(Finish::Nothing, Finish::Merge));
    scratch.accepts(&fragment.sql).then_some(SplitPlan {
        source: select.source,
        filter: select.filter,
        fragment,
        finish,
        is_reusable,
    })
}

fn partial_column(at: usize) -> String {
    format!("c{}", at + 1)
}

/// ` KEYWORD a, b`, or nothing if there are no terms.
fn clause(keyword: &str, terms: impl IntoIterator<Item = String>) -> String {
    let terms: Vec<String> = terms.into_iter().collect();
    if terms.is_empty() { String::new() } else { format!(" {keyword} {}", terms.join(", ")) }
}
