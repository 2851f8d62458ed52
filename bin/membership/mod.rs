//! The commands that let members in and take them out.

mod invite;
mod member;
mod remove;

use anyhow::Result;
use trawl::Client;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a ticket with which a new peer can join, or list or revoke tickets
    ///
    /// Keep a ticket secret. Without flags, whoever has it can join as an admin, until `trawl network lock`.
    Invite(invite::Args),
    /// Change a member's role or groups
    #[command(subcommand)]
    Member(member::Command),
    /// Decide who may join
    #[command(subcommand)]
    Network(invite::Network),
    /// Take this peer out of the network for good
    Leave(remove::Leave),
    /// Take another member out of the network for good
    Forget(remove::Forget),
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Invite(args) => invite::run(client, args),
        Command::Member(command) => member::run(client, command),
        Command::Network(invite::Network::Lock(format)) => invite::lock(client, &format),
        Command::Leave(args) => remove::leave(client, &args),
        Command::Forget(args) => remove::forget(client, &args),
    }
}
