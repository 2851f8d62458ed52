//! Between socket addresses and libp2p's.

use std::net::SocketAddr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

pub(super) fn tcp_address(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Tcp(address.port()))
}

pub(super) fn quic_address(address: SocketAddr) -> Multiaddr {
    Multiaddr::from(address.ip()).with(Protocol::Udp(address.port())).with(Protocol::QuicV1)
}

/// Stands for a relay's address, which libp2p demands. A circuit only ever uses the link that is open to the relay.
pub(super) fn placeholder() -> Multiaddr {
    Protocol::Memory(0).into()
}

pub(super) fn circuit_address(relay: libp2p::PeerId) -> Multiaddr {
    placeholder().with(Protocol::P2p(relay)).with(Protocol::P2pCircuit)
}

pub(super) fn is_circuit(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

pub(super) fn is_quic(address: &Multiaddr) -> bool {
    !is_circuit(address) && address.iter().any(|part| part == Protocol::QuicV1)
}

pub(super) fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    match (parts.next()?, parts.next()?) {
        (Protocol::Ip4(ip), Protocol::Tcp(port) | Protocol::Udp(port)) => Some((ip, port).into()),
        (Protocol::Ip6(ip), Protocol::Tcp(port) | Protocol::Udp(port)) => Some((ip, port).into()),
        _ => None,
    }
}
