//! `EXPLAIN`: what runs where, and whom the indexes prune. `EXPLAIN ANALYZE`: what that has cost.

use std::time::Instant;

use trawl_index::{IndexUse, PruneResult, Skipped};
use trawl_model::{Rows, ValueRef};
use trawl_node::{Goal, MAX_DIRECT_COMBINED_OWNERS, MAX_DIRECT_OWNERS, Route, StageStats};
use trawl_sql::{Analysis, Batch, Step};

use super::read::Answered;
use super::{Reply, Service, Statement};
use crate::driver::spool_of;
use crate::frontend::error::Error;

pub(super) fn columns(is_analyzed: bool) -> Vec<String> {
    let figures = if is_analyzed { &["owners", "rows", "bytes", "ms"][..] } else { &[] };
    ["step", "where"].iter().chain(figures).chain(&["what"]).map(|name| name.to_string()).collect()
}

impl Service {
    pub(super) async fn explain(&self, statement: Statement, is_analyzed: bool) -> Result<Reply, Error> {
        let (began, is_fresh) = (Instant::now(), statement.fresh);
        let answered = self.query(statement, if is_analyzed { Goal::Analyze } else { Goal::Explain }).await?;
        let Answered { plan, account, stages, analysis, .. } = &answered;
        let (owners, has_indexes) =
            self.driver.inspect(|node| (node.catalog().len(), node.catalog().indexes().next().is_some()));
        let pruning = account.as_ref().filter(|_| has_indexes && !is_fresh).map(|account| &account.pruning);
        let (mut steps, scanners) =
            pruning.map_or((Vec::new(), "every owner"), |pruning| describe(pruning, owners));
        let exclusion = account.as_ref().and_then(|account| self.explain_exclusion(account));
        let scanners =
            if exclusion.is_some() && scanners == "every owner" { "those owners" } else { scanners };
        steps.extend(exclusion);
        steps.extend(plan.explain(scanners, "on the way back"));
        if let Some((last, analysis)) = steps.last_mut().zip(analysis.as_ref()) {
            (last.rows, last.time) = (Some(analysis.rows), last.time.or(Some(analysis.last_step)));
        }
        steps.extend(account.iter().map(|account| {
            describe_route(account.route, !account.excluded.is_empty(), plan.is_restricted())
        }));
        let (mut rows, mut last_stage) = (Rows::default(), None);
        for (number, step) in (1..).zip(&steps) {
            // Several statements of one stage share its figures, which the first shows.
            let stage = step.stage.filter(|stage| last_stage.replace(*stage) != Some(*stage));
            let figures = analysis.iter().flat_map(|analysis| figures(step, stage, stages, analysis));
            let place = [ValueRef::Integer(number), ValueRef::Text(step.place.as_bytes())];
            rows.push(place.into_iter().chain(figures).chain([ValueRef::Text(step.action.as_bytes())]));
        }
        let summary = if is_analyzed {
            self.summary_of(&answered, began)
        } else {
            self.summarize(None, began, plan.warnings(&self.schema()))
        };
        Ok(Reply {
            table: Some((columns(is_analyzed), vec![spool_of(vec![Batch { part: 0, rows }]).await?])),
            summary,
        })
    }
}

/// Owners, rows, bytes and milliseconds.
fn figures(
    step: &Step,
    stage: Option<usize>,
    stages: &[StageStats],
    analysis: &Analysis,
) -> [ValueRef<'static>; 4] {
    let stats = stage.and_then(|stage| stages.get(stage - 1));
    let rows = stage.and_then(|stage| analysis.received.get(stage - 1).copied()).or(step.rows);
    let [owners, rows, bytes] =
        [stats.map(|stats| stats.owners as u64), rows, stats.map(|stats| stats.bytes)]
            .map(|count| count.map_or(ValueRef::Null, |count| ValueRef::Integer(count as i64)));
    let time = stats.map(|stats| stats.time).or(step.time);
    [
        owners,
        rows,
        bytes,
        time.map_or(ValueRef::Null, |time| ValueRef::Real((time.as_micros() / 100) as f64 / 10.0)),
    ]
}

fn describe_route(route: Route, is_for_some: bool, is_restricted: bool) -> Step {
    let rule = format!(
        "up to {MAX_DIRECT_OWNERS} owners ({MAX_DIRECT_COMBINED_OWNERS} with a GROUP BY, DISTINCT or LIMIT for relays to apply), \
         a recent heartbeat round, and small parameters"
    );
    let action = match route {
        Route::Direct if is_restricted => "direct, since no relay may carry a restricted table".to_owned(),
        Route::Direct if is_for_some => "direct, to just the owners that it concerns".to_owned(),
        Route::Direct | Route::DirectOnce => format!("direct, since it has {rule}"),
        Route::ByName => "by name, since an index has ruled out or answered for some owners".to_owned(),
        Route::Overlay | Route::Through(_) => {
            format!("along the overlay, since the direct route takes {rule}")
        }
    };
    Step::new("route", &action)
}

/// The index's steps, and who then runs the scan.
fn describe(pruning: &PruneResult, owners: usize) -> (Vec<Step>, &'static str) {
    let step = |action: String| Step::new("index", &action);
    if let Some(why) = pruning.skipped {
        let why = match why {
            Skipped::NoIndex => "no index narrows the filter of each table to half of its cells",
            Skipped::NoHeartbeatRound => "this peer has not been in a recent heartbeat round",
            Skipped::NoHolder => "the holders of its cells are not known or not reachable",
        };
        return (vec![step(format!("not used: {why}"))], "every owner");
    }
    let (pruned, matching) = (pruning.pruned.len(), pruning.matching);
    let others = owners.saturating_sub(pruned + matching);
    let is_copied = pruning.is_covered_and_hot();
    let whose = if is_copied {
        "answered by the holders from their tuple entries"
    } else {
        "asked: their tuple entries match"
    };
    let fates = [
        (pruned, "pruned: their entries show no row in the range"),
        (matching, whose),
        (others, "not spared: a range entry overlaps the range, or they have no current entries"),
    ];
    let fates = fates
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, fate)| format!("{count} of {owners} owners {fate}"));
    let place = match (is_copied, others) {
        (true, 0) => "holders",
        (true, _) => "holders and other owners",
        _ if pruned > 0 => "owners not pruned",
        _ => "every owner",
    };
    (pruning.uses.iter().map(describe_use).chain(fates).map(step).collect(), place)
}

fn describe_use(IndexUse { table, column, cells, hot, all_cells, is_covered }: &IndexUse) -> String {
    let covering = if *is_covered { "; it has every column that the query reads" } else { "" };
    format!("{table}.{column}: the filter touches {cells} of {all_cells} cells, {hot} of them hot{covering}")
}
