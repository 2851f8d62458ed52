//! Hot cells leave a peer that has too many reads, and the answers stay right meanwhile.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, network, stderr, stdout};

/// Keys from 0 up, dealt to the owners in turn.
fn dealt(owners: usize, rows_each: usize) -> Vec<Peer> {
    let script = |at| {
        format!(
            "PRAGMA journal_mode = WAL; CREATE TABLE t(k INTEGER, v INTEGER);
             WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {rows_each})
             INSERT INTO t SELECT i * {owners} + {at}, 1 FROM n"
        )
    };
    network(&(0..owners).map(script).collect::<Vec<_>>())
}

fn balance(peer: &Peer) -> Value {
    peer.post("/v1/balance", None, "{}").1
}

fn moves(balance: &Value, list: &str, test: impl Fn(&Value) -> bool) -> usize {
    balance[list].as_array().unwrap().iter().filter(|step| test(step)).count()
}

#[test]
fn cells_leave_an_overloaded_peer_while_rows_change_and_outlive_their_new_host() {
    let mut peers = dealt(3, 500);
    peers[0].kill();
    peers[0].start(&["--capacity", "10"]);
    peers[0].await_ready();
    peers[1].json(&["index", "add", "t", "k", "--include", "v", "--policy", "full"]);
    let keys = peers[0].json(&["status"])["overlay"]["keys"].take();
    let low = ((keys["from"].as_f64().unwrap() + keys["to"].as_f64().unwrap()) * 750.0) as i64 - 20;
    let (sql, mut sum) = (format!("SELECT sum(v) FROM t WHERE k >= {low} AND k < {low} + 40"), 40);
    let mut check = |peers: &[Peer]| {
        sum += peers[sum as usize % 3]
            .ask(&format!("UPDATE t SET v = v + 1 WHERE k >= {low} AND k < {low} + 3"))["changes"]
            .as_i64()
            .unwrap();
        (0..9).for_each(|at| assert_eq!(peers[at % 3].rows(&sql), json!([[sum]])));
    };
    let own_level = |peers: &[Peer]| peers[0].json(&["status"])["load"]["level"].as_f64().unwrap();
    eventually("the weak peer was overloaded", || (check(&peers), own_level(&peers) > 1.0).1);
    eventually("its load had gone", || (check(&peers), own_level(&peers) < 0.6).1);
    let after = balance(&peers[2]);
    assert!(moves(&after, "recent", |step| step["from"] == "p0") > 0, "{after}");
    eventually("the new hosts answered alone", || {
        (check(&peers), peers[0].ask(&sql)["stats"]["owners_asked"] == 0).1
    });
    assert!(
        stdout(&peers[1].run(&["peers"])).contains("load")
            && stdout(&peers[1].run(&["balance"])).contains("t.k")
    );

    let host = if after["recent"][0]["to"] == "p1" { 1 } else { 2 };
    peers[host].kill();
    peers[host].restart();
    eventually("the index answered again", || {
        (check(&peers), peers[0].ask(&sql)["stats"]["owners_asked"] == 0).1
    });
}

#[test]
fn cells_that_a_heavy_query_reads_together_are_spread_on_request() {
    let peers = dealt(3, 60_000);
    let refused = peers[0].run(&["balance", "--tolerance", "0"]);
    assert!(stderr(&refused).contains("from 0.01 to 1"), "{}", stderr(&refused));
    peers[0].json(&["balance", "--policy", "none"]);
    peers[1].json(&["index", "add", "t", "k", "--include", "v", "--policy", "full"]);
    let check = || {
        assert_eq!(
            peers[2].rows("SELECT v, count(*) FROM t WHERE k >= 1000 AND k < 13000 GROUP BY v"),
            json!([[1, 12_000]])
        );
    };
    let is_declustering = |step: &Value| step["cause"] == "declustering";
    eventually("there was a plan", || (check(), moves(&balance(&peers[0]), "plan", is_declustering) > 0).1);
    let planned = balance(&peers[1]);
    assert_eq!((&planned["policy"], &planned["recent"]), (&json!("none"), &json!([])));
    assert_eq!(peers[1].json(&["balance", "--now"])["started"], true);
    eventually("cells had moved", || (check(), moves(&balance(&peers[0]), "recent", is_declustering) > 0).1);
    check();
}

#[test]
fn every_command_shows_a_level_above_the_capacity() {
    let mut peers = dealt(1, 500);
    peers[0].kill();
    peers[0].start(&["--capacity", "1"]);
    peers[0].await_ready();
    peers[0].json(&["index", "add", "t", "k", "--include", "v", "--policy", "full"]);
    for command in ["balance", "peers", "status"] {
        eventually(&format!("{command} showed a level above 100%"), || {
            peers[0].rows("SELECT sum(v) FROM t WHERE k >= 100 AND k < 200");
            let text = stdout(&peers[0].run(&[command]));
            let mut levels = text.split_whitespace().filter_map(|word| word.strip_suffix('%')?.parse().ok());
            levels.any(|level: u64| level > 100)
        });
    }
}
