//! TPC-H's 22 queries over a head office and its shops, and on the alternatives that hold all rows in one place.

mod published;
mod queries;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use anyhow::{Context, Result};
use rusqlite::Connection;
use serde::Serialize;

use super::cases::{self, Answer, Case};
use super::embedded::{DuckDb, Sqlite};
use super::peers::{self, Client};
use super::{ROUNDS, Setup, Sides, export, go_on, postgres, quoted_path};
use crate::launch::{Layout, Member, ORDER_KEY, Postgres, TABLES, Table, Testnet, load_tpch};

pub const ALTERNATIVES: [&str; 3] = ["sqlite", "postgres", "duckdb"];

#[derive(Debug, Serialize)]
pub struct Report {
    pub peers: usize,
    pub scale: f64,
    /// trawl comes first, here and wherever there is a figure for each.
    pub sides: Vec<&'static str>,
    pub queries: Vec<Measurement>,
    /// The geometric mean of each side's times over trawl's.
    pub ratios: Vec<f64>,
    /// The most resident memory that any peer has had.
    pub peak_memory_mb: f64,
    /// How trawl's answers differ from the published ones. `None` unless the scale factor is 1.
    pub published_differences: Option<Vec<String>>,
}

#[derive(Debug, Serialize)]
pub struct Measurement {
    pub number: u8,
    pub rows: usize,
    pub median_ms: Vec<f64>,
    /// What the peers sent each other in the last run.
    pub bytes: u64,
}

/// Fills and starts `testnet`, which the caller must then stop. `stop` ends the run early, with an error.
pub fn run(setup: &Setup, testnet: &Testnet, stop: &AtomicBool, progress: impl Fn(&str)) -> Result<Report> {
    let folder = tempfile::tempdir()?;
    progress("loading the peers");
    load_tpch(testnet, Layout::HeadOffice, setup.scale, |_| go_on(stop))?;
    progress("loading the alternatives");
    let (mut others, _server) = load_alternatives(setup, testnet, folder.path(), stop)?;
    testnet.launch(&setup.program, setup.overlay, |_| {})?;
    testnet.add_key(&setup.program, &ORDER_KEY)?;
    let client = Client::new(&testnet.members()[0])?;
    // An index that came midway would make the times depend on the queries' order.
    client.post("/v1/indexes/auto", &serde_json::json!({"automatic": false}))?;

    let (mut queries, mut published_differences) = (Vec::new(), (setup.scale == 1.0).then(Vec::new));
    for number in 1..=22 {
        progress(&format!("Q{number}"));
        let sql = queries::text(number, setup.scale)?;
        let (measurement, answer) = measure(number, &Case::fixed(&sql), &client, &mut others, stop)
            .with_context(|| format!("Q{number}"))?;
        queries.push(measurement);
        if let Some(differences) = &mut published_differences {
            differences
                .extend(published::check(number, &answer).err().map(|error| format!("Q{number}: {error}")));
        }
    }
    let ratio = |side: usize| {
        let logarithms = queries.iter().map(|query| (query.median_ms[side] / query.median_ms[0]).ln());
        (logarithms.sum::<f64>() / queries.len() as f64).exp()
    };
    Ok(Report {
        peers: testnet.members().len(),
        scale: setup.scale,
        sides: ["trawl"].into_iter().chain(others.iter().map(|(name, _)| *name)).collect(),
        ratios: (0..=others.len()).map(ratio).collect(),
        queries,
        peak_memory_mb: peers::peak_megabytes(testnet)?,
        published_differences,
    })
}

/// Also returns trawl's answer, which every side has agreed with in every round.
fn measure(
    number: u8,
    case: &Case<'_>,
    client: &Client,
    others: &mut Sides,
    stop: &AtomicBool,
) -> Result<(Measurement, Answer)> {
    let (mut times, mut bytes, mut answer) = (vec![Vec::new(); 1 + others.len()], 0, Answer::new());
    for _ in 0..=ROUNDS {
        go_on(stop)?;
        let began = Instant::now();
        let reply = client.query(case, &[]).context("trawl")?;
        times[0].push(began.elapsed());
        (bytes, answer) = (reply["stats"]["bytes"].as_u64().unwrap_or(0), peers::rows(&reply));
        let mut ours = answer.clone();
        cases::sort(&mut ours);
        for ((name, side), times) in others.iter_mut().zip(&mut times[1..]) {
            go_on(stop)?;
            let began = Instant::now();
            let mut theirs = side.ask(case, &[]).context(*name)?;
            times.push(began.elapsed());
            cases::sort(&mut theirs);
            // At a small scale, some queries rightly find nothing.
            if !ours.is_empty() || !theirs.is_empty() {
                cases::check_agreement(&ours, &theirs)
                    .with_context(|| format!("trawl and {name} disagree"))?;
            }
        }
    }
    let median_ms = times.iter_mut().map(|times| {
        // The first round opens connections and fills caches.
        let timed = &mut times[1..];
        timed.sort();
        timed[timed.len() / 2].as_secs_f64() * 1000.0
    });
    Ok((Measurement { number, rows: answer.len(), median_ms: median_ms.collect(), bytes }, answer))
}

/// The server must outlive its side.
fn load_alternatives(
    setup: &Setup,
    testnet: &Testnet,
    folder: &Path,
    stop: &AtomicBool,
) -> Result<(Sides, Option<Postgres>)> {
    let (mut sides, mut server) = (Sides::new(), None);
    let csv = |table: &Table| folder.join(format!("{}.csv", table.name));
    if setup.wants("sqlite") {
        let sqlite = Sqlite::create(folder)?;
        for table in &TABLES {
            sqlite.execute(&table.create(true))?;
            sqlite.copy(table.name, owners(testnet, table)?, stop)?;
            sqlite.execute(&table.create_index().unwrap_or_default())?;
        }
        sqlite.execute("ANALYZE; PRAGMA cache_size = -1000000")?;
        sides.push(("sqlite", Box::new(sqlite)));
    }
    for table in TABLES.iter().filter(|_| setup.wants("postgres") || setup.wants("duckdb")) {
        let mut out = csv::Writer::from_path(csv(table))?;
        for member in owners(testnet, table)? {
            go_on(stop)?;
            export(&Connection::open(member.database())?, table.name, &mut out)?;
        }
    }
    if setup.wants("postgres") {
        let started = Postgres::start(setup.postgres.as_deref(), folder, postgres::SETTINGS)?;
        let side = server.insert(started).connect(["public".to_owned()])?;
        for table in &TABLES {
            let (copy, index) =
                (format!("COPY {} FROM {} CSV", table.name, quoted_path(&csv(table))), table.create_index());
            side.execute(&format!("{}; {copy}; {}", table.create(true), index.unwrap_or_default()), stop)?;
        }
        side.execute("VACUUM ANALYZE", stop)?;
        side.execute("CHECKPOINT", stop)?;
        sides.push(("postgres", Box::new(side)));
    }
    if setup.wants("duckdb") {
        let mut duck = DuckDb::start(&setup.duckdb)?;
        for table in &TABLES {
            go_on(stop)?;
            duck.run(&format!(
                "{}; COPY {} FROM {} (HEADER false)",
                table.create(false),
                table.name,
                quoted_path(&csv(table))
            ))?;
        }
        sides.push(("duckdb", Box::new(duck)));
    }
    Ok((sides, server))
}

fn owners<'a>(testnet: &'a Testnet, table: &Table) -> Result<Vec<&'a Member>> {
    let mut owners = Vec::new();
    for member in testnet.members() {
        owners.extend(member.tables()?.iter().any(|name| name == table.name).then_some(member));
    }
    Ok(owners)
}
