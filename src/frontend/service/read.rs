//! `SELECT`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trawl_node::{Audience, Outcome, Request};
use trawl_sql::{Deadline, Query, Schema, Spool};

use super::{Reply, Service, Statement, completeness};
use crate::driver::Collected;
use crate::frontend::api::{Stats, Summary};
use crate::frontend::error::Error;

/// How often a query is run, if its tables keep changing shape under it.
const MAX_RUNS: usize = 4;
/// How many tables the hint after "no such table" lists.
const LISTED_TABLES: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Planner {
    Cached,
    /// Leaves the statement's numbers as they were written.
    Literal,
    Unsplit,
}

impl Service {
    pub(super) async fn select(&self, statement: &Statement) -> Result<Reply, Error> {
        let began = Instant::now();
        let (query, collected) = self.collect(statement).await?;
        let (columns, mut warnings) = (query.plan().columns().to_vec(), query.warnings(&self.schema()));
        let (mut outcome, mut results) = match collected {
            Some(collected) => collected.into_rows().await.map(|(outcome, rows)| (Some(outcome), rows))?,
            None => (None, Vec::new()),
        };
        if let Some((scan, outcome)) = query.plan().scan().zip(outcome.as_mut()).filter(|_| !statement.fresh)
        {
            results.extend(self.stand_in(scan, outcome, statement.timeout).await?);
        }
        let (rows, cube) = if query.plan().is_cube() {
            let live = outcome.iter().flat_map(|outcome| &outcome.answered).copied().collect();
            let (outer, results, stats) = self.work_out_cube(query, results, live, statement.timeout).await?;
            (self.finish(outer, results, statement.timeout).await?, Some(stats))
        } else {
            (self.finish(query, results, statement.timeout).await?, None)
        };
        warnings
            .extend(outcome.iter().flat_map(|outcome| &outcome.missing).filter_map(completeness::trouble));
        let mut summary = self.summarize(outcome.as_ref(), began, warnings);
        summary.stats.iter_mut().for_each(|stats| stats.cube = cube);
        Ok(Reply { table: Some((columns, rows)), summary })
    }

    async fn finish(
        &self,
        mut query: Query,
        results: Vec<Spool>,
        timeout: Duration,
    ) -> Result<Vec<Spool>, trawl_sql::Error> {
        let (plans, is_light, budget) = (self.plans(), query.is_light(&results), Deadline::new(timeout));
        let finish = move |budget: &Deadline| query.finish(results, budget).inspect(|_| plans.keep(query));
        if is_light { finish(&budget) } else { self.queries.run(budget, finish).await }
    }

    /// Plans the query and has the owners run it. Nobody is asked if it reads no table.
    pub(super) async fn collect(&self, statement: &Statement) -> Result<(Query, Option<Collected>), Error> {
        let mut planner = Planner::Cached;
        for _ in 0..MAX_RUNS {
            let query = self.plan(statement, planner).await?;
            let Some(scan) = query.plan().scan().cloned().map(Arc::new) else { return Ok((query, None)) };
            let audience = if statement.fresh { Audience::Everyone } else { Audience::Live };
            match self
                .driver
                .request(Request::Scan { scan, timeout: statement.timeout, audience })
                .reply()
                .await
            {
                Ok(collected) if query.plan().fits(&self.schema()) => return Ok((query, Some(collected))),
                Ok(_) => {}
                Err(trawl_sql::Error::Sql(_)) if query.plan().is_split() => planner = Planner::Unsplit,
                Err(error) => return Err(error.into()),
            }
        }
        Err(trawl_sql::Error::Sql("the tables kept changing shape while the query ran; try again".to_owned())
            .into())
    }

    pub(super) async fn plan(&self, statement: &Statement, planner: Planner) -> Result<Query, Error> {
        let mut planned = self.plan_once(statement, planner).await;
        let is_unknown_name =
            matches!(&planned, Err(trawl_sql::Error::Sql(message)) if message.starts_with("no such"));
        if statement.fresh && is_unknown_name {
            // Another program may have added it a moment ago.
            self.call_on(Audience::Everyone, statement.timeout).await?;
            planned = self.plan_once(statement, planner).await;
        }
        planned.map_err(|error| with_hint(error, &self.schema()).into())
    }

    async fn plan_once(&self, statement: &Statement, planner: Planner) -> Result<Query, trawl_sql::Error> {
        let (plans, budget) = (self.plans(), Deadline::new(statement.timeout));
        if planner == Planner::Cached
            && let Some(query) = plans.prepare_at_once(&statement.sql, &statement.params, &budget)
        {
            return Ok(query);
        }
        let (sql, params) = (statement.sql.clone(), statement.params.clone());
        let plan = move |budget: &Deadline| match planner {
            Planner::Cached => plans.prepare(&sql, &params, budget),
            Planner::Literal => Query::prepare(&sql, &params, plans.schema(), budget),
            Planner::Unsplit => Query::prepare_unsplit(&sql, &params, plans.schema(), budget),
        };
        self.queries.run(budget, plan).await
    }

    /// Has owners look at their files. That also brings this peer's catalog up to date.
    pub(super) async fn call_on(
        &self,
        audience: Audience,
        timeout: Duration,
    ) -> Result<Outcome, trawl_sql::Error> {
        Ok(self
            .driver
            .request(Request::Scan { scan: Arc::default(), timeout, audience })
            .reply()
            .await?
            .outcome)
    }

    pub(super) fn summarize(
        &self,
        outcome: Option<&Outcome>,
        began: Instant,
        warnings: Vec<String>,
    ) -> Summary {
        let completeness = match outcome {
            Some(outcome) => completeness::of_outcome(outcome),
            None => completeness::of(self.driver.inspect(|node| node.catalog().len()), None, &[]),
        };
        let owners_asked = outcome.map_or(0, Outcome::owners_asked);
        let elapsed_ms = began.elapsed().as_micros() as f64 / 1000.0;
        let stats = Stats {
            owners_asked,
            messages: outcome.map_or(0, |outcome| outcome.messages),
            elapsed_ms,
            cube: None,
        };
        Summary { changes: None, completeness: Some(completeness), stats: Some(stats), warnings }
    }
}

pub(super) fn with_hint(error: trawl_sql::Error, schema: &Schema) -> trawl_sql::Error {
    match error {
        trawl_sql::Error::Sql(message) if message.starts_with("no such table") => {
            let names: Vec<&str> = schema.tables().map(|(table, _)| table.name.as_str()).collect();
            let name = message.trim_start_matches("no such table: ").to_owned();
            let lost = schema.table_warnings(&trawl_model::Table { name, columns: Vec::new() });
            trawl_sql::Error::Sql(match names.len() {
                _ if !lost.is_empty() => format!("{message}; {}", lost.join("; ")),
                0 => format!("{message}; no table is shared yet, see `trawl share` and `trawl import`"),
                1..=LISTED_TABLES => format!("{message}; the shared tables are {}", names.join(", ")),
                _ => format!("{message}; `trawl schema` lists the shared tables"),
            })
        }
        other => other,
    }
}
