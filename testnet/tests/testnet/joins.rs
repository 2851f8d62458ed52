//! Plans of several stages, while owners commit and fail between them.

use trawl_testnet::sim::joins::{self, Report, Setup};

use crate::OVERLAYS;

#[test]
fn an_owner_is_in_every_stage_with_one_state_or_in_none() {
    let mut report = Report::default();
    for seed in 0..10 {
        let setup = Setup { overlay: OVERLAYS[seed as usize % 2], peers: 5, seed };
        joins::run(setup, &mut report).unwrap_or_else(|fault| panic!("seed {seed}: {fault:#}"));
    }
    assert!(report.dropped_midway > 3 && report.held_snapshots > 20, "{report:?}");
}
