//! Answers and writes, while every owner is well.

use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Value, json};
use trawl_model::Random;

use crate::harness::{eventually, marked_network, network, stdout};

fn reference(whole: &Connection, sql: &str) -> Value {
    let mut statement = whole.prepare(sql).unwrap();
    let width = statement.column_count();
    let value = |value: ValueRef<'_>| match value {
        ValueRef::Integer(integer) => json!(integer),
        ValueRef::Real(real) => json!(real),
        ValueRef::Text(text) => json!(std::str::from_utf8(text).unwrap()),
        ValueRef::Null | ValueRef::Blob(_) => Value::Null,
    };
    let rows = statement
        .query_map([], |row| Ok((0..width).map(|at| value(row.get_ref_unwrap(at))).collect::<Value>()));
    rows.unwrap().map(Result::unwrap).collect()
}

#[test]
fn every_peer_gives_the_answer_of_one_database() {
    const SEED: u64 = 7;
    let mut random = Random::seed_from_u64(SEED);
    let table = "CREATE TABLE t(id INTEGER, g TEXT, r REAL);";
    let (whole, mut scripts) = (Connection::open_in_memory().unwrap(), vec![format!("BEGIN; {table}"); 7]);
    whole.execute_batch(table).unwrap();
    for id in 0..700 {
        let insert = format!(
            "INSERT INTO t VALUES ({id}, 'g{}', {} / 4.0);",
            random.random_range(0..9),
            random.random_range(0..400)
        );
        whole.execute_batch(&insert).unwrap();
        scripts[random.random_range(0..6)] += &insert;
    }
    let peers = network(&scripts.iter().map(|script| format!("{script} COMMIT")).collect::<Vec<_>>());
    for peer in peers.iter().cycle().take(14) {
        let bound = random.random_range(0..100);
        for sql in [
            format!(
                "SELECT g, count(*), avg(r), max(id) FROM t WHERE r > {bound} GROUP BY g HAVING count(*) > 2"
            ),
            format!("SELECT * FROM t WHERE r < {bound} ORDER BY r DESC, id LIMIT 7 OFFSET 2"),
            format!(
                "SELECT a.g, sum(b.r) FROM t a JOIN t b ON a.id = b.r WHERE b.id < {bound} * 7 GROUP BY 1"
            ),
            format!("SELECT id, rank() OVER (ORDER BY r) FROM t WHERE id < {bound} ORDER BY id"),
        ] {
            assert_eq!(peer.rows(&sql), reference(&whole, &sql), "seed {SEED}, at {}: {sql}", peer.name);
        }
    }
}

#[test]
fn large_results_arrive_whole() {
    // The first three owners' rows are spilled; the others' fit messages singly, but not together.
    let sizes = [40_000, 40_000, 40_000, 1_500, 1_500, 1_500, 1_500, 1_500, 1_500];
    let script = |size| {
        format!(
            "CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {size})
             SELECT i, printf('%0150d', i) AS padding FROM n"
        )
    };
    let peers = network(&sizes.map(script));
    let csv = stdout(&peers[1].run(&["query", "--format", "csv", "--timeout", "60s", "SELECT * FROM t"]));
    let total: i64 =
        csv.lines().skip(1).map(|line| line.split_once(',').unwrap().0.parse::<i64>().unwrap()).sum();
    assert_eq!((csv.lines().count(), total), (1 + 129_000, sizes.map(|n| n * (n + 1) / 2).iter().sum()));
    assert_eq!(peers[8].rows("SELECT count(DISTINCT padding), count(*) FROM t"), json!([[40_000, 129_000]]));
}

#[test]
fn a_write_is_in_every_later_answer() {
    let peers = marked_network(3);
    assert_eq!(peers[1].ask("CREATE TABLE notes(text TEXT)"), json!({"changes": 0, "warnings": []}));
    let insert =
        json!({"sql": "INSERT INTO notes VALUES (:text)", "params": {"text": "x'); DROP TABLE t; --"}});
    assert_eq!(peers[1].ask_with(&insert), json!({"changes": 1, "warnings": []}));
    assert_eq!(peers[2].rows("SELECT _peer, text FROM notes"), json!([["p1", "x'); DROP TABLE t; --"]]));
    assert_eq!(peers[2].ask("DELETE FROM t RETURNING a")["rows"], json!([[4]]));
    assert_eq!(peers[0].rows("SELECT sum(a) FROM t"), json!([[3]]));

    peers[1].ask("ALTER TABLE notes RENAME TO memos");
    assert_eq!(peers[0].rows("SELECT count(*) FROM memos"), json!([[1]]));
    stdout(&peers[1].run(&["unshare", "memos"]));
    assert_eq!(peers[0].post("/v1/query", None, r#"{"sql": "SELECT * FROM memos"}"#).0, 400);
    stdout(&peers[1].run(&["share", "MEMOS"]));
    assert_eq!(peers[0].rows("SELECT count(*) FROM memos"), json!([[1]]));
}

#[test]
fn another_programs_changes_are_seen() {
    let peers = marked_network(3);
    let fresh = |sql: &str| peers[0].ask_with(&json!({"sql": sql, "fresh": true, "timeout_ms": 60_000}));
    peers[2].database().execute_batch("ALTER TABLE t ADD b DEFAULT 'new'").unwrap();
    assert_eq!(fresh("SELECT max(b) FROM t")["rows"], json!([["new"]]));
    peers[1].database().execute_batch("ALTER TABLE t ADD c; UPDATE t SET c = 9").unwrap();
    assert_eq!(fresh("SELECT * FROM t")["columns"].as_array().unwrap().len(), 3);
    peers[1].database().execute_batch("ALTER TABLE t ADD d").unwrap();
    eventually("the new column was announced", || {
        peers[0].post("/v1/query", None, r#"{"sql": "SELECT d FROM t"}"#).0 == 200
    });
}

#[test]
fn an_expression_that_fails_only_on_rows_outside_the_answer_does_not_fail_it() {
    let peers = marked_network(2);
    assert_eq!(
        peers[0].rows("SELECT sum(json(iif(a = 1, 7, 'bad'))) FROM t GROUP BY a HAVING a = 1"),
        json!([[7]])
    );
}

#[test]
fn http_needs_the_token_and_explains_bad_requests() {
    let peer = &marked_network(1)[0];
    let code = |route: &str, token: Option<&str>, body: &str| {
        let (status, reply) = peer.post(route, token, body);
        format!("{status} {}", reply["error"]["code"].as_str().unwrap())
    };
    for route in ["/v1/query", "/v1/status", "/v1/invite", "/v1/import", "/nowhere"] {
        assert_eq!(code(route, Some(&"0".repeat(64)), ""), "401 unauthorized");
    }
    assert_eq!(code("/nowhere", None, ""), "404 not_found");
    assert_eq!(code("/v1/query", None, "{"), "400 bad_request");
    assert_eq!(code("/v1/query", None, r#"{"sql": "SELECT 1", "timeout": 9}"#), "400 bad_request");
    assert_eq!(code("/v1/query", None, r#"{"sql": "SELECT ?"}"#), "400 sql");
    assert_eq!(
        code("/v1/query", None, r#"{"sql": "SELECT abs(-9223372036854775807 - a) FROM t"}"#),
        "400 sql"
    );
    assert_eq!(code("/v1/query", None, r#"{"sql": "SELECT zeroblob(1e9) FROM t"}"#), "400 limit");
}

#[test]
fn only_the_statement_that_took_the_memory_is_blamed_for_it() {
    let peer = &crate::harness::marked_network(1)[0];
    // Each takes 60 MB, and stays in a register of its own.
    let values = |count: usize| {
        (0..count).map(|at| format!("hex(zeroblob({}))", 20_000_000 + at)).collect::<Vec<_>>().join(", ")
    };
    let ask =
        |sql: String| peer.post("/v1/query", None, &json!({"sql": sql, "timeout_ms": 60_000}).to_string());
    let (status, greedy) = ask(format!("SELECT length(max({}))", values(30)));
    assert!(status == 400 && greedy.to_string().contains("needs more than the 1024 MiB"), "{greedy}");

    let endless = "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
    let holds_it = format!("SELECT max({}, ({endless}))", values(15));
    crate::harness::eventually("the memory was given back", || peer.resident_bytes() < 100 << 20);
    let mut holding = peer.command(&["query", "--timeout", "10m", &holds_it]).spawn().unwrap();
    crate::harness::eventually("the memory was taken", || peer.resident_bytes() > 15 * 59_000_000);
    let (_, crowded_out) = ask(format!("SELECT length(max({}))", values(12)));
    assert!(crowded_out.to_string().contains("other statements have all the memory"), "{crowded_out}");
    assert_eq!(peer.rows("SELECT a FROM t"), json!([[1]]));
    holding.kill().and_then(|()| holding.wait()).unwrap();
}

#[test]
fn a_query_can_be_traced_by_its_id_through_the_logs_of_all_peers() {
    let mut peers = marked_network(3);
    for peer in &mut peers {
        peer.kill();
        peer.start(&["--log", "debug"]);
        peer.await_ready();
    }
    let answer = peers[0].ask_with(&json!({"sql": "SELECT count(*) AS secret FROM t", "fresh": true}));
    assert_eq!(answer["completeness"]["status"], "complete");
    let log = peers[0].log();
    let answered = log.lines().rfind(|line| line.contains("answered")).unwrap();
    let id = answered.split_whitespace().find(|word| word.starts_with("query=")).unwrap();
    for log in peers.iter().map(|peer| peer.log()) {
        let has = |step| log.lines().any(|line| line.contains(id) && line.contains(step));
        assert!(has("scan") && has("sent") && !log.contains("secret"), "{id} in {log}");
    }
}

#[test]
fn explain_states_the_route_and_its_rule() {
    let peers = marked_network(3);
    let route = |sql: &str| {
        let steps = peers[0].rows(&format!("EXPLAIN {sql}"));
        let step = steps.as_array().unwrap().iter().find(|step| step[1] == "route").unwrap();
        step[2].as_str().unwrap().to_owned()
    };
    eventually("a heartbeat round", || {
        route("SELECT count(*) FROM t").starts_with("direct, since it has up to 71 owners")
    });
    assert!(
        route("SELECT _peer, count(*) FROM t GROUP BY 1")
            .contains("it has up to 71 owners (64 with a GROUP BY")
    );
    let large = format!("SELECT * FROM t WHERE _peer = '{}'", "x".repeat(70_000));
    assert!(route(&large).starts_with("along the overlay"));
}
