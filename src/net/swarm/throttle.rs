//! Keeps all that a relay carries for others within its owner's cap. Circuits take turns.

use std::io;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::SubstreamBox;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::net::counters::Counters;
use crate::util::lock;

/// What one turn may move, as time at the full rate. So much may also be saved up.
const TURN: Duration = Duration::from_millis(50);

pub(in crate::net) struct Throttle {
    /// In bytes a second.
    cap: Option<NonZeroU64>,
    /// By when all that has been carried is paid for.
    paid_by: Mutex<Instant>,
    counters: Arc<Counters>,
}

pub(super) struct Stream {
    inner: SubstreamBox,
    throttle: Option<Arc<Throttle>>,
    next_turn: Option<Pin<Box<Sleep>>>,
    _keeps_link: Arc<()>,
}

impl Throttle {
    pub(in crate::net) fn new(cap: Option<NonZeroU64>, counters: Arc<Counters>) -> Self {
        Self { cap, paid_by: Mutex::new(Instant::now()), counters }
    }

    fn turn_bytes(&self) -> usize {
        self.cap.map_or(usize::MAX, |cap| (cap.get() as f64 * TURN.as_secs_f64()).ceil() as usize)
    }

    /// Returns when the stream that has moved these bytes may go on, unless that is now.
    fn charge(&self, bytes: usize) -> Option<Instant> {
        self.counters.relayed_bytes.add(bytes);
        let (cost, now) = (Duration::from_secs_f64(bytes as f64 / self.cap?.get() as f64), Instant::now());
        let paid_by = &mut *lock(&self.paid_by);
        *paid_by = now.max(*paid_by) + cost;
        (*paid_by > now + TURN).then(|| *paid_by - TURN)
    }
}

impl Stream {
    pub(super) fn new(inner: SubstreamBox, throttle: Option<Arc<Throttle>>, keeps_link: Arc<()>) -> Self {
        Self { inner, throttle, next_turn: None, _keeps_link: keeps_link }
    }

    /// `transfer` is told how many of the `wanted` bytes it may move.
    fn poll_transfer(
        &mut self,
        context: &mut Context<'_>,
        wanted: usize,
        transfer: impl FnOnce(Pin<&mut SubstreamBox>, &mut Context<'_>, usize) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let Some(throttle) = &self.throttle else {
            return transfer(Pin::new(&mut self.inner), context, wanted);
        };
        if let Some(turn) = &mut self.next_turn {
            ready!(turn.as_mut().poll(context));
        }
        let moved = ready!(transfer(Pin::new(&mut self.inner), context, wanted.min(throttle.turn_bytes())))?;
        self.next_turn = throttle.charge(moved).map(|turn| Box::pin(sleep_until(turn)));
        Poll::Ready(Ok(moved))
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_transfer(context, buffer.len(), |inner, context, most| {
            inner.poll_read(context, &mut buffer[..most])
        })
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_transfer(context, bytes.len(), |inner, context, most| {
            inner.poll_write(context, &bytes[..most])
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(context)
    }
}

#[cfg(test)]
mod tests {
    use futures::AsyncWriteExt;
    use futures::io::Cursor;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn circuits_share_the_cap() {
        let (throttle, began) =
            (Arc::new(Throttle::new(NonZeroU64::new(10_000), Arc::default())), Instant::now());
        let carry = async |bytes: usize| {
            let inner = SubstreamBox::new(Cursor::new(Vec::new()));
            let mut stream = Stream::new(inner, Some(Arc::clone(&throttle)), Arc::default());
            stream.write_all(&vec![0; bytes]).await.unwrap();
            began.elapsed().as_secs_f64().round()
        };
        assert_eq!(tokio::join!(carry(80_000), carry(20_000)), (10.0, 4.0));
        assert_eq!(throttle.counters.relayed_bytes.get(), 100_000);
    }
}
