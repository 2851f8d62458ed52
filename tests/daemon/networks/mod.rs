//! Peers behind real NAT routers and on slow links, in network namespaces that each test makes.

mod healing;
mod routers;
mod slow_link;

use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use trawl_testnet::launch::{Emulator, Nat, Site};

use crate::harness::{Peer, emulator, eventually, stdout};

const PUBLIC: Option<Nat> = None;
const PUNCHABLE: Option<Nat> = Some(Nat::PortPreserving);
const UNPUNCHABLE: Option<Nat> = Some(Nat::RandomPorts);
const BLOB_BYTES: u64 = 1000;

/// Peers p0, p1..., each on a host of its own. Each one's `t` has a power of two, so a sum shows who was counted.
struct Network {
    peers: Vec<Peer>,
    emulator: Emulator,
}

impl Network {
    /// Only the public ones are told where to listen. Those behind routers learn by themselves that nobody can dial them.
    fn start(what: &str, routers: &[Option<Nat>]) -> Option<Self> {
        let mut network = Self::without_peers(what, routers)?;
        routers.iter().for_each(|_| network.add_peer(&["--listen=0.0.0.0:7400"]));
        let relays = routers.iter().filter(|router| router.is_none()).count().min(2);
        for (peer, router) in network.peers.iter().zip(routers) {
            router.inspect(|_| await_relays(peer, relays));
        }
        Some(network)
    }

    fn without_peers(what: &str, routers: &[Option<Nat>]) -> Option<Self> {
        let sites = Vec::from_iter(routers.iter().map(|&router| Site { router, ..Site::default() }));
        Some(Self { peers: Vec::new(), emulator: emulator(what, &sites)? })
    }

    /// On the next host, with a ticket from the last peer.
    fn add_peer(&mut self, flags: &[&str]) {
        let at = self.peers.len();
        let script = format!("CREATE TABLE t(a INTEGER); INSERT INTO t VALUES ({})", 1 << at);
        let mut peer = Peer::new(&format!("p{at}"), &script);
        peer.namespace = Some(self.emulator.namespace(at).clone());
        let join = self.peers.last().map(|inviter| format!("--join={}", inviter.ticket()));
        peer.first_start(&[&["--share=t"], flags, join.as_deref().as_slice()].concat());
        peer.await_ready();
        self.peers.push(peer);
    }

    /// Waits until every peer's answer counts every peer. No answer on the way may be wrong.
    fn await_complete(&self) {
        for asker in &self.peers {
            eventually(&format!("{} had a complete answer", asker.name), || {
                let answer = asker.ask_with(&json!({"sql": "SELECT sum(a) FROM t"}));
                let missing = answer["completeness"]["missing"].as_array().unwrap();
                let is_counted = |at: &usize| !missing.iter().any(|owner| owner["name"] == format!("p{at}"));
                let sum: u32 = (0..self.peers.len()).filter(is_counted).map(|at| 1 << at).sum();
                assert_eq!(answer["rows"], json!([[sum]]), "{answer}");
                missing.is_empty()
            });
        }
    }

    fn bytes_sent(&self, host: usize) -> u64 {
        self.emulator.traffic(host).0
    }
}

/// With `TRAWL_LOG=debug` the logs have every link and message.
impl Drop for Network {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.peers.iter().for_each(|peer| eprintln!("{}'s log:\n{}", peer.name, peer.log()));
        }
    }
}

fn await_relays(peer: &Peer, count: usize) {
    eventually(&format!("{} had {count} relays", peer.name), || {
        let access = peer.json(&["status"])["access"].take();
        access["dialable"] == false && access["relays"].as_array().unwrap().len() == count
    });
}

/// The reply, whether or not the other was reached.
fn ping(from: &Peer, to: &Peer) -> Value {
    serde_json::from_slice(&from.run(&["ping", &to.name, "--format=json"]).stdout).unwrap()
}

/// Shares a table `large` of random bytes, which no compression can shrink.
fn share_large(owner: &Peer, bytes: u64) {
    let rows = bytes / BLOB_BYTES;
    owner.ask(&format!(
        "CREATE TABLE large AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         SELECT i, randomblob({BLOB_BYTES}) AS b FROM n"
    ));
    stdout(&owner.run(&["share", "large"]));
}

/// A query for all of `large`, under way.
struct Fetch {
    query: Child,
    output: tempfile::NamedTempFile,
}

impl Fetch {
    fn command(peer: &Peer, filter: &str) -> Command {
        peer.command(&["query", "--format=csv", "--timeout=60s", &format!("SELECT i, b FROM large {filter}")])
    }

    fn begin(asker: &Peer) -> Self {
        eventually("the asker knew the table", || stdout(&asker.run(&["schema"])).contains("large"));
        let output = tempfile::NamedTempFile::new().unwrap();
        let mut query = Self::command(asker, "");
        Self { query: query.stdout(output.reopen().unwrap()).stderr(Stdio::piped()).spawn().unwrap(), output }
    }

    fn is_running(&mut self) -> bool {
        self.query.try_wait().unwrap().is_none()
    }

    /// The answer must be complete, and the same as the owner's own.
    fn finish(self, owner: &Peer) {
        stdout(&self.query.wait_with_output().unwrap());
        let fetched = std::fs::read_to_string(self.output).unwrap();
        let own = stdout(&Self::command(owner, &format!("WHERE _peer = '{}'", owner.name)).output().unwrap());
        assert!(fetched == own, "{} bytes arrived in place of {}", fetched.len(), own.len());
    }
}
