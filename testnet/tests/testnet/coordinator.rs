//! When a coordinator plans again, and when it stops following a query.

use std::sync::Arc;
use std::time::Duration;

use trawl_model::{Affinity, Column, Table, WallTime};
use trawl_node::{Balancing, Goal, Request, RequestId, Statement, Traffic};
use trawl_sql::SharedTables;
use trawl_testnet::sim::Network;

use crate::OVERLAYS;

const SECOND: Duration = Duration::from_secs(1);
const PEERS: usize = 4;
const RUN: Goal = Goal::Run(Balancing::Dynamic);

fn settled() -> Network {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, PEERS, 1);
    network.run_for(10 * SECOND);
    network
}

fn ask(network: &mut Network, sql: &str, fresh: bool, goal: Goal) -> RequestId {
    let statement = Statement { sql: sql.to_owned(), params: Default::default(), fresh, timeout: 3 * SECOND };
    let request = network.request(0, Request::Query { statement: Arc::new(statement), goal });
    network.run_for(5 * SECOND);
    request
}

/// Peer 1's table has gained a column, and only peer 0 has not heard.
fn with_unheard_column() -> Network {
    let mut network = settled();
    let columns = ["owner", "v", "w"].map(|name| Column::new(name, Affinity::Integer)).to_vec();
    let shared =
        SharedTables { tables: Arc::new([Table { name: "t".to_owned(), columns }]), ..Default::default() };
    network.links.partition = [0].into();
    network.request(1, Request::Publish { shared, confirmed: None });
    network.run_for(SECOND / 5);
    network.links.partition.clear();
    network
}

#[test]
fn a_query_runs_again_if_its_table_has_changed_shape() {
    let mut network = with_unheard_column();
    let request = ask(&mut network, "SELECT * FROM t WHERE v < 0", false, RUN);
    let stats = network.request_stats(request);
    assert_eq!((stats.scanned.len(), stats.account.as_ref().unwrap().answered.len()), (2 * PEERS, PEERS));
}

#[test]
fn only_a_fresh_query_asks_the_owners_about_an_unknown_name() {
    for fresh in [false, true] {
        let mut network = with_unheard_column();
        let request = ask(&mut network, "SELECT w FROM t WHERE v < 0", fresh, RUN);
        let stats = network.request_stats(request);
        assert_eq!((stats.account.is_some(), stats.error.is_some()), (fresh, !fresh), "{stats:?}");
        assert_eq!(network.audit_workspaces(), Ok(()));
    }
}

#[test]
fn a_followed_query_has_no_more_rounds_once_it_is_cancelled_or_has_expired() {
    for (expires, is_cancelled, goes_on) in
        [(u64::MAX, false, true), (u64::MAX, true, false), (0, false, false)]
    {
        let mut network = settled();
        network.kill(3);
        ask(
            &mut network,
            "SELECT owner, v FROM t",
            false,
            Goal::Follow { number: 7, expires: WallTime(expires) },
        );
        if is_cancelled {
            let request = network.request(0, Request::CancelFollow(0));
            network.run_for(10 * SECOND);
            assert!(network.request_stats(request).has_ended());
        }
        let before = network.traffic(Traffic::Request);
        network.run_for(30 * SECOND);
        assert_eq!(network.traffic(Traffic::Request) != before, goes_on, "{expires}, {is_cancelled}");
    }
}
