//! Virtual views, against the views of one SQLite database.

use std::sync::Arc;

use rusqlite::Connection;
use trawl_sql::{Error, Schema, VirtualView};

use crate::fleet::{Fleet, deadline, lines, reference};

const TABLES: &str = "CREATE TABLE t(id INTEGER, s TEXT COLLATE NOCASE); CREATE TABLE u(id INTEGER, r REAL);";
const ROWS: [&str; 2] = [
    "INSERT INTO t VALUES (1, 'a'), (2, 'B'); INSERT INTO u VALUES (3, 0.5);",
    "INSERT INTO t VALUES (3, 'b'); INSERT INTO u VALUES (1, 2), (1, 4);",
];

fn fleet() -> Fleet {
    Fleet::new(&ROWS.map(|rows| format!("{TABLES} {rows}")))
}

fn set_views(fleet: &mut Fleet, views: Vec<Arc<VirtualView>>) {
    fleet.schema = std::mem::take(&mut fleet.schema).with_virtual_views(views);
}

fn add(fleet: &mut Fleet, name: &str, sql: &str) -> Result<(), Error> {
    let view = Arc::new(VirtualView::define(name, sql, &fleet.schema, &deadline())?);
    let views =
        fleet.schema.virtual_views().filter(|known| !known.table.is_named(name)).cloned().chain([view]);
    let views = views.collect();
    set_views(fleet, views);
    Ok(())
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, words: &str) {
    let message = result.err().unwrap().to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn queries_on_views_give_what_sqlite_gives() {
    let (mut fleet, one) = (fleet(), Connection::open_in_memory().unwrap());
    one.execute_batch(&format!("{TABLES} {}", ROWS.concat())).unwrap();
    for (name, sql) in [
        ("joined", "SELECT * FROM t JOIN u ON u.id = t.id; -- with id twice"),
        ("sums", "SELECT s, sum(r), count(*) AS n FROM Joined GROUP BY s"),
        ("own", "WITH t AS (SELECT id + 10 AS id FROM u), later AS (SELECT 1) SELECT id FROM t, later"),
        ("later", "VALUES (1, date('now') > '2000'), (2, 0)"),
        ("top", "SELECT id FROM t UNION SELECT id FROM own ORDER BY 1 DESC LIMIT 2"),
    ] {
        add(&mut fleet, name, sql).unwrap();
        one.execute_batch(&format!("CREATE VIEW {name} AS {sql}")).unwrap();
    }
    for sql in [
        "SELECT * FROM joined ORDER BY r",
        "SELECT \"sum(r)\", n FROM sums WHERE s = 'B'",
        "SELECT * FROM sums a, [sums] b WHERE a.n < b.n",
        "SELECT id, column2 FROM own, later ORDER BY 1, 2",
        "SELECT id FROM t WHERE id + 10 IN top ORDER BY 1",
        "VALUES ((SELECT max(n) FROM sums))",
        "WITH sums AS (SELECT 7 AS n) SELECT n, count(*) FROM sums, joined",
        "WITH RECURSIVE c(i) AS (SELECT max(n) FROM sums UNION SELECT i - 1 FROM c WHERE i) SELECT * FROM c",
        "SELECT * FROM (WITH t AS (SELECT 9 AS id) SELECT t.id, r FROM t, joined) ORDER BY r",
    ] {
        let (names, rows) = reference(&one, sql).unwrap();
        assert_eq!(fleet.plan(sql).unwrap().plan().columns(), names, "{sql}");
        assert_eq!(lines(&fleet.ask(sql).unwrap()), lines(&rows), "{sql}");
    }
    assert_refused(
        fleet.ask("WITH u AS (SELECT 1 AS id) SELECT * FROM sums"),
        "hide the u that the view joined reads",
    );
}

#[test]
fn a_view_may_have_owners_names_and_subtotals() {
    let mut fleet = fleet();
    add(&mut fleet, "v", "SELECT _peer AS shop, sum(id) AS n FROM t GROUP BY ROLLUP (_peer)").unwrap();
    assert_eq!(lines(&fleet.ask("SELECT * FROM v ORDER BY 1").unwrap()), ["NULL 6", "'p0' 3", "'p1' 3"]);
    let sql = "SELECT n, count(*) FROM v GROUP BY ROLLUP (n) ORDER BY 1";
    assert_eq!(lines(&fleet.ask(sql).unwrap()), ["NULL 3", "3 2", "6 1"]);
}

#[test]
fn a_star_keeps_its_columns_when_the_table_changes() {
    let mut before = fleet();
    add(&mut before, "v", "SELECT * FROM t").unwrap();
    let with_table = |script: &str| {
        let mut after = Fleet::new(&[script]);
        set_views(&mut after, before.schema.virtual_views().cloned().collect());
        after.ask("SELECT * FROM v")
    };
    assert_eq!(
        lines(&with_table("CREATE TABLE t(x, s, id); INSERT INTO t VALUES (0, 'a', 1)").unwrap()),
        ["1 'a'"]
    );
    assert_refused(with_table("CREATE TABLE t(id, x)"), "no such column: v.s");
}

#[test]
fn a_plan_no_longer_fits_once_its_view_has_changed() {
    let mut fleet = fleet();
    add(&mut fleet, "inner_view", "SELECT id FROM t").unwrap();
    add(&mut fleet, "v", "SELECT id FROM inner_view").unwrap();
    let query = fleet.plan("SELECT * FROM v").unwrap();
    add(&mut fleet, "other", "SELECT 1").unwrap();
    assert!(query.plan().fits(&fleet.schema));
    add(&mut fleet, "inner_view", "SELECT id FROM t WHERE id > 1").unwrap();
    assert!(!query.plan().fits(&fleet.schema));
}

#[test]
fn what_cannot_be_a_view_is_refused() {
    let mut fleet = fleet();
    for (sql, words) in [
        ("SELECT id FROM t WHERE id = ?", "parameters"),
        ("DELETE FROM t", "a view is a SELECT"),
        ("EXPLAIN SELECT 1", "a view is a SELECT"),
        ("SELECT 1), x AS (SELECT 2", "syntax error"),
        ("SELECT \"nothing like it\" FROM t", "no such column"),
        ("SELECT * FROM v", "no such table"),
        ("SELECT *, date('now') FROM t", "with AS"),
        ("SELECT * FROM t a, t b, t c, t d, t e, t f, t g", "with AS"),
        (&format!("SELECT '{}' AS a", "x".repeat(40_000)), "32 KiB"),
    ] {
        assert_refused(add(&mut fleet, "v", sql), words);
    }
}

#[test]
fn views_are_neither_circular_nor_nested_without_bound() {
    let mut fleet = fleet();
    add(&mut fleet, "v1", "SELECT id FROM t").unwrap();
    for depth in 2..=16 {
        add(&mut fleet, &format!("v{depth}"), &format!("SELECT id FROM v{}", depth - 1)).unwrap();
    }
    assert_eq!(lines(&fleet.ask("SELECT sum(id) FROM v16").unwrap()), ["6"]);
    assert_refused(add(&mut fleet, "v17", "SELECT a.id FROM v8 a, v16"), "nested 16 deep");
    assert_refused(add(&mut fleet, "v1", "SELECT id FROM v3"), "reads itself");

    // As two peers could define them at once.
    let second = Arc::clone(fleet.schema.virtual_view("v2").unwrap());
    let mut first = VirtualView::clone(fleet.schema.virtual_view("v3").unwrap());
    "v1".clone_into(&mut first.table.name);
    fleet.schema = Schema::default().with_virtual_views([Arc::new(first), second]);
    assert_refused(fleet.ask("SELECT * FROM v1"), "reads itself");
}
