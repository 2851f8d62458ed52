//! What the network does about owners that are away: estimates, queries that wait, and removal.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, network, stderr, stdout, trawl};

/// Waits until the peer's summary, and all else, is on every member of its replica set.
fn await_covered(peer: &Peer, members: usize) {
    eventually("the replica set was current", || {
        let replicas = peer.json(&["status"])["replicas"].take();
        let set = replicas["set"].as_array().unwrap();
        replicas["summaries"] != json!([])
            && set.len() == members
            && set.iter().all(|member| member["current"] == true)
    });
}

#[test]
fn a_manager_estimates_from_what_it_stored() {
    let rows = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000) SELECT i * i AS a FROM n";
    let mut peers = network(&[0, 1, 2, 3].map(|_| format!("CREATE TABLE t AS {rows}")));
    await_covered(&peers[3], 3);
    peers[3].database().execute_batch("DELETE FROM t WHERE a <= 1000000").unwrap();
    eventually("the change was counted", || {
        let summary = peers[3].json(&["status"])["replicas"]["summaries"][0].take();
        summary["rows"] == 3000
            && summary["update_rate"].as_array().unwrap().iter().filter_map(Value::as_u64).sum::<u64>()
                == 1000
    });
    await_covered(&peers[3], 3);
    peers.iter_mut().for_each(Peer::kill);
    peers[..3].iter_mut().for_each(Peer::restart);

    eventually("exactly one peer spoke for it", || {
        let managed = peers[..3]
            .iter()
            .map(|peer| peer.json(&["status"]))
            .filter(|status| status["offline"] == json!(["p3"]));
        managed
            .map(|status| status["replicas"]["manages"].as_array().unwrap().len())
            .fold((0, 0), |(n, sum), m| (n + 1, sum + m))
            == (3, 1)
    });
    let sql = "SELECT count(*) FROM t WHERE a BETWEEN 0 AND 4000000";
    let completeness = peers[0].ask(sql)["completeness"].take();
    let owner = &completeness["missing"][0];
    assert!(
        owner["estimated_rows"].as_u64().unwrap().abs_diff(1000) < 100 && owner["last_seen_ms"].is_u64(),
        "{owner}"
    );
    assert_eq!((&owner["expected_back_ms"], &completeness["forecast"]), (&Value::Null, &Value::Null));
    assert!(owner["last_seen_ms"].as_u64() < Some(3_600_000), "{owner}");
    let by_row_id = peers[0].ask("SELECT count(*) FROM t WHERE rowid < 100")["completeness"].take();
    assert_eq!(
        [&by_row_id["missing"][0]["estimated_rows"], &by_row_id["estimated_share"]],
        [&Value::Null; 2]
    );
    let line = stderr(&peers[1].run(&["query", "--timeout", "60s", sql]));
    assert!(
        line.starts_with("partial: 3 of 4 owners, about 86% of the matching rows; missing p3 (offline "),
        "{line}"
    );
    assert!(line.ends_with("too little history to say when it will be back\n"), "{line}");
}

#[test]
fn a_followed_query_is_refined_as_owners_return() {
    let mut peers = marked_network(4);
    peers[2..].iter_mut().for_each(Peer::kill);
    let mut command = trawl(
        &peers[0].dir(),
        &["query", "--follow", "--format", "jsonl", "--timeout", "60s", "SELECT sum(a) AS s FROM t"],
    );
    let mut following = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut answers = BufReader::new(following.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(answers.next().unwrap(), r#"{"s":3}"#);
    for (peer, sum) in [(3, 11), (2, 15)] {
        // Counted once: this later write is not picked up.
        peers[1].ask("UPDATE t SET a = a * 100");
        peers[peer].restart();
        assert_eq!(answers.next().unwrap(), format!(r#"{{"s":{sum}}}"#));
    }
    assert_eq!((answers.next(), following.wait().unwrap().code()), (None, Some(0)));
}

#[test]
fn a_followed_query_outlives_its_asker_and_collects_from_replicas() {
    let mut peers = marked_network(4);
    peers[3].kill();
    let start = |coordinator: &Peer, expires| {
        coordinator.run(&[
            "query",
            "--follow",
            "--detach",
            "--expires",
            expires,
            "--timeout",
            "60s",
            "SELECT sum(a) FROM t",
        ])
    };
    assert_eq!(start(&peers[0], "1h").status.code(), Some(3));
    let hint = format!("trawl --dir {} follow read 2", peers[0].dir().display());
    assert!(stderr(&start(&peers[0], "1s")).contains(&hint));
    assert_eq!(peers[0].run(&["follow", "read", "2", "--follow"]).status.code(), Some(3));

    // The owner comes and goes while the coordinator is down, and one holder of its part fails too.
    peers[0].kill();
    peers[3].restart();
    eventually("the owner deposited its part", || {
        let state = rusqlite::Connection::open(peers[1].dir().join("state.db")).unwrap();
        state.prepare("SELECT 1 FROM metadata WHERE part LIKE '%Deposit%'").unwrap().exists([]).unwrap()
    });
    peers[2..].iter_mut().for_each(Peer::kill);
    peers[0].restart();
    let output = peers[0].run(&["follow", "read", "1", "--follow", "--format", "csv"]);
    assert_eq!(stdout(&output).lines().last(), Some("15"));
    let states: Vec<Value> = peers[0].json(&["follow", "list"])["follows"]
        .as_array()
        .unwrap()
        .iter()
        .map(|f| f["state"].clone())
        .collect();
    assert_eq!(states, ["complete", "expired"]);
    stdout(&peers[0].run(&["follow", "cancel", "1"]));
    assert!(stderr(&peers[0].run(&["follow", "read", "1"])).contains("no followed query 1"));
}

#[test]
fn an_owner_that_left_or_was_forgotten_is_gone_for_good() {
    let mut peers = marked_network(4);
    assert!(stderr(&peers[0].run(&["forget", "p3"])).contains("is online"));
    peers[3].kill();
    stdout(&peers[0].run(&["forget", "p3"]));
    stdout(&peers[2].run(&["leave"]));
    assert_eq!(peers[2].await_exit().0, Some(0));
    eventually("both were gone from answers", || missing(&peers[1].ask("SELECT * FROM t")).is_empty());
    for peer in &mut peers[2..] {
        peer.start(&[]);
        let (code, log) = peer.await_exit();
        assert!(code == Some(1) && log.contains("refused for good"), "{log}");
    }
    let mut successor = Peer::new("p3", "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (16)");
    successor.first_start(&["--share", "t", "--join", &peers[1].ticket()]);
    successor.await_ready();
    assert_eq!(peers[0].rows("SELECT sum(a) FROM t"), json!([[19]]));
}

#[test]
fn a_copy_of_a_folder_exits_and_a_moved_peer_is_found() {
    let mut peers = marked_network(3);
    peers[1].signal(Signal::TERM);
    peers[1].await_exit();
    let mut copy = copy_of(&peers[1]);
    // The copy does not even know where the original now is.
    peers[1].start(&["--listen", "127.0.0.2:0"]);
    peers[1].await_ready();
    assert_eq!(peers[0].rows("SELECT sum(a) FROM t"), json!([[7]]));

    copy.start(&[]);
    let (code, log) = copy.await_exit();
    assert!(code == Some(1) && log.contains("this identity is already running at 127.0.0.2"), "{log}");
    assert!(peers[2].json(&["peers"])["peers"][1]["address"].as_str().unwrap().starts_with("127.0.0.2"));
    assert_eq!(peers[2].rows("SELECT sum(a) FROM t"), json!([[7]]));
}

fn copy_of(peer: &Peer) -> Peer {
    let copy = Peer::new("copy", "");
    assert!(
        std::process::Command::new("cp").arg("-r").args([peer.dir(), copy.dir()]).status().unwrap().success()
    );
    copy
}

#[test]
fn a_copy_started_while_the_original_is_suspended_exits_when_that_wakes() {
    let peers = marked_network(3);
    peers[2].signal(Signal::STOP);
    let mut copy = copy_of(&peers[2]);
    copy.restart();
    peers[2].signal(Signal::CONT);
    let (code, log) = copy.await_exit();
    assert!(code == Some(1) && log.contains("this identity is already running"), "{log}");
    for coordinator in [0, 2] {
        eventually("the original was back", || {
            peers[coordinator].ask("SELECT sum(a) FROM t")["rows"] == json!([[7]])
        });
    }
}

#[test]
fn a_followed_query_counts_no_rows_twice_that_come_back_under_a_new_identity() {
    let mut peers = marked_network(4);
    peers[3].kill();
    for coordinator in [0, 2] {
        peers[coordinator].run(&[
            "query",
            "--follow",
            "--detach",
            "--timeout",
            "60s",
            "SELECT sum(a) FROM t",
        ]);
    }
    stdout(&peers[2].run(&["leave"]));
    peers[2].await_exit();
    for file in ["state.db", "state.db-wal", "state.db-shm"] {
        let _ = std::fs::remove_file(peers[2].dir().join(file));
    }
    let ticket = peers[0].ticket();
    peers[2].first_start(&["--share", "t", "--join", &ticket]);
    peers[2].await_ready();
    assert_eq!(peers[2].json(&["follow", "list"])["follows"], json!([]));
    peers[3].restart();
    let output = peers[0].run(&["follow", "read", "1", "--follow", "--format", "csv"]);
    assert_eq!(stdout(&output).lines().last(), Some("15"));
}
