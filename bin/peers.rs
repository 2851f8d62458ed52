use anyhow::Result;
use trawl::Client;

use crate::balance::{describe_fairness, describe_level};
use crate::common::FormatFlag;
use crate::output::{describe_absence, text_table};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let list = client.peers()?;
    let rows = list.peers.iter().map(|owner| {
        let absence =
            describe_absence(owner.last_seen_ms, owner.expected_back_ms, &jiff::ZonedDateTime::now());
        let state = if owner.online { "online".to_owned() } else { format!("offline{absence}") };
        let load = owner.load_level.map(describe_level).unwrap_or_default();
        [owner.name.clone(), state, load, owner.address.clone(), owner.tables.join(", ")]
    });
    args.format.print(&list, |out| {
        text_table(out, ["name", "state", "load", "address", "tables"], rows)?;
        list.fairness.map_or(Ok(()), |_| writeln!(out, "\n{}", describe_fairness(list.fairness)))
    })
}
