//! In a network beyond the budget of links, no peer needs a link to very many others.

use std::time::Duration;

use trawl_index::Policy;
use trawl_node::link_budget;
use trawl_overlay::Kind;
use trawl_testnet::sim::{Network, Question, Topology, pruning};

use crate::OVERLAYS;

const PEERS: usize = 300;
const SECOND: Duration = Duration::from_secs(1);

/// Each owner has three values of its own.
fn indexed(overlay: Kind) -> Network {
    let mut network = Network::new(overlay, 1);
    network.topology = Some(Topology::default());
    network.populate(PEERS);
    (0..PEERS).for_each(|peer| network.set_rows(peer, (0..3).map(|value| 3 * peer as i64 + value).collect()));
    network.run_for(15 * SECOND);
    network.add_index(0, Policy::Range);
    network.run_for(20 * SECOND);
    network
}

/// The owners that were pruned, and those that were missing.
fn ask(network: &mut Network, coordinator: usize, low: i64) -> (usize, usize) {
    let question = Question::new(low..low + 5).unwrap();
    let request = question.ask(network, coordinator);
    network.run_for(SECOND);
    let checked = network.judge(&question, request).unwrap().unwrap();
    (checked.pruned, checked.missing)
}

#[test]
fn a_returning_owner_is_pulled_from_by_every_holder_without_a_link_to_each() {
    for overlay in OVERLAYS {
        let mut network = indexed(overlay);
        // The repairs also move other peers, whose keys are then stale.
        let owners = [0, 1, 2, 7, 150];
        owners.into_iter().for_each(|owner| network.kill(owner));
        network.run_for(10 * SECOND);
        let before = owners.map(|owner| network.links_opened(owner));
        owners.into_iter().for_each(|owner| network.restart(owner));
        network.run_for(25 * SECOND);
        assert_eq!(network.audit_indexes(), Ok(()), "{overlay:?}");
        for (owner, before) in owners.into_iter().zip(before) {
            let (pruned, missing) = ask(&mut network, owner, 600);
            let opened = network.links_opened(owner) - before;
            assert!(pruned > PEERS - 10 && missing == 0, "{overlay:?}: {pruned} pruned, {missing} missing");
            assert!(opened <= link_budget(PEERS), "{overlay:?}: p{owner} has had {opened} links");
        }
    }
}

#[test]
fn a_range_index_on_clustered_data_halves_the_messages_within_the_budget_of_links() {
    for overlay in OVERLAYS {
        let setup = pruning::Setup {
            overlay,
            peers: 200,
            overlap: 1,
            query_rate: 5.0,
            update_rate: 0.1,
            measured_seconds: 10,
            seed: 1,
        };
        let pruning::Report { without_index, with_index, .. } = pruning::run(setup).unwrap();
        assert!(with_index.messages < without_index.messages / 2.0, "{without_index:?}, {with_index:?}");
        assert!(with_index.links_opened_max <= link_budget(setup.peers), "{with_index:?}");
    }
}
