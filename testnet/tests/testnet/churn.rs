//! Faults against the oracle, and what the network knows of its offline owners.

use std::time::Duration;

use rand::seq::IteratorRandom;
use trawl_testnet::sim::churn::{self, Setup};
use trawl_testnet::sim::{Follow, Network, Question};

use crate::{OVERLAYS, cases, seeds};

const STEP: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);
pub(crate) const FAULTY: Setup = Setup {
    overlay: OVERLAYS[0],
    peers: 12,
    duration: Duration::from_secs(60),
    churn: None,
    slowdown: 1,
    index: None,
    views: false,
    balance: None,
    topology: None,
    bug: None,
};

#[test]
fn no_fault_makes_an_answer_wrong_and_the_network_converges() {
    for (seed, peers) in seeds().chain(1000..1016).zip([2, 5, 9, 16].into_iter().cycle()) {
        for overlay in OVERLAYS {
            let report = churn::run(Setup { overlay, peers, ..FAULTY }, [seed]);
            assert!(
                report.faults.is_empty() && report.queries > 0,
                "{overlay:?}, {peers} peers: {:?}",
                report.faults
            );
        }
    }
}

#[test]
fn groups_that_never_heard_of_each_other_settle_apart_until_a_common_member_returns() {
    for overlay in OVERLAYS {
        let mut network = Network::prebuilt(overlay, 1, 2, 1);
        let newcomers = [0, 1].map(|founder| {
            network.links.partition = [0, 2].into();
            let newcomer = network.add(Some(founder));
            network.run_for(20 * SECOND);
            newcomer
        });
        [0, 1].into_iter().for_each(|founder| network.kill(founder));
        network.links.partition.clear();
        let sizes = |network: &Network| newcomers.map(|peer| network.node(peer).unwrap().catalog().len());
        network.run_for(60 * SECOND);
        assert_eq!((sizes(&network), network.audit()), ([3, 3], Ok(())), "{overlay:?}");
        network.restart(0);
        network.run_for(60 * SECOND);
        assert_eq!((sizes(&network), network.audit()), ([4, 4], Ok(())), "{overlay:?}");
    }
}

#[test]
fn a_removed_peer_that_knows_only_absent_members_settles_apart() {
    for overlay in OVERLAYS {
        let index = Some(trawl_index::Policy::Full);
        let report = churn::run(Setup { overlay, peers: 6, index, duration: 120 * SECOND, ..FAULTY }, [1495]);
        assert!(report.faults.is_empty(), "{overlay:?}: {:?}", report.faults);
    }
}

#[test]
fn indexes_views_follows_and_moves_survive_faults_together() {
    for (overlay, balance) in
        OVERLAYS.into_iter().zip([trawl_placement::Policy::Ddmc, trawl_placement::Policy::Ddmd])
    {
        let (index, balance) = (Some(trawl_index::Policy::Adaptive), Some(balance));
        let report = churn::run(Setup { overlay, index, balance, views: true, ..FAULTY }, seeds());
        assert!(report.faults.is_empty(), "{overlay:?}: {:?}", report.faults);
        let used = [report.owners_copied as u64, report.owners_stale as u64, report.follows, report.moves];
        assert!(!used.contains(&0), "{overlay:?}: {report:?}");
    }
}

#[test]
fn churn_costs_no_online_owners_rows() {
    for overlay in OVERLAYS {
        let report = churn::run(Setup { overlay, peers: 64, churn: Some(0.3), ..FAULTY }, [1]);
        assert!(
            report.faults.is_empty() && report.recall_online >= 0.999 && report.estimated_share > 0.95,
            "{overlay:?}: {report:?}"
        );
    }
}

#[test]
fn a_new_owner_is_covered_within_five_seconds() {
    for case in cases() {
        let (mut network, mut random) = case.grown(24);
        (1..24).sample(&mut random, 5).into_iter().for_each(|peer| network.switch_off(peer));
        network.run_for(15 * SECOND);
        network.add(Some(0));
        network.run_for(STEP);
        assert_eq!(network.run_until(STEP, 5 * SECOND - STEP, Network::audit_replica_sets), Ok(()), "{case}");
    }
}

#[test]
fn within_fifteen_seconds_everyone_knows_who_is_offline_and_nobody_waits_for_them() {
    for case in cases() {
        let (mut network, mut random) = case.grown(60);
        network.run_for(20 * SECOND);
        // The lowest ids include the leader of the heartbeat rounds, and are neighbours in the ring.
        let mut by_id: Vec<usize> = (0..60).collect();
        by_id.sort_by_key(|peer| network.id(*peer));
        by_id
            .iter()
            .take(4)
            .chain(by_id.iter().sample(&mut random, 10))
            .for_each(|peer| network.freeze(*peer));
        network.run_for(15 * SECOND);
        assert_eq!(network.audit_liveness(), Ok(()), "{case}");

        network.run_until(SECOND, 60 * SECOND, Network::audit).unwrap();
        let coordinator = network.ready().next().unwrap();
        let question = Question::new(0..500).unwrap();
        let request = question.ask(&mut network, coordinator);
        network.run_for(3 * STEP);
        // One message for each live peer: none to the offline, and none for their estimates.
        assert_eq!(network.request_stats(request).asks as usize, network.ready().count() - 1, "{case}");
        let checked = network.judge(&question, request).unwrap().unwrap();
        assert_eq!([checked.missing, checked.estimated], [network.away().count(); 2], "{case}");
    }
}

#[test]
fn a_followed_query_gets_the_rows_of_an_owner_that_its_coordinator_never_meets() {
    for case in cases() {
        let (mut network, _) = case.grown(16);
        let (coordinator, shy) = (3, 7);
        network.kill(shy);
        let question = Question::new(0..1000).unwrap();
        let follow = Follow::start(&mut network, coordinator, question);
        network.run_for(6 * SECOND);
        network.kill(coordinator);
        network.restart(shy);
        network.run_for(10 * SECOND);
        // The owner goes again, and so do the first holders of its hinted result.
        let holders: Vec<_> =
            network.node(shy).unwrap().replicas().own_set().map(|(id, _)| id).take(3).collect();
        let victims: Vec<usize> =
            network.running().filter(|peer| holders.contains(&network.id(*peer))).collect();
        victims.into_iter().chain([shy]).for_each(|peer| network.switch_off(peer));
        network.restart(coordinator);
        network.run_for(40 * SECOND);
        assert!(follow.is_complete(&network) && follow.hinted(&network) == 1, "{case}");
        assert_eq!(network.judge_follow(&follow).unwrap().map(|checked| checked.missing), Ok(0), "{case}");
    }
}

#[test]
fn a_followed_query_starts_again_without_an_owner_that_is_removed() {
    for case in cases().take(4) {
        let (mut network, _) = case.grown(6);
        network.kill(5);
        let follow = Follow::start(&mut network, 0, Question::new(0..1000).unwrap());
        network.run_for(5 * SECOND);
        network.remove(2, 2);
        network.run_for(10 * SECOND);
        network.restart(5);
        network.run_for(20 * SECOND);
        assert!(follow.is_complete(&network) && follow.counted(&network).len() == 5, "{case}");
        assert!(!follow.counted(&network).contains(&network.id(2)), "{case}");
        assert_eq!(network.judge_follow(&follow).unwrap().map(|checked| checked.missing), Ok(0), "{case}");
    }
}

#[test]
fn a_partition_becomes_two_overlays_and_then_one_again() {
    for case in cases() {
        let (mut network, mut random) = case.grown(40);
        network.links.partition = (0..40).sample(&mut random, 15).into_iter().collect();
        network.run_for(60 * SECOND);
        let question = Question::new(0..500).unwrap();
        for coordinator in [0, 1, 2] {
            let request = question.ask(&mut network, coordinator);
            network.run_for(SECOND);
            let unreachable = if network.links.partition.contains(&coordinator) { 25 } else { 15 };
            assert_eq!(
                network.judge(&question, request).map(|v| v.map(|v| v.missing)),
                Some(Ok(unreachable)),
                "{case}"
            );
        }
        network.links.partition.clear();
        let healed =
            network.run_until(SECOND, 40 * SECOND, |network| network.audit().and(network.audit_liveness()));
        assert_eq!(healed, Ok(()), "{case}");
    }
}

#[test]
fn no_garbled_message_crashes_a_peer_or_stops_it_answering() {
    for case in cases() {
        println!("{case}");
        let (mut network, mut random) = case.grown(8);
        (network.links.garbling, network.spill_share) = (0.5, 0.2);
        let question = Question::new(0..400).unwrap();
        let mut follow = Follow::start(&mut network, 0, question.clone());
        // Garbling pauses now and then, or the index would never be trusted and its messages never sent.
        network.add_index(0, trawl_index::Policy::Adaptive);
        for turn in 0..300 {
            let Some(peer) = network.ready().choose(&mut random) else { break };
            let request = question.ask(&mut network, peer);
            network.write(peer);
            follow.retry_if_lost(&mut network);
            network.run_for(2 * STEP);
            if turn % 50 == 0 {
                network.links.garbling = 0.0;
                network.run_for(20 * SECOND);
                network.links.garbling = 0.5;
                // Unless it was told that it has been forgotten.
                assert!(network.request_stats(request).has_ended() || network.node(peer).is_none(), "{case}");
                network.kill(peer);
                network.restart(peer);
                network.add(Some(0));
            }
        }
    }
}

#[test]
fn an_owner_that_is_late_for_one_heartbeat_round_is_not_called_offline() {
    for case in cases() {
        let (mut network, mut random) = case.grown(24);
        network.run_for(20 * SECOND);
        for late in (0..24).sample(&mut random, 8) {
            network.freeze(late);
            for step in 0..100 {
                if step == 45 {
                    network.thaw(late);
                }
                network.run_for(STEP);
                let doubts = |peer| network.node(peer).unwrap().liveness().offline().count();
                assert_eq!(
                    network.running().map(doubts).sum::<usize>(),
                    0,
                    "{case}: peer {late}, step {step}"
                );
            }
        }
    }
}
