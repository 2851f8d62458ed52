//! The same queries on real peers and on the alternatives, in one run. Every answer is compared with trawl's.

mod cases;
mod embedded;
mod peers;
mod postgres;
pub mod tpch;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde::Serialize;
use serde_json::json;
use trawl_model::Random;

use crate::launch::{Layout, Postgres, Testnet, load_tpch};
use cases::{Answer, Bound, CASES, Case, Domain, HOT};
use embedded::{DuckDb, Sqlite};
use peers::Client;
pub use peers::Idle;

pub const ALTERNATIVES: [&str; 5] = ["sqlite", "postgres", "duckdb", "fdw", "scatter"];
const COLUMNS: &str = "o_orderkey bigint, o_custkey bigint, o_orderstatus text, o_totalprice double precision, \
    o_orderdate text, o_orderpriority text, o_clerk text, o_shippriority bigint, o_comment text";
const INDEXES: &str =
    "CREATE INDEX by_price ON orders(o_totalprice); CREATE INDEX by_key ON orders(o_orderkey)";
/// Sides take turns, so that a slow spell of the machine hits them all.
const ROUNDS: u32 = 3;
const MAX_RUNS_IN_A_ROUND: usize = 1000;
const CLIENTS: usize = 32;
const HEATING_PATIENCE: Duration = Duration::from_secs(60);
/// How often a wait looks whether the run has been interrupted.
const STOP_INTERVAL: Duration = Duration::from_millis(200);

pub struct Setup {
    pub program: PathBuf,
    pub overlay: &'static str,
    pub scale: f64,
    /// Some of the [`ALTERNATIVES`].
    pub sides: Vec<String>,
    /// For each side and query.
    pub duration: Duration,
    pub measures_idle: bool,
    pub postgres: Option<PathBuf>,
    pub duckdb: PathBuf,
}

impl Setup {
    fn wants(&self, side: &str) -> bool {
        self.sides.iter().any(|wanted| wanted == side)
    }
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub peers: usize,
    pub rows: u64,
    pub queries: Vec<Comparison>,
    /// Before any query or index, and after all.
    pub idle: Option<[Idle; 2]>,
}

#[derive(Debug, Serialize)]
pub struct Comparison {
    pub query: &'static str,
    /// trawl comes first.
    pub sides: Vec<Timing>,
}

#[derive(Debug, Serialize)]
pub struct Timing {
    pub side: &'static str,
    pub runs: usize,
    pub median_ms: f64,
    pub p99_ms: f64,
    /// This side's median over trawl's.
    pub ratio: f64,
    /// With 32 clients at once.
    pub queries_per_second: Option<f64>,
}

trait Side: Send {
    fn can_run(&self, _: &Case<'_>) -> bool {
        true
    }

    fn ask(&mut self, case: &Case<'_>, bounds: &[Bound]) -> Result<Answer>;
}

type Sides = Vec<(&'static str, Box<dyn Side>)>;

struct Bench<'a> {
    setup: &'a Setup,
    testnet: &'a Testnet,
    domain: Domain,
    server: Option<Postgres>,
    stop: &'a AtomicBool,
}

/// Fills and starts `testnet`, which the caller must then stop. `stop` ends the run early, with an error.
pub fn run(setup: &Setup, testnet: &Testnet, stop: &AtomicBool, progress: impl Fn(&str)) -> Result<Report> {
    let folder = tempfile::tempdir()?;
    progress("loading the peers");
    let rows = load_tpch(testnet, Layout::Orders, setup.scale, |_| go_on(stop))?;
    let (files, domain) = index_and_export(testnet, folder.path(), stop)?;
    let mut bench = Bench { setup, testnet, domain, server: None, stop };
    testnet.launch(&setup.program, setup.overlay, |_| {})?;
    let idle = |bench: &Bench<'_>| {
        let measure = || {
            (progress("watching the peers at rest"), peers::measure_idle(testnet, |time| bench.pause(time))).1
        };
        setup.measures_idle.then(measure).transpose()
    };
    let idle_before = idle(&bench)?;
    progress("loading the alternatives");
    let mut sides = bench.sides(folder.path(), &files)?;
    bench.add_indexes()?;
    let compare =
        |case: &Case<'_>| (progress(case.name), bench.compare(case, &mut sides).context(case.name)).1;
    let queries = CASES.iter().map(compare).collect::<Result<_>>()?;
    drop((sides, bench.server.take()));
    Ok(Report {
        peers: testnet.members().len(),
        rows,
        queries,
        idle: idle_before.zip(idle(&bench)?).map(Into::into),
    })
}

fn go_on(stop: &AtomicBool) -> Result<()> {
    ensure!(!stop.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Gives each peer's file its local indexes, and writes its rows to a CSV file.
fn index_and_export(testnet: &Testnet, folder: &Path, stop: &AtomicBool) -> Result<(Vec<PathBuf>, Domain)> {
    let (mut files, mut domain) = (Vec::new(), Domain { prices: Vec::new(), keys: Vec::new() });
    for member in testnet.members() {
        go_on(stop)?;
        let (database, path) =
            (Connection::open(member.database())?, folder.join(format!("{}.csv", member.name())));
        database.execute_batch(INDEXES)?;
        export(&database, "orders", &mut csv::Writer::from_path(&path)?)?;
        let mut statement = database.prepare("SELECT o_orderkey, o_totalprice FROM orders")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            domain.keys.push(row.get(0)?);
            domain.prices.push(row.get(1)?);
        }
        files.push(path);
    }
    domain.prices.sort_by(f64::total_cmp);
    Ok((files, domain))
}

fn export(database: &Connection, table: &str, out: &mut csv::Writer<File>) -> Result<()> {
    let mut statement = database.prepare(&format!("SELECT * FROM {table}"))?;
    let mut rows = statement.query([])?;
    while let Some(row) = rows.next()? {
        out.write_record((0..).map_while(|at| row.get_ref(at).ok()).map(|value| match value {
            ValueRef::Integer(integer) => integer.to_string(),
            ValueRef::Real(real) => real.to_string(),
            other => other.as_str().unwrap_or("").to_owned(),
        }))?;
    }
    Ok(out.flush()?)
}

/// As an SQL literal.
fn quoted_path(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', "''"))
}

impl Bench<'_> {
    fn pause(&self, time: Duration) -> Result<()> {
        let began = Instant::now();
        loop {
            go_on(self.stop)?;
            match time.checked_sub(began.elapsed()) {
                Some(left) => std::thread::sleep(left.min(STOP_INTERVAL)),
                None => return Ok(()),
            }
        }
    }

    fn sides(&mut self, folder: &Path, files: &[PathBuf]) -> Result<Sides> {
        let is_wanted = |name: &str| self.setup.wants(name);
        if ["postgres", "fdw", "scatter"].into_iter().any(is_wanted) {
            let server = Postgres::start(
                self.setup.postgres.as_deref(),
                folder,
                &format!("{} max_connections={}", postgres::SETTINGS, 2 * files.len() + 2 * CLIENTS),
            )?;
            self.server.insert(server).load(files, is_wanted("fdw") || is_wanted("scatter"), self.stop)?;
        }
        let mut sides = Sides::new();
        for name in ["trawl"].into_iter().chain(ALTERNATIVES.into_iter().filter(|name| is_wanted(name))) {
            go_on(self.stop)?;
            sides.push(match name {
                "sqlite" => (name, Box::new(Sqlite::load(self.testnet, folder, self.stop)?)),
                "duckdb" => (name, Box::new(DuckDb::load(&self.setup.duckdb, folder)?)),
                _ => (name, self.connect(name, 0)?),
            });
        }
        Ok(sides)
    }

    /// Client `number` of trawl talks to that peer.
    fn connect(&self, side: &str, number: usize) -> Result<Box<dyn Side>> {
        let (members, server) =
            (self.testnet.members(), || self.server.as_ref().context("PostgreSQL is not running"));
        Ok(match side {
            "trawl" => Box::new(Client::new(&members[number % members.len()])?),
            "fdw" => Box::new(server()?.connect(["federated".to_owned()])?),
            "scatter" => {
                Box::new(server()?.connect((0..members.len()).map(|shard| format!("shard{shard}")))?)
            }
            _ => Box::new(server()?.connect(["public".to_owned()])?),
        })
    }

    /// Returns once the adaptive index has made the hot prices hot.
    fn add_indexes(&self) -> Result<()> {
        let client = Client::new(&self.testnet.members()[0])?;
        client.post("/v1/indexes/auto", &json!({"automatic": false}))?;
        client.post("/v1/indexes", &json!({"table": "orders", "column": "o_orderkey", "policy": "full"}))?;
        client.post("/v1/indexes", &json!({"table": "orders", "column": "o_totalprice"}))?;
        let (began, mut random, mut streak) = (Instant::now(), Random::seed_from_u64(0), 0);
        while streak < 100 {
            go_on(self.stop)?;
            ensure!(began.elapsed() < HEATING_PATIENCE, "the prices did not become hot");
            let reply = client.query(HOT, &HOT.draw(&self.domain, &mut random))?;
            streak = if reply["stats"]["owners_asked"] == 0 { streak + 1 } else { 0 };
        }
        Ok(())
    }

    fn compare(&self, case: &Case<'_>, sides: &mut Sides) -> Result<Comparison> {
        let mut sides: Vec<_> =
            sides.iter_mut().filter(|(_, side)| side.can_run(case)).map(|side| (side, Vec::new())).collect();
        for round in 0..=ROUNDS {
            let mut expected: Vec<Answer> = Vec::new();
            for (at, ((name, side), times)) in sides.iter_mut().enumerate() {
                let (began, mut random) = (Instant::now(), Random::seed_from_u64(round.into()));
                // The others get the bounds that trawl got, and no more.
                for run in 0..if at == 0 { MAX_RUNS_IN_A_ROUND } else { expected.len() } {
                    go_on(self.stop)?;
                    let (bounds, asked) = (case.draw(&self.domain, &mut random), Instant::now());
                    let mut answer = side.ask(case, &bounds).context(*name)?;
                    // The first round opens connections and fills caches.
                    times.extend((round > 0).then(|| asked.elapsed().as_secs_f64() * 1000.0));
                    cases::sort(&mut answer);
                    match expected.get(run) {
                        Some(ours) => cases::check_agreement(ours, &answer)
                            .with_context(|| format!("trawl and {name} disagree"))?,
                        None => expected.push(answer),
                    }
                    if began.elapsed() > self.setup.duration / ROUNDS {
                        break;
                    }
                }
            }
        }
        sides.iter_mut().for_each(|(_, times)| times.sort_by(f64::total_cmp));
        let quantile = |times: &[f64], share: f64| times[((times.len() - 1) as f64 * share).round() as usize];
        let timing = |((side, _), times): &(&mut (&'static str, _), Vec<f64>)| {
            let takes_many = case.is_small() && ["trawl", "postgres"].contains(side);
            Ok(Timing {
                side,
                runs: times.len(),
                median_ms: quantile(times, 0.5),
                p99_ms: quantile(times, 0.99),
                ratio: quantile(times, 0.5) / quantile(&sides[0].1, 0.5),
                queries_per_second: takes_many.then(|| self.throughput(case, side)).transpose()?,
            })
        };
        Ok(Comparison { query: case.name, sides: sides.iter().map(timing).collect::<Result<_>>()? })
    }

    /// Counts after a first stretch of the same length, in which the peers connect to each other.
    fn throughput(&self, case: &Case<'_>, side: &str) -> Result<f64> {
        let clients: Vec<Box<dyn Side>> =
            (0..CLIENTS).map(|number| self.connect(side, number)).collect::<Result<_>>()?;
        let (began, duration, domain) = (Instant::now(), self.setup.duration, &self.domain);
        let work = |mut client: Box<dyn Side>, seed: u64| {
            let (mut random, mut count) = (Random::seed_from_u64(seed), 0_u32);
            while began.elapsed() < 2 * duration {
                client.ask(case, &case.draw(domain, &mut random))?;
                count += u32::from((duration..2 * duration).contains(&began.elapsed()));
            }
            Ok(count)
        };
        let counts: Result<Vec<u32>> = std::thread::scope(|scope| {
            let threads: Vec<_> = clients
                .into_iter()
                .zip(0..)
                .map(|(client, seed)| scope.spawn(move || work(client, seed)))
                .collect();
            threads.into_iter().map(|thread| thread.join().ok().context("a client has crashed")?).collect()
        });
        Ok(f64::from(counts?.iter().sum::<u32>()) / duration.as_secs_f64())
    }
}
