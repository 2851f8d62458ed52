//! Views that only name a statement.

use serde_json::json;

use crate::harness::{Peer, marked_network, stderr, stdout};

fn add(peer: &Peer, name: &str, sql: &str) -> std::process::Output {
    peer.run(&["view", "add", name, "--mode", "virtual", sql])
}

#[test]
fn a_virtual_view_is_read_listed_and_dropped_on_any_peer() {
    let mut peers = marked_network(2);
    peers[0].json(&["view", "add", "copied", "--mode", "central", "SELECT a FROM t"]);
    assert_eq!(
        stdout(&add(&peers[0], "Pairs", "SELECT x.a, y.a * 2 AS b FROM t x, copied y")),
        "added the view Pairs\n"
    );
    stdout(&add(&peers[1], "total", "SELECT sum(b) AS n FROM pairs"));
    peers[0].kill();
    peers[0].restart();
    assert_eq!(peers[0].rows("SELECT n FROM total"), json!([[12]]));
    let request =
        json!({"sql": "SELECT count(*) FROM pairs WHERE b > ?", "params": [2], "timeout_ms": 60_000});
    assert_eq!(peers[1].ask_with(&request)["rows"], json!([[2]]));

    let columns = json!([{"name": "a", "type": "INTEGER"}, {"name": "b", "type": "ANY"}]);
    assert_eq!(peers[1].json(&["schema", "pairs"])["views"][0]["columns"], columns);
    let list = peers[1].json(&["view", "list"]);
    assert_eq!(
        (list["views"].as_array().unwrap().len(), &list["virtual_views"][0]["columns"]),
        (1, &columns)
    );
    assert!(stdout(&peers[1].run(&["view", "list"])).contains("virtual"));

    for (words, remedy) in [
        (&["view", "drop", "pairs"][..], "read by the view total; drop that first"),
        (&["view", "drop", "copied"], "read by the view Pairs"),
        (&["view", "add", "PAIRS", "--mode", "central", "SELECT a FROM t"], "a view named PAIRS already"),
        (&["view", "add", "v", "--mode", "central", "SELECT a FROM pairs"], "name the table"),
        (&["view", "add", "t", "--mode", "virtual", "SELECT 1"], "is a shared table"),
        (&["view", "add", "v", "--mode", "virtual", "SELECT * FROM pears"], "no such table: pears"),
        (&["view", "add", "v", "--mode", "virtual", "--copies", "2", "SELECT 1"], "has no copy"),
        (&["query", "SELECT * FROM totall"], "did you mean total?"),
        (&["query", "DELETE FROM total"], "is a view"),
    ] {
        let refusal = stderr(&peers[1].run(words));
        assert!(refusal.contains(remedy), "{words:?}: {refusal}");
    }
    peers[0].json(&["view", "drop", "total"]);
    assert!(stderr(&peers[1].run(&["query", "SELECT * FROM total"])).contains("no such table"));
    peers.iter().for_each(|peer| drop(peer.json(&["unshare", "t"])));
    assert!(stderr(&peers[0].run(&["view", "list"])).contains("Pairs reads t, which is no longer shared"));
}
