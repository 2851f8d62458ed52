//! `view estimate` and `view advise`.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use trawl::Client;
use trawl::api::{AdviceRequest, Caps, EstimateRequest};
use trawl_sql::split_statements;

use super::report::{describe_advice, describe_estimate};
use crate::common::FormatFlag;
use crate::output::warn;

const MAX_FILE_BYTES: u64 = 8 << 20;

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
    suppose.format.print(&estimate, |out| describe_estimate(out, &estimate))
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

fn read_queries(path: &Path) -> Result<Vec<String>> {
    let script = io::read_to_string(io::Read::take(std::fs::File::open(path)?, MAX_FILE_BYTES + 1))?;
    ensure!(script.len() as u64 <= MAX_FILE_BYTES, "it may take {} MiB", MAX_FILE_BYTES >> 20);
    let (statements, rest) = split_statements(script.trim_start_matches('\u{feff}'));
    let queries: Vec<String> =
        statements.into_iter().chain(Some(rest).filter(|rest| !rest.is_empty())).map(str::to_owned).collect();
    ensure!(!queries.is_empty(), "it has none; end each SELECT with a semicolon");
    Ok(queries)
}
