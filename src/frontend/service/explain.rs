//! `EXPLAIN`: what runs where, and whom the indexes spare.

use std::sync::Arc;
use std::time::Instant;

use trawl_index::{IndexUse, PruneResult, Skipped};
use trawl_model::{Rows, ValueRef};
use trawl_node::Request;
use trawl_sql::{Batch, Step};

use super::read::Planner;
use super::{Reply, Service, Statement};
use crate::driver::spool_of;
use crate::frontend::error::Error;

pub(super) const COLUMNS: [&str; 3] = ["step", "where", "what"];

impl Service {
    pub(super) async fn explain(&self, statement: &Statement) -> Result<Reply, Error> {
        let began = Instant::now();
        let query = self.plan(statement, Planner::Literal).await?;
        let (owners, has_indexes) =
            self.driver.inspect(|node| (node.catalog().len(), node.catalog().indexes().next().is_some()));
        let verdict = match query.plan().scan().filter(|_| has_indexes && !statement.fresh) {
            Some(scan) => {
                let request = Request::Explain { scan: Arc::new(scan.clone()), timeout: statement.timeout };
                Some(self.driver.request(request).reply().await?.outcome.verdict)
            }
            None => None,
        };
        let (mut steps, place) =
            verdict.map_or((Vec::new(), "every owner"), |verdict| describe(&verdict, owners));
        steps.extend(query.explain(place));
        let mut rows = Rows::default();
        for (number, Step { place, action }) in (1..).zip(steps) {
            rows.push([
                ValueRef::Integer(number),
                ValueRef::Text(place.as_bytes()),
                ValueRef::Text(action.as_bytes()),
            ]);
        }
        let columns = COLUMNS.map(str::to_owned).to_vec();
        let summary = self.summarize(None, began, query.warnings(&self.schema()));
        Ok(Reply { table: Some((columns, vec![spool_of(vec![Batch { part: 0, rows }]).await?])), summary })
    }
}

/// The index's steps, and who then runs the scan.
fn describe(verdict: &PruneResult, owners: usize) -> (Vec<Step>, &'static str) {
    let step = |action: String| Step { place: "index", action };
    if let Some(why) = verdict.skipped {
        let why = match why {
            Skipped::NoIndex => "no index narrows the filter of each table to half of its cells",
            Skipped::NoRollCall => "this peer has not been in a recent roll call",
            Skipped::NoHolder => "the holders of its cells are not known or not reachable",
        };
        return (vec![step(format!("not used: {why}"))], "every owner");
    }
    let (pruned, matching) = (verdict.pruned.len(), verdict.matching);
    let others = owners.saturating_sub(pruned + matching);
    let is_copied = matches!(&verdict.uses[..], [only] if only.is_covered && only.hot == only.cells);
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
    (verdict.uses.iter().map(describe_use).chain(fates).map(step).collect(), place)
}

fn describe_use(IndexUse { table, column, cells, hot, all_cells, is_covered }: &IndexUse) -> String {
    let covering = if *is_covered { "; it has every column that the query reads" } else { "" };
    format!("{table}.{column}: the filter touches {cells} of {all_cells} cells, {hot} of them hot{covering}")
}
