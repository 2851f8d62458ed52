//! Views under faults, and their predicted cost against the measured.

use trawl_testnet::sim::Plant;
use trawl_testnet::sim::churn::{self, Setup};
use trawl_testnet::sim::views::{self, Configuration};

use crate::cases;
use crate::churn::FAULTY;

#[test]
fn no_fault_makes_a_copy_speak_wrongly_and_all_copies_catch_up() {
    let mut stale = 0;
    for case in cases() {
        let report = churn::run(
            Setup { overlay: case.overlay, peers: case.pick([3, 6, 10]), views: true, ..FAULTY },
            [case.seed],
        );
        assert!(report.faults.is_empty(), "{case}: {:?}", report.faults);
        stale += report.owners_stale;
    }
    assert!(stale > 100, "{stale}");
}

#[test]
fn the_oracle_catches_a_copy_that_is_older_than_it_says() {
    let report = churn::run(Setup { views: true, plant: Some(Plant::LaggingCopy), ..FAULTY }, 0..2);
    assert!(report.wrong_answers > 0 && report.faults[0].contains("rows in the answer"), "{report:?}");
}

#[test]
fn predictions_come_true_and_caps_hold() {
    let runs = [(0, Some(1000)), (0, Some(1)), (3, Some(1000))].map(|(copies, cap_kbps)| Configuration {
        view: 1,
        copies,
        cap_kbps,
    });
    let report = views::run(32, 1, &runs, |_| {}).unwrap();
    assert!(report.bandwidth_error < 0.25 && report.availability_error < 0.06, "seed 1: {report:#?}");
    let [_, capped, replicated] = &report.runs[..] else { unreachable!() };
    assert!(
        (0.9..=1.0).contains(&capped.cap_used) && capped.measured.availability[0] < 0.6,
        "seed 1: {capped:?}"
    );
    assert!(
        replicated.measured.availability[0] > 0.97 && replicated.availability_without < 0.93,
        "seed 1: {replicated:?}"
    );
}
