//! Connections that ask one question and disturb no link: whether a peer can be dialled at an address, and whether
//! another process is running with this peer's identity.

use std::future::ready;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::stream::{FuturesUnordered, StreamExt};
use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use trawl_model::{PeerId, scramble};
use trawl_node::codec;

use super::advertise::is_own;
use super::dial::{ATTEMPT_DELAY, Failures, connect, race_addresses, resolve};
use super::identity::short_id;
use super::link::{Link, Path};
use super::scope::AddressScope;
use super::session::{Error, Intent, Session};
use super::{Call, Net};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Leaves time to send a lost SYN again.
pub(super) const DIAL_BACK_TIMEOUT: Duration = Duration::from_millis(1500);
/// Members asked at which address they know this peer.
const MEMBERS_ASKED: usize = 6;
/// A former address that is silent is tried for about a day.
const WATCH_INTERVAL: Duration = Duration::from_secs(3);
const WATCHES: u32 = 20_000;
const MAX_ANSWER_BYTES: u64 = 4096;

impl Net {
    /// `known` is the catalog as this peer stored it. The original may have moved since it was copied,
    /// so some members are asked where it is.
    pub(crate) async fn find_duplicate(&self, mut known: Vec<(PeerId, String)>) -> Option<String> {
        known.sort_by_key(|(peer, _)| (*peer != self.me, scramble(peer.0 ^ self.me.0)));
        let ((_, last), members) = known.split_first().filter(|((first, _), _)| *first == self.me)?;
        let at_last_address = async { self.is_older_duplicate(last).await.then(|| last.clone()) };
        let elsewhere = async {
            let answers: FuturesUnordered<_> = members
                .iter()
                .take(MEMBERS_ASKED)
                .map(|(peer, at)| self.ask_for_own_address(*peer, at))
                .collect();
            let address = answers.filter_map(ready).next().await?;
            (address != *last && self.is_older_duplicate(&address).await).then_some(address)
        };
        let (here, there) = tokio::join!(at_last_address, elsewhere);
        here.or(there)
    }

    /// A process at `address` that accepts no connection is gone. One that says nothing may be this peer's
    /// original, suspended or cut off. Returns true if it turns out to be.
    pub(crate) async fn await_duplicate(&self, address: &str) -> bool {
        let are_refusals = |failures: &Failures| {
            !failures.is_empty() && failures.iter().all(|(_, error)| matches!(error, Error::Refused))
        };
        for _ in 0..WATCHES {
            let (found, began) = (resolve(address).await.unwrap_or_default(), Instant::now());
            match race_found(&found, |address| connect(address, TIMEOUT)).await {
                Err(failures) if are_refusals(&failures) => return false,
                Ok(_) if self.is_older_duplicate_at(&found).await => return true,
                // Something else has answered.
                Ok(_) if began.elapsed() < TIMEOUT => return false,
                _ => sleep(WATCH_INTERVAL).await,
            }
        }
        false
    }

    /// Peers that cannot be dialled cannot probe each other, so a member that meets both tells the younger.
    pub(super) fn report_duplicate(self: &Arc<Self>, older: &Link) {
        let place = older.remote.ip.map_or("another place".to_owned(), |ip| ip.to_string());
        self.notify(older.peer, &Call::Duplicate(place));
    }

    /// Whether the peer at the other end of the link can be dialled at this address.
    pub(super) async fn dial_back(&self, link: &Link, address: &str) -> bool {
        let mut found = resolve(address).await.unwrap_or_default();
        // Here, a narrower address than the one that it came from would be some other machine's.
        let source =
            link.remote.ip.map(|ip| if is_own(ip) { AddressScope::Machine } else { AddressScope::of_ip(ip) });
        found.retain(|address| AddressScope::of_ip(address.ip()) >= source.unwrap_or(AddressScope::Public));
        let limit = DIAL_BACK_TIMEOUT + 2 * link.round_trip();
        let probe = timeout(self.handshake_timeout(), self.probe(link.peer, &found, limit));
        matches!(probe.await, Ok(Some(_)))
    }

    async fn is_older_duplicate(&self, address: &str) -> bool {
        self.is_older_duplicate_at(&resolve(address).await.unwrap_or_default()).await
    }

    /// Of two processes with one identity, the one that started later has to go.
    async fn is_older_duplicate_at(&self, found: &[SocketAddr]) -> bool {
        let session = timeout(probe_timeout(found), self.probe(self.me, found, TIMEOUT)).await;
        session
            .ok()
            .flatten()
            .is_some_and(|session| session.remote.process.is_older_than(&self.credentials.process))
    }

    async fn ask_for_own_address(&self, member: PeerId, address: &str) -> Option<String> {
        let found = resolve(address).await.ok()?;
        let ask = async {
            let (session, mut bytes) = (self.probe(member, &found, TIMEOUT).await?, Vec::new());
            session.channel.take(MAX_ANSWER_BYTES).read_to_end(&mut bytes).await.ok()?;
            codec::decode::<Option<String>>(&bytes).ok()?
        };
        timeout(probe_timeout(&found), ask).await.ok()?
    }

    /// Names are looked up beforehand, so that a slow lookup cannot hide a peer.
    async fn probe(&self, peer: PeerId, found: &[SocketAddr], connect_timeout: Duration) -> Option<Session> {
        let attempt = |address: SocketAddr| async move {
            let secured = self.credentials.secure(connect(address, connect_timeout).await?, true).await?;
            if short_id(&secured.key) != peer {
                return Err(Error::WrongPeer);
            }
            self.open_session(secured, (Path::Tcp, Some(address.ip())), || Ok(Intent::Probe)).await
        };
        race_found(found, attempt).await.ok()
    }

    /// With the address at which this peer knows the one who asks.
    pub(super) async fn answer_probe(&self, mut session: Session) {
        let address = self.record(short_id(&session.remote.key)).map(|record| record.address.clone());
        let answer = async {
            session.channel.write_all(&codec::encode(&address).ok()?).await.ok()?;
            session.channel.close().await.ok()?;
            // The prober hangs up when it has read that.
            session.channel.read(&mut [0]).await.ok()
        };
        let _ = timeout(TIMEOUT, answer).await;
    }
}

/// The last address gets as long as the first.
fn probe_timeout(found: &[SocketAddr]) -> Duration {
    TIMEOUT + ATTEMPT_DELAY * found.len().saturating_sub(1) as u32
}

async fn race_found<T, A: Future<Output = Result<T, Error>>>(
    found: &[SocketAddr],
    attempt: impl Fn(SocketAddr) -> A,
) -> Result<T, Failures> {
    race_addresses(vec![(String::new(), ready(Ok(found.to_vec())))], attempt).await
}
