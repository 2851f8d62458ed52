//! Scattered rows must give what one SQLite database gives.

use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use trawl_model::{Random, Value};
use trawl_sql::{Params, Plans};

use crate::fleet::{Fleet, deadline, lines, reference, scan_of};
use crate::generate::{Generator, TABLES};

fn assert_agrees(fleet: &Fleet, whole: &Connection, sql: &str, combined: usize, context: &str) {
    let ours =
        fleet.plan(sql).and_then(|query| Ok((query.plan().columns().to_vec(), fleet.run(query, combined)?)));
    match (ours, reference(whole, sql)) {
        (Ok((names, rows)), Ok((wanted_names, wanted_rows))) => {
            let (mut rows, mut wanted) = (lines(&rows), lines(&wanted_rows));
            if !sql.contains(" LIMIT ") {
                rows.sort();
                wanted.sort();
            }
            assert_eq!((names, rows), (wanted_names, wanted), "{context}: {sql}");
        }
        (Err(ours), Err(_)) => assert!(ours.is_statements_fault(), "{context}: {sql}: {ours:?}"),
        (ours, theirs) => panic!("{context}: {sql}: {:?}, but SQLite: {:?}", ours.err(), theirs.err()),
    }
}

pub(crate) fn scatter(
    tables: &str,
    inserts: &[impl AsRef<str>],
    owners: usize,
    mut place: impl FnMut(usize) -> usize,
) -> (Fleet, Connection) {
    let whole = Connection::open_in_memory().unwrap();
    whole.execute_batch(tables).unwrap();
    let mut scripts = vec![tables.to_owned(); owners];
    for (at, insert) in inserts.iter().enumerate() {
        whole.execute_batch(insert.as_ref()).unwrap();
        scripts[place(at)] += &format!(";{}", insert.as_ref());
    }
    (Fleet::new(&scripts), whole)
}

/// Set `TRAWL_SEEDS` to run more than the few that CI does.
#[test]
fn random_statements_agree_with_one_database() {
    for seed in 0..std::env::var("TRAWL_SEEDS").map_or(6, |seeds| seeds.parse().unwrap()) {
        let mut generator = Generator(Random::seed_from_u64(seed));
        let owners = generator.0.random_range(1..7);
        let inserts: Vec<String> = (0..150).map(|id| generator.insert(id)).collect();
        // One more owner stays empty.
        let (fleet, whole) = scatter(TABLES, &inserts, owners + 1, |_| generator.0.random_range(0..owners));
        for _ in 0..500 {
            let combined = generator.0.random_range(0..=owners + 1);
            assert_agrees(&fleet, &whole, &generator.query(), combined, &format!("seed {seed}"));
        }
    }
}

#[test]
fn awkward_statements_agree_with_one_database() {
    let tables = r#"CREATE TABLE big(v INTEGER); CREATE TABLE "odd ""name"("a b" REAL, [select] TEXT COLLATE RTRIM, "true");
                    CREATE INDEX by_v ON big(v); CREATE TABLE trawl_partials(c1)"#;
    let inserts = [
        "INSERT INTO big VALUES (9223372036854775807), (9007199254740993)",
        "INSERT INTO big VALUES (9007199254740992), (1)",
        r#"INSERT INTO "odd ""name" VALUES (1e16, 'a', 0), (1, 'a  ', 5); INSERT INTO trawl_partials VALUES (4)"#,
        r#"INSERT INTO "odd ""name" VALUES (-1e16, 'a ', 0), (0.1, 'b', 9e999)"#,
    ];
    let (fleet, whole) = scatter(tables, &inserts, 3, |at| at % 2);
    let statements = r#"
        SELECT sum(v) FROM big
        SELECT avg(v), total(v), max(v) FROM big
        SELECT v FROM big INDEXED BY by_v WHERE v BETWEEN 9007199254740993 AND 9007199254740994
        SELECT -9223372036854775808, - - v, v + 0x10, 1_000 FROM big ORDER BY 0x2 LIMIT 9
        SELECT sum("a b"), count(DISTINCT [select]), sum(true), "no column" FROM "odd ""name"
        SELECT sum("a b"), count(DISTINCT [select]), sum(true) FROM main."odd ""name" WHERE false OR 1
        SELECT 5 AS five, count(*) FROM big GROUP BY five ORDER BY -five, 1 + 1
        SELECT 0 AND count(*), count(*) IN () FROM big
        SELECT v FROM big ORDER BY v LIMIT '2' OFFSET -1
        SELECT v FROM big ORDER BY v LIMIT 9223372036854775807 OFFSET 9223372036854775807
        SELECT v FROM big LIMIT 'many'
        SELECT abs(-v - 1) FROM big
        SELECT count(*) FROM 'big', json_each('[1,2]') WHERE 1 IN big
        SELECT sum(c1), sum(c1 || char(0) || 'x'), sum(c1 || 'e'), sum(c1 || 'e1 '), sum('.') FROM trawl_partials
        SELECT v FROM big ORDER BY v LIMIT 1, 2
        SELECT count(*) FROM big WHERE date('now') > '2001' AND current_timestamp = datetime()
        SELECT count(*) FROM (SELECT 1 FROM big) WHERE EXISTS (SELECT * FROM trawl_partials)
        SELECT (SELECT max(big.v)) FROM big
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5) SELECT sum(i) FROM n
        VALUES (1, 'it''s'), (9e999, x'00')
        SELECT json_array(max(json(v))), json_array(max(json_array(v))) FROM big
        SELECT date('2001-01-01') current_date, 1 current_time FROM big
        WITH pragma_x AS (SELECT 1) SELECT count(*) FROM pragma_x
        SELECT nonesuch FROM big
        SELECT * FROM nonesuch
        SELECT v FROM big WHERE count(*) > 1
        SELEC 1
        SELECT 'open"#;
    for sql in statements.trim().lines() {
        (0..=3).for_each(|combined| assert_agrees(&fleet, &whole, sql.trim(), combined, "fixed"));
    }
}

#[test]
fn a_kept_plan_gives_the_answer_for_its_new_values() {
    let mut generator = Generator(Random::seed_from_u64(3));
    let inserts: Vec<String> = (0..100).map(|id| generator.insert(id)).collect();
    let (mut fleet, whole) = scatter(TABLES, &inserts, 2, |at| at % 2);
    let (plans, mut reused) = (Plans::new(std::mem::take(&mut fleet.schema)), 0);
    for template in (0..300).map(|_| generator.query()) {
        for digit in ["1", "2", "3"] {
            let (head, filter) = template.split_once(" WHERE ").unwrap_or((&template, "1"));
            let sql = format!("{head} WHERE t.n < 1{digit} AND t.r BETWEEN -9 AND 1{digit}.5 AND {filter}");
            let Ok((_, expected)) = reference(&whole, &sql) else { continue };
            let kept = plans.prepare_at_once(&sql, &Params::default(), &deadline()).inspect(|_| reused += 1);
            let mut query =
                kept.unwrap_or_else(|| plans.prepare(&sql, &Params::default(), &deadline()).unwrap());
            let [mut rows, mut expected] =
                [fleet.run_again(&mut query, 1).unwrap(), expected].map(|rows| lines(&rows));
            rows.sort();
            expected.sort();
            assert_eq!(rows, expected, "{sql}");
            plans.keep(query);
        }
    }
    assert!(reused > 50, "{reused}");
    for count in [1, 3] {
        let params = Params::Positional(vec![Value::Integer(count)]);
        let mut query = plans.prepare("SELECT id FROM t ORDER BY id LIMIT ?", &params, &deadline()).unwrap();
        assert_eq!(fleet.run_again(&mut query, 1).unwrap().len() as i64, count);
        plans.keep(query);
    }
}

#[test]
fn groups_past_the_memory_budget_spill_and_are_merged_again() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(k); WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 5999)
                              INSERT INTO t SELECT i % 3000 FROM n",
    ]);
    let query = fleet.plan("SELECT DISTINCT count(*) FROM t GROUP BY k || zeroblob(8000)").unwrap();
    let partials = scan_of(&fleet.owners[0], query.plan().scan().unwrap()).unwrap();
    assert!(partials.batches().map(|batch| batch.unwrap().rows.iter().count()).sum::<usize>() > 3000);
    assert_eq!(lines(&fleet.run(query, 0).unwrap()), ["2"]);
}

#[test]
fn a_sum_overflows_only_if_the_whole_does() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(v); INSERT INTO t VALUES (9223372036854775807), (9223372036854775807)",
        "CREATE TABLE t(v); INSERT INTO t VALUES (-9223372036854775807)",
    ]);
    assert_eq!(lines(&fleet.ask("SELECT sum(v) FROM t").unwrap()), ["9223372036854775807"]);
}

#[test]
fn mathematical_functions_give_sqlites_documented_results() {
    let sql = "SELECT floor(-1.5), ceil(3), sqrt('16'), sqrt(-1), ln(0), log(100), log(2, 64), pow(2, 10), mod(7, 2), exp('x')";
    let answer = Fleet::new(&[""]).ask(sql).unwrap();
    assert_eq!(lines(&answer), ["-2.0 3 4.0 NULL NULL 2.0 6.0 1024.0 1.0 NULL"]);
}
