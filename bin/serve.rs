use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result};
use tracing::Level;
use trawl::{Folder, ServeOptions};
use trawl_overlay::Kind;

/// The first start founds a network, or joins one. Later starts need only --dir: the peer remembers.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// This owner's name in answers [default: from the host's name]
    #[arg(long)]
    name: Option<String>,
    /// The SQLite file to serve, which another program may be writing [default: DIR/data.db]
    #[arg(long, value_name = "FILE")]
    db: Option<PathBuf>,
    /// A table that queries may read; repeat for more
    #[arg(long, value_name = "TABLE")]
    share: Vec<String>,
    /// Join the network that `trawl invite` printed this ticket for
    #[arg(long, value_name = "TICKET", env = "TRAWL_JOIN", hide_env_values = true)]
    join: Option<String>,
    /// The overlay of a new network: baton or can [default: baton]
    #[arg(long)]
    overlay: Option<Kind>,
    /// Where to listen for other peers [default: 127.0.0.1:7400, or a free port]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Where other peers reach this one, if not at the address it listens on
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Where to listen for clients [default: 127.0.0.1:7401, or a free port]
    #[arg(long, value_name = "HOST:PORT")]
    http: Option<String>,
    /// How many peers keep this owner's metadata [default: 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=32))]
    replicas: Option<u8>,
    /// What this peer may send to keep copies current, in KiB a second [default: 128]
    #[arg(long, value_name = "KIB", value_parser = clap::value_parser!(u32).range(1..))]
    bandwidth_cap: Option<u32>,
    /// What the central views on this peer may take in, in KiB a second [default: 10240]
    #[arg(long, value_name = "KIB", value_parser = clap::value_parser!(u32).range(1..))]
    inbound_cap: Option<u32>,
    /// Memory for other owners' tuple entries, in MiB [default: 64]
    #[arg(long, value_name = "MIB")]
    index_budget: Option<u16>,
    /// Reads of a hot cell that this peer can serve in a second [default: 10000 for each core, up to four]
    #[arg(long, value_name = "READS", value_parser = clap::value_parser!(u32).range(1..))]
    capacity: Option<u32>,
    /// How much to log: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", env = "TRAWL_LOG", default_value = "info")]
    log: Level,
}

pub(crate) fn run(folder: &Folder, args: Args) -> Result<()> {
    let Args {
        name,
        db,
        share,
        join,
        overlay,
        listen,
        advertise,
        http,
        replicas,
        bandwidth_cap,
        inbound_cap,
        index_budget,
        capacity,
        log,
    } = args;
    let index_budget = index_budget.map(|mebibytes| usize::from(mebibytes) << 20);
    let [bandwidth_cap, inbound_cap] =
        [bandwidth_cap, inbound_cap].map(|cap| cap.map(|kibibytes| u64::from(kibibytes) * 1024));
    let logger = tracing_subscriber::fmt().with_max_level(log).with_target(false).log_internal_errors(false);
    logger.with_writer(io::stderr).with_ansi(io::stderr().is_terminal()).init();
    // Parsed here because clap would repeat a bad ticket, and with it most of the key, in its message.
    let join =
        join.map(|ticket| ticket.parse()).transpose().map_err(anyhow::Error::msg).context("cannot join")?;
    trawl::serve(
        folder,
        &ServeOptions {
            name,
            database: db,
            share,
            join,
            overlay,
            listen,
            advertise,
            http,
            replicas,
            bandwidth_cap,
            inbound_cap,
            index_budget,
            capacity,
        },
    )
}
