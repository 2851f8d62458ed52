//! The experiment of Muto and Kitsuregawa's parallel data cube: partitions are given out by size, but what they
//! really cost is skewed among the workers by Zipf's law.
//!
//! The cube is really computed, and judged against SQLite. Only the time that a job takes is simulated.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use serde::Serialize;
use trawl_model::{PeerId, Random, Rows, ValueRef};
use trawl_node::{Balancing, CubeScheduler, Request, RequestId};
use trawl_overlay::Kind;
use trawl_sql::{Database, Deadline, Params, Partitions, Query, Schema, Spool};

use super::Network;

const DIMENSIONS: [&str; 4] = ["a", "b", "c", "d"];
/// The paper's.
const DOMAIN: i64 = 100;
/// What a job takes for each byte of its groups, before the skew: about a second, as the paper's partitions do.
const BYTE_TIME: Duration = Duration::from_micros(50);
const STEP: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(600);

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

/// One run of the jobs.
struct Shift<'a> {
    network: Network,
    scheduler: CubeScheduler,
    partitions: &'a Partitions,
    costs: &'a [Duration],
}

pub fn run(setup: Setup) -> Result<Report> {
    let (mut random, budget) = (Random::seed_from_u64(setup.seed), Deadline::new(Duration::MAX));
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("rows.db");
    let expected = fill(&Connection::open(&path)?, setup.rows, &mut random)?;
    let database = Database::open(&path, "owner", &["t".to_owned()])?;
    let (schema, list) =
        (Schema::new([("owner", &database.shared_tables(&budget)?.tables[..])]), DIMENSIONS.join(", "));
    let sql = format!("SELECT {list}, count(*), sum(v) FROM t GROUP BY CUBE({list})");
    let query = Query::prepare(&sql, &Params::default(), &schema, &budget)?;
    let (finest, _) = database.scan(query.plan().scan().context("the cube reads no table")?, &budget)?;
    let (mut outer, partitions) = query.partition(&[finest], &budget)?;

    let network = Network::prebuilt(setup.overlay, random.random(), setup.workers, 1);
    let scheduler = CubeScheduler::new(
        network.id(0),
        (0..setup.workers).map(|peer| network.id(peer)),
        partitions.sizes(),
        setup.policy,
    );
    let costs = skewed_costs(&scheduler, &partitions.sizes(), setup.theta);
    let mut shift = Shift { scheduler, partitions: &partitions, costs: &costs, network };
    let alone: Duration = costs.iter().sum();
    let crashes = (1..setup.workers).sample(&mut random, setup.crashes).into_iter();
    let crashes =
        crashes.map(|peer| (alone.mul_f64(random.random::<f64>() / setup.workers as f64), peer)).collect();
    let (results, elapsed) = shift.work(crashes)?;

    let mut surplus: BTreeMap<Vec<u8>, i64> =
        expected.iter().map(|row| (row.as_bytes().to_vec(), -1)).collect();
    for batch in outer.finish(vec![results], &budget)?.iter().flat_map(Spool::batches) {
        batch?.rows.iter().for_each(|row| *surplus.entry(row.as_bytes().to_vec()).or_default() += 1);
    }

    Ok(Report {
        setup,
        partitions: costs.len(),
        moved: shift.scheduler.moved,
        redone: shift.scheduler.redone,
        seconds: elapsed.as_secs_f64(),
        seconds_alone: alone.as_secs_f64(),
        slowdown: elapsed.div_duration_f64(alone) * setup.workers as f64,
        groups: expected.iter().count(),
        wrong_groups: surplus.values().filter(|surplus| **surplus != 0).count(),
        trace: shift.network.trace(),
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

impl Shift<'_> {
    /// Peer 0 asks. `crashes` says when, from now, which peers fail. Returns the results and the time taken.
    fn work(&mut self, mut crashes: Vec<(Duration, usize)>) -> Result<(Spool, Duration)> {
        let Self { network, scheduler, partitions, costs } = self;
        let (began, mut running, mut results) =
            (network.elapsed(), Vec::<(PeerId, RequestId)>::new(), Spool::default());
        loop {
            for (worker, number) in scheduler.orders() {
                let request = network.request(
                    0,
                    Request::Work { worker, job: Arc::new(partitions.job(number)?), timeout: TIMEOUT },
                );
                network.job_costs.insert(request, costs[number]);
                running.push((worker, request));
            }
            if running.is_empty() {
                return Ok((results, network.elapsed() - began));
            }
            network.run_for(STEP);
            let elapsed = network.elapsed() - began;
            crashes.extract_if(.., |(at, _)| *at <= elapsed).for_each(|(_, peer)| network.switch_off(peer));
            for (worker, request) in
                running.extract_if(.., |(_, request)| network.request_stats(*request).has_ended())
            {
                let outcome = network.request_stats(request).outcome.as_deref();
                if scheduler.on_reply(worker, outcome.ok_or(trawl_sql::Error::Timeout))?
                    && let Some(outcome) = outcome
                {
                    results.append(&Spool::of(&outcome.batches)?)?;
                }
            }
        }
    }
}
