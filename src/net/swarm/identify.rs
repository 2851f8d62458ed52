//! libp2p's identify, on QUIC connections alone. It tells a peer its address as others see it, which only hole punching needs.

use std::collections::HashSet;
use std::task::{Context, Poll};
use std::time::Duration;

use either::Either;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::identity::PublicKey;
use libp2p::swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent, THandlerOutEvent,
    ToSwarm, dummy,
};
use libp2p::{Multiaddr, PeerId, identify};

use super::address::is_quic;

/// A connection whose address changes breaks, so there is little to learn from asking again.
const INTERVAL: Duration = Duration::from_secs(24 * 3600);

pub(super) struct QuicIdentify {
    inner: identify::Behaviour,
    connections: HashSet<ConnectionId>,
}

impl QuicIdentify {
    pub(super) fn new(key: PublicKey) -> Self {
        let config = identify::Config::new("trawl".to_owned(), key)
            .with_agent_version(format!("trawl/{}", env!("CARGO_PKG_VERSION")))
            .with_interval(INTERVAL)
            .with_cache_size(0)
            .with_hide_listen_addrs(true);
        Self { inner: identify::Behaviour::new(config), connections: HashSet::new() }
    }
}

impl NetworkBehaviour for QuicIdentify {
    type ConnectionHandler = Either<THandler<identify::Behaviour>, dummy::ConnectionHandler>;
    type ToSwarm = identify::Event;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        if !is_quic(remote) {
            return Ok(Either::Right(dummy::ConnectionHandler));
        }
        self.inner.handle_established_inbound_connection(id, peer, local, remote).map(Either::Left)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        if !is_quic(remote) {
            return Ok(Either::Right(dummy::ConnectionHandler));
        }
        self.inner.handle_established_outbound_connection(id, peer, remote, role, port).map(Either::Left)
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        let is_relevant = match event {
            FromSwarm::ConnectionEstablished(connection) => {
                is_quic(connection.endpoint.get_remote_address())
                    && self.connections.insert(connection.connection_id)
            }
            FromSwarm::ConnectionClosed(connection) => self.connections.remove(&connection.connection_id),
            // Unaware of the listening ports, it reports each address just as it was seen. A router may have changed the port.
            _ => false,
        };
        if is_relevant {
            self.inner.on_swarm_event(event);
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        let Either::Left(event) = event;
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<identify::Event, THandlerInEvent<Self>>> {
        self.inner.poll(context).map(|action| action.map_in(Either::Left))
    }
}
