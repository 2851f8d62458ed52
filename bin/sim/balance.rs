use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use trawl_placement::Policy;
use trawl_testnet::sim::balance;

use super::{DAY, Setup, print, up_to};
use crate::common::duration;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    setup: Setup,
    /// none, ddmc or ddmd
    #[arg(long, default_value = "ddmd")]
    policy: Policy,
    /// The Zipf skew of the queries over the cells
    #[arg(long, default_value_t = 0.8, value_parser = up_to::<5>)]
    theta: f64,
    /// The queries as a share of all peers' capacity
    #[arg(long, default_value_t = 0.7, value_parser = up_to::<2>)]
    load: f64,
    /// Lookups a second that the weakest peer serves. Each is really run [default: 300 / peers, and at least 4]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1000))]
    unit: Option<u16>,
    /// Simulated time before the hot spot shifts, and again after
    #[arg(long, default_value = "300s", value_parser = duration)]
    duration: Duration,
}

pub(super) fn run(&Args { ref setup, policy, theta, load, unit, duration }: &Args) -> Result<()> {
    let (peers, seed) = (setup.peers.unwrap_or(6) as usize, setup.seed);
    ensure!(peers <= 1024, "this scenario takes 1,024 peers at most; lower --peers");
    ensure!(load >= 0.01, "--load takes a number from 0.01 to 2");
    ensure!((Duration::from_secs(10)..=DAY).contains(&duration), "--duration takes 10 s to a day");
    let (phase_seconds, unit) = (duration.as_secs(), unit.map_or((300 / peers).max(4) as f32, f32::from));
    let report = balance::run(balance::Setup {
        overlay: setup.overlay,
        policy,
        peers,
        unit,
        theta,
        load,
        phase_seconds,
        seed,
    });
    let report = report.map_err(|fault| anyhow!("seed {seed}: {fault}"))?;
    print(setup, &report)?;
    ensure!(report.faults.is_empty(), "seed {seed}: {}", report.faults.join("\n"));
    Ok(())
}
