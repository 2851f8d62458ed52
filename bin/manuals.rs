//! Shell completions and man pages, made from the same definitions as `--help`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

/// For bash, add this to ~/.bashrc: source <(trawl completions bash)
#[derive(clap::Args)]
pub(crate) struct Completions {
    shell: Shell,
}

/// Read it with: trawl man | man -l -
#[derive(clap::Args)]
pub(crate) struct Man {
    /// Write a page for every command into this folder instead
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

pub(crate) fn completions(mut command: Command, args: &Completions) -> Result<()> {
    // It would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "trawl", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

pub(crate) fn man(command: Command, args: &Man) -> Result<()> {
    let Some(folder) = &args.out else {
        return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?);
    };
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    written.with_context(|| format!("cannot write to {}", folder.display()))
}
