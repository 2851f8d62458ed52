use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use trawl::Client;
use trawl::api::{AccessStatus, DetailedStatus, Distribution, LoadStatus, ReplicaStatus};
use trawl_sampling::Estimates;

use crate::balance::{describe_fairness, describe_level};
use crate::common::{FormatFlag, counted};
use crate::index::describe_ranges;
use crate::output::{fields, size, warn};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let status = client.detailed_status()?;
    args.format.print(&status, |out| describe(out, &status))?;
    warn(&status.basic.warnings);
    Ok(())
}

fn describe_estimates(Estimates { size, query_rate, join_rate, departure_rate }: &Estimates) -> String {
    let [joins, departures] = [join_rate, departure_rate].map(|rate| rate * 60.0);
    format!(
        "{size:.0} online; {query_rate:.1} queries a second; {joins:.1} joins and {departures:.1} departures a minute"
    )
}

fn describe_load(load: &LoadStatus) -> String {
    let [own, average, highest] = [load.level, load.average_level, load.highest_level].map(describe_level);
    format!(
        "{own} of {} reads a second here, {average} on average, {highest} at most; {}",
        load.capacity,
        describe_fairness(load.fairness)
    )
}

fn describe_distribution(Distribution { table, column, cell_rates, busiest }: &Distribution) -> String {
    let (queried, highest) = (
        cell_rates.iter().filter(|rate| **rate > 0.0).count(),
        cell_rates.iter().copied().fold(0.0, f32::max),
    );
    if queried == 0 {
        return format!("{table}.{column}: no queries sampled");
    }
    let (cells, busiest) = (cell_rates.len(), describe_ranges(busiest));
    format!(
        "{table}.{column}: queries on {queried} of {cells} cells, most on {busiest} (about {highest:.2} a second)"
    )
}

fn describe_share(table: &str, replicas: &ReplicaStatus) -> String {
    let Some(summary) = replicas.summaries.iter().find(|summary| summary.table == table) else {
        return table.to_owned();
    };
    let changed: u64 = summary.update_rate.iter().copied().map(u64::from).sum();
    format!("{table} ({}, {changed} changed in the last week)", counted(summary.rows, "row"))
}

fn describe_access(access: &AccessStatus) -> String {
    let AccessStatus { dialable, relays, offers_relay, relays_for, relayed_bytes, .. } = access;
    let mut parts = vec![format!("{} be dialled", if *dialable { "can" } else { "cannot" })];
    // A peer that only its own network can dial has relays for the rest.
    if !dialable || !relays.is_empty() {
        parts.push(format!("its relays: {}", or_none(relays.clone())));
    }
    if *offers_relay {
        parts.push(format!("has relayed {}", size(*relayed_bytes as f64)));
        parts.push(format!("is a relay for: {}", or_none(relays_for.clone())));
    }
    parts.join("; ")
}

fn or_none(items: Vec<String>) -> String {
    if items.is_empty() { "none".to_owned() } else { items.join(", ") }
}

fn describe(
    out: &mut dyn Write,
    DetailedStatus { basic: status, access, .. }: &DetailedStatus,
) -> io::Result<()> {
    let overlay = &status.overlay;
    let place = match (&overlay.position, overlay.keys) {
        (Some(position), Some(keys)) => format!("{position}; keys {:.4} to {:.4}", keys.from, keys.to),
        _ => "looking for a position".to_owned(),
    };
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_s));
    let mut lines = vec![
        ("peer", format!("{} ({}) at {}", status.name, status.id, status.address)),
        ("reach", access.as_ref().map_or_else(|| "not known".to_owned(), describe_access)),
        ("running", format!("trawl {} for {uptime}", status.version)),
        ("database", status.database.clone()),
        (
            "shares",
            or_none(status.shared.iter().map(|table| describe_share(table, &status.replicas)).collect()),
        ),
        (
            "network",
            format!(
                "{}, {}",
                counted(status.owners, "owner"),
                counted(status.connections, "open connection")
            ),
        ),
        ("sampled", status.estimates.as_ref().map_or_else(|| "nothing yet".to_owned(), describe_estimates)),
        ("load", describe_load(&status.load)),
        ("offline", status.offline.clone().map_or_else(|| "not known yet".to_owned(), or_none)),
        (
            "replicas",
            or_none(
                status
                    .replicas
                    .set
                    .iter()
                    .map(|m| m.name.clone() + if m.current { "" } else { " (behind)" })
                    .collect(),
            ),
        ),
        ("manages", or_none(status.replicas.manages.clone())),
        ("overlay", format!("{}: {place}", overlay.kind)),
        (
            "links",
            or_none(overlay.links.iter().map(|link| format!("{} ({})", link.name, link.role)).collect()),
        ),
    ];
    lines.extend(status.tables.iter().map(|table| {
        let columns = or_none(table.columns.iter().map(|c| format!("{} {}", c.name, c.type_name)).collect());
        ("table", format!("{} ({columns}) on {}", table.name, counted(table.owners, "owner")))
    }));
    lines.extend(
        status.distributions.iter().map(|distribution| ("index", describe_distribution(distribution))),
    );
    fields(out, &lines)
}
