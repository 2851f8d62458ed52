//! Tickets, roles and shutting a member out, with real keys and connections.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, marked_network, missing, stderr, stdout};

fn invite(inviter: &Peer, flags: &[&str]) -> String {
    stdout(&inviter.run(&[&["invite"], flags].concat())).trim().to_owned()
}

fn start(name: &str, value: u32, ticket: &str) -> Peer {
    let mut peer = Peer::new(name, &format!("CREATE TABLE t(a INTEGER); INSERT INTO t VALUES ({value})"));
    peer.first_start(&["--share", "t", "--join", ticket]);
    peer
}

fn join(name: &str, value: u32, ticket: &str) -> Peer {
    let mut peer = start(name, value, ticket);
    peer.await_ready();
    peer
}

#[track_caller]
fn assert_exits(peer: &mut Peer, wanted: &str) {
    let (code, log) = peer.await_exit();
    assert!(code == Some(1) && log.contains(wanted), "{code:?}: {log}");
}

#[track_caller]
fn assert_fails(peer: &Peer, words: &[&str], wanted: &str) {
    let output = peer.run(words);
    assert!(
        output.status.code() == Some(1) && stderr(&output).contains(wanted),
        "{words:?}: {}",
        stderr(&output)
    );
}

fn rights(peer: &Peer) -> Value {
    let list = peer.json(&["peers"]);
    list["peers"].as_array().unwrap().iter().map(|it| json!([it["name"], it["role"], it["groups"]])).collect()
}

#[test]
fn a_ticket_gives_its_role_until_it_is_used_revoked_or_locked() {
    let mut office = marked_network(1).remove(0);
    let (plain, shops) = (office.ticket(), invite(&office, &["--role", "member", "--group", "Shops"]));
    let (once, brief) =
        (invite(&office, &["--role", "reader", "--uses", "1"]), invite(&office, &["--expires", "1s"]));
    let mut shop = join("shop", 2, &shops);
    let revoked = office.json(&["invite", "--role", "admin"]);
    office.json(&["invite", "revoke", revoked["id"].as_str().unwrap()]);
    assert_exits(&mut start("late", 0, revoked["ticket"].as_str().unwrap()), "has been revoked");
    assert_exits(&mut start("shop", 0, &once), "already named shop");
    let mut analyst = join("analyst", 4, &once);
    assert_exits(&mut start("late", 0, &once), "used as often as it may");
    assert_eq!(
        rights(&analyst),
        json!([["analyst", "reader", []], ["p0", "admin", []], ["shop", "member", ["shops"]]])
    );
    assert_eq!(analyst.rows("SELECT sum(a) FROM t"), json!([[3]]));

    for words in [
        &["invite"][..],
        &["network", "lock"],
        &["forget", "analyst", "--force"],
        &["member", "set", "shop", "--role", "admin"],
        &["index", "add", "t", "a"],
        &["view", "add", "v", "--mode", "central", "SELECT a FROM t"],
        &["key", "add", "t.a"],
        &["balance", "--now"],
    ] {
        assert_fails(&shop, words, "is a member, and may not");
    }
    assert_fails(&analyst, &["share", "t"], "is a reader");
    let token = analyst.endpoint()["token"].as_str().unwrap().to_owned();
    assert_eq!(analyst.post("/v1/query", Some(&token), r#"{"sql": "CREATE TABLE u(a)"}"#).0, 403);
    assert_fails(&office, &["leave"], "last admin");
    assert_fails(&office, &["invite", "--group", "a b"], "each named by");
    analyst.kill();
    assert_eq!(missing(&shop.ask("SELECT sum(a) FROM t")), [""; 0]);

    let states = || -> Vec<Value> {
        office.json(&["invite", "list"])["tickets"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["state"].clone())
            .collect()
    };
    eventually("a ticket expired", || states() == ["open", "used", "expired", "revoked"]);
    assert_exits(&mut start("late", 0, &brief), "has expired");
    office.json(&["network", "lock"]);
    assert_exits(&mut start("late", 0, &plain), "has been locked");
    assert_exits(&mut start("late", 0, &shops), "or the network locked");

    // It names the shop too, which admits while no admin is online.
    let later = office.ticket();
    office.kill();
    let second = join("second", 8, &later);
    second.json(&["member", "set", "analyst", "--role", "member", "--group", "x"]);
    analyst.start(&["--join", &later]);
    analyst.await_ready();
    assert_eq!(shop.ask("SELECT sum(a) FROM t")["rows"], json!([[14]]));
    shop.kill();
    shop.start(&["--name", "other"]);
    assert_exits(&mut shop, "certificate is for the name shop");
}

#[test]
fn a_forgotten_member_is_shut_out_also_by_one_that_was_offline() {
    let mut peers = marked_network(3);
    let ticket = invite(&peers[0], &["--role", "member"]);
    let mut partner = join("partner", 8, &ticket);
    // Reading the log writes it out.
    peers[2].json(&["audit"]);
    peers[2].kill();
    partner.kill();
    let forgotten = peers[0].run(&["forget", "partner", "--force"]);
    assert!(stderr(&forgotten).contains("`trawl invite revoke "), "{}", stderr(&forgotten));
    let demoted = peers[0].run(&["member", "set", "p1", "--role", "member"]);
    assert!(stderr(&demoted).contains("`trawl network lock`"), "{}", stderr(&demoted));
    peers[0].json(&["network", "lock"]);
    peers[0].kill();
    peers[2].restart();
    peers[1].kill();
    partner.start(&[]);
    assert_exits(&mut partner, "refused for good");
    let audit = stdout(&peers[2].run(&["audit"]));
    for event in [
        "admitted partner",
        "joined with the role member",
        "removed partner",
        "gave p1 the role member",
        "locked the",
        "refused a connection",
    ] {
        assert!(audit.contains(event), "{event}: {audit}");
    }
    assert_eq!(rights(&peers[2]), json!([["p0", "admin", []], ["p1", "member", []], ["p2", "admin", []]]));
}
