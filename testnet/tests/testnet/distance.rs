//! Peers that are far apart, behind relays, or on slow links.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use trawl_index::Policy;
use trawl_model::{Affinity, Column, Table};
use trawl_node::{MAX_DIRECT_COMBINED_OWNERS, Request, RequestId, Route, Traffic};
use trawl_sql::Scan;
use trawl_testnet::sim::churn::{self, Setup};
use trawl_testnet::sim::{Network, Question, Topology};

use crate::churn::FAULTY;
use crate::{Case, OVERLAYS, cases, seeds};

const STEP: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);
const PEERS: usize = 8;
const LAST: usize = PEERS - 1;

fn topology(milliseconds: u64, relayed_share: f64) -> Topology {
    Topology { round_trip: Duration::from_millis(milliseconds), relayed_share, slow_peer: None }
}

/// They join one after another. Each has a hundred values of its own.
fn shops(case: Case, topology: Topology) -> Network {
    let mut network = Network::new(case.overlay, case.seed);
    (network.topology, network.max_direct_combined_owners) = (Some(topology), MAX_DIRECT_COMBINED_OWNERS);
    for peer in 0..PEERS {
        network.add((peer > 0).then_some(0));
        network.set_rows(peer, (0..100).map(|value| 100 * peer as i64 + value).collect());
        let is_ready = |network: &Network| network.is_ready(peer).then_some(()).ok_or(());
        assert_eq!(network.run_until(STEP, 30 * SECOND, is_ready), Ok(()), "{case}: p{peer}");
    }
    network.run_for(10 * SECOND);
    network
}

fn finish(network: &mut Network, request: RequestId) {
    let has_ended = |network: &Network| network.request_stats(request).has_ended().then_some(()).ok_or(());
    assert_eq!(network.run_until(STEP, 60 * SECOND, has_ended), Ok(()));
}

struct Answered {
    time: Duration,
    route: Route,
    scans: usize,
    missing: Vec<String>,
}

fn ask(case: Case, network: &mut Network, coordinator: usize, range: Range<i64>) -> Answered {
    let question = Question::new(range).unwrap();
    let request = question.ask(network, coordinator);
    finish(network, request);
    let stats = network.request_stats(request);
    let account = stats.account.as_ref().unwrap();
    let missing = account.missing.iter().map(|missing| missing.name.clone()).collect();
    let answered =
        Answered { time: stats.duration(), route: account.route, scans: stats.scanned.len(), missing };
    network.judge(&question, request).unwrap().unwrap_or_else(|fault| panic!("{case}: {fault}"));
    answered
}

#[test]
fn every_answer_is_complete_and_takes_one_round_trip_to_each_owner_once_the_links_are_warm() {
    for case in cases() {
        for (milliseconds, relayed_share, legs) in
            [(100, 0.0, 1), (100, 1.0, 2), (600, 0.0, 1), (600, 1.0, 2)]
        {
            let mut network = shops(case, topology(milliseconds, relayed_share));
            // Each pair of peers has up to 40 ms of its own.
            let round_trip = Duration::from_millis(milliseconds + 45);
            for (coordinator, attempt) in
                [0, LAST].into_iter().flat_map(|peer| (0..5).map(move |n| (peer, n)))
            {
                let Answered { time, route, missing, .. } = ask(case, &mut network, coordinator, 0..800);
                let what =
                    format!("{case}, {milliseconds} ms, {legs} legs, query {attempt} of p{coordinator}");
                assert_eq!(missing, [""; 0], "{what}");
                assert!(
                    attempt < 2 || (route == Route::Direct && time <= legs * round_trip),
                    "{what}: {time:?}"
                );
                network.run_for(2 * SECOND);
            }
        }
    }
}

#[test]
fn a_query_takes_the_overlay_rather_than_wait_for_a_dial_and_opens_the_links_for_the_next() {
    for case in cases() {
        let mut network = shops(case, topology(600, 1.0));
        let strangers = |peer: usize| {
            let node = network.node(peer).unwrap();
            (2..PEERS)
                .filter(|other| *other != peer && !node.needs_link(network.id(*other)))
                .collect::<Vec<_>>()
        };
        let coordinator = (2..PEERS).max_by_key(|peer| strangers(*peer).len()).unwrap();
        strangers(coordinator).into_iter().for_each(|other| network.break_connection(coordinator, other));
        let first = ask(case, &mut network, coordinator, 0..800);
        assert_eq!((first.route, first.missing.len()), (Route::Overlay, 0), "{case}");
        // A dial through a relay takes eight round trips, and the request two more.
        assert!(first.time < 10 * Duration::from_millis(600), "{case}: {:?}", first.time);
        network.run_for(4 * SECOND);
        assert_eq!(ask(case, &mut network, coordinator, 0..800).route, Route::Direct, "{case}");
    }
}

#[test]
fn an_index_prunes_between_distant_relayed_peers() {
    for case in cases() {
        for milliseconds in [100, 600] {
            let mut network = shops(case, topology(milliseconds, 1.0));
            network.run_for(30 * SECOND);
            network.add_index(LAST, Policy::Range);
            network.run_for(30 * SECOND);
            for coordinator in (0..PEERS).cycle().take(2 * PEERS) {
                let Answered { scans, missing, .. } = ask(case, &mut network, coordinator, 210..220);
                assert_eq!((scans, missing.len()), (1, 0), "{case}, {milliseconds} ms, p{coordinator}");
            }
        }
    }
}

#[test]
fn losing_a_relay_costs_only_its_own_rows() {
    for case in cases() {
        let mut network = shops(case, topology(600, 1.0));
        let relay = case.pick([0, 1]);
        if case.seed % 4 < 2 {
            network.kill(relay)
        } else {
            network.switch_off(relay)
        }
        network.run_for(30 * SECOND);
        assert_eq!(ask(case, &mut network, LAST, 0..800).missing, [format!("p{relay}")], "{case}");
    }
}

#[test]
fn a_peer_that_can_be_dialled_takes_the_heartbeat_rounds_back() {
    for case in cases() {
        let mut network = shops(case, topology(100, 1.0));
        [0, 1].into_iter().for_each(|server| network.kill(server));
        network.run_for(30 * SECOND);
        network.restart(1);
        network.run_for(60 * SECOND);
        network.log = Some(Vec::new());
        network.run_for(10 * SECOND);
        let rounds = network.log.iter().flatten().filter(|sent| sent.message.traffic == Traffic::Heartbeat);
        let mut leaders: Vec<_> = rounds
            .filter_map(|sent| Some(trawl_node::Envelope::open(&sent.message.bytes).ok()?.query()?.0.origin))
            .collect();
        leaders.dedup();
        assert_eq!(leaders, [network.id(1)], "{case}");
    }
}

#[test]
fn a_request_that_outlasts_the_timeout_on_a_slow_link_is_sent_once_and_its_owner_stays_online() {
    for case in cases() {
        let mut network = shops(case, Topology { slow_peer: Some(LAST), ..topology(100, 1.0) });
        network.log = Some(Vec::new());
        // The name is in both the table and the statement, so that takes ten seconds.
        let table = Table { name: "t".repeat(160_000), columns: vec![Column::new("v", Affinity::Integer)] };
        let scan = Arc::new(Scan::of_all_rows([table]));
        let request = network.request(2, Request::Scan { scan, timeout: SECOND });
        while !network.request_stats(request).has_ended() {
            network.run_for(SECOND);
            assert_eq!(network.node(0).unwrap().liveness().offline().count(), 0, "{case}");
        }
        let copies =
            network.log.iter().flatten().filter(|sent| sent.to == LAST && sent.message.bytes.len() > 300_000);
        let missing = &network.request_stats(request).account.as_ref().unwrap().missing;
        assert_eq!((copies.count(), missing.len()), (1, 0), "{case}");
    }
}

#[test]
fn no_fault_makes_an_answer_wrong_among_distant_and_relayed_peers() {
    for (seed, overlay) in seeds().zip(OVERLAYS.into_iter().cycle()) {
        // The lengths have no common factor, so every mixture comes up.
        let case = Case { overlay, seed };
        let topology = Topology {
            slow_peer: case.pick([None, None, None, Some(3), None, None, None, None, None, None, Some(2)]),
            ..topology(case.pick([100, 600, 0]), case.pick([1.0, 0.5, 0.8, 1.0, 0.3]))
        };
        let index =
            [None, Some(Policy::Range), Some(Policy::Full), Some(Policy::Adaptive)][seed as usize / 2 % 4];
        let peers = case.pick([8, 5, 12, 8, 4, 16, 6]);
        let setup = Setup { overlay, peers, index, views: seed % 13 < 4, topology: Some(topology), ..FAULTY };
        let report = churn::run(setup, [seed]);
        assert!(report.faults.is_empty() && report.queries > 0, "{setup:?}: {:?}", report.faults);
    }
}
