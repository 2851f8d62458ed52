//! Who a query reaches, and whom it names as missing.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::seq::IteratorRandom;
use trawl_node::{Reason, Request};
use trawl_testnet::sim::{Network, RequestStats};

use crate::{Case, OVERLAYS, cases};

const TIMEOUT: Duration = Duration::from_secs(2);

fn ask(network: &mut Network, coordinator: usize) -> &RequestStats {
    ask_within(network, coordinator, TIMEOUT)
}

fn ask_within(network: &mut Network, coordinator: usize, timeout: Duration) -> &RequestStats {
    let request = network.request(coordinator, Request::Ping { fresh: true, timeout });
    network.run_for(timeout + Duration::from_secs(1));
    network.request_stats(request)
}

#[test]
fn the_coordinator_hears_from_few_peers() {
    for overlay in OVERLAYS {
        let (mut network, _) = Case { overlay, seed: 1 }.grown(128);
        for coordinator in [0, 5, 127] {
            let neighbours = network.node(coordinator).unwrap().overlay().neighbours().count() as u32;
            // With a short timeout, a deep branch would send an interim reply too.
            let stats = ask_within(&mut network, coordinator, Duration::from_secs(5));
            assert_eq!((stats.asks, stats.account.as_ref().unwrap().answered.len()), (127, 128));
            assert!(stats.replies <= neighbours.min(3 * 7), "{overlay:?}: {}", stats.replies);
        }
    }
}

#[test]
fn dead_and_frozen_owners_cost_only_their_own_rows() {
    for case in cases() {
        let (mut network, mut random) = case.grown(100);
        let victims = [vec![0], (2..100).sample(&mut random, 20)].concat();
        let mut expected = BTreeSet::new();
        for (turn, &peer) in victims.iter().enumerate() {
            let is_frozen = (turn as u64 + case.seed).is_multiple_of(2);
            if is_frozen {
                network.freeze(peer)
            } else {
                network.kill(peer)
            }
            expected.insert(format!("p{peer}"));
        }
        let account = ask(&mut network, 1).account.as_ref().unwrap();
        let missing = account.missing.iter().map(|owner| owner.name.clone());
        assert!(
            account.missing.iter().all(|owner| matches!(owner.reason, Reason::Offline | Reason::Timeout))
        );
        assert_eq!(missing.collect::<BTreeSet<_>>(), expected, "{case}");
        assert_eq!(account.answered.len(), 79, "{case}");
        assert_eq!(account.answered.iter().collect::<BTreeSet<_>>().len(), 79, "{case}");
    }
}

#[test]
fn once_a_newcomer_is_ready_every_ready_peer_knows_it() {
    for case in cases() {
        let (mut network, _) = case.grown(6);
        (0..18).for_each(|turn| _ = network.add(Some(turn % 6)));
        let ready =
            |network: &Network| network.running().filter(|peer| network.is_ready(*peer)).collect::<Vec<_>>();
        let all_ready = network.run_until(Duration::from_millis(1), Duration::from_secs(10), |network| {
            let ready = ready(network);
            for peer in &ready {
                let catalog = network.node(*peer).unwrap().catalog();
                assert!(ready.iter().all(|other| catalog.get(network.id(*other)).is_some()), "{case}");
            }
            if ready.len() == 24 { Ok(()) } else { Err(ready.len()) }
        });
        assert_eq!(all_ready, Ok(()), "{case}");
    }
}

#[test]
fn a_coordinator_that_slept_through_a_join_still_counts_the_newcomer() {
    for case in cases() {
        let (mut network, _) = case.grown(8);
        network.kill(3);
        let newcomer = network.add(Some(0));
        network.run_for(Duration::from_secs(5));
        network.kill(newcomer);
        network.restart(3);
        network
            .run_until(Duration::from_millis(1), TIMEOUT * 2, |n| n.is_ready(3).then_some(()).ok_or(()))
            .unwrap();
        let account = ask(&mut network, 3).account.as_ref().unwrap();
        assert_eq!(
            account.missing.iter().map(|owner| owner.name.as_str()).collect::<Vec<_>>(),
            ["p8"],
            "{case}"
        );
    }
}
