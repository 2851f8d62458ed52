//! What each release in `tests/releases` stored still opens, and what it offered is still there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rusqlite::Connection;
use serde_json::{Value, json};
use tokio::net::TcpSocket;

use crate::harness::{Peer, eventually, missing, stderr, stdout};

const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");

fn releases() -> Vec<PathBuf> {
    let entries = fs::read_dir(RELEASES).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<_> = entries.filter(|path| path.join("interface.txt").exists()).collect();
    assert!(!releases.is_empty());
    releases
}

/// A release's network, of which hub and depot run. kiosk had stopped before the queries were followed.
struct Restored {
    release: PathBuf,
    hub: Peer,
    depot: Peer,
    /// Bound but not listening: an address that refuses connections, and that nobody else can take.
    closed_port: TcpSocket,
}

impl Restored {
    fn start(release: PathBuf) -> Self {
        let closed_port = TcpSocket::new_v4().unwrap();
        closed_port.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let closed = closed_port.local_addr().unwrap().to_string();
        let hub = start_copy(&release, "hub", &closed, &closed);
        let depot = start_copy(&release, "depot", &address(&hub), &closed);
        Self { release, hub, depot, closed_port }
    }

    fn start_kiosk(&self) -> Peer {
        let closed = self.closed_port.local_addr().unwrap().to_string();
        start_copy(&self.release, "kiosk", &address(&self.hub), &closed)
    }
}

fn address(peer: &Peer) -> String {
    peer.json(&["status"])["address"].as_str().unwrap().to_owned()
}

/// The copy differs only in its ports, which others may have by now, and in when its follows expire.
fn start_copy(release: &Path, name: &str, hub: &str, others: &str) -> Peer {
    let mut peer = Peer::new(name, "");
    stdout(&Command::new("cp").arg("-r").args([release.join(name), peer.dir()]).output().unwrap());
    let state = Connection::open(peer.dir().join("state.db")).unwrap();
    let relocate =
        "UPDATE catalog SET json = json_set(json, '$.address', iif(json ->> 'name' = 'hub', ?, ?))";
    state.execute(relocate, [hub, others]).unwrap();
    let forget_ports = "UPDATE settings SET json = json_set(json, '$.listen.last', NULL, '$.http.last', NULL, '$.pg.last', NULL)";
    state.execute(forget_ports, []).unwrap();
    drop(state);
    for follow in peer.dir().join("follows").read_dir().into_iter().flatten() {
        let renew =
            "UPDATE record SET json = json_set(json, '$.follow.expires_at', unixepoch('now', '+1 day'))";
        Connection::open(follow.unwrap().path()).unwrap().execute(renew, []).unwrap();
    }
    peer.restart();
    peer
}

/// Exchanges the inviter's address, which ends the ticket after its length, without trawl's own code.
fn with_address(ticket: &str, address: &str) -> String {
    let mut body = URL_SAFE_NO_PAD.decode(&ticket.trim()["trawl1".len()..]).unwrap().split_off(4);
    body.truncate(body.windows(10).position(|bytes| bytes == b"127.0.0.1:").unwrap() - 1);
    body.push(address.len() as u8);
    body.extend(address.as_bytes());
    format!("trawl1{}", URL_SAFE_NO_PAD.encode([&blake3::hash(&body).as_bytes()[..4], &body].concat()))
}

/// One text value from the peer's `views.db`.
fn read_views(peer: &Peer, sql: &str) -> String {
    let file = Connection::open(peer.dir().join("views.db")).unwrap();
    file.query_row(sql, [], |row| row.get(0)).unwrap()
}

#[track_caller]
fn await_copy(coordinator: &Peer, sql: &str, source: &str, rows: &Value) {
    eventually("a copy answered for kiosk", || {
        let answer = coordinator.ask(sql);
        let is_stale = answer["completeness"]["status"] == "stale";
        if is_stale {
            let stale = &answer["completeness"]["stale"][0];
            assert_eq!(
                (&answer["rows"], &stale["name"], &stale["source"]),
                (rows, &json!("kiosk"), &json!(source))
            );
        }
        is_stale
    });
}

#[test]
fn stored_views_and_mappings_give_the_same_rows() {
    for network in releases().into_iter().map(Restored::start) {
        let Restored { hub, depot, .. } = &network;
        await_copy(depot, "SELECT sum(price) FROM orders WHERE price > 1", "replica", &json!([[126.0]]));
        await_copy(depot, "SELECT sum(id) FROM orders WHERE item = 'tea'", "central", &json!([[24]]));
        let uncopied = hub.ask("SELECT sum(price) FROM orders");
        assert_eq!((&uncopied["rows"], missing(&uncopied)), (&json!([[30.5]]), vec!["kiosk offline".into()]));

        let ids = || read_views(hub, "SELECT group_concat(id ORDER BY id) FROM items");
        assert_eq!(ids(), "1,2,3,10,11,20,21");
        let table =
            read_views(hub, "SELECT name FROM sqlite_schema WHERE sql LIKE 'CREATE TABLE%\"c1\" TEXT%'");
        let versions = format!(
            "SELECT json_group_array(json_array(born, died, key) ORDER BY c0) FROM {table} WHERE c0 < 22"
        );
        let stored = read_views(hub, &versions);
        let kiosk = network.start_kiosk();
        kiosk.ask("INSERT INTO orders VALUES (22, 'oat', 128)");
        eventually("the new row was copied", || ids() == "1,2,3,10,11,20,21,22");
        assert_eq!(read_views(hub, &versions), stored, "rows that had not changed were copied again");
    }
}

#[test]
fn stored_follows_count_the_returning_owner_once() {
    let answers = [
        json!([["jam", 2, 10.0, 6.0, 8.0], ["rye", 2, 80.0, 16.0, 64.0], ["tea", 3, 36.5, 8.0, 32.0]]),
        json!([[21], [20], [11]]),
        json!([["jam", 10.0], ["tea", 36.5], ["rye", 80.0], [null, 126.5]]),
        json!([[5]]),
    ];
    for network in releases().into_iter().map(Restored::start) {
        let _kiosk = network.start_kiosk();
        eventually("the follows were complete", || {
            let listed = network.hub.json(&["follow", "list"]);
            listed["follows"].as_array().unwrap().iter().all(|follow| follow["state"] == "complete")
        });
        for (id, rows) in (1..).zip(&answers) {
            assert_eq!(&network.hub.json(&["follow", "read", &id.to_string()])["rows"], rows);
        }
    }
}

#[test]
fn a_stored_index_is_used_and_an_old_ticket_admits_a_peer() {
    for network in releases().into_iter().map(Restored::start) {
        let _kiosk = network.start_kiosk();
        eventually("the index answered alone", || {
            let answer = network.depot.ask("SELECT id FROM orders WHERE price = 64");
            let is_complete = answer["completeness"]["status"] == "complete";
            assert!(!is_complete || answer["rows"] == json!([[21]]), "{answer}");
            is_complete && answer["stats"]["owners_asked"] == 0
        });

        let ticket = fs::read_to_string(network.release.join("ticket.txt")).unwrap();
        assert_eq!(ticket.parse::<trawl::Ticket>().unwrap().to_string(), ticket.trim());
        let mut newcomer = Peer::new("newcomer", "");
        newcomer.first_start(&["--join", &with_address(&ticket, &address(&network.hub))]);
        newcomer.await_ready();
        assert_eq!(newcomer.rows("SELECT sum(price) FROM orders"), json!([[126.5]]));
    }
}

#[test]
fn a_lock_keeps_a_member_that_has_not_been_upgraded_and_an_old_removal_spreads() {
    for mut network in releases().into_iter().map(Restored::start) {
        let hub = &mut network.hub;
        hub.kill();
        let tombstone =
            r#"{"id": 7, "version": 18446744073709551615, "name": "gone", "address": "", "tables": []}"#;
        let state = Connection::open(hub.dir().join("state.db")).unwrap();
        state.execute("INSERT INTO catalog VALUES ('0000000000000007', ?)", [tombstone]).unwrap();
        drop(state);
        hub.restart();
        hub.json(&["member", "set", "kiosk", "--role", "member", "--group", "tills"]);
        hub.json(&["network", "lock"]);
        let mut reader = Peer::new("reader", "");
        reader
            .first_start(&["--join", hub.json(&["invite", "--role", "reader"])["ticket"].as_str().unwrap()]);
        reader.await_ready();
        assert_eq!(missing(&reader.ask("SELECT sum(price) FROM orders")), ["kiosk offline"]);
        assert_eq!(reader.json(&["index", "list"])["indexes"][0]["column"], "price");

        let kiosk = network.start_kiosk();
        assert_eq!(reader.rows("SELECT sum(price) FROM orders"), json!([[126.5]]));
        assert!(stderr(&kiosk.run(&["invite"])).contains("is a member"));
        eventually("the removal was signed", || {
            stdout(&network.depot.run(&["audit"])).contains("removed 0000000000000007")
        });
    }
}

#[test]
fn every_released_command_flag_route_field_metric_and_setting_is_still_offered() {
    let mut check = Command::new("python3");
    check.arg(Path::new(RELEASES).join("release.py")).args([env!("CARGO_BIN_EXE_trawl"), "--check"]);
    stdout(&check.args(releases()).output().unwrap());
}
