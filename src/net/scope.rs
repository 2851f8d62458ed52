//! From how far an address can be reached at best.

use std::net::{IpAddr, SocketAddr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AddressScope {
    Machine,
    Private,
    Public,
}

impl AddressScope {
    /// Of `HOST:PORT`. A name may be anything, and counts as public.
    pub(crate) fn of(address: &str) -> Self {
        match address.parse::<SocketAddr>() {
            Ok(address) => Self::of_ip(address.ip()),
            Err(_) if address.is_empty() || address.starts_with("localhost:") => Self::Machine,
            Err(_) => Self::Public,
        }
    }

    pub(super) fn of_ip(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Self::Machine,
            IpAddr::V4(ip) if ip.is_private() || ip.is_link_local() => Self::Private,
            // A carrier's NAT (RFC 6598).
            IpAddr::V4(ip) if matches!(ip.octets(), [100, 64..128, ..]) => Self::Private,
            IpAddr::V6(ip) if ip.is_unique_local() || ip.is_unicast_link_local() => Self::Private,
            _ => Self::Public,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::AddressScope::{self, *};

    #[test]
    fn addresses_have_the_scopes_of_their_ranges() {
        for (addresses, scope) in [
            (" 127.0.0.1:1 [::1]:1 [::ffff:127.0.0.1]:1 localhost:1", Machine),
            ("10.0.0.1:1 192.168.1.5:1 100.64.0.1:1 169.254.0.1:1 [fd00::1]:1", Private),
            ("192.0.2.1:1 100.128.0.1:1 [2001:db8::1]:1 hub.example:1", Public),
        ] {
            addresses
                .split(' ')
                .for_each(|address| assert_eq!(AddressScope::of(address), scope, "{address}"));
        }
    }
}
