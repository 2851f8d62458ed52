//! Turns a query that would gather its rows into one of several stages, and takes it through them.

use sqlite3_parser::Bump;
use sqlite3_parser::dialect::TokenType::TK_VARIABLE;

use super::explain::Step;
use super::source::Source;
use super::stages::{Setting, Stage, Stages, Strategy};
use super::tree::{Printer, Tree, bind};
use super::{Finish, Options, Plan, Purpose, Query, parse};
use crate::base::{Deadline, Error, blocking};
use crate::exec::{Batch, Dialect, NOTICE_PART, Reads, Scan, ScratchDb, Spool};
use crate::schema::Schema;
use crate::sqlite::fix_time;
use crate::syntax::{Params, Tokens};

/// How far a plan of several stages has come.
#[derive(Clone, Debug, Default)]
pub(super) struct Staged {
    /// `None` after the last.
    pub(super) next: Option<(Scan, Stage)>,
    pub(super) steps: Vec<Step>,
    pub(super) warnings: Vec<String>,
}

/// Whether owner keys give the statement another meaning than SQLite would. If that cannot be told, it is refused.
pub(super) fn is_paired(
    (sql, tokens): (&str, &Tokens<'_>),
    (sources, read): (&[Source], &Reads),
    schema: &Schema,
    scratch: &ScratchDb,
) -> Result<bool, Error> {
    let reads_key = |source: &Source| {
        let keyed = source.visible_columns().iter().zip(source.keys(schema)).filter(|(_, key)| key.is_some());
        keyed
            .map(|(column, _)| (source.table.name.clone(), column.name.clone()))
            .any(|key| tokens.joins_by_name() || read.contains_key(&key))
    };
    if schema.keys().is_empty() || !sources.iter().any(reads_key) {
        return Ok(false);
    }
    tree_of(sql, sources, schema, scratch).map(|tree| tree.is_paired).ok_or_else(cannot_pair)
}

fn tree_of(sql: &str, sources: &[Source], schema: &Schema, scratch: &ScratchDb) -> Option<Tree> {
    bind(parse(&Bump::new(), sql)?, sources, schema, scratch)
}

fn cannot_pair() -> Error {
    Error::Sql(
        "the statement reads an owner key, and has something through which trawl cannot follow that, such as USING in a \
         right or full join, sum(DISTINCT key), an aggregate of an outer query's column, a join in parentheses with an alias, \
         a compound ordered by an expression, or a recursion that mixes the key with other values; write it another way, or \
         `trawl key drop` the key and join on _peer"
            .to_owned(),
    )
}

impl Query {
    /// For one that gathers its rows. It keeps that plan, to fall back on.
    pub(super) fn in_stages(
        mut self,
        is_paired: bool,
        options: Options,
        schema: &Schema,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let is_one_stage = matches!(options.strategy, Strategy::OneStage | Strategy::Gather);
        let (Finish::Original { sql, .. }, Some(_)) =
            (&self.plan.finish, self.plan.scan().filter(|_| is_paired || !is_one_stage))
        else {
            return Ok(self);
        };
        let Some(tree) = tree_of(sql, &self.plan.sources, schema, &self.scratch) else {
            return if is_paired { Err(cannot_pair()) } else { Ok(self) };
        };
        let common = Scan { fragments: Vec::new(), selections: Vec::new(), ..self.plan.scan.clone() };
        if is_paired {
            let strategy = if is_one_stage { options.strategy } else { Strategy::Gather };
            self = self.with_keys_spelled_out(&tree, Options { strategy, ..options }, schema, deadline)?;
        }
        if is_one_stage {
            return Ok(self);
        }
        let owners =
            self.plan.sources.iter().map(|source| schema.owner_count(source.table_name())).max().unwrap_or(1);
        let setting = Setting {
            scan: common,
            owners,
            strategy: options.strategy,
            is_dry_run: options.purpose == Purpose::Explain,
        };
        (self.stages, self.plan.staged) =
            (Some(Stages::new(tree, setting, deadline)?), Some(Staged::default()));
        match self.resume_stages(None, deadline) {
            Err(Error::Sql(_)) => (self.stages, self.plan.staged) = (None, None),
            other => other?,
        }
        Ok(self)
    }

    fn with_keys_spelled_out(
        self,
        tree: &Tree,
        options: Options,
        schema: &Schema,
        deadline: &Deadline,
    ) -> Result<Self, Error> {
        let sql = Printer::new(&tree.names).select(&tree.select);
        let params = Params::Positional(
            self.plan.scan.params.iter().take(highest_parameter(&sql)?).cloned().collect(),
        );
        let paired = Self::new(&sql, &params, schema, deadline, options, Dialect::Paired)?;
        let Plan { columns, quoted_text, views, .. } = self.plan;
        Ok(Self { plan: Plan { columns, quoted_text, views, ..paired.plan }, reuse: None, ..paired })
    }

    /// For a plan that [needs it](Plan::needs_advancing): takes the owners' results of a stage. The plan then has the next one's scan,
    /// or none if the query can be finished.
    pub fn advance(&mut self, mut results: Vec<Spool>, deadline: &Deadline) -> Result<(), Error> {
        blocking::check("planning a stage");
        self.count_received(&results)?;
        if self.stages.is_some() {
            return self.resume_stages(Some(results), deadline);
        }
        let second = self.plan.scan.second_round(&mut results, &deadline.unlimited())?;
        let mut steps = self.plan.explain("", "on the way back");
        if let Some((_, owners)) = &second {
            steps.insert(steps.len() - 1, Step::of_second_round(2, owners));
        }
        let next =
            second.map(|(scan, owners)| (scan, Stage { owners: Some(owners), is_one_of_several: false }));
        self.plan.staged = Some(Staged { next, steps, warnings: Vec::new() });
        self.kept.append(&mut results);
        Ok(())
    }

    fn resume_stages(&mut self, results: Option<Vec<Spool>>, deadline: &Deadline) -> Result<(), Error> {
        let (stages, staged) =
            self.stages.as_mut().zip(self.plan.staged.as_mut()).ok_or_else(Error::malformed_rows)?;
        let _time = fix_time(self.plan.scan.now);
        let progress = stages.resume(results, deadline)?;
        staged.next = progress.next;
        staged.steps.extend(progress.steps);
        staged.warnings.extend(progress.warnings);
        Ok(())
    }
}

impl Plan {
    pub fn is_staged(&self) -> bool {
        self.staged.is_some()
    }

    /// Whether its scan's results must go to [`Query::advance`]. Of those that have been spilled, only that can tell.
    pub fn needs_advancing(&self, results: &[Batch], has_spills: bool) -> bool {
        let may_lack_groups = || has_spills || results.iter().any(|batch| batch.part == NOTICE_PART);
        self.is_staged() || (self.scan.round.is_some() && may_lack_groups())
    }

    /// The one that its [scan](Self::scan) is for, if it is staged.
    pub fn stage(&self) -> Option<&Stage> {
        self.staged.as_ref()?.next.as_ref().map(|(_, stage)| stage)
    }

    /// What owners would run if its rows were gathered instead. Copies may be able to answer that.
    pub fn gathering_scan(&self) -> &Scan {
        &self.scan
    }
}

/// Of a statement whose parameters are numbered.
pub(super) fn highest_parameter(sql: &str) -> Result<usize, Error> {
    let tokens = Tokens::of_statement(sql)?;
    let numbers = tokens
        .iter()
        .filter(|token| token.kind == TK_VARIABLE)
        .filter_map(|token| token.text[1..].parse().ok());
    Ok(numbers.max().unwrap_or(0))
}
