//! Views on real peers.

use rusqlite::Connection;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, network, stderr, stdout};

const SUM: &str = "SELECT sum(a) FROM t WHERE a < 100";

fn await_copies(peer: &Peer) -> Value {
    let is_done = |view: &Value| view["materialization"] == "full" && view["backlog"] == 0;
    eventually("every copy was current", || {
        peer.json(&["view", "list"])["views"].as_array().unwrap().iter().all(is_done)
    });
    peer.json(&["view", "list"])["views"][0].clone()
}

/// Until the reply no longer warns that copies lack it.
fn write(peer: &Peer, sql: &str) {
    let mut reply = peer.ask(sql);
    eventually("the copies had the write", || {
        let warnings =
            std::mem::replace(&mut reply, peer.ask("DELETE FROM t WHERE 0"))["warnings"].to_string();
        !warnings.contains("copies")
    });
}

fn await_stale(peer: &Peer, sql: &str) -> Value {
    let mut answer = Value::Null;
    eventually("the answer was stale", || {
        answer = peer.ask(sql);
        answer["completeness"]["status"] == "stale"
    });
    answer
}

fn copies_at(peer: &Peer) -> i64 {
    Connection::open(peer.dir().join("views.db"))
        .unwrap()
        .query_row("SELECT count(*) FROM trawl_copies", [], |row| row.get(0))
        .unwrap()
}

#[test]
fn a_replicated_view_speaks_for_a_dead_owner_until_its_copies_go() {
    let mut peers = marked_network(4);
    peers[3].kill();
    peers[0].json(&["view", "add", "small", "--mode", "replicated", "SELECT a FROM t WHERE a < 100"]);
    assert_eq!(missing(&peers[0].ask(SUM)), ["p3 offline"]);
    assert_eq!(peers[0].json(&["view", "list"])["views"][0]["materialization"], "partial");
    peers[3].restart();
    assert_eq!(await_copies(&peers[0])["rows"], 4);
    write(&peers[3], "UPDATE t SET a = 16");
    peers[3].kill();

    let answer = await_stale(&peers[0], SUM);
    let stale = &answer["completeness"]["stale"][0];
    assert_eq!(
        (&answer["rows"], &stale["name"], &stale["source"]),
        (&json!([[23]]), &json!("p3"), &json!("replica"))
    );
    assert_eq!(
        await_stale(&peers[1], "SELECT max(l.a * r.a) FROM small AS l, small AS r")["rows"],
        json!([[256]])
    );
    assert_eq!(missing(&peers[0].ask("SELECT sum(a) FROM t")), ["p3 offline"]);
    assert_eq!(missing(&peers[0].ask_with(&json!({"sql": SUM, "fresh": true}))), ["p3 offline"]);
    let printed = peers[0].run(&["query", SUM]);
    assert!(
        printed.status.success() && stderr(&printed).contains("stale: p3 is offline; used a copy from"),
        "{}",
        stderr(&printed)
    );

    peers[1].kill();
    peers[1].restart();
    assert_eq!(copies_at(&peers[1]), 4);
    peers[0].json(&["forget", "p3"]);
    peers[2].json(&["unshare", "t"]);
    eventually("two owners' copies went", || peers[..3].iter().all(|peer| copies_at(peer) == 2));
    peers[1].json(&["view", "drop", "small"]);
    eventually("all copies went", || peers[..3].iter().all(|peer| copies_at(peer) == 0));
}

#[test]
fn a_transfer_resumes_after_a_crash_and_does_not_pass_as_whole_meanwhile() {
    let rows = "CREATE TABLE t(a INTEGER, b); WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 3000)
                INSERT INTO t SELECT 1, randomblob(100) FROM n";
    let mut peers = network(&["CREATE TABLE t(a INTEGER, b)", rows]);
    let restart = |peer: &mut Peer, cap: &str| {
        peer.kill();
        peer.start(&["--bandwidth-cap", cap]);
        peer.await_ready();
    };
    restart(&mut peers[1], "1");
    peers[0].json(&["view", "add", "everything", "--mode", "central", "SELECT * FROM t"]);
    let store = peers[0].dir().join("views.db");
    let count = |filter: &str| {
        let sql = format!("SELECT count(*) FROM everything WHERE {filter}");
        Connection::open(&store).and_then(|file| file.query_row(&sql, [], |row| row.get(0))).unwrap_or(0)
    };
    eventually("the store existed", || store.exists());
    eventually("some history arrived", || count("a = 1") > 0);
    peers[1].database().execute_batch("INSERT INTO t VALUES (2, NULL)").unwrap();
    eventually("the new row overtook the history", || count("a = 2") == 1);
    peers[1].kill();
    assert!(count("a = 1") < 3000);
    assert_eq!(missing(&peers[0].ask(SUM)), ["p1 offline"]);

    restart(&mut peers[0], "128");
    restart(&mut peers[1], "1000");
    await_copies(&peers[0]);
    peers[1].kill();
    let answer = await_stale(&peers[0], "SELECT sum(a), count(DISTINCT b) FROM t");
    assert_eq!(
        (&answer["rows"], &answer["completeness"]["stale"][0]["source"]),
        (&json!([[3002, 3000]]), &json!("central"))
    );
}

#[test]
fn a_large_row_that_waits_for_credit_holds_up_no_central_view() {
    let mut peers = network(&["CREATE TABLE t(a INTEGER, b)"; 2]);
    peers[1].kill();
    peers[1].start(&["--bandwidth-cap", "2"]);
    peers[1].await_ready();
    peers[0].json(&["view", "add", "wide", "--mode", "replicated", "SELECT b FROM t"]);
    peers[0].json(&["view", "add", "narrow", "--mode", "central", "SELECT a FROM t"]);
    await_copies(&peers[0]);
    assert!(
        peers[1].ask("INSERT INTO t VALUES (1, randomblob(1000000))")["warnings"]
            .to_string()
            .contains("copies")
    );
    peers[1].ask("INSERT INTO t VALUES (2, NULL)");
    let store = Connection::open(peers[0].dir().join("views.db")).unwrap();
    eventually("the store had both", || {
        store.query_row("SELECT total(a) FROM narrow", [], |row| row.get(0)) == Ok(3.0)
    });
}

#[test]
fn advice_covers_the_logged_queries_and_estimates_admit_a_short_history() {
    let peers = network(&[1, 2].map(|a| {
        format!("CREATE TABLE t(a INTEGER, b TEXT, c); INSERT INTO t VALUES ({a}, 'x', 0), (500, 'y', 0)")
    }));
    let estimate = peers[0].json(&["view", "estimate", "--replicated", "SELECT a FROM t WHERE a < 100"]);
    assert_eq!((&estimate["feasible"], &estimate["owners_under_a_day"]), (&Value::Null, &json!(2)));
    assert_eq!(estimate["replicated"]["bandwidth"]["week"].as_array().unwrap().len(), 2016);
    assert!(estimate["warnings"][0].as_str().unwrap().contains("history is too short"));

    peers[1].ask(SUM);
    peers[1].ask("SELECT b FROM t WHERE a < 50");
    eventually("the peers knew each other's profiles", || {
        peers[0].json(&["status"])["replicas"]["holds"] == json!(["p1"])
    });
    let advice = peers[0].json(&["view", "advise", "--inbound-cap", "0", "--max-views", "1"]);
    let view = &advice["views"][0];
    assert_eq!(
        (&view["sql"], &view["mode"], &advice["covered"]),
        (&json!("SELECT a, b FROM t WHERE a < 100"), &json!("replicated"), &json!(2))
    );
    peers[0].json(&[
        "view",
        "add",
        view["name"].as_str().unwrap(),
        "--mode",
        "replicated",
        view["sql"].as_str().unwrap(),
    ]);
    assert!(stdout(&peers[0].run(&["view", "advise"])).contains("cover every query"));
}

#[test]
fn a_copy_does_not_look_younger_after_the_clock_is_set_back() {
    let mut peers = marked_network(2);
    peers[0].json(&["view", "add", "small", "--mode", "central", "SELECT a FROM t WHERE a < 100"]);
    await_copies(&peers[0]);
    let mut restart_after = |change: &str| {
        let state = Connection::open(peers[0].dir().join("state.db")).unwrap();
        eventually("the clock was stored", || state.query_row("SELECT * FROM clock", [], |_| Ok(())).is_ok());
        peers.iter_mut().for_each(Peer::kill);
        state.execute_batch(change).unwrap();
        peers[0].restart();
        peers[0].ask(SUM)
    };
    // As if the peer had run on for an hour, and its clock had been set back by that meanwhile.
    let answer = restart_after("UPDATE clock SET setback = 3600");
    assert!(answer["completeness"]["stale"][0]["age_ms"].as_u64() > Some(3_590_000), "{answer}");
    // As if it had been set back by a day while the peer was down.
    assert_eq!(missing(&restart_after("UPDATE clock SET time = time + 86400")), ["p1 offline"]);
    peers[1].restart();
    eventually("the copy was dated again", || {
        let store = Connection::open(peers[0].dir().join("views.db")).unwrap();
        peers[1].ask("UPDATE t SET a = 6 - a");
        store.query_row("SELECT min(as_of) > 0 FROM trawl_copies", [], |row| row.get(0)).unwrap()
    });
    peers[1].kill();
    assert!(await_stale(&peers[0], SUM)["completeness"]["stale"][0]["age_ms"].as_u64() < Some(600_000));
}
