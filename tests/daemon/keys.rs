//! Declaring owner keys.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, network, stderr, stdout};

const TABLE: &str = "CREATE TABLE t(a, b, c, d, e)";

fn keys(peer: &Peer) -> Value {
    peer.json(&["key", "list"])["keys"].as_array().unwrap().iter().map(|key| key["columns"].clone()).collect()
}

#[test]
fn a_key_reaches_every_peer_and_overlapping_ones_merge() {
    let peers = network(&[TABLE, TABLE]);
    assert_eq!(stdout(&peers[0].run(&["key", "add", "T.B", "t.a"])), "declared the key t.a t.b\n");
    peers[1].json(&["key", "add", "t.c", "t.d"]);
    peers[1].json(&["key", "add", "t.e"]);
    assert_eq!(keys(&peers[0]), json!([["t.a", "t.b"], ["t.c", "t.d"], ["t.e"]]));
    let merged = peers[0].json(&["key", "add", "t.b", "t.c"]);
    assert_eq!(merged["keys"], json!([{"columns": ["t.a", "t.b", "t.c", "t.d"]}]));
    assert!(stdout(&peers[1].run(&["schema", "t"])).contains("owner key: t.a t.b t.c t.d\n"));
    assert_eq!(peers[1].json(&["key", "drop", "T.d"])["keys"], merged["keys"]);
    assert_eq!(peers[0].json(&["schema"])["keys"], json!([{"columns": ["t.e"]}]));
}

#[test]
fn keys_that_were_declared_apart_become_one() {
    let mut peers = network(&[TABLE, TABLE]);
    peers[1].kill();
    let added = peers[0].json(&["key", "add", "t.a", "t.b"]);
    assert!(added["warnings"].to_string().contains("p1 could not be reached"), "{added}");
    peers[0].kill();
    peers[1].restart();
    peers[1].json(&["key", "add", "t.b", "t.c"]);
    peers[0].restart();
    eventually("both had the whole key", || {
        peers.iter().all(|it| keys(it) == json!([["t.a", "t.b", "t.c"]]))
    });
    peers[0].json(&["key", "drop", "t.a"]);
    eventually("neither had a part of it", || peers.iter().all(|peer| keys(peer) == json!([])));
}

#[test]
fn a_wrong_column_is_refused_with_the_remedy() {
    let peers = network(&[TABLE]);
    for table in ["sales(sale_id)", "odd(id, _PEER)", "\"a.b\"(\"c.d\")"] {
        peers[0].ask(&format!("CREATE TABLE {table}"));
    }
    peers[0].json(&["key", "add", "a.b.c.d", "sales.sale_id"]);
    for (words, remedy) in [
        (["add", "sale.sale_id"], "did you mean sales?"),
        (["add", "sales.saleid"], "did you mean sale_id?"),
        (["add", "sales"], "as TABLE.COLUMN"),
        (["add", "odd.id"], "stores a column named _peer"),
        (["drop", "sales.saleid"], "did you mean sales.sale_id?"),
    ] {
        let refusal = peers[0].run(&[&["key"], &words[..]].concat());
        assert!(
            refusal.status.code() == Some(1) && stderr(&refusal).contains(remedy),
            "{}",
            stderr(&refusal)
        );
    }
    for (columns, code) in [(vec![], "bad_request"), (vec!["t.a"; 65], "limit")] {
        let (_, failure) = peers[0].post("/v1/keys", None, &json!({"columns": columns}).to_string());
        assert_eq!(failure["error"]["code"], code);
    }
    peers[0].ask("DROP TABLE sales");
    assert!(stderr(&peers[0].run(&["key", "list"])).contains("no owner shares sales.sale_id now"));
}

#[test]
fn suggestions_can_be_pasted_into_a_shell() {
    let shop = "CREATE TABLE t(id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1), (2);
                CREATE TABLE \"it's\"(of REFERENCES t); INSERT INTO \"it's\" VALUES (2);
                CREATE TABLE unshared(t_id REFERENCES t); INSERT INTO unshared VALUES (1)";
    let mut peers = network(&[shop; 3]);
    peers.iter().for_each(|peer| drop(peer.json(&["share", "it's"])));
    peers[2].kill();
    let suggested = peers[0].run(&["key", "suggest"]);
    assert!(stderr(&suggested).contains("p2 did not answer"), "{}", stderr(&suggested));
    assert!(stdout(&suggested).starts_with("# t.id is a primary key"), "{}", stdout(&suggested));
    stdout(&std::process::Command::new("sh").args(["-ec", &stdout(&suggested)]).output().unwrap());
    assert_eq!(keys(&peers[1]), json!([["it's.of", "t.id"]]));
    assert_eq!(peers[1].json(&["key", "suggest"])["suggestions"], json!([]));
}
