//! Moves of hot cells: that they even out the load, end, and never make an answer wrong.

use std::time::Duration;

use trawl_node::{Request, Role, codec};
use trawl_overlay::Kind;
use trawl_placement::{Cause, Group, Policy};
use trawl_testnet::sim::balance::{self, Setup};
use trawl_testnet::sim::{Network, Question, churn};

use crate::churn::FAULTY;
use crate::membership::{assign, rights};
use crate::{OVERLAYS, seeds};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn both_policies_even_out_the_load_and_then_leave_it_alone() {
    for (overlay, policy) in OVERLAYS.into_iter().zip([Policy::Ddmd, Policy::Ddmc]) {
        let setup = Setup {
            overlay,
            policy,
            peers: 6,
            unit: 10.0,
            theta: 0.9,
            load: 0.7,
            phase_seconds: 210,
            seed: 1,
        };
        let [none, report] =
            [Policy::None, policy].map(|policy| balance::run(Setup { policy, ..setup }).unwrap());
        assert!(none.moves == 0 && none.fairness < 0.8, "{none:?}");
        assert!(report.faults.is_empty() && report.fairness >= 0.95, "{report:?}");
        assert!(report.response_ms_mean < none.response_ms_mean / 2.0, "{report:?}");
        assert!(report.steady_moves * 10 < report.moves && report.index_only_share > 0.99, "{report:?}");
    }
}

#[test]
fn no_fault_during_moves_makes_an_answer_wrong() {
    for (overlay, policy) in
        OVERLAYS.into_iter().flat_map(|overlay| [Policy::Ddmd, Policy::Ddmc].map(|p| (overlay, p)))
    {
        let index = Some(trawl_index::Policy::Full);
        let report = churn::run(
            churn::Setup { overlay, peers: 9, index, balance: Some(policy), ..FAULTY },
            seeds().step_by(2),
        );
        assert!(
            report.faults.is_empty() && report.moves > 0 && report.owners_copied > 0,
            "{overlay:?}, {policy:?}: {report:?}"
        );
    }
}

fn indexed(capacity: f32, policy: Policy) -> Network {
    let mut network = Network::new(Kind::Baton, 1);
    network.capacities = vec![capacity];
    network.populate(8);
    network.run_for(10 * SECOND);
    network.set_balancing(0, policy);
    network.add_index(0, trawl_index::Policy::Full);
    network.run_for(10 * SECOND);
    network
}

/// Asks ten times a second, and returns the highest level that the last heartbeat round has found.
fn hammer(network: &mut Network, range: std::ops::Range<i64>, seconds: u32) -> f32 {
    let (question, coordinator) = (Question::new(range).unwrap(), network.ready().last().unwrap());
    let requests: Vec<_> = (0..10 * seconds)
        .map(|_| (question.ask(network, coordinator), network.run_for(SECOND / 10)).0)
        .collect();
    network.run_for(SECOND);
    requests
        .into_iter()
        .filter_map(|request| network.judge(&question, request))
        .for_each(|checked| _ = checked.unwrap());
    network.node(coordinator).unwrap().balancer().network().highest
}

#[test]
fn one_cell_too_hot_for_any_peer_gets_several_hosts_even_after_the_controller_has_died() {
    let mut network = indexed(4.0, Policy::Ddmc);
    let holds_first_key = |peer: &usize| network.node(*peer).unwrap().overlay().region().unwrap().contains(0);
    let controller = network.ready().find(holds_first_key).unwrap();
    network.kill(controller);
    let value = (0..1000).find(|value| network.count(&(*value..value + 1)) > 1).unwrap();
    assert!(hammer(&mut network, value..value + 1, 90) < 0.6);
    assert!(network.moves() >= 4);
}

#[test]
fn without_an_automatic_policy_only_an_admin_orders_moves() {
    let mut network = indexed(100.0, Policy::None);
    assign(&mut network, 0, 1, rights(Role::Member, &[]));
    network.run_for(10 * SECOND);
    [0..20, 200..220, 300..320].into_iter().for_each(|range| _ = hammer(&mut network, range, 3));
    let index = network.node(0).unwrap().catalog().indexes().next().unwrap().id.0;
    let share = |cell| (Group { index, cell }, 1.0f32, true, Cause::Migration);
    for (by, is_obeyed) in [(1, false), (0, true)] {
        let order = |source| {
            let order =
                (network.id(source), network.id(by), 1.0f32, Vec::from_iter((0..32).map(share)), None::<()>);
            codec::decode(&codec::encode(&order).unwrap()).unwrap()
        };
        let orders = (2..8).map(order).collect();
        network.request(by, Request::Move(orders));
        network.run_for(15 * SECOND);
        assert_eq!(network.moves() > 0, is_obeyed);
    }
}
