//! libp2p's swarm, in a task of its own. It makes the connections, relays circuits and punches holes.

mod address;
mod identify;
mod muxer;
mod throttle;
mod transport;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::transport::ListenerId;
use libp2p::swarm::behaviour::NewExternalAddrCandidate;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError, FromSwarm, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, Swarm, Transport as _, TransportError, dcutr, relay};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, warn};

use address::{circuit_address, is_quic, placeholder, quic_address, socket_address, tcp_address};
use identify::QuicIdentify;
pub(super) use throttle::Throttle;
use transport::Transport;

use super::Net;
use super::identity::short_id;
use super::session::Error;
use crate::util::spawn;

const MAX_HANDSHAKES: u32 = 512;
const MAX_INBOUND_CONNECTIONS: u32 = 4096;
const MAX_CIRCUITS: usize = 16 * 1024;
/// Links decide when a connection ends, and with it its reservation and its circuits. A reservation that expired would be
/// compared with the holder's clock, which on a till may be anywhere.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(super) enum Target {
    Tcp(SocketAddr),
    Quic(SocketAddr),
    /// Through this relay, to which a link must be open.
    Circuit(libp2p::PeerId),
}

pub(super) enum Command {
    /// Without a key, any member will do.
    Dial(Option<libp2p::PeerId>, Target, oneshot::Sender<Result<(), Error>>),
    /// With this relay, to which a link must be open. Dropping the sender refuses.
    Reserve(libp2p::PeerId, oneshot::Sender<()>),
    ListenForQuic(SocketAddr),
}

#[derive(NetworkBehaviour)]
struct Behaviour {
    limits: connection_limits::Behaviour,
    identify: QuicIdentify,
    relay: Toggle<relay::Behaviour>,
    relay_client: relay::client::Behaviour,
    hole_punching: dcutr::Behaviour,
}

struct Task {
    swarm: Swarm<Behaviour>,
    net: Arc<Net>,
    dials: HashMap<ConnectionId, oneshot::Sender<Result<(), Error>>>,
    reservations: HashMap<ListenerId, Reservation>,
}

struct Reservation {
    relay: libp2p::PeerId,
    /// `None` once it has been accepted.
    reply: Option<oneshot::Sender<()>>,
}

pub(super) async fn run(net: Arc<Net>, tcp: Option<TcpListener>, mut commands: mpsc::Receiver<Command>) {
    let mut task = Task { swarm: build(&net, tcp), net, dials: HashMap::new(), reservations: HashMap::new() };
    loop {
        tokio::select! {
            // A command may rely on a connection of which the swarm has yet to hear.
            biased;
            event = task.swarm.select_next_some() => task.on_event(event),
            Some(command) = commands.recv() => task.on_command(command),
        }
    }
}

fn build(net: &Arc<Net>, tcp: Option<TcpListener>) -> Swarm<Behaviour> {
    let key = net.credentials.keys.public();
    let me = key.to_peer_id();
    let (circuits, relay_client) = relay::client::new(me);
    let limits = ConnectionLimits::default()
        .with_max_pending_incoming(Some(MAX_HANDSHAKES))
        .with_max_established_incoming(Some(MAX_INBOUND_CONNECTIONS));
    let behaviour = Behaviour {
        limits: connection_limits::Behaviour::new(limits),
        identify: QuicIdentify::new(key),
        relay: net.options.offers_relay.then(|| relay::Behaviour::new(me, relay_config(net))).into(),
        relay_client,
        hole_punching: dcutr::Behaviour::new(me),
    };
    let config = libp2p::swarm::Config::with_executor(|task| drop(spawn(task)))
        .with_idle_connection_timeout(FOREVER)
        .with_substream_upgrade_protocol_override(libp2p::core::upgrade::Version::V1Lazy);
    let mut swarm = Swarm::new(Transport::new(Arc::clone(net), tcp, circuits).boxed(), behaviour, me, config);
    // A relay without an address accepts no reservation.
    swarm.add_external_address(placeholder());
    swarm
}

fn relay_config(net: &Arc<Net>) -> relay::Config {
    let members_only = || -> Vec<Box<dyn relay::RateLimiter>> {
        let net = Arc::clone(net);
        vec![Box::new(move |key: libp2p::PeerId, _: &Multiaddr, _: Instant| !net.is_shut_out(short_id(&key)))]
    };
    relay::Config {
        max_reservations: MAX_INBOUND_CONNECTIONS as usize,
        reservation_duration: FOREVER,
        reservation_rate_limiters: members_only(),
        max_circuits: MAX_CIRCUITS,
        max_circuits_per_peer: muxer::MAX_STREAMS / 2,
        max_circuit_duration: FOREVER,
        // No limit.
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: members_only(),
        ..relay::Config::default()
    }
}

impl Task {
    fn on_command(&mut self, command: Command) {
        match command {
            Command::Dial(key, target, reply) => self.dial(key, target, reply),
            Command::Reserve(relay, reply) => {
                // A second reservation on one connection would end the first, and could then be accepted after its own end.
                if let Some(known) = self.reservations.values_mut().find(|known| known.relay == relay) {
                    match &mut known.reply {
                        Some(earlier) => *earlier = reply,
                        None => _ = reply.send(()),
                    }
                } else if let Ok(listener) = self.swarm.listen_on(circuit_address(relay)) {
                    self.reservations.insert(listener, Reservation { relay, reply: Some(reply) });
                }
            }
            Command::ListenForQuic(address) => {
                if let Err(TransportError::Other(error)) = self.swarm.listen_on(quic_address(address)) {
                    warn!(
                        "cannot listen for QUIC on UDP {address}, so no hole can be punched with this peer: {error}"
                    );
                }
            }
        }
    }

    fn dial(
        &mut self,
        key: Option<libp2p::PeerId>,
        target: Target,
        reply: oneshot::Sender<Result<(), Error>>,
    ) {
        let address = match target {
            Target::Tcp(address) => tcp_address(address),
            Target::Quic(address) => quic_address(address),
            Target::Circuit(relay) => circuit_address(relay),
        };
        let options = match key {
            Some(key) => {
                DialOpts::peer_id(key).condition(PeerCondition::Always).addresses(vec![address]).build()
            }
            None => DialOpts::unknown_peer_id().address(address).build(),
        };
        let id = options.connection_id();
        match self.swarm.dial(options) {
            Ok(()) => _ = self.dials.insert(id, reply),
            Err(error) => _ = reply.send(Err(explain(error))),
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { connection_id, .. } => {
                let _ = self.dials.remove(&connection_id).map(|reply| reply.send(Ok(())));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                let _ = self.dials.remove(&connection_id).map(|reply| reply.send(Err(explain(error))));
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.net.on_guest(short_id(&peer_id), false)
            }
            SwarmEvent::NewListenAddr { listener_id, address } => {
                match self.reservations.get_mut(&listener_id) {
                    Some(Reservation { relay, reply }) => {
                        self.net.on_reservation(short_id(relay), true);
                        let _ = reply.take().map(|reply| reply.send(()));
                    }
                    // Peers behind one router reach each other at their own addresses.
                    None if is_quic(&address)
                        && socket_address(&address).is_some_and(|own| !own.ip().is_loopback()) =>
                    {
                        let candidate =
                            FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr: &address });
                        self.swarm.behaviour_mut().hole_punching.on_swarm_event(candidate);
                    }
                    None => {}
                }
            }
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                if let Some(Reservation { relay, .. }) = self.reservations.remove(&listener_id) {
                    debug!(relay = %short_id(&relay), ?reason, "a reservation has ended");
                    self.net.on_reservation(short_id(&relay), false);
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Relay(relay::Event::ReservationReqAccepted {
                src_peer_id,
                ..
            })) => self.net.on_guest(short_id(&src_peer_id), true),
            SwarmEvent::Behaviour(BehaviourEvent::HolePunching(dcutr::Event {
                remote_peer_id,
                result: Err(error),
            })) => {
                debug!(peer = %short_id(&remote_peer_id), "{error}");
                self.net.dial_past_relay(short_id(&remote_peer_id));
            }
            _ => {}
        }
    }
}

fn explain(error: DialError) -> Error {
    Error::Other(match &error {
        DialError::Transport(errors) if let [(_, TransportError::Other(cause))] = &errors[..] => {
            cause.to_string()
        }
        DialError::Transport(_) => "this peer cannot dial such an address".to_owned(),
        _ => error.to_string(),
    })
}
