//! The console in a browser, and the shell on a terminal.

use std::process::Command;

use crate::harness::{Peer, python, stderr, stdout};

#[test]
fn the_console_works_in_chromium() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/console/test.sh");
    let output = Command::new(script).env("TRAWL", env!("CARGO_BIN_EXE_trawl")).output().unwrap();
    assert!(output.status.success(), "{}{}", String::from_utf8_lossy(&output.stdout), stderr(&output));
}

#[test]
fn the_shell_completes_remembers_and_cancels() {
    let mut peer = Peer::new("p", "CREATE TABLE sales(amount INTEGER); INSERT INTO sales VALUES (40), (2)");
    peer.first_start(&["--share", "sales"]);
    peer.await_ready();
    stdout(&python("pty", "terminal.py").arg(env!("CARGO_BIN_EXE_trawl")).arg(peer.dir()).output().unwrap());
}
