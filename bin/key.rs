use std::io::{self, Write};

use anyhow::Result;
use trawl::Client;
use trawl::api::{KeySuggestions, Keys};

use crate::common::{FormatFlag, command_line};
use crate::output::{printable, warn};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Declare that these columns hold one kind of id, which each owner numbers on its own
    ///
    /// Where values of the key meet, as in a join or a GROUP BY, each acts as if paired with its owner's name.
    /// A key that has any of these columns already is extended.
    Add {
        /// Such as sales.id lines.sale_id
        #[arg(required = true, value_name = "TABLE.COLUMN")]
        columns: Vec<String>,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Show the network's owner keys, one on each line
    List(FormatFlag),
    /// Remove the whole key that has this column
    Drop {
        #[arg(value_name = "TABLE.COLUMN")]
        column: String,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Propose keys from the owners' foreign keys, primary keys and overlapping ids, as commands to paste
    Suggest(FormatFlag),
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    let (list, lead, format) = match command {
        Command::Add { columns, format } => (client.add_key(&columns)?, "declared the key ", format),
        Command::List(format) => (client.keys()?, "", format),
        Command::Drop { column, format } => (client.drop_key(&column)?, "dropped the key ", format),
        Command::Suggest(format) => {
            let found = client.suggest_keys()?;
            warn(&found.warnings);
            return format.print(&found, |out| describe_suggestions(out, client, &found));
        }
    };
    warn(&list.warnings);
    format.print(&list, |out| describe(out, lead, &list))
}

fn describe(out: &mut dyn Write, lead: &str, list: &Keys) -> io::Result<()> {
    if list.keys.is_empty() {
        return writeln!(out, "no key yet; `trawl key suggest` proposes some");
    }
    list.keys.iter().try_for_each(|key| writeln!(out, "{lead}{}", printable(&key.columns.join(" "))))
}

fn describe_suggestions(out: &mut dyn Write, client: &Client, found: &KeySuggestions) -> io::Result<()> {
    // All of the output can be pasted into a shell.
    if found.suggestions.is_empty() {
        return writeln!(out, "# no further key suggests itself");
    }
    for key in &found.suggestions {
        let mut words = vec!["key", "add"];
        words.extend(key.columns.iter().any(|column| column.starts_with('-')).then_some("--"));
        words.extend(key.columns.iter().map(String::as_str));
        writeln!(out, "# {}", printable(&key.reason))?;
        writeln!(out, "{}", command_line(client.folder().path(), &words))?;
    }
    Ok(())
}
