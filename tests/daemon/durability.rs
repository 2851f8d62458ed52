//! Crashes, full disks and damaged state.

use std::fs;
use std::sync::atomic::{AtomicI64, Ordering};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Peer, eventually, marked_network, stdout, trawl};

const IMPORTED_ROWS: i64 = 60_000;

pub(crate) fn write_csv(peer: &Peer) -> String {
    let rows: String = (0..IMPORTED_ROWS).map(|row| format!("{row},{row:0>100}\n")).collect();
    fs::write(peer.file("in.csv"), format!("n,padding\n{rows}")).unwrap();
    peer.file("in.csv").to_str().unwrap().to_owned()
}

#[test]
fn a_kill_loses_no_acknowledged_row_and_leaves_no_half_import() {
    for journal in ["DELETE", "WAL"] {
        let mut peer = Peer::new("p0", &format!("PRAGMA journal_mode = {journal}; CREATE TABLE t(a)"));
        peer.first_start(&["--share", "t"]);
        peer.await_ready();
        let (csv, acknowledged) = (write_csv(&peer), AtomicI64::new(0));
        stdout(&peer.run(&["import", "big", &csv]));
        let log = peer.file(if journal == "WAL" { "own.db-wal" } else { "own.db" });

        let dir = peer.dir();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while trawl(&dir, &["query", "INSERT INTO t VALUES (1)"]).output().unwrap().status.success() {
                    acknowledged.fetch_add(1, Ordering::Relaxed);
                }
            });
            eventually("some writes were acknowledged", || acknowledged.load(Ordering::Relaxed) >= 5);
            peer.kill();
        });
        peer.restart();
        let acknowledged = acknowledged.into_inner();
        let stored = peer.rows("SELECT count(*) FROM t")[0][0].as_i64().unwrap();
        assert!((acknowledged..=acknowledged + 1).contains(&stored), "{journal}: {stored} of {acknowledged}");

        // The import spills into the file long before it commits. A log is removed whenever the peer lets go of the file.
        let written = || log.metadata().ok().filter(|log| log.len() > 0).map(|log| log.modified().unwrap());
        let untouched = written();
        let mut importing =
            trawl(&dir, &["import", "big", &csv]).stderr(std::process::Stdio::null()).spawn().unwrap();
        eventually("the import began to write", || written().is_some_and(|time| Some(time) != untouched));
        peer.kill();
        let imports = if importing.wait().unwrap().success() { 2..=2 } else { 1..=2 };
        peer.restart();
        let stored = peer.rows("SELECT count(*) FROM big")[0][0].as_i64().unwrap();
        assert!(
            stored % IMPORTED_ROWS == 0 && imports.contains(&(stored / IMPORTED_ROWS)),
            "{journal}: {stored} rows"
        );
    }
}

#[test]
fn damaged_state_is_reported_and_the_database_is_untouched() {
    let mut peer = marked_network(1).remove(0);
    peer.signal(Signal::TERM);
    peer.await_exit();
    let (path, database) = (peer.dir().join("state.db"), fs::read(peer.file("own.db")).unwrap());
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA journal_mode = DELETE").unwrap();
    let sound = fs::read(&path).unwrap();
    let scrambled = [&sound[..4096], &vec![0xa5; sound.len() - 4096]].concat();
    for damaged in [&b"junk, and no database at all"[..], &sound[..sound.len() / 2], &scrambled, &[]] {
        fs::write(&path, damaged).unwrap();
        peer.start(&[]);
        let (code, log) = peer.await_exit();
        assert!(code == Some(1) && log.contains("state.db") && log.contains("backup"), "{log}");
    }
    assert_eq!(fs::read(peer.file("own.db")).unwrap(), database);
}

#[test]
fn a_stopped_peer_leaves_no_log_to_spoil_a_restore() {
    let mut peer = Peer::new("p0", "PRAGMA journal_mode = WAL; CREATE TABLE t(a)");
    peer.first_start(&["--share", "t"]);
    peer.await_ready();
    peer.database().execute_batch("INSERT INTO t VALUES (1)").unwrap();
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
    eventually("the table was analyzed", || peer.json(&["status"])["replicas"]["summaries"][0]["rows"] == 1);
    peer.signal(Signal::TERM);
    peer.await_exit();
    assert!(!peer.file("own.db-wal").exists());
}
