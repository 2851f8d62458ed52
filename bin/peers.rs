use anyhow::Result;
use trawl::Client;

use crate::balance::{describe_fairness, describe_level};
use crate::common::FormatFlag;
use crate::output::{describe_absence, text_table};
use crate::ping::{describe_reach, describe_round_trip};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    format: FormatFlag,
}

pub(crate) fn run(client: &Client, args: &Args) -> Result<()> {
    let list = client.detailed_peers()?;
    let rows = list.peers.iter().map(|peer| {
        let owner = &peer.basic;
        let absence =
            describe_absence(owner.last_seen_ms, owner.expected_back_ms, &jiff::ZonedDateTime::now());
        let state = if owner.online { "online".to_owned() } else { format!("offline{absence}") };
        let load = owner.load_level.map(describe_level).unwrap_or_default();
        let (reach, round_trip) = (describe_reach(&peer.connection), describe_round_trip(&peer.connection));
        let version = peer.version.clone().unwrap_or_default();
        let address = if peer.dialable == Some(false) { "cannot be dialled" } else { &owner.address };
        [
            owner.name.clone(),
            state,
            peer.role.to_string(),
            peer.groups.join(", "),
            reach,
            round_trip,
            version,
            load,
            address.to_owned(),
            owner.tables.join(", "),
        ]
    });
    args.format.print(&list, |out| {
        text_table(
            out,
            [
                "name",
                "state",
                "role",
                "groups",
                "reach",
                "round trip",
                "version",
                "load",
                "address",
                "tables",
            ],
            rows,
        )?;
        list.fairness.map_or(Ok(()), |_| writeln!(out, "\n{}", describe_fairness(list.fairness)))
    })
}
