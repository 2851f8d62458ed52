//! The index under faults, and what it tunes by itself.

use std::time::Duration;

use trawl_index::{IndexStats, Policy};
use trawl_overlay::Kind;
use trawl_testnet::sim::index::{self, Setup};
use trawl_testnet::sim::{CheckResult, Network, Question, churn};

use crate::churn::FAULTY;
use crate::{OVERLAYS, seeds};

const SECOND: Duration = Duration::from_secs(1);

pub(crate) fn indexed(overlay: Kind, peers: usize, policy: Policy, budget: usize) -> Network {
    let mut network = Network::new(overlay, 1);
    network.index_budget = budget;
    trawl_testnet::sim::routing::grow(&mut network, peers, &mut rand::SeedableRng::seed_from_u64(1)).unwrap();
    network.add_index(0, policy);
    network.run_for(20 * SECOND);
    network
}

/// Asks ten times a second, and returns the oracle's result for the last.
fn hammer(network: &mut Network, range: std::ops::Range<i64>, seconds: u32) -> CheckResult {
    let question = Question::new(range).unwrap();
    let requests: Vec<_> =
        (0..10 * seconds).map(|_| (question.ask(network, 1), network.run_for(SECOND / 10)).0).collect();
    network.run_for(SECOND);
    requests.into_iter().map(|request| network.judge(&question, request).unwrap().unwrap()).last().unwrap()
}

fn stats(network: &mut Network) -> IndexStats {
    network.run_for(8 * SECOND);
    let node = network.node(0).unwrap();
    node.indexer().stats(node.catalog().indexes().next().unwrap().id).unwrap().clone()
}

#[test]
fn no_fault_makes_an_indexed_answer_wrong() {
    for (overlay, policy) in OVERLAYS
        .into_iter()
        .flat_map(|overlay| [Policy::Adaptive, Policy::Range, Policy::Full].map(|policy| (overlay, policy)))
    {
        let report = churn::run(churn::Setup { overlay, peers: 9, index: Some(policy), ..FAULTY }, seeds());
        assert!(report.faults.is_empty() && report.owners_pruned > 0, "{overlay:?}, {policy:?}: {report:?}");
        assert!(policy == Policy::Range || report.owners_copied > 0, "{overlay:?}, {policy:?}: {report:?}");
    }
}

#[test]
fn adaptive_keeps_up_with_the_better_fixed_policy() {
    for overlay in OVERLAYS {
        let small = Setup {
            overlay,
            peers: 24,
            rows: 500,
            theta: 1.4,
            warm_up_seconds: 100,
            measured_seconds: 40,
            ..Setup::default()
        };
        let cost = |setup: Setup, policy| {
            let report = index::run(Setup { policy, ..setup }).unwrap();
            assert_eq!(report.wrong_answers, 0, "{:?}", report.faults);
            report.messages_per_peer_minute
        };
        let (read_mostly, write_mostly) =
            (Setup { query_rate: 10.0, ..small }, Setup { query_rate: 1.0, update_rate: 5.0, ..small });
        assert!(2.0 * cost(read_mostly, Policy::Adaptive) < cost(read_mostly, Policy::Range));
        assert!(3.0 * cost(write_mostly, Policy::Adaptive) < cost(write_mostly, Policy::Full));
    }
}

#[test]
fn a_cell_cools_when_writes_outweigh_its_queries_but_not_in_a_lull() {
    for overlay in OVERLAYS {
        let mut network = indexed(overlay, 8, Policy::Adaptive, usize::MAX);
        let checked = hammer(&mut network, 400..450, 3);
        assert_eq!(checked.copied + checked.pruned, 8);
        let hot = stats(&mut network).hot;
        network.run_for(600 * SECOND);
        assert!(!hot.is_empty() && stats(&mut network).hot == hot);
        for turn in 0..20_000 {
            network.write(turn % 8);
            network.run_for(SECOND / 100);
        }
        assert!(stats(&mut network).hot.is_empty());
    }
}

#[test]
fn a_holder_keeps_to_its_budget_and_spends_it_on_the_hottest_cells() {
    for overlay in OVERLAYS {
        const BUDGET: usize = 80;
        let mut network = indexed(overlay, 6, Policy::Full, BUDGET);
        let before = stats(&mut network);
        assert!(
            (1..=6 * BUDGET as u64).contains(&before.bytes) && before.tuple_entries < 6 * 40,
            "{before:?}"
        );
        for range in [300..320, 700..720] {
            let checked = hammer(&mut network, range, 20);
            assert_eq!(checked.copied + checked.pruned, 6);
        }
    }
}

#[test]
fn a_refresh_of_unchanged_entries_is_a_digest() {
    for overlay in OVERLAYS {
        let mut network = indexed(overlay, 8, Policy::Full, usize::MAX);
        (0..8000).for_each(|_| network.write(5));
        network.run_for(60 * SECOND);
        let published = |network: &mut Network, change: &dyn Fn(&mut Network)| {
            let before = network.published(5);
            change(network);
            network.run_for(60 * SECOND);
            assert_eq!(network.audit_indexes(), Ok(()));
            network.published(5) - before
        };
        assert_eq!(published(&mut network, &|_| {}), 0);
        let whole = published(&mut network, &|network| _ = network.add_index(0, Policy::Full));
        let refresh = published(&mut network, &|network| {
            // Long enough for the holders to let its lease expire.
            network.freeze(5);
            network.run_for(90 * SECOND);
            network.thaw(5);
        });
        assert!(refresh > 0 && 3 * refresh < whole, "{refresh} and {whole}");
    }
}

#[test]
fn a_loaded_holder_gives_keys_away_and_every_peer_samples_the_load() {
    let mut network = indexed(Kind::Baton, 7, Policy::Adaptive, usize::MAX);
    let regions = |network: &Network| {
        (0..7).map(|peer| network.node(peer).unwrap().overlay().region()).collect::<Vec<_>>()
    };
    // The busiest peer's share of all the load.
    let highest = |network: &Network| {
        let load = |peer| {
            network.node(peer).unwrap().indexer().load(trawl_model::Time::START + network.elapsed(), true)
        };
        let loads: Vec<f32> = (0..7).map(|peer| load(peer).iter().map(|(_, load)| load).sum()).collect();
        loads.iter().copied().fold(0.0, f32::max) / loads.iter().sum::<f32>()
    };
    let at_rest = regions(&network);
    let cells = network.node(0).unwrap().catalog().indexes().next().unwrap().cells.clone();
    let bound =
        |cell| if let Some(trawl_model::Value::Integer(value)) = cells.bounds(cell).0 { *value } else { 0 };
    // The root's cells.
    let range = bound(cells.last() / 16 * 7 + 8)..bound(cells.last() / 16 * 9);
    hammer(&mut network, range.clone(), 1);
    let before = highest(&network);
    let checked = hammer(&mut network, range, 200);
    assert!(
        regions(&network) != at_rest && highest(&network) < 0.6 * before,
        "{before}, {}",
        highest(&network)
    );
    assert_eq!((network.audit(), checked.copied + checked.pruned), (Ok(()), 7));
    for node in (0..7).map(|peer| network.node(peer).unwrap()) {
        let rates = node.distribution(node.catalog().indexes().next().unwrap().id);
        assert!((2.5..40.0).contains(&rates[rates.len() / 2]) && rates[rates.len() - 1] == 0.0, "{rates:?}");
    }
}
