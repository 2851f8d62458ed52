//! What `peers`, `ping`, `status` and `invite` say of how peers are reached. `--outbound-only` stands in for a router.

use serde_json::json;

use crate::harness::{Peer, eventually, marked_network, stderr, stdout};

fn join(name: &str, inviter: &Peer, flag: &str) -> Peer {
    let mut peer = Peer::new(name, "CREATE TABLE t(a INTEGER)");
    peer.first_start(&["--share=t", "--join", &inviter.ticket(), flag]);
    peer.await_ready();
    peer
}

#[test]
fn ping_says_how_a_peer_is_reached_or_what_it_tried() {
    let mut peers = marked_network(2);
    let (ping, version) = (peers[0].json(&["ping", "p1"]), env!("CARGO_PKG_VERSION"));
    let listed = peers[0].json(&["peers"])["peers"].take();
    for report in [&ping, &listed[1]] {
        assert_eq!([&report["reach"], &report["transport"], &report["version"]], ["direct", "tcp", version]);
        assert!(report["round_trip_ms"].as_f64() > Some(0.0), "{report}");
    }
    assert!(listed[0]["reach"].is_null() && listed[0]["version"] == version, "{listed}");
    assert!(
        stdout(&peers[0].run(&["ping", ping["id"].as_str().unwrap()])).starts_with("p1: direct over tcp")
    );
    assert!(stderr(&peers[0].run(&["ping", "p0"])).contains("p0 is this peer"));
    assert!(stderr(&peers[0].run(&["ping", "a&b"])).contains("no owner is named a&b"));

    peers[1].kill();
    let failed = peers[0].run(&["ping", "p1"]);
    assert_eq!((failed.status.code(), stderr(&failed)), (Some(1), "error: cannot reach p1\n".to_owned()));
    let tried = String::from_utf8(failed.stdout).unwrap();
    assert!(tried.contains(listed[1]["address"].as_str().unwrap()), "{tried}");
    eventually("its reach was unknown", || peers[0].json(&["peers"])["peers"][1]["reach"].is_null());
}

#[test]
fn a_peer_that_cannot_be_dialled_names_its_relay_and_warns_without_one() {
    let mut hub = marked_network(1).remove(0);
    let north = join("north", &hub, "--outbound-only");
    // This ticket is from a peer that nobody can dial.
    let south = join("south", &north, "--outbound-only");
    eventually("the hub relayed for both", || {
        stdout(&hub.run(&["status"])).contains("is a relay for: north, south")
    });
    eventually("a circuit was made", || {
        north.run(&["ping", "south"]).stdout.starts_with(b"south: relayed by p0, round trip ")
    });
    assert!(stdout(&north.run(&["status"])).contains("cannot be dialled; its relays: p0"));
    assert_eq!(south.json(&["invite"])["warnings"], json!([]));

    hub.kill();
    eventually("it warned", || {
        stderr(&north.run(&["status"])).contains("cannot be dialled and has no relay")
    });
    eventually("the ticket was doubted", || {
        stderr(&north.run(&["invite"])).contains("nobody can join until")
    });
    stdout(&north.run(&["forget", "p0", "--force"]));
    assert!(stderr(&north.run(&["invite"])).contains("no member can be dialled"));
}
