//! `trawl activity` and `trawl audit`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, network, stderr, stdout};

/// It takes about a millisecond for each row.
const SLOW: &str = "SELECT count(*) FROM t WHERE instr(hex(zeroblob(500000 + a)), 'x') = 0";

pub(crate) fn patiently(sql: &str) -> Value {
    json!({"sql": sql, "timeout_ms": 60_000})
}

fn await_task(peer: &Peer, is_it: impl Fn(&Value) -> bool) -> Value {
    let mut found = None;
    eventually("the task was listed", || {
        found =
            peer.json(&["activity"])["running"].as_array().unwrap().iter().find(|task| is_it(task)).cloned();
        found.is_some()
    });
    found.unwrap()
}

/// Waits until it has taken some processor time.
pub(crate) fn await_running(peer: &Peer, kind: &str) -> Value {
    await_task(peer, |task| {
        task["kind"] == kind && task["state"] == "running" && task["processor_ms"].as_u64() > Some(50)
    })
}

fn kill(peer: &Peer, task: &Value) {
    peer.json(&["activity", "kill", &task["id"].to_string()]);
    eventually("the work ended", || peer.json(&["activity"])["running"] == json!([]));
}

fn reads(peer: &Peer, asker: &str) -> Vec<Value> {
    peer.json(&["audit", "--kind", "read", "--asker", asker])["entries"].as_array().unwrap().clone()
}

fn from_index(owner: &Peer, asker: &Peer) -> Vec<Value> {
    let entries = [owner, asker].into_iter().flat_map(|holder| reads(holder, &asker.name));
    entries.filter(|entry| entry["detail"] == "from an index, for p0, p1").collect()
}

#[test]
fn killing_another_peers_scan_leaves_this_owner_missing_with_the_cause() {
    let peers = network(&[200_000, 1].map(|rows| {
        format!("CREATE TABLE t(a INTEGER); WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT 1 FROM n LIMIT {rows}) INSERT INTO t SELECT i FROM n")
    }));
    thread::scope(|scope| {
        let asking = scope.spawn(|| peers[1].ask_with(&patiently(SLOW)));
        let task = await_running(&peers[0], "scan");
        assert_eq!(
            (&task["asker"], &task["user"], &task["tables"]),
            (&json!("p1"), &Value::Null, &json!(["t"]))
        );
        assert!(stdout(&peers[0].run(&["activity"])).contains("zeroblob"));
        assert_eq!(await_task(&peers[1], |task| task["kind"] == "select")["sql"], SLOW);
        kill(&peers[0], &task);
        let answer = asking.join().unwrap();
        assert_eq!(missing(&answer), ["p0 error"]);
        assert!(answer["warnings"].to_string().contains("p0 is missing: its operator ended"), "{answer}");
        assert!(
            stderr(&peers[0].run(&["activity", "kill", &task["id"].to_string()])).contains("nothing with")
        );
    });
    assert_eq!(reads(&peers[0], "p1").last().unwrap()["detail"], "killed");
    assert_eq!(peers[1].rows("SELECT sum(a) FROM t"), json!([[200_001]]));

    thread::scope(|scope| {
        let asking = scope.spawn(|| peers[1].post("/v1/query", None, &patiently(SLOW).to_string()));
        await_running(&peers[0], "scan");
        kill(&peers[1], &await_task(&peers[1], |task| task["kind"] == "select"));
        assert_eq!(asking.join().unwrap().1["error"]["code"], "cancelled");
        eventually("the owner stopped too", || {
            reads(&peers[0], "p1").last().unwrap()["detail"] == "cancelled"
        });
    });
}

#[test]
fn a_killed_write_is_rolled_back_and_a_killed_answer_breaks_off() {
    let peer = &marked_network(1)[0];
    let numbers = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)";
    thread::scope(|scope| {
        let write = patiently(&format!("{numbers} INSERT INTO t SELECT i FROM n WHERE i < 9")).to_string();
        let writing = scope.spawn(move || peer.post("/v1/query", None, &write));
        kill(peer, &await_running(peer, "write"));
        assert_eq!(writing.join().unwrap().0, 409);
    });
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));

    let send = |route: &str, length: usize, body: &str| {
        let endpoint = peer.endpoint();
        let mut socket = TcpStream::connect(endpoint["http"].as_str().unwrap()).unwrap();
        let token = endpoint["token"].as_str().unwrap();
        let head = format!("Host: x\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}");
        write!(socket, "POST {route} HTTP/1.1\r\n{head}\r\n\r\n{body}").unwrap();
        socket
    };
    let large = patiently(&format!("{numbers} SELECT hex(zeroblob(5000)) FROM n LIMIT 3000")).to_string();
    let mut socket = send("/v1/query", large.len(), &large);
    kill(peer, &await_task(peer, |task| task["state"] == "sending" && task["rows"].as_u64() > Some(0)));
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 200") && !reply.contains("completeness"));

    let _upload = send("/v1/import?table=t", 100, "a\n5\n");
    kill(peer, &await_task(peer, |task| task["kind"] == "import"));
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
}

#[test]
fn every_way_to_read_an_owner_is_in_its_log_which_outlasts_a_restart() {
    let script = "CREATE TABLE t(id INTEGER PRIMARY KEY, a INTEGER, note TEXT);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 500)
        INSERT INTO t SELECT i, i, hex(zeroblob(500)) FROM n";
    let mut peers = network(&[script; 2]);
    let [owner, asker] = &mut peers[..] else { unreachable!() };
    asker.json(&["peers"]);
    // A repeated small scan takes a shorter way, and a large one is spilled.
    (0..5).for_each(|_| drop(asker.rows("SELECT a FROM t WHERE id < 4")));
    asker.rows("SELECT note FROM t");
    let entries = reads(owner, "p1");
    assert_eq!(Vec::from_iter(entries.iter().map(|entry| entry["rows"].clone())), [3, 3, 3, 3, 3, 500]);
    assert!(entries[5]["sql"].as_str().unwrap().contains("note"), "{}", entries[5]);
    assert_eq!((&entries[5]["tables"], &entries[5]["allowed"]), (&json!(["t"]), &json!(true)));

    asker.rows("SELECT count(*) FROM t WHERE a > (SELECT avg(a) FROM t)");
    let stages = json!(reads(owner, "p1")[6..]).to_string();
    assert!(stages.contains("partial_sum(") && stages.contains("> ?1"), "{stages}");
    let ann = owner.add_user(&["ann"]);
    for sql in ["SELECT max(a) FROM t", "UPDATE t SET a = a WHERE id < 3 RETURNING note"] {
        owner.post("/v1/query", Some(&ann), &patiently(sql).to_string());
    }
    let hers = Vec::from_iter(reads(owner, "ann").iter().map(|entry| json!([entry["asker"], entry["rows"]])));
    assert_eq!(json!(hers), json!([["p0", 1], ["p0", 2]]));

    owner.signal(Signal::TERM);
    owner.await_exit();
    asker.post("/v1/follows", None, r#"{"sql": "SELECT min(note) FROM t"}"#);
    owner.restart();
    eventually("the follow was logged", || json!(reads(owner, "p1")).to_string().contains("min("));
    assert!(!json!(reads(owner, "p0")).to_string().contains("min("));
    assert_eq!(reads(owner, "p1")[..6], entries);

    asker.json(&["key", "suggest"]);
    asker.json(&["index", "add", "t", "a", "--policy", "full"]);
    asker.json(&["view", "add", "ids", "--mode", "central", "SELECT id FROM t"]);
    for detail in ["to suggest keys", "to make an index", "to keep indexes current", "the view ids current"] {
        eventually(detail, || stdout(&owner.run(&["audit", "--since", "1d"])).contains(detail));
    }
    // A holder adds up a total by itself, and leaves other scans to a worker.
    for sql in ["SELECT count(a) FROM t WHERE a = 7", "SELECT a + 41 FROM t WHERE a = 7"] {
        let before = from_index(owner, asker).len();
        eventually("the index answered", || asker.ask(sql)["stats"]["owners_asked"] == 0);
        assert!(from_index(owner, asker).len() > before, "{sql}");
    }
    owner.ask("INSERT INTO t(a) VALUES (0)");
    let copied = || rusqlite::Connection::open(asker.dir().join("views.db")).unwrap();
    eventually("the copy was whole", || {
        copied().query_row("SELECT count(*) FROM ids", [], |row| row.get(0)) == Ok(1001)
    });
    assert_eq!(json!(reads(owner, "p0")).to_string().matches("the view ids current").count(), 1);
    let newest = owner.json(&["audit", "--limit", "2"]);
    assert!(newest["entries"].as_array().unwrap().len() == 2 && newest["warnings"] != json!([]));
    assert_eq!(owner.json(&["audit", "--since", "0s", "--asker", "ann"])["entries"], json!([]));

    owner.kill();
    eventually("a copy answered", || asker.ask("SELECT sum(id) FROM t")["completeness"]["status"] == "stale");
    assert!(json!(reads(asker, "p1")).to_string().contains("from a view's copy, for p0"));
}

#[test]
fn a_log_that_cannot_be_written_says_so_and_then_how_much_it_lost() {
    let peer = &marked_network(1)[0];
    let (folder, aside) = (peer.dir().join("audit"), peer.file("audit"));
    peer.add_user(&["ann"]);
    std::fs::rename(&folder, &aside).unwrap();
    std::os::unix::fs::symlink("nowhere", &folder).unwrap();
    (0..3).for_each(|_| drop(peer.rows("SELECT a FROM t")));
    assert!(stderr(&peer.run(&["audit"])).contains("cannot write the audit log"));
    std::fs::remove_file(&folder).unwrap();
    assert!(stdout(&peer.run(&["audit"])).contains("3 entries were lost"));
}
