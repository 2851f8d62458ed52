//! Streams for bulk, multiplexed by yamux on a connection of their own, so that they hold up no message.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::StreamMuxerExt;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::yamux;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use trawl_model::PeerId;

use super::session::{Channel, Intent};
use super::{Counters, Event, Net};
use crate::util::{lock, spawn};

/// Streams that are open, or waiting to be opened, on one connection.
const MAX_STREAMS: usize = 512;
/// The dialler closes a connection that has had no stream for about this long. The listener waits longer.
const IDLE: Duration = Duration::from_secs(10);
const PROTOCOL: &str = "/yamux/1.0.0";

/// Its connection stays open for as long as it exists.
pub(crate) struct SideStream {
    pub(crate) stream: Monitored,
    _in_use: Arc<()>,
}

/// A stream that is given up while it waits for data makes its connection suspect. A peer that has lost power
/// or moved closes nothing, so there is no other sign.
pub(crate) struct Monitored {
    inner: yamux::Stream,
    last_read_succeeded: bool,
    is_suspect: Arc<AtomicBool>,
    counters: Arc<Counters>,
}

/// Takes requests for streams to one peer.
pub(super) struct Opener {
    requests: mpsc::Sender<oneshot::Sender<SideStream>>,
    addresses: Vec<String>,
    is_suspect: Arc<AtomicBool>,
}

impl Net {
    /// A connection that is replaced still carries the streams that it has.
    pub(crate) async fn open(self: &Arc<Self>, to: PeerId, addresses: Vec<String>) -> io::Result<SideStream> {
        let requests = {
            let mut openers = lock(&self.openers);
            let usable = openers
                .remove(&to)
                .filter(|opener| opener.addresses == addresses && !opener.is_suspect.load(Ordering::Relaxed));
            let opener = usable.unwrap_or_else(|| self.connect(to, addresses));
            openers.entry(to).or_insert(opener).requests.clone()
        };
        let (reply, stream) = oneshot::channel();
        let _ = requests.send(reply).await;
        stream.await.map_err(|_| io::ErrorKind::NotConnected.into())
    }

    fn connect(self: &Arc<Self>, peer: PeerId, addresses: Vec<String>) -> Opener {
        let ((sender, requests), net, is_suspect) =
            (mpsc::channel(MAX_STREAMS), Arc::clone(self), Arc::default());
        let opener =
            Opener { requests: sender, addresses: addresses.clone(), is_suspect: Arc::clone(&is_suspect) };
        spawn(async move {
            if let Ok(session) = net.dial(peer, &addresses, Intent::Streams).await
                && let Ok(muxer) = multiplexing().upgrade_outbound(session.channel, PROTOCOL).await
            {
                drive(muxer, requests, IDLE, &is_suspect, &net.counters, drop).await;
            }
            lock(&net.openers).retain(|_, opener| !Arc::ptr_eq(&opener.is_suspect, &is_suspect));
        });
        opener
    }

    pub(super) async fn accept_streams(&self, peer: PeerId, channel: Channel) {
        let (_unused, requests) = mpsc::channel(1);
        if let Ok(muxer) = multiplexing().upgrade_inbound(channel, PROTOCOL).await {
            drive(muxer, requests, 3 * IDLE, &Arc::default(), &self.counters, |stream| {
                drop(self.events.try_send(Event::Stream(peer, stream)))
            })
            .await;
        }
    }
}

fn multiplexing() -> yamux::Config {
    let mut config = yamux::Config::default();
    config.set_max_num_streams(MAX_STREAMS);
    config
}

/// Streams make progress only while their multiplexer is polled. It ends when the connection fails or is `idle`.
async fn drive(
    mut muxer: yamux::Muxer<Channel>,
    mut requests: mpsc::Receiver<oneshot::Sender<SideStream>>,
    idle: Duration,
    is_suspect: &Arc<AtomicBool>,
    counters: &Arc<Counters>,
    accept: impl Fn(SideStream),
) {
    let (in_use, mut waiting, mut timer) = (Arc::new(()), None, Box::pin(sleep(idle)));
    poll_fn(|context| {
        loop {
            if waiting.is_none()
                && let Poll::Ready(request) = requests.poll_recv(context)
            {
                waiting = request;
            }
            let opened = if waiting.is_some() { muxer.poll_outbound_unpin(context) } else { Poll::Pending };
            let side = |inner| SideStream {
                stream: Monitored {
                    inner,
                    last_read_succeeded: false,
                    is_suspect: Arc::clone(is_suspect),
                    counters: Arc::clone(counters),
                },
                _in_use: Arc::clone(&in_use),
            };
            if let Poll::Ready(opened) = opened {
                let Some((request, stream)) = waiting.take().zip(opened.ok()) else { return Poll::Ready(()) };
                let _ = request.send(side(stream));
            } else if let Poll::Ready(arrived) = muxer.poll_inbound_unpin(context) {
                let Ok(stream) = arrived else { return Poll::Ready(()) };
                accept(side(stream));
            } else {
                std::task::ready!(timer.as_mut().poll(context));
                if Arc::strong_count(&in_use) == 1 {
                    return Poll::Ready(());
                }
            }
            timer.set(sleep(idle));
        }
    })
    .await;
}

impl AsyncRead for Monitored {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.inner).poll_read(context, buffer);
        self.last_read_succeeded = matches!(read, Poll::Ready(Ok(_)));
        read.map_ok(|length| {
            self.counters.received_bytes.add(length);
            length
        })
    }
}

impl AsyncWrite for Monitored {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes).map_ok(|length| {
            self.counters.sent_bytes.add(length);
            length
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}

impl Drop for Monitored {
    fn drop(&mut self) {
        self.is_suspect.fetch_or(!self.last_read_succeeded, Ordering::Relaxed);
    }
}
