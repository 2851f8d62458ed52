//! Scans that concern only some owners: by a filter on `_peer`, or by a table's declared owners.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, network, stderr, stdout};

const SUM: &str = "SELECT sum(a) FROM t";

/// The rows of a complete answer, and how many owners were asked.
#[track_caller]
fn complete(answer: &Value) -> Value {
    assert_eq!(missing(answer), [""; 0], "{answer}");
    json!([answer["rows"], answer["stats"]["owners_asked"]])
}

fn followed(peer: &Peer, sql: &str) -> Value {
    let (_, follow) = peer.post("/v1/follows", None, &json!({"sql": sql, "timeout_ms": 60_000}).to_string());
    let read = peer.run(&["follow", "read", &follow["id"].to_string(), "--format", "json"]);
    serde_json::from_slice(&read.stdout).unwrap()
}

#[test]
fn a_filter_on_the_owners_name_asks_only_those_owners() {
    let mut peers = marked_network(4);
    peers[3].kill();
    for (filter, sum, asked) in [
        ("_peer = 'p1'", json!(2), 1),
        ("_peer IN ('p0', 'p2', NULL) AND a > 1", json!(4), 2),
        ("_peer <> 'p3'", json!(7), 3),
        ("(_peer = 'p1' AND a = 2) OR _PEER = 'p2'", json!(6), 2),
        ("_peer = 'P1'", json!(null), 0),
    ] {
        let answer = peers[0].ask(&format!("{SUM} WHERE {filter}"));
        assert_eq!(complete(&answer), json!([[[sum]], asked]), "{filter}");
        assert_eq!(answer["completeness"]["owners"], 4);
    }
    for (name, sum) in [("p1", 2), ("p2", 4)] {
        let request =
            json!({"sql": format!("{SUM} WHERE _peer = ?"), "params": [name], "timeout_ms": 60_000});
        assert_eq!(complete(&peers[0].ask_with(&request)), json!([[[sum]], 1]));
    }
    for filter in ["_peer IN ('p1', 'p3')", "_peer = 'p1' OR a = 8", "_peer = 'P3' COLLATE NOCASE"] {
        assert_eq!(missing(&peers[0].ask(&format!("{SUM} WHERE {filter}"))), ["p3 offline"], "{filter}");
    }
    let only_p1 = format!("{SUM} WHERE _peer = 'p1'");
    assert!(peers[0].ask(&format!("EXPLAIN {only_p1}"))["rows"].to_string().contains("only p1: "));
    assert_eq!(complete(&followed(&peers[0], &only_p1)), json!([[[2]], 1]));
}

#[test]
fn a_followed_query_waits_only_for_the_owners_that_it_names() {
    let mut peers = marked_network(3);
    peers[1..].iter_mut().for_each(Peer::kill);
    let first = followed(&peers[0], &format!("{SUM} WHERE _peer IN ('p0', 'p1')"));
    assert_eq!(missing(&first), ["p1 offline"]);
    peers[1].restart();
    eventually("it was complete", || peers[0].json(&["follow", "list"])["follows"][0]["state"] == "complete");
    assert_eq!(complete(&peers[0].json(&["follow", "read", "1"])), json!([[[3]], 2]));
}

#[test]
fn a_stored_column_of_that_name_says_nothing_about_owners() {
    let peers = network(&["CREATE TABLE t(a, _peer); INSERT INTO t VALUES (1, 'p1')"; 2]);
    assert_eq!(complete(&peers[0].ask(&format!("{SUM} WHERE _peer = 'p1'"))), json!([[[2]], 2]));
}

#[test]
fn only_the_declared_owners_may_share_a_table_and_no_other_is_missed() {
    let mut peers = marked_network(3);
    peers[0].ask("CREATE TABLE goals(a INTEGER)");
    peers[0].ask("INSERT INTO goals VALUES (5)");
    for (words, remedy) in [(["goal", "p0"], "did you mean goals?"), (["goals", "p00"], "did you mean p0?")] {
        assert!(stderr(&peers[1].run(&[&["table", "owners"], &words[..]].concat())).contains(remedy));
    }
    assert_eq!(stdout(&peers[1].run(&["table", "owners", "GOALS", "p0"])), "only p0 may share goals\n");
    assert!(stdout(&peers[2].run(&["schema", "goals"])).ends_with("INTEGER\n  * only p0 may share it\n"));

    let file = peers[1].file("goals.csv");
    std::fs::write(&file, "a\n1\n").unwrap();
    peers[2].database().execute_batch("CREATE TABLE goals(a)").unwrap();
    for (peer, words) in [
        (1, &["query", "CREATE TABLE goals(a)"][..]),
        (1, &["query", "ALTER TABLE t RENAME TO goals"]),
        (1, &["import", "goals", file.to_str().unwrap()]),
        (2, &["share", "goals"]),
        (2, &["share", "t", "--as", "goals", "--yes"]),
    ] {
        let refusal = stderr(&peers[peer].run(words));
        assert!(refusal.contains("only p0 may share goals"), "{words:?}: {refusal}");
    }
    peers[2].kill();
    assert_eq!(complete(&peers[1].ask("SELECT a FROM goals")), json!([[[5]], 1]));
    assert_eq!(complete(&followed(&peers[1], "SELECT a FROM goals")), json!([[[5]], 1]));
    assert_eq!(missing(&peers[1].ask("SELECT count(*) FROM goals, t")), ["p2 offline"]);
    assert_eq!(peers[1].json(&["table", "owners", "goals", "--all"])["owners"], json!(null));
    assert_eq!(missing(&peers[1].ask("SELECT a FROM goals")), ["p2 offline"]);
}

#[test]
fn the_rows_of_another_member_never_count() {
    let mut peers = marked_network(3);
    for peer in &peers {
        peer.ask("CREATE TABLE u(b INTEGER)");
        peer.ask("INSERT INTO u VALUES (1)");
    }
    peers[0].json(&["index", "add", "t", "a", "--policy", "full"]);
    peers[0].json(&["view", "add", "all_t", "--mode", "central", "SELECT a FROM t"]);
    peers[0].json(&["view", "add", "all_u", "--mode", "central", "SELECT b FROM u"]);
    eventually("the views were copied", || {
        let views = peers[0].json(&["view", "list"]);
        views["views"].as_array().unwrap().iter().all(|view| view["materialization"] == "full")
    });
    let declared = peers[0].json(&["table", "owners", "t", "p0", "p1"]);
    assert!(declared["warnings"].to_string().contains("t is shared on p2"), "{declared}");
    assert!(peers[2].json(&["status"])["warnings"].to_string().contains("trawl unshare t"));
    let both = "SELECT sum(a), count(*) FROM t, u";
    for (sql, rows) in [
        (SUM, json!([[3]])),
        ("SELECT sum(a) FROM all_t", json!([[3]])),
        ("SELECT count(*) FROM t WHERE a = 4", json!([[0]])),
        (both, json!([[9, 6]])),
    ] {
        let answer = peers[0].ask(sql);
        assert_eq!(complete(&answer)[0], rows, "{sql}");
        assert!(answer["warnings"].to_string().contains("those rows do not count"), "{answer}");
    }
    peers[2].kill();
    eventually("a copy answered", || {
        let answer = peers[0].ask(both);
        answer["completeness"]["status"] == "stale" && answer["rows"] == json!([[9, 6]])
    });
}
