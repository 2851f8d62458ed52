//! Queries of several stages over real SQLite files, while owners commit and fail between the stages.
//!
//! Each commit adds a sale and its lines, so in any one state of a file the two tables add up to the same. Every statement
//! reads them in different stages, and gives both sums for each shop.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use serde::Serialize;
use trawl_model::{Random, ValueRef};
use trawl_node::{Balancing, Goal, Request, Statement};
use trawl_overlay::Kind;
use trawl_sql::{Database, Params};

use super::jobs::unlimited;
use super::table::OwnRows;
use super::{Network, RequestStats};

const STATEMENTS: [&str; 4] = [
    "SELECT coalesce(s.shop, l.shop), s.total, l.total FROM (SELECT shop, sum(total) AS total FROM sales GROUP BY shop) s \
     FULL JOIN (SELECT shop, sum(amount) AS total FROM lines GROUP BY shop) l ON l.shop = s.shop",
    "SELECT shop, sum(total), (SELECT sum(amount) FROM lines l WHERE l.shop = s.shop) FROM sales s GROUP BY shop",
    "SELECT l.shop, (SELECT sum(total) FROM sales WHERE shop = l.shop), sum(amount) FROM lines l \
     WHERE sale IN (SELECT id FROM sales) GROUP BY l.shop",
    "SELECT shop, sum(total), sum(amount) FROM (SELECT shop, total, 0 AS amount FROM sales UNION ALL SELECT shop, 0, amount FROM lines) \
     WHERE total + amount <= (SELECT max(total) FROM sales) GROUP BY shop",
];
const QUERIES: usize = 12;
const TIMEOUT: Duration = Duration::from_secs(2);
const STEP: Duration = Duration::from_millis(5);
/// Enough for a query's every attempt to time out.
const MAX_STEPS: usize = 10_000;
/// For an owner that has come back to be known as online.
const REST: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setup {
    pub overlay: Kind,
    pub peers: usize,
    pub seed: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub queries: usize,
    pub commits: usize,
    /// Owners that failed after they had answered a stage, and that the answer then lacked.
    pub dropped_midway: usize,
    /// Answers that have an owner's state from before a commit that it made between two stages.
    pub held_snapshots: usize,
}

/// One owner's program.
struct Till {
    file: Connection,
    /// The sum after each commit.
    totals: Vec<i64>,
}

/// Fails on the first wrong answer.
pub fn run(Setup { overlay, peers, seed }: Setup, report: &mut Report) -> Result<()> {
    let (mut random, folder) = (Random::seed_from_u64(seed), tempfile::tempdir()?);
    let mut network = Network::new(overlay, random.random());
    let path = |peer: usize| folder.path().join(format!("{peer}.db"));
    let mut tills = (0..peers)
        .map(|peer| Till::open(&path(peer), random.random_bool(0.6)))
        .collect::<Result<Vec<_>>>()?;
    let shared = ["sales", "lines"].map(str::to_owned);
    network.tables = Database::open(&path(0), "", &shared)?.shared_tables(&unlimited())?.tables;
    network.populate(peers);
    for peer in 0..peers {
        let name = network.machines[peer].name.clone();
        network.machines[peer].rows = OwnRows::new(peer, Vec::new());
        network.machines[peer].database = Some(Box::new(Database::open(&path(peer), &name, &shared)?));
    }
    for _ in 0..QUERIES {
        network.away().collect::<Vec<_>>().into_iter().for_each(|peer| network.restart(peer));
        network.run_for(REST);
        ask(&mut network, &mut tills, &mut random, report)?;
    }
    Ok(())
}

fn ask(network: &mut Network, tills: &mut [Till], random: &mut Random, report: &mut Report) -> Result<()> {
    let (sql, coordinator) = (STATEMENTS.choose(random).unwrap_or(&""), random.random_range(0..tills.len()));
    let statement = Arc::new(Statement {
        sql: sql.to_string(),
        params: Params::default(),
        fresh: false,
        timeout: TIMEOUT,
    });
    let request =
        network.request(coordinator, Request::Query { statement, goal: Goal::Run(Balancing::Dynamic) });
    let first_states: Vec<usize> = tills.iter().map(|till| till.totals.len() - 1).collect();
    let [commit_chance, failure_chance] = [0.3, 0.02].map(|most| random.random_range(0.0..most));
    let (mut midway_states, mut failed) = (BTreeMap::new(), BTreeMap::new());
    for _ in 0..MAX_STEPS {
        if network.request_stats(request).has_ended() {
            break;
        }
        let peer = random.random_range(0..tills.len());
        let has_answered = network.request_stats(request).scanned.contains(&peer);
        if random.random_bool(commit_chance) {
            midway_states.extend(has_answered.then(|| (peer, tills[peer].totals.len())));
            tills[peer].sell(peer, random)?;
            report.commits += 1;
        } else if peer != coordinator && failed.len() < 2 && random.random_bool(failure_chance) {
            failed.insert(peer, has_answered);
            if random.random() { network.kill(peer) } else { network.switch_off(peer) }
        }
        network.run_for(STEP);
    }

    let stats = network.request_stats(request);
    let account = stats.account.as_ref().with_context(|| format!("{sql} failed: {:?}", stats.error))?;
    let mut sums = sums_by_shop(stats).with_context(|| format!("{sql} has mixed two states of a file"))?;
    for (peer, till) in tills.iter().enumerate() {
        let (is_counted, sum) =
            (account.answered.contains(&network.id(peer)), sums.remove(&(peer as i64)).unwrap_or(0));
        let state =
            till.totals.iter().position(|total| *total == sum).filter(|state| *state >= first_states[peer]);
        ensure!(
            is_counted != account.missing.iter().any(|missing| missing.owner == Some(network.id(peer))),
            "{peer} is not named once"
        );
        ensure!(
            if is_counted { state.is_some() } else { sum == 0 },
            "{sql} has {sum} for {peer}, counted: {is_counted}"
        );
        ensure!(is_counted || failed.contains_key(&peer), "{sql} lacks {peer}, which is up");
        report.dropped_midway += usize::from(!is_counted && failed.get(&peer) == Some(&true));
        report.held_snapshots += usize::from(is_counted && state < midway_states.get(&peer).copied());
    }
    report.queries += 1;
    Ok(())
}

/// `None` unless each shop's two sums agree.
fn sums_by_shop(stats: &RequestStats) -> Option<BTreeMap<i64, i64>> {
    let sum = |row: trawl_model::Row<'_>| match row.collect::<Vec<_>>()[..] {
        [ValueRef::Integer(shop), ValueRef::Integer(sales), ValueRef::Integer(lines)] if sales == lines => {
            Some((shop, sales))
        }
        _ => None,
    };
    stats.rows.iter().flat_map(|batch| batch.rows.iter()).map(sum).collect()
}

impl Till {
    fn open(path: &Path, is_wal: bool) -> Result<Self> {
        let file = Connection::open(path)?;
        file.execute_batch(&format!(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = {};
             CREATE TABLE sales(shop INTEGER, id INTEGER, total INTEGER); CREATE TABLE lines(shop INTEGER, sale INTEGER, amount INTEGER)",
            if is_wal { "WAL" } else { "DELETE" }
        ))?;
        // A lock that is held between two stages must fail the run rather than be waited for.
        file.busy_timeout(Duration::ZERO)?;
        Ok(Self { file, totals: vec![0] })
    }

    fn sell(&mut self, shop: usize, random: &mut Random) -> Result<()> {
        let (id, [first, second]) =
            (shop * 1_000_000 + self.totals.len(), [(); 2].map(|()| random.random_range(1..100_i64)));
        self.file.execute_batch(&format!(
            "BEGIN; INSERT INTO sales VALUES ({shop}, {id}, {first} + {second});
             INSERT INTO lines VALUES ({shop}, {id}, {first}), ({shop}, {id}, {second}); COMMIT"
        ))?;
        self.totals.push(self.totals.last().unwrap_or(&0) + first + second);
        Ok(())
    }
}
