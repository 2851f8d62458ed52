//! The experiment of Muto and Kitsuregawa's parallel data cube: partitions are given out by size, but what they
//! really cost is skewed among the workers by Zipf's law.
//!
//! The cube is really computed, and judged against SQLite. Only the time that a job takes is simulated.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use serde::Serialize;
use trawl_model::{Random, Rows, ValueRef};
use trawl_node::{Balancing, CubeScheduler, Goal, MAX_TIMEOUT, Request, Statement};
use trawl_overlay::Kind;
use trawl_sql::{Database, Params, Partitions};

use super::Network;
use super::jobs::unlimited;
use super::table::OwnRows;

const DIMENSIONS: [&str; 4] = ["a", "b", "c", "d"];
/// The paper's.
const DOMAIN: i64 = 100;
/// What a job takes for each byte of its groups, before the skew: about a second, as the paper's partitions do.
const BYTE_TIME: Duration = Duration::from_micros(50);
/// Shorter than partitioning takes, so that the costs are set before any partition is given out.
const STEP: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setup {
    pub overlay: Kind,
    pub policy: Balancing,
    pub workers: usize,
    pub rows: usize,
    pub theta: f64,
    /// Workers that fail without a word, part of the way through.
    pub crashes: usize,
    pub seed: u64,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub setup: Setup,
    pub partitions: usize,
    pub moved: usize,
    pub redone: usize,
    pub seconds: f64,
    /// The sum of the jobs' times: what one worker takes if no message costs it anything.
    pub seconds_alone: f64,
    /// The time on N workers, times N, over the time on one.
    pub slowdown: f64,
    pub groups: usize,
    /// Groups that are absent, doubled or different.
    pub wrong_groups: usize,
    pub trace: String,
}

pub fn run(setup: Setup) -> Result<Report> {
    let mut random = Random::seed_from_u64(setup.seed);
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("rows.db");
    let expected = fill(&Connection::open(&path)?, setup.rows, &mut random)?;
    let database = Database::open(&path, "owner", &["t".to_owned()])?;

    // Peer 0 has all the rows, and asks.
    let mut network = Network::new(setup.overlay, random.random());
    network.tables = database.shared_tables(&unlimited())?.tables;
    network.populate(setup.workers);
    (0..setup.workers).for_each(|peer| network.machines[peer].rows = OwnRows::new(peer, Vec::new()));
    network.machines[0].database = Some(Box::new(database));
    let list = DIMENSIONS.join(", ");
    let sql = format!("SELECT {list}, count(*), sum(v) FROM t GROUP BY CUBE({list})");
    let statement =
        Arc::new(Statement { sql, params: Params::default(), fresh: false, timeout: MAX_TIMEOUT });
    let request = network.request(0, Request::Query { statement, goal: Goal::Run(setup.policy) });

    let sizes = loop {
        network.run_for(STEP);
        let partitions =
            network.machines[0].workspaces.values().find_map(|workspace| workspace.partitions.as_ref());
        match (partitions.map(Partitions::sizes), network.request_stats(request)) {
            (Some(sizes), _) => break sizes,
            (None, stats) if stats.has_ended() => bail!("the cube was not partitioned: {:?}", stats.error),
            (None, _) => {}
        }
    };
    // The same first assignment as the coordinator's own.
    let workers = (0..setup.workers).map(|peer| network.id(peer));
    let scheduler = CubeScheduler::new(network.id(0), workers, sizes.clone(), setup.policy);
    network.partition_costs = skewed_costs(&scheduler, &sizes, setup.theta);
    let (began, alone) = (network.now, network.partition_costs.iter().sum::<Duration>());
    let crashes = (1..setup.workers).sample(&mut random, setup.crashes).into_iter();
    let mut crashes: Vec<_> = crashes
        .map(|peer| (began + alone.mul_f64(random.random::<f64>() / setup.workers as f64), peer))
        .collect();
    while !network.request_stats(request).has_ended() {
        network.run_for(STEP);
        let now = network.now;
        crashes.extract_if(.., |(at, _)| *at <= now).for_each(|(_, peer)| network.switch_off(peer));
    }

    let stats = network.request_stats(request);
    let cube = stats.cube.with_context(|| format!("the cube failed: {:?}", stats.error))?;
    let elapsed = stats.ended.since(began);
    let mut surplus: BTreeMap<Vec<u8>, i64> =
        expected.iter().map(|row| (row.as_bytes().to_vec(), -1)).collect();
    for row in stats.rows.iter().flat_map(|batch| batch.rows.iter()) {
        *surplus.entry(row.as_bytes().to_vec()).or_default() += 1;
    }

    Ok(Report {
        setup,
        partitions: cube.partitions,
        moved: cube.moved,
        redone: cube.redone,
        seconds: elapsed.as_secs_f64(),
        seconds_alone: alone.as_secs_f64(),
        slowdown: elapsed.div_duration_f64(alone) * setup.workers as f64,
        groups: expected.iter().count(),
        wrong_groups: surplus.values().filter(|surplus| **surplus != 0).count(),
        trace: network.trace(),
    })
}

/// Makes the table, and returns its cube as SQLite computes it, set by set.
fn fill(file: &Connection, rows: usize, random: &mut Random) -> Result<Rows> {
    file.execute_batch(&format!(
        "PRAGMA synchronous = OFF; BEGIN; CREATE TABLE t({}, v)",
        DIMENSIONS.join(", ")
    ))?;
    let mut insert = file.prepare(&format!("INSERT INTO t VALUES ({}?)", "?, ".repeat(DIMENSIONS.len())))?;
    for _ in 0..rows {
        insert.execute(rusqlite::params_from_iter(
            (0..=DIMENSIONS.len()).map(|_| random.random_range(0..DOMAIN)),
        ))?;
    }
    file.execute_batch("COMMIT")?;
    let mut cube = Rows::default();
    for set in 0..1 << DIMENSIONS.len() {
        let keys = (0..).zip(DIMENSIONS).map(|(at, name)| if set >> at & 1 == 1 { name } else { "NULL" });
        let keys = keys.collect::<Vec<_>>().join(", ");
        let mut statement =
            file.prepare(&format!("SELECT {keys}, count(*), sum(v) FROM t GROUP BY {keys}"))?;
        let mut groups = statement.query([])?;
        while let Some(group) = groups.next()? {
            cube.push(
                (0..)
                    .map_while(|at| group.get::<_, Option<i64>>(at).ok())
                    .map(|v| v.map_or(ValueRef::Null, ValueRef::Integer)),
            );
        }
    }
    Ok(cube)
}

/// The jobs that the worker of rank `r` is given at the start cost in proportion to `r` to the power of `-theta`.
fn skewed_costs(scheduler: &CubeScheduler, sizes: &[u64], theta: f64) -> Vec<Duration> {
    let weights: Vec<f64> =
        (1..=scheduler.waiting().count()).map(|rank| (rank as f64).powf(-theta)).collect();
    let (mean, mut costs) =
        (weights.iter().sum::<f64>() / weights.len() as f64, vec![Duration::ZERO; sizes.len()]);
    for ((_, jobs), weight) in scheduler.waiting().zip(weights) {
        jobs.for_each(|job| costs[job] = BYTE_TIME.mul_f64(sizes[job] as f64 * weight / mean));
    }
    costs
}
