//! Peers that open no port, and the members that relay for them.

use std::fs;

use serde_json::json;

use crate::harness::{Peer, eventually, marked_network, missing};

fn join_outbound(name: &str, script: &str, ticket: &str) -> Peer {
    let mut peer = Peer::new(name, script);
    peer.first_start(&["--share=t", "--outbound-only", "--join", ticket]);
    peer.await_ready();
    peer
}

fn marked(mark: u32) -> String {
    format!("CREATE TABLE t(a INTEGER); INSERT INTO t VALUES ({mark})")
}

fn await_relays(peer: &Peer, relays: &[&str]) {
    eventually("it had its relays", || peer.json(&["status"])["access"]["relays"] == json!(relays));
}

#[test]
fn peers_without_a_port_outlast_either_relay_and_come_back_without_flags() {
    let mut relays = marked_network(2);
    let ticket = relays[0].ticket();
    let mut shops =
        [("york", 4), ("hull", 8)].map(|(name, mark)| join_outbound(name, &marked(mark), &ticket));
    shops.iter().for_each(|shop| await_relays(shop, &["p0", "p1"]));
    assert_eq!(shops[0].rows("SELECT sum(a) FROM t"), json!([[15]]));
    for (lost, sum) in [(0, 14), (1, 13)] {
        relays[lost].kill();
        eventually("only the relay was missing", || {
            let answer = shops[0].ask("SELECT sum(a) FROM t");
            (missing(&answer), &answer["rows"]) == (vec![format!("p{lost} offline")], &json!([[sum]]))
        });
        relays[lost].restart();
        shops.iter().for_each(|shop| await_relays(shop, &["p0", "p1"]));
    }
    shops[1].kill();
    shops[1].restart();
    assert_eq!(shops[1].json(&["status"])["address"], "");
    eventually("all answered", || missing(&shops[0].ask("SELECT sum(a) FROM t")).is_empty());
}

#[test]
fn a_member_that_declines_to_relay_is_passed_over() {
    let mut peers = marked_network(2);
    peers[0].kill();
    peers[0].start(&["--no-relay"]);
    peers[0].await_ready();
    let ticket = peers[0].ticket();
    let shops = [("york", 4), ("hull", 8)].map(|(name, mark)| join_outbound(name, &marked(mark), &ticket));
    shops.iter().for_each(|shop| await_relays(shop, &["p1"]));
    assert_eq!(shops[0].rows("SELECT sum(a) FROM t"), json!([[15]]));
}

#[test]
fn a_copy_of_a_running_peer_without_a_port_is_refused() {
    let relay = marked_network(1).remove(0);
    let original = join_outbound("york", &marked(2), &relay.ticket());
    let mut copy = Peer::new("york", "");
    fs::create_dir(copy.dir()).unwrap();
    let state = rusqlite::Connection::open(original.dir().join("state.db")).unwrap();
    state.execute("VACUUM INTO ?", [copy.dir().join("state.db").to_str()]).unwrap();
    copy.start(&["--http=127.0.0.1:0"]);
    let (status, log) = copy.await_exit();
    assert!(status == Some(1) && log.contains("already running"), "{log}");
    eventually("the original answered", || missing(&relay.ask("SELECT sum(a) FROM t")).is_empty());
}

#[test]
fn a_port_and_no_port_cannot_both_be_asked_for() {
    let mut peer = Peer::new("p0", "");
    peer.first_start(&["--outbound-only", "--listen=127.0.0.1:0"]);
    let (status, log) = peer.await_exit();
    assert!(status == Some(1) && log.contains("--outbound-only opens no port"), "{log}");
}
