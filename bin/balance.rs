use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use trawl::Client;
use trawl::api::{Balance, BalanceRequest, Move};
use trawl_placement::Policy;

use crate::common::{FormatFlag, counted, share};
use crate::index::describe_ranges;
use crate::output::{text_table, warn};

/// A table for people has so many rows at most.
const LISTED: usize = 16;

/// Load is counted in reads of a hot cell a second. The settings hold for the whole network.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Start the plan's moves now, whatever the policy
    #[arg(long)]
    now: bool,
    /// Who decides on moves: ddmd (each heavy peer), ddmc (one controller) or none [at first: ddmd]
    #[arg(long)]
    policy: Option<Policy>,
    /// How far from the average level a peer still counts as normal [at first: 5%]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    tolerance: Option<f64>,
    /// The lower, the longer a cell that has just moved stays put [at first: 0.6]
    #[arg(long, value_name = "FACTOR", value_parser = share)]
    damping: Option<f64>,
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let [tolerance, damping] = [args.tolerance, args.damping].map(|share| share.map(|share| share as f32));
    let balance =
        client.balance(&BalanceRequest { policy: args.policy, tolerance, damping, now: args.now })?;
    warn(&balance.warnings);
    args.format.print(&balance, |out| describe(out, &balance))
}

pub(crate) fn describe_fairness(fairness: Option<f32>) -> String {
    fairness
        .map_or_else(|| "no hot cell is being read".to_owned(), |fairness| format!("fairness {fairness:.2}"))
}

/// Unlike a share of a whole, a level passes 100% when a peer is overloaded.
pub(crate) fn describe_level(level: f32) -> String {
    format!("{:.0}%", level * 100.0)
}

fn describe(out: &mut dyn Write, balance: &Balance) -> io::Result<()> {
    let (policy, average) = (balance.tuning.policy.name(), describe_level(balance.average_level));
    writeln!(
        out,
        "policy {policy}; the average load is {average} of capacity; {}\n",
        describe_fairness(balance.fairness)
    )?;
    let hosts = balance.hosts.iter().take(LISTED).map(|host| {
        let load = format!("{:.1} of {}", host.load, host.capacity);
        [host.name.clone(), load, describe_level(host.level), word(host.class), host.cells.to_string()]
    });
    text_table(out, ["peer", "reads a second", "level", "class", "cells"], hosts)?;
    more(out, balance.hosts.len())?;
    moves(out, if balance.started { "started" } else { "planned" }, &balance.plan)?;
    moves(out, "made lately", &balance.recent)
}

fn moves(out: &mut dyn Write, heading: &str, moves: &[Move]) -> io::Result<()> {
    writeln!(out, "\n{} {heading}", counted(moves.len(), "move"))?;
    if moves.is_empty() {
        return Ok(());
    }
    let rows = moves.iter().take(LISTED).map(|step| {
        let age = step
            .age_ms
            .map(|age| format!(", {} ago", humantime::format_duration(Duration::from_secs(age / 1000))));
        [
            format!("{}.{}", step.table, step.column),
            describe_ranges(std::slice::from_ref(&step.values)),
            step.from.clone(),
            step.to.clone(),
            format!("{:.1}", step.load),
            word(step.cause) + &age.unwrap_or_default(),
        ]
    });
    text_table(out, ["index", "values", "from", "to", "reads a second", "why"], rows)?;
    more(out, moves.len())
}

fn more(out: &mut dyn Write, count: usize) -> io::Result<()> {
    if count > LISTED {
        writeln!(out, "and {} more; --format json lists all", count - LISTED)
    } else {
        Ok(())
    }
}

fn word(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}
