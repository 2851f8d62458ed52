//! Results too large for a message: kept by their holder, and copied to the asker over a stream of their
//! own, whose flow control paces the holder.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tracing::error;
use trawl_node::JobId;
use trawl_sql::{Batch, Spool};

use super::spools;
use crate::net::SideStream;
use crate::util::{lock, spawn};

/// How long a parcel waits for an asker that has vanished.
const SHELF_LIFE: Duration = Duration::from_secs(600);
const MAX_PARCELS: usize = 1024;
const CHUNK_BYTES: usize = 256 * 1024;
/// How long a holder waits for an asker that has stopped reading.
const SEND_PATIENCE: Duration = Duration::from_secs(30);

/// A parcel may be asked for while it is still being written.
#[derive(Default)]
pub(super) struct Parcels(Mutex<BTreeMap<JobId, (Instant, oneshot::Receiver<Spool>)>>);

impl Parcels {
    pub(super) fn keep(&self, id: JobId, rows: Spool) {
        let _ = self.reserve(id).send(rows);
    }

    pub(super) fn keep_batches(&self, id: JobId, batches: Vec<Batch>) {
        let place = self.reserve(id);
        spawn(async move {
            match spools::spool_of(batches).await {
                Ok(rows) => drop(place.send(rows)),
                Err(cause) => error!("cannot keep other owners' rows, so they will be asked again: {cause}"),
            }
        });
    }

    /// When the shelf is full the oldest goes, and its asker finds that out and asks again.
    fn reserve(&self, id: JobId) -> oneshot::Sender<Spool> {
        let ((place, rows), mut shelf) = (oneshot::channel(), lock(&self.0));
        if shelf.len() >= MAX_PARCELS {
            shelf.pop_first();
        }
        shelf.insert(id, (Instant::now(), rows));
        place
    }

    pub(super) async fn take(&self, id: JobId) -> Option<Spool> {
        let (_, rows) = lock(&self.0).remove(&id)?;
        rows.await.ok()
    }

    pub(super) fn discard(&self, id: JobId) {
        lock(&self.0).remove(&id);
    }

    pub(super) fn drop_expired(&self) {
        lock(&self.0).retain(|_, (kept, _)| kept.elapsed() < SHELF_LIFE);
    }

    /// The asker sends the parcel's id; the holder sends its size and its bytes.
    pub(super) async fn serve(&self, mut side: SideStream) -> io::Result<()> {
        let id = JobId(timeout(SEND_PATIENCE, read_number(&mut side)).await??);
        let rows = Arc::new(self.take(id).await.ok_or(io::ErrorKind::NotFound)?);
        side.stream.write_all(&rows.size().to_be_bytes()).await?;
        for offset in (0..rows.size()).step_by(CHUNK_BYTES) {
            let read = move |rows: &Spool| rows.read_at(offset, chunk_at(offset, rows.size()));
            let chunk = spools::read(&rows, read).await.map_err(io::Error::other)?;
            timeout(SEND_PATIENCE, side.stream.write_all(&chunk)).await??;
        }
        timeout(SEND_PATIENCE, side.stream.close()).await?
    }
}

pub(super) enum FetchError {
    /// The holder or the link failed, which costs the parcel's owners.
    Remote(io::Error),
    /// This peer cannot keep the rows, which fails the query.
    Local(trawl_sql::Error),
}

impl<E: Into<io::Error>> From<E> for FetchError {
    fn from(error: E) -> Self {
        Self::Remote(error.into())
    }
}

/// Fails if nothing arrives for `patience`.
pub(super) async fn fetch(
    opening: impl Future<Output = io::Result<SideStream>>,
    id: JobId,
    patience: Duration,
) -> Result<Spool, FetchError> {
    let mut side = timeout(patience, opening).await??;
    timeout(patience, side.stream.write_all(&id.0.to_be_bytes())).await??;
    let size = timeout(patience, read_number(&mut side)).await??;
    let mut rows = Spool::default();
    while rows.size() < size {
        let (mut chunk, mut filled) = (vec![0; chunk_at(rows.size(), size)], 0);
        while filled < chunk.len() {
            match timeout(patience, side.stream.read(&mut chunk[filled..])).await?? {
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
