//! Whatever is safe for the file's program without trawl is safe beside it. Here the test is that program.

use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use rusqlite::Connection;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Peer, eventually, missing, network};

const TABLE: &str = "PRAGMA journal_mode = WAL; CREATE TABLE t(a INTEGER)";
/// With [`many_rows`], it would hold its snapshot for many minutes.
const SLOW: &str = "SELECT sum(length(randomblob(100000 + a % 2))) FROM t";

fn many_rows(count: u32) -> String {
    format!(
        "{TABLE}; WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < {count}) INSERT INTO t SELECT i FROM n"
    )
}

fn alone(script: &str) -> Peer {
    network(&[script]).remove(0)
}

fn sum_in(file: &Path) -> i64 {
    Connection::open(file).unwrap().query_row("SELECT sum(a) FROM t", [], |row| row.get(0)).unwrap()
}

fn has_open(peer: &Peer, name: &str) -> bool {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", peer.endpoint()["pid"])).unwrap();
    descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).any(|file| file.ends_with(name))
}

fn move_new_file_into_place(peer: &Peer) {
    let new = Connection::open(peer.file("new.db")).unwrap();
    new.execute_batch(&format!("{TABLE}; INSERT INTO t VALUES (7)")).unwrap();
    drop(new);
    fs::hard_link(peer.file("own.db"), peer.file("old.db")).unwrap();
    fs::rename(peer.file("new.db"), peer.file("own.db")).unwrap();
}

fn stop(peer: &mut Peer) {
    peer.signal(Signal::TERM);
    peer.await_exit();
}

#[test]
fn an_idle_peer_lets_go_of_the_file_even_while_it_watches_for_commits() {
    let peer = alone(&format!("{TABLE}; INSERT INTO t VALUES (1)"));
    peer.json(&["index", "add", "t", "a"]);
    peer.database().execute_batch("INSERT INTO t VALUES (2)").unwrap();
    eventually("the commit was seen", || peer.rows("SELECT sum(a) FROM t") == json!([[3]]));
    eventually("the file was let go", || !has_open(&peer, "own.db") && !peer.file("own.db-wal").exists());
    fs::copy(peer.file("own.db"), peer.file("copy.db")).unwrap();
    assert_eq!(sum_in(&peer.file("copy.db")), 3);
}

#[test]
fn the_program_gets_an_exclusive_lock_between_steady_queries() {
    let (peer, is_done) = (alone(TABLE), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("the program was done", || {
                peer.ask("SELECT count(*) FROM t");
                std::thread::sleep(Duration::from_millis(100));
                is_done.load(Relaxed)
            })
        });
        for script in
            ["PRAGMA locking_mode = EXCLUSIVE; INSERT INTO t VALUES (5)", "PRAGMA journal_mode = DELETE"]
        {
            eventually("the peer had the file open", || has_open(&peer, "own.db-wal"));
            eventually(script, || {
                let program = peer.database();
                program.busy_timeout(Duration::ZERO).and_then(|()| program.execute_batch(script)).is_ok()
            });
        }
        is_done.store(true, Relaxed);
    });
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[5]]));
}

#[test]
fn a_log_that_a_scan_kept_alive_goes_into_the_old_file_and_not_the_one_moved_into_its_place() {
    let mut peer = alone(&many_rows(1_000_000));
    let program = peer.database();
    program.execute_batch("PRAGMA busy_timeout = 0; CREATE TABLE beat(n)").unwrap();
    let holds_snapshot = |program: &Connection| {
        program.execute_batch("INSERT INTO beat VALUES (1)").unwrap();
        program.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)).unwrap()
    };
    eventually("the table was analyzed", || {
        peer.json(&["status"])["replicas"]["summaries"][0]["rows"].is_u64()
    });
    let spent = peer.processor_ticks();
    let answer = std::thread::scope(|scope| {
        let asking = scope.spawn(|| peer.ask(SLOW));
        eventually("the scan began", || peer.processor_ticks() > spent + 20 && holds_snapshot(&program));
        program
            .execute_batch("PRAGMA busy_timeout = 60000; DELETE FROM t; INSERT INTO t VALUES (42)")
            .unwrap();
        drop(program);
        move_new_file_into_place(&peer);
        asking.join().unwrap()
    });
    assert_eq!((&answer["rows"], missing(&answer).len()), (&json!([[100_001]]), 0));
    stop(&mut peer);
    assert_eq!([sum_in(&peer.file("own.db")), sum_in(&peer.file("old.db"))], [7, 42]);
}

#[test]
fn a_file_moved_beside_the_log_of_one_that_is_still_open_is_neither_read_nor_written() {
    let mut peer = alone(TABLE);
    let program = peer.database();
    program.execute_batch("INSERT INTO t VALUES (1)").unwrap();
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
    eventually("the file was let go", || !has_open(&peer, "own.db"));
    move_new_file_into_place(&peer);
    let untouched = fs::read(peer.file("own.db")).unwrap();
    drop(program);
    let answer = peer.ask("SELECT a FROM t");
    assert!(
        missing(&answer) == ["p0 error"] && answer["warnings"].to_string().contains("former file"),
        "{answer}"
    );
    for log in ["own.db-wal", "own.db-shm"] {
        fs::remove_file(peer.file(log)).unwrap();
    }
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[7]]));
    stop(&mut peer);
    assert!(fs::read(peer.file("own.db")).unwrap() == untouched);
}

#[test]
fn the_log_of_a_program_that_has_lost_its_lock_on_the_file_is_left_alone() {
    let mut peer = alone(TABLE);
    let program = peer.database();
    program.execute_batch("INSERT INTO t VALUES (1)").unwrap();
    drop(File::open(peer.file("own.db")).unwrap());
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
    stop(&mut peer);
    assert!(peer.file("own.db-wal").exists());
}

#[test]
fn a_commit_that_leaves_size_and_time_as_they_were_is_noticed() {
    for (journal, stays_open) in [("DELETE", false), ("WAL", false), ("WAL", true)] {
        let peer = alone(&format!(
            "PRAGMA journal_mode = {journal}; CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (0)"
        ));
        let program = stays_open.then(|| peer.database());
        let grow_log =
            "UPDATE t SET a = 8; UPDATE t SET a = 9; UPDATE t SET a = 0; PRAGMA wal_checkpoint(RESTART)";
        program.iter().for_each(|program| program.execute_batch(grow_log).unwrap());
        peer.json(&["view", "add", "v", "--mode", "central", "SELECT a FROM t"]);
        let written = peer.file(if stays_open { "own.db-wal" } else { "own.db" });
        for value in 1..=2 {
            eventually("the peer rested", || {
                peer.stop_if(|| {
                    !has_open(&peer, "own.db") && (stays_open || !peer.file("own.db-wal").exists())
                })
            });
            let before = written.metadata().unwrap();
            peer.database().execute("UPDATE t SET a = ?", [value]).unwrap();
            File::open(&written).unwrap().set_modified(before.modified().unwrap()).unwrap();
            assert_eq!(written.metadata().unwrap().len(), before.len());
            peer.signal(Signal::CONT);
            eventually("the view had the commit", || {
                let store = Connection::open(peer.dir().join("views.db")).unwrap();
                store.query_row("SELECT a FROM v", [], |row| row.get(0)) == Ok(value)
            });
        }
    }
}

/// Makes each page of `t` the parent of the next one many times over, so that `count(*)` would take days.
fn make_endless(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let (root, pages) = (512..1024, bytes.len() as u32 / 512);
    let interior = |child: u32| {
        let mut page =
            [&[5, 0, 0, 0, 60, 1, 251, 0][..], &child.to_be_bytes(), &[1, 251].repeat(60)].concat();
        page.resize(507, 0);
        [&page[..], &child.to_be_bytes(), &[1]].concat()
    };
    let leaf = bytes[root.clone()].to_vec();
    bytes[root].copy_from_slice(&interior(pages + 1));
    bytes.extend((2..8).flat_map(|level| interior(pages + level)).chain(leaf));
    bytes[28..32].copy_from_slice(&(pages + 7).to_be_bytes());
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_count_gives_way_to_a_commit_with_a_rollback_journal() {
    let mut peer = Peer::new(
        "p0",
        "PRAGMA page_size = 512; CREATE TABLE t(a); INSERT INTO t VALUES (1); CREATE TABLE other(a)",
    );
    make_endless(&peer.file("own.db"));
    peer.first_start(&["--share", "t"]);
    peer.await_ready();
    let (program, spent) = (peer.database(), peer.processor_ticks());
    let mut counting =
        peer.command(&["query", "--timeout", "10m", "SELECT count(*) FROM t"]).spawn().unwrap();
    eventually("the count began", || peer.processor_ticks() > spent + 50);
    program.execute_batch("PRAGMA busy_timeout = 60000; INSERT INTO other VALUES (1)").unwrap();
    assert!(counting.try_wait().unwrap().is_none());
    counting.kill().and_then(|()| counting.wait()).unwrap();
}

#[test]
fn overlapping_scans_let_the_log_be_reset() {
    const COMMITS: u64 = 120;
    let (peer, scans, commits) = (alone(&many_rows(300)), AtomicU64::new(0), AtomicU64::new(0));
    let program = peer.database();
    program
        .execute_batch("PRAGMA synchronous = OFF; CREATE TABLE other(a); INSERT INTO other VALUES (0)")
        .unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while commits.load(Relaxed) < COMMITS && scans.fetch_add(1, Relaxed) < 100 * COMMITS {
                    assert_eq!(peer.rows(SLOW), json!([[30_000_150]]));
                }
            });
        }
        while commits.fetch_add(1, Relaxed) < COMMITS {
            let before = scans.load(Relaxed);
            program.execute_batch("UPDATE other SET a = randomblob(1 << 20)").unwrap();
            eventually("another scan began", || {
                scans.load(Relaxed) > before || commits.load(Relaxed) >= COMMITS
            });
        }
    });
    let longest = peer.file("own.db-wal").metadata().unwrap().len() >> 20;
    assert!(longest < COMMITS / 2, "the log grew to {longest} MiB");
}
