//! Streams for bulk, multiplexed by yamux on a connection of their own, so that they hold up no message.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use libp2p::core::muxing::StreamMuxerExt;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::yamux;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;
use trawl_model::PeerId;

use super::session::{Channel, Intent};
use super::{Event, Net};
use crate::lock;

/// Streams that are open, or waiting to be opened, on one connection.
const MAX_STREAMS: usize = 512;
/// The dialler closes a connection that has had no stream for about this long. The listener waits longer.
const IDLE: Duration = Duration::from_secs(10);
const PROTOCOL: &str = "/yamux/1.0.0";

/// Its connection stays open for as long as it exists.
pub(crate) struct SideStream {
    pub(crate) stream: yamux::Stream,
    _in_use: Arc<()>,
}

/// Takes requests for streams to one peer.
pub(super) type Opener = mpsc::Sender<oneshot::Sender<SideStream>>;

impl Net {
    pub(crate) async fn open(self: &Arc<Self>, to: PeerId, addresses: Vec<String>) -> io::Result<SideStream> {
        let opener = lock(&self.openers).entry(to).or_insert_with(|| self.connect(to, addresses)).clone();
        let (reply, stream) = oneshot::channel();
        let _ = opener.send(reply).await;
        stream.await.map_err(|_| io::ErrorKind::NotConnected.into())
    }

    fn connect(self: &Arc<Self>, peer: PeerId, addresses: Vec<String>) -> Opener {
        let ((opener, requests), net) = (mpsc::channel(MAX_STREAMS), Arc::clone(self));
        tokio::spawn(async move {
            if let Ok(session) = net.dial(peer, &addresses, Intent::Streams).await
                && let Ok(muxer) = multiplexing().upgrade_outbound(session.channel, PROTOCOL).await
            {
                drive(muxer, requests, IDLE, drop).await;
            }
            lock(&net.openers).remove(&peer);
        });
        opener
    }

    pub(super) async fn accept_streams(&self, peer: PeerId, channel: Channel) {
        let (_unused, requests) = mpsc::channel(1);
        if let Ok(muxer) = multiplexing().upgrade_inbound(channel, PROTOCOL).await {
            drive(muxer, requests, 3 * IDLE, |stream| {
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
            let side = |stream| SideStream { stream, _in_use: Arc::clone(&in_use) };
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
