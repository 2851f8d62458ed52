use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail};
use trawl::Client;
use trawl::api::{ShareRequest, Shares, Suggestion};

use crate::common::FormatFlag;
use crate::output::{note, printable, text_table, warn};

/// With --as, a table of your own is shared under the network's names, and nothing else of it is visible.
#[derive(clap::Args)]
pub(crate) struct Share {
    table: String,
    /// Share it as this table of the network. Columns without a --map are suggested
    #[arg(long = "as", value_name = "TABLE")]
    target: Option<String>,
    /// What gives one of the network's columns, such as "amount=cents / 100.0"; repeat for more
    #[arg(long, value_name = "COLUMN=SQL", value_parser = assignment, requires = "target")]
    map: Vec<(String, String)>,
    /// Only print the suggested mapping, to the likeliest table unless --as names one
    #[arg(long)]
    suggest: bool,
    /// Take the suggestions without asking
    #[arg(long, short, requires = "target", conflicts_with = "suggest")]
    yes: bool,
    #[command(flatten)]
    format: FormatFlag,
}

#[derive(clap::Args)]
pub(crate) struct Unshare {
    table: String,
    #[command(flatten)]
    format: FormatFlag,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (column, expression) = text.split_once('=').ok_or("write it like \"amount=cents / 100.0\"")?;
    Ok((column.trim().to_owned(), expression.to_owned()))
}

pub(crate) fn share(client: &Client, args: &Share) -> Result<()> {
    if args.target.is_none() && !args.suggest {
        return report(&client.set_shared(&args.table, true)?, &args.format);
    }
    let columns = args.map.iter().cloned().collect();
    let request = ShareRequest { table: args.table.clone(), target: args.target.clone(), columns };
    let suggestion = client.suggest_mapping(&request)?;
    if args.suggest {
        return args.format.print(&suggestion, |out| describe(out, &suggestion));
    }
    describe(&mut io::stderr(), &suggestion)?;
    if !args.yes && !suggestion.columns.iter().all(|column| column.certain) && !confirm()? {
        bail!("nothing was shared; correct any column with --map, or take these suggestions with --yes");
    }
    let columns = suggestion.columns.into_iter().filter_map(|column| Some((column.name, column.expression?)));
    report(&client.share_as(&ShareRequest { columns: columns.collect(), ..request })?, &args.format)
}

pub(crate) fn unshare(client: &Client, args: &Unshare) -> Result<()> {
    report(&client.set_shared(&args.table, false)?, &args.format)
}

fn confirm() -> Result<bool> {
    let mut answer = String::new();
    if io::stdin().is_terminal() {
        note("Share it like this? [y/N]");
        io::stdin().read_line(&mut answer)?;
    }
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

fn describe(out: &mut dyn Write, suggestion: &Suggestion) -> io::Result<()> {
    let rows = suggestion.columns.iter().map(|column| {
        let [expression, example, theirs] = [&column.expression, &column.example, &column.network_example]
            .map(|text| text.clone().unwrap_or_default());
        [column.name.clone(), example, theirs, column.reason.clone(), expression]
    });
    text_table(
        out,
        [&suggestion.target, "gives", "others have", "why", &format!("from {}", suggestion.table)],
        rows,
    )
}

fn report(shares: &Shares, format: &FormatFlag) -> Result<()> {
    warn(&shares.warnings);
    let tables = if shares.shared.is_empty() { "no tables".to_owned() } else { shares.shared.join(", ") };
    format.print(shares, |out| writeln!(out, "this peer shares {}", printable(&tables)))
}
