//! A peer on a slow, lossy line is slow, not offline.

use std::num::NonZeroU32;
use std::time::Duration;

use serde_json::json;
use trawl_testnet::launch::Link;

use super::{Fetch, Network, PUBLIC, UNPUNCHABLE, share_large};
use crate::harness::eventually;

/// It fills the line for longer than a silent peer is waited for.
const LARGE_BYTES: u64 = 450_000;

#[test]
fn a_large_result_crosses_a_slow_lossy_link_and_starves_no_heartbeat() {
    let Some(network) = Network::start("a slow link", &[PUBLIC, UNPUNCHABLE, UNPUNCHABLE]) else { return };
    let [hub, asker, slow] = &network.peers[..] else { unreachable!() };
    share_large(slow, LARGE_BYTES);
    network.await_complete();
    let offline = || [hub, asker].map(|peer| peer.json(&["status"])["offline"].take());
    eventually("a heartbeat round had found all", || offline() == [json!([]), json!([])]);

    let line =
        Link { delay: Duration::from_millis(25), loss: 0.02, kilobits_per_second: NonZeroU32::new(256) };
    network.emulator.set_link(2, line);
    let mut fetch = Fetch::begin(asker);
    while fetch.is_running() {
        let offline = offline();
        assert!(offline.iter().all(|names| names.as_array().is_none_or(Vec::is_empty)), "{offline:?}");
        std::thread::sleep(Duration::from_millis(500));
    }
    fetch.finish(slow);
}
