//! Indexes change what an answer costs, never what it says.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, missing, network, stderr, stdout};

/// Each owner has 500 rows. `near` keeps to the owner's own thousand, `dealt` is spread over all owners,
/// and `day` and `name` are text that follows `near`.
fn shops(count: usize) -> Vec<Peer> {
    let script = |at| {
        format!(
            "PRAGMA journal_mode = {};
             CREATE TABLE t(near REAL, dealt INTEGER, day TEXT, name TEXT COLLATE NOCASE, note TEXT);
             WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 499) INSERT INTO t
             SELECT {at} * 1000 + i, i * {count} + {at}, date('2001-01-01', ({at} * 1000 + i) || ' days'),
                    char(65 + {at} + 32 * (i % 2)) || i, 'x' FROM n",
            ["WAL", "DELETE"][at % 2]
        )
    };
    network(&(0..count).map(script).collect::<Vec<_>>())
}

/// How many owners were asked. The rows must be those that every owner's own database gives.
#[track_caller]
fn asked(peer: &Peer, sql: &str) -> u64 {
    let (answer, fresh) =
        (peer.ask(sql), peer.ask_with(&json!({"sql": sql, "fresh": true, "timeout_ms": 60_000})));
    assert_eq!((&answer["rows"], missing(&answer)), (&fresh["rows"], missing(&fresh)), "{sql}");
    answer["stats"]["owners_asked"].as_u64().unwrap()
}

fn listed(peer: &Peer) -> Value {
    peer.json(&["index", "list"])["indexes"].take()
}

#[test]
fn range_entries_spare_the_owners_that_cannot_match() {
    let peers = shops(5);
    peers[4].ask("CREATE TABLE u AS SELECT 2100 AS k");
    for (table, column) in [("t", "near"), ("t", "day"), ("T", "NAME"), ("u", "k")] {
        assert_eq!(
            peers[0].json(&["index", "add", table, column, "--policy", "range"])["warnings"],
            json!([])
        );
    }
    for (filter, owners) in [
        ("near BETWEEN 1100 AND 1400", 1),
        ("near IN (100, 4100.0, '4200')", 2),
        ("near > 1100 AND near < 1400 AND note = 'x' OR near = 3200", 2),
        ("near < -5", 1),
        ("day BETWEEN '2007-01-01' AND '2007-03-01'", 1),
        ("name >= 'd2' AND name < 'D4'", 1),
        ("near = 200 OR name = 'e250'", 2),
        ("near = 200 OR note = 'y'", 5),
    ] {
        eventually(filter, || {
            asked(&peers[1], &format!("SELECT count(*), total(dealt) FROM t WHERE {filter}")) == owners
        });
    }
    let join = "SELECT count(*) FROM t, u WHERE t.near BETWEEN 2050 AND 2200 AND u.k = 2100 AND t.near > u.k";
    eventually("a join was pruned", || asked(&peers[3], join) == 2);
    eventually("EXPLAIN said so", || {
        stdout(&peers[2].run(&["query", "EXPLAIN SELECT * FROM t WHERE near = 1200"]))
            .contains("4 of 5 owners pruned")
    });
    // Into a gap of the writer's own.
    for (at, peer) in peers.iter().enumerate() {
        assert_eq!(peer.ask("INSERT INTO t(near) VALUES (1250.5)")["changes"], 1);
        assert_eq!(peers[1].rows("SELECT count(*) FROM t WHERE near = 1250.5"), json!([[at + 1]]));
    }
}

#[test]
fn a_hot_range_asks_no_owner_and_hides_no_write() {
    let mut peers = shops(4);
    stdout(&peers[0].run(&["index", "add", "t", "dealt", "--include", "near"]));
    let hot =
        "SELECT _peer, count(*), sum(near) FROM t WHERE dealt BETWEEN 900 AND 1100 GROUP BY 1 ORDER BY 1";
    let await_hot = |peer: &Peer| eventually("the range was hot", || asked(peer, hot) == 0);
    await_hot(&peers[1]);
    let index = listed(&peers[2])[0].take();
    assert!((20..40).contains(&index["hot_cells"].as_u64().unwrap()) && index["bytes"] != 0, "{index}");
    eventually("only the owner that matches was asked", || {
        asked(&peers[1], "SELECT note FROM t WHERE dealt = 1001") == 1
    });
    // Part hot and part cold.
    asked(&peers[1], "SELECT count(*), sum(near) FROM t WHERE dealt BETWEEN 1050 AND 1500");

    for write in [
        "INSERT INTO t(dealt, near) VALUES (1000, 0.5)",
        "UPDATE t SET dealt = dealt + 90 WHERE dealt < 1000",
        "DELETE FROM t WHERE dealt % 5 = 0",
    ] {
        peers.iter().for_each(|writer| _ = (writer.ask(write), asked(&peers[0], hot)));
    }
    for writer in &peers[..2] {
        let file = writer.database();
        file.busy_timeout(std::time::Duration::from_secs(60)).unwrap();
        file.execute_batch("UPDATE t SET near = 1 WHERE dealt > 950").unwrap();
        let expected =
            peers[3].ask_with(&json!({"sql": hot, "fresh": true, "timeout_ms": 60_000}))["rows"].take();
        eventually("another program's write showed", || peers[3].rows(hot) == expected);
    }

    // An owner comes back with other rows, before any holder has missed it.
    await_hot(&peers[1]);
    peers[2].kill();
    peers[2].database().execute_batch("DELETE FROM t WHERE dealt % 3 = 0").unwrap();
    peers[2].restart();
    await_hot(&peers[1]);

    peers[3].signal(Signal::STOP);
    eventually("the silent owner was named", || {
        missing(&peers[0].ask_with(&json!({"sql": hot, "timeout_ms": 3000}))) == ["p3 offline"]
    });
    peers[3].kill();
    await_hot(&peers[0]);
    let mut newcomer =
        Peer::new("late", "CREATE TABLE t(dealt INTEGER, near REAL); INSERT INTO t VALUES (1000, 7)");
    newcomer.first_start(&["--share", "t", "--join", &peers[0].ticket()]);
    newcomer.await_ready();
    await_hot(&newcomer);
    assert_eq!(newcomer.ask(hot)["rows"][0], json!(["late", 1, 7.0]));
}

#[test]
fn an_often_filtered_column_gets_an_index_unless_that_is_turned_off() {
    let mut peers = shops(3);
    let hammer = |peer: &Peer, column: &str| {
        (0..40).for_each(|_| drop(peer.rows(&format!("SELECT max(day) FROM t WHERE {column} < 50"))))
    };
    eventually("the column got an index", || (hammer(&peers[0], "dealt"), listed(&peers[1]) != json!([])).1);
    let index = listed(&peers[1])[0].take();
    assert_eq!(
        [&index["column"], &index["include"], &index["automatic"]],
        [&json!("dealt"), &json!(["day"]), &json!(true)]
    );

    stdout(&peers[1].run(&["index", "drop", "t", "dealt"]));
    hammer(&peers[0], "dealt");
    stdout(&peers[2].run(&["index", "auto", "off"]));
    stdout(&peers[2].run(&["index", "add", "t", "name"]));
    peers.iter_mut().for_each(Peer::kill);
    peers.iter_mut().for_each(Peer::restart);
    hammer(&peers[0], "near");
    let list = peers[0].json(&["index", "list"]);
    assert_eq!(
        (&list["automatic"], &list["indexes"][0]["column"], &list["indexes"][1]),
        (&json!(false), &json!("name"), &Value::Null)
    );

    for (words, complaint) in [
        (&["index", "add", "t", "nope"][..], "has no column named nope; it has near, dealt"),
        (&["index", "add", "nope", "a"], "no owner shares a table named nope"),
        (&["index", "add", "t", "near", "--include", "day,rowid"], "no column named rowid"),
        (&["index", "drop", "t", "dealt"], "t.dealt has no index"),
    ] {
        let output = peers[0].run(words);
        assert!(
            output.status.code() == Some(1) && stderr(&output).contains(complaint),
            "{}",
            stderr(&output)
        );
    }
    let pointless = peers[0].run(&["index", "add", "t", "near", "--policy", "range", "--include", "day"]);
    assert!(pointless.status.success() && stderr(&pointless).contains("includes no columns"));
}

#[test]
fn cells_are_recut_when_the_data_drifts() {
    let peers = shops(3);
    stdout(&peers[0].run(&["index", "add", "t", "near", "--policy", "range"]));
    for (at, peer) in peers.iter().enumerate() {
        peer.ask(&format!("INSERT INTO t(near) SELECT 1e6 * {} + dealt FROM t", at + 1));
    }
    // Until then, all the new rows are in the last cell.
    eventually("the new values had cells", || {
        asked(&peers[1], "SELECT count(*) FROM t WHERE near BETWEEN 2000500 AND 2000900") == 1
    });
}
