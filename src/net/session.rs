//! The handshake by which two members know each other, on every connection and before it serves any purpose.
//!
//! Noise, or QUIC's TLS, has authenticated both identities. Then each side sends a greeting: its protocol versions, and a
//! proof that it knows the network's public key. Its introduction follows, which the other's node judges. Nothing else
//! is read or sent until both hold.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::Keypair;
use libp2p::noise;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use trawl_node::{Input, Introduction, Refusal, Rejection, VERSIONS, codec};

use super::Net;
use super::identity::{Identity, Secret, public_key, short_id};
use super::link::{Path, Remote};

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Channel = Box<dyn Duplex>;

/// The greeting's layout is the same in every version, so that a mismatch can be explained.
const MAGIC: &[u8; 4] = b"trwl";
/// Of an introduction, or a verdict on one.
const MAX_INTRODUCTION_BYTES: u32 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("it does not accept this network key; get a new ticket from `trawl invite`")]
    WrongKey,
    /// Its verdict on this peer.
    #[error("{}", crate::util::printable(&.0.to_string()))]
    Rejected(Refusal),
    /// This peer's verdict on it.
    #[error("it is not a member of the network")]
    NoMember(Refusal),
    #[error("it speaks protocol {} and this peer speaks {}; upgrade the older one", .0, VERSIONS.end())]
    WrongVersion(u16),
    #[error("a different peer listens there now; if this one has moved, a new ticket has its address")]
    WrongPeer,
    #[error("it is not a trawl peer's port ({0})")]
    NotTrawl(String),
    #[error(
        "it did not answer in time; check that its machine is up, and that its firewall or router lets the port in"
    )]
    Silent,
    #[error("the connection was refused; check that trawl runs there, and listens on that address")]
    Refused,
    #[error("{0}; check this machine's network, and that the address is not a private one elsewhere")]
    NoRoute(io::Error),
    #[error("{0}")]
    Io(io::Error),
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => Self::Refused,
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => Self::NoRoute(error),
            _ => Self::Io(error),
        }
    }
}

/// What the dialler wants.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Intent {
    Link,
    /// A link through this member, which the listener could not tell otherwise.
    RelayedLink(trawl_model::PeerId),
    /// One answer about the dialler's identity. The listener's links are left alone.
    Probe,
}

/// Tells one process from another with the same identity.
#[derive(Clone, Copy)]
pub(super) struct Process {
    pub(super) instance: Secret,
    uptime: Duration,
    /// When it had been up for that long.
    at: Instant,
}

/// Follows a greeting that holds. The dialler sends its own last, so the listener makes no use of a spare connection.
#[derive(Serialize, Deserialize)]
struct Opening {
    intent: Intent,
    instance: Secret,
    uptime: Duration,
}

pub(super) struct Credentials {
    pub(super) keys: Keypair,
    pub(super) process: Process,
    noise: noise::Config,
    me: libp2p::PeerId,
    network_key: Secret,
}

/// An encrypted channel to a known key, which may yet be a stranger's.
pub(super) struct Secured {
    pub(super) key: libp2p::PeerId,
    pub(super) channel: Channel,
}

/// The same to a proven member. Dropping it closes the connection.
pub(super) struct Session {
    pub(super) remote: Remote,
    pub(super) intent: Intent,
    pub(super) channel: Channel,
}

impl Process {
    fn uptime(&self) -> Duration {
        self.uptime.saturating_add(self.at.elapsed())
    }

    pub(super) fn is_older_than(&self, other: &Self) -> bool {
        self.instance != other.instance && self.uptime() > other.uptime()
    }
}

impl Credentials {
    pub(super) fn new(identity: &Identity, network_key: Secret) -> anyhow::Result<Self> {
        Ok(Self {
            keys: identity.0.clone(),
            process: Process { instance: Secret::generate()?, uptime: Duration::ZERO, at: Instant::now() },
            noise: noise::Config::new(&identity.0)?,
            me: identity.0.public().to_peer_id(),
            network_key,
        })
    }

    pub(super) async fn secure(&self, plain: Channel, is_dialler: bool) -> Result<Secured, Error> {
        let noise = self.noise.clone();
        let secured = if is_dialler {
            noise.upgrade_outbound(plain, "/noise")
        } else {
            noise.upgrade_inbound(plain, "/noise")
        };
        let (key, channel) = secured.await.map_err(|error| Error::NotTrawl(error.to_string()))?;
        Ok(Secured { key, channel: Box::new(channel) })
    }

    /// Useless to anyone who sees it: it holds only from this sender to this receiver.
    fn proof(&self, sender: &libp2p::PeerId, receiver: &libp2p::PeerId) -> blake3::Hash {
        self.network_key.sign(&[MAGIC.to_vec(), sender.to_bytes(), receiver.to_bytes()].concat())
    }

    /// With its length before it, in one byte.
    fn opening(&self, intent: Intent) -> Vec<u8> {
        let opening = Opening { intent, instance: self.process.instance, uptime: self.process.uptime() };
        let bytes = codec::encode(&opening).unwrap_or_default();
        [&[bytes.len() as u8], &bytes[..]].concat()
    }
}

impl Net {
    /// `intend` is asked last, and may still call it off.
    pub(super) async fn open_session(
        &self,
        Secured { key, mut channel }: Secured,
        (path, ip): (Path, Option<IpAddr>),
        intend: impl FnOnce() -> Result<Intent, Error>,
    ) -> Result<Session, Error> {
        let (own, began) = (&self.credentials, Instant::now());
        let first = [greeting(Some(own.proof(&own.me, &key))), with_length(&self.introduction(None)?)];
        send(&mut channel, &first.concat()).await?;
        check_greeting(&mut channel, own.proof(&key, &own.me)).await?;
        let answer = read_with_length::<Result<Introduction, Rejection>>(&mut channel).await?;
        let answer = answer.map_err(|rejection| {
            let refusal = rejection.refusal.clone();
            self.input(Input::Rejected { by: short_id(&key), rejection });
            Error::Rejected(refusal)
        })?;
        let ((_, process), round_trip) = (read_opening(&mut channel).await?, began.elapsed());
        self.judge(&key, &answer)?.map_err(|rejection| Error::NoMember(rejection.refusal))?;
        let intent = intend()?;
        send(&mut channel, &own.opening(intent)).await?;
        Ok(Session {
            remote: Remote { key, process, path, ip, is_dialler: false, round_trip },
            intent,
            channel,
        })
    }

    /// `direct` is `None` for a circuit.
    pub(super) async fn accept_session(
        &self,
        Secured { key, mut channel }: Secured,
        direct: Option<(Path, IpAddr)>,
    ) -> Result<Session, Error> {
        let own = &self.credentials;
        if let Err(refusal) = check_greeting(&mut channel, own.proof(&key, &own.me)).await {
            return refuse(channel, &greeting(None), refusal).await;
        }
        let greeting = greeting(Some(own.proof(&own.me, &key)));
        let introduction = read_with_length(&mut channel).await?;
        if let Err(rejection) = self.judge(&key, &introduction)? {
            let reply = [greeting, with_length(&Err::<Introduction, _>(&rejection))].concat();
            return refuse(channel, &reply, Error::NoMember(rejection.refusal)).await;
        }
        let answer = with_length(&Ok::<_, Rejection>(self.introduction(Some(&introduction))?));
        let began = Instant::now();
        send(&mut channel, &[greeting, answer, own.opening(Intent::Link)].concat()).await?;
        let ((intent, process), round_trip) = (read_opening(&mut channel).await?, began.elapsed());
        let (path, ip) = match (direct, intent) {
            (Some((path, ip)), _) => (path, Some(ip)),
            (None, Intent::RelayedLink(relay)) => (Path::Relayed(relay), None),
            (None, _) => return Err(Error::NotTrawl("a circuit without a relay".to_owned())),
        };
        Ok(Session {
            remote: Remote { key, process, path, ip, is_dialler: true, round_trip },
            intent,
            channel,
        })
    }

    fn introduction(&self, answers: Option<&Introduction>) -> Result<Introduction, Error> {
        Ok(self.host.upgrade().ok_or(Error::Silent)?.introduction(answers))
    }

    fn judge(&self, key: &libp2p::PeerId, shown: &Introduction) -> Result<Result<(), Rejection>, Error> {
        Ok(self.host.upgrade().ok_or(Error::Silent)?.judge(short_id(key), public_key(key), shown))
    }
}

/// Lets the dialler read why, and hang up first.
async fn refuse(mut channel: Channel, reply: &[u8], why: Error) -> Result<Session, Error> {
    send(&mut channel, reply).await?;
    let rest = channel.take(2 * u64::from(MAX_INTRODUCTION_BYTES));
    let _ = futures::io::copy(rest, &mut futures::io::sink()).await;
    Err(why)
}

fn with_length(value: &impl Serialize) -> Vec<u8> {
    let bytes = codec::encode(value).unwrap_or_default();
    [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()
}

async fn read_with_length<T: DeserializeOwned>(channel: &mut Channel) -> Result<T, Error> {
    let (mut length, mut bytes) = ([0; 4], Vec::new());
    channel.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length);
    if length > MAX_INTRODUCTION_BYTES {
        return Err(Error::Other("its certificates are too long".to_owned()));
    }
    channel.take(length.into()).read_to_end(&mut bytes).await?;
    codec::decode(&bytes).map_err(|error| Error::NotTrawl(error.to_string()))
}

async fn send(channel: &mut Channel, bytes: &[u8]) -> io::Result<()> {
    channel.write_all(bytes).await?;
    channel.flush().await
}

fn greeting(proof: Option<blake3::Hash>) -> Vec<u8> {
    let proof: [u8; 32] = proof.map(Into::into).unwrap_or_default();
    [&MAGIC[..], &pack(&VERSIONS), &proof].concat()
}

async fn read_opening(channel: &mut Channel) -> Result<(Intent, Process), Error> {
    let mut length = [0];
    channel.read_exact(&mut length).await?;
    let mut bytes = vec![0; length[0].into()];
    channel.read_exact(&mut bytes).await?;
    let Opening { intent, instance, uptime } =
        codec::decode(&bytes).map_err(|error| Error::NotTrawl(error.to_string()))?;
    Ok((intent, Process { instance, uptime, at: Instant::now() }))
}

async fn check_greeting(stream: &mut Channel, expected_proof: blake3::Hash) -> Result<(), Error> {
    let (mut magic, mut version, mut proof) = ([0; 4], [0; 4], [0; 32]);
    for part in [&mut magic[..], &mut version, &mut proof] {
        stream.read_exact(part).await?;
    }
    match unpack(version) {
        _ if magic != *MAGIC => Err(Error::NotTrawl("unknown greeting".to_owned())),
        theirs if !overlap(&theirs, &VERSIONS) => Err(Error::WrongVersion(*theirs.end())),
        _ if expected_proof == proof => Ok(()),
        _ => Err(Error::WrongKey),
    }
}

/// How many older versions it speaks too, and the newest. So a single version reads as it did in the first.
fn pack(versions: &RangeInclusive<u16>) -> [u8; 4] {
    (u32::from(versions.end() - versions.start()) << 16 | u32::from(*versions.end())).to_be_bytes()
}

fn unpack([a, b, c, d]: [u8; 4]) -> RangeInclusive<u16> {
    let (older, newest) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
    newest.saturating_sub(older)..=newest
}

fn overlap(a: &RangeInclusive<u16>, b: &RangeInclusive<u16>) -> bool {
    a.start() <= b.end() && b.start() <= a.end()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_talk_if_they_have_a_version_in_common() {
        assert_eq!((unpack(1u32.to_be_bytes()), unpack(pack(&(2..=5)))), (1..=1, 2..=5));
        assert_eq!(
            [1..=1, 1..=2, 2..=5, 3..=5].map(|theirs| overlap(&theirs, &(2..=2))),
            [false, true, true, false]
        );
    }
}
