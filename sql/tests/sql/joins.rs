//! Joins and subqueries, in every way that they can be run.

use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use trawl_model::{Random, Value};
use trawl_sql::{Database, Error, KeyColumn, Options, OwnerKey, Params, Purpose, Query, Strategy};

use crate::fleet::{Fleet, Table, deadline, lines, permit, read, reference};
use crate::generate_joins::{COLUMNS, Generator, KEYED, TABLES};

const STRATEGIES: [Strategy; 6] = [
    Strategy::ByCost,
    Strategy::Broadcast,
    Strategy::Semijoin,
    Strategy::Separate,
    Strategy::OneStage,
    Strategy::Gather,
];
const STATEMENTS_PER_SEED: usize = 100;

fn with_key(mut fleet: Fleet, columns: &[(&str, &str)]) -> Fleet {
    let column =
        |(table, column): &(&str, &str)| KeyColumn { table: table.to_string(), column: column.to_string() };
    fleet.schema = std::mem::take(&mut fleet.schema)
        .with_keys([OwnerKey { columns: columns.iter().map(column).collect() }]);
    fleet
}

/// One owner stays empty, and may lack tables. `c` is often all on one owner, and `d` may have no rows at all.
fn random_fleet(generator: &mut Generator) -> (Fleet, Connection) {
    let (owners, key_may_be_null) = (generator.random.random_range(1..5), generator.random.random_bool(0.4));
    let (whole, mut scripts) = (Connection::open_in_memory().unwrap(), vec![String::new(); owners + 1]);
    for (at, table) in TABLES.into_iter().enumerate() {
        whole.execute_batch(&format!("CREATE TABLE {table}({COLUMNS}, _peer TEXT, kp TEXT)")).unwrap();
        let sharing = owners + usize::from(generator.random.random_bool(0.5));
        scripts[..sharing]
            .iter_mut()
            .for_each(|script| *script += &format!("CREATE TABLE {table}({COLUMNS});"));
        let only = (at >= 2 && generator.random.random_bool(0.7))
            .then(|| generator.random.random_range(0..owners.min(2)));
        for id in 0..if table == "d" {
            generator.random.random_range(0..3)
        } else {
            generator.random.random_range(8..20)
        } {
            let (row, owner) = (
                generator.row(id, key_may_be_null),
                only.unwrap_or_else(|| generator.random.random_range(0..owners)),
            );
            scripts[owner] += &format!("INSERT INTO {table} VALUES ({row});");
            whole.execute_batch(&format!("INSERT INTO {table} VALUES ({row}, 'p{owner}', NULL)")).unwrap();
        }
        whole.execute_batch(&format!("UPDATE {table} SET kp = _peer || '/' || k")).unwrap();
    }
    let fleet = Fleet::new(&scripts);
    (if generator.has_key { with_key(fleet, &KEYED.map(|table| (table, "k"))) } else { fleet }, whole)
}

pub(crate) fn comparable(mut rows: Table, is_loose: bool, is_ordered: bool) -> Vec<String> {
    for value in rows.iter_mut().flatten().filter(|_| is_loose) {
        match value {
            Value::Integer(integer) => *value = Value::Real(*integer as f64),
            Value::Text(text) => text.make_ascii_lowercase(),
            _ => {}
        }
    }
    let mut lines = lines(&rows);
    lines.sort_by(|a, b| if is_ordered { std::cmp::Ordering::Equal } else { a.cmp(b) });
    lines
}

/// `TRAWL_SEEDS` runs more than the few that CI does, or a range such as `7..8`.
#[test]
fn random_joins_agree_with_one_database_by_every_strategy() {
    let seeds = std::env::var("TRAWL_SEEDS").unwrap_or_else(|_| "8".to_owned());
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    let (mut staged, mut all, mut failures) = (0, 0, Vec::new());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let mut generator = Generator::new(Random::seed_from_u64(seed), seed % 4 != 0);
        let (fleet, whole) = random_fleet(&mut generator);
        for statement in (0..STATEMENTS_PER_SEED).map(|_| generator.statement()) {
            let comparable = |rows| comparable(rows, statement.is_loose, statement.is_ordered);
            let wanted = reference(&whole, &statement.theirs)
                .unwrap_or_else(|error| panic!("{}: {error}", statement.theirs));
            let wanted = comparable(wanted.1);
            for strategy in STRATEGIES {
                let run = |strategy| {
                    let query = fleet.plan_with(&statement.ours, strategy)?;
                    Ok((query.plan().is_staged(), fleet.run(query, seed as usize % 3)?))
                };
                // The coordinator would gather after any error, which here must not hide one.
                let answer = run(strategy).or_else(|error: Error| {
                    if error.to_string().ends_with("cannot be stored") {
                        run(Strategy::Gather)
                    } else {
                        Err(error)
                    }
                });
                (staged, all) = (staged + usize::from(matches!(answer, Ok((true, _)))), all + 1);
                match answer.map(|(_, rows)| comparable(rows)) {
                    Ok(rows) if rows == wanted => continue,
                    got => failures.push((
                        statement.ours.len(),
                        format!("seed {seed}, {strategy:?}: {}\n{got:?}\nwanted {wanted:?}", statement.ours),
                    )),
                }
                break;
            }
        }
    }
    failures.sort();
    let shortest: Vec<&str> =
        failures.iter().take(6).map(|(_, failure)| &failure[..failure.len().min(1500)]).collect();
    assert!(failures.is_empty(), "{} failed, such as\n\n{}", failures.len(), shortest.join("\n\n"));
    println!("{all} answers agree, {staged} of them from plans of stages");
    assert!(2 * staged > all, "only {staged} of {all} plans have stages");
}

const SHOP: &str = "CREATE TABLE sales(id INTEGER PRIMARY KEY, customer INTEGER, total INTEGER);
    CREATE TABLE lines(sale INTEGER, qty INTEGER); CREATE TABLE customers(id INTEGER PRIMARY KEY, city TEXT);
    CREATE TABLE n AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000) SELECT i FROM n;";

/// The first owner has the customers, and three have sales with the same ids.
fn chain() -> Fleet {
    let office = format!("{SHOP} INSERT INTO customers SELECT i, 'city' || (i % 50) FROM n WHERE i <= 1000");
    let shop = format!(
        "{SHOP} INSERT INTO sales SELECT i, 1 + i % 1000, i % 10 FROM n; INSERT INTO lines SELECT i, 1 FROM n UNION ALL SELECT i, 2 FROM n"
    );
    Fleet::new(&[&office, &shop, &shop, &shop])
}

/// The answer, and the rows that have come to the coordinator after the statistics.
fn measured(fleet: &Fleet, sql: &str) -> (Vec<String>, u64) {
    let options = Options { purpose: Purpose::Analyze, ..Options::default() };
    let mut query =
        Query::prepare_with(sql, &Params::default(), &fleet.schema, &deadline(), options).unwrap();
    let samples = usize::from(query.plan().stage().is_some_and(|stage| stage.is_one_of_several));
    let rows = fleet.run_again(&mut query, 0).unwrap();
    (lines(&rows), query.analysis().unwrap().received[samples..].iter().sum())
}

#[test]
fn few_rows_travel() {
    let fleet = with_key(chain(), &[("sales", "id"), ("lines", "sale")]);
    for (sql, answer, most_rows) in [
        ("SELECT sum(qty) FROM sales JOIN lines ON sale = id", "36000", 4),
        ("SELECT count(DISTINCT sale) FROM lines", "12000", 4),
        ("SELECT max(n) FROM (SELECT sum(qty) AS n FROM lines GROUP BY sale)", "3", 3),
        ("SELECT count(*) FROM sales WHERE id NOT IN (SELECT sale FROM lines WHERE qty > 2)", "12000", 3),
        (
            "SELECT max(r) FROM (SELECT rank() OVER (PARTITION BY _peer ORDER BY total) AS r FROM sales)",
            "3601",
            4,
        ),
        ("SELECT count(*) FROM customers a JOIN customers b ON a.city = b.city", "20000", 1),
        ("SELECT count(*) FROM sales WHERE total > (SELECT avg(total) FROM sales)", "6000", 6),
        ("SELECT sum(total) FROM sales JOIN customers c ON c.id = customer WHERE city = 'city7'", "1440", 80),
        (
            "SELECT count(*) FROM customers c WHERE city = 'city7' AND 12 = (SELECT count(*) FROM sales WHERE customer = c.id)",
            "20",
            80,
        ),
        ("SELECT count(s.id) FROM customers c LEFT JOIN sales s ON customer = c.id", "12000", 4000),
    ] {
        let (rows, moved) = measured(&fleet, sql);
        assert!(rows == [answer] && moved <= most_rows, "{sql}: {rows:?} from {moved} rows");
    }
}

#[test]
fn only_a_join_on_ids_that_repeat_across_owners_warns() {
    let fleet = chain();
    for (condition, warns) in [
        ("sales s JOIN lines l ON l.sale = s.id", true),
        ("sales WHERE id IN (SELECT sale FROM lines)", true),
        ("sales s JOIN lines l ON l.sale = s.id AND l._peer = s._peer", false),
        ("sales s JOIN sales t ON s.id = t.id AND s._peer < t._peer", false),
        ("sales s JOIN (SELECT sale, sum(qty) FROM lines GROUP BY 1) l ON l.sale IS s.id", true),
        (
            "sales s JOIN (SELECT _peer AS p, sale FROM lines LIMIT 9) l ON l.sale = s.id AND p = s._peer",
            false,
        ),
        ("sales s JOIN customers c ON c.id = s.customer", false),
    ] {
        let mut query = fleet.plan(&format!("SELECT count(*) FROM {condition}")).unwrap();
        fleet.run_again(&mut query, 0).unwrap();
        assert_eq!(
            query.plan().warnings(&fleet.schema).iter().any(|warning| warning.contains("key add")),
            warns,
            "{condition}"
        );
    }
}

#[test]
fn a_key_holds_in_every_construct_or_the_statement_is_refused() {
    let shop =
        "CREATE TABLE part(id INTEGER, parent INTEGER); INSERT INTO part VALUES (1, NULL), (2, 1), (3, 2);
                CREATE TABLE stock(id INTEGER, n INTEGER); INSERT INTO stock VALUES (1, 5), (NULL, 7)";
    let fleet = with_key(Fleet::new(&[shop, shop]), &[("part", "id"), ("part", "parent"), ("stock", "id")]);
    for (sql, answer) in [
        ("SELECT count(*) FROM part JOIN stock USING (id)", "2"),
        ("SELECT count(*) FROM part NATURAL JOIN stock", "2"),
        ("SELECT count(*) FROM part WHERE (SELECT id FROM part ORDER BY random() LIMIT 1) = id", "1"),
        (
            "SELECT count(*) FROM part WHERE (id, 5) = (SELECT id, n FROM stock WHERE n = 5 LIMIT (SELECT 1))",
            "1",
        ),
        ("SELECT count(*) FROM part JOIN (SELECT (SELECT id FROM stock WHERE n = 5) AS k) ON id = k", "1"),
        ("SELECT count(*) FROM (SELECT DISTINCT id FROM part UNION ALL SELECT 0)", "7"),
        ("SELECT count(*) FROM (SELECT id FROM part UNION SELECT id FROM stock UNION ALL SELECT 0)", "8"),
        ("SELECT count(*) FROM (SELECT id FROM stock GROUP BY id)", "3"),
        ("SELECT count(*) FROM part WHERE id NOT IN (SELECT id FROM stock WHERE _peer = 'p0')", "0"),
        ("SELECT count(*) FROM part WHERE id = (SELECT id FROM stock WHERE n = 5 ORDER BY _peer)", "1"),
        ("SELECT count(*) FROM part a, part b WHERE a.id IN (b.parent, 3)", "16"),
        ("SELECT count(*) FROM part a JOIN part b ON a.id + 0 = b.parent", "8"),
        ("SELECT count(*) FROM (SELECT id, count(*) FROM part GROUP BY ROLLUP(id))", "7"),
        (
            "SELECT count(*) FROM part, json_each('[1, 2]') WHERE value = part.id AND part.id IN (SELECT id FROM stock)",
            "2",
        ),
        (
            "WITH RECURSIVE below(id) AS (SELECT id FROM part WHERE parent IS NULL UNION ALL \
             SELECT part.id FROM part JOIN below ON part.parent = below.id) SELECT count(*) FROM below",
            "6",
        ),
    ] {
        for strategy in STRATEGIES {
            let rows = fleet.plan_with(sql, strategy).and_then(|query| fleet.run(query, 0));
            assert_eq!(rows.map(|rows| lines(&rows)), Ok(vec![answer.to_owned()]), "{strategy:?}: {sql}");
        }
    }
    for sql in ["SELECT sum(DISTINCT id) FROM part", "SELECT id FROM part FULL JOIN stock USING (id)"] {
        assert!(fleet.ask(sql).is_err_and(|error| error.to_string().contains("owner key")), "{sql}");
    }
}

#[test]
fn owners_that_declare_a_table_differently_or_lack_it_still_join() {
    let fleet = Fleet::new(&[
        "CREATE TABLE a(k INTEGER); CREATE TABLE b(k INTEGER, v TEXT); INSERT INTO a VALUES (1); INSERT INTO b VALUES (1, 'x')",
        "CREATE TABLE a(k INTEGER); INSERT INTO a VALUES (2)",
        "CREATE TABLE a(k TEXT); CREATE TABLE b(k INTEGER); INSERT INTO a VALUES ('03'); INSERT INTO b VALUES (3)",
    ]);
    let sql = "SELECT a.k, b.k, v FROM a LEFT JOIN b ON a.k = b.k AND a._peer = b._peer ORDER BY 1";
    assert_eq!(lines(&fleet.ask(sql).unwrap()), ["1 1 'x'", "2 NULL NULL", "3 3 NULL"]);
}

#[test]
fn stages_share_a_snapshot_in_wal_mode_and_hold_no_lock_otherwise() {
    for (mode, is_held) in [("WAL", true), ("DELETE", false)] {
        let fleet = Fleet::new(&["CREATE TABLE t(a)"]);
        fleet.owners[0].close();
        let program = Connection::open(fleet.path(0)).unwrap();
        program
            .execute_batch(&format!(
                "PRAGMA journal_mode = {mode}; PRAGMA busy_timeout = 0; INSERT INTO t VALUES (1)"
            ))
            .unwrap();
        let (owner, query) = (
            Database::open(&fleet.path(0), "p0", &["t".to_owned()]).unwrap(),
            fleet.plan("SELECT a FROM t").unwrap(),
        );
        let stage = || {
            let scan = query.plan().scan().unwrap();
            let (rows, _, snapshot) =
                owner.scan_stage((1, 1), scan, &permit(&owner, scan), &deadline()).unwrap();
            (read(&[rows]).len(), snapshot)
        };
        let first = stage();
        assert_eq!((first.0, first.1.is_held, stage()), (1, is_held, first));
        program.execute_batch("INSERT INTO t VALUES (2)").unwrap();
        assert_eq!((stage().0 == 1, stage() == first), (is_held, is_held));
        owner.release_snapshot((1, 1));
        assert!(stage().0 == 2 && stage().1.id != first.1.id);
    }
}

/// Each would take hours if it read a whole table for each row.
#[test]
fn gathered_tables_get_the_indexes_that_their_lookups_need() {
    let owner = |at: usize| {
        format!(
            "CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT {at} UNION ALL SELECT i + 2 FROM n WHERE i < 119998)
             SELECT i, i % 3 AS g, 'K' || i AS code FROM n"
        )
    };
    let fleet = Fleet::new(&[owner(0), owner(1)]);
    for (condition, answer) in [
        ("t a WHERE a.i - 3 = (SELECT max(b.i) FROM t b WHERE b.g = a.g AND b.i < a.i)", "119997"),
        ("t a WHERE code = (SELECT code FROM t b WHERE b.g = a.g ORDER BY i DESC LIMIT 1)", "3"),
        ("t a JOIN t b ON lower(a.code) = lower(b.code)", "120000"),
        ("t a JOIN t b ON a.i IN (b.i - 1, b.i + 1)", "239998"),
        ("t a JOIN t b ON b.i BETWEEN a.i AND a.i + 1", "239999"),
        ("t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.i = a.i + 1 OR b.code = a.code || '0')", "119999"),
    ] {
        assert_eq!(
            lines(&fleet.ask(&format!("SELECT count(*) FROM {condition}")).unwrap()),
            [answer],
            "{condition}"
        );
    }
    let gathered = fleet.plan_with(
        "SELECT count(*) FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.code = a.code)",
        Strategy::Gather,
    );
    assert_eq!(lines(&fleet.run(gathered.unwrap(), 0).unwrap()), ["120000"]);
}

#[test]
fn a_common_table_is_computed_once_however_often_it_is_read() {
    let fleet = chain();
    let sql = "WITH c AS (SELECT _peer AS p, id, total FROM sales LIMIT 3) SELECT count(b.total) FROM c a JOIN c b USING (p, id)";
    // The statistics, and three rows from each shop.
    assert_eq!(measured(&fleet, sql), (vec!["3".to_owned()], 9));
}

#[test]
fn statements_that_sqlite_reads_in_its_own_way_keep_their_meaning() {
    let fleet = chain();
    for (sql, answer) in [
        (
            "SELECT sum((SELECT sum(k * c.id) FROM (SELECT 1 AS k FROM sales WHERE id = 1))) FROM customers c WHERE id < 3",
            "9",
        ),
        (
            "WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r) SELECT city FROM r CROSS JOIN customers ON id = i LIMIT 1",
            "'city1'",
        ),
        (
            "SELECT count(*) FROM (SELECT 1 FROM (SELECT a.id FROM sales a, lines b UNION ALL SELECT 1) CROSS JOIN customers LIMIT 5)",
            "5",
        ),
    ] {
        assert_eq!(lines(&fleet.ask(sql).unwrap()), [answer], "{sql}");
    }
}

#[test]
fn a_shared_view_joins_like_a_table() {
    let shop = "CREATE TABLE private(k INTEGER, v TEXT); INSERT INTO private VALUES (1, 'a'), (2, 'b');
                CREATE VIEW shown AS SELECT k FROM private WHERE v = 'a'; CREATE TABLE t(k INTEGER); INSERT INTO t VALUES (1), (2)";
    let fleet = Fleet::new(&[shop, shop]);
    for (condition, answer) in [("", "4"), ("AND t._peer = shown._peer", "2")] {
        for strategy in STRATEGIES {
            let query = fleet.plan_with(
                &format!("SELECT count(*) FROM t JOIN shown ON t.k = shown.k {condition}"),
                strategy,
            );
            assert_eq!(lines(&fleet.run(query.unwrap(), 0).unwrap()), [answer], "{strategy:?}");
        }
    }
}

#[test]
fn an_owner_that_lacks_a_joined_table_reads_it_as_empty() {
    let fleet =
        Fleet::new(&["CREATE TABLE a(k); CREATE TABLE b(k)", "CREATE TABLE b(k); INSERT INTO b VALUES (1)"]);
    let sql = "SELECT count(*) FROM b LEFT JOIN a ON a._peer = b._peer LEFT JOIN a c ON c._peer = b._peer";
    assert_eq!(lines(&fleet.ask(sql).unwrap()), ["1"]);
}

#[test]
fn only_a_range_that_turns_out_wide_is_marked_so_for_the_owners() {
    let fleet = chain();
    for (bound, is_wide) in [("avg(id)", true), ("max(id) - 10", false)] {
        let mut query = fleet
            .plan(&format!("SELECT count(*) FROM sales WHERE id > (SELECT {bound} FROM sales)"))
            .unwrap();
        fleet.run_again(&mut query, 0).unwrap();
        assert_eq!(
            query.plan().explain("", "").iter().any(|step| step.action.contains("likelihood")),
            is_wide,
            "{bound}"
        );
    }
}
