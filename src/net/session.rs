//! An encrypted connection to a proven member of the network.
//!
//! libp2p's Noise authenticates both identities. Then each side sends a greeting: its protocol versions, and a
//! signature over both identities by the network key. Nothing else is read or sent until that holds.

use std::io;
use std::ops::RangeInclusive;

use futures::{AsyncReadExt, AsyncWriteExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::{noise, tcp};
use trawl_model::PeerId;
use trawl_node::VERSIONS;

use super::identity::{Identity, Secret, short_id};

pub(super) type Channel = noise::Output<tcp::tokio::TcpStream>;

/// The greeting's layout is the same in every version, so that a mismatch can be explained.
const MAGIC: &[u8; 4] = b"trwl";

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("it does not accept this network key; get a new ticket from `trawl invite`")]
    WrongKey,
    #[error("it speaks protocol {} and this peer speaks {}; upgrade the older one", .0, VERSIONS.end())]
    WrongVersion(u16),
    #[error("a different peer listens there now")]
    WrongPeer,
    #[error("it is not a trawl peer's port ({0})")]
    NotTrawl(String),
    #[error("it did not answer in time")]
    Silent,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What the dialler wants, as the first byte after the greetings.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Intent {
    Messages,
    /// One answer about the dialler's identity. The listener's other connections are left alone.
    Probe,
    Streams,
}

pub(super) struct Credentials {
    noise: noise::Config,
    me: libp2p::PeerId,
    network_key: Secret,
}

/// Dropping it closes the connection.
pub(super) struct Session {
    pub(super) peer: PeerId,
    pub(super) intent: Intent,
    pub(super) channel: Channel,
}

impl Session {
    pub(super) async fn open(mut channel: Channel, peer: PeerId, intent: Intent) -> io::Result<Self> {
        channel.write_all(&[intent as u8]).await?;
        channel.flush().await?;
        Ok(Self { peer, intent, channel })
    }
}

impl Credentials {
    pub(super) fn new(identity: &Identity, network_key: Secret) -> anyhow::Result<Self> {
        Ok(Self {
            noise: noise::Config::new(&identity.0)?,
            me: identity.0.public().to_peer_id(),
            network_key,
        })
    }

    /// The listener makes no use of the channel before [`Session::open`], so a spare one can just be dropped.
    pub(super) async fn dial(
        &self,
        socket: tokio::net::TcpStream,
        expected: PeerId,
    ) -> Result<Channel, Error> {
        socket.set_nodelay(true)?;
        let secured = self.noise.clone().upgrade_outbound(tcp::tokio::TcpStream(socket), "/noise").await;
        let (remote, mut channel) = secured.map_err(|error| Error::NotTrawl(error.to_string()))?;
        if short_id(&remote) != expected {
            return Err(Error::WrongPeer);
        }
        greet(&mut channel, Some(self.proof(&self.me, &remote))).await?;
        check_greeting(&mut channel, self.proof(&remote, &self.me)).await?;
        Ok(channel)
    }

    pub(super) async fn accept(&self, socket: tokio::net::TcpStream) -> Result<Session, Error> {
        socket.set_nodelay(true)?;
        let secured = self.noise.clone().upgrade_inbound(tcp::tokio::TcpStream(socket), "/noise").await;
        let (remote, mut channel) = secured.map_err(|error| Error::NotTrawl(error.to_string()))?;
        let checked = check_greeting(&mut channel, self.proof(&remote, &self.me)).await;
        greet(&mut channel, checked.is_ok().then(|| self.proof(&self.me, &remote))).await?;
        // After a refusal, this lets the dialler read why and hang up first.
        let mut byte = [0];
        let read = channel.read_exact(&mut byte).await;
        checked.and(read.map_err(Error::from))?;
        let intent = [Intent::Probe, Intent::Streams].into_iter().find(|intent| byte == [*intent as u8]);
        Ok(Session { peer: short_id(&remote), intent: intent.unwrap_or(Intent::Messages), channel })
    }

    /// Useless to anyone who sees it: it holds only from this sender to this receiver.
    fn proof(&self, sender: &libp2p::PeerId, receiver: &libp2p::PeerId) -> blake3::Hash {
        self.network_key.sign(&[MAGIC.to_vec(), sender.to_bytes(), receiver.to_bytes()].concat())
    }
}

async fn greet(stream: &mut Channel, proof: Option<blake3::Hash>) -> io::Result<()> {
    let proof: [u8; 32] = proof.map(Into::into).unwrap_or_default();
    stream.write_all(&[&MAGIC[..], &pack(&VERSIONS), &proof].concat()).await?;
    stream.flush().await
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
