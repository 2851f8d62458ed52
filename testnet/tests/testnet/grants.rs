//! Restricted values, under faults.

use trawl_testnet::sim::InjectedBug;
use trawl_testnet::sim::grants::{self, Report, Setup};

use crate::{OVERLAYS, seeds};

fn setup(seed: u64, bug: Option<InjectedBug>) -> Setup {
    Setup { overlay: OVERLAYS[seed as usize % 2], peers: 8, seed, bug }
}

#[test]
fn no_value_reaches_a_peer_that_may_not_read_it_and_indexes_and_views_serve_those_that_may() {
    let mut report = Report::default();
    for seed in seeds() {
        grants::run(setup(seed, None), &mut report).unwrap_or_else(|fault| panic!("seed {seed}: {fault:#}"));
    }
    let Report {
        owners_denying, owners_filtering, restricted_owners_indexed, restricted_owners_stale, ..
    } = report;
    let counts = [owners_denying, owners_filtering, restricted_owners_indexed, restricted_owners_stale];
    assert!(counts.iter().all(|count| *count > 0), "{report:?}");
}

#[test]
fn a_planted_leak_is_caught() {
    let fault = grants::run(setup(0, Some(InjectedBug::TrustedRelay)), &mut Report::default()).unwrap_err();
    assert!(fault.to_string().starts_with("a leak"), "{fault:#}");
}
