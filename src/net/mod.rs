//! Connections to other peers, made when there is something to send and closed when there is not.
//!
//! The sockets are tokio's own, upgraded with libp2p. libp2p's listener sets `SO_REUSEPORT`, which
//! would let two peers share a port without either noticing.

mod advertise;
mod counters;
mod dial;
mod identity;
mod link;
mod probe;
mod session;
mod streams;
#[cfg(test)]
mod tests;
mod ticket;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::time::timeout;
use tracing::{debug, warn};
use trawl_model::PeerId;
use trawl_node::codec::{self, MAX_MESSAGE_BYTES};

pub(crate) use advertise::default_address;
use counters::Counters;
pub(crate) use identity::{Identity, Secret};
use link::Link;
use session::{Channel, Credentials, Error, Intent, Session};
use streams::Opener;
pub(crate) use streams::SideStream;
pub use ticket::Ticket;

use crate::util::{lock, spawn};

/// For each address, once it has been looked up.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 512;
const MAX_INBOUND_CONNECTIONS: usize = 4096;

pub(crate) const QUEUED_EVENTS: usize = 256;

pub(crate) enum Event {
    /// Messages to this peer may have been lost.
    Disconnected(PeerId),
    Unreachable {
        peer: PeerId,
        why: String,
    },
    /// Another peer has opened a stream, to fetch a spilled result.
    Stream(PeerId, SideStream),
    /// A peer asks at which address this one knows it.
    Probe(PeerId, oneshot::Sender<Option<String>>),
}

pub(crate) struct Net {
    credentials: Credentials,
    me: PeerId,
    /// Tells this process from another with the same identity.
    instance: (Secret, Instant),
    /// For each peer, the newest connection: the one that messages are sent on.
    links: Mutex<HashMap<PeerId, Arc<Link>>>,
    openers: Mutex<HashMap<PeerId, Opener>>,
    /// Messages go straight to it, since a queue would cost each one a further task's waking.
    deliver: Box<dyn Fn(PeerId, Vec<u8>) + Send + Sync>,
    events: mpsc::Sender<Event>,
    pub(crate) counters: Arc<Counters>,
    /// Peers that could not be dialled.
    undialable: broadcast::Sender<PeerId>,
}

/// All that a [`Net`] needs, and that can fail.
pub(crate) struct Port {
    credentials: Credentials,
    me: PeerId,
    instance: Secret,
    listener: TcpListener,
}

impl Port {
    pub(crate) fn new(
        identity: &Identity,
        network_key: Secret,
        listener: TcpListener,
    ) -> anyhow::Result<Self> {
        let credentials = Credentials::new(identity, network_key)?;
        Ok(Self { credentials, me: identity.id(), instance: Secret::generate()?, listener })
    }
}

impl Net {
    pub(crate) fn start(
        Port { credentials, me, instance, listener }: Port,
        events: mpsc::Sender<Event>,
        deliver: impl Fn(PeerId, Vec<u8>) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let net = Arc::new(Self {
            credentials,
            me,
            instance: (instance, Instant::now()),
            links: Mutex::default(),
            openers: Mutex::default(),
            counters: Arc::default(),
            deliver: Box::new(deliver),
            undialable: broadcast::Sender::new(QUEUED_EVENTS),
            events,
        });
        spawn(Arc::clone(&net).listen(listener));
        net
    }

    pub(crate) fn connections(&self) -> usize {
        lock(&self.links).len()
    }

    /// Queues a message, and says whether there was room. `addresses` is called if a dial is needed.
    pub(crate) fn send(
        self: &Arc<Self>,
        to: PeerId,
        bytes: &[u8],
        addresses: impl FnOnce() -> Vec<String>,
    ) -> bool {
        if bytes.len() > MAX_MESSAGE_BYTES {
            warn!(%to, "cannot send: {}", codec::Error::TooLarge);
            return false;
        }
        self.counters.sent_messages.add(1);
        self.counters.sent_bytes.add(bytes.len());
        self.link_to(to, addresses).send(bytes)
    }

    fn link_to(self: &Arc<Self>, peer: PeerId, addresses: impl FnOnce() -> Vec<String>) -> Arc<Link> {
        if let Some(link) = lock(&self.links).get(&peer) {
            return Arc::clone(link);
        }
        let link = self.register(peer);
        let (net, dialled, addresses) = (Arc::clone(self), Arc::clone(&link), addresses());
        spawn(async move {
            match net.dial(peer, &addresses, Intent::Messages).await {
                Ok(session) => net.run(session, &dialled).await,
                Err(why) => {
                    let was_current = net.unregister(peer, &dialled);
                    let event = if was_current {
                        let _ = net.undialable.send(peer);
                        Event::Unreachable { peer, why }
                    } else {
                        Event::Disconnected(peer)
                    };
                    let _ = net.events.send(event).await;
                }
            }
        });
        link
    }

    fn register(&self, peer: PeerId) -> Arc<Link> {
        // The peer may have restarted, which an idle bulk connection would not have noticed.
        lock(&self.openers).remove(&peer);
        let link = Arc::default();
        lock(&self.links).insert(peer, Arc::clone(&link));
        link
    }

    /// Says whether that connection was still the peer's newest.
    fn unregister(&self, peer: PeerId, link: &Arc<Link>) -> bool {
        let mut links = lock(&self.links);
        links.get(&peer).is_some_and(|newest| Arc::ptr_eq(newest, link)) && links.remove(&peer).is_some()
    }

    async fn dial(&self, peer: PeerId, addresses: &[String], intent: Intent) -> Result<Session, String> {
        let mut lookups = Vec::new();
        for address in addresses {
            lookups.push((address.as_str(), dial::resolve(address)));
        }
        self.dial_found(peer, lookups, intent).await
    }

    async fn dial_found(
        &self,
        peer: PeerId,
        lookups: Vec<(&str, impl Future<Output = io::Result<Vec<SocketAddr>>>)>,
        intent: Intent,
    ) -> Result<Session, String> {
        match dial::race(lookups, |address| self.handshake(peer, address)).await {
            Ok(channel) => {
                Session::open(channel, peer, intent).await.map_err(|error| format!("{peer}: {error}"))
            }
            Err(failures) if failures.is_empty() => Err(format!("the address of {peer} is not known")),
            Err(failures) => Err(failures
                .iter()
                .map(|(at, error)| format!("{at}: {error}"))
                .collect::<Vec<_>>()
                .join("; ")),
        }
    }

    async fn handshake(&self, peer: PeerId, address: SocketAddr) -> Result<Channel, Error> {
        let socket =
            timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await.map_err(|_| Error::Silent)??;
        timeout(HANDSHAKE_TIMEOUT, self.credentials.dial(socket, peer)).await.map_err(|_| Error::Silent)?
    }

    async fn listen(self: Arc<Self>, listener: TcpListener) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        let connections = Arc::new(Semaphore::new(MAX_INBOUND_CONNECTIONS));
        while let (Ok(connection), Ok(handshake)) =
            (Arc::clone(&connections).acquire_owned().await, Arc::clone(&handshakes).acquire_owned().await)
        {
            let Ok((socket, address)) =
                listener.accept().await.inspect_err(|error| warn!("cannot accept: {error}"))
            else {
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            };
            let net = Arc::clone(&self);
            spawn(async move {
                let accepted = timeout(HANDSHAKE_TIMEOUT, net.credentials.accept(socket)).await;
                drop(handshake);
                match accepted.unwrap_or(Err(Error::Silent)) {
                    Ok(session) => match session.intent {
                        Intent::Probe => net.answer_probe(session).await,
                        Intent::Streams => net.accept_streams(session.peer, session.channel).await,
                        Intent::Messages => {
                            let link = net.register(session.peer);
                            net.run(session, &link).await;
                        }
                    },
                    Err(Error::WrongKey) => warn!(%address, "refused a peer without the network key"),
                    Err(error @ Error::WrongVersion(_)) => warn!(%address, "refused a peer: {error}"),
                    Err(error) => debug!(%address, "handshake failed: {error}"),
                }
                drop(connection);
            });
        }
    }

    async fn run(self: &Arc<Self>, session: Session, link: &Arc<Link>) {
        let (peer, net) = (session.peer, Arc::clone(self));
        // A peer that cannot be dialled may still be sending on a connection that has been replaced, and would
        // never be answered. Hanging up makes it dial again.
        let mut undialable = self.undialable.subscribe();
        let is_one_sided = async { while undialable.recv().await != Ok(peer) {} };
        let deliver = move |message: Vec<u8>| {
            net.counters.received_bytes.add(message.len());
            (net.deliver)(peer, message)
        };
        let result = tokio::select! {
            result = link.run(session.channel, deliver) => result,
            () = is_one_sided => Ok(()),
        };
        debug!(%peer, ?result, "connection closed");
        if self.unregister(peer, link) || result.is_err() {
            let _ = self.events.send(Event::Disconnected(peer)).await;
        }
    }
}
