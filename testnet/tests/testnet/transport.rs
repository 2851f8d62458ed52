//! The simulated network drops what the daemon's connections would.

use std::sync::Arc;
use std::time::Duration;

use trawl_model::{Affinity, Column, Table};
use trawl_node::codec::MAX_MESSAGE_BYTES;
use trawl_node::{Request, RequestId};
use trawl_sql::Scan;
use trawl_testnet::sim::Network;

use crate::OVERLAYS;

const TIMEOUT: Duration = Duration::from_secs(2);

fn pair() -> Network {
    let mut network = Network::prebuilt(OVERLAYS[0], 1, 2, 1);
    network.run_for(Duration::from_secs(10));
    network
}

/// Has peer 0 ask for a scan of about so many bytes.
fn ask(network: &mut Network, bytes: usize) -> RequestId {
    // The name is in both the table and the statement.
    let table = Table { name: "t".repeat(bytes / 2), columns: vec![Column::new("v", Affinity::Integer)] };
    let scan = Arc::new(Scan::of_all_rows([table]));
    network.request(0, Request::Scan { scan, timeout: TIMEOUT })
}

fn has_arrived(network: &Network, request: RequestId) -> bool {
    network.request_stats(request).scanned.contains(&1)
}

#[test]
fn a_message_over_the_limit_is_dropped_and_its_owner_named() {
    for (bytes, arrives) in [(MAX_MESSAGE_BYTES - 1000, true), (MAX_MESSAGE_BYTES, false)] {
        let mut network = pair();
        let request = ask(&mut network, bytes);
        network.run_for(2 * TIMEOUT);
        let missing = network.request_stats(request).account.as_ref().unwrap().missing.len();
        assert_eq!((has_arrived(&network, request), missing), (arrives, usize::from(!arrives)));
    }
}

#[test]
fn a_queue_to_a_frozen_peer_fills_up() {
    let mut network = pair();
    network.freeze(1);
    let requests = [(); 3].map(|()| ask(&mut network, MAX_MESSAGE_BYTES - 1000));
    network.run_for(Duration::from_millis(50));
    network.thaw(1);
    network.run_for(Duration::ZERO);
    assert_eq!(requests.map(|request| has_arrived(&network, request)), [true, true, false]);
}

#[test]
fn a_broken_connection_loses_what_was_on_its_way() {
    for breaks in [false, true] {
        let mut network = pair();
        network.freeze(1);
        let request = ask(&mut network, 10);
        network.run_for(Duration::from_millis(50));
        if breaks {
            network.break_connection(0, 1);
        }
        network.thaw(1);
        network.run_for(Duration::ZERO);
        assert_eq!(has_arrived(&network, request), !breaks);
    }
}
