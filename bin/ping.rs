use anyhow::{Result, ensure};
use trawl::Client;
use trawl::api::Connection;

use crate::common::FormatFlag;
use crate::output::printable;

/// Dials it if need be, and measures the round trip afresh. Exits with 1 if it is not reached.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name or an id from `trawl peers`
    name: String,
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let ping = client.ping(&args.name)?;
    let is_reached = ping.connection.reach.is_some();
    args.format.print(&ping, |out| {
        if !is_reached {
            return ping.tried.iter().try_for_each(|line| writeln!(out, "{}", printable(line)));
        }
        let version = ping.version.as_ref().map(|version| format!(", trawl {version}")).unwrap_or_default();
        let (reach, round_trip) = (describe_reach(&ping.connection), describe_round_trip(&ping.connection));
        writeln!(out, "{}", printable(&format!("{}: {reach}, round trip {round_trip}{version}", ping.name)))
    })?;
    ensure!(is_reached, "cannot reach {}", printable(&ping.name));
    Ok(())
}

/// `direct over tcp`, `relayed by hub`, or nothing.
pub(crate) fn describe_reach(connection: &Connection) -> String {
    let relayed = connection.relay.as_ref().map(|relay| format!("relayed by {relay}"));
    let direct = connection.transport.as_ref().map(|transport| format!("direct over {transport}"));
    relayed.or(direct).unwrap_or_default()
}

pub(crate) fn describe_round_trip(connection: &Connection) -> String {
    connection.round_trip_ms.map(|ms| format!("{ms:.*} ms", usize::from(ms < 10.0))).unwrap_or_default()
}
