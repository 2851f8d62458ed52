//! TCP, QUIC and circuits as one transport, which gives the swarm no connection but to a proven member.
//!
//! The TCP sockets are tokio's own. libp2p's listener sets `SO_REUSEPORT`, which would let two peers share a port without
//! either noticing.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::muxing::{StreamMuxerBox, StreamMuxerExt};
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, quic, relay};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{Sleep, sleep, timeout};
use tracing::{debug, warn};

use super::address::{is_circuit, is_quic, socket_address, tcp_address};
use super::muxer::{MAX_STREAMS, Muxer};
use crate::net::Net;
use crate::net::dial::{connect, plain};
use crate::net::identity::short_id;
use crate::net::link::Path;
use crate::net::session::{Channel, Error, Intent, Secured, Session};

/// A link has its own, shorter limit and its own pings.
const QUIC_IDLE_MILLISECONDS: u32 = 120_000;
const QUIC_KEEPALIVE: Duration = Duration::from_secs(100);
/// What a QUIC connection may send ahead, and how many may do so before they have proven that they are members.
const QUIC_BUFFER_BYTES: u32 = 2 << 20;
const QUIC_HANDSHAKES: usize = 64;

type Connected = Result<(libp2p::PeerId, StreamMuxerBox), Error>;
type Upgrade = BoxFuture<'static, Connected>;
type Event = TransportEvent<Upgrade, Error>;

pub(super) struct Transport {
    net: Arc<Net>,
    tcp: Option<(ListenerId, TcpListener)>,
    /// After a failure to accept, such as for want of descriptors.
    pause: Option<Pin<Box<Sleep>>>,
    /// Made when it first listens, so that a peer whose network is on one machine does without its memory.
    quic: Option<quic::tokio::Transport>,
    quic_handshakes: Arc<Semaphore>,
    circuits: relay::client::Transport,
}

impl Transport {
    pub(super) fn new(net: Arc<Net>, tcp: Option<TcpListener>, circuits: relay::client::Transport) -> Self {
        Self {
            net,
            tcp: tcp.map(|listener| (ListenerId::next(), listener)),
            pause: None,
            quic: None,
            quic_handshakes: Arc::new(Semaphore::new(QUIC_HANDSHAKES)),
            circuits,
        }
    }

    fn poll_tcp(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let Some((listener_id, listener)) = &self.tcp else { return Poll::Pending };
        loop {
            if let Some(pause) = &mut self.pause {
                ready!(pause.as_mut().poll(context));
                self.pause = None;
            }
            match ready!(listener.poll_accept(context)) {
                Ok((socket, from)) => {
                    let (net, local_addr) = (Arc::clone(&self.net), socket.local_addr().map(tcp_address));
                    let accept =
                        async move { accept(&net, plain(socket)?, Some(from.ip().to_canonical())).await };
                    return Poll::Ready(TransportEvent::Incoming {
                        listener_id: *listener_id,
                        upgrade: self.inbound(accept, tcp_address(from)),
                        local_addr: local_addr.unwrap_or_else(|_| Multiaddr::empty()),
                        send_back_addr: tcp_address(from),
                    });
                }
                Err(error) => {
                    warn!("cannot accept: {error}");
                    self.pause = Some(Box::pin(sleep(Duration::from_secs(1))));
                }
            }
        }
    }

    fn poll_quic(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let Some(quic) = &mut self.quic else { return Poll::Pending };
        let event = ready!(libp2p::Transport::poll(Pin::new(quic), context)).map_err(other);
        let (net, from) = (Arc::clone(&self.net), sender(&event));
        let ip = socket_address(&from).map(|from| from.ip());
        Poll::Ready(event.map_upgrade(|connecting| {
            let turn = Arc::clone(&self.quic_handshakes).try_acquire_owned();
            let accept = async move {
                let _turn = turn.map_err(|_| other("too many handshakes are under way"))?;
                let (key, mut connection) = connecting.await.map_err(other)?;
                let stream =
                    poll_fn(|context| connection.poll_inbound_unpin(context)).await.map_err(other)?;
                let secured = Secured { key, channel: Box::new(stream) };
                let session = net.accept_session(secured, ip.map(|ip| (Path::Quic, ip))).await?;
                admit(&net, session, Some(connection)).await
            };
            self.inbound(accept, from)
        }))
    }

    fn poll_circuits(&mut self, context: &mut Context<'_>) -> Poll<Event> {
        let event = ready!(libp2p::Transport::poll(Pin::new(&mut self.circuits), context)).map_err(other);
        let (net, from) = (Arc::clone(&self.net), sender(&event));
        Poll::Ready(event.map_upgrade(|circuit| {
            self.inbound(
                async move { accept(&net, Box::new(circuit.await.map_err(other)?), None).await },
                from,
            )
        }))
    }

    fn inbound(&self, accept: impl Future<Output = Connected> + Send + 'static, from: Multiaddr) -> Upgrade {
        let logged = move |connected: &Connected| match connected {
            Ok(_) => {}
            Err(Error::WrongKey) => warn!(address = %from, "refused a peer without the network key"),
            Err(Error::NoMember(refusal)) if *refusal != trawl_node::Refusal::CannotAdmit => {
                warn!(address = %from, "refused a peer, and told it: {}", crate::util::printable(&refusal.to_string()))
            }
            Err(error @ Error::WrongVersion(_)) => warn!(address = %from, "refused a peer: {error}"),
            Err(error) => debug!(address = %from, "no link: {error}"),
        };
        self.bounded(accept).inspect(logged).boxed()
    }

    fn bounded(&self, handshake: impl Future<Output = Connected> + Send + 'static) -> Upgrade {
        let limit = self.net.handshake_timeout();
        async move { timeout(limit, handshake).await.unwrap_or(Err(Error::Silent)) }.boxed()
    }
}

impl libp2p::Transport for Transport {
    type Output = (libp2p::PeerId, StreamMuxerBox);
    type Error = Error;
    type ListenerUpgrade = Upgrade;
    type Dial = Upgrade;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<Error>> {
        if is_circuit(&address) {
            return self.circuits.listen_on(id, address).map_err(|error| error.map(other));
        }
        let quic = self.quic.get_or_insert_with(|| {
            let mut config = quic::Config::new(&self.net.credentials.keys);
            (config.max_idle_timeout, config.keep_alive_interval) = (QUIC_IDLE_MILLISECONDS, QUIC_KEEPALIVE);
            config.max_concurrent_stream_limit = MAX_STREAMS as u32;
            (config.max_stream_data, config.max_connection_data) = (QUIC_BUFFER_BYTES / 2, QUIC_BUFFER_BYTES);
            quic::tokio::Transport::new(config)
        });
        quic.listen_on(id, address).map_err(|error| error.map(other))
    }

    /// None is ever removed: libp2p's relay client panics if a reservation is accepted after that.
    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    /// Whatever role hole punching asks for, the side that dials is the client.
    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Upgrade, TransportError<Error>> {
        let mut keys =
            address.iter().filter_map(|part| if let Protocol::P2p(key) = part { Some(key) } else { None });
        let (net, first_key, second_key) = (Arc::clone(&self.net), keys.next(), keys.next());
        let (to, unsupported) =
            (socket_address(&address), TransportError::MultiaddrNotSupported(address.clone()));
        let began = Instant::now();
        if is_circuit(&address) {
            let path = Path::Relayed(short_id(&first_key.ok_or(unsupported)?));
            let circuit = self.circuits.dial(address, options).map_err(|error| error.map(other))?;
            return Ok(self.bounded(async move {
                let circuit = circuit.await.map_err(|error| Error::Other(explain_circuit(&error)))?;
                let secured = expect(second_key, net.credentials.secure(Box::new(circuit), true).await?)?;
                admit(&net, open(&net, secured, (path, None), began).await?, None).await
            }));
        }
        match (to, &mut self.quic) {
            (Some(to), _) if !is_quic(&address) => Ok(self.bounded(async move {
                let secured = net.credentials.secure(connect(to, net.connect_timeout()).await?, true).await?;
                let session =
                    open(&net, expect(first_key, secured)?, (Path::Tcp, Some(to.ip())), began).await?;
                admit(&net, session, None).await
            })),
            (Some(to), Some(quic)) => {
                let connecting = quic.dial(address, options).map_err(|error| error.map(other))?;
                Ok(self.bounded(async move {
                    let (key, mut connection) = connecting.await.map_err(other)?;
                    let stream =
                        poll_fn(|context| connection.poll_outbound_unpin(context)).await.map_err(other)?;
                    let secured = expect(first_key, Secured { key, channel: Box::new(stream) })?;
                    let session = open(&net, secured, (Path::Quic, Some(to.ip())), began).await?;
                    admit(&net, session, Some(connection)).await
                }))
            }
            _ => Err(unsupported),
        }
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Event> {
        let polls = [Self::poll_circuits, Self::poll_quic, Self::poll_tcp];
        polls.iter().map(|poll| poll(&mut self, context)).find(Poll::is_ready).unwrap_or(Poll::Pending)
    }
}

/// The swarm cannot call off a dial, so one that has lost its race ends here.
async fn open(
    net: &Net,
    secured: Secured,
    (path, ip): (Path, Option<IpAddr>),
    began: Instant,
) -> Result<Session, Error> {
    let peer = short_id(&secured.key);
    let intend = || match path {
        _ if peer == net.me => Err(Error::WrongPeer),
        _ if net.is_overtaken(peer, began, path) => Err(other("another link was quicker")),
        Path::Relayed(relay) => Ok(Intent::RelayedLink(relay)),
        Path::Tcp | Path::Quic => Ok(Intent::Link),
    };
    net.open_session(secured, (path, ip), intend).await
}

/// Over TCP from `ip`, or else over a circuit.
async fn accept(net: &Arc<Net>, plain: Channel, ip: Option<IpAddr>) -> Connected {
    let secured = net.credentials.secure(plain, false).await?;
    admit(net, net.accept_session(secured, ip.map(|ip| (Path::Tcp, ip))).await?, None).await
}

/// The session's channel becomes the link, and the swarm gets the connection's other streams.
async fn admit(net: &Arc<Net>, session: Session, quic: Option<quic::Connection>) -> Connected {
    if session.intent == Intent::Probe {
        net.answer_probe(session).await;
        return Err(Error::Other("it was only a probe".to_owned()));
    }
    let key = session.remote.key;
    Ok((key, StreamMuxerBox::new(Muxer::start(net, session, quic).await?)))
}

fn expect(key: Option<libp2p::PeerId>, secured: Secured) -> Result<Secured, Error> {
    if key.is_none_or(|key| key == secured.key) { Ok(secured) } else { Err(Error::WrongPeer) }
}

fn sender<U>(event: &TransportEvent<U, Error>) -> Multiaddr {
    if let TransportEvent::Incoming { send_back_addr, .. } = event {
        send_back_addr.clone()
    } else {
        Multiaddr::empty()
    }
}

fn other(error: impl std::fmt::Display) -> Error {
    Error::Other(error.to_string())
}

fn explain_circuit(error: &dyn std::error::Error) -> String {
    use relay::outbound::hop::ConnectError::{NoReservation, Unsupported};
    match error.source().and_then(|cause| cause.downcast_ref()) {
        Some(NoReservation) => {
            "it has no reservation there; check that it runs, and can dial that relay".to_owned()
        }
        Some(Unsupported) => "that member runs with --no-relay".to_owned(),
        cause => {
            format!("the relay cannot reach it ({})", cause.map_or(error.to_string(), ToString::to_string))
        }
    }
}
