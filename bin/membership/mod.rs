//! The commands that let members in and take them out.

mod invite;
mod remove;

use anyhow::Result;
use trawl::Client;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a ticket with which a new peer can join
    Invite(invite::Args),
    /// Take this peer out of the network for good
    Leave(remove::Leave),
    /// Take a dead owner out of the network for good
    Forget(remove::Forget),
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Invite(args) => invite::run(client, &args),
        Command::Leave(args) => remove::leave(client, &args),
        Command::Forget(args) => remove::forget(client, &args),
    }
}
