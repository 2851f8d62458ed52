//! A home router: the kernel's own NAT, in a namespace with one host behind it.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Namespace;

/// The same behind every router, as it often is.
pub(super) const PRIVATE_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 2);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Nat {
    /// Keeps the host's port, so hole punching works
    PortPreserving,
    /// Draws a port for each destination, so hole punching fails
    RandomPorts,
}

/// Makes `router` one, and returns the host behind it.
pub(super) fn install(router: &Namespace, nat: Nat) -> Result<Namespace> {
    let host = Namespace::create()?;
    router.ip(&format!(
        "link add lan type veth peer name lan netns {}\naddress add {GATEWAY}/24 dev lan\nlink set lan up",
        host.path().display()
    ))?;
    host.ip(&format!(
        "address add {PRIVATE_ADDRESS}/24 dev lan\nlink set lan up\nroute add default via {GATEWAY}"
    ))?;
    let ports = if nat == Nat::RandomPorts { "fully-random" } else { "" };
    // A packet that is dropped on input leaves no conntrack entry. One would take the port that the host is about to use.
    router.nft(&format!(
        "table ip router {{
            chain input {{ type filter hook input priority filter; policy drop; }}
            chain forward {{
                type filter hook forward priority filter; policy drop;
                ct state established,related accept
                iifname lan ct state new accept
            }}
            chain postrouting {{ type nat hook postrouting priority srcnat; oifname wan masquerade {ports}; }}
        }}"
    ))?;
    // A TCP connection that the router has forgotten falls silent, which is the hardest case to notice.
    let settings = [("ipv4/ip_forward", "1"), ("netfilter/nf_conntrack_tcp_loose", "0")];
    let set = |(name, value)| std::fs::write(format!("/proc/sys/net/{name}"), value);
    router
        .run(|| settings.into_iter().try_for_each(set))
        .context("cannot set up a router; in a container, /proc/sys must be writable")?;
    Ok(host)
}
