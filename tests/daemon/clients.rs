//! Named users, on HTTP and the PostgreSQL port.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use crate::harness::{Peer, eventually, marked_network, stderr, stdout};
use crate::oversight::{await_running, patiently};

const ENDLESS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";
const SELECT: &str = r#"{"sql": "SELECT a FROM t"}"#;
const INSERT: &str = r#"{"sql": "INSERT INTO t VALUES (2)"}"#;

fn sign_in(peer: &Peer, token: Option<&str>) -> String {
    let code = peer.post("/v1/console", token, "").1.to_string();
    peer.post("/console/session", Some(""), &code).1["token"].as_str().unwrap().to_owned()
}

async fn connect(peer: &Peer, user: &str, password: &str) -> Result<Client, SqlState> {
    let url = format!("postgresql://{user}:{password}@{}/any", peer.endpoint()["pg"].as_str().unwrap());
    let connected = tokio_postgres::connect(&url, NoTls).await;
    let (client, connection) = connected.map_err(|error| error.code().unwrap().clone())?;
    tokio::spawn(connection);
    Ok(client)
}

#[test]
fn each_route_admits_just_whom_it_should() {
    let peer = &marked_network(1)[0];
    let (reader, writer) = (peer.add_user(&["reader", "--read-only"]), peer.add_user(&["writer"]));
    let sessions = [Some(&reader[..]), Some(&writer[..]), None].map(|token| sign_in(peer, token));
    let tokens = [&reader, &sessions[0], &writer, &sessions[1], &sessions[2]];
    let rights = [
        (
            "+++++",
            "GET status, GET peers, GET ping, GET route, GET overlay, GET balance, GET schema, GET keys, GET indexes, \
             GET views, GET follows, GET activity, GET running/1, DELETE running/1, GET follows/1, DELETE follows/1, \
             GET follows/1/answer, DELETE activity/0, POST query, POST follows, POST views/estimate",
        ),
        ("--+++", "POST import"),
        ("+-+--", "POST console"),
        (
            "----+",
            "POST share, POST unshare, POST share/suggest, POST tables/owners, POST keys, POST keys/drop, \
             POST keys/suggest, POST indexes, POST indexes/drop, POST indexes/auto, POST views, POST views/drop, \
             POST views/advise, POST balance, GET audit",
        ),
        (
            "-----",
            "GET invite, POST invite, GET tickets, DELETE tickets/1, POST network/lock, POST members, \
             POST leave, POST forget, GET users, POST users, DELETE users/writer",
        ),
    ];
    for (wanted, routes) in rights {
        for (method, route) in routes.split(", ").map(|route| route.split_once(' ').unwrap()) {
            let admitted =
                tokens.map(|token| match peer.call(method, &format!("/v1/{route}"), Some(token), "") {
                    (403, _) => '-',
                    (401 | 405 | 500.., reply) => panic!("{method} {route}: {reply}"),
                    _ => '+',
                });
            assert_eq!(String::from_iter(admitted), wanted, "{method} {route}");
        }
    }
    assert_eq!(tokens.map(|token| peer.post("/v1/query", Some(token), INSERT).0), [403, 403, 200, 200, 200]);
    for sql in ["WITH n AS (SELECT 1) DELETE FROM t", "/* SELECT */ DROP TABLE t", "ANALYZE"] {
        assert_eq!(peer.post("/v1/query", Some(&reader), &json!({"sql": sql}).to_string()).0, 403, "{sql}");
    }
    assert_eq!(peer.post("/v1/query", Some(&reader), SELECT).1["rows"], json!([[1], [2], [2], [2]]));

    peer.database().execute_batch("CREATE TABLE private(a)").unwrap();
    let import = |table: &str| peer.post(&format!("/v1/import?table={table}"), Some(&writer), "a\n7\n").0;
    assert_eq!(["PRIVATE", "t", "new"].map(import), [403, 200, 200]);

    let refusals = peer.json(&["audit", "--kind", "refusal", "--asker", "reader"])["entries"].take();
    let last = refusals.as_array().unwrap().last().unwrap();
    assert_eq!((&last["sql"], &last["allowed"]), (&json!("ANALYZE"), &json!(false)));
    assert!(refusals.to_string().contains("the user reader may not POST /v1/share;"), "{refusals}");
}

#[test]
fn users_outlast_a_restart_and_their_tokens_are_nowhere() {
    let peer = &mut marked_network(1)[0];
    let (kept, gone) = (peer.add_user(&["ann@shop", "--read-only"]), peer.add_user(&["bob"]));
    for (name, complaint) in [("bob", "already"), ("a b", "letters"), ("", "letters"), ("..", "letters")] {
        assert!(stderr(&peer.run(&["user", "add", name])).contains(complaint), "{name}");
    }
    assert!(stderr(&peer.run(&["user", "remove", "a/b?"])).contains("no user named a/b?"));
    peer.json(&["user", "remove", "bob"]);
    let log = peer.log();
    peer.kill();
    peer.restart();
    assert_eq!([&kept, &gone].map(|token| peer.post("/v1/query", Some(token), INSERT).0), [403, 401]);
    assert!(stdout(&peer.run(&["user", "list"])).contains("ann@shop  read"));
    let search =
        std::process::Command::new("grep").args(["-r", "-e", &kept, "-e", &gone]).arg(peer.dir()).status();
    assert!(search.unwrap().code() == Some(1) && !log.contains(&kept));

    let details = |kind: &str| -> Vec<Value> {
        let log = peer.json(&["audit", "--kind", kind]);
        log["entries"].as_array().unwrap().iter().map(|entry| entry["detail"].clone()).collect()
    };
    let changes = ["added the read-only user ann@shop", "added the user bob", "removed the user bob"];
    assert!(details("change").ends_with(&changes.map(Value::from)));
    assert!(details("failed-sign-in")[0].as_str().unwrap().starts_with("a wrong token from 127.0.0.1:"));
}

#[test]
fn a_user_sees_and_ends_only_its_own_work_which_ends_with_it() {
    let peer = &marked_network(1)[0];
    let (ann, bob) = (peer.add_user(&["ann"]), peer.add_user(&["bob"]));
    let session = sign_in(peer, Some(&ann));
    let follow = format!("/v1/follows/{}", peer.post("/v1/follows", Some(&ann), SELECT).1["id"]);
    let body = json!({"sql": ENDLESS, "id": "mine", "timeout_ms": 600_000}).to_string();
    let mut socket = TcpStream::connect(peer.endpoint()["http"].as_str().unwrap()).unwrap();
    let head = format!("Host: x\r\nAuthorization: Bearer {ann}\r\nContent-Length: {}", body.len());
    write!(socket, "POST /v1/query HTTP/1.1\r\n{head}\r\n\r\n{body}").unwrap();
    let task = await_running(peer, "select");
    assert_eq!((&task["user"], &task["sql"]), (&json!("ann"), &json!(ENDLESS)));

    let (kill, answer) = (format!("/v1/activity/{}", task["id"]), format!("{follow}/answer"));
    for route in [&kill, "/v1/running/mine", &follow] {
        assert_eq!(peer.call("DELETE", route, Some(&bob), "").0, 404, "{route}");
    }
    for route in ["/v1/running/mine", &follow, &answer] {
        assert_eq!(
            [&ann, &bob].map(|token| peer.call("GET", route, Some(token), "").0),
            [200, 404],
            "{route}"
        );
    }
    for (route, list) in [("/v1/activity", "running"), ("/v1/follows", "follows")] {
        let count = |token| peer.call("GET", route, token, "").1[list].as_array().unwrap().len();
        assert_eq!([Some(&session[..]), Some(&bob), None].map(count), [1, 0, 1], "{route}");
    }
    assert_eq!(peer.post("/v1/query", Some(&bob), r#"{"sql": "SELECT 1", "id": "mine"}"#).0, 200);

    let code = peer.post("/v1/console", Some(&ann), "").1.to_string();
    peer.json(&["user", "remove", "ann"]);
    assert_eq!(socket.read_to_end(&mut Vec::new()).unwrap(), 0);
    eventually("its query ended", || peer.json(&["activity"])["running"] == json!([]));
    assert_eq!(peer.json(&["follow", "list"])["follows"], json!([]));
    peer.add_user(&["ann"]);
    assert_eq!([&ann, &session].map(|token| peer.post("/v1/query", Some(token), SELECT).0), [401, 401]);
    assert_eq!(peer.post("/console/session", Some(""), &code).0, 401);
}

#[test]
fn a_users_sessions_do_not_push_out_anothers() {
    let peer = &marked_network(1)[0];
    let (own, token) = (sign_in(peer, None), peer.add_user(&["ann"]));
    let hers: Vec<String> = (0..65).map(|_| sign_in(peer, Some(&token))).collect();
    assert_eq!(
        [&own, &hers[0], &hers[1]].map(|key| peer.post("/v1/query", Some(key), SELECT).0),
        [200, 401, 200]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn postgresql_knows_each_user_by_its_own_password() {
    let peer = &marked_network(1)[0];
    let (reader, writer) = (peer.add_user(&["reader", "--read-only"]), peer.add_user(&["writer"]));
    let own = peer.endpoint()["token"].as_str().unwrap().to_owned();
    for (user, password) in [("writer", &reader), ("anyone", &reader), ("Reader", &reader), ("reader", &own)]
    {
        assert_eq!(connect(peer, user, password).await.err(), Some(SqlState::INVALID_PASSWORD), "{user}");
    }
    let reader = connect(peer, "reader", &reader).await.unwrap();
    let writer = connect(peer, "writer", &writer).await.unwrap();
    assert_eq!(writer.execute("INSERT INTO t VALUES (2)", &[]).await.unwrap(), 1);
    assert_eq!(reader.query_one("SELECT sum(a) FROM t", &[]).await.unwrap().get::<_, i64>(0), 3);
    let refusals = [
        reader
            .batch_execute("SET default_transaction_read_only = off; BEGIN READ WRITE; DELETE FROM t")
            .await,
        reader.query("DELETE FROM t RETURNING a", &[]).await.map(drop),
    ];
    for refusal in refusals {
        assert_eq!(refusal.unwrap_err().code(), Some(&SqlState::INSUFFICIENT_PRIVILEGE));
    }
    assert_eq!(peer.ask_with(&patiently("SELECT count(*) FROM t"))["rows"], json!([[2]]));

    writer.batch_execute("SET statement_timeout = '10min'; SET trawl.timeout = '10min'").await.unwrap();
    let endless = tokio::spawn(async move {
        [writer.batch_execute(ENDLESS).await, writer.batch_execute(&format!("{ENDLESS} AS again")).await]
    });
    let task = await_running(peer, "select");
    peer.json(&["activity", "kill", &task["id"].to_string()]);
    eventually("the next one ran", || peer.json(&["activity"]).to_string().contains("again"));
    peer.json(&["user", "remove", "writer"]);
    let codes = endless.await.unwrap().map(|ended| ended.unwrap_err().code().cloned());
    assert_eq!(codes, [Some(SqlState::QUERY_CANCELED), Some(SqlState::ADMIN_SHUTDOWN)]);
    reader.batch_execute("SELECT 1").await.unwrap();
}
