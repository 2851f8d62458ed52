use anyhow::Result;
use trawl::Client;

use crate::common::{FormatFlag, local_time};
use crate::output::text_table;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add a user, and print its token for HTTP and the console, which is also its PostgreSQL password
    ///
    /// The peer keeps only a hash, so it cannot show the token again.
    Add {
        name: String,
        /// It may query, but not write or import
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Show this peer's users
    List(FormatFlag),
    /// Remove a user, and end its connections, console sessions and followed queries
    Remove {
        name: String,
        #[command(flatten)]
        format: FormatFlag,
    },
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Add { name, read_only, format } => {
            let added = client.add_user(&name, read_only)?;
            format.print(&added, |out| writeln!(out, "{}", added.token))
        }
        Command::List(format) => {
            let list = client.users()?;
            let rows = list.users.iter().map(|user| {
                let rights = if user.read_only { "read" } else { "read and write" };
                [user.name.clone(), rights.to_owned(), local_time(user.added_at)]
            });
            format.print(&list, |out| match list.users.len() {
                0 => writeln!(out, "no user yet; `trawl user add NAME` adds one"),
                _ => text_table(out, ["name", "may", "added"], rows),
            })
        }
        Command::Remove { name, format } => {
            let removed = client.remove_user(&name)?;
            format.print(&removed, |out| writeln!(out, "removed the user {}", removed.name))
        }
    }
}
