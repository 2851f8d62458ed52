//! A connection as the swarm sees it: streams for libp2p's protocols, for as long as the link lasts.
//!
//! QUIC has streams of its own. Otherwise yamux runs in a tunnel beside the link's messages, so that those cost no
//! multiplexing and wake no protocol.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::{quic, yamux};
use tokio_util::compat::TokioAsyncReadCompatExt;
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::throttle::Stream;
use crate::net::Net;
use crate::net::link::Link;
use crate::net::session::Session;

/// On one connection. A relay needs one for each circuit.
pub(super) const MAX_STREAMS: usize = 1024;
const TUNNEL_BYTES: usize = 64 * 1024;
const YAMUX: &str = "/yamux/1.0.0";

pub(super) struct Muxer {
    streams: StreamMuxerBox,
    net: Arc<Net>,
    link: Arc<Link>,
    ended: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Muxer {
    pub(super) async fn start(
        net: &Arc<Net>,
        session: Session,
        quic: Option<quic::Connection>,
    ) -> io::Result<Self> {
        let (streams, tunnel) = if let Some(connection) = quic {
            (StreamMuxerBox::new(connection), None)
        } else {
            let ((near, far), mut config) = (tokio::io::duplex(TUNNEL_BYTES), yamux::Config::default());
            config.set_max_num_streams(MAX_STREAMS);
            let upgrade = if session.remote.is_dialler {
                config.upgrade_inbound(near.compat(), YAMUX)
            } else {
                config.upgrade_outbound(near.compat(), YAMUX)
            };
            (StreamMuxerBox::new(upgrade.await?), Some(far))
        };
        let link = net.adopt(session, tunnel);
        Ok(Self {
            streams,
            net: Arc::clone(net),
            ended: Box::pin(link.ended.clone().cancelled_owned()),
            link,
        })
    }
}

impl StreamMuxer for Muxer {
    type Substream = Stream;
    type Error = io::Error;

    /// All of a circuit's bytes pass, one way or the other, over the stream that its source has opened to the relay.
    fn poll_inbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        let stream = ready!(self.streams.poll_inbound_unpin(context))?;
        let throttle = self.net.may_relay_for(&self.link).then(|| Arc::clone(&self.net.throttle));
        Poll::Ready(Ok(Stream::new(stream, throttle, Arc::clone(&self.link.streams))))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        let stream = ready!(self.streams.poll_outbound_unpin(context))?;
        Poll::Ready(Ok(Stream::new(stream, None, Arc::clone(&self.link.streams))))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        if self.ended.as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::NotConnected.into()));
        }
        self.streams.poll_unpin(context)
    }
}

impl Drop for Muxer {
    fn drop(&mut self) {
        self.link.ended.cancel();
        // Otherwise a QUIC connection would stay for as long as a circuit holds one of its streams.
        let _ = Pin::new(&mut self.streams).poll_close(&mut Context::from_waker(Waker::noop()));
    }
}
