use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use serde::Serialize;
use trawl_model::Random;
use trawl_placement::decluster::{self, Problem, Quality, read_hmetis};

use crate::common::{FormatFlag, counted, share};
use crate::output::{note, text_table};

const MAX_FILE_BYTES: u64 = 1 << 30;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// An hMETIS hypergraph, with a hyperedge for each query, or - for standard input
    file: PathBuf,
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u16).range(1..=1024))]
    parts: u16,
    /// How far a part may exceed an even share
    #[arg(long, default_value = "0.10", value_parser = share)]
    imbalance: f64,
    #[arg(long, value_enum, default_value_t = Method::Annealed)]
    method: Method,
    /// Adapt this earlier result, moving few items. Items beyond its end, or on a line with -, are new
    #[arg(long, value_name = "FILE", conflicts_with_all = ["method", "compare"])]
    from: Option<PathBuf>,
    /// Print how well each method does, rather than the parts
    #[arg(long, conflicts_with = "method")]
    compare: bool,
    /// The same seed gives the same result
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Method {
    RoundRobin,
    Similarity,
    Hypergraph,
    Annealed,
}

#[derive(Serialize)]
struct Outcome {
    /// `None` if an earlier result was adapted.
    method: Option<Method>,
    response: f64,
    overhead: f64,
    imbalance: f64,
    seconds: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    parts: Option<Vec<usize>>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let problem = read(&args.file)
        .and_then(|text| Ok(read_hmetis(&text)?))
        .with_context(|| format!("cannot read {}", args.file.display()))?;
    if args.compare {
        return compare(args, &problem);
    }
    let earlier = args
        .from
        .as_ref()
        .map(|path| read_parts(path, &problem).with_context(|| format!("cannot read {}", path.display())))
        .transpose()?;
    let outcome = solve(args, &problem, args.method, earlier.as_deref())?;
    let parts = outcome.parts.as_deref().unwrap_or_default();
    args.format.print(&outcome, |out| {
        let mut out = BufWriter::new(out);
        parts.iter().try_for_each(|part| writeln!(out, "{part}")).and_then(|()| out.flush())
    })?;
    let moved = earlier.map(|earlier| {
        earlier.iter().zip(parts).filter(|(before, now)| before.is_some_and(|before| before != **now)).count()
    });
    note(format_args!(
        "{} in {}: a query takes {:.3} on its busiest part, {:.3} over the ideal; the largest part is {:.1}% over an even share{}",
        counted(problem.items(), "item"),
        counted(args.parts, "part"),
        outcome.response,
        outcome.overhead,
        100.0 * outcome.imbalance,
        moved.map_or_else(String::new, |moved| format!("; {} moved", counted(moved, "item")))
    ));
    Ok(())
}

fn solve(
    args: &Args,
    problem: &Problem,
    method: Method,
    earlier: Option<&[Option<usize>]>,
) -> Result<Outcome> {
    let (limits, began) = (problem.even_limits(args.parts.into(), args.imbalance), Instant::now());
    let chosen = match method {
        Method::RoundRobin => decluster::Method::RoundRobin,
        Method::Similarity => decluster::Method::Similarity,
        Method::Hypergraph => decluster::Method::Hypergraph,
        Method::Annealed => decluster::Method::Annealed,
    };
    let parts = match earlier {
        Some(earlier) => decluster::adapt(problem, &limits, earlier),
        None => decluster::decluster(problem, &limits, chosen, &mut Random::seed_from_u64(args.seed)),
    }?;
    let (seconds, Quality { response, ideal, imbalance }) =
        (began.elapsed().as_secs_f64(), decluster::quality(problem, limits.len(), &parts));
    Ok(Outcome {
        method: earlier.is_none().then_some(method),
        response,
        overhead: response - ideal,
        imbalance,
        seconds,
        parts: Some(parts),
    })
}

fn compare(args: &Args, problem: &Problem) -> Result<()> {
    let methods = <Method as clap::ValueEnum>::value_variants();
    let outcomes = methods
        .iter()
        .map(|method| Ok(Outcome { parts: None, ..solve(args, problem, *method, None)? }))
        .collect::<Result<Vec<_>>>()?;
    let rows = methods.iter().zip(&outcomes).map(
        |(method, Outcome { response, overhead, imbalance, seconds, .. })| {
            let name = clap::ValueEnum::to_possible_value(method)
                .map(|value| value.get_name().to_owned())
                .unwrap_or_default();
            [
                name,
                format!("{response:.3}"),
                format!("{overhead:.3}"),
                format!("{:.1}%", 100.0 * imbalance),
                format!("{seconds:.2} s"),
            ]
        },
    );
    args.format.print(&serde_json::json!({ "methods": outcomes }), |out| {
        text_table(out, ["method", "response", "overhead", "imbalance", "time"], rows)
    })
}

fn read(path: &Path) -> Result<String> {
    let file: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it may take {} GiB", MAX_FILE_BYTES >> 30);
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn read_parts(path: &Path, problem: &Problem) -> Result<Vec<Option<usize>>> {
    let part = |(number, line): (usize, &str)| {
        ensure!(
            number <= problem.items(),
            "line {number}: there are only {}; remove the lines of those that have gone",
            counted(problem.items(), "item")
        );
        Some(line.trim())
            .filter(|line| *line != "-")
            .map(str::parse)
            .transpose()
            .ok()
            .with_context(|| format!("line {number}: write a part's number, or - for a new item"))
    };
    (1..).zip(read(path)?.trim_end().lines()).map(part).collect()
}
