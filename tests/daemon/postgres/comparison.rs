//! The port beside a real PostgreSQL that has the same rows.

use trawl_testnet::launch::Postgres;

use super::address;
use crate::harness::{network, python, stdout};

const TABLE: &str =
    "CREATE TABLE t(id BIGINT PRIMARY KEY, total DECIMAL(10,2), paid BOOLEAN, day DATE, sold_at TIMESTAMP,
    seen_at TIMESTAMPTZ, opens TIME, weight DOUBLE PRECISION, note TEXT)";
const ROWS: [&str; 2] = [
    "(1, 91, true, '2024-03-01', '2024-03-01 23:59:59', '2024-03-01T22:30:00.000Z', '08:00:00', 0.5, '007'),
     (2, 34.75, false, '2024-03-02', '2024-03-02 00:00:00', '2024-03-02T00:00:00.000Z', '08:30:00', 2, 'true'),
     (3, 9.5, true, '2024-03-02', '2024-03-02 10:15:00.5', '2024-03-02T10:15:00.500Z', '09:00:00', 10, '2024-03-02 +00')",
    "(4, 100, false, '2024-03-03', '2024-03-03 00:00:00', '2024-03-03T00:00:00.000Z', '10:00:00', 1.25, '7'),
     (5, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'Gift é')",
];

/// Runs one function of the script.
fn compare(part: &str) {
    let inserts = ROWS.map(|rows| format!("INSERT INTO t VALUES {rows}"));
    let peers = network(&inserts.each_ref().map(|insert| format!("{TABLE}; {insert}")));
    let folder = tempfile::tempdir().unwrap();
    let postgres = Postgres::start(None, folder.path(), "timezone=UTC").unwrap();
    postgres.execute(&format!("{TABLE}; {}", inserts.join("; "))).unwrap();
    let mut script = python("psycopg", "postgres_comparison.py");
    let patient = address(&peers[0]) + "?options=-c%20trawl.timeout%3D1min";
    stdout(&script.args([part, &patient, &postgres.url()]).output().unwrap());
}

#[test]
fn parameters_without_a_type_take_that_of_their_place() {
    compare("parameters");
}

#[test]
fn what_means_something_else_in_postgresql_raises_a_warning() {
    compare("warnings");
}

#[test]
fn text_is_converted_exactly_or_refused() {
    compare("encodings");
}

#[test]
fn read_only_transactions_and_settings_end_as_in_postgresql() {
    compare("transactions");
}
