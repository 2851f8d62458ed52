//! The peer and the file's program run as different users, as the manual sets them up. It needs root.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use crate::harness::{Peer, eventually, missing, skip};

const SHOP: u32 = 61_001;
const TRAWL: u32 = 61_002;

/// Its file belongs to the user `SHOP` and to `group`, which it is in.
fn peer_beside_a_program(group: u32, mode: u32) -> Option<Peer> {
    if !rustix::process::geteuid().is_root() {
        skip("two users", "changing users needs root");
        return None;
    }
    let mut peer = Peer::new("p0", "PRAGMA journal_mode = WAL; CREATE TABLE t(a); INSERT INTO t VALUES (1)");
    // The build's own folder may be closed to other users.
    fs::copy(env!("CARGO_BIN_EXE_trawl"), peer.file("trawl")).unwrap();
    for (path, mode) in [(peer.file(""), 0o775), (peer.file("own.db"), mode)] {
        chown(&path, Some(SHOP), Some(group)).unwrap();
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    peer.program = [as_user(TRAWL, group), vec![peer.file("trawl")]].concat();
    Some(peer)
}

fn as_user(user: u32, group: u32) -> Vec<PathBuf> {
    let words = [
        "setpriv".to_owned(),
        format!("--reuid={user}"),
        format!("--regid={user}"),
        format!("--groups={group}"),
    ];
    words.map(PathBuf::from).to_vec()
}

fn program_writes(peer: &Peer) {
    let script = "import sqlite3, sys\nwith sqlite3.connect(sys.argv[1], 60) as file: file.execute('INSERT INTO t VALUES (1)')\nfile.close()";
    let words = as_user(SHOP, SHOP);
    let output = Command::new(&words[0])
        .args(&words[1..])
        .args(["/usr/bin/python3", "-c", script])
        .arg(peer.file("own.db"))
        .output();
    assert_eq!(String::from_utf8_lossy(&output.unwrap().stderr), "");
}

#[test]
fn the_program_can_write_whatever_the_peer_has_left_beside_the_file() {
    // In the second, the program is not in its own file's group.
    for group in [SHOP, TRAWL] {
        let Some(mut peer) = peer_beside_a_program(group, 0o660) else { return };
        peer.first_start(&["--share", "t"]);
        peer.await_ready();
        eventually("the peer was killed with the log open", || {
            peer.rows("SELECT * FROM t");
            peer.stop_if(|| peer.file("own.db-shm").exists())
        });
        peer.kill();
        program_writes(&peer);
        peer.restart();
        assert_eq!(peer.rows("SELECT count(*) FROM t"), json!([[2]]));
        program_writes(&peer);
        assert_eq!(peer.rows("SELECT count(*) FROM t"), json!([[3]]));
    }
}

#[test]
fn a_lacking_permission_is_named_with_its_remedy_and_locks_nobody_out() {
    let Some(mut peer) = peer_beside_a_program(SHOP, 0o644) else { return };
    let set_mode =
        |peer: &Peer, mode| fs::set_permissions(peer.file("own.db"), Permissions::from_mode(mode)).unwrap();
    for (mode, words) in [(0o600, "may not read"), (0o644, "chmod g+rw")] {
        set_mode(&peer, mode);
        peer.first_start(&["--share", "t"]);
        let (code, log) = peer.await_exit();
        assert!(code == Some(1) && log.contains(words), "{log}");
        program_writes(&peer);
    }
    set_mode(&peer, 0o664);
    peer.first_start(&["--share", "t"]);
    peer.await_ready();
    eventually("the peer let go", || peer.stop_if(|| !peer.file("own.db-wal").exists()));
    set_mode(&peer, 0o644);
    peer.signal(rustix::process::Signal::CONT);
    assert!(peer.json(&["status"])["warnings"].to_string().contains("chmod g+rw"));
    eventually("the owner was missing", || missing(&peer.ask("SELECT * FROM t")) == ["p0 error"]);
    program_writes(&peer);
}
