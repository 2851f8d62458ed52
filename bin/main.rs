//! The `trawl` command. Each subcommand has a file of its own.

mod activity;
mod audit;
mod balance;
mod bench;
mod common;
mod console;
mod decluster;
mod follow;
mod grant;
mod import;
mod index;
mod key;
mod manuals;
mod membership;
mod output;
mod peers;
mod ping;
mod query;
mod route;
mod schema;
mod serve;
mod share;
mod shell;
mod sim;
mod status;
mod table;
mod testnet;
mod user;
mod view;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use trawl::Folder;

/// One SQL query over many peers' SQLite files, with no server.
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 wrong usage, 3 the answer is partial.")]
struct Cli {
    /// The peer's folder [default: the platform's data folder]
    #[arg(long, global = true, env = "TRAWL_DIR", display_order = 100)]
    dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a peer
    Serve(serve::Args),
    /// Run SQL across all owners, or write to this peer's own database
    Query(query::Args),
    /// Open the web console, signed in
    Console(console::Args),
    /// List, read and cancel followed queries, which wait for missing owners
    #[command(subcommand)]
    Follow(follow::Command),
    /// Load a CSV, JSON or xlsx file into one of this peer's tables
    Import(import::Args),
    /// Let queries see one of this peer's tables, views or full-text tables
    Share(share::Share),
    /// Withdraw one of this peer's tables
    Unshare(share::Unshare),
    #[command(flatten)]
    Grant(grant::Command),
    /// Show the network's tables, and which owners differ
    Schema(schema::Args),
    /// Say which owners may share a table
    #[command(subcommand)]
    Table(table::Command),
    /// Add, suggest, list and drop owner keys: ids that mean something only to their owner
    #[command(subcommand)]
    Key(key::Command),
    /// Add, list and drop indexes, which skip the owners that cannot match
    #[command(subcommand)]
    Index(index::Command),
    /// Add, price, list and drop views: copies that are read while an owner is offline, or named statements
    #[command(subcommand)]
    View(view::Command),
    /// Show each peer's load, the planned and the recent moves of hot cells, and tune or start them
    Balance(balance::Args),
    /// Show this peer's state and the network's tables
    Status(status::Args),
    /// List every owner that has joined, online or not
    Peers(peers::Args),
    /// Show how this peer reaches another, or what it tried
    Ping(ping::Args),
    #[command(flatten)]
    Membership(membership::Command),
    /// Add, list and remove this peer's users, each with a token of its own
    #[command(subcommand)]
    User(user::Command),
    /// Show what runs on this peer, for whom and at what cost, or end it
    Activity(activity::Args),
    /// Show who has read this owner's rows, what was refused, and changes of members, users and grants
    Audit(audit::Args),
    /// Find the peers that hold a key, or a range of keys, in the overlay
    Route(route::Args),
    /// Spread a hypergraph's items over parts, so that each query finds its items evenly among them
    Decluster(decluster::Args),
    /// Run many real peers on this machine
    #[command(subcommand)]
    Testnet(testnet::Command),
    /// Compare real peers with SQLite, PostgreSQL and DuckDB on TPC-H orders
    Bench(bench::Args),
    /// Run the protocol on simulated time
    #[command(subcommand)]
    Sim(sim::Scenario),
    /// Print a script with which a shell completes trawl's commands
    Completions(manuals::Completions),
    /// Print the man page
    Man(manuals::Man),
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        // The reader of the output has had enough, as `head` does.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::FAILURE;
        }
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run(Cli { dir, command }: Cli) -> Result<ExitCode> {
    let folder = || dir.clone().map_or_else(Folder::platform_default, |dir| Ok(Folder::new(dir)));
    let client = || common::connect(&folder()?);
    match command {
        Command::Query(args) => return query::run(&client()?, &args),
        Command::Follow(command) => return follow::run(&client()?, &command),
        Command::Serve(args) => return serve::run(&folder()?, args),
        Command::Membership(command) => membership::run(&client()?, command)?,
        Command::Import(args) => import::run(&client()?, &args)?,
        Command::Share(args) => share::share(&client()?, &args)?,
        Command::Unshare(args) => share::unshare(&client()?, &args)?,
        Command::Grant(command) => grant::run(&client()?, command)?,
        Command::Schema(args) => schema::run(&client()?, &args)?,
        Command::Table(command) => table::run(&client()?, command)?,
        Command::Key(command) => key::run(&client()?, command)?,
        Command::Index(command) => index::run(&client()?, command)?,
        Command::View(command) => view::run(&client()?, command)?,
        Command::Balance(args) => balance::run(&client()?, &args)?,
        Command::Status(args) => status::run(&client()?, &args)?,
        Command::Peers(args) => peers::run(&client()?, &args)?,
        Command::Ping(args) => ping::run(&client()?, &args)?,
        Command::User(command) => user::run(&client()?, command)?,
        Command::Activity(args) => activity::run(&client()?, args)?,
        Command::Audit(args) => audit::run(&client()?, args)?,
        Command::Route(args) => route::run(&client()?, &args)?,
        Command::Decluster(args) => decluster::run(&args)?,
        Command::Testnet(command) => testnet::run(&folder()?, command)?,
        Command::Bench(args) => bench::run(&folder()?, &args)?,
        Command::Sim(scenario) => sim::run(&scenario)?,
        Command::Console(args) => console::run(&client()?, &args)?,
        Command::Completions(args) => manuals::completions(Cli::command(), &args)?,
        Command::Man(args) => manuals::man(Cli::command(), &args)?,
    }
    Ok(ExitCode::SUCCESS)
}
