//! Where a peer listens, and the address that it gives others when it is not told one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tracing::warn;

/// Where a peer listens for TCP.
#[derive(Clone, Copy)]
pub(crate) struct Listening {
    bound: SocketAddr,
    takes_ipv4: bool,
}

impl Listening {
    pub(crate) fn of(listener: &TcpListener) -> Result<Self> {
        let bound = listener.local_addr()?;
        Ok(Self { bound, takes_ipv4: bound.is_ipv4() || !socket2::SockRef::from(listener).only_v6()? })
    }

    pub(crate) fn default_address(self) -> Result<SocketAddr> {
        let bound = self.bound;
        if !bound.ip().is_unspecified() {
            return Ok(bound);
        }
        let own = own_addresses().context("cannot list this machine's addresses; pass --advertise")?;
        let ip = choose(own.into_iter(), self.takes_ipv4, bound.is_ipv6()).with_context(|| {
            format!("this machine has no address at which others could reach {bound}; pass --advertise, or another --listen")
        })?;
        if ip.is_loopback() {
            warn!("this machine has only a loopback address, so no other can reach it until it gets another");
        }
        Ok(SocketAddr::new(ip, bound.port()))
    }

    pub(super) fn bound(self) -> SocketAddr {
        self.bound
    }

    /// The default address, if the machine has lost the `current` one or has left loopback.
    pub(super) fn replacement_for(self, current: &str) -> Option<SocketAddr> {
        let current = current.parse::<SocketAddr>().ok().filter(|_| self.bound.ip().is_unspecified())?.ip();
        let own = own_addresses().ok().filter(|own| current.is_loopback() || !own.contains(&current))?;
        let ip =
            choose(own.into_iter(), self.takes_ipv4, self.bound.is_ipv6()).filter(|ip| !ip.is_loopback())?;
        Some(SocketAddr::new(ip, self.bound.port()))
    }

    /// The same port over UDP, where one socket serves one family. Within a machine TCP does better.
    pub(super) fn quic_addresses(self) -> impl Iterator<Item = SocketAddr> {
        let is_dual = self.takes_ipv4 && self.bound.is_ipv6() && self.bound.ip().is_unspecified();
        let ipv4 = is_dual.then(|| SocketAddr::from((Ipv4Addr::UNSPECIFIED, self.bound.port())));
        [self.bound].into_iter().chain(ipv4).filter(|address| !address.ip().is_loopback())
    }
}

pub(super) fn is_own(ip: IpAddr) -> bool {
    ip.is_loopback() || own_addresses().is_ok_and(|own| own.contains(&ip))
}

/// Those of interfaces that are up come first.
fn own_addresses() -> std::io::Result<Vec<IpAddr>> {
    let mut interfaces = if_addrs::get_if_addrs()?;
    interfaces.retain(|interface| !interface.is_link_local());
    interfaces.sort_by_key(|interface| !interface.is_oper_up());
    Ok(interfaces.iter().map(if_addrs::Interface::ip).collect())
}

/// Many machines have no IPv6 address but `::1`, and a listener on `[::]` usually takes IPv4 too.
fn choose(own: impl Iterator<Item = IpAddr>, takes_ipv4: bool, takes_ipv6: bool) -> Option<IpAddr> {
    own.filter(|ip| if ip.is_ipv4() { takes_ipv4 } else { takes_ipv6 && !ip.is_loopback() })
        .min_by_key(|ip| (ip.is_loopback(), ip.is_ipv4()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn loopback_is_the_last_resort_and_never_that_of_ipv6() {
        for (own, takes_ipv4, takes_ipv6, chosen) in [
            ("::1 127.0.0.1 192.0.2.1 fd00::1", true, true, Some("fd00::1")),
            ("::1 127.0.0.1 fd00::1 192.0.2.1", true, false, Some("192.0.2.1")),
            ("::1 127.0.0.1 192.0.2.1", true, true, Some("192.0.2.1")),
            ("::1 127.0.0.1", true, true, Some("127.0.0.1")),
            ("::1 127.0.0.1 192.0.2.1", false, true, None),
        ] {
            let found = super::choose(own.split(' ').map(|ip| ip.parse().unwrap()), takes_ipv4, takes_ipv6);
            assert_eq!(found.map(|ip| ip.to_string()).as_deref(), chosen, "{own}");
        }
    }
}
