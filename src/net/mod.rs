//! Links to other peers, over TCP, QUIC or a relay's circuit.

mod advertise;
mod calls;
mod connect;
mod counters;
mod dial;
mod identity;
mod link;
mod probe;
mod reachability;
mod scope;
mod session;
mod swarm;
mod table;
#[cfg(test)]
mod tests;
mod ticket;

use std::num::NonZeroU64;
use std::sync::{Arc, Mutex, Weak};

use futures::future::BoxFuture;
use tokio::net::TcpListener;
use tokio::sync::{Notify, mpsc};
use tracing::warn;
use trawl_model::PeerId;
use trawl_node::codec::{self, MAX_MESSAGE_BYTES};
use trawl_node::{Input, Introduction, MemberRecord, Message, Node, Rejection};

pub(crate) use advertise::Listening;
use calls::Calls;
pub(crate) use calls::{Call, CallError, SpillCall};
use counters::Counters;
pub(crate) use identity::{Identity, Secret};
use link::Lane;
pub(crate) use link::{LinkReport, Path};
use reachability::Reachability;
pub(crate) use scope::AddressScope;
use session::Credentials;
use swarm::{Command, Throttle};
use table::Table;
pub use ticket::Ticket;

use crate::util::spawn;

const QUEUED_COMMANDS: usize = 256;

/// Whom the transport serves. [`Net::send`] and [`Net::open`] never call it, so it may hold its own lock around them.
pub(crate) trait Host: Send + Sync {
    fn on_input(self: Arc<Self>, input: Input);
    fn show_node(&self, look: &mut dyn FnMut(&Node));
    fn introduction(&self, answers: Option<&Introduction>) -> Introduction;
    /// Whether the holder of this public key may have a link.
    fn judge(self: Arc<Self>, peer: PeerId, key: &[u8], introduction: &Introduction)
    -> Result<(), Rejection>;
    fn on_unreachable(self: Arc<Self>, peer: PeerId, tried: &[String]);
    /// Another process with this identity has been running there for longer.
    fn on_duplicate(&self, place: &str);
    fn on_spill_call(self: Arc<Self>, from: PeerId, call: SpillCall) -> BoxFuture<'static, Vec<u8>>;
}

pub(crate) struct Options {
    /// Addresses from a ticket, for peers that the catalog lacks or has outdated addresses for.
    pub(crate) contacts: Vec<(PeerId, String)>,
    /// The operator has given its address, which therefore does not follow the machine's.
    pub(crate) is_advertised: bool,
    /// As far as was last known.
    pub(crate) is_dialable: bool,
    pub(crate) offers_relay: bool,
    /// In bytes a second.
    pub(crate) relay_cap: Option<NonZeroU64>,
}

pub(crate) struct Net {
    credentials: Credentials,
    me: PeerId,
    options: Options,
    /// `None` if it only dials out.
    listening: Option<Listening>,
    host: Weak<dyn Host>,
    table: Mutex<Table>,
    calls: Calls,
    swarm: mpsc::Sender<Command>,
    reachability: Mutex<Reachability>,
    review_due: Notify,
    throttle: Arc<Throttle>,
    pub(crate) counters: Arc<Counters>,
}

/// All that a [`Net`] needs, and that can fail.
pub(crate) struct Port {
    credentials: Credentials,
    me: PeerId,
    listener: Option<(TcpListener, Listening)>,
    options: Options,
}

impl Port {
    pub(crate) fn new(
        identity: &Identity,
        network_key: Secret,
        listener: Option<(TcpListener, Listening)>,
        options: Options,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            credentials: Credentials::new(identity, network_key)?,
            me: identity.id(),
            listener,
            options,
        })
    }
}

impl Net {
    pub(crate) fn start(
        Port { credentials, me, listener, options }: Port,
        host: Weak<dyn Host>,
    ) -> Arc<Self> {
        let ((swarm, commands), (tcp, listening)) = (mpsc::channel(QUEUED_COMMANDS), listener.unzip());
        let counters = Arc::<Counters>::default();
        let net = Arc::new(Self {
            credentials,
            me,
            listening,
            host,
            table: Mutex::default(),
            calls: Calls::new(),
            swarm,
            reachability: Mutex::new(Reachability::new(options.is_dialable)),
            review_due: Notify::new(),
            throttle: Arc::new(Throttle::new(options.relay_cap, Arc::clone(&counters))),
            counters,
            options,
        });
        spawn(swarm::run(Arc::clone(&net), tcp, commands));
        spawn(Arc::clone(&net).watch_links());
        net
    }

    /// Queues a message, and says whether there was room.
    pub(crate) fn send(self: &Arc<Self>, to: PeerId, Message { bytes, traffic }: &Message) -> bool {
        if bytes.len() > MAX_MESSAGE_BYTES {
            warn!(%to, "cannot send: {}", codec::Error::TooLarge);
            return false;
        }
        self.counters.sent_messages.add(1);
        self.send_on(to, Lane::of(*traffic), bytes)
    }

    pub(crate) fn is_contact(&self, peer: PeerId) -> bool {
        self.options.contacts.iter().any(|(id, _)| *id == peer)
    }

    fn input(&self, input: Input) {
        if let Some(host) = self.host.upgrade() {
            host.on_input(input);
        }
    }

    /// `None` once the host is gone.
    fn inspect<T>(&self, look: impl Fn(&Node) -> T) -> Option<T> {
        let mut seen = None;
        self.host.upgrade()?.show_node(&mut |node| seen = Some(look(node)));
        seen
    }

    fn record(&self, peer: PeerId) -> Option<Arc<MemberRecord>> {
        self.inspect(|node| node.catalog().record(peer).cloned())?
    }

    fn name_of(&self, peer: PeerId) -> String {
        self.record(peer).map_or_else(|| peer.to_string(), |record| record.name.clone())
    }

    fn is_shut_out(&self, peer: PeerId) -> bool {
        self.inspect(|node| node.catalog().is_shut_out(peer)) == Some(true)
    }
}
