use std::io::{self, Write};

use anyhow::Result;
use trawl::Client;
use trawl::api::{GrantRequest, Grants, TableGrants};

use crate::common::FormatFlag;
use crate::output::{text_table, warn};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Let a member, a group or all read one of this peer's tables, which others then cannot
    ///
    /// It shares the table, and replaces any grant of it to the same WHO.
    Grant {
        table: String,
        /// A member's name, group:NAME or all
        #[arg(long, value_name = "WHO")]
        to: String,
        /// Only these columns
        #[arg(long, value_name = "A,B", value_delimiter = ',')]
        columns: Option<Vec<String>>,
        /// Only the rows for which this SQL expression is true. It may use any column
        #[arg(long = "where", value_name = "EXPR", allow_hyphen_values = true)]
        filter: Option<String>,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Take a grant back. After the last, only this peer reads the table
    Revoke {
        table: String,
        /// A member's name, group:NAME or all
        #[arg(long, value_name = "WHO")]
        from: String,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Show who may read this peer's tables
    Grants(FormatFlag),
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    let (grants, format) = match command {
        Command::Grant { table, to, columns, filter, format } => {
            let mut request = GrantRequest::new(table, to);
            request.columns = columns.map(|names| names.iter().map(|name| name.trim().to_owned()).collect());
            request.filter = filter;
            (client.grant(&request)?, format)
        }
        Command::Revoke { table, from, format } => (client.revoke(&table, &from)?, format),
        Command::Grants(format) => (client.grants()?, format),
    };
    format.print(&grants, |out| describe(out, &grants))?;
    warn(&grants.warnings);
    Ok(())
}

fn describe(out: &mut dyn Write, grants: &Grants) -> io::Result<()> {
    if grants.tables.is_empty() {
        return writeln!(out, "this peer shares no tables");
    }
    text_table(out, ["table", "readers", "columns", "rows"], grants.tables.iter().flat_map(lines))
}

fn lines(TableGrants { table, shared, restricted, grants, .. }: &TableGrants) -> Vec<[String; 4]> {
    let name = if *shared { table.clone() } else { format!("{table} (not shared)") };
    let line = |readers: &str, columns: &str, rows: &str| [&name, readers, columns, rows].map(str::to_owned);
    match &grants[..] {
        _ if !restricted => vec![line("every member", "all", "all")],
        [] => vec![line("nobody else", "", "")],
        grants => (grants.iter())
            .map(|grant| {
                let columns = grant.columns.as_ref().map(|columns| columns.join(", "));
                line(&grant.to, columns.as_deref().unwrap_or("all"), grant.filter.as_deref().unwrap_or("all"))
            })
            .collect(),
    }
}
