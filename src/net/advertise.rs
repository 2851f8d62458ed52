//! The address that a peer gives others when it is not told one.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tracing::warn;

pub(crate) fn default_address(listener: &TcpListener) -> Result<SocketAddr> {
    let bound = listener.local_addr()?;
    if !bound.ip().is_unspecified() {
        return Ok(bound);
    }
    let takes_ipv4 = bound.is_ipv4() || !socket2::SockRef::from(listener).only_v6()?;
    let mut interfaces =
        if_addrs::get_if_addrs().context("cannot list this machine's addresses; pass --advertise")?;
    interfaces.retain(|interface| !interface.is_link_local());
    interfaces.sort_by_key(|interface| !interface.is_oper_up());
    let ip = choose(interfaces.iter().map(if_addrs::Interface::ip), takes_ipv4, bound.is_ipv6()).with_context(|| {
        format!("this machine has no address at which others could reach {bound}; pass --advertise, or another --listen")
    })?;
    if ip.is_loopback() {
        warn!(
            "this machine has only a loopback address, so no other can reach it; pass --advertise, or restart later"
        );
    }
    Ok(SocketAddr::new(ip, bound.port()))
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
