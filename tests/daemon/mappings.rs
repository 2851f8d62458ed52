//! An owner whose table has other names, units and formats than the network's.

use serde_json::json;

use crate::harness::{Peer, eventually, network, stderr, stdout};

const DAYS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20)";

fn with_a_stranger() -> Vec<Peer> {
    let usual = format!(
        "CREATE TABLE t(amount REAL, sold_on TEXT, city TEXT); {DAYS} INSERT INTO t SELECT i, printf('2024-03-%02d', i), 'Oslo' FROM n"
    );
    let mut peers = network(&[&usual, &usual]);
    let mut stranger = Peer::new(
        "stranger",
        &format!(
            "CREATE TABLE kasse(AmountCents INTEGER, SaleDate TEXT, City TEXT, secret TEXT);
             {DAYS} INSERT INTO kasse SELECT i * 100 + 50, printf('%02d.04.2024', i), 'Bonn', 'hidden' FROM n"
        ),
    );
    stranger.first_start(&["--share", "kasse", "--join", &peers[0].ticket()]);
    stranger.await_ready();
    peers.push(stranger);
    peers
}

#[test]
fn a_suggested_mapping_serves_queries_indexes_and_views() {
    let mut peers = with_a_stranger();
    assert!(stderr(&peers[2].run(&["share", "kasse"])).contains("trawl share kasse --as t"));
    let unconfirmed = peers[2].run(&["share", "kasse", "--as", "t"]);
    assert!(
        !unconfirmed.status.success() && stderr(&unconfirmed).contains("AmountCents / 100.0"),
        "{}",
        stderr(&unconfirmed)
    );
    assert_eq!(peers[2].json(&["share", "kasse", "--as", "t", "--yes"])["shared"], json!(["t"]));
    let april =
        "SELECT count(*), sum(amount), min(city) FROM t WHERE sold_on BETWEEN '2024-04-01' AND '2024-04-02'";
    assert_eq!(peers[0].rows(april), json!([[2, 4.0, "Bonn"]]));
    assert_eq!(
        peers[0].rows("SELECT count(*), count(DISTINCT rowid) FROM t WHERE amount > '19'"),
        json!([[4, 2]])
    );

    peers[2].kill();
    peers[2].first_start(&["--share", "kasse"]);
    peers[2].await_ready();
    assert!(stderr(&peers[0].run(&["query", "SELECT * FROM kasse"])).contains("no such table"));
    assert!(stderr(&peers[2].run(&["query", "DELETE FROM t"])).contains("through a mapping"));

    peers[0].json(&["index", "add", "t", "sold_on", "--include", "amount,city", "--policy", "full"]);
    eventually("the index spoke for all", || peers[0].ask(april)["stats"]["owners_asked"] == 0);
    peers[2].json(&["share", "kasse", "--as", "t", "--yes", "--map", "amount=AmountCents / 50.0"]);
    assert_eq!(peers[0].rows(april), json!([[2, 8.0, "Bonn"]]));

    peers[0].json(&["view", "add", "everything", "--mode", "central", "SELECT * FROM t"]);
    eventually("all were copied", || peers[0].json(&["view", "list"])["views"][0]["owners_copied"] == 3);
    peers[2].kill();
    eventually("the copy spoke", || peers[0].ask(april)["completeness"]["status"] == "stale");
    assert_eq!(peers[0].ask(april)["rows"], json!([[2, 8.0, "Bonn"]]));
}

#[test]
fn a_mapping_is_checked_and_the_schema_shows_who_differs() {
    let peers = with_a_stranger();
    for (map, words) in [
        ("amount=random()", "non-deterministic"),
        ("sold_on=date('now')", "clock"),
        ("amount=(SELECT 1)", "subqueries"),
        ("amount=1) OR (1", "one expression"),
        ("amount=\"Nope\"", "no such column"),
        ("amont=1", "did you mean amount?"),
    ] {
        let refused = stderr(&peers[2].run(&["share", "kasse", "--as", "t", "--yes", "--map", map]));
        assert!(refused.contains(words), "{map}: {refused}");
    }
    peers[1].database().execute_batch("CREATE TABLE till(amount REAL)").unwrap();
    let refused = stderr(&peers[1].run(&["share", "till", "--as", "t"]));
    assert_eq!(refused.trim(), "error: this peer shares a table t of its own; unshare that first");
    let request = json!({"table": "kasse", "as": "t", "columns": {"amount": "City"}});
    assert_eq!(peers[2].post("/v1/share", None, &request.to_string()).0, 200);
    assert_eq!(
        peers[0].rows("SELECT count(*), count(amount) FROM t WHERE _peer = 'stranger'"),
        json!([[20, 0]])
    );
    assert!(stdout(&peers[0].run(&["schema"])).contains("differs on stranger: no sold_on, city"));
    peers[2].json(&["share", "kasse", "--as", "t", "--map", "city=lower(City)", "--map", "amount=NULL"]);
    peers[2].json(&["share", "kasse", "--as", "t", "--map", "sold_on=SaleDate"]);
    assert!(stdout(&peers[0].run(&["schema"])).contains("differs on stranger: no amount\n"));
    assert_eq!(peers[0].rows("SELECT DISTINCT city FROM t WHERE _peer = 'stranger'"), json!([["bonn"]]));
    assert_eq!(peers[2].json(&["unshare", "t"])["shared"], json!([]));
    assert_eq!(peers[0].json(&["schema", "t"])["tables"][0]["not_on"], json!(["stranger"]));
}
