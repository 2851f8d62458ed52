//! A real partition, between two network namespaces that the test makes.

use serde_json::{Value, json};
use trawl_testnet::launch::{Link, Site};

use crate::harness::{Peer, emulator, eventually};

/// Every answer must be right for the owners that it claims. Waits for one that lacks just `lacking`.
fn await_lacking(coordinator: &Peer, lacking: &[&str]) {
    eventually(&format!("{} lacked just {lacking:?}", coordinator.name), || {
        let answer: Value = serde_json::from_slice(
            &coordinator.run(&["query", "--format", "json", "SELECT sum(a) FROM t"]).stdout,
        )
        .unwrap();
        let missing = answer["completeness"]["missing"].as_array().unwrap();
        let names: Vec<&str> = missing.iter().map(|owner| owner["name"].as_str().unwrap()).collect();
        let sum: u32 =
            (0..6).filter(|at| !names.contains(&format!("p{at}").as_str())).map(|at| 1 << at).sum();
        assert_eq!(answer["rows"], json!([[sum]]), "{answer}");
        names == lacking && coordinator.json(&["status"])["offline"] == json!(lacking)
    });
}

#[test]
fn each_side_of_a_partition_names_the_other_and_they_merge_again() {
    let Some(sites) = emulator("a real partition", &[Site::default(); 2]) else { return };
    let mut peers: Vec<Peer> = Vec::new();
    for at in 0..6 {
        let mut peer =
            Peer::new(&format!("p{at}"), &format!("CREATE TABLE t(a); INSERT INTO t VALUES ({})", 1 << at));
        peer.namespace = Some(sites.namespace(at % 2).clone());
        let mut flags = vec!["--share=t".to_owned(), format!("--listen={}:0", sites.address(at % 2))];
        flags.extend(peers.first().map(|founder| format!("--join={}", founder.ticket())));
        peer.first_start(&flags.iter().map(String::as_str).collect::<Vec<_>>());
        peer.await_ready();
        peers.push(peer);
    }
    await_lacking(&peers[1], &[]);

    sites.set_link(0, Link { loss: 1.0, ..Link::default() });
    await_lacking(&peers[0], &["p1", "p3", "p5"]);
    await_lacking(&peers[1], &["p0", "p2", "p4"]);
    let holders = |peer: &Peer| {
        serde_json::from_slice::<Value>(&peer.run(&["route", "0", "1", "--format", "json"]).stdout).unwrap()
    };
    let has_tree_of = |peer, size| {
        Some(holders(peer))
            .is_some_and(|r| r["covered"] == true && r["holders"].as_array().unwrap().len() == size)
    };
    eventually("each side had a tree of its own", || has_tree_of(&peers[2], 3) && has_tree_of(&peers[3], 3));

    sites.set_link(0, Link::default());
    peers.iter().for_each(|peer| await_lacking(peer, &[]));
    eventually("the trees merged", || has_tree_of(&peers[4], 6));
}
