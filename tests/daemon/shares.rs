//! Shared tables that change, or go, without the peer being asked.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, stderr};

const SUM: &str = "SELECT sum(a) FROM t";

/// Waits for an answer with these rows and, unless `words` is empty, one warning that has them.
#[track_caller]
fn await_answer(coordinator: &Peer, sql: &str, rows: Value, words: &str) {
    eventually(&format!("{sql} gave {rows} and warned of {words:?}"), || {
        let answer = coordinator.ask(sql);
        let warnings = answer["warnings"].as_array().unwrap();
        answer["rows"] == rows
            && warnings.len() == usize::from(!words.is_empty())
            && answer["warnings"].to_string().contains(words)
    });
}

#[test]
fn answers_warn_of_a_table_that_has_gone_until_it_returns_or_is_unshared() {
    let mut peers = marked_network(2);
    let change = |peer: &Peer, script: &str| peer.database().execute_batch(script).unwrap();
    change(&peers[1], "ALTER TABLE t RENAME TO kept");
    let answer = peers[0].ask_with(&json!({"sql": SUM, "fresh": true}));
    assert!(
        answer["warnings"].to_string().contains("t is shared on p1 but has been dropped or renamed"),
        "{answer}"
    );
    change(&peers[1], "CREATE VIEW t AS SELECT * FROM kept");
    await_answer(&peers[0], SUM, json!([[1]]), "t has become a view or a virtual table on p1");
    change(&peers[1], "DROP VIEW t; ALTER TABLE kept RENAME TO t");
    await_answer(&peers[0], SUM, json!([[3]]), "");

    peers[1].kill();
    change(&peers[1], "DROP TABLE t");
    peers[1].restart();
    await_answer(&peers[0], SUM, json!([[1]]), "dropped or renamed");
    assert!(peers[1].json(&["status"])["warnings"].to_string().contains("trawl unshare t"));
    peers[1].json(&["unshare", "t"]);
    await_answer(&peers[0], SUM, json!([[1]]), "");

    change(&peers[0], "DROP TABLE t");
    eventually("the error named the cause", || {
        stderr(&peers[1].run(&["query", SUM])).contains("shared on p0 but")
    });
}

#[test]
fn a_column_that_the_program_adds_is_logged() {
    let peers = marked_network(1);
    peers[0].database().execute_batch("ALTER TABLE t ADD card_number").unwrap();
    eventually("it was logged", || peers[0].log().contains("the new column t.card_number is now shared"));
}

#[test]
fn restoring_an_older_folder_warns_of_the_shares_that_it_reverts() {
    let mut peers = marked_network(2);
    peers[1].database().execute_batch("CREATE TABLE later(a); INSERT INTO later VALUES (5)").unwrap();
    peers[0].ask("CREATE TABLE later(a)");
    let (state, backup) = (peers[1].dir().join("state.db"), peers[1].file("backup"));
    rusqlite::Connection::open(&state).unwrap().execute("VACUUM INTO ?", [backup.to_str()]).unwrap();
    peers[1].json(&["share", "later"]);
    peers[1].json(&["unshare", "t"]);
    peers[1].signal(Signal::TERM);
    peers[1].await_exit();
    let _ = fs::remove_file(state.with_extension("db-wal"));
    fs::rename(backup, state).unwrap();

    for _ in 0..2 {
        peers[1].kill();
        peers[1].restart();
        await_answer(&peers[0], "SELECT sum(a) FROM later", json!([[null]]), "later was shared on p1 until");
        assert!(peers[1].log().contains("later was shared on p1 until"), "{}", peers[1].log());
        assert!(peers[1].json(&["status"])["warnings"].to_string().contains("t is shared, but was not"));
    }
    peers[1].json(&["share", "t"]);
    peers[1].json(&["unshare", "later"]);
    await_answer(&peers[0], "SELECT sum(a) FROM later", json!([[null]]), "");
    assert!(!peers[1].json(&["status"])["warnings"].to_string().contains("restored"));
}
