//! `view estimate` and `view advise`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use trawl::Client;
use trawl::api::{
    AdviceRequest, Caps, DEFAULT_COPIES, EstimateRequest, ModeEstimate, Series, ViewAdvice, ViewEstimate,
    ViewMode,
};
use trawl_sql::split_statements;

use crate::common::FormatFlag;
use crate::output::{printable, size, text_table, warn};

/// Each stands for two hours.
const PLOT_COLUMNS: usize = 84;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const LABEL_WIDTH: usize = 25;
const MAX_FILE_BYTES: u64 = 8 << 20;

/// How a series' figures are written.
type Unit = fn(f64) -> String;

#[derive(clap::Args)]
pub(crate) struct Estimate {
    /// The statement of a central view on this peer; repeat for more
    #[arg(long, value_name = "SQL")]
    central: Vec<String>,
    /// The statement of a replicated view; repeat for more
    #[arg(long, value_name = "SQL")]
    replicated: Vec<String>,
    /// Leave out the views that there are already, which share the same caps
    #[arg(long)]
    alone: bool,
    #[command(flatten)]
    suppose: Suppose,
}

#[derive(clap::Args)]
pub(crate) struct Advise {
    /// Advise on the queries in this file, rather than on those that the peers have logged
    #[arg(long, value_name = "FILE")]
    queries: Option<PathBuf>,
    /// The most views to suggest [default: 4]
    #[arg(long, value_name = "N")]
    max_views: Option<u8>,
    #[command(flatten)]
    suppose: Suppose,
}

#[derive(clap::Args)]
struct Suppose {
    /// Copies of each replicated view [default: 3]
    #[arg(long, value_name = "N")]
    copies: Option<u8>,
    /// Suppose that every owner may send this many KiB a second [default: each one's own cap]
    #[arg(long, value_name = "KIB", value_parser = kibibytes)]
    bandwidth_cap: Option<u64>,
    /// Suppose that the central store may take in this many KiB a second [default: this peer's cap]
    #[arg(long, value_name = "KIB", value_parser = kibibytes)]
    inbound_cap: Option<u64>,
    #[command(flatten)]
    format: FormatFlag,
}

fn kibibytes(text: &str) -> Result<u64, &'static str> {
    let number = text.parse::<f64>().ok().filter(|number| (0.0..=f64::from(u32::MAX)).contains(number));
    number.map(|number| (number * 1024.0) as u64).ok_or("write it like 128 or 0.5")
}

impl Suppose {
    fn caps(&self) -> Caps {
        Caps { copies: self.copies, bandwidth_cap: self.bandwidth_cap, inbound_cap: self.inbound_cap }
    }
}

pub(super) fn estimate(
    client: &Client,
    Estimate { central, replicated, alone, suppose }: Estimate,
) -> Result<()> {
    let estimate =
        client.estimate_views(&EstimateRequest { central, replicated, alone, caps: suppose.caps() })?;
    warn(&estimate.warnings);
    suppose.format.print(&estimate, |out| describe(out, &estimate))
}

pub(super) fn advise(client: &Client, Advise { queries, max_views, suppose }: Advise) -> Result<()> {
    let queries = queries.map(|path| {
        read_queries(&path).with_context(|| format!("cannot read the queries in {}", path.display()))
    });
    let advice = client.advise_views(&AdviceRequest {
        queries: queries.transpose()?.unwrap_or_default(),
        max_views,
        caps: suppose.caps(),
    })?;
    advice.estimate.iter().for_each(|estimate| warn(&estimate.warnings));
    suppose.format.print(&advice, |out| describe_advice(out, &advice))
}

fn read_queries(path: &std::path::Path) -> Result<Vec<String>> {
    let script = io::read_to_string(io::Read::take(std::fs::File::open(path)?, MAX_FILE_BYTES + 1))?;
    ensure!(script.len() as u64 <= MAX_FILE_BYTES, "it may take {} MiB", MAX_FILE_BYTES >> 20);
    let (statements, rest) = split_statements(script.trim_start_matches('\u{feff}'));
    let queries: Vec<String> =
        statements.into_iter().chain(Some(rest).filter(|rest| !rest.is_empty())).map(str::to_owned).collect();
    ensure!(!queries.is_empty(), "it has none; end each SELECT with a semicolon");
    Ok(queries)
}

fn describe_advice(out: &mut dyn Write, advice: &ViewAdvice) -> io::Result<()> {
    let ViewAdvice { queries, covered_now, covered, views, estimate } = advice;
    let Some(estimate) = estimate else {
        return writeln!(
            out,
            "{}",
            match queries {
                0 => "no query has been logged that a view could cover; ask some, or give --queries",
                _ if covered_now == queries => "the views that there are cover every query",
                _ =>
                    "no further view has rows and fits the budgets; try a higher --bandwidth-cap or --inbound-cap",
            }
        );
    };
    for view in views {
        let mode = match view.mode {
            ViewMode::Central => "central".to_owned(),
            ViewMode::Replicated if view.copies == DEFAULT_COPIES => "replicated".to_owned(),
            ViewMode::Replicated => format!("replicated --copies {}", view.copies),
        };
        writeln!(out, "# covers {} of the {queries} queries", view.queries)?;
        writeln!(out, "trawl view add {} --mode {mode} {}", view.name, for_shell(&printable(&view.sql)))?;
    }
    writeln!(
        out,
        "\nViews would then cover {covered} of the {queries} queries, and cover {covered_now} now.\n"
    )?;
    describe(out, estimate)
}

fn for_shell(text: &str) -> String {
    if text.contains(['"', '$', '`', '\\', '!']) {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else {
        format!("\"{text}\"")
    }
}

fn describe(out: &mut dyn Write, estimate: &ViewEstimate) -> io::Result<()> {
    let modes = [("central", &estimate.central), ("replicated", &estimate.replicated)];
    let modes: Vec<(&str, &ModeEstimate)> =
        modes.into_iter().filter_map(|(name, mode)| Some((name, mode.as_ref()?))).collect();
    let (rate, share): (Unit, Unit) = (|bytes| size(bytes) + "/s", precise_percent);
    let mut series: Vec<(String, &Series, Unit)> = Vec::new();
    for (name, mode) in modes.iter().filter(|_| estimate.feasible.is_some()) {
        series.push((format!("{name} bandwidth"), &mode.bandwidth, rate));
        series.extend(mode.availability.iter().map(|week| (format!("{name} availability"), week, share)));
    }
    if !series.is_empty() {
        let rows = series.iter().map(|(name, week, show)| {
            [name.clone(), show(week.mean), show(week.p5), show(week.p95), show(week.peak)]
        });
        text_table(out, ["new rows", "mean", "5th percentile", "95th", "peak"], rows)?;
        writeln!(out, "\n{:LABEL_WIDTH$}{}", "", weekdays(estimate))?;
        series.iter().try_for_each(|(name, week, _)| writeln!(out, "{name:LABEL_WIDTH$}{}", plot(week)))?;
        writeln!(out)?;
    }
    for (name, mode) in modes {
        write!(out, "{name}: {} sent once, for the rows that are there", size(mode.history_bytes as f64))?;
        if let Some((without, with)) =
            mode.answerable_without.zip(mode.answerable).filter(|_| estimate.feasible.is_some())
        {
            write!(out, "; queries would count {} of the rows, rather than {}", share(with), share(without))?;
        }
        writeln!(out)?;
    }
    match estimate.feasible {
        Some(true) => writeln!(out, "feasible"),
        Some(false) => writeln!(out, "not feasible: {}", estimate.obstacles.join("; ")),
        None => {
            writeln!(out, "history is too short to say what new rows will cost, or whether that is feasible")
        }
    }
}

/// Never rounded up to 100%.
fn precise_percent(share: f64) -> String {
    format!("{:.1}%", if share < 0.999_999 { (share * 100.0).min(99.9) } else { 100.0 })
}

/// From zero to the peak.
fn plot(series: &Series) -> String {
    let means = series
        .week
        .chunks(series.week.len().div_ceil(PLOT_COLUMNS).max(1))
        .map(|steps| steps.iter().sum::<f64>() / steps.len() as f64);
    let (means, top): (Vec<f64>, f64) = (means.clone().collect(), means.fold(f64::MIN_POSITIVE, f64::max));
    means.iter().map(|mean| BARS[((mean / top * 7.0).round() as usize).min(7)]).collect()
}

/// Each day's name, over the column in which it begins.
fn weekdays(estimate: &ViewEstimate) -> String {
    let day = |column: usize| {
        let second = estimate.starts_at.saturating_add(column as u64 * 7200);
        let time = Timestamp::from_second(second.try_into().unwrap_or(0)).unwrap_or_default();
        time.to_zoned_datetime(TimeZone::system()).strftime("%a").to_string()
    };
    let starts = (1..PLOT_COLUMNS - 2).filter(|column| day(*column) != day(column - 1));
    starts.fold(String::new(), |line, column| format!("{line:column$}{}", day(column)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_week_is_summed_up_and_plotted() {
        let series =
            Series::from((0..2016).map(|step| if step < 504 { 70.0 } else { 10.0 }).collect::<Vec<f64>>());
        assert_eq!((series.mean, series.p5, series.p95), (25.0, 10.0, 70.0));
        assert_eq!(plot(&series), "█".repeat(21) + &"▂".repeat(63));
    }

    #[test]
    fn an_advised_statement_stays_one_word_to_the_shell() {
        assert_eq!(for_shell("a = 'x'"), r#""a = 'x'""#);
        assert_eq!(for_shell("a = '$(x)'"), r"'a = '\''$(x)'\'''");
    }
}
