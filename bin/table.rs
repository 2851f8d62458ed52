use anyhow::Result;
use trawl::Client;

use crate::common::FormatFlag;
use crate::output::{printable, warn};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Let only these owners share a table, so that no other's absence makes its answers partial
    Owners {
        table: String,
        /// All its owners, in the place of any that were named before
        #[arg(value_name = "NAME", required_unless_present = "all")]
        owners: Vec<String>,
        /// Let any member share it again
        #[arg(long, conflicts_with = "owners")]
        all: bool,
        #[command(flatten)]
        format: FormatFlag,
    },
}

pub(crate) fn run(client: &Client, Command::Owners { table, owners, all, format }: Command) -> Result<()> {
    let reply = client.set_table_owners(&table, (!all).then_some(&owners[..]))?;
    warn(&reply.warnings);
    let who =
        reply.owners.as_ref().map_or("any member".to_owned(), |names| format!("only {}", names.join(", ")));
    format.print(&reply, |out| writeln!(out, "{} may share {}", printable(&who), printable(&reply.table)))
}
