//! How many of its clients' requests a peer takes on, and how fast.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use crate::frontend::error::Error;

/// Statements and imports in progress, or still being read by their client.
const MAX_REQUESTS: usize = 256;

pub(super) struct Admission {
    places: Arc<Semaphore>,
    turnstile: Mutex<()>,
}

impl Default for Admission {
    fn default() -> Self {
        Self { places: Arc::new(Semaphore::new(MAX_REQUESTS)), turnstile: Mutex::default() }
    }
}

impl Admission {
    pub(super) fn in_progress(&self) -> usize {
        MAX_REQUESTS - self.places.available_permits()
    }

    /// Lets one request through, or refuses one, for each look at the sockets. Clients share their thread with the
    /// node, and a crowd of them would otherwise keep it from answering a heartbeat round.
    pub(super) async fn admit(&self) -> Result<OwnedSemaphorePermit, Error> {
        let _turn = self.turnstile.lock().await;
        tokio::task::yield_now().await;
        Arc::clone(&self.places).try_acquire_owned().map_err(|_| Error::Overloaded)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn a_message_does_not_wait_behind_a_crowd_of_clients() {
        let (admission, served) = (Arc::new(Admission::default()), Arc::new(AtomicUsize::new(0)));
        let (mut peer, mut link) = UnixStream::pair().unwrap();
        peer.write_all(b"?").await.unwrap();
        for _ in 0..1000 {
            let (admission, served) = (Arc::clone(&admission), Arc::clone(&served));
            tokio::spawn(async move {
                let _place = admission.admit().await;
                served.fetch_add(1, Ordering::Relaxed);
            });
        }
        let heard = tokio::spawn(async move { link.read_u8().await.map(|_| served.load(Ordering::Relaxed)) });
        let served_before = heard.await.unwrap().unwrap();
        assert!(served_before < 10, "{served_before}");
    }
}
