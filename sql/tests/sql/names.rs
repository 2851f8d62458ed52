//! Names that are mistyped, in another encoding, or inside a join in parentheses.

use rusqlite::Connection;
use trawl_sql::{Error, Params, Written};

use crate::fleet::{Fleet, deadline, lines, reference};

const SALES: &str = "CREATE TABLE sales(amount, paid_at); INSERT INTO sales VALUES (5, 'paid')";

fn write(fleet: &Fleet, sql: &str) -> Result<Written, Error> {
    fleet.owners[0].write(sql, &Params::default(), &deadline(), |_| Ok(()))
}

#[test]
fn a_quoted_name_that_is_close_to_a_column_is_an_error() {
    let fleet = Fleet::new(&[SALES]);
    let reads = [
        (r#"SELECT sum("amout") FROM sales"#, "amount"),
        (r#"SELECT "plain text", 1 FROM sales WHERE "AMONUT" > 1"#, "amount"),
        (r#"SELECT max("totl") FROM (SELECT sum(amount) AS total FROM sales)"#, "total"),
    ];
    let writes = [
        r#"DELETE FROM sales WHERE "amout" > 100"#,
        r#"UPDATE sales SET amount = "amout" + 1"#,
        r#"CREATE INDEX i ON sales("amout")"#,
    ];
    let errors = reads.map(|(sql, meant)| (fleet.plan(sql).err(), meant));
    for (error, meant) in errors.into_iter().chain(writes.map(|sql| (write(&fleet, sql).err(), "amount"))) {
        assert!(
            error
                .as_ref()
                .is_some_and(|error| error.to_string().ends_with(&format!("did you mean {meant}?"))),
            "{error:?}"
        );
    }
    assert!(fleet.plan(r#"SELECT sum("amount") FROM (SELECT paid_at FROM sales)"#).is_err());
    assert_eq!(lines(&fleet.ask(r#"SELECT "amount" FROM "sales""#).unwrap()), ["5"]);
}

#[test]
fn so_is_one_that_is_close_to_a_hidden_column_or_to_a_name_that_the_statement_defines() {
    let fleet = Fleet::new(&[SALES]);
    let reads = [
        (r#"SELECT count(*) FROM sales GROUP BY "peer""#, "_peer"),
        (r#"WITH x(n, total) AS (SELECT 1, amount FROM sales) SELECT sum("totl") FROM x"#, "total"),
        (r#"SELECT max("totl") FROM (SELECT sum(amount) total FROM sales)"#, "total"),
    ];
    let writes = [
        (r#"CREATE TABLE z(price CHECK("prce" > 0))"#, "price"),
        (r#"CREATE TABLE z(id, "price" DECIMAL(9, 2), twice AS ("prce" * 2))"#, "price"),
        (r#"ALTER TABLE sales ADD price CHECK("prce" > 0)"#, "price"),
    ];
    let errors = reads.map(|(sql, meant)| (sql, fleet.plan(sql).err(), meant));
    for (sql, error, meant) in
        errors.into_iter().chain(writes.map(|(sql, meant)| (sql, write(&fleet, sql).err(), meant)))
    {
        let message = error.map(|error| error.to_string()).unwrap_or_default();
        assert!(message.ends_with(&format!("did you mean {meant}?")), "{sql}: {message}");
    }
}

#[test]
fn quoted_names_are_checked_in_triggers_views_and_added_columns() {
    let fleet = Fleet::new(&[SALES]);
    for sql in [
        r#"ALTER TABLE sales ADD COLUMN twice AS ("amout" * 2)"#,
        r#"CREATE TRIGGER a AFTER INSERT ON sales BEGIN DELETE FROM sales WHERE "amout" > 100; END"#,
        r#"CREATE TRIGGER b BEFORE UPDATE OF paid_at ON main."sales" BEGIN SELECT "amout" FROM sales; END"#,
        r#"CREATE TRIGGER c DELETE ON sales WHEN (SELECT sum("amout") FROM sales) BEGIN SELECT 1; END"#,
        r#"CREATE VIEW IF NOT EXISTS v AS SELECT "amout" FROM sales"#,
    ] {
        let outcome = write(&fleet, sql).map_err(|error| error.to_string());
        assert!(
            outcome.as_ref().is_err_and(|error| error.ends_with("did you mean amount?")),
            "{sql}: {outcome:?}"
        );
        let warnings = write(&fleet, &sql.replace("amout", "amount")).unwrap().warnings.concat();
        assert!(!warnings.contains("quotes"), "{sql}: {warnings}");
    }
    for (sql, warning) in [
        (r#"ALTER TABLE sales ADD kind AS ("retail")"#, r#"no column is named "retail""#),
        (r#"CREATE TRIGGER d INSERT ON sales BEGIN SELECT "retail"; END"#, r#"no column is named "retail""#),
        (
            r#"CREATE TRIGGER e DELETE ON sales BEGIN DELETE FROM later WHERE "x"; END"#,
            "could not be checked",
        ),
    ] {
        let warnings = write(&fleet, sql).unwrap().warnings.concat();
        assert!(warnings.contains(warning), "{sql}: {warnings}");
    }
}

#[test]
fn any_other_is_text_with_a_warning() {
    let (fleet, sql) = (Fleet::new(&[SALES]), r#"SELECT count(*) FROM sales WHERE "paid_at" = "paid""#);
    let warnings = |sql| fleet.plan(sql).unwrap().plan().warnings(&fleet.schema).concat();
    assert_eq!(lines(&fleet.ask(sql).unwrap()), ["1"]);
    assert!(warnings(sql).starts_with(r#"no column is named "paid""#));
    assert_eq!(warnings(r#"SELECT "amount" AS "a b" FROM sales ORDER BY "a b""#), "");
    let written = write(&fleet, r#"INSERT INTO sales VALUES (1, "later")"#).unwrap();
    assert!(written.changes == 1 && written.warnings.concat().starts_with(r#"no column is named "later""#));
}

#[test]
fn latin_1_names_cost_only_what_has_them() {
    let fleet = Fleet::new(&["CREATE TABLE t(a, b); INSERT INTO t VALUES (1, 2); CREATE TABLE u(a, cafX cafX); CREATE TABLE cafX(cafX);
        CREATE VIEW v AS SELECT * FROM cafX; CREATE TRIGGER cafX_log AFTER INSERT ON t BEGIN INSERT INTO cafX VALUES (1); END;
        PRAGMA writable_schema = ON; UPDATE sqlite_schema SET
            name = replace(name, 'X', x'e9'), tbl_name = replace(tbl_name, 'X', x'e9'), sql = replace(sql, 'X', x'e9')"]);
    assert_eq!(write(&fleet, "INSERT INTO t VALUES (3, 4)").unwrap().changes, 1);
    assert_eq!(lines(&fleet.ask("SELECT sum(a) FROM t").unwrap()), ["4"]);
    assert!(
        write(&fleet, "INSERT INTO t SELECT *, 1 FROM v").unwrap_err().to_string().contains("not shared")
    );
    assert!(
        write(&fleet, "INSERT INTO u(a) VALUES (6) RETURNING *")
            .unwrap_err()
            .to_string()
            .contains("not UTF-8")
    );
    write(&fleet, "INSERT INTO u(a) VALUES (7)").unwrap();
    assert_eq!(lines(&fleet.ask("SELECT * FROM u").unwrap()), ["7"]);
    assert!(fleet.plan("SELECT * FROM u").unwrap().plan().warnings(&fleet.schema)[0].contains("not UTF-8"));
}

#[test]
fn a_join_in_parentheses_gives_sqlites_answer() {
    let script = "CREATE TABLE a(x, y); CREATE TABLE b(x, z); CREATE TABLE c(z, w);
        INSERT INTO a VALUES (1, 'p'), (2, 'q'), (3, 'r'); INSERT INTO b(rowid, x, z) VALUES (7, 1, 10), (9, 2, 20); INSERT INTO c VALUES (10, 's')";
    let (fleet, one) = (Fleet::new(&[script]), Connection::open_in_memory().unwrap());
    one.execute_batch(script).unwrap();
    for sql in [
        "SELECT y, w FROM a JOIN (b JOIN c ON b.z = c.z) ON a.x = b.x",
        "SELECT * FROM a LEFT JOIN (b JOIN c USING (z)) ON a.x = b.x WHERE w IS NULL OR a.x = 1 ORDER BY y",
        "SELECT count(*) FROM a JOIN (b, c) ON a.x = b.x WHERE y > 'p'",
        "SELECT a.rowid, b.rowid, c.oid FROM a LEFT JOIN (b LEFT JOIN c ON b.z = c.z) ON a.x = b.x ORDER BY 1",
        "SELECT j.w FROM a JOIN (b JOIN (c JOIN a AS d ON d.x = 3) USING (z)) AS j ON j.z = a.x * 10",
    ] {
        assert_eq!(
            fleet.ask(sql).map(|rows| lines(&rows)),
            Ok(lines(&reference(&one, sql).unwrap().1)),
            "{sql}"
        );
    }
    let owners =
        fleet.ask("SELECT b._peer FROM a JOIN (b JOIN c ON b.z = c.z) ON a.x = b.x AND a._peer = c._peer");
    assert_eq!(lines(&owners.unwrap()), ["'p0'"]);
}
