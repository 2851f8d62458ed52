use anyhow::Result;
use trawl::Client;

use crate::common::FormatFlag;
use crate::output::warn;

/// The ticket holds the network's key: whoever has it can join and query every shared table.
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let invite = client.detailed_invite()?;
    args.format.print(&invite, |out| writeln!(out, "{}", invite.ticket))?;
    warn(&invite.warnings);
    Ok(())
}
