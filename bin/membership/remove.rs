//! `trawl leave` and `trawl forget`.

use anyhow::Result;
use trawl::Client;
use trawl::api::RemoveRequest;

use crate::common::FormatFlag;
use crate::output::{printable, warn};

/// Its identity is refused from then on. Its database is left as it is.
#[derive(clap::Args)]
pub(crate) struct Leave {
    /// Leave even if no other peer can be told
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: FormatFlag,
}

/// Answers stop naming it as missing, and its identity is refused from then on.
#[derive(clap::Args)]
pub(crate) struct Forget {
    /// The owner's name or id
    name: String,
    /// Forget it even if it is online
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn leave(client: &Client, args: &Leave) -> Result<()> {
    remove(client, &RemoveRequest { name: None, force: args.force }, &args.format)
}

pub(crate) fn forget(client: &Client, args: &Forget) -> Result<()> {
    remove(client, &RemoveRequest { name: Some(args.name.clone()), force: args.force }, &args.format)
}

fn remove(client: &Client, request: &RemoveRequest, format: &FormatFlag) -> Result<()> {
    let removed = client.remove(request)?;
    warn(&removed.warnings);
    format
        .print(&removed, |out| writeln!(out, "{} is no longer part of the network", printable(&removed.name)))
}
