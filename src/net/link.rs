//! The life of one connection for messages: in, out, and closing when it is idle or dead.
//!
//! A frame is a big-endian `u32` length and that many bytes. An empty one is only a sign of life.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use futures::io::{ReadHalf, WriteHalf};
use futures::{AsyncReadExt, AsyncWriteExt};
use trawl_node::codec::{self, MAX_MESSAGE_BYTES};

use super::session::Channel;
use crate::util::{Owned, beat, lock, spawn};

/// Three seconds.
const CHECK_BEATS: u32 = 4;
/// Checks without a sign of life before the connection is closed. Neighbours ping more often.
const SILENT_CHECKS: u32 = 4;
/// What may wait to be sent to one peer. Beyond it, messages are dropped as if lost.
const QUEUED_BYTES: usize = 32 << 20;
/// Messages that one peer may deliver before the others get a turn.
const BURST: u32 = 16;

/// What those who send share with the connection's task. It exists from before the dial.
#[derive(Default)]
pub(super) struct Link(Mutex<Shared>);

#[derive(Default)]
struct Shared {
    frames: Vec<u8>,
    writer: Option<Waker>,
    heard: bool,
    /// A message came in, and nothing has gone out since.
    owes_sign: bool,
    /// A message went out, and nothing has come in since.
    awaits_sign: bool,
}

impl Shared {
    fn push(&mut self, bytes: &[u8]) {
        self.frames.reserve(size_of::<u32>() + bytes.len());
        self.frames.extend((bytes.len() as u32).to_be_bytes());
        self.frames.extend(bytes);
        self.owes_sign = false;
        self.writer.take().into_iter().for_each(Waker::wake);
    }
}

impl Link {
    /// Queues an encoded message, and says whether there was room.
    pub(super) fn send(&self, bytes: &[u8]) -> bool {
        let mut shared = lock(&self.0);
        if shared.frames.len() + bytes.len() > QUEUED_BYTES {
            return false;
        }
        // The first message after a pause gives the other side its full time to answer.
        shared.heard |= !std::mem::replace(&mut shared.awaits_sign, true);
        shared.push(bytes);
        true
    }

    /// Runs until the connection fails or falls silent.
    pub(super) async fn run(
        self: &Arc<Self>,
        channel: Channel,
        deliver: impl Fn(Vec<u8>) + Send + 'static,
    ) -> io::Result<()> {
        // The timers stay out of the task that every message wakes.
        let mut carrier = Owned(spawn(Arc::clone(self).carry(channel, deliver)));
        tokio::select! {
            ended = &mut carrier.0 => ended?,
            () = self.watch() => Ok(()),
        }
    }

    /// A message that is answered at once is read, handled and answered in one poll of this.
    async fn carry(self: Arc<Self>, channel: Channel, deliver: impl Fn(Vec<u8>)) -> io::Result<()> {
        let (reader, writer) = channel.split();
        let (mut read, mut write) = (pin!(self.read(reader, deliver)), pin!(self.write(writer)));
        poll_fn(|context| {
            lock(&self.0).writer = None;
            match read.as_mut().poll(context) {
                Poll::Pending => write.as_mut().poll(context),
                ended => ended,
            }
        })
        .await
    }

    async fn read(&self, mut reader: ReadHalf<Channel>, deliver: impl Fn(Vec<u8>)) -> io::Result<()> {
        loop {
            for _ in 0..BURST {
                let bytes = self.read_frame(&mut reader).await?;
                if !bytes.is_empty() {
                    deliver(bytes);
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn read_frame(&self, reader: &mut ReadHalf<Channel>) -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        reader.read_exact(&mut length).await?;
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_MESSAGE_BYTES {
            return Err(io::Error::other(codec::Error::TooLarge));
        }
        let mut bytes = vec![0; length];
        for piece in bytes.chunks_mut(16 * 1024) {
            reader.read_exact(piece).await?;
            // On a slow link, one large message may take longer than the silence that is allowed.
            let mut shared = lock(&self.0);
            (shared.heard, shared.owes_sign) = (true, true);
        }
        let mut shared = lock(&self.0);
        (shared.heard, shared.awaits_sign) = (true, false);
        Ok(bytes)
    }

    async fn write(&self, mut writer: WriteHalf<Channel>) -> io::Result<()> {
        loop {
            let frames = poll_fn(|context| {
                let mut shared = lock(&self.0);
                if shared.frames.is_empty() {
                    shared.writer = Some(context.waker().clone());
                    return Poll::Pending;
                }
                Poll::Ready(std::mem::take(&mut shared.frames))
            });
            writer.write_all(&frames.await).await?;
            writer.flush().await?;
        }
    }

    /// Counts checks rather than time, so that a peer that was suspended does not hang up on waking.
    async fn watch(&self) {
        let mut silent = 0;
        while silent < SILENT_CHECKS {
            beat::every(CHECK_BEATS).await;
            let mut shared = lock(&self.0);
            silent = if std::mem::take(&mut shared.heard) { 0 } else { silent + 1 };
            if shared.owes_sign && shared.frames.is_empty() {
                shared.push(&[]);
            }
        }
    }
}
