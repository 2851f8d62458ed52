//! Keeps this peer within others' reach. It finds out whether it can be dialled, by asking members to dial it back, and if
//! not holds reservations with relays. Its record then says so.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tracing::info;
use trawl_model::{PeerId, scramble};
use trawl_node::{Access, Input};

use super::dial::resolve;
use super::link::{Link, Path};
use super::probe::DIAL_BACK_TIMEOUT;
use super::scope::AddressScope;
use super::swarm::{Command, Target};
use super::{Call, Net};
use crate::util::{lock, spawn};

/// So that losing one costs nothing.
const RELAYS: usize = 2;
/// Members that are asked to dial back.
const CHECKERS: usize = 2;
const CHECK_INTERVAL: Duration = Duration::from_secs(600);
/// Between reviews that nothing has called for, and before a changed verdict is checked again.
const REVIEW_INTERVAL: Duration = Duration::from_secs(30);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// How long a start waits for the first review.
const JOIN_WAIT: Duration = Duration::from_secs(30);
const RETURN_WAIT: Duration = Duration::from_secs(5);

/// What the rest of the transport knows of it.
#[derive(Default)]
pub(super) struct Reachability {
    is_dialable: bool,
    /// Those with which this peer has a reservation.
    relays: BTreeSet<PeerId>,
    /// Those that have one here.
    guests: BTreeSet<PeerId>,
    /// It may be on another network now.
    may_have_moved: bool,
}

struct Reviewer {
    net: Arc<Net>,
    published: (String, Access),
    address: String,
    /// Some member has failed to dial it.
    is_hidden_from_some: bool,
    next_check: Instant,
    /// When each last failed to answer or to relay. They are tried in that order, after all others.
    failures: BTreeMap<PeerId, Instant>,
    /// For IPv4 and for IPv6.
    listens_for_quic: [bool; 2],
}

impl Reachability {
    pub(super) fn new(is_dialable: bool) -> Self {
        Self { is_dialable, ..Self::default() }
    }
}

impl Net {
    /// `own` is what the node believes so far. Returns once the peer can be reached, or has tried long enough.
    pub(crate) async fn become_reachable(self: &Arc<Self>, own: (String, Access), is_joining: bool) {
        let (wait, (settle, settled)) =
            (if is_joining { JOIN_WAIT } else { RETURN_WAIT }, oneshot::channel());
        let reviewer = Reviewer {
            net: Arc::clone(self),
            address: own.0.clone(),
            is_hidden_from_some: false,
            published: own,
            next_check: Instant::now(),
            failures: BTreeMap::new(),
            listens_for_quic: [false; 2],
        };
        spawn(reviewer.run(is_joining, settle));
        let _ = timeout(wait, settled).await;
    }

    /// There may be a new member to ask, or to reserve with.
    pub(crate) fn on_record(&self) {
        self.review_due.notify_one();
    }

    /// How many peers this one is a relay for.
    pub(crate) fn reservations(&self) -> usize {
        lock(&self.reachability).guests.len()
    }

    pub(super) fn is_dialable(&self) -> bool {
        lock(&self.reachability).is_dialable
    }

    pub(crate) fn relays(&self) -> Vec<PeerId> {
        lock(&self.reachability).relays.iter().copied().collect()
    }

    /// In either direction.
    pub(super) fn has_reservation_with(&self, peer: PeerId) -> bool {
        let reachability = lock(&self.reachability);
        reachability.relays.contains(&peer) || reachability.guests.contains(&peer)
    }

    /// Whether a stream that the link's peer opens may be a circuit to somebody else.
    pub(super) fn may_relay_for(&self, link: &Link) -> bool {
        link.remote.ip.is_some() && !lock(&self.reachability).guests.is_empty()
    }

    pub(super) fn on_guest(&self, peer: PeerId, is_reserved: bool) {
        let guests = &mut lock(&self.reachability).guests;
        _ = if is_reserved { guests.insert(peer) } else { guests.remove(&peer) };
    }

    pub(super) fn on_reservation(&self, relay: PeerId, is_held: bool) {
        let relays = &mut lock(&self.reachability).relays;
        if if is_held { relays.insert(relay) } else { relays.remove(&relay) } {
            self.review_due.notify_one();
        }
    }

    pub(super) fn on_broken(&self) {
        let is_alone = self.connections() == 0;
        lock(&self.reachability).may_have_moved |= is_alone;
        self.review_due.notify_one();
    }
}

impl Reviewer {
    async fn run(mut self, is_joining: bool, settle: oneshot::Sender<()>) {
        for address in
            self.net.listening.iter().flat_map(|listening| listening.quic_addresses()).collect::<Vec<_>>()
        {
            self.listen_for_quic(address).await;
        }
        // A returning peer goes by its last verdict for now.
        if is_joining {
            self.check().await;
        }
        if !self.net.is_dialable() {
            self.reserve().await;
        }
        self.publish();
        let _ = settle.send(());
        let mut pause = SHORTEST_PAUSE;
        loop {
            self.follow_address();
            // Being reachable again matters more than why it was not.
            let lacks_relays = self.reserve().await;
            self.publish();
            if self.next_check <= Instant::now() && self.check().await {
                continue;
            }
            let is_stranded = lacks_relays && self.net.relays().is_empty();
            let longest = if is_stranded { REVIEW_INTERVAL / 4 } else { REVIEW_INTERVAL };
            pause = if lacks_relays { longest.min(2 * pause) } else { SHORTEST_PAUSE };
            sleep(SHORTEST_PAUSE).await;
            let wait = if lacks_relays { pause - SHORTEST_PAUSE } else { REVIEW_INTERVAL };
            let _ = timeout(wait, self.net.review_due.notified()).await;
        }
    }

    fn publish(&mut self) {
        let (is_dialable, relays) = (self.net.is_dialable(), self.net.relays());
        let (address, known) = &self.published;
        // Those that it had are the likeliest to come back, and nobody would hear the news.
        let relays = if relays.is_empty() && !is_dialable { known.relays.clone() } else { relays };
        if (address, known.is_dialable, &known.relays) != (&self.address, is_dialable, &relays) {
            let names: Vec<String> = relays.iter().map(|relay| self.net.name_of(*relay)).collect();
            info!(
                address = self.address,
                is_dialable,
                relays = names.join(", "),
                "how others reach this peer"
            );
            self.published = (self.address.clone(), Access { is_dialable, relays, ..known.clone() });
            let (address, access) = self.published.clone();
            self.net.input(Input::Moved { address, access });
        }
    }

    fn follow_address(&mut self) {
        let listening = self.net.listening.filter(|_| !self.net.options.is_advertised);
        let moved = listening.and_then(|listening| listening.replacement_for(&self.address));
        if std::mem::take(&mut lock(&self.net.reachability).may_have_moved) || moved.is_some() {
            self.next_check = Instant::now();
        }
        moved.into_iter().for_each(|address| self.address = address.to_string());
    }

    /// Members with their addresses: those that have not failed first, and of those the most widely reachable.
    fn candidates(&self, is_suitable: impl Fn(&Access, &str) -> bool) -> Vec<(PeerId, String)> {
        let (net, unknown) = (&self.net, Access { offers_relay: true, ..Access::default() });
        let known = net.inspect(|node| {
            let members = node.catalog().members().map(|record| (record.id, &record.address, &record.access));
            let strangers =
                net.options.contacts.iter().filter(|(id, _)| node.catalog().record(*id).is_none());
            let all = members.chain(strangers.map(|(id, address)| (*id, address, &unknown)));
            let suitable = all.filter(|(id, address, access)| *id != net.me && is_suitable(access, address));
            suitable.map(|(id, address, _)| (node.liveness().is_offline(id), id, address.clone())).collect()
        });
        let mut known: Vec<(bool, PeerId, String)> = known.unwrap_or_default();
        known.sort_by_cached_key(|(is_offline, id, address)| {
            (
                self.failures.get(id).copied(),
                *is_offline,
                Reverse(AddressScope::of(address)),
                scramble(id.0 ^ net.me.0),
            )
        });
        known.into_iter().map(|(_, id, address)| (id, address)).collect()
    }

    /// Says whether there is a new verdict.
    async fn check(&mut self) -> bool {
        if self.net.listening.is_none() {
            return false;
        }
        let mut checkers = self.candidates(|access, _| access.is_dialable);
        if checkers.is_empty() && !self.net.is_dialable() {
            // Somebody must be dialable, or no link could have been made.
            checkers = self.candidates(|_, _| true);
            checkers.retain(|(member, _)| self.net.link(*member).is_some());
        }
        checkers.truncate(CHECKERS);
        let answers = join_all(checkers.iter().map(|(member, address)| self.ask(*member, address))).await;
        let silent = checkers.iter().zip(&answers).filter(|(_, answer)| answer.is_none());
        self.failures.extend(silent.map(|((member, _), _)| (*member, Instant::now())));
        if answers.iter().all(Option::is_none) {
            self.next_check =
                Instant::now() + if answers.is_empty() { Duration::ZERO } else { REVIEW_INTERVAL };
            return false;
        }
        let is_dialable = answers.contains(&Some(true));
        let was_dialable = std::mem::replace(&mut lock(&self.net.reachability).is_dialable, is_dialable);
        self.is_hidden_from_some = answers.contains(&Some(false));
        self.next_check =
            Instant::now() + if is_dialable == was_dialable { CHECK_INTERVAL } else { REVIEW_INTERVAL };
        true
    }

    /// Whether that member can dial this peer.
    async fn ask(&self, member: PeerId, address: &str) -> Option<bool> {
        let bound = self.net.listening.map(|listening| listening.bound().to_string());
        if bound.as_ref() == Some(&self.address)
            && [address, &self.address].map(AddressScope::of) == [AddressScope::Machine; 2]
        {
            return Some(true);
        }
        let budget = DIAL_BACK_TIMEOUT + self.net.handshake_timeout();
        let reply = self.net.call(member, Call::DialBack(self.address.clone()), budget).await;
        reply.ok().map(|reply| !reply.is_empty())
    }

    /// Tries as many members as it lacks relays. Says whether it still lacks any that it could have.
    async fn reserve(&mut self) -> bool {
        // Even a dialable address is of no use to members beyond its scope.
        let (is_hidden, scope) =
            (self.is_hidden_from_some || !self.net.is_dialable(), AddressScope::of(&self.address));
        if !is_hidden && scope == AddressScope::Public {
            return false;
        }
        let suitable = self.candidates(|access, address| {
            access.is_dialable && access.offers_relay && (is_hidden || AddressScope::of(address) > scope)
        });
        let candidates = relays_to_try(&suitable, &self.net.relays());
        let links = join_all(candidates.iter().map(|(member, _)| self.net.link_to(*member))).await;
        let mut attempts = Vec::new();
        for (link, (_, address)) in links.into_iter().zip(&candidates) {
            let Some((link, ip)) = link.ok().and_then(|link| link.remote.ip.map(|ip| (link, ip))) else {
                continue;
            };
            let wants_quic =
                self.net.listening.is_some() && link.remote.path == Path::Tcp && !ip.is_loopback();
            if wants_quic {
                let any = if ip.is_ipv4() {
                    IpAddr::from(Ipv4Addr::UNSPECIFIED)
                } else {
                    Ipv6Addr::UNSPECIFIED.into()
                };
                self.listen_for_quic(SocketAddr::new(any, 0)).await;
            }
            attempts.push(reserve_with(Arc::clone(&self.net), link, wants_quic.then(|| address.clone())));
        }
        join_all(attempts).await;
        let held = self.net.relays();
        let refused = candidates.iter().filter(|(member, _)| !held.contains(member));
        self.failures.extend(refused.map(|(member, _)| (*member, Instant::now())));
        !relays_to_try(&suitable, &held).is_empty()
    }

    async fn listen_for_quic(&mut self, address: SocketAddr) {
        if !std::mem::replace(&mut self.listens_for_quic[usize::from(address.is_ipv6())], true) {
            let _ = self.net.swarm.send(Command::ListenForQuic(address)).await;
        }
    }
}

/// The first of the `suitable` members that would make up the number. A relay on a shop's own network may stand in for a
/// public one, but outsiders cannot use it, so the public one is still tried.
fn relays_to_try(suitable: &[(PeerId, String)], held: &[PeerId]) -> Vec<(PeerId, String)> {
    let widest = suitable.iter().map(|(_, address)| AddressScope::of(address)).max();
    let counts =
        |(_, address): &&(PeerId, String)| held.len() < RELAYS || Some(AddressScope::of(address)) == widest;
    let (have, others): (Vec<_>, Vec<_>) =
        suitable.iter().filter(counts).partition(|(member, _)| held.contains(member));
    others.into_iter().take(RELAYS.saturating_sub(have.len())).cloned().collect()
}

/// Only a link over QUIC shows, and keeps open, the UDP port on the router at which a hole can be punched.
async fn reserve_with(net: Arc<Net>, link: Arc<Link>, quic_address: Option<String>) {
    let found = async {
        resolve(&quic_address?).await.ok()?.into_iter().find(|found| Some(found.ip()) == link.remote.ip)
    };
    if let Some(address) = found.await {
        // UDP may be blocked. And libp2p reserves on the oldest connection, so the one over TCP must be gone.
        let replace = async {
            if net.dial(Some(link.remote.key), Target::Quic(address)).await.is_ok() {
                link.ended.cancelled().await;
            }
        };
        let _ = timeout(Duration::from_secs(2) + 5 * link.round_trip(), replace).await;
    }
    // The swarm may hear of that connection's end a moment later.
    for _ in 0..2 {
        let (reply, accepted) = oneshot::channel();
        let _ = net.swarm.send(Command::Reserve(link.remote.key, reply)).await;
        if !matches!(timeout(net.handshake_timeout(), accepted).await, Ok(Err(_))) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_public_relay_is_tried_again_though_private_ones_have_taken_its_place() {
        let suitable = [(1, "10.0.0.1:1"), (2, "10.0.0.2:1"), (3, "10.0.0.3:1"), (4, "192.0.2.1:1")];
        let suitable = suitable.map(|(id, address)| (PeerId(id), address.to_owned()));
        let to_try = |held: &[u64]| {
            let held = Vec::from_iter(held.iter().copied().map(PeerId));
            Vec::from_iter(relays_to_try(&suitable, &held).into_iter().map(|(id, _)| id.0))
        };
        assert_eq!([to_try(&[]), to_try(&[4]), to_try(&[1, 2])], [vec![1, 2], vec![1], vec![4]]);
        assert!(to_try(&[1, 4]).is_empty() && to_try(&[1, 2, 4]).is_empty());
    }
}
