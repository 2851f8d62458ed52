//! Owners that decide who reads what.

use serde_json::{Value, json};

use crate::harness::{Peer, eventually, missing, network, stderr, stdout};

const TOTAL: &str = "SELECT _peer, count(*) FROM t GROUP BY 1 ORDER BY 1";

fn shops(count: usize) -> Vec<Peer> {
    let script = |at| {
        format!(
            "CREATE TABLE t(id INTEGER, kind TEXT, note TEXT);
             INSERT INTO t VALUES (1, 'open', 'p{at}-secret'), (2, 'open', 'p{at}-secret'), (3, 'closed', 'p{at}-secret')"
        )
    };
    network(&Vec::from_iter((0..count).map(script)))
}

fn outcome(asker: &Peer, sql: &str) -> (Value, Vec<String>) {
    let answer = asker.ask(sql);
    (answer["rows"].clone(), missing(&answer))
}

fn lacking(rows: Value, owners: &[&str]) -> (Value, Vec<String>) {
    (rows, owners.iter().map(|owner| format!("{owner} denied")).collect())
}

fn copies_on(peer: &Peer, view: &str) -> i64 {
    let store = rusqlite::Connection::open(peer.dir().join("views.db")).unwrap();
    store
        .query_row(&format!("SELECT count(*) FROM {view} WHERE _peer = 'p1'"), [], |row| row.get(0))
        .unwrap_or(0)
}

#[test]
fn an_asker_gets_the_columns_and_rows_that_its_name_or_group_was_granted() {
    let mut peers = shops(3);
    let [office, shop, partner] = &peers[..] else { unreachable!() };
    shop.json(&["grant", "t", "--to", "p0"]);
    assert_eq!(office.rows(TOTAL), json!([["p0", 3], ["p1", 3], ["p2", 3]]));
    assert_eq!(outcome(partner, TOTAL), lacking(json!([["p0", 3], ["p2", 3]]), &["p1"]));

    let granted =
        shop.json(&["grant", "T", "--to", "group:partners", "--columns", "ID", "--where", "kind = 'open'"]);
    assert_eq!(
        granted["tables"][0]["grants"][1],
        json!({"to": "group:partners", "columns": ["id"], "where": "kind = 'open'"})
    );
    assert!(granted["warnings"][0].as_str().unwrap().contains("no member is in that group"), "{granted}");
    office.json(&["member", "set", "p2", "--group", "partners"]);
    let answer = partner.ask(TOTAL);
    assert_eq!((&answer["rows"][1], missing(&answer)), (&json!(["p1", 2]), vec![]));
    assert_eq!(answer["warnings"], json!(["only some rows of p1 are granted to this peer"]));
    assert_eq!(outcome(partner, "SELECT count(note) FROM t"), lacking(json!([[6]]), &["p1"]));
    // The first stage reads only the id, but the statement is one whole.
    assert_eq!(
        outcome(partner, "SELECT count(*) FROM t WHERE id IN (SELECT length(kind) - 3 FROM t)"),
        lacking(json!([[4]]), &["p1"])
    );
    assert_eq!(partner.rows("SELECT count(*) FROM t WHERE id >= (SELECT max(id) - 1 FROM t)"), json!([[5]]));

    let log = shop.json(&["audit"])["entries"].take();
    let has = |asker: &str, allowed: bool, text: &str| {
        log.as_array().unwrap().iter().any(|entry| {
            entry["asker"] == asker && entry["allowed"] == allowed && entry.to_string().contains(text)
        })
    };
    assert!(
        has("p2", false, "note")
            && has("p2", true, "count")
            && has("p1", true, "granted t (id) to group:partners"),
        "{log}"
    );

    let follow = partner.run(&["query", "--follow", "SELECT count(note) FROM t"]);
    assert!(
        follow.status.code() == Some(3) && stderr(&follow).contains("p1 (denied)"),
        "{}",
        stderr(&follow)
    );
    partner.run(&["query", "--follow", "--detach", "SELECT count(note) FROM t"]);
    assert_eq!(partner.json(&["follow", "list"])["follows"][0]["state"], "complete");

    shop.ask("ALTER TABLE t RENAME TO u");
    assert_eq!(missing(&partner.ask("SELECT note FROM u")), ["p1 denied"]);
    shop.ask("ALTER TABLE u RENAME TO t");
    ["p0", "group:partners"].iter().for_each(|who| _ = shop.json(&["revoke", "t", "--from", who]));
    peers[1].kill();
    peers[1].restart();
    assert_eq!(missing(&peers[0].ask(TOTAL)), ["p1 denied"]);
    assert_eq!(peers[1].rows(TOTAL), json!([["p0", 3], ["p1", 3], ["p2", 3]]));
}

#[test]
fn a_copy_serves_only_grantees_and_goes_with_its_grant() {
    let mut peers = shops(3);
    peers[1].json(&["grant", "t", "--to", "p0"]);
    peers[0].json(&["view", "add", "notes", "--mode=central", "SELECT note FROM t"]);
    eventually("the grantee had its copy", || copies_on(&peers[0], "notes") == 3);
    peers[1].kill();
    eventually("the copy stood in", || {
        peers[0].ask("SELECT count(note) FROM t")["completeness"]["status"] == "stale"
    });
    assert_eq!(outcome(&peers[2], "SELECT count(*) FROM notes"), lacking(json!([[6]]), &["p1"]));

    peers[1].restart();
    peers[2].kill();
    let revoked = peers[1].json(&["revoke", "t", "--from", "p0"]);
    assert!(revoked["warnings"][0].as_str().unwrap().contains("p2 could not be reached"), "{revoked}");
    peers[1].kill();
    assert!(missing(&peers[0].ask("SELECT count(note) FROM t")).contains(&"p1 denied".to_owned()));
    eventually("the copy was deleted", || copies_on(&peers[0], "notes") == 0);
}

#[test]
fn grants_in_the_configuration_file_hold_from_the_start_and_go_when_they_are_taken_out() {
    let office = shops(1).remove(0);
    let mut shop = Peer::new(
        "p1",
        "CREATE TABLE t(id INTEGER, kind TEXT, note TEXT); INSERT INTO t VALUES (1, 'open', ''), (2, '', '')",
    );
    let config = shop.file("trawl.toml");
    let (flag, write) =
        (format!("--config={}", config.display()), |text: &str| std::fs::write(&config, text).unwrap());
    write("[[grant]]\ntable = 't'\nto = 'p0'\nwhere = 'kind = open'\n");
    shop.first_start(&[&flag, "--join", &office.ticket()]);
    let (status, log) = shop.await_exit();
    assert!(
        status == Some(1) && log.contains("cannot grant t to p0") && log.contains("no such column"),
        "{log}"
    );

    write("[[grant]]\ntable = 't'\nto = 'p0'\nwhere = \"kind = 'open'\"\n");
    shop.first_start(&[&flag, "--join", &office.ticket()]);
    shop.await_ready();
    eventually("the name was bound", || office.ask(TOTAL)["rows"] == json!([["p0", 3], ["p1", 1]]));
    let replaced = shop.json(&["grant", "t", "--to", "p0"]);
    assert!(replaced["warnings"][0].as_str().unwrap().contains("configuration file"), "{replaced}");

    shop.kill();
    write("");
    shop.start(&[&flag]);
    shop.await_ready();
    assert_eq!(missing(&office.ask(TOTAL)), ["p1 denied"]);
    assert!(stdout(&shop.run(&["grants"])).contains("nobody else"));
}

#[test]
fn a_wrong_grant_or_revocation_says_why_and_changes_nothing() {
    let shop = shops(1).remove(0);
    for (words, wanted) in [
        (&["grant", "t", "--to", "nobody"][..], "no member is named nobody"),
        (&["grant", "t", "--to", "p0"], "always reads its own"),
        (&["grant", "t", "--to", "group:"], "group:NAME or all"),
        (&["grant", "u", "--to", "all"], "no table or view named u"),
        (&["grant", "t", "--to", "all", "--columns", "id,price"], "no column named price"),
        (&["grant", "t", "--to", "all", "--where", "1); DROP TABLE t; --"], "one expression"),
        (&["revoke", "t", "--from", "group:shops"], "open to every member"),
        (&["revoke", "u", "--from", "all"], "shares no table named u"),
    ] {
        let refused = shop.run(words);
        assert!(
            refused.status.code() == Some(1) && stderr(&refused).contains(wanted),
            "{}",
            stderr(&refused)
        );
    }
    assert_eq!(
        shop.json(&["grants"])["tables"],
        json!([{"table": "t", "shared": true, "restricted": false, "grants": []}])
    );
}
