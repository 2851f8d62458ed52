//! When a coordinator asks the owners directly, and what it does if that fails.

use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use trawl_model::Random;
use trawl_node::{
    Account, Goal, MAX_DIRECT_OWNERS, ObjectDef, ObjectKey, Request, RequestId, Route, Statement, Traffic,
};
use trawl_testnet::sim::{Links, Network, Question, routing};

use crate::{Case, OVERLAYS, cases};

const COORDINATOR: usize = 1;
const STEP: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);

type Ask = fn(&Question, &mut Network, usize) -> RequestId;

/// After a heartbeat round, and without the index that many queries would earn, which would answer in the owners' place.
fn settled(mut network: Network) -> Network {
    network.request(COORDINATOR, Request::Define(ObjectKey::AutoIndex, ObjectDef::Off));
    network.run_for(10 * SECOND);
    network
}

/// How an answer came about, once the oracle has passed its rows.
fn ask_for_rows(case: Case, network: &mut Network, ask: Ask) -> Account {
    let question = Question::for_rows(100..600).unwrap();
    let request = ask(&question, network, COORDINATOR);
    let has_ended = |network: &Network| network.request_stats(request).has_ended().then_some(()).ok_or(());
    assert_eq!(network.run_until(STEP, 12 * SECOND, has_ended), Ok(()), "{case}");
    let Account { ref answered, ref missing, matched, route, messages, bytes, hops, .. } =
        **network.request_stats(request).account.as_ref().unwrap();
    let (answered, missing) = (answered.clone(), missing.clone());
    network.judge(&question, request).unwrap().unwrap_or_else(|fault| panic!("{case}: {fault}"));
    Account { answered, missing, matched, route, messages, bytes, hops, ..Account::default() }
}

fn explain(network: &mut Network, sql: &str) -> Route {
    let statement = Arc::new(Statement {
        sql: sql.to_owned(),
        params: Default::default(),
        fresh: false,
        timeout: SECOND,
    });
    let request = network.request(COORDINATOR, Request::Query { statement, goal: Goal::Explain });
    network.run_for(SECOND);
    network.request_stats(request).account.as_ref().unwrap().route
}

#[test]
fn a_query_whose_result_relays_would_shrink_goes_direct_only_among_fewer_owners() {
    for overlay in OVERLAYS {
        for (limit, combined) in [(24, Route::Direct), (23, Route::Overlay)] {
            let mut network = Network::new(overlay, 1);
            network.max_direct_combined_owners = limit;
            routing::grow(&mut network, 24, &mut Random::seed_from_u64(1)).unwrap();
            let mut network = settled(network);
            for (sql, route) in [
                ("SELECT owner FROM t WHERE v = 7", Route::Direct),
                ("SELECT count(*), sum(v) FROM t", Route::Direct),
                ("SELECT v, count(*) FROM t GROUP BY v", combined),
                (&format!("SELECT owner FROM t WHERE v = '{}'", "x".repeat(70_000)), Route::Overlay),
                ("SELECT DISTINCT v FROM t", combined),
                ("SELECT v FROM t ORDER BY v LIMIT 3", combined),
            ] {
                assert_eq!(explain(&mut network, sql), route, "{overlay:?}: {sql}");
            }
        }
    }
}

#[test]
fn even_a_first_query_takes_one_round_trip_to_each_owner() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        for ask in [Question::ask, Question::ask_fresh] {
            let Account { route, hops, messages, answered, .. } = ask_for_rows(case, &mut network, ask);
            assert_eq!((route, hops, messages, answered.len()), (Route::Direct, 1, 2 * 47, 48), "{case}");
        }
    }
}

#[test]
fn a_large_network_keeps_to_the_overlay() {
    for overlay in OVERLAYS {
        for (peers, route) in [(MAX_DIRECT_OWNERS, Route::Direct), (MAX_DIRECT_OWNERS + 1, Route::Overlay)] {
            let mut network = settled(Network::prebuilt(overlay, 1, peers, 1));
            let account = ask_for_rows(Case { overlay, seed: 1 }, &mut network, Question::ask);
            assert_eq!((account.route, account.hops == 1), (route, route == Route::Direct), "{overlay:?}");
        }
    }
}

#[test]
fn an_offline_owner_is_no_obstacle_and_is_still_named_with_its_estimate() {
    for case in cases() {
        let mut network = settled(case.grown(24).0);
        network.switch_off(7);
        network.run_for(20 * SECOND);
        let account = ask_for_rows(case, &mut network, Question::ask);
        assert_eq!((account.route, account.hops), (Route::Direct, 1), "{case}");
        let missing: Vec<_> = account.missing.iter().map(|m| (&*m.name, m.estimate.is_some())).collect();
        assert_eq!((missing, account.matched.is_some()), (vec![("p7", true)], true), "{case}");
    }
}

#[test]
fn an_owner_that_only_others_can_reach_is_not_missed() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        let neighbours: Vec<_> = network.node(COORDINATOR).unwrap().overlay().neighbours().collect();
        let far = (2..48).rfind(|peer| !neighbours.contains(&network.id(*peer))).unwrap();
        network.links.one_way.extend([(COORDINATOR, far), (far, COORDINATOR)]);
        let question = Question::for_rows(100..600).unwrap();
        let at_once =
            [Question::ask, Question::ask_fresh].map(|ask| ask(&question, &mut network, COORDINATOR));
        network.run_for(3 * SECOND);
        for request in at_once {
            let checked = network.judge(&question, request).expect("an answer before the timeout");
            assert_eq!(checked.map(|checked| checked.missing), Ok(0), "{case}");
        }
        for _ in 0..120 {
            let account = ask_for_rows(case, &mut network, Question::ask);
            assert_eq!((account.route, account.missing), (Route::Direct, Vec::new()), "{case}");
        }
    }
}

#[test]
fn a_second_route_counts_no_spill_twice() {
    for case in cases() {
        let mut network = settled(case.grown(16).0);
        network.spill_share = 0.5;
        network.freeze(7);
        let account = ask_for_rows(case, &mut network, Question::ask);
        assert_eq!((account.route, account.answered.len()), (Route::Direct, 15), "{case}");
    }
}

#[test]
fn asking_who_is_online_keeps_to_the_overlay() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        let request = network.request(COORDINATOR, Request::Ping { fresh: false, timeout: SECOND });
        network.run_for(SECOND);
        assert!(network.request_stats(request).account.as_ref().unwrap().hops > 1, "{case}");
    }
}

#[test]
fn no_fault_makes_a_direct_answer_wrong() {
    for case in cases() {
        let (network, mut random) = case.grown(16);
        let mut network = settled(network);
        for fault in 0..6 {
            network.run_for(20 * SECOND);
            assert_eq!(
                ask_for_rows(case, &mut network, Question::ask).route,
                Route::Direct,
                "{case}: before fault {fault}"
            );
            let victim = network.ready().filter(|peer| *peer != COORDINATOR).choose(&mut random).unwrap();
            match fault {
                0 => network.kill(victim),
                1 => network.freeze(victim),
                2 => network.spill_share = 0.3,
                3 => {
                    network.links = Links { loss: 0.1, duplication: 0.3, jitter: SECOND, ..Links::default() }
                }
                4 => network.links.partition = (0..16).filter(|_| random.random_bool(0.4)).collect(),
                _ => {
                    // It joins while the coordinator hears nothing.
                    network.links.partition = [COORDINATOR].into();
                    network.add(Some(victim));
                    network.run_for(4 * SECOND);
                    network.links = Links::default();
                }
            }
            for ask in [Question::ask, Question::ask_fresh, Question::ask] {
                network.write(random.random_range(0..16));
                ask_for_rows(case, &mut network, ask);
            }
            (network.links, network.spill_share) = (Links::default(), 0.0);
        }
    }
}

#[test]
fn an_answer_counts_just_the_bytes_of_its_requests_and_replies_on_either_route() {
    for (peers, route) in [(24, Route::Direct), (MAX_DIRECT_OWNERS + 1, Route::Overlay)] {
        let case = Case { overlay: OVERLAYS[0], seed: 1 };
        let mut network = settled(Network::prebuilt(case.overlay, case.seed, peers, 1));
        network.log = Some(Vec::new());
        let account = ask_for_rows(case, &mut network, Question::ask);
        let sent = network.log.iter().flatten().map(|sent| &sent.message);
        let own = sent.filter(|message| matches!(message.traffic, Traffic::Request | Traffic::Reply));
        assert_eq!((account.route, account.bytes), (route, own.map(|own| own.bytes.len() as u64).sum()));
    }
}
