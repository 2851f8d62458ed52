//! Owners that are dead, frozen, locked or damaged cost their own rows, and are named.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Peer, eventually, marked_network, missing, network, stderr};

/// Asks until exactly `expected` are missing. On a loaded machine others may be late at first, but
/// every answer must be right for the owners that it claims.
fn assert_only_missing(coordinator: &Peer, owners: u32, expected: &[&str]) {
    eventually(&format!("only {expected:?} were missing"), || {
        let answer = coordinator
            .ask_with(&json!({"sql": "SELECT total(a) FROM t", "fresh": true, "timeout_ms": 1500}));
        let absent = missing(&answer);
        let counted =
            (0..owners).filter(|at| !absent.iter().any(|owner| owner.starts_with(&format!("p{at} "))));
        assert_eq!(answer["rows"], json!([[f64::from(counted.map(|at| 1 << at).sum::<u32>())]]), "{answer}");
        assert_eq!(answer["completeness"]["owners"], owners);
        absent.len() == expected.len()
            && absent.iter().zip(expected).all(|(owner, wanted)| owner.starts_with(wanted))
    });
}

#[test]
fn a_frozen_root_a_dead_peer_and_a_locked_file_cost_only_their_rows() {
    let mut peers = marked_network(9);
    let program = peers[5].database();
    program.execute_batch("BEGIN EXCLUSIVE").unwrap();
    peers[0].signal(Signal::STOP);
    peers[2].kill();
    assert_only_missing(&peers[8], 9, &["p0 ", "p2 offline", "p5 busy"]);

    let output = peers[7].run(&["query", "--timeout", "1s", "SELECT count(*) FROM t"]);
    assert_eq!(output.status.code(), Some(3));
    assert!(stderr(&output).contains("p2 (offline"), "{}", stderr(&output));

    program.execute_batch("ROLLBACK").unwrap();
    peers[0].signal(Signal::CONT);
    peers[2].restart();
    assert_only_missing(&peers[2], 9, &[]);
}

#[test]
fn a_damaged_file_is_that_owners_trouble() {
    let peers = marked_network(3);
    std::fs::write(peers[1].file("own.db"), "not a database, ".repeat(999)).unwrap();
    assert_only_missing(&peers[0], 3, &["p1 error"]);
    assert!(peers[0].ask("SELECT * FROM t")["warnings"][0].as_str().unwrap().starts_with("p1 cannot read"));
}

#[test]
fn a_peer_that_restarts_alone_knows_what_it_lacks() {
    let mut peers = marked_network(3);
    peers.iter_mut().for_each(Peer::kill);
    peers[1].restart();
    assert_only_missing(&peers[1], 3, &["p0 offline", "p2 offline"]);
    assert!(
        peers[1].ask("UPDATE t SET a = a")["warnings"][0].as_str().unwrap().contains("cannot see it yet")
    );
    peers[0].restart();
    peers[2].restart();
    assert_only_missing(&peers[0], 3, &[]);
}

#[test]
fn a_slow_scan_gives_way_to_the_files_own_program() {
    let rows =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000000) SELECT i FROM n";
    let peer = &network(&[format!("CREATE TABLE t AS {rows}")])[0];
    let program = peer.database();
    std::thread::scope(|scope| {
        // This would hold its lock for many minutes.
        let slow =
            json!({"sql": "SELECT sum(length(randomblob(100000 + i % 2))) FROM t", "timeout_ms": 6000});
        let asking = scope.spawn(move || peer.ask_with(&slow));
        program.busy_timeout(Duration::ZERO).unwrap();
        eventually("the scan took its lock", || program.execute_batch("BEGIN EXCLUSIVE; ROLLBACK").is_err());
        program.busy_timeout(Duration::from_secs(60)).unwrap();
        program.execute_batch("INSERT INTO t VALUES (0)").unwrap();
        assert!(!asking.is_finished(), "the write had to wait for the whole query");
    });
}

#[test]
fn noise_on_the_peer_port_harms_nothing() {
    let peers = marked_network(2);
    let address = peers[0].json(&["status"])["address"].as_str().unwrap().to_owned();
    for noise in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0xff; 70_000], &[0; 64]] {
        let mut socket = TcpStream::connect(&address).unwrap();
        let _ = socket.write_all(noise).and_then(|()| socket.shutdown(std::net::Shutdown::Write));
        let _ = socket.read_to_end(&mut Vec::new());
    }
    assert_only_missing(&peers[0], 2, &[]);
}
