//! The console in a browser, and the shell on a terminal.

use std::process::Command;

use crate::harness::{Peer, marked_network, python, stderr, stdout};

#[test]
fn the_console_works_in_chromium() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/console/test.sh");
    let output = Command::new(script).env("TRAWL", env!("CARGO_BIN_EXE_trawl")).output().unwrap();
    assert!(output.status.success(), "{}{}", String::from_utf8_lossy(&output.stdout), stderr(&output));
}

#[test]
fn a_sign_in_code_works_once() {
    let peer = &marked_network(1)[0];
    let code = peer.post("/v1/console", None, "").1.to_string();
    assert_eq!(peer.post("/console/session", Some(""), &code).1["token"], peer.endpoint()["token"]);
    let (status, refusal) = peer.post("/console/session", Some(""), &code);
    assert_eq!(status, 401);
    assert!(
        refusal["error"]["message"].as_str().unwrap().contains("`trawl console` gives a new one"),
        "{refusal}"
    );
}

#[test]
fn the_shell_completes_remembers_and_cancels() {
    let mut peer = Peer::new("p", "CREATE TABLE sales(amount INTEGER); INSERT INTO sales VALUES (40), (2)");
    peer.first_start(&["--share", "sales"]);
    peer.await_ready();
    stdout(&python("pty", "terminal.py").arg(env!("CARGO_BIN_EXE_trawl")).arg(peer.dir()).output().unwrap());
}
