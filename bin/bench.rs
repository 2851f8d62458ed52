use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use trawl::Folder;
use trawl_overlay::Kind;
use trawl_testnet::bench::{self, ALTERNATIVES, Report, Setup, tpch};
use trawl_testnet::launch::Testnet;

use crate::common::{FormatFlag, counted, duration, interruption, testnet_root};
use crate::output::{note, size, text_table};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run TPC-H's 22 queries over a head office and its shops, rather than queries on the orders alone
    #[arg(long, conflicts_with_all = ["duration", "idle"])]
    tpch: bool,
    /// How many peers [default: 64, or 9 with --tpch]
    #[arg(long, value_parser = value_parser!(u16).range(2..=1024))]
    peers: Option<u16>,
    /// The TPC-H scale factor; 1 is 1.5 million orders
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// What to compare with. Give the flag alone for nothing [default: all, or with --tpch the first three]
    #[arg(long, value_delimiter = ',', num_args = 0.., value_parser = ALTERNATIVES)]
    sides: Option<Vec<String>>,
    /// How long each side runs each query
    #[arg(long, default_value = "3s", value_parser = duration)]
    duration: Duration,
    /// Also measure the peers at rest, which takes two minutes
    #[arg(long)]
    idle: bool,
    /// The folder of initdb and postgres [default: Debian's]
    #[arg(long, value_name = "FOLDER")]
    postgres: Option<PathBuf>,
    /// DuckDB's shell
    #[arg(long, value_name = "PROGRAM", default_value = "duckdb")]
    duckdb: PathBuf,
    #[arg(long, default_value = "baton", value_parser = crate::common::overlays())]
    overlay: Kind,
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(folder: &Folder, args: &Args) -> Result<()> {
    ensure!((0.01..=100.0).contains(&args.scale), "--scale takes a number from 0.01 to 100");
    ensure!((0.01..=600.0).contains(&args.duration.as_secs_f64()), "--duration takes 10 ms to 10 minutes");
    let (usual_peers, possible) =
        if args.tpch { (9, &tpch::ALTERNATIVES[..]) } else { (64, &ALTERNATIVES[..]) };
    let sides = args.sides.clone().unwrap_or_else(|| possible.iter().map(ToString::to_string).collect());
    if let Some(side) = sides.iter().find(|side| !possible.contains(&side.as_str())) {
        bail!("--tpch does not compare with {side}; give --sides some of {}", possible.join(", "));
    }
    trawl::raise_file_limit();
    let setup = Setup {
        program: std::env::current_exe()?,
        overlay: args.overlay.name(),
        scale: args.scale,
        sides,
        duration: args.duration,
        measures_idle: args.idle,
        postgres: args.postgres.clone(),
        duckdb: args.duckdb.clone(),
    };
    let (stop, peers, progress) =
        (interruption()?, args.peers.unwrap_or(usual_peers), |step: &str| note(step));
    if !args.tpch {
        let report = on_testnet(folder, peers, |testnet| bench::run(&setup, testnet, &stop, progress))?;
        return args.format.print(&report, |out| describe(out, &report));
    }
    let report = on_testnet(folder, peers, |testnet| tpch::run(&setup, testnet, &stop, progress))?;
    args.format.print(&report, |out| describe_tpch(out, &report))?;
    let differences = report.published_differences.unwrap_or_default();
    ensure!(differences.is_empty(), "some answers are not the published ones:\n{}", differences.join("\n"));
    Ok(())
}

/// The testnet is gone afterwards, whatever the result.
fn on_testnet<T>(folder: &Folder, peers: u16, work: impl FnOnce(&Testnet) -> Result<T>) -> Result<T> {
    let names = Vec::from_iter((0..peers).map(|number| format!("p{number}")));
    let testnet = Testnet::create(&testnet_root(folder), &names)?;
    let result = work(&testnet);
    testnet.stop()?;
    testnet.remove()?;
    result
}

/// With about three digits.
fn figure(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize)
}

fn describe_tpch(out: &mut dyn Write, report: &tpch::Report) -> io::Result<()> {
    let tpch::Report { peers, scale, sides, queries, ratios, peak_memory_mb, published_differences } = report;
    let agreement = match (sides.len() > 1, published_differences.as_ref().is_some_and(Vec::is_empty)) {
        (true, true) => " All answers agree, and are the published ones.",
        (true, false) => " All answers agree.",
        (false, true) => " All answers are the published ones.",
        (false, false) => "",
    };
    writeln!(
        out,
        "TPC-H at scale factor {scale} on a head office and {}.{agreement}\n",
        counted(peers - 1, "shop")
    )?;
    // An empty cell stands for a side that was left out.
    let by_side = |figures: &[f64], side: &str| {
        sides.iter().position(|name| *name == side).map(|at| figure(figures[at])).unwrap_or_default()
    };
    let line = |name: String, rows: String, figures: &[f64], bytes: u64| {
        let [trawl, sqlite, postgres, duckdb] =
            ["trawl", "sqlite", "postgres", "duckdb"].map(|side| by_side(figures, side));
        [name, rows, trawl, sqlite, postgres, duckdb, size(bytes as f64)]
    };
    let rows = queries.iter().map(|query| {
        line(format!("Q{}", query.number), query.rows.to_string(), &query.median_ms, query.bytes)
    });
    text_table(out, ["query", "rows", "trawl ms", "sqlite ms", "postgres ms", "duckdb ms", "moved"], rows)?;
    writeln!(out)?;
    for (side, ratio) in sides.iter().zip(ratios).skip(1) {
        writeln!(out, "{side}'s time over trawl's, as the geometric mean: {}", figure(*ratio))?;
    }
    writeln!(out, "moved in all: {}", size(queries.iter().map(|query| query.bytes as f64).sum()))?;
    writeln!(out, "the largest peer's peak memory: {peak_memory_mb:.0} MB")
}

fn describe(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(out, "{} orders on {} peers. All answers agree.\n", report.rows, report.peers)?;
    let rows = report.queries.iter().flat_map(|comparison| {
        comparison.sides.iter().enumerate().map(|(at, timing)| {
            [
                if at == 0 { comparison.query } else { "" }.to_owned(),
                timing.side.to_owned(),
                timing.runs.to_string(),
                figure(timing.median_ms),
                figure(timing.p99_ms),
                figure(timing.ratio),
                timing.queries_per_second.map(figure).unwrap_or_default(),
            ]
        })
    });
    text_table(
        out,
        ["query", "side", "runs", "median ms", "99th ms", "over trawl's", "a second, 32 clients"],
        rows,
    )?;
    for (when, idle) in ["before", "after"].into_iter().zip(report.idle.iter().flatten()) {
        let ([memory, most_memory], [core, most_core]) = (idle.memory_mb, idle.core_percent);
        writeln!(
            out,
            "a peer at rest, {when}: {memory:.1} MB (at most {most_memory:.1}), {core:.2}% of a core (at most {most_core:.2}), {:.2} kB/s sent",
            idle.sent_kb_per_second
        )?;
    }
    Ok(())
}
