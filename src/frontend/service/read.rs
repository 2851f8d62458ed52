//! `SELECT`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use trawl_node::{Account, Answer, Balancing, Goal, Request, StageStats};
use trawl_sql::{Analysis, Plan, Schema, Spool};

use super::{Reply, Service, Statement, completeness};
use crate::driver::unexpected_reply;
use crate::frontend::api::{CubeStats, DetailedStats, DetailedSummary, Stats};
use crate::frontend::error::Error;

/// How many tables the hint after "no such table" lists.
const LISTED_TABLES: usize = 12;

pub(super) struct Answered {
    pub(super) plan: Arc<Plan>,
    /// `None` if no owner was to be asked.
    pub(super) account: Option<Account>,
    pub(super) stages: Vec<StageStats>,
    pub(super) analysis: Option<Analysis>,
    cube: Option<CubeStats>,
    rows: Vec<Spool>,
}

impl Service {
    pub(super) async fn select(&self, statement: Statement) -> Result<Reply, Error> {
        let began = Instant::now();
        let answered = self.query(statement, Goal::Run(Balancing::Dynamic)).await?;
        let summary = self.summary_of(&answered, began);
        Ok(Reply { table: Some((answered.plan.columns().to_vec(), answered.rows)), summary })
    }

    pub(super) fn summary_of(
        &self,
        Answered { plan, account, cube, .. }: &Answered,
        began: Instant,
    ) -> DetailedSummary {
        let mut warnings = plan.warnings(&self.schema());
        warnings
            .extend(account.iter().flat_map(|account| &account.missing).filter_map(completeness::trouble));
        warnings.extend(account.iter().filter_map(Account::filter_warning));
        let mut summary = self.summarize(account.as_ref(), began, warnings);
        summary.stats.iter_mut().for_each(|stats| stats.basic.cube = *cube);
        summary
    }

    /// Hands the statement to the coordinator.
    pub(super) async fn query(&self, statement: Statement, goal: Goal) -> Result<Answered, Error> {
        let answer =
            self.driver.request(Request::Query { statement: Arc::new(statement), goal }).answer().await;
        let (Answer { plan, account, cube, stages, analysis, .. }, rows) =
            answer.map_err(|error| with_hint(error, &self.schema()))?;
        let cube = cube.map(|trawl_node::CubeStats { partitions, workers, moved, redone }| CubeStats {
            partitions,
            workers,
            moved,
            redone,
        });
        Ok(Answered { plan: plan.ok_or_else(unexpected_reply)?, account, stages, analysis, cube, rows })
    }

    /// Finds out which of the live owners answer. That also brings this peer's catalog up to date.
    pub(super) async fn ping(&self, timeout: Duration) -> Result<Account, trawl_sql::Error> {
        let (answer, _) = self.driver.request(Request::Ping { fresh: false, timeout }).answer().await?;
        answer.account.ok_or_else(unexpected_reply)
    }

    pub(super) fn summarize(
        &self,
        account: Option<&Account>,
        began: Instant,
        warnings: Vec<String>,
    ) -> DetailedSummary {
        let completeness = match account {
            Some(account) => completeness::of_account(account),
            None => completeness::of(self.driver.inspect(|node| node.catalog().len()), None, &[]),
        };
        let basic = Stats {
            owners_asked: account.map_or(0, Account::owners_asked),
            messages: account.map_or(0, |account| account.messages),
            elapsed_ms: began.elapsed().as_micros() as f64 / 1000.0,
            cube: None,
        };
        let stats = DetailedStats { basic, bytes: account.map_or(0, |account| account.bytes) };
        DetailedSummary { changes: None, completeness: Some(completeness), stats: Some(stats), warnings }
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
