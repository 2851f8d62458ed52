//! Finds out whether another process is running with this peer's identity, without disturbing it.
//!
//! An ordinary connection would take that process's place with whoever accepted it. A probe does not.

use std::future::ready;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::stream::{FuturesUnordered, StreamExt};
use futures::{AsyncReadExt, AsyncWriteExt};
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use trawl_model::{PeerId, scramble};
use trawl_node::codec;

use super::dial::{ATTEMPT_DELAY, race, resolve};
use super::session::{Error, Intent, Session};
use super::{Event, Net, Secret};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Members asked at which address they know this peer.
const MEMBERS_ASKED: usize = 6;
/// A former address that is silent is tried for about a day.
const WATCH_INTERVAL: Duration = Duration::from_secs(3);
const WATCHES: u32 = 20_000;
const MAX_ANSWER_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct Answer {
    instance: Secret,
    uptime: Duration,
    /// Where the one who answers knows the one who asks to be.
    address: Option<String>,
}

impl Net {
    /// `known` is the catalog as this peer stored it. The original may have moved since it was copied,
    /// so some members are asked where it is.
    pub(crate) async fn find_duplicate(&self, mut known: Vec<(PeerId, String)>) -> Option<String> {
        known.sort_by_key(|(peer, _)| (*peer != self.me, scramble(peer.0 ^ self.me.0)));
        let ((_, last), members) = known.split_first().filter(|((first, _), _)| *first == self.me)?;
        let at_last_address = async { self.is_older_duplicate(last).await.then(|| last.clone()) };
        let elsewhere = async {
            let probes: FuturesUnordered<_> =
                members.iter().take(MEMBERS_ASKED).map(|(peer, at)| self.probe_name(*peer, at)).collect();
            let address =
                probes.filter_map(|answer| ready(answer.and_then(|answer| answer.address))).next().await?;
            (address != *last && self.is_older_duplicate(&address).await).then_some(address)
        };
        let (here, there) = tokio::join!(at_last_address, elsewhere);
        here.or(there)
    }

    /// A process at `address` that accepts no connection is gone. One that says nothing may be this peer's
    /// original, suspended or cut off. Returns true if it turns out to be.
    pub(crate) async fn await_duplicate(&self, address: &str) -> bool {
        for _ in 0..WATCHES {
            let found = resolve(address).await.unwrap_or_default();
            let connect = race(vec![(address, ready(Ok(found.clone())))], connect);
            let began = Instant::now();
            match timeout(probe_timeout(&found), connect).await {
                Ok(Err(failures)) if !failures.is_empty() && failures.iter().all(is_refusal) => return false,
                Ok(Ok(_)) if self.is_older_duplicate_at(&found).await => return true,
                // Something else has answered.
                Ok(Ok(_)) if began.elapsed() < TIMEOUT => return false,
                _ => sleep(WATCH_INTERVAL).await,
            }
        }
        false
    }

    async fn is_older_duplicate(&self, address: &str) -> bool {
        self.is_older_duplicate_at(&resolve(address).await.unwrap_or_default()).await
    }

    /// Of two processes with one identity, the one that started later has to go.
    async fn is_older_duplicate_at(&self, found: &[SocketAddr]) -> bool {
        let (instance, started) = self.instance;
        let uptime = started.elapsed();
        self.probe(self.me, found)
            .await
            .is_some_and(|answer| answer.instance != instance && answer.uptime > uptime)
    }

    async fn probe_name(&self, peer: PeerId, address: &str) -> Option<Answer> {
        self.probe(peer, &resolve(address).await.ok()?).await
    }

    /// Names are looked up beforehand, so that a slow lookup cannot hide a peer.
    async fn probe(&self, peer: PeerId, found: &[SocketAddr]) -> Option<Answer> {
        let ask = async {
            let mut session =
                self.dial_found(peer, vec![("", ready(Ok(found.to_vec())))], Intent::Probe).await.ok()?;
            let mut bytes = Vec::new();
            (&mut session.channel).take(MAX_ANSWER_BYTES).read_to_end(&mut bytes).await.ok()?;
            codec::decode(&bytes).ok()
        };
        timeout(probe_timeout(found), ask).await.ok()?
    }

    pub(super) async fn answer_probe(&self, mut session: Session) {
        let answer = async {
            let (reply, address) = oneshot::channel();
            self.events.send(Event::Probe(session.peer, reply)).await.ok()?;
            let answer = Answer {
                instance: self.instance.0,
                uptime: self.instance.1.elapsed(),
                address: address.await.ok()?,
            };
            session.channel.write_all(&codec::encode(&answer).ok()?).await.ok()?;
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

async fn connect(address: SocketAddr) -> Result<TcpStream, Error> {
    Ok(TcpStream::connect(address).await?)
}

fn is_refusal((_, error): &(String, Error)) -> bool {
    matches!(error, Error::Io(error) if error.kind() == ErrorKind::ConnectionRefused)
}
