//! The console in a browser, and the shell on a terminal.

use std::process::Command;

use serde_json::json;

use crate::harness::{Peer, marked_network, python, stderr, stdout};

#[test]
fn the_console_works_in_chromium() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/console/test.sh");
    let output = Command::new(script).env("TRAWL", env!("CARGO_BIN_EXE_trawl")).output().unwrap();
    assert!(output.status.success(), "{}{}", String::from_utf8_lossy(&output.stdout), stderr(&output));
}

const SELECT: &str = r#"{"sql": "SELECT 1"}"#;

fn sign_in(peer: &Peer) -> String {
    let code = peer.post("/v1/console", None, "").1.to_string();
    peer.post("/console/session", Some(""), &code).1["token"].as_str().unwrap().to_owned()
}

/// The status of a request without a body.
fn status(peer: &Peer, method: &str, route: &str, token: &str) -> u16 {
    peer.call(method, route, Some(token), "").0
}

#[test]
fn a_sign_in_code_works_once() {
    let peer = &marked_network(1)[0];
    let code = peer.post("/v1/console", None, "").1.to_string();
    assert_eq!(peer.post("/console/session", Some(""), &code).0, 200);
    let (status, refusal) = peer.post("/console/session", Some(""), &code);
    assert_eq!(status, 401);
    assert!(
        refusal["error"]["message"].as_str().unwrap().contains("`trawl console` gives a new one"),
        "{refusal}"
    );
}

#[test]
fn a_session_ends_on_signing_out_or_a_restart_and_the_token_does_not() {
    let peer = &mut marked_network(1)[0];
    let (token, sessions) =
        (peer.endpoint()["token"].as_str().unwrap().to_owned(), [sign_in(peer), sign_in(peer)]);
    let statuses = |peer: &Peer| {
        [&sessions[0], &sessions[1], &token].map(|key| peer.post("/v1/query", Some(key), SELECT).0)
    };
    assert_eq!(statuses(peer), [200, 200, 200]);
    let ends =
        [&sessions[0], &sessions[0], &token].map(|key| status(peer, "DELETE", "/console/session", key));
    assert_eq!((ends, statuses(peer)), ([204, 204, 400], [401, 200, 200]));
    peer.kill();
    peer.restart();
    assert_eq!(statuses(peer), [401, 401, 200]);
}

#[test]
fn a_session_gets_no_credential_that_would_outlast_it() {
    let peer = &marked_network(1)[0];
    let session = sign_in(peer);
    assert_ne!(peer.endpoint()["token"], session);
    assert_eq!(peer.post("/v1/console", Some(&session), "").1["error"]["code"], "forbidden");
    assert_eq!([&session, "wrong"].map(|key| status(peer, "GET", "/v1/invite", key)), [403, 401]);
    assert_eq!(peer.post("/console/session", Some(""), &json!({"code": session}).to_string()).0, 401);
    let attach = json!({"sql": format!("ATTACH '{}' AS state", peer.dir().join("state.db").display())});
    assert_eq!(peer.post("/v1/query", Some(&session), &attach.to_string()).0, 400);
}

#[test]
fn the_shell_completes_remembers_and_cancels() {
    let mut peer = Peer::new("p", "CREATE TABLE sales(amount INTEGER); INSERT INTO sales VALUES (40), (2)");
    peer.first_start(&["--share", "sales"]);
    peer.await_ready();
    stdout(&python("pty", "terminal.py").arg(env!("CARGO_BIN_EXE_trawl")).arg(peer.dir()).output().unwrap());
}
