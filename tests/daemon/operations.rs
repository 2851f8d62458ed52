//! Configuration, logs, metrics, and addresses other than 127.0.0.1.

use std::fs;
use std::net::TcpListener;

use serde_json::{Value, json};
use trawl_testnet::launch::Namespace;

use crate::harness::{Peer, marked_network, skip, stderr, stdout, trawl};

#[test]
fn a_flag_outranks_the_environment_and_that_outranks_the_file() {
    let founder = marked_network(1).remove(0);
    let (mut peer, ticket) =
        (Peer::new("unused", "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (2)"), founder.ticket());
    let config = peer.file("trawl.toml");
    let settings = format!(
        "name = 'filed'\ndb = 'own.db'\nshare = ['t']\njoin = '{ticket}'\ncapacity = 7\nlog = 'trace'\nlog_format = 'json'\n"
    );
    fs::write(&config, &settings).unwrap();
    peer.variables = vec![("TRAWL_NAME", "variable"), ("TRAWL_CAPACITY", "8")];
    peer.start(&["--config", config.to_str().unwrap(), "--capacity", "9"]);
    peer.await_ready();
    assert_eq!(peer.rows("SELECT _peer FROM t WHERE a = 2"), json!([["variable"]]));
    assert_eq!(peer.json(&["status"])["load"]["capacity"], 9.0);

    let (log, token) = (peer.log(), peer.endpoint()["token"].take());
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["outcome"] == "complete"), "{log}");
    assert!(!log.contains(token.as_str().unwrap()) && !log.contains(&ticket[10..40]), "{log}");

    for (mistake, words) in [
        ("lisen = 'x'", "line 8: unknown field `lisen`"),
        ("replicas = 0", "from 1 to 32"),
        (&format!("http = '{ticket}"), "line 8"),
    ] {
        fs::write(&config, format!("{settings}{mistake}")).unwrap();
        let refusal = stderr(
            &trawl(&peer.file("other"), &["serve", "--config", config.to_str().unwrap()]).output().unwrap(),
        );
        assert!(refusal.contains(words) && !refusal.contains(&ticket[10..40]), "{refusal}");
    }
}

#[test]
fn metrics_count_statements_and_need_the_token() {
    let peers = marked_network(2);
    peers[0].rows("SELECT * FROM t");
    let endpoint = peers[0].endpoint();
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let request = || agent.get(format!("http://{}/metrics", endpoint["http"].as_str().unwrap()));
    assert!(matches!(request().call(), Err(ureq::Error::StatusCode(401))));
    let authorized =
        request().header("Authorization", format!("Bearer {}", endpoint["token"].as_str().unwrap()));
    let text = authorized.call().unwrap().into_body().read_to_string().unwrap();
    for line in [
        "trawl_statements_total{outcome=\"complete\"} 1",
        "trawl_statement_duration_seconds_count 1",
        "trawl_owners 2.0",
        "trawl_dialable 1.0",
        "trawl_relayed_bytes_total 0",
    ] {
        assert!(text.lines().any(|known| known == line), "{line}: {text}");
    }
}

#[test]
fn peers_meet_over_ipv6_and_by_name() {
    if TcpListener::bind("[::1]:0").is_err() {
        return skip("IPv6", "this machine has no ::1");
    }
    let script = "CREATE TABLE t(a INTEGER); INSERT INTO t VALUES (1)";
    let (mut six, mut named) = (Peer::new("six", script), Peer::new("named", script));
    six.first_start(&["--share", "t", "--listen=[::1]:0", "--pg=[::1]:0"]);
    six.await_ready();
    named.first_start(&["--share", "t", "--join", &six.ticket()]);
    named.await_ready();
    // It takes the same port again.
    let address = named.json(&["status"])["address"].as_str().unwrap().replace("127.0.0.1", "localhost");
    named.kill();
    named.start(&["--advertise", &address]);
    named.await_ready();
    six.kill();
    six.restart();
    assert_eq!(six.rows("SELECT sum(a) FROM t"), json!([[2]]));
    let listed = stdout(&six.run(&["peers"]));
    assert!(listed.contains("[::1]:") && listed.contains(&address), "{listed}");
}

#[test]
fn a_peer_that_listens_on_every_ipv6_address_advertises_one_that_others_can_reach() {
    let (Ok(_), Ok(namespace)) = (TcpListener::bind("[::1]:0"), Namespace::create()) else {
        return skip("[::]", "it needs IPv6, and root for a network namespace");
    };
    for (address, advertised) in [("10.77.1.1", "10.77.1.1:"), ("fd00::1", "[fd00::1]:")] {
        namespace.ip(&format!("address add {address} dev lo")).unwrap();
        let mut peers = ["p0", "p1"].map(|name| Peer::new(name, "CREATE TABLE t AS SELECT 1 AS a"));
        peers.iter_mut().for_each(|peer| peer.namespace = Some(namespace.clone()));
        peers[0].first_start(&["--share=t", "--listen=[::]:0"]);
        peers[0].await_ready();
        let status = peers[0].json(&["status"]);
        assert!(status["address"].as_str().unwrap().starts_with(advertised), "{status}");
        let ticket = peers[0].ticket();
        peers[1].first_start(&["--share=t", "--listen=[::]:0", "--join", &ticket]);
        peers[1].await_ready();
        assert_eq!(peers[1].json(&["query", "--timeout=60s", "SELECT sum(a) FROM t"])["rows"], json!([[2]]));
    }
}

#[test]
fn completions_and_the_man_page_know_the_commands() {
    for arguments in [&["completions", "bash"][..], &["man"]] {
        assert!(stdout(&trawl("unused".as_ref(), arguments).output().unwrap()).contains("balance"));
    }
}
