use anyhow::{Result, ensure};
use clap::value_parser;
use trawl_replica::views::MAX_COPIES;
use trawl_testnet::sim::views::{self, CAPS, Configuration, Run};

use super::Setup;
use crate::output::{note, text_table};

/// The paper's.
const PEERS: u32 = 456;
const MAX_PEERS: u32 = 2000;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    setup: Setup,
    /// Which of the paper's views: 1 for all packets, 2 for those of privileged ports, 3 for those of file sharing
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u8).range(1..=3))]
    view: u8,
    #[arg(long, default_value = "replicated", value_parser = ["replicated", "central"])]
    mode: String,
    /// What each peer may send, in kbit/s, or 0 for no cap
    #[arg(long, value_name = "KBPS", default_value_t = 1000)]
    cap: u32,
    /// Of a replicated view
    #[arg(long, default_value_t = MAX_COPIES, value_parser = value_parser!(u8).range(1..=i64::from(MAX_COPIES)))]
    copies: u8,
    /// Run each view in both modes under each of the paper's caps
    #[arg(long, conflicts_with_all = ["view", "mode", "cap"])]
    all: bool,
}

pub(super) fn run(Args { setup, view, mode, cap, copies, all }: &Args) -> Result<()> {
    let peers = setup.peers.unwrap_or(PEERS);
    ensure!((2..=MAX_PEERS).contains(&peers), "--peers takes 2 to {MAX_PEERS} here");
    let configurations: Vec<Configuration> = if *all {
        let each_cap = |(copies, view)| CAPS.map(|cap_kbps| Configuration { view, copies, cap_kbps });
        [0, *copies]
            .into_iter()
            .flat_map(|copies| (1..=3).map(move |view| (copies, view)))
            .flat_map(each_cap)
            .collect()
    } else {
        let copies = if mode == "central" { 0 } else { *copies };
        vec![Configuration { view: usize::from(*view), copies, cap_kbps: Some(*cap).filter(|cap| *cap > 0) }]
    };
    let progress =
        |run: &Run| all.then(|| note(format_args!("done: {}", row(run)[..3].join(", ")))).unwrap_or(());
    let report = views::run(peers as usize, setup.seed, &configurations, progress)?;
    setup.format.print(&report, |out| {
        writeln!(out, "{peers} peers on synthetic traces, {:.0}% offline. Figures are predicted / measured.\n", 100.0 * report.offline_share)?;
        let header = ["view", "mode", "cap", "mean kbit/s", "5th", "95th", "new rows available", "without the view", "all rows counted"];
        text_table(out, header, report.runs.iter().map(row))?;
        let (bandwidth, availability) = (100.0 * report.bandwidth_error, 100.0 * report.availability_error);
        writeln!(out, "\nlargest errors: {bandwidth:.1}% of the mean bandwidth, {availability:.1} points of availability")
    })?;
    ensure!(
        report.runs.iter().all(|run| run.cap_used <= 1.0),
        "seed {}: a peer sent more than its cap",
        setup.seed
    );
    Ok(())
}

fn row(
    Run {
        configuration: Configuration { view, copies, cap_kbps },
        predicted,
        measured,
        availability_without,
        ..
    }: &Run,
) -> [String; 9] {
    let kbps = |at: usize| format!("{:.0} / {:.0}", predicted.kbps[at], measured.kbps[at]);
    let shares =
        |predicted: f64, measured: f64| format!("{:.1}% / {:.1}%", 100.0 * predicted, 100.0 * measured);
    [
        format!("v{view}"),
        if *copies == 0 { "central".to_owned() } else { format!("{copies} copies") },
        cap_kbps.map_or_else(|| "none".to_owned(), |kbps| format!("{kbps} kbit/s")),
        kbps(0),
        kbps(1),
        kbps(2),
        shares(predicted.availability[0], measured.availability[0]),
        format!("{:.1}%", 100.0 * availability_without),
        shares(predicted.answerable, measured.answerable),
    ]
}
