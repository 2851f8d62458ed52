//! A small internet on this machine: hosts in network namespaces, some behind routers, on slow or lossy links.
//!
//! Each host or its router has one tun device, and a thread carries packets among those. The machine's own network is untouched.

mod backbone;
mod link;
mod namespace;
mod router;
mod sys;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread::JoinHandle;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use backbone::Backbone;
pub use link::Link;
pub use namespace::Namespace;
pub use router::Nat;

/// The range is reserved for tests of networks.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

/// How a host is connected.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Site {
    /// `None` for a public host.
    pub router: Option<Nat>,
    pub link: Link,
}

/// Hosts go by their places in the list that it started with. Dropping it cuts them all off.
pub struct Emulator {
    hosts: Vec<Host>,
    backbone: Arc<Backbone>,
    thread: Option<JoinHandle<()>>,
    addresses_used: AtomicU16,
}

struct Host {
    namespace: Namespace,
    router: Option<Namespace>,
}

impl Emulator {
    pub fn start(sites: &[Site]) -> Result<Self> {
        let (mut hosts, mut tuns) = (Vec::new(), Vec::new());
        for site in sites {
            let edge = Namespace::create()?;
            let tun = edge.run(|| sys::open_tun("wan"));
            tuns.push(tun.context("cannot make a tun device; a container needs /dev/net/tun")?);
            hosts.push(match site.router {
                Some(nat) => Host { namespace: router::install(&edge, nat)?, router: Some(edge) },
                None => Host { namespace: edge, router: None },
            });
        }
        let backbone = Arc::new(Backbone::new(tuns));
        let carried = Arc::clone(&backbone);
        let thread = Some(std::thread::Builder::new().spawn(move || carried.run())?);
        let emulator = Self { hosts, backbone, thread, addresses_used: AtomicU16::new(0) };
        for (host, site) in sites.iter().enumerate() {
            emulator.set_link(host, site.link);
            emulator.assign_address(host)?;
        }
        Ok(emulator)
    }

    pub fn namespace(&self, host: usize) -> &Namespace {
        &self.hosts[host].namespace
    }

    /// The one on the host's own interface.
    pub fn address(&self, host: usize) -> Ipv4Addr {
        if self.hosts[host].router.is_some() { router::PRIVATE_ADDRESS } else { self.public_address(host) }
    }

    /// The one that others see.
    pub fn public_address(&self, host: usize) -> Ipv4Addr {
        let state = self.backbone.state();
        state
            .routes
            .iter()
            .find(|(_, at)| **at == host)
            .map_or(Ipv4Addr::UNSPECIFIED, |(address, _)| *address)
    }

    pub fn set_link(&self, host: usize, link: Link) {
        self.backbone.state().lines[host].link = link;
    }

    /// The bytes that the host has sent over its link and those that it has received, with IP's headers.
    pub fn traffic(&self, host: usize) -> (u64, u64) {
        let line = &self.backbone.state().lines[host];
        (line.up.bytes, line.down.bytes)
    }

    /// Makes the host's router forget every connection, as when it restarts.
    pub fn flush_mappings(&self, host: usize) -> Result<()> {
        let router = self.hosts[host].router.as_ref().context("the host has no router")?;
        router.run(sys::flush_conntrack).context("cannot flush the router's mappings")
    }

    /// Gives the host's router a new address, or the host itself if it is public. The old one leads nowhere.
    pub fn change_address(&self, host: usize) -> Result<()> {
        self.assign_address(host)?;
        // The kernel does this too, but only some time later.
        if self.hosts[host].router.is_some() { self.flush_mappings(host) } else { Ok(()) }
    }

    fn assign_address(&self, host: usize) -> Result<()> {
        let number = self.addresses_used.fetch_add(1, Ordering::Relaxed);
        ensure!(number < u16::MAX, "the emulator has no address left");
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + u32::from(number));
        let Host { namespace, router } = &self.hosts[host];
        router.as_ref().unwrap_or(namespace).ip(&format!(
            "address flush dev wan\naddress add {address}/32 dev wan\nlink set wan up\nroute replace default dev wan"
        ))?;
        let routes = &mut self.backbone.state().routes;
        routes.retain(|_, at| *at != host);
        routes.insert(address, host);
        Ok(())
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.backbone.state().is_stopped = true;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
