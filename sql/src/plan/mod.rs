//! Divides a `SELECT` between the owners and the coordinator.
//!
//! SQLite has the last word throughout: it checks the statement and names its columns before anything is
//! parsed here, and it checks both halves of a split. One table's scan is tried first, then a plan of
//! stages. When in doubt, the rows are gathered.

mod cache;
mod check;
mod cube;
mod diagnosis;
mod explain;
mod expr;
mod filters;
mod finish;
mod groups;
mod lower;
mod normalize;
mod rowid;
mod rows;
mod select;
mod selection;
mod ship_rows;
mod source;
mod staged;
mod stages;
mod tree;
mod view;
mod virtual_view;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlite3_parser::Bump;
use trawl_model::{Column, Table, Value};

pub use cache::Plans;
use cache::Reuse;
use check::{check, expands_columns, parse};
pub use cube::without_grouping_sets;
pub use diagnosis::{Diagnosis, diagnose};
pub use explain::{Analysis, Step};
use select::Select;
use source::Source;
use staged::Staged;
use stages::Stages;
pub use stages::{Stage, Strategy};

use crate::base::{Deadline, Error};
use crate::exec::{Cube, Dialect, Fragment, Ranking, Round, Scan, ScratchDb, Spool};
use crate::schema::{OwnerKey, Schema, VirtualView};
use crate::sqlite::{current_time, fix_time};
use crate::syntax::{Params, Tokens, check_quoted_names};

/// The coordinator's table of what the owners sent.
const PARTIALS: &str = "trawl_partials";

/// A planned `SELECT`, ready to be finished.
pub struct Query {
    plan: Plan,
    scratch: ScratchDb,
    reuse: Option<Reuse>,
    stages: Option<Stages>,
    /// The groups of a ranking's first round.
    kept: Vec<Spool>,
    /// Only if it is to be [analyzed](Purpose::Analyze).
    analysis: Option<Analysis>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Options {
    pub strategy: Strategy,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Run,
    /// Of several stages it needs only the first, which brings the statistics.
    Explain,
    /// It also counts each stage's rows.
    Analyze,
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
    #[serde(skip)]
    keys: Vec<OwnerKey>,
    /// If set, it runs in the place of the scan and the last step above.
    #[serde(skip)]
    staged: Option<Staged>,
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
    /// The column of the partial groups by which the greatest are wanted first.
    ranked: Option<usize>,
}

/// The same, with all that a plan needs to know of it.
struct SplitPlan<'a> {
    source: &'a Source,
    filter: Option<expr::Expr>,
    fragment: Fragment,
    finish: Finish,
    /// No parameter's value has gone into it.
    is_reusable: bool,
    /// The column by which groups are ranked, and how many of the greatest are wanted.
    top: Option<(usize, u64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Merge {
    columns: Vec<Column>,
    sql: String,
    /// The column whose different values are counted before the rows are loaded.
    #[serde(default)]
    counted: Option<usize>,
}

impl Query {
    pub fn prepare(sql: &str, params: &Params, schema: &Schema, deadline: &Deadline) -> Result<Self, Error> {
        Self::prepare_with(sql, params, schema, deadline, Options::default())
    }

    pub fn prepare_with(
        sql: &str,
        params: &Params,
        schema: &Schema,
        deadline: &Deadline,
        options: Options,
    ) -> Result<Self, Error> {
        Self::new(sql, params, schema, deadline, options, Dialect::Plain)
    }

    fn new(
        original: &str,
        params: &Params,
        schema: &Schema,
        deadline: &Deadline,
        options: Options,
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

        let is_paired = dialect != Dialect::Paired
            && staged::is_paired((&sql, &tokens), (&sources, &checked.read), schema, &scratch)?;
        let whole = match &cubed {
            _ if is_paired || options.strategy == Strategy::Gather => None,
            Some(cubed) => cube::split(cubed, &sources, &scratch, &checked.params, deadline)?,
            None => parsed
                .and_then(|parsed| split(Select::resolve(parsed, &sources)?, &checked.params, &mut scratch)),
        };
        let selection =
            |source, filter: &Option<_>| selection::of(source, filter.as_ref(), &scratch, &checked.params);
        let (mut reuse, mut round) = (None, None);
        let (fragments, selections, finish) = match whole {
            Some(SplitPlan { source, filter, fragment, finish, is_reusable, top }) => {
                let owners = schema.owner_count(source.table_name());
                // A second round names some owners' groups to the others.
                let top = top.filter(|_| options.strategy != Strategy::OneStage && !source.is_restricted);
                round = top.map(|(column, limit)| Box::new(Round::First(Ranking { column, limit, owners })));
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
        let (used, params) =
            (ship_rows::restricted_columns(&sources, &checked.read, &tokens), checked.params);
        let scan = Scan { fragments, params, selections, now: time, owners, join: None, round, used };
        let (columns, views, keys) = (checked.columns, views.unwrap_or_default(), schema.keys().to_vec());
        let plan =
            Plan { columns, sources, expands_columns, scan, finish, quoted_text, views, keys, staged: None };
        let analysis = (options.purpose == Purpose::Analyze).then(Analysis::default);
        Self { plan, scratch, reuse, stages: None, kept: Vec::new(), analysis }
            .in_stages(is_paired, options, schema, deadline)
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }
}

impl Plan {
    /// The names of the result's columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// What the owners must run next, or `None` if there is nothing for them to do.
    pub fn scan(&self) -> Option<&Scan> {
        match &self.staged {
            Some(staged) => staged.next.as_ref().map(|(scan, _)| scan),
            None => (!self.scan.fragments.is_empty()).then_some(&self.scan),
        }
    }

    /// Whether owners do more than filter and project columns.
    pub fn is_split(&self) -> bool {
        self.is_staged() || !matches!(self.finish, Finish::Original { .. })
    }

    /// Whether what the owners send must stay with the coordinator.
    pub fn is_restricted(&self) -> bool {
        self.scan.is_restricted()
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
        self.sources
            .iter()
            .all(|source| fits(source) && source.is_restricted == schema.is_restricted(source.table_name()))
            && schema.has_views(&self.views)
            && schema.keys() == self.keys
            && self.scan.owners == schema.owners_for(&self.scan.selections)
    }

    /// What the answer must say about the statement's text, and about owners that lack a table or a column that it reads,
    /// or declare it differently.
    pub fn warnings(&self, schema: &Schema) -> Vec<String> {
        let tables = self.scan.fragments.iter().flat_map(|fragment| schema.warnings(&fragment.table));
        let staged = self.staged.iter().flat_map(|staged| &staged.warnings);
        self.quoted_text.iter().chain(staged).cloned().chain(tables).collect()
    }
}

impl Merge {
    fn table(&self) -> Table {
        Table { name: PARTIALS.to_owned(), columns: self.columns.clone() }
    }
}

fn split<'a>(select: Select<'a>, params: &[Value], scratch: &mut ScratchDb) -> Option<SplitPlan<'a>> {
    let needed = select::needed_rows(select.limit.as_ref(), scratch, params);
    let Split { fragment, merge, ranked } =
        if select.is_aggregate() { groups::split(&select)? } else { rows::split(&select, needed)? };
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
        top: ranked.zip(needed),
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
