//! What trawl says of a view: its price, and its problems.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, network, stdout};

#[test]
fn a_view_without_rows_is_priced_at_its_heartbeats() {
    let peers = marked_network(4);
    peers[3].json(&["unshare", "t"]);
    let empty = "SELECT a FROM t WHERE a < 0";
    let estimate = ["view", "estimate", "--central", empty, "--replicated", empty, "--copies", "2"];
    // 256 bytes every 10 s: from two owners to the store, and from three to two holders each.
    eventually("the price had every link", || {
        let price = peers[0].json(&estimate);
        let means = ["central", "replicated"].map(|mode| price[mode]["bandwidth"]["mean"].as_f64().unwrap());
        means.map(|mean| (mean * 10.0).round()) == [512.0, 1536.0]
    });
    let text = stdout(&peers[0].run(&estimate));
    assert!(text.contains("replicated: 88.6 MiB a week for upkeep alone"), "{text}");
}

/// Waits until the views, in order of name, have just these problems.
#[track_caller]
fn await_problems(peer: &Peer, expected: [&[&str]; 2]) {
    let matches = |view: &Value, expected: &[&str]| {
        let problems = view["problems"].as_array().unwrap();
        problems.len() == expected.len()
            && problems.iter().zip(expected).all(|(problem, part)| problem.as_str().unwrap().contains(part))
    };
    eventually(&format!("the problems were {expected:?}"), || {
        let list = peer.json(&["view", "list"]);
        (0..2).all(|at| matches(&list["views"][at], expected[at]))
    });
}

#[test]
fn a_broken_view_says_why() {
    let mut peers = network(&["CREATE TABLE t(a INTEGER, b TEXT); INSERT INTO t VALUES (1, 'x')"; 3]);
    peers[2].json(&["view", "add", "central", "--mode", "central", "SELECT a FROM t"]);
    peers[0].json(&["view", "add", "filtered", "--mode", "replicated", "SELECT a FROM t WHERE b = 'x'"]);
    await_problems(&peers[0], [&[], &[]]);

    peers[1].database().execute_batch("ALTER TABLE t DROP COLUMN b").unwrap();
    await_problems(&peers[0], [&[], &["filtered reads t.b as NULL on p1"]]);
    assert!(stdout(&peers[0].run(&["view", "list"])).contains(", 1 problem"));
    let list = peers[0].json(&["view", "list"]);
    assert_eq!(list["warnings"], json!([list["views"][1]["problems"][0]]));

    peers.iter().for_each(|peer| drop(peer.json(&["unshare", "t"])));
    await_problems(&peers[0], [&["no owner shares t"]; 2]);
    peers[2].kill();
    await_problems(&peers[0], [&["no owner shares t", "p2, is offline"], &["no owner shares t"]]);
}
