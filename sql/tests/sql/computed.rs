//! A file's views and full-text tables, shared like tables.

use rusqlite::Connection;
use trawl_model::{Affinity, Collation, Column};
use trawl_sql::{Analyzer, Error, Mapping, Params, Scan, Shares};

use crate::fleet::{Fleet, deadline, lines, reference, scan_of};

const PRIVATE: &str = "CREATE TABLE private(n INTEGER, s TEXT COLLATE NOCASE, hidden);
    INSERT INTO private VALUES (1, 'a', 'secret'), (2, 'A', 'secret'), (3, 'b', 'secret'), (-9223372036854775808, 'x', 'secret');";
const VIEW: &str = "CREATE VIEW v AS SELECT n, s FROM private WHERE n > 0";

#[track_caller]
fn rows(fleet: &Fleet, sql: &str) -> Vec<String> {
    lines(&fleet.ask(sql).unwrap())
}

fn refusal(fleet: &Fleet, name: &str) -> String {
    fleet.owners[0].source(name, &deadline()).unwrap_err().to_string()
}

fn warning(fleet: &Fleet) -> String {
    let shared = fleet.owners[0].shared_tables(&deadline()).unwrap();
    shared.warnings.iter().map(|warning| warning.cause.describe(&warning.table, "p0")).collect()
}

fn change(fleet: &Fleet, script: &str) {
    Connection::open(fleet.path(0)).unwrap().execute_batch(script).unwrap();
}

#[test]
fn a_views_columns_have_the_types_and_collations_that_sqlite_gives_them() {
    use {Affinity::*, Collation::*};
    let fleet = Fleet::new(&[format!(
        "{PRIVATE} CREATE TABLE t(any ANY) STRICT;
         CREATE VIEW v AS WITH RECURSIVE endless(i) AS (SELECT 1 UNION ALL SELECT i FROM endless)
         SELECT n, s, s || '' AS joined, CAST(n AS REAL) AS real, s COLLATE RTRIM AS trimmed, any, count(*) AS rows
         FROM private, t, endless"
    )]);
    let columns = fleet.schema.table("v").unwrap().columns.iter();
    assert_eq!(
        Vec::from_iter(columns.map(|column| (column.affinity, column.collation))),
        [
            (Integer, Binary),
            (Text, NoCase),
            (Blob, Binary),
            (Real, Binary),
            (Text, RTrim),
            (Blob, Binary),
            (Blob, Binary)
        ]
    );
}

#[test]
fn a_view_answers_as_one_table_of_the_networks_shape_whatever_its_values() {
    let (table, odd) =
        ("CREATE TABLE v(n INTEGER, s TEXT COLLATE NOCASE);", "VALUES ('2', 5), (3.0, 'B'), ('x', 1.5)");
    let stored = format!("{table} INSERT INTO v VALUES (2, '5');");
    let fleet = Fleet::new(&[&stored, &stored, &format!("{PRIVATE} {VIEW} UNION ALL {odd}")]);
    let whole = Connection::open_in_memory().unwrap();
    let script =
        format!("{stored} INSERT INTO v VALUES (2, '5'), (1, 'a'), (2, 'A'), (3, 'b'); INSERT INTO v {odd}");
    whole.execute_batch(&script).unwrap();
    for sql in [
        "SELECT n, s FROM v ORDER BY n, s COLLATE BINARY",
        "SELECT n, count(*) FROM v GROUP BY n ORDER BY n",
        "SELECT count(*), count(DISTINCT s) FROM v",
        "SELECT count(*) FROM v WHERE n = '2' AND s IN (5, 'a')",
        "SELECT count(*) FROM v a JOIN v b ON a.s = b.s",
    ] {
        assert_eq!(rows(&fleet, sql), lines(&reference(&whole, sql).unwrap().1), "{sql}");
    }
    assert!(fleet.ask("SELECT rowid FROM v").unwrap_err().to_string().contains("on p2, v is a view"));
}

#[test]
fn a_full_text_table_shares_its_content_and_row_ids() {
    for module in ["fts3(body, year)", "fts4(body, year)", "fts5(body, year UNINDEXED)"] {
        let fleet = Fleet::new(&[format!(
            "CREATE VIRTUAL TABLE notes USING {module}; INSERT INTO notes(rowid, body, year) VALUES (7, 'red fish', 1999)"
        )]);
        assert_eq!(rows(&fleet, "SELECT rowid, * FROM notes"), ["7 'red fish' 1999"], "{module}");
    }
    let fleet = Fleet::new(&[format!("{PRIVATE} CREATE VIRTUAL TABLE notes USING fts5(s, content=private)")]);
    assert_eq!(rows(&fleet, "SELECT count(*), max(s) FROM notes"), ["4 'x'"]);
    change(&fleet, "DROP TABLE private");
    assert!(warning(&fleet).contains("notes is shared on p0 but cannot be read there (no such table"));
}

#[test]
fn a_virtual_table_without_content_is_refused() {
    for (module, why) in [
        ("fts4(a, content=\"\")", "contentless"),
        ("fts4(content=, a)", "contentless"),
        ("FTS5(a, content='')", "contentless"),
        ("fts5(a, c = '')", "contentless"),
        ("rtree(id, low, high)", "only through a view"),
    ] {
        let fleet = Fleet::new(&[format!("CREATE VIRTUAL TABLE notes USING {module}")]);
        assert!(refusal(&fleet, "notes").contains(why) && warning(&fleet).contains(why), "{module}");
    }
}

#[test]
fn a_view_that_cannot_be_read_warns_and_the_other_tables_work() {
    let foreign =
        "PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'NOCASE', 'LOCALIZED')";
    for (script, why) in [
        (format!("{VIEW}; DROP TABLE private"), "no such table"),
        (format!("{VIEW} AND own_function(n)"), "no such function: own_function"),
        (format!("{VIEW}; {foreign}"), "no such collation sequence: LOCALIZED"),
    ] {
        let fleet = Fleet::new(&[format!("CREATE TABLE t(a); {PRIVATE} {script}")]);
        assert!(refusal(&fleet, "v").contains(why) && warning(&fleet).contains(why), "{}", warning(&fleet));
        assert_eq!(rows(&fleet, "SELECT count(*) FROM t"), ["0"]);
    }
}

#[test]
fn a_table_that_takes_a_shared_views_name_is_not_shared() {
    let fleet = Fleet::new(&[format!("{PRIVATE} {VIEW}")]);
    change(&fleet, "DROP VIEW v; ALTER TABLE private RENAME TO v");
    assert_eq!(rows(&fleet, "SELECT s FROM v"), [""; 0]);
    assert!(warning(&fleet).contains("has become an ordinary one"));
}

#[test]
fn nothing_behind_a_view_or_a_mapped_full_text_table_can_be_read() {
    let fleet = Fleet::new(&[format!(
        "CREATE TABLE t(n); {PRIVATE} {VIEW}; CREATE VIRTUAL TABLE notes USING fts5(n, hidden); INSERT INTO notes VALUES (1, 'secret')"
    )]);
    let columns = vec![(Column::new("n", Affinity::Blob), "n".to_owned())];
    let mappings = [Mapping { source: "notes".into(), table: "notes".into(), columns }].into();
    let owner = &fleet.owners[0];
    owner.set_shares(Shares { tables: ["t".into(), "v".into()].into(), mappings, ..owner.shares() });
    assert_eq!(rows(&fleet, "SELECT n, hidden FROM notes"), ["1 NULL"]);
    // It would overflow on the row that the view leaves out.
    assert_eq!(rows(&fleet, "SELECT count(*) FROM v WHERE abs(n) > 0"), ["3"]);
    for table in ["t", "v", "notes"] {
        let scan = Scan::of_all_rows([trawl_model::Table {
            name: table.into(),
            columns: vec![Column::new("n", Affinity::Blob)],
        }]);
        let (honest, original) =
            (serde_json::to_string(&scan).unwrap(), format!(r#"SELECT \"n\" FROM \"{table}\""#));
        assert!(honest.contains(&original));
        for sql in [
            "SELECT hidden FROM private",
            "SELECT hidden FROM private AS v",
            "SELECT count(*) FROM private",
            "SELECT hidden FROM main.notes",
            "SELECT count(*) FROM main.notes('secret')",
            "SELECT c1 FROM notes_content",
        ] {
            let forged = serde_json::from_str(&honest.replace(&original, sql)).unwrap();
            assert!(scan_of(owner, &forged).is_err(), "{table}: {sql}");
        }
    }
}

#[test]
fn rows_that_may_change_without_the_file_are_not_given_out_to_be_kept() {
    for (value, is_stable) in [
        ("date(day, '+1 day')", true),
        ("date('now')", false),
        ("CURRENT_TIMESTAMP", false),
        ("date(word)", false),
        ("random()", false),
        ("(SELECT r FROM dice)", false),
    ] {
        let fleet = Fleet::new(&[format!(
            "CREATE TABLE private(day, word); INSERT INTO private VALUES ('2001-01-01', 'now');
             CREATE VIEW dice AS SELECT randomblob(4) AS r; CREATE VIEW v AS SELECT {value} AS a FROM private"
        )]);
        let scan = Scan::of_all_rows([fleet.schema.table("v").unwrap().clone()]);
        assert_eq!(
            fleet.owners[0].scan_if_stable(&[scan], &deadline()).unwrap()[0].is_some(),
            is_stable,
            "{value}"
        );
        assert_eq!(rows(&fleet, "SELECT count(a) FROM v"), ["1"]);
    }
}

#[test]
fn a_view_that_fails_on_some_row_costs_only_its_own_statistics() {
    let fleet =
        Fleet::new(&[format!("{PRIVATE} {VIEW}; CREATE VIEW failing AS SELECT abs(n) AS n FROM private")]);
    let stats = Analyzer::default().analyze(&fleet.owners[0], &deadline()).unwrap();
    assert_eq!(Vec::from_iter(stats.iter().map(|stats| (&*stats.table, stats.rows))), [("v", 3)]);
    assert_eq!(fleet.ask("SELECT n FROM failing"), Err(Error::Storage("integer overflow".to_owned())));
}

#[test]
fn writes_are_refused_but_the_files_own_triggers_run() {
    let fleet = Fleet::new(&[format!(
        "{PRIVATE} {VIEW}; CREATE TRIGGER instead INSTEAD OF INSERT ON v BEGIN DELETE FROM private; END;
         CREATE TABLE t(a); CREATE VIRTUAL TABLE notes USING fts5(a);
         CREATE TRIGGER indexing AFTER INSERT ON t BEGIN INSERT INTO notes VALUES (new.a); END"
    )]);
    let write = |sql: &str| fleet.owners[0].write(sql, &Params::default(), &deadline(), |_| Ok(()));
    for sql in [
        "INSERT INTO v VALUES (1, 'a')",
        "DELETE FROM v",
        "DROP VIEW v",
        "INSERT INTO notes VALUES ('a')",
        "UPDATE notes SET a = 1",
        "ALTER TABLE notes RENAME TO other",
        "DROP TABLE notes",
    ] {
        assert!(write(sql).unwrap_err().to_string().contains(" is a view"), "{sql}");
    }
    assert!(fleet.owners[0].load(fleet.schema.table("notes").unwrap(), &deadline()).is_err());
    write("INSERT INTO t VALUES ('word')").unwrap();
    assert_eq!(rows(&fleet, "SELECT a FROM notes"), ["'word'"]);
}
