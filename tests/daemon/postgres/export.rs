//! Central views in a real PostgreSQL.

use serde_json::Value;
use tokio::runtime::Builder;
use tokio_postgres::NoTls;
use trawl_testnet::launch::Postgres;

use crate::harness::{Peer, eventually, marked_network, network, stderr, stdout};

fn status(peer: &Peer) -> Value {
    peer.json(&["view", "list"])["views"][0]["postgres"].clone()
}

#[track_caller]
fn await_values(postgres: &Postgres, sql: &str, wanted: &[&str]) {
    eventually(&format!("{sql} gave {wanted:?}"), || postgres.execute(sql).is_ok_and(|rows| rows == wanted));
}

fn exporting_peer(postgres: &Postgres) -> Peer {
    let peer = marked_network(1).remove(0);
    stdout(&peer.run(&[
        "view",
        "add",
        "kept",
        "--mode",
        "central",
        "--to",
        &postgres.url(),
        "SELECT * FROM t",
    ]));
    await_values(postgres, "SELECT a FROM kept", &["1"]);
    eventually("the export was current", || status(&peer)["current"] == true);
    peer
}

#[test]
fn a_central_view_reaches_postgresql_through_a_restart_of_the_database() {
    let folder = tempfile::tempdir().unwrap();
    let mut postgres = Postgres::start(None, folder.path(), "").unwrap();
    let mut peers = network(&[1, 2].map(|a| {
        format!("CREATE TABLE t(a INTEGER, Note TEXT); INSERT INTO t VALUES ({a}, 'tab' || char(9) || '\\')")
    }));
    let url = postgres.url();
    let add = |peer: &Peer, name: &str, url: &str| {
        peer.run(&["view", "add", name, "--mode", "central", "--to", url, "SELECT * FROM t"])
    };
    postgres.execute("CREATE TABLE taken(x int)").unwrap();
    assert!(stderr(&add(&peers[0], "taken", &url)).contains("already exists"));
    let refused = stderr(&add(&peers[0], "kept", &url.replace("bench:", "bench:wrong")));
    assert!(refused.contains("cannot connect") && !refused.contains("wrong"), "{refused}");
    stdout(&add(&peers[0], "kept", &url));
    let await_rows = |postgres: &Postgres, wanted: &[&str]| {
        let sql = "SELECT _peer, a, note, _misfits FROM kept ORDER BY 1, 2";
        eventually(&format!("PostgreSQL had {wanted:?}"), || {
            postgres.execute(sql).is_ok_and(|rows| rows == wanted)
        });
    };
    await_rows(&postgres, &["p0|1|tab\t\\|", "p1|2|tab\t\\|"]);

    postgres.halt();
    peers[1]
        .database()
        .execute_batch("UPDATE t SET note = 'new'; INSERT INTO t VALUES (3, 'x'), (3, 'x'), ('n/a', NULL)")
        .unwrap();
    peers[0].ask("DELETE FROM t");
    eventually("the list said so", || {
        peers[0].json(&["view", "list"])["views"][0]["postgres"]["error"].is_string()
    });
    peers[0].kill();
    peers[0].restart();
    postgres.resume().unwrap();
    await_rows(&postgres, &["p1|2|new|", "p1|3|x|", "p1|3|x|", "p1|||{\"a\": \"n/a\"}"]);
    peers[1].ask("DELETE FROM t WHERE rowid > 2");
    await_rows(&postgres, &["p1|2|new|", "p1|3|x|"]);

    postgres.execute("TRUNCATE kept").unwrap();
    await_rows(&postgres, &["p1|2|new|", "p1|3|x|"]);
    peers[0].json(&["view", "drop", "kept"]);
    eventually("the name was free again", || add(&peers[0], "kept", &url).status.success());
    await_rows(&postgres, &["p1|2|new|", "p1|3|x|"]);

    let password = url.split([':', '@']).nth(2).unwrap();
    let files = std::fs::read_dir(peers[1].dir())
        .unwrap()
        .filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    assert!(
        !files.into_iter().any(|bytes| String::from_utf8_lossy(&bytes).contains(password))
            && !peers[0].log().contains(password)
    );
    peers[1].json(&["view", "drop", "kept"]);
    eventually("the table went", || postgres.execute("SELECT to_regclass('kept')").unwrap() == [""]);
}

#[test]
fn an_export_that_waits_on_a_lock_is_behind_and_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let postgres = Postgres::start(None, folder.path(), "").unwrap();
    let peer = exporting_peer(&postgres);
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let (holder, connection) = runtime.block_on(tokio_postgres::connect(&postgres.url(), NoTls)).unwrap();
    runtime.spawn(connection);
    runtime.block_on(holder.batch_execute("BEGIN; LOCK TABLE kept IN SHARE MODE")).unwrap();

    peer.ask("INSERT INTO t VALUES (2)");
    await_values(&postgres, "SELECT count(*) FROM pg_locks WHERE NOT granted", &["1"]);
    assert_eq!(status(&peer)["current"], false);
    eventually("the list named the lock", || status(&peer)["error"].to_string().contains("holds a lock"));

    runtime.block_on(holder.batch_execute("COMMIT")).unwrap();
    await_values(&postgres, "SELECT a FROM kept ORDER BY a", &["1", "2"]);
    eventually("the export was current again", || status(&peer)["current"] == true);
}

#[test]
fn a_published_table_takes_deletes_even_if_the_first_release_made_it() {
    let folder = tempfile::tempdir().unwrap();
    let postgres = Postgres::start(None, folder.path(), "").unwrap();
    let mut peer = exporting_peer(&postgres);
    postgres.execute("CREATE PUBLICATION everything FOR ALL TABLES").unwrap();
    peer.ask("UPDATE t SET a = 2");
    await_values(&postgres, "SELECT a FROM kept", &["2"]);

    peer.kill();
    let as_released = "ALTER TABLE kept DROP CONSTRAINT kept_pkey; CREATE INDEX ON kept(_owner, _key)";
    postgres.execute(&format!("{as_released}; INSERT INTO kept SELECT * FROM kept")).unwrap();
    peer.restart();
    peer.ask("UPDATE t SET a = 3");
    await_values(&postgres, "SELECT a FROM kept", &["3"]);
    let indexes = "SELECT indisprimary FROM pg_index WHERE indrelid = 'kept'::regclass";
    assert_eq!(postgres.execute(indexes).unwrap(), ["t"]);
}
