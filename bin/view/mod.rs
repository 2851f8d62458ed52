mod report;
mod what_if;

use std::io::{self, Write};

use anyhow::{Result, ensure};
use trawl::Client;
use trawl::api::{
    ExportStatus, ListedView, Materialization, ViewList, ViewMode, ViewRequest, VirtualViewStatus,
};

use crate::common::{FormatFlag, counted};
use crate::output::{percent, printable, size, text_table, warn};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Keep copies of some rows and columns, so that queries have them whoever is offline, or name a statement
    Add {
        name: String,
        /// replicated: on each owner's replica set. central: on this peer. virtual: nothing is copied
        #[arg(long, value_parser = ["replicated", "central", "virtual"])]
        mode: String,
        /// SELECT columns FROM table [WHERE filter], or for a virtual view any SELECT
        sql: String,
        /// How many peers hold each owner's rows of a replicated view [default: 3]
        #[arg(long, value_name = "N")]
        copies: Option<u8>,
        /// Also keep a central view in a table of this PostgreSQL database. Only this peer learns the URL
        #[arg(long, value_name = "URL", env = "TRAWL_TO", hide_env_values = true)]
        to: Option<String>,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Show the network's views, and how far each has come
    List(FormatFlag),
    /// Remove a view and all its copies, with its table in PostgreSQL if it has one
    Drop {
        name: String,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Price some views for the coming week, without making them
    Estimate(what_if::Estimate),
    /// Suggest views for the queries that have been asked
    Advise(what_if::Advise),
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    let (list, format) = match command {
        Command::Add { name, mode, sql, copies, to, format } if mode == "virtual" => {
            ensure!(
                copies.is_none() && to.is_none(),
                "a virtual view has no copy; leave out --copies and --to"
            );
            let list = client.add_virtual_view(&name, &sql)?;
            warn(&list.warnings);
            return format.print(&list, |out| writeln!(out, "added the view {}", printable(&name)));
        }
        Command::Add { name, mode, sql, copies, to, format } => {
            let mode = if mode == "central" { ViewMode::Central } else { ViewMode::Replicated };
            let list = client.add_view(&ViewRequest { name: name.clone(), mode, sql, copies, to })?;
            warn(&list.warnings);
            return format.print(&list, |out| {
                writeln!(
                    out,
                    "added the view {}; `trawl view list` shows how far it has come",
                    printable(&name)
                )
            });
        }
        Command::List(format) => (client.view_list()?, format),
        Command::Drop { name, format } => {
            let list = client.drop_view(&name)?;
            warn(&list.warnings);
            return format.print(&list, |out| writeln!(out, "dropped the view {}", printable(&name)));
        }
        Command::Estimate(args) => return what_if::estimate(client, args),
        Command::Advise(args) => return what_if::advise(client, args),
    };
    let errors = list.views.iter().filter_map(|ListedView { status: view, .. }| {
        Some(format!("{}: {}", view.name, view.postgres.as_ref()?.error.as_ref()?))
    });
    warn(&list.warnings.iter().cloned().chain(errors).collect::<Vec<_>>());
    format.print(&list, |out| describe(out, &list))
}

fn describe(out: &mut dyn Write, list: &ViewList) -> io::Result<()> {
    if list.views.is_empty() && list.virtual_views.is_empty() {
        return writeln!(out, "no view yet; `trawl view advise` suggests some");
    }
    text_table(
        out,
        ["view", "kept", "materialized", "rows", "backlog", "sent", "available", "statement"],
        list.views.iter().map(row).chain(list.virtual_views.iter().map(virtual_row)),
    )
}

fn row(ListedView { status: view, problems, .. }: &ListedView) -> [String; 8] {
    let postgres = match view.postgres {
        Some(ExportStatus { current: true, .. }) => " and PostgreSQL",
        Some(_) => " and PostgreSQL (behind)",
        None => "",
    };
    let materialized = match view.materialization {
        Materialization::Full => "full".to_owned(),
        Materialization::Partial => {
            format!("partial, {} of {}", view.owners_copied, counted(view.owners, "owner"))
        }
    };
    [
        view.name.clone(),
        view.store.as_ref().map_or_else(
            || format!("replicated {}", counted(view.copies, "time")),
            |store| format!("on {store}{postgres}"),
        ),
        match problems.len() {
            0 => materialized,
            count => format!("{materialized}, {}", counted(count, "problem")),
        },
        view.rows.to_string(),
        view.backlog.to_string(),
        size(view.bytes_sent as f64),
        view.availability.map(percent).unwrap_or_default(),
        on_one_line(&view.sql),
    ]
}

fn virtual_row(view: &VirtualViewStatus) -> [String; 8] {
    let problems =
        if view.problems.is_empty() { String::new() } else { counted(view.problems.len(), "problem") };
    [view.name.as_str(), "virtual", &problems, "", "", "", "", &on_one_line(&view.sql)].map(str::to_owned)
}

fn on_one_line(sql: &str) -> String {
    sql.split_whitespace().collect::<Vec<_>>().join(" ")
}
