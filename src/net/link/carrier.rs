//! Moves a link's frames over its channel.

use std::future::{pending, poll_fn};
use std::io;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::io::{ReadHalf, WriteHalf};
use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::io::{AsyncRead as _, AsyncWriteExt as _, DuplexStream, ReadBuf};

use super::frame::{HEADER_BYTES, Lane, Tag, malformed};
use super::inbox::Inbox;
use super::{Closing, Link, State};
use crate::net::session::Channel;
use crate::util::{Owned, lock, spawn};

/// Frames that one peer may deliver before the others get a turn.
const BURST: u32 = 16;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);
const TUNNEL_FRAME_BYTES: usize = 16 * 1024;

type TunnelReader = Option<tokio::io::ReadHalf<DuplexStream>>;
type TunnelWriter = Option<tokio::io::WriteHalf<DuplexStream>>;

pub(in crate::net) enum Incoming {
    Message(Lane, Vec<u8>),
    /// A client's large message is moving, in either direction.
    Progress,
    /// It has changed markedly.
    RoundTrip,
    /// The other side is closing the link.
    Close,
}

/// What the reading side remembers.
struct Reader {
    inbox: Inbox,
    progress_told: Instant,
    round_trip_told: Duration,
}

impl Link {
    /// Runs until the link ends, and says whether that was by agreement, with nothing lost.
    /// `tunnel` leads to libp2p's multiplexer, unless the connection has streams of its own.
    pub(in crate::net) async fn run(
        self: &Arc<Self>,
        channel: Channel,
        tunnel: Option<DuplexStream>,
        tell: impl Fn(Incoming) + Send + Sync + 'static,
    ) -> io::Result<()> {
        // The token stays out of the task that every message wakes.
        let mut carrier = Owned(spawn(Arc::clone(self).carry(channel, tunnel, tell)));
        let ended = self.ended.run_until_cancelled(&mut carrier.0).await;
        self.ended.cancel();
        match (lock(&self.state).closing, ended) {
            (Closing { is_sent: true, is_received: true, .. }, Some(_)) => Ok(()),
            (_, Some(error)) => Err(error?),
            (_, None) => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    /// A message that is answered at once is read, handled and answered in one poll of this.
    async fn carry(
        self: Arc<Self>,
        channel: Channel,
        tunnel: Option<DuplexStream>,
        tell: impl Fn(Incoming) + Sync,
    ) -> io::Error {
        let ((reader, writer), (from_tunnel, to_tunnel)) =
            (channel.split(), tunnel.map(tokio::io::split).unzip());
        let (mut read, mut write) =
            (pin!(self.read(reader, to_tunnel, &tell)), pin!(self.write(writer, from_tunnel)));
        let ended = poll_fn(|context| {
            lock(&self.state).writer = None;
            match read.as_mut().poll(context) {
                Poll::Pending => write.as_mut().poll(context),
                ended => ended,
            }
        });
        let Err(error) = ended.await;
        error
    }

    async fn read(
        &self,
        mut channel: ReadHalf<Channel>,
        mut tunnel: TunnelWriter,
        tell: &(impl Fn(Incoming) + Sync),
    ) -> io::Result<std::convert::Infallible> {
        let mut reader = Reader {
            inbox: Inbox::default(),
            progress_told: self.opened,
            round_trip_told: self.round_trip(),
        };
        loop {
            for _ in 0..BURST {
                let mut header = [0; HEADER_BYTES];
                channel.read_exact(&mut header).await?;
                let (tag, length) = Tag::read(header)?;
                let mut bytes = vec![0; length];
                channel.read_exact(&mut bytes).await?;
                if tag == Tag::Tunnel {
                    tunnel.as_mut().ok_or_else(|| malformed("frame"))?.write_all(&bytes).await?;
                }
                let incoming = reader.on_frame(&mut lock(&self.state), tag, bytes)?;
                incoming.into_iter().for_each(tell);
            }
            tokio::task::yield_now().await;
        }
    }

    async fn write(
        &self,
        mut channel: WriteHalf<Channel>,
        mut tunnel: TunnelReader,
    ) -> io::Result<std::convert::Infallible> {
        while let Some(frames) = poll_fn(|context| self.poll_frames(context, &mut tunnel)).await {
            channel.write_all(&frames).await?;
            channel.flush().await?;
        }
        // The other side does the same once it has read everything, which ends the reading here.
        channel.close().await?;
        pending().await
    }

    /// `None` once both sides have closed.
    fn poll_frames(&self, context: &mut Context<'_>, tunnel: &mut TunnelReader) -> Poll<Option<Vec<u8>>> {
        let state = &mut *lock(&self.state);
        let Closing { is_wanted, is_sent, is_received } = state.closing;
        if is_wanted && !is_sent && !state.outbox.has_messages() {
            state.closing.is_sent = true;
            state.outbox.signal(Tag::Close);
        }
        let mut frames = state.outbox.take();
        if frames.is_empty() && is_sent && is_received {
            return Poll::Ready(None);
        }
        if let Some(tunnel) = tunnel {
            let mut space = [MaybeUninit::uninit(); TUNNEL_FRAME_BYTES];
            let mut buffer = ReadBuf::uninit(&mut space);
            if Pin::new(tunnel).poll_read(context, &mut buffer).is_ready() && !buffer.filled().is_empty() {
                Tag::Tunnel.write(buffer.filled(), &mut frames);
            }
        }
        if frames.is_empty() {
            state.writer = Some(context.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(frames))
    }
}

impl Reader {
    fn on_frame(&mut self, state: &mut State, tag: Tag, bytes: Vec<u8>) -> io::Result<Option<Incoming>> {
        let incoming = self.take_in(state, tag, bytes);
        // The rest of a message is owed like an answer.
        state.unanswered_checks = (!self.inbox.is_empty()).then_some(0);
        state.may_have_lost = !self.inbox.is_empty() || state.outbox.has_messages();
        incoming
    }

    fn take_in(&mut self, state: &mut State, tag: Tag, bytes: Vec<u8>) -> io::Result<Option<Incoming>> {
        match tag {
            Tag::Alive | Tag::Tunnel => Ok(None),
            Tag::Ping if state.outbox.has_room(0) => {
                state.outbox.signal(Tag::Pong);
                state.wake();
                Ok(None)
            }
            Tag::Ping => Err(io::Error::other("it sends, but does not read")),
            Tag::Pong => self.on_pong(state),
            Tag::Close => {
                (state.closing.is_wanted, state.closing.is_received) = (true, true);
                Ok(Some(Incoming::Close))
            }
            Tag::Data { lane, is_last, is_compressed } => {
                state.used = Instant::now();
                state.owed_checks.get_or_insert(0);
                state.spill_bytes += if lane == Lane::SPILLS { bytes.len() as u64 } else { 0 };
                if is_last {
                    return Ok(Some(Incoming::Message(lane, self.inbox.finish(lane, bytes, is_compressed)?)));
                }
                self.inbox.keep(lane, &bytes)?;
                Ok(if lane.serves_a_client() { self.progress(state.used) } else { None })
            }
        }
    }

    fn on_pong(&mut self, state: &mut State) -> io::Result<Option<Incoming>> {
        let (now, was_sending_large) = (Instant::now(), state.outbox.is_sending_large());
        let sample = state.outbox.window.on_pong(now).ok_or_else(|| malformed("pong"))?;
        state.pingers.iter_mut().for_each(|(pongs, _)| *pongs -= 1);
        if let Some((_, pinger)) = state.pingers.pop_front_if(|(pongs, _)| *pongs == 0) {
            let _ = pinger.send(sample);
        }
        let (round_trip, told) = (state.outbox.window.round_trip(), self.round_trip_told);
        if round_trip.abs_diff(told) > told / 4 + Duration::from_millis(2) {
            self.round_trip_told = round_trip;
            return Ok(Some(Incoming::RoundTrip));
        }
        Ok(if was_sending_large { self.progress(now) } else { None })
    }

    fn progress(&mut self, now: Instant) -> Option<Incoming> {
        (now.duration_since(self.progress_told) >= PROGRESS_INTERVAL).then(|| {
            self.progress_told = now;
            Incoming::Progress
        })
    }
}
