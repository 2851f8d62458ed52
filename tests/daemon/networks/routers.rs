//! Links between peers that nobody can dial.

use std::num::NonZeroU32;

use serde_json::json;
use trawl_testnet::launch::Link;

use super::{Fetch, Network, PUBLIC, PUNCHABLE, UNPUNCHABLE, await_relays, ping, share_large};
use crate::harness::{eventually, missing, stdout};

const LARGE_BYTES: u64 = 3_000_000;

#[test]
fn shops_punch_a_link_that_spares_the_relay() {
    let Some(network) = Network::start("hole punching", &[PUBLIC, PUNCHABLE, PUNCHABLE]) else { return };
    let [_, north, south] = &network.peers[..] else { unreachable!() };
    network.await_complete();
    eventually("the link was direct", || ping(north, south)["reach"] == "direct");
    eventually("both saw it so", || ping(south, north)["transport"] == "quic");

    share_large(south, LARGE_BYTES);
    let before = network.bytes_sent(0);
    Fetch::begin(north).finish(south);
    assert!(network.bytes_sent(0) - before < LARGE_BYTES / 4 && network.bytes_sent(2) > LARGE_BYTES);
}

#[test]
fn everything_works_through_a_relay_where_punching_fails() {
    let routers = [PUBLIC, UNPUNCHABLE, UNPUNCHABLE, UNPUNCHABLE];
    let Some(mut network) = Network::start("relaying", &routers) else { return };
    network.await_complete();
    let [hub, north, south, _] = &network.peers[..] else { unreachable!() };
    share_large(south, LARGE_BYTES);
    Fetch::begin(north).finish(south);
    let listed = north.json(&["peers"])["peers"][2].take();
    assert_eq!(
        [&listed["reach"], &listed["relay"], &listed["dialable"]],
        [&json!("relayed"), &json!("p0"), &json!(false)]
    );
    let access = hub.json(&["status"])["access"].take();
    assert_eq!(access["relays_for"], json!(["p1", "p2", "p3"]));
    assert!(access["relayed_bytes"].as_u64() > Some(LARGE_BYTES), "{access}");
    eventually("the overlay had every peer", || {
        let route = north.run(&["route", "0", "1", "--format=json"]);
        route.status.success() && stdout(&route).matches("\"name\"").count() == 4
    });

    north.json(&["index", "add", "t", "a", "--policy=range"]);
    eventually("the index spared all owners but one", || {
        let answer = north.ask("SELECT a FROM t WHERE a = 4");
        assert_eq!((&answer["rows"], missing(&answer)), (&json!([[4]]), vec![]));
        answer["stats"]["owners_asked"] == 1
    });

    north.json(&["view", "add", "copied", "--mode=replicated", "SELECT a FROM t"]);
    eventually("the view was copied", || {
        north.json(&["view", "list"])["views"][0]["materialization"] == "full"
    });
    network.peers[3].kill();
    let north = &network.peers[1];
    eventually("a copy stood in for the dead shop", || {
        let answer = north.ask_with(&json!({"sql": "SELECT sum(a) FROM t"}));
        answer["completeness"]["status"] == "stale" && answer["rows"] == json!([[15]])
    });

    let (status, follow) = north.post("/v1/follows", None, r#"{"sql": "SELECT sum(a) AS s FROM t"}"#);
    assert_eq!((status, &follow["state"]), (200, &json!("waiting")), "{follow}");
    network.peers[3].restart();
    let north = &network.peers[1];
    eventually("the follow completed", || {
        north.json(&["follow", "list"])["follows"][0]["state"] == "complete"
    });
    assert_eq!(stdout(&north.run(&["follow", "read", "1", "--format=csv"])), "s\n15\n");
}

#[test]
fn a_large_result_outlives_the_relay_that_it_began_on() {
    let routers = [PUBLIC, PUBLIC, UNPUNCHABLE, UNPUNCHABLE];
    let Some(mut network) = Network::start("a relay's death", &routers) else { return };
    network.await_complete();
    share_large(&network.peers[3], LARGE_BYTES);
    // So slow that the transfer is surely still under way when it is seen to have begun.
    network.emulator.set_link(3, Link { kilobits_per_second: NonZeroU32::new(1000), ..Link::default() });
    let (before, mut fetch) =
        ([0, 1].map(|relay| network.bytes_sent(relay)), Fetch::begin(&network.peers[2]));
    let mut busy = None;
    eventually("a relay had carried a part", || {
        busy = (0..2).find(|&relay| network.bytes_sent(relay) - before[relay] > LARGE_BYTES / 10);
        busy.is_some()
    });
    let (dead, survivor) = (busy.unwrap(), 1 - busy.unwrap());

    // As in a power cut, nothing tells the others.
    network.emulator.set_link(dead, Link { loss: 1.0, ..Link::default() });
    network.peers[dead].kill();
    assert!(fetch.is_running());
    network.emulator.set_link(3, Link::default());
    fetch.finish(&network.peers[3]);
    assert_eq!(ping(&network.peers[2], &network.peers[3])["relay"], format!("p{survivor}"));
}

#[test]
fn a_peer_left_on_loopback_is_reached_through_a_remote_member() {
    let Some(mut network) = Network::without_peers("a peer on loopback", &[PUBLIC, PUBLIC, PUNCHABLE]) else {
        return;
    };
    network.add_peer(&["--listen=0.0.0.0:7400"]);
    // The same address on both, so each would reach itself by dialling the other.
    network.add_peer(&["--listen=127.0.0.1:7400"]);
    network.add_peer(&["--listen=127.0.0.1:7400"]);
    network.peers[1..].iter().for_each(|peer| await_relays(peer, 1));
    network.await_complete();
}
