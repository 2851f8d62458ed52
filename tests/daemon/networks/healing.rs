//! What a shop's line or laptop does by itself is mended without a restart.

use rustix::process::Signal;
use serde_json::json;
use trawl_testnet::launch::Link;

use super::{Network, PUBLIC, PUNCHABLE, UNPUNCHABLE, ping};
use crate::harness::eventually;

/// p1 has a punched link to p2, and a relayed one to p3.
fn shops(what: &str) -> Option<Network> {
    let network = Network::start(what, &[PUBLIC, PUNCHABLE, PUNCHABLE, UNPUNCHABLE])?;
    network.await_complete();
    eventually("a link was punched", || ping(&network.peers[1], &network.peers[2])["reach"] == "direct");
    Some(network)
}

#[test]
fn routers_may_forget_their_mappings_and_change_their_addresses() {
    let Some(network) = shops("forgotten mappings") else { return };
    (1..4).for_each(|shop| network.emulator.flush_mappings(shop).unwrap());
    network.await_complete();
    [1, 3].into_iter().for_each(|shop| network.emulator.change_address(shop).unwrap());
    network.await_complete();
}

#[test]
fn a_laptop_that_slept_wakes_up_elsewhere() {
    let Some(network) = shops("a sleep") else { return };
    let [hub, laptop, ..] = &network.peers[..] else { unreachable!() };
    laptop.signal(Signal::STOP);
    network.emulator.set_link(1, Link { loss: 1.0, ..Link::default() });
    eventually("it was counted offline", || hub.json(&["status"])["offline"] == json!(["p1"]));
    network.emulator.change_address(1).unwrap();
    network.emulator.set_link(1, Link::default());
    laptop.signal(Signal::CONT);
    network.await_complete();
}
