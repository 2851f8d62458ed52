//! Cubes that real peers share out, and overload.

use std::sync::atomic::{AtomicU32, Ordering};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, network, stdout};

/// Each of the 16 sets has every row once, whichever peer has computed which of its groups.
const CHECKSUM: &str = "SELECT count(DISTINCT mask), sum(n), sum(total) FROM \
    (SELECT GROUPING(a, b, c, d) AS mask, count(*) AS n, sum(v) AS total FROM t GROUP BY CUBE(a, b, c, d))";

/// Only the first two have rows: 20,000 each, in as many groups.
fn cube_network() -> Vec<Peer> {
    let rows = |from: u32| {
        format!(
            "CREATE TABLE t(a, b, c, d, v);
             WITH RECURSIVE n(i) AS (SELECT {from} UNION ALL SELECT i + 2 FROM n WHERE i < 39999)
             INSERT INTO t SELECT i % 101, i % 53, i % 17, 'some kind ' || (i % 7), 3 FROM n WHERE {from} < 3"
        )
    };
    network(&[rows(1), rows(2), rows(3), rows(3), rows(3)])
}

fn assert_is_whole(answer: &Value) {
    assert_eq!(answer["rows"], json!([[16, 16 * 40_000, 3 * 16 * 40_000]]), "{answer}");
}

#[test]
fn a_large_cube_is_shared_out_and_a_small_one_is_not() {
    let peers = cube_network();
    let answer = peers[0].ask(CHECKSUM);
    assert_is_whole(&answer);
    assert!(
        answer["stats"]["cube"]["workers"] == 5 && answer["stats"]["cube"]["partitions"].as_u64() > Some(5),
        "{answer}"
    );
    // Each of the owners' groups is in several partitions, and has several subtotals.
    let groups = peers[0].ask("SELECT count(*), sum(v) FROM t GROUP BY a, b, c, d ORDER BY 1 LIMIT 1");
    assert!(answer["stats"]["bytes"].as_u64().unwrap() > 3 * groups["stats"]["bytes"].as_u64().unwrap());

    let sql = "SELECT c, count(*) FROM t WHERE c < 2 GROUP BY ROLLUP(c) ORDER BY GROUPING(c), c";
    let answer = peers[3].ask(sql);
    assert_eq!(
        (&answer["rows"], &answer["stats"]["cube"]["workers"]),
        (&json!([[0, 2352], [1, 2353], [null, 4705]]), &json!(1))
    );
    assert!(stdout(&peers[3].run(&["query", &format!("EXPLAIN {sql}")])).contains("2 grouping sets"));
}

#[test]
fn a_dead_workers_partitions_are_redone_once() {
    let mut peers = cube_network();
    let (coordinator, victim) = peers.split_last_mut().map(|(victim, others)| (&others[0], victim)).unwrap();
    // It must die after its scan and before its last job, so later and later moments are tried.
    let mut delay = std::time::Duration::from_millis(50);
    eventually("a worker died in the middle of a cube", || {
        let answer = std::thread::scope(|scope| {
            let asking = scope.spawn(|| coordinator.ask(CHECKSUM));
            std::thread::sleep(delay);
            victim.signal(Signal::KILL);
            asking.join().unwrap()
        });
        assert_is_whole(&answer);
        victim.kill();
        victim.restart();
        delay = delay * 3 / 2;
        answer["stats"]["cube"]["redone"].as_u64() > Some(0)
    });
}

#[test]
fn too_many_requests_are_refused_and_nobody_is_taken_for_dead() {
    let peers = marked_network(3);
    let program = peers[0].database();
    program.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let (refused, request) =
        (AtomicU32::new(0), json!({"sql": "SELECT sum(a) FROM t", "timeout_ms": 600_000}).to_string());
    std::thread::scope(|scope| {
        for _ in 0..300 {
            scope.spawn(|| match peers[1].post("/v1/query", None, &request) {
                (200, answer) => assert_eq!((&answer["rows"], missing(&answer)), (&json!([[7]]), vec![])),
                (status, failure) => {
                    assert_eq!((status, &failure["error"]["code"]), (503, &json!("overloaded")));
                    refused.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        eventually("the requests past the limit were refused", || {
            refused.load(Ordering::Relaxed) == 300 - 256
        });
        program.execute_batch("ROLLBACK").unwrap();
    });
    assert_eq!(peers[2].rows("SELECT sum(a) FROM t"), json!([[7]]));
}
