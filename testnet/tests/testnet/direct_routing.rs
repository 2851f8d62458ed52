//! A peer that keeps asking every owner, and so comes to ask them directly.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use trawl_node::{Audience, ObjectDef, ObjectKey, Outcome, Request};
use trawl_testnet::sim::{Links, Network, Question};

use crate::{Case, OVERLAYS, cases};

const COORDINATOR: usize = 1;
const STEP: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);
/// More queries than it takes to turn to direct routing.
const MANY: usize = 40;

/// After a heartbeat round, and without the index that so many queries would earn, which would answer in the owners' place.
fn settled(mut network: Network) -> Network {
    network.request(COORDINATOR, Request::Define(ObjectKey::AutoIndex, ObjectDef::Off));
    network.run_for(10 * SECOND);
    network
}

/// How an answer came about, once the oracle has passed its rows.
fn ask(case: Case, network: &mut Network, audience: Audience) -> Outcome {
    let question = Question::new(100..600).unwrap();
    let request = question.ask(network, COORDINATOR, audience);
    let has_ended = |network: &Network| network.request_stats(request).has_ended().then_some(()).ok_or(());
    assert_eq!(network.run_until(STEP, 12 * SECOND, has_ended), Ok(()), "{case}");
    let Outcome { answered, missing, matched, messages, hops, .. } =
        network.request_stats(request).outcome.as_deref().unwrap();
    let (answered, missing) = (answered.clone(), missing.clone());
    let outcome = Outcome {
        answered,
        missing,
        matched: *matched,
        messages: *messages,
        hops: *hops,
        ..Outcome::default()
    };
    network.judge(&question, request).unwrap().unwrap_or_else(|fault| panic!("{case}: {fault}"));
    outcome
}

/// Whether the last of them went straight to the owners.
fn ask_often(case: Case, network: &mut Network, times: usize) -> bool {
    (0..times).map(|_| ask(case, network, Audience::Live).hops).fold(false, |_, hops| hops == 1)
}

#[test]
fn it_opens_with_use_and_closes_after_a_pause() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        assert!(!ask_often(case, &mut network, 8), "{case}");
        assert!(ask_often(case, &mut network, MANY), "{case}");
        let outcome = ask(case, &mut network, Audience::Everyone);
        assert_eq!((outcome.hops, outcome.messages, outcome.answered.len()), (1, 2 * 47, 48), "{case}");
        network.run_for(11 * SECOND);
        assert!(!ask_often(case, &mut network, 1), "{case}");
    }
}

#[test]
fn a_large_network_keeps_to_the_overlay() {
    for overlay in OVERLAYS {
        let mut network = settled(Network::prebuilt(overlay, 1, 129, 1));
        assert!(!ask_often(Case { overlay, seed: 1 }, &mut network, MANY), "{overlay:?}");
    }
}

#[test]
fn an_offline_owner_is_no_obstacle_and_is_still_named_with_its_estimate() {
    for case in cases() {
        let mut network = settled(case.grown(24).0);
        network.switch_off(7);
        network.run_for(20 * SECOND);
        assert!(ask_often(case, &mut network, MANY), "{case}");
        let outcome = ask(case, &mut network, Audience::Live);
        let missing: Vec<_> = outcome.missing.iter().map(|m| (&*m.name, m.estimate.is_some())).collect();
        assert_eq!((missing, outcome.matched.is_some()), (vec![("p7", true)], true), "{case}");
    }
}

#[test]
fn an_owner_that_only_others_can_reach_is_not_missed() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        assert!(ask_often(case, &mut network, MANY), "{case}");
        let neighbours: Vec<_> = network.node(COORDINATOR).unwrap().overlay().neighbours().collect();
        let far = (2..48).rfind(|peer| !neighbours.contains(&network.id(*peer))).unwrap();
        network.links.one_way.extend([(COORDINATOR, far), (far, COORDINATOR)]);
        let question = Question::new(100..600).unwrap();
        let at_once =
            [Audience::Live, Audience::Everyone].map(|to| question.ask(&mut network, COORDINATOR, to));
        network.run_for(3 * SECOND);
        for request in at_once {
            let checked = network.judge(&question, request).expect("an answer before the timeout");
            assert_eq!(checked.map(|checked| checked.missing), Ok(0), "{case}");
        }
        assert!((0..3 * MANY).all(|_| ask(case, &mut network, Audience::Live).missing.is_empty()), "{case}");
    }
}

#[test]
fn a_query_that_starts_over_counts_no_spill_twice() {
    for case in cases() {
        let mut network = settled(case.grown(16).0);
        assert!(ask_often(case, &mut network, MANY), "{case}");
        network.spill_share = 0.5;
        network.freeze(7);
        let outcome = ask(case, &mut network, Audience::Live);
        assert_eq!(outcome.answered.len(), 15, "{case}");
    }
}

#[test]
fn asking_who_is_online_keeps_to_the_overlay() {
    for case in cases() {
        let mut network = settled(case.grown(48).0);
        assert!(ask_often(case, &mut network, MANY), "{case}");
        let probe = Request::Scan { scan: Default::default(), timeout: SECOND, audience: Audience::Live };
        let request = network.request(COORDINATOR, probe);
        network.run_for(SECOND);
        assert!(network.request_stats(request).outcome.as_ref().unwrap().hops > 1, "{case}");
    }
}

#[test]
fn no_fault_makes_a_direct_answer_wrong() {
    for case in cases() {
        let (network, mut random) = case.grown(16);
        let mut network = settled(network);
        for fault in 0..6 {
            let is_open = (0..10).any(|_| ask_often(case, &mut network, MANY));
            assert!(is_open, "{case}: before fault {fault}");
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
            for audience in [Audience::Live, Audience::Everyone, Audience::Live] {
                network.write(random.random_range(0..16));
                ask(case, &mut network, audience);
            }
            (network.links, network.spill_share) = (Links::default(), 0.0);
        }
    }
}
