use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use trawl::Client;
use trawl::api::{AuditKind, AuditRequest};

use crate::common::{FormatFlag, asker, duration, local_time, subject};
use crate::output::{text_table, warn};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only entries of at most this age, such as 10min or 1d
    #[arg(long, value_name = "AGE", value_parser = duration)]
    since: Option<Duration>,
    /// Only those of this peer or user
    #[arg(long, value_name = "NAME")]
    asker: Option<String>,
    /// Only those of this kind
    #[arg(long, value_parser = kinds())]
    kind: Option<AuditKind>,
    /// How many of the newest to show [default: 1000]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    format: FormatFlag,
}

fn kinds() -> impl TypedValueParser<Value = AuditKind> {
    PossibleValuesParser::new(AuditKind::ALL.map(AuditKind::name))
        .try_map(|name| serde_json::from_value::<AuditKind>(name.into()))
}

pub(crate) fn run(client: &Client, args: Args) -> Result<()> {
    let mut request = AuditRequest::default();
    request.since_ms = args.since.map(|age| age.as_millis().try_into().unwrap_or(u64::MAX));
    (request.asker, request.kind, request.limit) = (args.asker, args.kind, args.limit);
    let log = client.audit_log(&request)?;
    let rows = log.entries.iter().map(|entry| {
        let what = entry.detail.iter().cloned().chain([subject(entry.sql.as_deref(), &entry.tables)]);
        [
            local_time(entry.at as u64),
            asker(&entry.asker, entry.user.as_deref()),
            entry.kind.name().to_owned(),
            entry.rows.map(|rows| rows.to_string()).unwrap_or_default(),
            what.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(": "),
        ]
    });
    args.format.print(&log, |out| match log.entries.len() {
        0 => writeln!(out, "no entries"),
        _ => text_table(out, ["at", "asker", "kind", "rows", "what"], rows),
    })?;
    warn(&log.warnings);
    Ok(())
}
