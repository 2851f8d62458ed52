//! `EXPLAIN`: what runs where, and whom the indexes prune.

use std::time::Instant;

use trawl_index::{IndexUse, PruneResult, Skipped};
use trawl_model::{Rows, ValueRef};
use trawl_node::{Goal, MAX_DIRECT_COMBINED_OWNERS, MAX_DIRECT_OWNERS, Route};
use trawl_sql::{Batch, Step};

use super::read::Answered;
use super::{Reply, Service, Statement};
use crate::driver::spool_of;
use crate::frontend::error::Error;

pub(super) const COLUMNS: [&str; 3] = ["step", "where", "what"];

impl Service {
    pub(super) async fn explain(&self, statement: Statement) -> Result<Reply, Error> {
        let (began, is_fresh) = (Instant::now(), statement.fresh);
        let Answered { plan, account, .. } = self.query(statement, Goal::Explain).await?;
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
        steps.extend(account.map(|account| describe_route(account.route, !account.excluded.is_empty())));
        let mut rows = Rows::default();
        for (number, Step { place, action }) in (1..).zip(steps) {
            rows.push([
                ValueRef::Integer(number),
                ValueRef::Text(place.as_bytes()),
                ValueRef::Text(action.as_bytes()),
            ]);
        }
        let columns = COLUMNS.map(str::to_owned).to_vec();
        let summary = self.summarize(None, began, plan.warnings(&self.schema()));
        Ok(Reply { table: Some((columns, vec![spool_of(vec![Batch { part: 0, rows }]).await?])), summary })
    }
}

fn describe_route(route: Route, is_for_some: bool) -> Step {
    let rule = format!(
        "up to {MAX_DIRECT_OWNERS} owners ({MAX_DIRECT_COMBINED_OWNERS} with a GROUP BY, DISTINCT or LIMIT for relays to apply), \
         a recent heartbeat round, and small parameters"
    );
    let action = match route {
        Route::Direct if is_for_some => "direct, to just the owners that it concerns".to_owned(),
        Route::Direct | Route::DirectOnce => format!("direct, since it has {rule}"),
        Route::ByName => "by name, since an index has ruled out or answered for some owners".to_owned(),
        Route::Overlay | Route::Through(_) => {
            format!("along the overlay, since the direct route takes {rule}")
        }
    };
    Step { place: "route", action }
}

/// The index's steps, and who then runs the scan.
fn describe(pruning: &PruneResult, owners: usize) -> (Vec<Step>, &'static str) {
    let step = |action: String| Step { place: "index", action };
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
