//! Prepared statements that are used again, while values and tables change.

use std::path::Path;
use std::process::Command;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use super::address;
use crate::harness::{Peer, eventually, network, python, stdout};

const JDBC_DRIVER: &str = "/usr/share/java/postgresql.jar";
const PRICES: &str = "CREATE TABLE t(id INTEGER, total DECIMAL(10,2), paid BOOLEAN, day DATE, n INTEGER);
    INSERT INTO t VALUES (0, 91, 1, '2024-03-01', 7), (1, 34.75, 0, '2024-03-02', 'many')";

async fn connect(peer: &Peer) -> Client {
    let (client, connection) = tokio_postgres::connect(&address(peer), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[test]
fn jdbc_reads_the_right_values_after_it_has_turned_to_binary() {
    assert!(Path::new(JDBC_DRIVER).exists(), "this test needs Debian's libpostgresql-jdbc-java, and a JDK");
    let peers = network(&[PRICES]);
    let (endpoint, source) =
        (peers[0].endpoint(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/Jdbc.java"));
    let arguments = [&endpoint["pg"], &endpoint["token"]].map(|field| field.as_str().unwrap());
    let output = Command::new("java").args(["-cp", JDBC_DRIVER, source]).args(arguments).output();
    stdout(&output.expect("this test needs a JDK"));
}

#[test]
fn psycopg_keeps_the_types_of_a_prepared_statement() {
    let peers = network(&[PRICES]);
    stdout(&python("psycopg", "psycopg_prepared.py").arg(address(&peers[0])).output().unwrap());
}

#[tokio::test]
async fn columns_that_change_places_are_never_mistaken_for_each_other() {
    let script = |columns: &str| format!("CREATE TABLE t({columns}); INSERT INTO t(a, b) VALUES ('a', 'b')");
    let peers = network(&[script("a TEXT, b TEXT"), script("b TEXT, a TEXT")]);

    // A write has the order of the peer's own table, which is not the network's.
    let client = connect(&peers[1]).await;
    let row = client.query_one("UPDATE t SET a = a RETURNING *", &[]).await.unwrap();
    assert_eq!((row.get("a"), row.get("b")), ("a", "b"));

    let (all, named) =
        (client.prepare("SELECT * FROM t").await.unwrap(), client.prepare("SELECT a FROM t").await.unwrap());
    assert_eq!(client.query(&all, &[]).await.unwrap()[0].get::<_, &str>("a"), "a");
    peers[0].json(&["unshare", "t"]);
    eventually("the order changed", || peers[1].ask("SELECT * FROM t")["columns"][0] == "b");
    assert_eq!(client.query(&all, &[]).await.unwrap_err().code(), Some(&SqlState::FEATURE_NOT_SUPPORTED));
    assert_eq!(client.query_one(&named, &[]).await.unwrap().get::<_, &str>(0), "a");
}

#[tokio::test]
async fn a_write_whose_columns_have_changed_fails_before_it_writes() {
    let peers = network(&["CREATE TABLE t(a INTEGER)"]);
    let client = connect(&peers[0]).await;
    let insert = client.prepare("INSERT INTO t(a) VALUES (1) RETURNING *").await.unwrap();
    client.batch_execute("ALTER TABLE t ADD COLUMN b").await.unwrap();
    assert_eq!(client.query(&insert, &[]).await.unwrap_err().code(), Some(&SqlState::FEATURE_NOT_SUPPORTED));
    assert_eq!(peers[0].rows("SELECT count(*) FROM t")[0][0], 0);
}
