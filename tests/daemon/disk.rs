//! What trawl may take of the disk that the owner's program writes to.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::durability::write_csv;
use crate::harness::{Peer, eventually, missing, skip, stderr};

const MIB: u64 = 1 << 20;
const TABLE: &str = "PRAGMA journal_mode = WAL; CREATE TABLE t(a INTEGER, b)";

/// A small file system in the place of a peer's folder, unmounted when dropped.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn under(peer: &Peer, mebibytes: u64) -> Option<Self> {
        fs::create_dir(peer.dir()).unwrap();
        let size = format!("size={mebibytes}m");
        let mounted =
            Command::new("mount").args(["-t", "tmpfs", "-o", &size, "tmpfs"]).arg(peer.dir()).output();
        if !mounted.is_ok_and(|output| output.status.success()) {
            skip("a full disk", "mounting a small file system needs root");
            return None;
        }
        Some(Self(peer.dir()))
    }

    fn free(&self) -> u64 {
        rustix::fs::statvfs(&self.0).map(|disk| disk.f_bavail * disk.f_frsize).unwrap()
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// With about so many mebibytes of rows.
fn filled(name: &str, mebibytes: u64) -> Peer {
    let rows = format!(
        "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < {})",
        mebibytes * 2000
    );
    Peer::new(name, &format!("{TABLE}; {rows} INSERT INTO t SELECT i, randomblob(500) FROM n"))
}

fn connect(office: &mut Peer, till: &mut Peer, flags: &[&str]) {
    office.first_start(&["--share", "t", "--bandwidth-cap", "100000"]);
    office.await_ready();
    till.first_start(&[&["--share", "t", "--join", &office.ticket()], flags].concat());
    till.await_ready();
}

fn store_bytes(peer: &Peer) -> u64 {
    ["views.db", "views.db-wal"]
        .iter()
        .filter_map(|name| peer.dir().join(name).metadata().ok())
        .map(|file| file.len())
        .sum()
}

fn warnings(peer: &Peer, command: &[&str]) -> String {
    peer.json(command)["warnings"].to_string()
}

#[test]
fn a_full_disk_gives_a_clear_error_and_changes_nothing() {
    let mut peer = Peer::new("p0", "");
    let Some(_disk) = SmallDisk::under(&peer, 2) else { return };
    peer.start(&["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
    peer.await_ready();
    peer.ask("CREATE TABLE t AS SELECT 1 AS a");
    for args in
        [&["import", "t2", &write_csv(&peer)][..], &["query", "INSERT INTO t VALUES (zeroblob(5000000))"]]
    {
        let output = peer.run(args);
        assert!(output.status.code() == Some(1) && stderr(&output).contains("space"), "{}", stderr(&output));
    }
    assert_eq!(peer.rows("SELECT * FROM t"), json!([[1]]));
}

#[test]
fn another_members_view_keeps_out_of_the_reserve_and_a_drop_gives_its_space_back() {
    let (mut office, mut till) = (filled("office", 20), Peer::new("till", TABLE));
    let Some(disk) = SmallDisk::under(&till, 16) else { return };
    connect(&mut office, &mut till, &[]);
    office.json(&["view", "add", "everything", "--mode", "replicated", "SELECT * FROM t"]);
    eventually("the till declined", || {
        // The peer's own state may use the reserve.
        assert!(disk.free() > 3 * MIB, "{} bytes are free", disk.free());
        let said = warnings(&office, &["view", "list"]);
        said.contains("till cannot keep everything") && said.contains("--disk-reserve")
    });
    assert!(store_bytes(&till) > 4 * MIB && warnings(&till, &["status"]).contains("--disk-reserve"));
    assert_eq!(till.rows("SELECT count(*) FROM (SELECT b FROM t WHERE a <= 1000 LIMIT -1)"), json!([[1000]]));
    till.kill();
    till.restart();
    office.json(&["view", "drop", "everything"]);
    eventually("the space came back", || store_bytes(&till) < MIB / 4);
}

#[test]
fn a_drop_gives_its_space_back_below_the_reserve() {
    let mut peer = filled("till", 1);
    // Deleting even one such row can touch more pages than a statement's journal keeps in memory.
    peer.database().execute_batch("UPDATE t SET b = hex(b)").unwrap();
    peer.first_start(&["--share", "t"]);
    peer.await_ready();
    peer.json(&["view", "add", "v", "--mode", "central", "SELECT * FROM t"]);
    eventually("the view was whole", || {
        peer.json(&["view", "list"])["views"][0]["materialization"] == "full"
    });
    peer.kill();
    peer.start(&[
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
        "--disk-reserve",
        &u32::MAX.to_string(),
    ]);
    peer.await_ready();
    assert!(store_bytes(&peer) > 2 * MIB);
    peer.json(&["view", "drop", "v"]);
    eventually("the space came back", || store_bytes(&peer) < MIB / 4);
}

#[test]
fn the_budget_bounds_others_copies_but_not_a_peers_own_central_view() {
    let (mut office, mut till) = (filled("office", 5), Peer::new("till", TABLE));
    connect(&mut office, &mut till, &["--disk-budget", "2"]);
    let is_full = |name: &str| {
        let views = office.json(&["view", "list"])["views"].as_array().unwrap().clone();
        views.iter().any(|view| view["name"] == name && view["materialization"] == "full")
    };
    office.json(&["view", "add", "theirs", "--mode", "replicated", "SELECT * FROM t"]);
    eventually("the till declined", || warnings(&office, &["view", "list"]).contains("raise --disk-budget"));
    assert!(store_bytes(&till) <= 2 * MIB && !is_full("theirs"), "{} bytes", store_bytes(&till));
    till.json(&["view", "add", "own", "--mode", "central", "SELECT * FROM t"]);
    eventually("the central view was whole", || is_full("own"));

    office.json(&["view", "drop", "theirs"]);
    till.signal(Signal::TERM);
    till.await_exit();
    till.restart();
    office.json(&["view", "add", "small", "--mode", "replicated", "SELECT a FROM t"]);
    eventually("a view that fits was whole", || is_full("small"));
}

#[test]
fn temporary_files_keep_out_of_the_reserve() {
    let (mut office, mut till) = (filled("office", 1), filled("till", 1));
    connect(&mut office, &mut till, &["--disk-reserve", &u32::MAX.to_string()]);
    assert_eq!(office.rows("SELECT count(*) FROM t"), json!([[4000]]));
    let answer = office.ask("SELECT b FROM t");
    assert!(missing(&answer) == ["till error"] && answer["warnings"].to_string().contains("--disk-reserve"));
    let spills = "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 50000)
                  SELECT count(DISTINCT randomblob(1000)) FROM n";
    for args in [&["query", "--timeout", "60s", spills][..], &["import", "t2", &write_csv(&till)]] {
        let output = till.run(args);
        assert!(stderr(&output).contains("--disk-reserve"), "{args:?}: {}", stderr(&output));
    }
}
