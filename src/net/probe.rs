//! Finds out whether another process is running with this peer's identity, without disturbing it.
//!
//! An ordinary connection would take that process's place with whoever accepted it. A probe does not.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use futures::stream::{FuturesUnordered, StreamExt};
use futures::{AsyncReadExt, AsyncWriteExt};
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use trawl_model::{PeerId, scramble};
use trawl_node::codec;

use super::session::{Intent, Session};
use super::{Event, Net, Secret};

const PATIENCE: Duration = Duration::from_secs(1);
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
    pub(crate) async fn find_twin(&self, mut known: Vec<(PeerId, String)>) -> Option<String> {
        known.sort_by_key(|(peer, _)| (*peer != self.me, scramble(peer.0 ^ self.me.0)));
        let ((_, last), members) = known.split_first().filter(|((first, _), _)| *first == self.me)?;
        let at_last_address = async { self.is_older_twin(last).await.then(|| last.clone()) };
        let elsewhere = async {
            let probes: FuturesUnordered<_> =
                members.iter().take(MEMBERS_ASKED).map(|(peer, at)| self.probe(*peer, at)).collect();
            let address = probes
                .filter_map(|answer| std::future::ready(answer.and_then(|answer| answer.address)))
                .next()
                .await?;
            (address != *last && self.is_older_twin(&address).await).then_some(address)
        };
        let (here, there) = tokio::join!(at_last_address, elsewhere);
        here.or(there)
    }

    /// A process at `address` that accepts no connection is gone. One that says nothing may be this peer's
    /// original, suspended or cut off. Returns true if it turns out to be.
    pub(crate) async fn await_twin(&self, address: &str) -> bool {
        for _ in 0..WATCHES {
            let began = Instant::now();
            match timeout(PATIENCE, TcpStream::connect(address)).await {
                Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => return false,
                Ok(Ok(_)) if self.is_older_twin(address).await => return true,
                // Something else has answered.
                Ok(Ok(_)) if began.elapsed() < PATIENCE => return false,
                _ => sleep(WATCH_INTERVAL).await,
            }
        }
        false
    }

    /// Of two processes with one identity, the one that started later has to go.
    pub(crate) async fn is_older_twin(&self, address: &str) -> bool {
        let (instance, started) = self.instance;
        let uptime = started.elapsed();
        self.probe(self.me, address)
            .await
            .is_some_and(|answer| answer.instance != instance && answer.uptime > uptime)
    }

    async fn probe(&self, peer: PeerId, address: &str) -> Option<Answer> {
        let ask = async {
            let mut session = self.dial(peer, &[address.to_owned()], Intent::Probe).await.ok()?;
            let mut bytes = Vec::new();
            (&mut session.channel).take(MAX_ANSWER_BYTES).read_to_end(&mut bytes).await.ok()?;
            codec::decode(&bytes).ok()
        };
        timeout(PATIENCE, ask).await.ok()?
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
        let _ = timeout(PATIENCE, answer).await;
    }
}
