mod churn;
mod network;
mod up;

use std::env::current_exe;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;
use trawl::Folder;
use trawl_testnet::launch::{Member, Testnet};

use crate::common::{FormatFlag, counted, testnet_root};
use crate::output::{note, text_table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start peers in DIR/testnet, holding TPC-H's orders, line items and customers, or the rows of a CSV file
    Up(up::Args),
    /// List the peers and their folders
    Status(FormatFlag),
    /// End peers as a crash would
    Kill {
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Start peers again [default: all that are down]
    Restart { names: Vec<String> },
    /// Keep taking peers away and bringing them back, and print recall over time
    Churn(churn::Args),
    /// Stop every peer and delete the testnet
    Down {
        /// Keep the folders, so that `restart` can bring the peers back
        #[arg(long)]
        keep: bool,
    },
    /// Carry an emulated network's packets. `up` and `restart` start this
    #[command(hide = true)]
    Emulate { root: PathBuf },
}

#[derive(Serialize)]
struct Listing {
    peers: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    name: String,
    running: bool,
    pid: Option<i32>,
    dir: String,
}

pub(crate) fn run(folder: &Folder, command: Command) -> Result<()> {
    let root = testnet_root(folder);
    let open = || open_in(&root);
    match command {
        Command::Up(args) => up::run(folder, &args)?,
        Command::Status(format) => status(&open()?, &format)?,
        Command::Kill { names } => {
            Testnet::kill(&members(&open()?, &names)?)?;
            note(format_args!("killed {}", names.join(", ")));
        }
        Command::Restart { names } => restart(&open()?, &names)?,
        Command::Churn(args) => churn::run(&open()?, &args)?,
        Command::Emulate { root } => {
            trawl::raise_file_limit();
            match open_in(&root)?.emulate()? {}
        }
        Command::Down { keep } => {
            let Some(testnet) = Testnet::open(&root)? else { return Ok(()) };
            note(format_args!("stopped {}", counted(testnet.stop()?, "peer")));
            if !keep {
                testnet.remove()?;
            }
        }
    }
    Ok(())
}

fn open_in(root: &Path) -> Result<Testnet> {
    Testnet::open(root)?.with_context(|| format!("{} has no testnet; run `trawl testnet up`", root.display()))
}

fn members<'a>(testnet: &'a Testnet, names: &[String]) -> Result<Vec<&'a Member>> {
    names.iter().map(|name| testnet.member(name)).collect()
}

fn restart(testnet: &Testnet, names: &[String]) -> Result<()> {
    let mut chosen = members(testnet, names)?;
    if names.is_empty() {
        chosen.extend(testnet.members().iter().filter(|member| member.pid().is_none()));
    }
    Testnet::kill(&chosen)?;
    testnet.restart(&current_exe()?, chosen.iter().copied())?;
    note(format_args!("started {}", counted(chosen.len(), "peer")));
    Ok(())
}

fn listing(testnet: &Testnet) -> Listing {
    let listed = |member: &Member| {
        let (name, pid, dir) =
            (member.name().to_owned(), member.pid(), member.folder().display().to_string());
        Listed { name, running: pid.is_some(), pid, dir }
    };
    Listing { peers: testnet.members().iter().map(listed).collect() }
}

fn status(testnet: &Testnet, format: &FormatFlag) -> Result<()> {
    let listing = listing(testnet);
    let rows = listing.peers.iter().map(|peer| {
        let state = peer.pid.map_or_else(|| "down".to_owned(), |pid| format!("running, pid {pid}"));
        [peer.name.clone(), state, peer.dir.clone()]
    });
    format.print(&listing, |out| text_table(out, ["name", "state", "folder"], rows))
}
