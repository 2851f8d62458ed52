//! What SQL may not do, and what it may not cost.

use std::time::Duration;

use rusqlite::Connection;
use trawl_model::{Table, Value};
use trawl_sql::{Deadline, Error, Params, Query, Schema, ShareChange};

use crate::fleet::{Fleet, deadline, lines, permit, read, scan_of};

const OWNER: &str = "CREATE TABLE t(a); INSERT INTO t VALUES (1); CREATE TABLE private(a); INSERT INTO private VALUES ('secret')";

#[test]
fn statements_past_a_limit_are_refused() {
    let fleet = Fleet::new(&[OWNER]);
    let nested = |depth| format!("SELECT {}a{} FROM t", "(".repeat(depth), ")".repeat(depth));
    for sql in
        [nested(501), format!("SELECT '{}'", "x".repeat(1 << 20)), "SELECT zeroblob(70000000) FROM t".into()]
    {
        assert!(matches!(fleet.ask(&sql), Err(Error::Limit(_))), "{}", &sql[..30]);
    }
    assert_eq!(lines(&fleet.ask(&nested(500)).unwrap()), ["1"]);
}

#[test]
fn an_endless_statement_is_stopped() {
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
    let mut query = Fleet::new(&[OWNER]).plan(sql).unwrap();
    assert_eq!(query.finish(vec![], &Deadline::new(Duration::from_millis(50))).err(), Some(Error::Timeout));
}

#[test]
fn a_cancelled_statement_stops_within_a_few_rows() {
    let overflows_at_row_30 = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)
        SELECT max(abs(-9223372036854775808 + (i < 30))) FROM n";
    let (fleet, cancelled) = (Fleet::new(&[OWNER]), deadline());
    cancelled.cancel();
    let error = |deadline: Deadline| fleet.plan(overflows_at_row_30).unwrap().finish(vec![], &deadline).err();
    assert_eq!(error(deadline()), Some(Error::Sql("integer overflow".to_owned())));
    assert_eq!(error(cancelled), Some(Error::Timeout));
}

#[test]
fn a_select_reaches_only_shared_tables() {
    let fleet = Fleet::new(&[OWNER]);
    for table in ["private", "sqlite_master", "pragma_database_list", "dbstat"] {
        assert!(matches!(fleet.ask(&format!("SELECT * FROM {table}")), Err(Error::Sql(_))), "{table}");
    }
    assert!(matches!(fleet.ask("SELECT load_extension('x') FROM t"), Err(Error::Sql(_))));
}

#[test]
fn a_mapping_shows_nothing_else_of_its_source() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(a); CREATE TABLE private(b, c); INSERT INTO private VALUES (7, 'secret')",
    ]);
    let columns = vec![(fleet.schema.table("t").unwrap().columns[0].clone(), "b + 1".to_owned())];
    let mapping = trawl_sql::Mapping { source: "private".into(), table: "t".into(), columns };
    fleet.owners[0].set_shares(trawl_sql::Shares { mappings: [mapping].into(), ..Default::default() });
    assert_eq!(lines(&fleet.ask("SELECT a FROM t").unwrap()), ["8"]);
    assert_eq!(lines(&fleet.ask("SELECT count(*) FROM t").unwrap()), ["1"]);
    let honest =
        serde_json::to_string(fleet.plan("SELECT a FROM t").unwrap().plan().scan().unwrap()).unwrap();
    for sql in [
        "SELECT c FROM t",
        "SELECT c FROM private",
        "SELECT c FROM private AS t",
        "SELECT a FROM main.t",
        "SELECT c FROM (SELECT c FROM private) AS t",
        "SELECT (SELECT c FROM private) FROM t",
        "SELECT * FROM (WITH t AS (SELECT c FROM private) SELECT * FROM t)",
    ] {
        let forged = serde_json::from_str(&honest.replace(r#"SELECT \"a\" FROM \"t\""#, sql)).unwrap();
        assert!(scan_of(&fleet.owners[0], &forged).is_err(), "{sql}");
    }
}

#[test]
fn an_owner_does_not_trust_the_coordinators_plan() {
    let fleet = Fleet::new(&[OWNER]);
    let private = [Table { name: "private".into(), ..fleet.schema.table("t").unwrap().clone() }];
    let wishful = Schema::new([("p0", &private[..])]);
    let query = Query::prepare("SELECT a FROM private", &Params::default(), &wishful, &deadline()).unwrap();
    assert!(fleet.run(query, 0).unwrap().is_empty());

    let honest =
        serde_json::to_string(fleet.plan("SELECT a FROM t").unwrap().plan().scan().unwrap()).unwrap();
    let original = r#"SELECT \"a\" FROM \"t\""#;
    assert!(honest.contains(original));
    for sql in [
        "SELECT a FROM private",
        "SELECT count(*) FROM private",
        "SELECT 1 FROM t JOIN private USING (a)",
        "SELECT 1 FROM t NATURAL JOIN private",
        "SELECT name FROM sqlite_master",
        "SELECT file FROM pragma_database_list",
        "SELECT 1; DELETE FROM t",
        "DELETE FROM t",
    ] {
        let forged = serde_json::from_str(&honest.replace(original, sql)).unwrap();
        assert!(scan_of(&fleet.owners[0], &forged).is_err(), "{sql}");
    }
}

#[test]
fn a_locked_file_is_busy_not_empty() {
    let fleet = Fleet::new(&[OWNER]);
    let query = fleet.plan("SELECT count(*) FROM t").unwrap();
    let program = Connection::open(fleet.path(0)).unwrap();
    program.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let (owner, scan) = (&fleet.owners[0], query.plan().scan().unwrap());
    let scanned = owner.scan(scan, &permit(owner, scan), &Deadline::new(Duration::from_millis(50)));
    assert_eq!(scanned.err(), Some(Error::Busy));
}

/// SQLite counts instructions across a statement's runs, so sooner or later each statement of a scan is the one that is stopped.
#[test]
fn a_scan_that_is_stopped_anywhere_leaves_no_lock_and_no_transaction_behind() {
    let (fleet, cancelled) = (Fleet::new(&[OWNER]), deadline());
    cancelled.cancel();
    let (query, program) =
        (fleet.plan("SELECT count(*) FROM t").unwrap(), Connection::open(fleet.path(0)).unwrap());
    program.busy_timeout(Duration::ZERO).unwrap();
    let (owner, scan) = (&fleet.owners[0], query.plan().scan().unwrap());
    let scan = |deadline: &Deadline| owner.scan(scan, &permit(owner, scan), deadline);
    let mut stopped = 0;
    for _ in 0..300 {
        stopped += scan(&cancelled).map_err(|error| assert_eq!(error, Error::Timeout)).map_or(1, |_| 0);
        program.execute_batch("BEGIN EXCLUSIVE; COMMIT").unwrap();
    }
    assert!(stopped > 0);
    assert_eq!(lines(&read(&[scan(&deadline()).unwrap().0])), ["1"]);
}

#[test]
fn writes_stay_on_shared_tables_and_report_new_ones() {
    let fleet = Fleet::new(&[OWNER]);
    let write = |sql: &str| {
        let mut change = ShareChange::default();
        let written = fleet.owners[0].write(sql, &Params::default(), &deadline(), |seen| {
            change = ShareChange { added: seen.added.clone(), removed: seen.removed.clone() };
            Ok(())
        });
        written.map(|written| (written, change))
    };
    for sql in [
        "DELETE FROM private",
        "INSERT INTO t SELECT * FROM private",
        "INSERT INTO t SELECT 1 FROM t NATURAL JOIN private",
        "CREATE TABLE x AS SELECT * FROM private",
    ] {
        assert!(write(sql).unwrap_err().to_string().contains("not shared"), "{sql}");
    }
    assert!(write("CREATE TABLE temp.gone(a)").unwrap_err().to_string().contains("temporary"));
    assert_eq!(write("CREATE TABLE IF NOT EXISTS private(a)").unwrap().1, ShareChange::default());
    let (written, _) = write("INSERT INTO t VALUES (2), (3) RETURNING a * 2").unwrap();
    assert_eq!(written.changes, 2);
    assert_eq!(lines(&read(&[written.returned.unwrap().1])), ["4", "6"]);
    assert_eq!(
        write("ALTER TABLE t RENAME TO s").unwrap().1,
        ShareChange { added: vec!["s".into()], removed: vec!["t".into()] }
    );
}

#[test]
fn a_row_within_the_limit_can_be_joined_and_sorted() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(k, a, b); INSERT INTO t VALUES (1, zeroblob(40 << 20), zeroblob(40 << 20))",
        "CREATE TABLE u(k); INSERT INTO u VALUES (1)",
    ]);
    for sql in ["SELECT a, b FROM t JOIN u USING (k)", "SELECT a, b FROM t ORDER BY k"] {
        let rows = fleet.run(fleet.plan(sql).unwrap(), 0).unwrap();
        assert!(
            matches!(&rows[0][..], [Value::Blob(a), Value::Blob(b)] if a.len() + b.len() == 80 << 20),
            "{sql}"
        );
    }
}

#[test]
fn a_join_from_another_peer_reaches_no_unshared_table_by_any_name() {
    let (fleet, open) = (Fleet::new(&[OWNER]), Fleet::new(&["CREATE TABLE t(a); CREATE TABLE other(a)"]));
    let query = open.plan("SELECT count(*) FROM t JOIN other ON other._peer = t._peer").unwrap();
    let honest = serde_json::to_string(query.plan().scan().unwrap()).unwrap().replace("other", "private");
    let run = |sql: &str| {
        let mut scan: serde_json::Value = serde_json::from_str(&honest).unwrap();
        scan["fragments"][0]["sql"] = sql.into();
        let scanned = scan_of(&fleet.owners[0], &serde_json::from_value(scan).unwrap());
        scanned.map(|rows| lines(&read(&[rows])))
    };
    assert_eq!(run("SELECT count(*) FROM private").unwrap(), ["0"]);
    for sql in [
        "SELECT count(*) FROM main.private",
        "SELECT count(*) FROM MAIN.private",
        "SELECT a FROM main.private",
    ] {
        assert!(run(sql).is_err(), "{sql}");
    }
}
