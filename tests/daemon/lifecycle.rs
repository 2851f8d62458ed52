//! Starting, joining and stopping.

use std::os::unix::fs::PermissionsExt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Peer, eventually, marked_network, stderr};

#[track_caller]
fn assert_refused(peer: &mut Peer, flags: &[&str], wanted: &str) {
    peer.first_start(flags);
    let (code, log) = peer.await_exit();
    assert!(code == Some(1) && log.contains(wanted), "{code:?}: {log}");
}

/// After its prefix and checksum, a ticket begins with the length of the key and its hex digits.
fn with_other_key(ticket: &str) -> String {
    let mut body = URL_SAFE_NO_PAD.decode(&ticket["trawl1".len()..]).unwrap().split_off(4);
    body[1..65].fill(b'7');
    format!("trawl1{}", URL_SAFE_NO_PAD.encode([&blake3::hash(&body).as_bytes()[..4], &body].concat()))
}

#[test]
fn a_peer_stops_cleanly_and_remembers_everything() {
    let mut peers = marked_network(3);
    let (before, untouched) = (peers[1].json(&["status"]), std::fs::read(peers[1].file("own.db")).unwrap());
    for file in ["endpoint.json", "state.db"] {
        assert_eq!(peers[1].dir().join(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    for signal in [Signal::TERM, Signal::INT] {
        peers[1].signal(signal);
        assert_eq!(peers[1].await_exit().0, Some(0));
        assert!(stderr(&peers[1].run(&["status"])).contains("no peer is running"));
        peers[1].restart();
        let after = peers[1].json(&["status"]);
        assert!(
            ["id", "name", "database", "shared", "owners"].iter().all(|key| before[key] == after[key]),
            "{after}"
        );
        assert_eq!(peers[0].rows("SELECT sum(a) FROM t"), json!([[7]]));
    }
    assert_eq!(std::fs::read(peers[1].file("own.db")).unwrap(), untouched);
}

#[test]
fn a_folder_and_a_port_serve_one_peer_each() {
    let peer = &marked_network(1)[0];
    assert!(stderr(&peer.run(&["serve"])).contains("already running"));
    let taken = [
        ("--listen", peer.json(&["status"])["address"].clone()),
        ("--http", peer.endpoint()["http"].clone()),
    ];
    for (flag, address) in taken {
        let output = Peer::new("other", "").run(&["serve", flag, address.as_str().unwrap()]);
        assert!(
            stderr(&output).contains("already in use") && stderr(&output).contains(flag),
            "{}",
            stderr(&output)
        );
    }
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
}

#[test]
fn joining_takes_the_key_and_a_free_name() {
    let member = &marked_network(1)[0];
    let ticket = member.ticket();
    assert_refused(&mut Peer::new("late", ""), &["--join", &ticket[..60]], "ticket is damaged");
    assert_refused(&mut Peer::new("p0", ""), &["--join", &ticket], "already named p0");
    assert_refused(
        &mut Peer::new("late", "CREATE TABLE t(a)"),
        &["--join", &ticket, "--share", "typo"],
        "no table or view named typo",
    );

    // A ticket that names the right peer at the right address, with another network's key.
    let mut stranger = marked_network(1).remove(0);
    let foreign = stranger.ticket();
    let mut outsider = Peer::new("outsider", "");
    assert_refused(&mut outsider, &["--join", &with_other_key(&foreign)], "does not accept this network key");
    assert_refused(&mut outsider, &[], "never finished joining");
    assert_eq!(stranger.json(&["status"])["owners"], 1);
    stranger.kill();

    outsider.first_start(&["--join", &ticket]);
    outsider.await_ready();
    assert_eq!(member.json(&["status"])["owners"], 2);
    outsider.kill();
    assert_refused(&mut outsider, &["--join", &foreign], "belongs to another network");
}

#[test]
fn the_network_goes_on_without_its_founder() {
    let mut peers = marked_network(4);
    let ticket = peers[0].ticket();
    peers[0].kill();
    let mut late = Peer::new("late", "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (16)");
    late.first_start(&["--share", "t", "--join", &ticket]);
    late.await_ready();
    assert_eq!(peers[3].ask("SELECT sum(a) FROM t")["rows"], json!([[30]]));
    eventually("the four held all keys", || {
        let output = late.run(&["route", "0", "1"]);
        output.status.success() && output.stdout.iter().filter(|byte| **byte == b'\n').count() == 2 + 4
    });
    let online = late.json(&["peers"])["peers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|peer| peer["online"].clone())
        .collect::<Vec<_>>();
    assert_eq!(online, [true, false, true, true, true]);
}

#[test]
fn state_from_a_newer_release_is_left_alone() {
    let mut peer = marked_network(1).remove(0);
    peer.kill();
    rusqlite::Connection::open(peer.dir().join("state.db"))
        .unwrap()
        .execute_batch("PRAGMA user_version = 99")
        .unwrap();
    assert_refused(&mut peer, &[], "has format 99");
}

#[test]
fn a_joining_peer_learns_the_overlay_and_is_refused_the_other() {
    let script = "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (1), (20), (300)";
    let mut peers = ["p0", "p1", "p2", "p3"].map(|name| Peer::new(name, script));
    peers[0].first_start(&["--share", "t", "--overlay", "can"]);
    peers[0].await_ready();
    let ticket = peers[0].ticket();
    peers[3].first_start(&["--share", "t", "--join", &ticket, "--overlay", "baton"]);
    let (status, log) = peers[3].await_exit();
    assert!(status == Some(1) && log.contains("the network runs on can, not baton"), "{log}");

    peers[1..].iter_mut().for_each(|peer| peer.first_start(&["--share", "t", "--join", &ticket]));
    peers.iter_mut().for_each(Peer::await_ready);
    assert_eq!(peers[2].json(&["status"])["overlay"]["kind"], "can");
    peers[1].json(&["index", "add", "t", "a", "--policy", "full"]);
    eventually("the holders answered alone", || {
        let answer = peers[3].ask("SELECT sum(a) FROM t WHERE a = 20");
        assert_eq!(answer["rows"], json!([[80]]));
        answer["stats"]["owners_asked"] == 0
    });
}
