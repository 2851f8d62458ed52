//! A statement has one clock and one time zone: the coordinator's.

use std::time::Duration;

use trawl_model::Value;
use trawl_sql::{Params, Plans, Projection, Query, ViewId};

use crate::fleet::{Fleet, deadline, lines};

const OWNER: &str = "CREATE TABLE t(a TEXT); INSERT INTO t VALUES ('now')";

#[test]
fn every_way_to_read_the_clock_gives_the_time_of_planning() {
    let (fleet, now) = (Fleet::new(&[OWNER, OWNER]), Params::Positional(vec![Value::text("now")]));
    for time in
        ["'subsec'", "'SUBSECOND'", "a, 'subsec'", "?1, 'subsec'", "lower('NOW'), 'subsec'", "('subsec')"]
    {
        let sql = format!("SELECT DISTINCT unixepoch({time}) - unixepoch('now', 'subsec'), ?1 FROM t");
        let query = Query::prepare(&sql, &now, &fleet.schema, &deadline()).unwrap();
        std::thread::sleep(Duration::from_millis(5));
        assert_eq!(lines(&fleet.run(query, 0).unwrap()), ["0.0 'now'"], "{sql}");
    }
}

#[test]
fn a_kept_plan_reads_the_clock_again_and_keeps_a_time_zone_from_the_owners() {
    let mut fleet = Fleet::new(&[OWNER]);
    let plans = Plans::new(std::mem::take(&mut fleet.schema));
    let ask = |modifier: &str| {
        let params = Params::Positional(vec![Value::text(modifier)]);
        let mut query = plans.prepare("SELECT max(julianday(a, ?)) FROM t", &params, &deadline()).unwrap();
        std::thread::sleep(Duration::from_millis(5));
        let outcome = (
            lines(&fleet.run_again(&mut query, 0).unwrap()),
            query.plan().explain("", "")[0].action.contains("julianday"),
        );
        plans.keep(query);
        outcome
    };
    let (first, second) = (ask("+1 day"), ask("+1 day"));
    assert!(first.0 < second.0 && second.1 && !ask("localtime").1, "{first:?} {second:?}");
}

#[test]
fn a_view_cannot_depend_on_the_clock() {
    let fleet = Fleet::new(&[OWNER]);
    for time in ["unixepoch('subsec')", "date(coalesce(a, 'now'))"] {
        let sql = format!("SELECT a FROM t WHERE a < {time}");
        let refusal = Projection::define(ViewId(1), "v", &sql, &fleet.schema, &deadline()).unwrap_err();
        assert!(refusal.to_string().contains("the clock"), "{refusal}");
    }
}
