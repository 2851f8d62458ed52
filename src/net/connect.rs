//! Finds a way to a peer: straight to its address, or through one of its relays.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::stream;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use trawl_model::PeerId;

use super::Net;
use super::dial::{Failures, race, race_addresses, resolve};
use super::identity::key_of;
use super::link::Path;
use super::scope::AddressScope;
use super::session::Error;
use super::swarm::{Command, Target};
use crate::util::spawn;

/// Of those that a record names.
const MAX_RELAYS_TRIED: usize = 4;

enum Way {
    Direct(Vec<String>),
    Through(PeerId),
}

impl Net {
    /// For a TCP connection, once its address has been looked up.
    pub(super) fn connect_timeout(&self) -> Duration {
        Duration::from_secs(3) + 3 * self.distance()
    }

    pub(super) fn handshake_timeout(&self) -> Duration {
        Duration::from_secs(10) + 12 * self.distance()
    }

    /// By then a circuit would have been made.
    fn circuit_time(&self) -> Duration {
        Duration::from_secs(1) + 8 * self.distance()
    }

    /// Returns only if it fails, since the link that it makes ends the dial.
    pub(super) async fn connect(self: &Arc<Self>, peer: PeerId) -> Failures {
        let (key, ways) = self.ways_to(peer);
        if ways.is_empty() {
            let why = "it cannot be dialled and has no relay; start a member that can be dialled, without --no-relay";
            let why = if self.record(peer).is_some() { why } else { "its address is not known" };
            return vec![(self.name_of(peer), Error::Other(why.to_owned()))];
        }
        let attempts: Vec<_> = ways.into_iter().map(|way| self.attempt(peer, key, way)).collect();
        race(stream::iter(attempts), self.circuit_time()).await.err().unwrap_or_default()
    }

    /// A dialable peer has come through a relay, and no hole was punched. This peer can still dial it.
    pub(super) fn dial_past_relay(self: &Arc<Self>, peer: PeerId) {
        let link = self.link(peer).filter(|link| link.remote.is_dialler && link.remote.ip.is_none());
        if let Some((link, record)) = link.zip(self.record(peer).filter(|record| record.access.is_dialable)) {
            let (net, way) = (Arc::clone(self), Way::Direct(vec![record.address.clone()]));
            spawn(async move { net.attempt(peer, Some(link.remote.key), way).await.is_ok() });
        }
    }

    pub(super) async fn dial(&self, key: Option<libp2p::PeerId>, target: Target) -> Result<(), Error> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.swarm.send(Command::Dial(key, target, reply)).await;
        outcome.await.unwrap_or(Err(Error::Silent))
    }

    /// The most promising first.
    fn ways_to(&self, peer: PeerId) -> (Option<libp2p::PeerId>, Vec<Way>) {
        let from_ticket = self.options.contacts.iter().filter(|(id, _)| *id == peer);
        let mut names: Vec<String> = from_ticket.map(|(_, address)| address.clone()).collect();
        let record = self.record(peer);
        let is_dialable = record.as_ref().is_none_or(|record| record.access.is_dialable);
        let mut relays: Vec<PeerId> =
            record.iter().flat_map(|record| &record.access.relays).take(MAX_RELAYS_TRIED).copied().collect();
        if !is_dialable {
            // Its record may be older than its reservations.
            let own = self.relays();
            relays.extend(own.into_iter().filter(|own| !relays.contains(own)).collect::<Vec<_>>());
        }
        let is_usable = |relay: &PeerId| self.link(*relay).is_some_and(|link| !link.is_suspect());
        relays.retain(|relay| ![self.me, peer].contains(relay));
        relays.sort_by_cached_key(|relay| !is_usable(relay));
        // Without a relay, those on its own network may still reach it.
        let is_worth_trying = |address: &String| {
            is_dialable
                || (AddressScope::of(address) > AddressScope::Machine && !relays.iter().any(is_usable))
        };
        names.splice(..0, record.iter().map(|record| record.address.clone()).filter(is_worth_trying));
        names.retain(|name| !name.is_empty());
        let mut ways: Vec<Way> = relays.into_iter().map(Way::Through).collect();
        if !names.is_empty() {
            ways.insert(if is_dialable { 0 } else { ways.len() }, Way::Direct(names));
        }
        (record.and_then(|record| key_of(&record)), ways)
    }

    async fn attempt(
        self: &Arc<Self>,
        peer: PeerId,
        key: Option<libp2p::PeerId>,
        way: Way,
    ) -> Result<(), Failures> {
        match way {
            Way::Direct(mut names) => {
                names.dedup();
                let lookups =
                    names.into_iter().map(|name| (name.clone(), async move { resolve(&name).await }));
                race_addresses(lookups.collect(), |address| self.dial_address(peer, key, address)).await
            }
            Way::Through(relay) => {
                let label = || format!("through {}", self.name_of(relay));
                self.dial_circuit(key, relay).await.map_err(|error| vec![(label(), error)])
            }
        }
    }

    async fn dial_address(
        &self,
        peer: PeerId,
        key: Option<libp2p::PeerId>,
        address: SocketAddr,
    ) -> Result<(), Error> {
        self.dial(key, Target::Tcp(address)).await?;
        self.link(peer).map(drop).ok_or(Error::WrongPeer)
    }

    async fn dial_circuit(self: &Arc<Self>, key: Option<libp2p::PeerId>, relay: PeerId) -> Result<(), Error> {
        let refuse = |why: &str| Error::Other(why.to_owned());
        let key = key.ok_or_else(|| refuse("its key is not known until it has been online"))?;
        // Two peers that name each other as relays would wait for each other.
        let link = timeout(self.handshake_timeout(), self.link_to(relay)).await.map_err(|_| Error::Silent)?;
        let link = link.map_err(|tried| refuse(&tried.join("; ")))?;
        if matches!(link.remote.path, Path::Relayed(_)) {
            return Err(refuse("that relay cannot be dialled from here"));
        }
        let dial = async || {
            let _turn = link.circuit_dials.acquire().await;
            self.dial(Some(key), Target::Circuit(link.remote.key)).await
        };
        // The relay may be dead. Or too many have asked it for this peer at once, and libp2p's then leaves some unanswered.
        let again = async {
            sleep(2 * self.circuit_time()).await;
            link.suspect();
            dial().await
        };
        tokio::select! {
            outcome = dial() => outcome,
            outcome = again => outcome,
        }
    }
}
