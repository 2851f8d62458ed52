//! Results too large for a message: kept by their holder, and copied to the asker over a stream of their
//! own, whose flow control paces the holder.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;
use trawl_node::JobId;
use trawl_sql::Spool;

use crate::net::SideStream;
use crate::util::lock;

/// How long a parcel waits for an asker that has vanished.
const SHELF_LIFE: Duration = Duration::from_secs(600);
const MAX_PARCELS: usize = 1024;
const CHUNK_BYTES: usize = 64 * 1024;
/// How long a holder waits for an asker that has stopped reading.
const SEND_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Parcels(Mutex<BTreeMap<JobId, (Instant, Spool)>>);

impl Parcels {
    /// When the shelf is full the oldest goes, and its asker finds that out and asks again.
    pub(super) fn keep(&self, id: JobId, rows: Spool) {
        let mut shelf = lock(&self.0);
        if shelf.len() >= MAX_PARCELS {
            shelf.pop_first();
        }
        shelf.insert(id, (Instant::now(), rows));
    }

    pub(super) fn take(&self, id: JobId) -> Option<Spool> {
        lock(&self.0).remove(&id).map(|(_, rows)| rows)
    }

    pub(super) fn drop_expired(&self) {
        lock(&self.0).retain(|_, (kept, _)| kept.elapsed() < SHELF_LIFE);
    }

    /// The asker sends the parcel's id; the holder sends its size and its bytes.
    pub(super) async fn serve(&self, mut side: SideStream) -> io::Result<()> {
        let id = JobId(timeout(SEND_PATIENCE, read_number(&mut side)).await??);
        let rows = self.take(id).ok_or(io::ErrorKind::NotFound)?;
        side.stream.write_all(&rows.size().to_be_bytes()).await?;
        for offset in (0..rows.size()).step_by(CHUNK_BYTES) {
            let chunk = rows.read_at(offset, chunk_at(offset, rows.size())).map_err(io::Error::other)?;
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
    let (mut rows, mut chunk) = (Spool::default(), vec![0; CHUNK_BYTES]);
    while rows.size() < size {
        let wanted = chunk_at(rows.size(), size);
        match timeout(patience, side.stream.read(&mut chunk[..wanted])).await?? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            length => rows.append_bytes(&chunk[..length]).map_err(FetchError::Local)?,
        }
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
