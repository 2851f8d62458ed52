//! Results too large for a message: kept by their source, and copied to the coordinator over a stream of their
//! own, whose flow control paces the source.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::error;
use trawl_model::PeerId;
use trawl_node::SpillId;
use trawl_sql::{Batch, Spool};

use super::spools;
use crate::net::SideStream;
use crate::util::{lock, spawn};

/// How long a spill waits for a coordinator that has vanished.
const EXPIRY: Duration = Duration::from_secs(600);
const MAX_SPILLS: usize = 1024;
const CHUNK_BYTES: usize = 256 * 1024;
/// How long a source waits for a coordinator that has stopped reading.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Spills(Mutex<BTreeMap<SpillId, Spill>>);

struct Spill {
    /// No other peer may fetch it.
    coordinator: PeerId,
    kept_at: Instant,
    /// It may be asked for while it is still being written.
    rows: oneshot::Receiver<Spool>,
}

impl Spills {
    pub(super) fn keep(&self, id: SpillId, coordinator: PeerId, rows: Spool) {
        let _ = self.reserve(id, coordinator).send(rows);
    }

    pub(super) fn keep_batches(&self, id: SpillId, coordinator: PeerId, batches: Vec<Batch>) {
        let place = self.reserve(id, coordinator);
        spawn(async move {
            match spools::spool_of(batches).await {
                Ok(rows) => drop(place.send(rows)),
                Err(cause) => error!("cannot keep other owners' rows, so they will be asked again: {cause}"),
            }
        });
    }

    /// When there are too many the oldest goes, and its coordinator finds that out and asks again.
    fn reserve(&self, id: SpillId, coordinator: PeerId) -> oneshot::Sender<Spool> {
        let ((place, rows), mut spills) = (oneshot::channel(), lock(&self.0));
        if spills.len() >= MAX_SPILLS {
            spills.pop_first();
        }
        spills.insert(id, Spill { coordinator, kept_at: Instant::now(), rows });
        place
    }

    pub(super) async fn take(&self, id: SpillId, fetcher: PeerId) -> Option<Spool> {
        let (_, spill) = lock(&self.0).extract_if(id..=id, |_, spill| spill.coordinator == fetcher).next()?;
        spill.rows.await.ok()
    }

    pub(super) fn discard(&self, id: SpillId) {
        lock(&self.0).remove(&id);
    }

    pub(super) fn drop_expired(&self) {
        lock(&self.0).retain(|_, spill| spill.kept_at.elapsed() < EXPIRY);
    }

    /// The coordinator sends the spill's id; the source sends its size and its bytes.
    pub(super) async fn serve(&self, fetcher: PeerId, mut side: SideStream) -> io::Result<()> {
        let id = SpillId(timeout(SEND_TIMEOUT, read_number(&mut side)).await??);
        let rows = Arc::new(self.take(id, fetcher).await.ok_or(io::ErrorKind::NotFound)?);
        side.stream.write_all(&rows.size().to_be_bytes()).await?;
        for offset in (0..rows.size()).step_by(CHUNK_BYTES) {
            let read = move |rows: &Spool| rows.read_at(offset, chunk_at(offset, rows.size()));
            let chunk = spools::read(&rows, read).await.map_err(io::Error::other)?;
            timeout(SEND_TIMEOUT, side.stream.write_all(&chunk)).await??;
        }
        timeout(SEND_TIMEOUT, side.stream.close()).await?
    }
}

pub(super) enum FetchError {
    /// The source or the link failed, which costs the spill's owners.
    Remote(io::Error),
    /// This peer cannot keep the rows, which fails the query.
    Local(trawl_sql::Error),
}

impl<E: Into<io::Error>> From<E> for FetchError {
    fn from(error: E) -> Self {
        Self::Remote(error.into())
    }
}

/// Fails if nothing arrives for `idle_timeout`.
pub(super) async fn fetch(
    opening: impl Future<Output = io::Result<SideStream>>,
    id: SpillId,
    idle_timeout: Duration,
) -> Result<Spool, FetchError> {
    let mut side = timeout(idle_timeout, opening).await??;
    timeout(idle_timeout, side.stream.write_all(&id.0.to_be_bytes())).await??;
    let size = timeout(idle_timeout, read_number(&mut side)).await??;
    let mut rows = Spool::default();
    while rows.size() < size {
        let (mut chunk, mut filled) = (vec![0; chunk_at(rows.size(), size)], 0);
        while filled < chunk.len() {
            match timeout(idle_timeout, side.stream.read(&mut chunk[filled..])).await?? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => filled += length,
            }
        }
        rows = spools::append(rows, chunk).await.map_err(FetchError::Local)?;
    }
    Ok(rows)
}

fn chunk_at(offset: u64, size: u64) -> usize {
    (size - offset).min(CHUNK_BYTES as u64) as usize
}

async fn read_number(side: &mut SideStream) -> io::Result<u64> {
    let mut bytes = [0; 8];
    side.stream.read_exact(&mut bytes).await.map(|()| u64::from_be_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_coordinator_can_fetch_a_spill_and_others_cannot_spoil_it() {
        let (spills, id, coordinator) = (Spills::default(), SpillId(7), PeerId(1));
        spills.keep(id, coordinator, Spool::default());
        assert!(spills.take(id, PeerId(2)).await.is_none());
        assert!(spills.take(id, coordinator).await.is_some());
        assert!(spills.take(id, coordinator).await.is_none());
    }
}
