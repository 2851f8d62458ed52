//! Histograms against true counts.

use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use trawl_model::{Random, Value};
use trawl_sql::{Analyzer, TableStats};

use crate::fleet::{Fleet, deadline, scan_of};
use crate::generate::{Generator, TABLES};

fn analyze(fleet: &Fleet, analyzer: &mut Analyzer) -> TableStats {
    analyzer
        .analyze(&fleet.owners[0], &deadline())
        .unwrap()
        .into_iter()
        .find(|stats| stats.table == "t")
        .unwrap()
}

/// The estimate, whether it took in the whole filter, and the truth.
fn judge(fleet: &Fleet, stats: &TableStats, filter: &str) -> (f64, bool, f64) {
    let sql = format!("SELECT count(*) FROM t WHERE {filter}");
    let selection = fleet.plan(&sql).unwrap().plan().scan().unwrap().selections()[0].clone();
    let share = selection
        .selectivity(|name| stats.histograms.iter().find(|(column, _)| column == name).map(|(_, h)| h));
    let Value::Integer(truth) = fleet.ask(&sql).unwrap()[0][0] else { panic!("not a count") };
    (share.unwrap() * stats.rows as f64, selection.is_whole_filter, truth as f64)
}

#[test]
fn a_range_with_a_twentieth_of_the_rows_is_within_a_tenth() {
    const SEED: u64 = 3;
    // More rows than are sampled; a skewed column, a text one, and one with a spike.
    let fleet = Fleet::new(&["CREATE TABLE t(id INTEGER, skewed REAL, day TEXT, spiked INTEGER);
        WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 149999) INSERT INTO t
        SELECT i, 1e6 / (1 + i * 7919 % 100003), date('2001-01-01', (i * 31 % 5000) || ' days'), iif(i % 3, i, 70000) FROM n"]);
    let (stats, file) = (analyze(&fleet, &mut Analyzer::default()), Connection::open(fleet.path(0)).unwrap());
    let mut random = Random::seed_from_u64(SEED);
    for column in ["id", "skewed", "day", "spiked"] {
        let mut sorted = file.prepare(&format!("SELECT quote({column}) FROM t ORDER BY {column}")).unwrap();
        let values: Vec<String> =
            sorted.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect();
        for _ in 0..12 {
            let low = random.random_range(0..values.len() - 7500);
            let filter = format!("{column} >= {} AND {} >= {column}", values[low], values[low + 7500]);
            let (estimate, is_whole, truth) = judge(&fleet, &stats, &filter);
            assert!(
                is_whole && (estimate / truth - 1.0).abs() <= 0.1,
                "seed {SEED}: {filter}: {estimate} for {truth}"
            );
        }
    }
    assert_eq!(judge(&fleet, &stats, "id IN (5, 77777)").0.round(), 3.0, "each is a row in 100,000 sampled");
}

#[test]
fn a_filter_on_one_column_with_few_values_is_counted_exactly() {
    let mut generator = Generator(Random::seed_from_u64(1));
    let inserts: Vec<String> = (0..300).map(|id| generator.insert(id)).collect();
    let fleet = Fleet::new(&[format!("{TABLES} {}", inserts.join(";"))]);
    let stats = analyze(&fleet, &mut Analyzer::default());
    let mut whole = 0;
    for column in ["g", "n", "r", "m", "c", "x"].into_iter().cycle().take(900) {
        let filter = generator.filter_on(column);
        let (estimate, is_whole, truth) = judge(&fleet, &stats, &filter);
        assert!(
            if is_whole { estimate.round() == truth } else { estimate.round() >= truth },
            "{filter}: {estimate} for {truth}"
        );
        whole += u32::from(is_whole);
    }
    assert!(whole > 300, "{whole}");
}

#[test]
fn a_count_replaces_the_estimate_only_if_it_counts_the_selected_rows() {
    let fleet = Fleet::new(&[
        "CREATE TABLE t(a INTEGER, b TEXT); INSERT INTO t VALUES (1, 'x'), (2, 'x'), (3, NULL), (4, 'y')",
    ]);
    for (sql, expected) in [
        ("SELECT sum(a), count(*) FROM t WHERE a > 1", Some(3)),
        ("SELECT count(*) FROM t WHERE a > 9", Some(0)),
        ("SELECT count(b) FROM t WHERE a > 1", None),
        ("SELECT count(*) FILTER (WHERE a = 2) FROM t WHERE a > 1", None),
        ("SELECT count(*) FROM t WHERE a > 1 AND b LIKE 'x'", None),
        ("SELECT count(*) FROM t GROUP BY b", None),
    ] {
        let query = fleet.plan(sql).unwrap();
        let scan = query.plan().scan().unwrap();
        let result: Vec<_> = scan_of(&fleet.owners[0], scan).unwrap().batches().map(Result::unwrap).collect();
        assert_eq!(scan.rows_counted(&result), expected, "{sql}");
    }
}

#[test]
fn changes_are_counted_without_touching_the_file() {
    let fleet = Fleet::new(&["CREATE TABLE t(id INTEGER PRIMARY KEY, a) WITHOUT ROWID;
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 9000) INSERT INTO t SELECT i, i FROM n"]);
    let (mut analyzer, program) = (Analyzer::default(), Connection::open(fleet.path(0)).unwrap());
    let mut after = |sql| {
        program.execute_batch(sql).unwrap();
        analyze(&fleet, &mut analyzer).changes
    };
    assert_eq!([after(""), after("")], [None, Some(0)]);
    assert_eq!(after("UPDATE t SET a = 0 WHERE id <= 3; INSERT INTO t VALUES (0, 0)"), Some(4));
    assert_eq!(after("DELETE FROM t WHERE id > 1000"), Some(8000));
    assert!(after("UPDATE t SET a = -a WHERE id > 500").is_some_and(|changes| changes.abs_diff(500) < 50));
}
