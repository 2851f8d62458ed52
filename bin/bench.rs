use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use trawl::Folder;
use trawl_overlay::Kind;
use trawl_testnet::bench::{self, ALTERNATIVES, Report, Setup};
use trawl_testnet::launch::Testnet;

use crate::common::{FormatFlag, duration, interruption, testnet_root};
use crate::output::{note, text_table};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(2..=1024))]
    peers: u16,
    /// The TPC-H scale factor; 1 is 1.5 million orders
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// What to compare with. Give the flag alone for nothing
    #[arg(long, value_delimiter = ',', num_args = 0.., value_parser = ALTERNATIVES, default_values = ALTERNATIVES)]
    sides: Vec<String>,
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
    trawl::raise_file_limit();
    let setup = Setup {
        program: std::env::current_exe()?,
        overlay: args.overlay.name(),
        scale: args.scale,
        sides: args.sides.clone(),
        duration: args.duration,
        measures_idle: args.idle,
        postgres: args.postgres.clone(),
        duckdb: args.duckdb.clone(),
    };
    let (stop, names) = (interruption()?, Vec::from_iter((0..args.peers).map(|number| format!("p{number}"))));
    let testnet = Testnet::create(&testnet_root(folder), &names)?;
    let report = bench::run(&setup, &testnet, &stop, |step| note(format_args!("{step}")));
    testnet.stop()?;
    testnet.remove()?;
    let report = report?;
    args.format.print(&report, |out| describe(out, &report))
}

fn describe(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(out, "{} orders on {} peers. All answers agree.\n", report.rows, report.peers)?;
    let figure = |value: f64| format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize);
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
