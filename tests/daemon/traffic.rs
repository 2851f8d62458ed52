//! What an answer and the metrics say has moved between peers.

use crate::harness::{Peer, eventually, network, stderr};

const MEGABYTES: u64 = 3;
const LARGE: &str = "CREATE TABLE t(a INTEGER, b BLOB);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 3000) INSERT INTO t SELECT i, randomblob(1000) FROM n";

fn moved(peer: &Peer, sql: &str) -> u64 {
    peer.ask(sql)["stats"]["bytes"].as_u64().unwrap()
}

fn counter(peer: &Peer, name: &str) -> u64 {
    let endpoint = peer.endpoint();
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let request = agent
        .get(format!("http://{}/metrics", endpoint["http"].as_str().unwrap()))
        .header("Authorization", format!("Bearer {}", endpoint["token"].as_str().unwrap()));
    let text = request.call().unwrap().into_body().read_to_string().unwrap();
    text.lines().find_map(|line| line.strip_prefix(&format!("trawl_{name}_total "))).unwrap().parse().unwrap()
}

#[test]
fn a_spill_counts_unless_it_is_the_coordinators_own() {
    let peers = network(&[LARGE, "CREATE TABLE t(a INTEGER, b BLOB)"]);
    assert!((1..2000).contains(&moved(&peers[0], "SELECT * FROM t")));
    let bytes = moved(&peers[1], "SELECT * FROM t");
    assert_eq!(bytes / 1_000_000, MEGABYTES);
    let (sent, received) = (counter(&peers[0], "sent_bytes"), counter(&peers[1], "received_bytes"));
    assert_eq!((sent / 1_000_000, received / 1_000_000), (MEGABYTES, MEGABYTES));
    assert!(bytes <= sent + counter(&peers[1], "sent_bytes"));

    assert!(stderr(&peers[1].run(&["query", "SELECT * FROM t"])).ends_with("; 2.9 MiB moved\n"));
    assert!(peers[1].json(&["query", "SELECT count(*) FROM t"])["stats"]["bytes"].as_u64() > Some(0));
}

#[test]
fn a_peer_on_its_own_moves_nothing() {
    assert_eq!(moved(&network(&[LARGE])[0], "SELECT * FROM t"), 0);
}

#[test]
fn an_index_lookup_counts_though_no_owner_is_asked() {
    let peers = network(&[LARGE; 3]);
    peers[0].json(&["index", "add", "t", "a", "--policy", "full"]);
    eventually("another peer's holder answered alone", || {
        peers.iter().any(|peer| {
            let stats = &peer.ask("SELECT count(*) FROM t WHERE a = 7")["stats"];
            assert_eq!(stats["messages"] == 0, stats["bytes"] == 0, "{stats}");
            stats["owners_asked"] == 0 && stats["bytes"] != 0
        })
    });
}
