use std::io::{self, Write};
use std::process::{Command, Stdio};

use anyhow::Result;
use trawl::Client;

use crate::output::note;

/// The address that it prints signs one browser in, within two minutes.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only print the address
    #[arg(long)]
    no_open: bool,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let address = client.console_address()?;
    writeln!(io::stdout(), "{address}")?;
    let browser = std::env::var_os("BROWSER").unwrap_or_else(|| "xdg-open".into());
    let open = || Command::new(browser).arg(&address).stdin(Stdio::null()).stdout(Stdio::null()).spawn();
    if !args.no_open && open().is_err() {
        note("No browser could be started. Open that address within two minutes, or set BROWSER.");
    }
    Ok(())
}
