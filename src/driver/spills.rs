//! Results too large for a message: kept by their source, and read by the coordinator a piece at a time. So a transfer
//! goes on where it was if its link breaks and another can be made.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use futures::future::Shared;
use futures::stream::FuturesOrdered;
use futures::{FutureExt, StreamExt};
use tokio::sync::Semaphore;
use tracing::error;
use trawl_model::PeerId;
use trawl_node::SpillId;
use trawl_sql::{Batch, Spool};

use super::spools;
use crate::net::{Call, CallError, Net, SpillCall};
use crate::util::{lock, spawn};

/// How long a spill waits for a coordinator that has vanished.
const EXPIRY: Duration = Duration::from_secs(600);
const MAX_SPILLS: usize = 1024;
const PIECE_BYTES: u64 = 256 * 1024;
/// Pieces that are asked of one source at once, by all queries. They must fit in its queue.
const MAX_PIECES_ASKED: usize = 32;
/// A fetch asks for more pieces at once only while they come this quickly, since it cannot call them off.
const QUICK_PIECE: Duration = Duration::from_secs(1);
/// Links that may break under one piece.
const MAX_BREAKS: u32 = 3;

#[derive(Default)]
pub(super) struct Spills {
    kept: Mutex<BTreeMap<SpillId, Spill>>,
    /// For each source that is being fetched from.
    turns: Mutex<HashMap<PeerId, Weak<Semaphore>>>,
}

struct Spill {
    /// No other peer may fetch it.
    coordinator: PeerId,
    used_at: Instant,
    /// It may be asked for while it is still being written.
    rows: Shared<oneshot::Receiver<Arc<Spool>>>,
}

pub(super) enum FetchError {
    /// The source or the link failed, which costs the spill's owners.
    Remote(&'static str),
    /// This peer cannot keep the rows, which fails the query.
    Local(trawl_sql::Error),
}

pub(super) const GONE: FetchError = FetchError::Remote("it is no longer kept");

impl Spills {
    pub(super) fn keep(&self, id: SpillId, coordinator: PeerId, rows: Spool) {
        let _ = self.reserve(id, coordinator).send(Arc::new(rows));
    }

    pub(super) fn keep_batches(&self, id: SpillId, coordinator: PeerId, batches: Vec<Batch>) {
        let place = self.reserve(id, coordinator);
        spawn(async move {
            match spools::spool_of(batches).await {
                Ok(rows) => drop(place.send(Arc::new(rows))),
                Err(cause) => error!("cannot keep other owners' rows, so they will be asked again: {cause}"),
            }
        });
    }

    /// When there are too many the oldest goes, and its coordinator finds that out and asks again.
    fn reserve(&self, id: SpillId, coordinator: PeerId) -> oneshot::Sender<Arc<Spool>> {
        let ((place, rows), mut kept) = (oneshot::channel(), lock(&self.kept));
        if kept.len() >= MAX_SPILLS {
            kept.pop_first();
        }
        kept.insert(id, Spill { coordinator, used_at: Instant::now(), rows: rows.shared() });
        place
    }

    fn remove(&self, id: SpillId, fetcher: PeerId) -> Option<Spill> {
        Some(lock(&self.kept).extract_if(id..=id, |_, spill| spill.coordinator == fetcher).next()?.1)
    }

    pub(super) async fn take(&self, id: SpillId, fetcher: PeerId) -> Option<Spool> {
        Arc::into_inner(self.remove(id, fetcher)?.rows.await.ok()?)
    }

    pub(super) fn discard(&self, id: SpillId) {
        lock(&self.kept).remove(&id);
    }

    pub(super) fn drop_expired(&self) {
        lock(&self.kept).retain(|_, spill| spill.used_at.elapsed() < EXPIRY);
    }

    /// The reply to a read is the piece, and then the size of the whole.
    pub(super) async fn serve(&self, fetcher: PeerId, call: SpillCall) -> Option<Vec<u8>> {
        let (id, offset) = match call {
            SpillCall::Read { spill, offset } => (spill, offset),
            SpillCall::Release(spill) => return self.remove(spill, fetcher).map(|_| Vec::new()),
        };
        let rows = lock(&self.kept).get_mut(&id).filter(|spill| spill.coordinator == fetcher).map(|spill| {
            spill.used_at = Instant::now();
            spill.rows.clone()
        });
        let rows = rows?.await.ok()?;
        let length = rows.size().checked_sub(offset)?.min(PIECE_BYTES) as usize;
        let mut reply = spools::read(&rows, move |rows| rows.read_at(offset, length)).await.ok()?;
        reply.extend(rows.size().to_be_bytes());
        Some(reply)
    }

    /// Fails if the source sends nothing for `budget`, beyond what its link explains.
    pub(super) async fn fetch(
        &self,
        net: &Arc<Net>,
        source: PeerId,
        spill: SpillId,
        budget: Duration,
    ) -> Result<Spool, FetchError> {
        let turns = self.turns_of(source);
        let read = async |offset: u64| {
            let _turn = turns.acquire().await;
            read_piece(net, source, SpillCall::Read { spill, offset }, budget).await
        };
        let (mut rows, mut pieces, mut asked, mut depth) =
            (Spool::default(), FuturesOrdered::new(), PIECE_BYTES, 2);
        pieces.push_back(read(0));
        loop {
            let began = Instant::now();
            let Some(piece) = pieces.next().await else { break };
            let (piece, size) = piece?;
            trawl_sql::check_result_size(size).map_err(FetchError::Local)?;
            if size.checked_sub(rows.size()).map(|left| left.min(PIECE_BYTES)) != Some(piece.len() as u64) {
                return Err(FetchError::Remote("a piece has the wrong length"));
            }
            rows = spools::append(rows, piece).await.map_err(FetchError::Local)?;
            depth = if began.elapsed() < QUICK_PIECE { depth + 1 } else { depth - 1 }
                .clamp(2, MAX_PIECES_ASKED / 2);
            while pieces.len() < depth && asked < size {
                pieces.push_back(read(asked));
                asked += PIECE_BYTES;
            }
        }
        net.notify(source, &Call::Spill(SpillCall::Release(spill)));
        Ok(rows)
    }

    fn turns_of(&self, source: PeerId) -> Arc<Semaphore> {
        let mut all = lock(&self.turns);
        all.retain(|_, turns| turns.strong_count() > 0);
        let turns = all
            .get(&source)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(Semaphore::new(MAX_PIECES_ASKED)));
        all.insert(source, Arc::downgrade(&turns));
        turns
    }
}

/// Also returns the size of the whole.
async fn read_piece(
    net: &Arc<Net>,
    source: PeerId,
    call: SpillCall,
    budget: Duration,
) -> Result<(Vec<u8>, u64), FetchError> {
    for _ in 0..=MAX_BREAKS {
        match net.call(source, Call::Spill(call), budget).await {
            Ok(mut reply) => {
                let size = u64::from_be_bytes(*reply.last_chunk().ok_or(GONE)?);
                reply.truncate(reply.len() - size_of::<u64>());
                return Ok((reply, size));
            }
            Err(CallError::Broken) => {}
            Err(CallError::Unreachable) => return Err(FetchError::Remote("its source cannot be reached")),
            Err(CallError::Silent) => return Err(FetchError::Remote("its source is silent")),
        }
    }
    Err(FetchError::Remote("its link keeps breaking"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_coordinator_can_fetch_a_spill_and_others_cannot_spoil_it() {
        let (spills, id, coordinator) = (Spills::default(), SpillId(7), PeerId(1));
        spills.keep(id, coordinator, Spool::default());
        for call in [SpillCall::Read { spill: id, offset: 0 }, SpillCall::Release(id)] {
            assert!(spills.serve(PeerId(2), call).await.is_none());
        }
        assert!(spills.serve(coordinator, SpillCall::Read { spill: id, offset: 0 }).await.is_some());
        assert!(spills.serve(coordinator, SpillCall::Read { spill: id, offset: 1 }).await.is_none());
        assert!(spills.take(id, coordinator).await.is_some());
        assert!(spills.take(id, coordinator).await.is_none());
    }
}
