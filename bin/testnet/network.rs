//! The flags of `testnet up` that ask for an emulated network.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use trawl_testnet::launch::{Emulator, Link, Nat, Site};

use crate::common::{counted, duration, share};

/// One thread carries all their packets.
const MAX_PEERS: usize = 256;
const MAX_ROUND_TRIP: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[group(id = "network")]
#[command(next_help_heading = "Emulated network (needs root)")]
pub(super) struct Args {
    /// Put each of the last N peers behind a NAT router of its own
    #[arg(long, value_name = "N")]
    behind_routers: Option<usize>,
    /// How those routers choose ports
    #[arg(long, value_enum, default_value_t = Nat::PortPreserving, requires = "behind_routers")]
    nat: Nat,
    /// The delay from any peer to another and back, as in 100ms
    #[arg(long, value_name = "TIME", value_parser = duration)]
    round_trip: Option<Duration>,
    /// The share of packets that each peer's link loses, as in 1%
    #[arg(long, value_name = "SHARE", value_parser = share)]
    loss: Option<f64>,
    /// What each peer's link carries each way, in kbit/s
    #[arg(long, value_name = "KBIT")]
    rate: Option<NonZeroU32>,
}

impl Args {
    /// One for each peer, or `None` for loopback. Fails if this machine cannot emulate them.
    pub(super) fn sites(&self, peers: usize) -> Result<Option<Vec<Site>>> {
        let Self { behind_routers, nat, round_trip, loss, rate } = *self;
        if behind_routers.is_none() && round_trip.is_none() && loss.is_none() && rate.is_none() {
            return Ok(None);
        }
        let (hidden, round_trip) = (behind_routers.unwrap_or(0), round_trip.unwrap_or_default());
        ensure!(peers <= MAX_PEERS, "an emulated network takes at most {MAX_PEERS} peers; lower --peers");
        ensure!(
            hidden < peers,
            "one peer must be public for the others to join, so with {} --behind-routers takes at most {}",
            counted(peers, "peer"),
            peers - 1
        );
        ensure!(
            round_trip <= MAX_ROUND_TRIP,
            "--round-trip takes at most {} s; for milliseconds, write it like 100ms",
            MAX_ROUND_TRIP.as_secs()
        );
        ensure!(loss.is_none_or(|loss| loss <= 0.2), "--loss takes at most 20%, or the peers could not join");
        // There and back, a packet crosses each peer's link twice.
        let link = Link { delay: round_trip / 4, loss: loss.unwrap_or(0.0), kilobits_per_second: rate };
        let sites =
            Vec::from_iter((0..peers).map(|at| Site { router: (at + hidden >= peers).then_some(nat), link }));
        Emulator::start(&sites[peers - 1..]).context(
            "cannot emulate a network here (without --behind-routers, --round-trip, --loss and --rate, \
             peers run on loopback)",
        )?;
        Ok(Some(sites))
    }
}
