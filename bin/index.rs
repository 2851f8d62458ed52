use std::io::{self, Write};

use anyhow::Result;
use trawl::Client;
use trawl::api::{DropIndexRequest, HotRange, IndexRequest, IndexStatus, Indexes};
use trawl_index::Policy;

use crate::common::{FormatFlag, counted};
use crate::output::{percent, printable, text_table, warn};

/// How many ranges of values a list shows before it only counts.
const LISTED_RANGES: usize = 2;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Index a column on every owner, or change its index. Returns once the index is usable
    Add {
        table: String,
        column: String,
        /// Columns for the tuple entries to carry, so that holders can answer queries that read them
        #[arg(long, value_name = "COL,...", value_delimiter = ',')]
        include: Vec<String>,
        /// Which cells get tuple entries: adaptive (those that pay), range (none) or full (all)
        #[arg(long, default_value = "adaptive")]
        policy: Policy,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Show the network's indexes, with their hot cells, size and hit share
    List(FormatFlag),
    /// Remove a column's index. It is not made again unasked
    Drop {
        table: String,
        column: String,
        #[command(flatten)]
        format: FormatFlag,
    },
    /// Say whether often filtered columns get an index unasked, in the whole network [default: on]
    Auto {
        #[arg(value_parser = ["on", "off"])]
        state: String,
        #[command(flatten)]
        format: FormatFlag,
    },
}

pub(crate) fn run(client: &Client, command: Command) -> Result<()> {
    let (list, format) = match command {
        Command::Add { table, column, include, policy, format } => {
            (client.add_index(&IndexRequest { table, column, include, policy })?, format)
        }
        Command::List(format) => (client.indexes()?, format),
        Command::Drop { table, column, format } => {
            let list =
                client.drop_index(&DropIndexRequest { table: table.clone(), column: column.clone() })?;
            warn(&list.warnings);
            return format.print(&list, |out| {
                writeln!(out, "dropped the index on {}.{}", printable(&table), printable(&column))
            });
        }
        Command::Auto { state, format } => {
            let list = client.set_auto_index(state == "on")?;
            warn(&list.warnings);
            return format.print(&list, |out| writeln!(out, "{}", describe_auto(&list)));
        }
    };
    warn(&list.warnings);
    format.print(&list, |out| describe(out, &list))
}

fn describe_auto(list: &Indexes) -> &'static str {
    if list.automatic {
        "often filtered columns get an index unasked"
    } else {
        "no column gets an index unasked"
    }
}

fn describe(out: &mut dyn Write, list: &Indexes) -> io::Result<()> {
    if list.indexes.is_empty() {
        return writeln!(out, "no index yet; {}", describe_auto(list));
    }
    let header = ["index", "includes", "policy", "hot cells", "entries", "size", "hit share", "hot values"];
    text_table(out, header, list.indexes.iter().map(row))?;
    if list.indexes.iter().any(|index| index.hot_ranges.len() > LISTED_RANGES) {
        writeln!(out, "--format json lists all hot values")?;
    }
    Ok(())
}

fn row(index: &IndexStatus) -> [String; 8] {
    let notes = [(index.automatic, ", automatic"), (!index.usable, ", building")];
    let notes: String = notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect();
    [
        format!("{}.{}", index.table, index.column),
        index.include.join(", "),
        format!("{}{notes}", index.policy.name()),
        format!("{} of {}", index.hot_cells, index.cells),
        format!("{}, {}", counted(index.range_entries, "range"), counted(index.tuple_entries, "tuple")),
        format!("{} KiB", index.bytes.div_ceil(1024)),
        index.hit_share.map(percent).unwrap_or_default(),
        describe_ranges(&index.hot_ranges),
    ]
}

pub(crate) fn describe_ranges(ranges: &[HotRange]) -> String {
    let listed = ranges.iter().take(LISTED_RANGES).map(|range| match (&range.from, &range.below) {
        (None, None) => "all".to_owned(),
        (None, Some(below)) => format!("below {below}"),
        (Some(from), None) => format!("from {from}"),
        (Some(from), Some(below)) => format!("{from} to below {below}"),
    });
    let more = (ranges.len() > LISTED_RANGES).then(|| format!("{} more", ranges.len() - LISTED_RANGES));
    listed.chain(more).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_ends_below_its_bound() {
        let range = HotRange { from: Some("10".to_owned()), below: Some("20".to_owned()) };
        assert_eq!(describe_ranges(&[range]), "10 to below 20");
    }
}
