//! Views under faults, and their predicted cost against the measured.

use std::time::Duration;

use rand::SeedableRng;
use trawl_model::Random;
use trawl_node::Traffic;
use trawl_testnet::sim::churn::{self, Setup};
use trawl_testnet::sim::views::{self, Configuration};
use trawl_testnet::sim::{Network, routing};

use crate::churn::FAULTY;
use crate::{OVERLAYS, cases};

#[test]
fn no_fault_makes_a_replica_read_wrong_and_all_copies_catch_up() {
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
fn an_offline_owners_copies_outlast_all_their_first_holders() {
    for case in cases().take(4) {
        let (mut network, _) = case.grown(8);
        network.add_view(0, false).unwrap();
        network.run_for(Duration::from_secs(10));
        let owner = network.id(0);
        let holders = |network: &Network| -> Vec<usize> {
            let holds = |peer: &usize| {
                network
                    .node(*peer)
                    .unwrap()
                    .views()
                    .copies()
                    .any(|(id, copy)| id.owner == owner && copy.is_whole())
            };
            network.running().filter(holds).collect()
        };
        let first = holders(&network);
        assert_eq!(first.len(), 4, "{case}");
        for peer in first {
            network.kill(peer);
            network.run_for(Duration::from_secs(30));
        }
        assert_eq!(holders(&network).len(), 3, "{case}");
    }
}

#[test]
fn a_central_store_takes_in_no_more_than_its_cap() {
    let sent_with = |inbound_cap| {
        let mut network = Network::new(OVERLAYS[0], 1);
        (network.view_limits.inbound_cap, network.view_limits.page_bytes) = (inbound_cap, 1);
        routing::grow(&mut network, 6, &mut Random::seed_from_u64(1)).unwrap();
        network.add_view(0, true).unwrap();
        network.run_for(Duration::from_secs(10));
        (network.traffic(Traffic::View).1, network.audit_views().is_ok())
    };
    let (free, capped) = (sent_with(1 << 20), sent_with(300));
    assert!(free.1 && !capped.1 && capped.0 < 3000 && free.0 > 2 * capped.0, "{free:?}, {capped:?}");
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
