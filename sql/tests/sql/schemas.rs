//! Owners whose tables differ, and the hidden columns.

use crate::fleet::{Fleet, lines};

#[test]
fn columns_match_by_name_and_a_missing_one_is_null() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(a INT, b TEXT); INSERT INTO t VALUES (1, 'x')",
        "CREATE TABLE T(c REAL, B TEXT, a INT); INSERT INTO t VALUES (0.5, 'y', 2)",
        "CREATE TABLE other(z)",
    ]);
    assert_eq!(lines(&fleet.ask("SELECT * FROM t ORDER BY a").unwrap()), ["1 'x' NULL", "2 'y' 0.5"]);
    let warnings = |sql| fleet.plan(sql).unwrap().plan().warnings(&fleet.schema);
    assert_eq!(warnings("SELECT max(c) FROM t"), ["t.c does not exist on p0, and reads as NULL there"]);
    assert!(warnings("SELECT a, b FROM t").is_empty());
}

#[test]
fn a_column_declared_differently_is_read_as_the_majority_declares_it() {
    let usual = "CREATE TABLE t(n INTEGER, s TEXT COLLATE NOCASE); INSERT INTO t VALUES (20, 'a')";
    let fleet =
        Fleet::new(&["CREATE TABLE t(n TEXT, s TEXT); INSERT INTO t VALUES ('100', 'A')", usual, usual]);
    for _ in 0..2 {
        assert_eq!(lines(&fleet.ask("SELECT n FROM t WHERE n > 30").unwrap()), ["100"]);
        assert_eq!(lines(&fleet.ask("SELECT count(*) FROM t WHERE s = 'a'").unwrap()), ["3"]);
    }
    assert_eq!(fleet.plan("SELECT * FROM t").unwrap().plan().warnings(&fleet.schema).len(), 2);
}

#[test]
fn peer_is_a_column_that_star_leaves_out() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(k INT, s TEXT COLLATE NOCASE); INSERT INTO t VALUES (1, 'a'), (2, '2.0')",
        "CREATE TABLE t(k INT, s TEXT COLLATE NOCASE); INSERT INTO t VALUES (2, 'A')",
    ]);
    let ask = |sql| lines(&fleet.ask(sql).unwrap());
    assert_eq!(ask("SELECT *, _peer, rowid FROM t WHERE _peer = 'p1'"), ["2 'A' 'p1' 1"]);
    assert_eq!(ask("SELECT _peer, count(*) FROM t GROUP BY 1"), ["'p0' 2", "'p1' 1"]);
    assert_eq!(ask("SELECT count(*) FROM t a JOIN t b ON a._peer = b._peer"), ["5"]);
    assert_eq!(ask("SELECT * FROM t a JOIN t b USING (s) WHERE a._peer < b._peer"), ["1 'a' 2"]);
    assert_eq!(ask("SELECT b.* FROM t a JOIN t b ON b.s = a.k WHERE a._peer = 'p1'"), ["2 '2.0'"]);
    assert_eq!(ask("SELECT count(a._peer) FROM t a NATURAL JOIN t b"), ["3"]);
}

#[test]
fn a_replaced_file_is_read_afresh() {
    let fleet = Fleet::new(&["CREATE TABLE t(a); INSERT INTO t VALUES (1)"]);
    assert_eq!(lines(&fleet.ask("SELECT a FROM t").unwrap()), ["1"]);
    let backup = Fleet::new(&["CREATE TABLE t(a); INSERT INTO t VALUES (2)"]);
    std::fs::rename(backup.path(0), fleet.path(0)).unwrap();
    assert_eq!(lines(&fleet.ask("SELECT a FROM t").unwrap()), ["2"]);
}

#[test]
fn a_column_named_like_the_row_id_is_that_column() {
    let fleet = Fleet::new(&["CREATE TABLE cust(cid, name); INSERT INTO cust VALUES (1, 'ann'), (2, 'bob');
        CREATE TABLE ord(oid, cid); INSERT INTO ord VALUES (1, 2), (2, 1), (100, 1);
        CREATE TABLE item(oid, qty); INSERT INTO item VALUES (1, 5), (2, 7), (100, 9);
        CREATE TABLE keyed(k PRIMARY KEY) WITHOUT ROWID; INSERT INTO keyed VALUES (1)"]);
    let ask = |sql| fleet.ask(sql).map(|rows| lines(&rows));
    let totals = "SELECT name, sum(qty) FROM cust JOIN ord USING (cid) JOIN item USING (oid) GROUP BY 1";
    assert_eq!(ask(totals).unwrap(), ["'ann' 16", "'bob' 5"]);
    assert_eq!(
        ask("SELECT oid, cust.rowid FROM cust JOIN ord USING (cid) WHERE oid > 2").unwrap(),
        ["100 1"]
    );
    assert_eq!(
        ask("SELECT ord.oid, cust.oid FROM cust, ord WHERE ord.rowid = 3 AND name = 'bob'").unwrap(),
        ["100 2"]
    );
    for unanswerable in ["SELECT rowid FROM keyed", "SELECT oid, cust.oid FROM cust, ord"] {
        assert!(ask(unanswerable).is_err_and(|error| error.is_statements_fault()), "{unanswerable}");
    }
}

#[test]
fn each_column_takes_the_type_that_most_owners_give_it() {
    let owner = |columns| format!("CREATE TABLE t({columns}); INSERT INTO t(b) VALUES (9)");
    let fleet = Fleet::new(&["b TEXT, c", "b INT, d", "b INT, e"].map(owner));
    assert_eq!(lines(&fleet.ask("SELECT count(*) FROM t WHERE b < 10").unwrap()), ["3"]);
}

#[test]
fn text_in_a_utf16_file_sorts_like_everyone_elses() {
    let table = "CREATE TABLE t(s TEXT); INSERT INTO t VALUES";
    let fleet = Fleet::new(&[
        format!("PRAGMA encoding = 'UTF-16le'; {table} ('a'), ('Ā'), ('z')"),
        format!("{table} ('b')"),
    ]);
    let answer = fleet.ask("SELECT min(s), max(s), count(*) FILTER (WHERE s > 'c') FROM t").unwrap();
    assert_eq!(
        (lines(&answer), lines(&fleet.ask("SELECT count(*) FROM t").unwrap())),
        (vec!["'a' 'Ā' 2".to_owned()], vec!["4".to_owned()])
    );
}

#[test]
fn a_collation_of_the_files_own_program_is_read_as_binary() {
    let fleet = Fleet::new(&["CREATE TABLE t(s TEXT COLLATE NOCASE, v); CREATE INDEX by_s ON t(s); INSERT INTO t VALUES ('a', 1), ('B', 2);
        PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'NOCASE', 'LOCALIZED')"]);
    assert_eq!(lines(&fleet.ask("SELECT count(*) FROM t").unwrap()), ["2"]);
    assert_eq!(lines(&fleet.ask("SELECT s FROM t ORDER BY s LIMIT 1").unwrap()), ["'B'"]);
    let warnings = |sql| fleet.plan(sql).unwrap().plan().warnings(&fleet.schema).concat();
    assert!(warnings("SELECT v FROM t WHERE s = 'b'").starts_with("t.s has the collation LOCALIZED on p0"));
    assert_eq!(warnings("SELECT v FROM t"), "");
}

#[test]
fn a_mapped_column_keeps_the_warning_about_its_sources_collation() {
    use trawl_model::{Affinity, Collation, Column};
    use trawl_sql::{Cause, Mapping, TableWarning};

    let fleet = Fleet::new(&["CREATE TABLE till(area TEXT COLLATE NOCASE, v);
        PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'NOCASE', 'LOCALIZED')"]);
    let column =
        |name: &str| Column { name: name.to_owned(), affinity: Affinity::Text, collation: Collation::Binary };
    let columns = [("code", r#"trim("AREA")"#), ("other", "v || 'area'"), ("region", "area")]
        .map(|(name, expression)| (column(name), expression.to_owned()));
    let mapping = Mapping { source: "till".to_owned(), table: "sales".to_owned(), columns: columns.into() };
    fleet.owners[0].set_shares(trawl_sql::Shares { mappings: [mapping].into(), ..Default::default() });
    let wanted = ["code", "region"].map(|column| TableWarning {
        table: "sales".to_owned(),
        cause: Cause::Collation { column: column.to_owned(), collation: "LOCALIZED".to_owned() },
    });
    assert_eq!(fleet.owners[0].shared_tables(&crate::fleet::deadline()).unwrap().warnings[..], wanted);
}

#[test]
fn a_file_that_is_overwritten_is_read_afresh_and_an_emptied_one_is_an_error() {
    let [fleet, backup] =
        [1, 2].map(|value| Fleet::new(&[format!("CREATE TABLE t(a); INSERT INTO t VALUES ({value})")]));
    let file = std::fs::File::options().write(true).open(fleet.path(0)).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(lines(&fleet.ask("SELECT a FROM t").unwrap()), ["1"]);
    std::fs::copy(backup.path(0), fleet.path(0)).unwrap();
    assert_eq!(lines(&fleet.ask("SELECT a FROM t").unwrap()), ["2"]);
    file.set_len(0).unwrap();
    assert!(matches!(fleet.ask("SELECT a FROM t"), Err(trawl_sql::Error::Storage(_))));
}
