//! Sharing a file's views and full-text tables.

use serde_json::json;

use crate::harness::{eventually, network, stderr, stdout};

const TABLE: &str = "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (1)";
const KEPT: &str = "CREATE TABLE kept(a INTEGER, hidden); INSERT INTO kept VALUES (2, 'x'), (-4, 'y');";
const SUM: &str = "SELECT sum(a) FROM t";

#[test]
fn a_view_is_shared_from_the_first_start_and_after_a_restart() {
    let mut peers = network(&[TABLE, &format!("{KEPT} CREATE VIEW t AS SELECT a FROM kept WHERE a > 0")]);
    assert_eq!(peers[0].rows(SUM), json!([[3]]));
    peers[1].kill();
    peers[1].restart();
    assert_eq!(peers[1].rows(SUM), json!([[3]]));
    assert!(stderr(&peers[1].run(&["query", "INSERT INTO t VALUES (1)"])).contains("trawl only reads"));
    assert!(stderr(&peers[0].run(&["query", "SELECT * FROM kept"])).contains("no such table"));
}

#[test]
fn a_view_in_a_shared_tables_place_counts_once_the_owner_shares_it_again() {
    let mut peers = network(&[TABLE, TABLE]);
    peers[1].kill();
    peers[1]
        .database()
        .execute_batch(&format!("DROP TABLE t; {KEPT} CREATE VIEW t AS SELECT a FROM kept"))
        .unwrap();
    peers[1].start(&["--share", "t"]);
    peers[1].await_ready();
    let answer = peers[1].ask(SUM);
    assert!(
        answer["rows"] == json!([[1]]) && answer["warnings"].to_string().contains("has become a view"),
        "{answer}"
    );
    peers[1].json(&["share", "t"]);
    let answer = peers[0].ask(SUM);
    assert_eq!((&answer["rows"], &answer["warnings"]), (&json!([[-1]]), &json!([])));
}

#[test]
fn a_full_text_table_can_be_mapped_unless_it_is_contentless() {
    let notes = "CREATE VIRTUAL TABLE notes USING fts5(body); INSERT INTO notes VALUES ('four');
                 CREATE VIRTUAL TABLE words USING fts5(body, content='')";
    let peers = network(&[TABLE, &format!("{TABLE}; {notes}")]);
    peers[1].json(&["unshare", "t"]);
    assert!(stderr(&peers[1].run(&["share", "words"])).contains("cannot share words: it is a contentless"));
    peers[1].json(&["share", "notes", "--as", "t", "--map", "a=length(body)"]);
    assert_eq!(peers[0].rows(SUM), json!([[5]]));
}

#[test]
fn a_view_that_comes_to_read_the_clock_is_neither_indexed_nor_copied() {
    let numbers = "CREATE TABLE u(a INTEGER);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 500) INSERT INTO u SELECT i FROM n;
        CREATE VIEW t AS SELECT a FROM u";
    let peers = network(&[numbers, numbers]);
    peers.iter().for_each(|peer| _ = peer.json(&["share", "u"]));
    for table in ["t", "u"] {
        peers[0].json(&["index", "add", table, "a", "--policy", "full"]);
    }
    let asked = |table: &str| {
        peers[0].ask(&format!("SELECT count(*) FROM {table} WHERE a = 7"))["stats"]["owners_asked"]
            .as_u64()
            .unwrap()
    };
    eventually("the index answered for both", || asked("t") == 0);
    let redefine = "BEGIN; DROP VIEW t; CREATE VIEW t AS SELECT a FROM u WHERE date('now') > '2000'; COMMIT";
    peers[1].database().execute_batch(redefine).unwrap();
    eventually("its owner was asked", || asked("t") > 0);
    eventually("the other index answered again", || asked("u") == 0);
    assert!(asked("t") > 0);

    peers[0].run(&["view", "add", "copied", "--mode", "central", "SELECT a FROM t"]);
    eventually("the list said why there is no copy", || {
        let list = peers[0].run(&["view", "list"]);
        (stdout(&list) + &stderr(&list)).contains("reads the clock")
    });
}
