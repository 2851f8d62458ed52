use std::io::{self, Write};

use anyhow::{Result, bail};
use trawl::Client;
use trawl::api::{ColumnStatus, SchemaReport};

use crate::common::{FormatFlag, counted};
use crate::output::printable;

/// How many owners a line names before it only counts.
const NAMED_OWNERS: usize = 8;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only this table or view
    table: Option<String>,
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let schema = fetch(client, args.table.as_deref())?;
    args.format.print(&schema, |out| describe(out, &schema))
}

pub(crate) fn fetch(client: &Client, only: Option<&str>) -> Result<SchemaReport> {
    let mut report = client.schema_report()?;
    let Some(only) = only else { return Ok(report) };
    let schema = &mut report.schema;
    let meant = trawl_sql::nearest(only, schema.tables.iter().map(|table| table.name.clone()));
    schema.tables.retain(|table| table.name.eq_ignore_ascii_case(only));
    schema.views.retain(|view| view.name.eq_ignore_ascii_case(only));
    if schema.tables.is_empty() && schema.views.is_empty() {
        let remedy = meant
            .map_or_else(|| "`trawl schema` lists them".to_owned(), |meant| format!("did you mean {meant}?"));
        bail!("no owner shares a table named {only}; {remedy}");
    }
    let prefix = format!("{}.", only.to_ascii_lowercase());
    report
        .keys
        .retain(|key| key.columns.iter().any(|column| column.to_ascii_lowercase().starts_with(&prefix)));
    report.table_owners.retain(|declared| declared.table.eq_ignore_ascii_case(only));
    Ok(report)
}

pub(crate) fn describe(out: &mut dyn Write, report: &SchemaReport) -> io::Result<()> {
    let SchemaReport { schema, keys, table_owners, .. } = report;
    let mut lines = Vec::new();
    for table in &schema.tables {
        lines.push(format!("{}, on {}", table.name, counted(table.owners, "owner")));
        let origin = |column: &ColumnStatus| {
            table.mapping.as_ref()?.columns.get(&column.name).map(|sql| format!("  (here: {sql})"))
        };
        lines.extend(
            columns(&table.columns)
                .zip(&table.columns)
                .map(|(line, column)| line + &origin(column).unwrap_or_default()),
        );
        lines.extend(
            table.mapping.iter().map(|mapping| format!("  * this peer maps it from {}", mapping.source)),
        );
        for difference in &table.differences {
            let declared =
                difference.declares.iter().map(|column| format!("{} is {}", column.name, column.type_name));
            let lacking =
                (!difference.lacks.is_empty()).then(|| format!("no {}", difference.lacks.join(", ")));
            lines.push(format!(
                "  * differs on {}: {}",
                names(&difference.owners),
                lacking.into_iter().chain(declared).collect::<Vec<_>>().join("; ")
            ));
        }
        lines.extend((!table.not_on.is_empty()).then(|| format!("  * not on {}", names(&table.not_on))));
        for declared in table_owners.iter().filter(|it| it.table.eq_ignore_ascii_case(&table.name)) {
            lines.extend(
                declared.owners.iter().map(|owners| format!("  * only {} may share it", names(owners))),
            );
            lines.extend(declared.warnings.iter().map(|warning| format!("  * {warning}")));
        }
    }
    for view in &schema.views {
        lines.push(format!("{}, a view: {}", view.name, view.sql.lines().collect::<Vec<_>>().join(" ")));
        lines.extend(columns(&view.columns));
    }
    lines.extend(keys.iter().map(|key| format!("owner key: {}", key.columns.join(" "))));
    lines.extend(
        lines.is_empty().then(|| "no table is shared yet; see `trawl share` and `trawl import`".to_owned()),
    );
    lines.iter().try_for_each(|line| writeln!(out, "{}", printable(line)))
}

fn columns(columns: &[ColumnStatus]) -> impl Iterator<Item = String> {
    let width = columns.iter().map(|column| column.name.chars().count()).max().unwrap_or(0).min(80);
    columns.iter().map(move |column| format!("  {:width$}  {}", column.name, column.type_name))
}

fn names(owners: &[String]) -> String {
    match owners.split_at_checked(NAMED_OWNERS) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => owners.join(", "),
    }
}
