//! The PostgreSQL port, with real clients.

mod comparison;
mod export;
mod statements;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tokio_postgres::NoTls;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::harness::{Peer, eventually, marked_network, network, python, stderr, stdout};

fn address(peer: &Peer) -> String {
    let endpoint = peer.endpoint();
    format!(
        "postgresql://anyone:{}@{}/anything",
        endpoint["token"].as_str().unwrap(),
        endpoint["pg"].as_str().unwrap()
    )
}

fn shop() -> Vec<Peer> {
    let script = |n| {
        format!(
            "CREATE TABLE t(n INTEGER, r REAL, s TEXT COLLATE NOCASE, b BLOB); INSERT INTO t VALUES ({n}, {n}.5, 'x{n}', x'0{n}')"
        )
    };
    network(&[script(1), script(2)])
}

fn psql(address: &str, commands: &[&str]) -> std::process::Output {
    let arguments = commands.iter().flat_map(|command| ["-c", command]);
    let output = Command::new("psql").args(["-XAtw", address]).args(arguments).env("LC_ALL", "C").output();
    output.expect("this test needs psql; Debian's package is postgresql-client")
}

#[test]
fn psql_knows_a_virtual_view_and_the_types_that_it_computes() {
    let peers = shop();
    peers[0].json(&[
        "view",
        "add",
        "sums",
        "--mode",
        "virtual",
        "SELECT s, count(*) AS n, avg(r) AS r FROM t GROUP BY s",
    ]);
    let commands = ["\\dv", "\\d sums", "SELECT sum(n) FROM public.sums"];
    assert_eq!(
        stdout(&psql(&address(&peers[1]), &commands)),
        "public|sums|view|trawl\ns|text|||\nn|bigint|||\nr|double precision|||\n2\n"
    );
}

#[test]
fn psql_queries_and_lists_tables() {
    let mut peers = shop();
    let at = address(&peers[0]);
    peers[0].json(&["view", "add", "big", "--mode", "central", "SELECT n FROM t WHERE n > 1"]);
    for (command, wanted) in [
        ("SELECT sum(n), avg(r), max(s), min(b), NULL FROM public.t; SELECT 1", "3|2.0|x2|\\x01|\n1\n"),
        ("\\dt", "public|t|table|trawl\n"),
        ("\\dv b*", "public|big|view|trawl\n"),
        ("\\d t", "n|bigint|||\nr|double precision|||\ns|text|NOCASE||\nb|text|||\n"),
        (
            "SELECT column_name, data_type FROM information_schema.columns WHERE table_name = 'big'",
            "n|bigint\n",
        ),
        (
            "SELECT current_user, current_database(), current_setting('trawl.partial')",
            "anyone|anything|notice\n",
        ),
        ("BEGIN; SHOW transaction isolation level; ROLLBACK", "BEGIN\nread committed\nROLLBACK\n"),
    ] {
        let output = psql(&at, &[command]);
        assert_eq!((stdout(&output).as_str(), stderr(&output).as_str()), (wanted, ""), "{command}");
    }
    assert_eq!(stderr(&psql(&at, &["\\d", "\\d+ t", "\\d+ big", "\\dt+", "\\dn", "\\l", "\\conninfo"])), "");
    assert!(stderr(&psql(&at, &["SELECT 'é', nn FROM t"])).contains("did you mean n?"));
    assert!(
        stderr(&psql(&at, &["INSERT INTO t(n) VALUES (0); SELECT nope"]))
            .contains("earlier writes stay committed: 1")
    );
    assert!(
        stderr(&psql(&at.replace("anyone:", "anyone:0"), &["SELECT 1"])).contains("authentication failed")
    );

    peers[1].kill();
    eventually("a copy spoke", || {
        stderr(&psql(&at, &["SELECT n FROM big"])).contains("stale answer: used copies for p1")
    });
    let strict = psql(&format!("{at}?options=-c%20trawl.partial%3Derror"), &["SELECT count(*) FROM t"]);
    assert!(
        !strict.status.success() && strict.stdout.is_empty() && stderr(&strict).contains("p1 (offline"),
        "{}",
        stderr(&strict)
    );
}

#[test]
fn psycopg_gets_its_types_notices_and_cancellation() {
    let mut peers = marked_network(3);
    peers[2].kill();
    stdout(&python("psycopg", "psycopg_client.py").arg(address(&peers[0])).output().unwrap());
}

#[tokio::test]
async fn tokio_postgres_prepares_binds_and_fetches_in_batches() {
    let peers = shop();
    let (mut client, connection) = tokio_postgres::connect(&address(&peers[0]), NoTls).await.unwrap();
    tokio::spawn(connection);
    let sums = client
        .prepare("SELECT count(*), sum(r), max(s), CAST(min(b) AS BLOB) FROM t WHERE r < $2 AND n >= $1")
        .await
        .unwrap();
    assert_eq!(sums.params(), [Type::INT8, Type::FLOAT8]);
    let row = client.query_one(&sums, &[&1_i64, &9.0]).await.unwrap();
    assert_eq!((row.get(0), row.get(1), row.get(2), row.get(3)), (2_i64, 4.0, "x2", &[1_u8][..]));

    assert_eq!(client.execute("INSERT INTO t(s, n) VALUES ($1, $2)", &[&"new", &i64::MAX]).await.unwrap(), 1);
    let transaction = client.transaction().await.unwrap();
    let portal = transaction.bind("SELECT n FROM t ORDER BY n DESC", &[]).await.unwrap();
    for wanted in [&[i64::MAX, 2][..], &[1], &[]] {
        let rows = transaction.query_portal(&portal, 2).await.unwrap();
        assert_eq!(rows.iter().map(|row| row.get(0)).collect::<Vec<i64>>(), wanted);
    }
    transaction.rollback().await.unwrap();

    // No value is bent to fit a type that was promised before it was seen.
    peers[1].ask("INSERT INTO t(n) VALUES (2.5)");
    for (sql, state) in [
        ("SELECT n FROM t", SqlState::DATATYPE_MISMATCH),
        ("SELECT * FROM nowhere", SqlState::UNDEFINED_TABLE),
        ("COPY t TO STDOUT", SqlState::FEATURE_NOT_SUPPORTED),
        ("SET trawl.partal = 'error'", SqlState::UNDEFINED_OBJECT),
    ] {
        assert_eq!(client.query(sql, &[]).await.unwrap_err().code(), Some(&state), "{sql}");
    }
    let columns =
        "SELECT ordinal_position FROM information_schema.columns WHERE table_name = $1 AND column_name = 's'";
    assert_eq!(client.query_one(columns, &[&"t"]).await.unwrap().get::<_, i64>(0), 3);
}

#[test]
fn a_query_without_the_password_gets_no_rows() {
    let peers = shop();
    let mut socket = TcpStream::connect(peers[0].endpoint()["pg"].as_str().unwrap()).unwrap();
    socket.write_all(b"\0\0\0\x10\0\x03\0\0user\0x\0\0Q\0\0\0\x14SELECT s FROM t\0X\0\0\0\x04").unwrap();
    let mut reply = Vec::new();
    let _ = socket.read_to_end(&mut reply);
    let reply = String::from_utf8_lossy(&reply);
    assert!(reply.contains("SCRAM-SHA-256") && !reply.contains("x1"), "{reply:?}");
}
