//! Many groups: the greatest of them, and counts of distinct values.

use rand::{RngExt, SeedableRng};
use trawl_model::Random;
use trawl_sql::{Options, Params, Purpose, Query};

use crate::differential::scatter;
use crate::fleet::{Fleet, deadline, lines, reference};

const TABLES: &str = "CREATE TABLE t(k INTEGER, v); CREATE TABLE u(k INTEGER)";
const ROWS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 6000)";

#[test]
fn threshold_rounds_find_the_greatest_groups_exactly() {
    let (mut in_two_rounds, mut with_few_rows) = (0, 0);
    for seed in 0..12 {
        let mut random = Random::seed_from_u64(seed);
        // Mostly small values, and a few great ones. Some owners' may cancel another's, or be NULL.
        let insert = |_| {
            let (step, great) = (random.random_range(1..4), random.random_range(1..3) * 150);
            let odd = ["1000 + i % 7", "1000", "100000.0 / i", "-5000", "NULL"]
                [random.random_range(0..3 + seed as usize % 3)];
            format!(
                "{ROWS} INSERT INTO t SELECT i * {step} % 7000, iif(i % {great} = 0, {odd}, iif(i % 9, i % 40 * 0.25, NULL)) FROM n; \
                 {ROWS} INSERT INTO u SELECT i FROM n"
            )
        };
        let inserts: Vec<String> = (0..4).map(insert).collect();
        let (fleet, whole) = scatter(TABLES, &inserts, 4, |at| at);
        for (from, limit) in
            [("t", "5"), ("t", "3 OFFSET 9"), ("t", "500"), ("(SELECT * FROM t WHERE k > 3)", "5")]
        {
            let sql = format!(
                "SELECT k, round(sum(v), 3), count(*), max(v) FROM {from} GROUP BY k ORDER BY sum(v) DESC, k LIMIT {limit}"
            );
            let options = Options { purpose: Purpose::Analyze, ..Options::default() };
            let mut query =
                Query::prepare_with(&sql, &Params::default(), &fleet.schema, &deadline(), options).unwrap();
            let rows = fleet.run_again(&mut query, seed as usize % 3).unwrap();
            assert_eq!(lines(&rows), lines(&reference(&whole, &sql).unwrap().1), "seed {seed}: {sql}");
            let received = &query.analysis().unwrap().received;
            in_two_rounds += usize::from(received.get(1).is_some_and(|rows| *rows > 0));
            with_few_rows += usize::from(received.iter().sum::<u64>() < 1000);
        }
    }
    assert!(in_two_rounds > 12 && with_few_rows > 6, "{in_two_rounds} {with_few_rows}");
}

#[test]
fn distinct_values_past_the_memory_budget_are_each_counted_once() {
    let owner = format!("{TABLES}; {ROWS} INSERT INTO t SELECT i % 2, iif(i > 10, i, NULL) FROM n");
    let sql = "SELECT k, count(DISTINCT v || zeroblob(8000)), count(*) FROM t GROUP BY k";
    assert_eq!(lines(&Fleet::new(&[&owner, &owner]).ask(sql).unwrap()), ["0 2995 6000", "1 2995 6000"]);
}

#[test]
fn many_groups_are_merged_in_partitions() {
    let owner =
        format!("{TABLES}; {ROWS} INSERT INTO t SELECT a.i * 10 + b.i, b.i FROM n a, n b WHERE b.i <= 10");
    let fleet = Fleet::new(&[&owner, &owner]);
    for (sql, answer) in [
        ("SELECT count(DISTINCT k), count(*) FROM t", &["60000 120000"][..]),
        ("SELECT DISTINCT count(*) FROM t GROUP BY k ORDER BY 1", &["2"]),
        ("SELECT k, sum(v) FROM t GROUP BY k ORDER BY 2 DESC, 1 DESC LIMIT 2", &["60010 20", "60000 20"]),
    ] {
        assert_eq!(lines(&fleet.ask(sql).unwrap()), answer, "{sql}");
    }
}
