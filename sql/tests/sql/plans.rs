//! What one stage pushes to the owners. The differential tests would still pass if nothing were.

use trawl_sql::Strategy;

use crate::fleet::Fleet;

fn on_owners(sql: &str) -> Vec<String> {
    let fleet = Fleet::new(&["CREATE TABLE t(id, g, n); CREATE TABLE u(id, w)"]);
    let steps =
        fleet.plan_with(sql, Strategy::OneStage).unwrap().plan().explain("every owner", "on the way back");
    steps
        .into_iter()
        .filter(|step| step.place == "every owner")
        .map(|step| step.action.replace('"', ""))
        .collect()
}

#[test]
fn owners_aggregate() {
    assert_eq!(
        on_owners(
            "SELECT g, avg(n), count(DISTINCT id) FROM t WHERE n > 1 GROUP BY g HAVING max(n) > 2 ORDER BY 2"
        ),
        ["SELECT trawl_group(g, n, id, n) FROM t WHERE n > 1"]
    );
    assert_eq!(on_owners("SELECT avg(n), max(n) FROM t"), ["SELECT trawl_partial_sum(n), max(n) FROM t"]);
    assert_eq!(
        on_owners("SELECT sum(n) FROM t WHERE n GROUP BY CUBE(g, id)"),
        ["SELECT trawl_group(g, id, n) FROM t WHERE n"]
    );
}

#[test]
fn owners_keep_only_their_best_rows() {
    assert_eq!(
        on_owners("SELECT id FROM t ORDER BY n DESC LIMIT 10 OFFSET 5"),
        ["SELECT id, n FROM t ORDER BY 2 DESC LIMIT 15"]
    );
    assert_eq!(on_owners("SELECT DISTINCT g FROM t LIMIT 3"), ["SELECT DISTINCT g FROM t LIMIT 3"]);
}

#[test]
fn a_join_gathers_only_the_rows_and_columns_it_needs() {
    assert_eq!(
        on_owners("SELECT sum(w) FROM t JOIN u ON t.id = u.id AND w < 9 WHERE n > 1 AND json(g) AND n < w"),
        ["SELECT id, g, n FROM t WHERE n > 1", "SELECT id, w FROM u WHERE w < 9"]
    );
    assert_eq!(
        on_owners("SELECT id FROM t WHERE n = 1 UNION SELECT id FROM t WHERE n = 2"),
        ["SELECT id, n FROM t WHERE (n = 1) OR (n = 2)"]
    );
}

#[test]
fn filters_that_would_change_an_outer_join_stay_with_the_coordinator() {
    assert_eq!(
        on_owners("SELECT count(*) FROM t LEFT JOIN u ON t.id = u.id AND n > 0 AND w > 0 WHERE u.id IS NULL"),
        ["SELECT id, n FROM t", "SELECT id, w FROM u WHERE w > 0"]
    );
}

#[test]
fn the_coordinators_time_zone_is_the_one_that_counts() {
    assert_eq!(
        on_owners("SELECT datetime(g, iif(n, 'LocalTime', '+0 days')) FROM t"),
        ["SELECT g, n FROM t"]
    );
}

#[test]
fn a_statement_without_tables_asks_nobody() {
    assert!(on_owners("SELECT 1 AS t, 2 AS u").is_empty());
}
