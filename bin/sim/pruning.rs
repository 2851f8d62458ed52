use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::value_parser;
use trawl_testnet::sim::pruning::{self, Cost};

use super::{Setup, up_to};
use crate::common::duration;
use crate::output::text_table;

const MAX_PEERS: usize = 5000;
const LONGEST: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    setup: Setup,
    /// How many owners have rows near any one value
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    overlap: u32,
    /// Queries a second in the whole network
    #[arg(long, default_value_t = 3.3, value_parser = up_to::<1000>)]
    query_rate: f64,
    /// Updates a second on each peer
    #[arg(long, default_value_t = 0.1, value_parser = up_to::<100>)]
    update_rate: f64,
    /// Simulated time that is measured
    #[arg(long, default_value = "120s", value_parser = duration)]
    duration: Duration,
}

pub(super) fn run(&Args { ref setup, overlap, query_rate, update_rate, duration }: &Args) -> Result<()> {
    let (&Setup { overlay, seed, .. }, peers) = (setup, setup.peers.unwrap_or(256) as usize);
    let (overlap, measured_seconds) = (overlap as usize, duration.as_secs());
    ensure!(peers <= MAX_PEERS, "give at most {MAX_PEERS} --peers");
    ensure!(overlap <= peers, "--overlap may be the number of peers at most");
    ensure!(measured_seconds > 0 && duration <= LONGEST, "--duration takes 1 s to an hour");
    let report = pruning::run(pruning::Setup {
        overlay,
        peers,
        overlap,
        query_rate,
        update_rate,
        measured_seconds,
        seed,
    });
    let report = report.map_err(|fault| anyhow!("seed {seed}: {fault}"))?;
    let row = |name: &str, read: fn(&Cost) -> f64| {
        [
            name.to_owned(),
            format!("{:.1}", read(&report.without_index)),
            format!("{:.1}", read(&report.with_index)),
        ]
    };
    let rows = [
        row("owners asked by a query", |cost| cost.owners_asked),
        row("milliseconds for a query", |cost| cost.mean_milliseconds),
        row("messages per peer and minute", |cost| cost.messages),
        row("  for queries", |cost| cost.query_messages),
        row("  for the index", |cost| cost.index_messages),
        row("  for heartbeats", |cost| cost.heartbeat_messages),
        row("KiB per peer and minute", |cost| cost.bytes / 1024.0),
        row("most links opened by a peer", |cost| cost.links_opened_max as f64),
    ];
    setup
        .format
        .print(&report, |out| text_table(out, ["figure", "no index", "range index"], rows.into_iter()))
}
