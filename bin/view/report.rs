//! Estimates and advice, as people read them.

use std::io::{self, Write};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use trawl::api::{DEFAULT_COPIES, ModeEstimate, Series, ViewAdvice, ViewEstimate, ViewMode};

use crate::output::{printable, size, text_table};

/// Each stands for two hours.
const PLOT_COLUMNS: usize = 84;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const LABEL_WIDTH: usize = 25;

/// How a series' figures are written.
type Unit = fn(f64) -> String;

pub(super) fn describe_advice(out: &mut dyn Write, advice: &ViewAdvice) -> io::Result<()> {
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
    describe_estimate(out, estimate)
}

fn for_shell(text: &str) -> String {
    if text.contains(['"', '$', '`', '\\', '!']) {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else {
        format!("\"{text}\"")
    }
}

pub(super) fn describe_estimate(out: &mut dyn Write, estimate: &ViewEstimate) -> io::Result<()> {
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
        text_table(out, ["new rows and upkeep", "mean", "5th percentile", "95th", "peak"], rows)?;
        writeln!(out, "\n{:LABEL_WIDTH$}{}", "", weekdays(estimate))?;
        series.iter().try_for_each(|(name, week, _)| writeln!(out, "{name:LABEL_WIDTH$}{}", plot(week)))?;
        writeln!(out)?;
    }
    for (name, mode) in modes {
        let week = size(mode.bandwidth.week.iter().sum::<f64>() * estimate.step_s as f64);
        let what = if estimate.feasible.is_some() { "new rows and upkeep" } else { "upkeep alone" };
        let once = size(mode.history_bytes as f64);
        write!(out, "{name}: {week} a week for {what}, and {once} sent once, for the rows that are there")?;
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
