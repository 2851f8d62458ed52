mod balance;
mod pruning;
mod views;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::value_parser;
use serde::Serialize;
use serde_json::Value;
use trawl_index::Policy;
use trawl_node::{Balancing, MAX_WORKERS};
use trawl_overlay::Kind;
use trawl_testnet::sim::{self, InjectedBug, Topology};

use crate::common::{FormatFlag, duration, share};
use crate::output::{fields, note, text_table};

/// Up to this size `churn` injects every kind of fault, unless told otherwise.
const SMALL_NETWORK: usize = 64;
/// Above this size `churn` slows the overlay's pings, unless told otherwise.
const LARGE_NETWORK: usize = 2000;
const LARGE_SLOWDOWN: u32 = 4;
const USUAL_CHURN: f64 = 0.01;
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(2);
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Subcommand)]
pub(crate) enum Scenario {
    /// Grow an overlay, check its invariants, and measure lookups and broadcasts
    Routing(Setup),
    /// Query a network under faults or churn, judge every answer, and require it to converge
    Churn(Churn),
    /// Measure what an index costs and saves on the PISCES paper's workload
    Index(Workload),
    /// Measure what a range index saves on data that is clustered by owner, with heartbeats and hops counted
    Pruning(pruning::Args),
    /// Measure peers' estimates of the network's size and query rate, with one peer asking every query
    Sampling {
        #[command(flatten)]
        setup: Setup,
        /// Queries a second
        #[arg(long, default_value_t = 3.3)]
        query_rate: f64,
        /// Have an index of this policy answer the queries
        #[arg(long, value_name = "POLICY")]
        index: Option<Policy>,
    },
    /// Measure how evenly a policy spreads skewed lookups over peers of unequal power
    Balance(balance::Args),
    /// Compare static and dynamic balancing of a cube whose partitions' costs are skewed
    Cube(Cube),
    /// Check joins of several stages while owners commit and fail between them
    Joins {
        #[command(flatten)]
        setup: Setup,
        /// How many seeds to run, from --seed on
        #[arg(long, default_value_t = 100)]
        seeds: u64,
    },
    /// Check that no restricted value reaches a peer that may not read it, while grants change and everything fails
    Grants {
        #[command(flatten)]
        setup: Setup,
        /// How many seeds to run, from --seed on
        #[arg(long, default_value_t = 100)]
        seeds: u64,
        /// Plant a leak, to see the run fail
        #[arg(long)]
        leak: bool,
    },
    /// Predict what a view costs and gains from two weeks of synthetic traces, and measure it in a third
    Views(views::Args),
    /// Compare the index's policies over skews, query rates and update rates. Takes about half an hour on two cores
    Sweep {
        #[command(flatten)]
        setup: Setup,
        /// Also sweep churn, data size and network size, and draw the plots into this folder
        #[arg(long, value_name = "FOLDER")]
        plots: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Setup {
    /// How many peers to simulate [default: 1000 for routing, 6 for balance and joins, 8 for grants, 16 for churn and cube, 456 for views, else 256]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    peers: Option<u32>,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, default_value = "baton", value_parser = crate::common::overlays())]
    overlay: Kind,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(clap::Args)]
pub(crate) struct Churn {
    #[command(flatten)]
    setup: Setup,
    /// Run this many seeds, from --seed on
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=1_000_000))]
    seeds: u64,
    /// Only let this share of peers leave or return each minute [default: 1% above 64 peers]
    #[arg(long, value_parser = share)]
    rate: Option<f64>,
    /// Inject every kind of fault, often [default: up to 64 peers]
    #[arg(long, conflicts_with = "rate")]
    faults: bool,
    /// Simulated time [default: 2min with faults, else 10min]
    #[arg(long, value_parser = duration)]
    duration: Option<Duration>,
    /// Ping this many times more slowly than the daemon [default: 4 above 2000 peers, else 1]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100))]
    slowdown: Option<u32>,
    /// Start with an index of this policy: adaptive, range or full
    #[arg(long, value_name = "POLICY")]
    index: Option<Policy>,
    /// Start with a replicated and a central view
    #[arg(long)]
    views: bool,
    /// Overload the peers, so that this policy keeps moving the index's hot cells: ddmc or ddmd
    #[arg(long, value_name = "POLICY", requires = "index", conflicts_with = "rate")]
    balance: Option<trawl_placement::Policy>,
    /// Model connections and dials, between peers with this round trip
    #[arg(long, value_parser = duration, conflicts_with = "rate")]
    round_trip: Option<Duration>,
    /// Model them, with this share of the peers after the first two reached only through relays
    #[arg(long, value_name = "SHARE", value_parser = share, conflicts_with = "rate")]
    relayed: Option<f64>,
    /// Plant a bug, to see the oracle catch it
    #[arg(long, value_enum)]
    plant: Option<InjectedBug>,
}

#[derive(clap::Args)]
pub(crate) struct Workload {
    #[command(flatten)]
    setup: Setup,
    /// adaptive, range or full
    #[arg(long, default_value = "adaptive")]
    policy: Policy,
    /// The Zipf skew of the queries
    #[arg(long, default_value_t = 1.0, value_parser = up_to::<5>)]
    theta: f64,
    /// Queries a second in the whole network
    #[arg(long, default_value_t = 3.3, value_parser = up_to::<1000>)]
    query_rate: f64,
    /// Updates a second on each peer
    #[arg(long, default_value_t = 0.1, value_parser = up_to::<100>)]
    update_rate: f64,
    /// Peers that leave or return, a second
    #[arg(long, default_value_t = 0.001, value_parser = up_to::<1>)]
    churn_rate: f64,
    /// Orders on each peer
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000))]
    rows: u32,
    /// Simulated time before the measurement
    #[arg(long, default_value = "1000s", value_parser = duration)]
    warm_up: Duration,
    /// Simulated time that is measured
    #[arg(long, default_value = "1000s", value_parser = duration)]
    duration: Duration,
}

#[derive(clap::Args)]
pub(crate) struct Cube {
    #[command(flatten)]
    setup: Setup,
    #[arg(long, default_value = "dynamic", value_parser = ["static", "dynamic"])]
    policy: String,
    /// The Zipf skew of the work that is assigned at the start
    #[arg(long, default_value_t = 1.0, value_parser = up_to::<5>)]
    theta: f64,
    /// More rows make more partitions, which even out better
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..=2_000_000))]
    rows: u32,
    /// Workers that fail part of the way through
    #[arg(long, default_value_t = 0)]
    crashes: usize,
}

fn up_to<const MOST: u32>(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.0..=f64::from(MOST)).contains(number));
    number.ok_or_else(|| format!("give a number from 0 to {MOST}"))
}

pub(crate) fn run(scenario: &Scenario) -> Result<()> {
    match scenario {
        Scenario::Routing(setup) => routing(setup),
        Scenario::Churn(args) => churn(args),
        Scenario::Index(workload) => index(workload),
        Scenario::Pruning(args) => pruning::run(args),
        Scenario::Balance(args) => balance::run(args),
        Scenario::Cube(args) => cube(args),
        Scenario::Joins { setup, seeds } => joins(setup, *seeds),
        Scenario::Grants { setup, seeds, leak } => grants(setup, *seeds, *leak),
        Scenario::Views(args) => views::run(args),
        Scenario::Sweep { setup, plots } => sweep(setup, plots.as_deref()),
        Scenario::Sampling { setup, query_rate, index } => {
            ensure!((0.1..=200.0).contains(query_rate), "--query-rate takes a number from 0.1 to 200");
            let report = sim::sampling::run(
                setup.overlay,
                setup.peers.unwrap_or(256) as usize,
                *query_rate,
                *index,
                setup.seed,
            );
            print(setup, &report.map_err(|fault| anyhow!("seed {}: {fault}", setup.seed))?)
        }
    }
}

fn routing(setup: &Setup) -> Result<()> {
    let report = sim::routing::run(setup.overlay, setup.peers.unwrap_or(1000) as usize, setup.seed);
    let report = report.map_err(|fault| anyhow!("seed {}: {fault}", setup.seed))?;
    print(setup, &report)?;
    ensure!(
        report.failed_lookups + report.failed_broadcasts == 0,
        "seed {}: some requests went astray",
        setup.seed
    );
    Ok(())
}

fn churn(args: &Churn) -> Result<()> {
    let Setup { overlay, seed, .. } = args.setup;
    let peers = args.setup.peers.unwrap_or(16) as usize;
    let (round_trip, relayed_share) = (args.round_trip.unwrap_or_default(), args.relayed.unwrap_or_default());
    ensure!(round_trip <= LONGEST_ROUND_TRIP, "--round-trip may be 2 s at most");
    let topology = (args.round_trip.is_some() || args.relayed.is_some()).then_some(Topology {
        round_trip,
        relayed_share,
        slow_peer: None,
    });
    let has_faults = peers <= SMALL_NETWORK || args.faults || topology.is_some();
    let churn = args.rate.or((!has_faults).then_some(USUAL_CHURN));
    let duration = args.duration.unwrap_or(Duration::from_secs(if churn.is_some() { 600 } else { 120 }));
    ensure!(duration <= DAY, "--duration may be a day at most");
    let slowdown = args.slowdown.unwrap_or(if peers > LARGE_NETWORK { LARGE_SLOWDOWN } else { 1 });
    let seeds = (0..args.seeds).map(|offset| seed.wrapping_add(offset));
    let report = sim::churn::run(
        sim::churn::Setup {
            overlay,
            peers,
            duration,
            churn,
            slowdown,
            index: args.index,
            views: args.views,
            balance: args.balance,
            topology,
            bug: args.plant,
        },
        seeds,
    );
    print(&args.setup, &report)?;
    ensure!(report.faults.is_empty(), "{}", report.faults.join("\n"));
    Ok(())
}

fn index(workload: &Workload) -> Result<()> {
    let Workload { ref setup, policy, theta, query_rate, update_rate, churn_rate, rows, warm_up, duration } =
        *workload;
    let (peers, rows) = (setup.peers.unwrap_or(256) as usize, rows as usize);
    ensure!(peers * rows <= 20_000_000, "--peers times --rows may be 20 million at most");
    ensure!(
        duration.as_secs() > 0 && warm_up.max(duration) <= DAY,
        "--duration takes 1 s to a day, and --warm-up a day at most"
    );
    let report = sim::index::run(sim::index::Setup {
        overlay: setup.overlay,
        policy,
        peers,
        rows,
        theta,
        query_rate,
        update_rate,
        churn_rate,
        warm_up_seconds: warm_up.as_secs(),
        measured_seconds: duration.as_secs(),
        seed: setup.seed,
    });
    let report = report.map_err(|fault| anyhow!("seed {}: {fault}", setup.seed))?;
    print(setup, &report)?;
    ensure!(report.faults.is_empty(), "seed {}: {}", setup.seed, report.faults.join("\n"));
    Ok(())
}

fn joins(setup: &Setup, seeds: u64) -> Result<()> {
    let (peers, mut report) = (setup.peers.unwrap_or(6) as usize, sim::joins::Report::default());
    ensure!(peers <= 64, "each peer has a real database here; give at most 64 --peers");
    for seed in setup.seed..setup.seed.saturating_add(seeds) {
        let run = sim::joins::run(sim::joins::Setup { overlay: setup.overlay, peers, seed }, &mut report);
        run.map_err(|fault| anyhow!("seed {seed}: {fault:#}"))?;
    }
    print(setup, &report)
}

fn grants(setup: &Setup, seeds: u64, leaks: bool) -> Result<()> {
    let (peers, mut report) = (setup.peers.unwrap_or(8) as usize, sim::grants::Report::default());
    let (range, bug) = (sim::grants::PEERS, leaks.then_some(sim::InjectedBug::TrustedRelay));
    ensure!(range.contains(&peers), "give {} to {} --peers", range.start(), range.end());
    for seed in setup.seed..setup.seed.saturating_add(seeds) {
        let run =
            sim::grants::run(sim::grants::Setup { overlay: setup.overlay, peers, seed, bug }, &mut report);
        run.map_err(|fault| anyhow!("seed {seed}: {fault:#}"))?;
    }
    print(setup, &report)
}

fn cube(Cube { setup, policy, theta, rows, crashes }: &Cube) -> Result<()> {
    let (&Setup { overlay, seed, .. }, workers) = (setup, setup.peers.unwrap_or(16) as usize);
    ensure!(workers <= MAX_WORKERS, "a cube has {MAX_WORKERS} workers at most; lower --peers");
    ensure!(*crashes < workers, "--crashes must leave the coordinator; give fewer than --peers");
    let policy = if policy == "static" { Balancing::Static } else { Balancing::Dynamic };
    let report = sim::cube::run(sim::cube::Setup {
        overlay,
        policy,
        workers,
        rows: *rows as usize,
        theta: *theta,
        crashes: *crashes,
        seed,
    })?;
    print(setup, &report)?;
    ensure!(report.wrong_groups == 0, "seed {seed}: the cube differs from SQLite's");
    Ok(())
}

fn sweep(setup: &Setup, plots: Option<&Path>) -> Result<()> {
    ensure!(setup.peers.is_none(), "the sweep chooses its own sizes; leave out --peers");
    let grid = sim::sweep::run(setup.overlay, setup.seed, plots, |report, done, all| {
        let sim::index::Setup { policy, theta, query_rate, update_rate, .. } = report.setup;
        note(format_args!(
            "{done} of {all}: {}, skew {theta}, {query_rate} queries, {update_rate} updates: {:.1} messages",
            policy.name(),
            report.messages_per_peer_minute
        ))
    })?;
    let three =
        |figures: [f64; 3], unit: f64| figures.map(|figure| format!("{:.0}", figure / unit)).join(" / ");
    let rows = grid.iter().map(|point| {
        [
            point.theta.to_string(),
            point.query_rate.to_string(),
            point.update_rate.to_string(),
            three(point.messages, 1.0),
            three(point.bytes, 1024.0),
            format!("{:.2}", point.ratio),
            format!("{:.3}", point.index_only_share),
            point.hot_after_seconds.map_or_else(|| "never".to_owned(), |seconds| format!("{seconds:.1} s")),
        ]
    });
    let header = [
        "skew",
        "queries",
        "updates",
        "messages: adaptive / full / range",
        "KiB",
        "ratio",
        "no owner",
        "hot after",
    ];
    setup.format.print(&serde_json::json!({ "grid": grid }), |out| text_table(out, header, rows))
}

fn print(setup: &Setup, report: &impl Serialize) -> Result<()> {
    let figures: serde_json::Map<String, Value> = serde_json::from_str(&serde_json::to_string(report)?)?;
    let show = |value: &Value| match value {
        Value::Array(_) => None,
        Value::String(text) => Some(text.clone()),
        real if real.is_f64() => {
            Some(format!("{:.5}", real.as_f64()?).trim_end_matches('0').trim_end_matches('.').to_owned())
        }
        other => Some(other.to_string()),
    };
    let lines: Vec<(&str, String)> =
        figures.iter().filter_map(|(name, value)| Some((name.as_str(), show(value)?))).collect();
    setup.format.print(report, |out| fields(out, &lines))
}
