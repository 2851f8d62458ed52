//! Spools as the network's thread may use them: at once while they are in memory, and else through a file thread.

use std::collections::VecDeque;
use std::sync::Arc;

use trawl_sql::{Batch, Error, Spool};

use crate::util::on_file_thread;

/// The batches of some spools, one after the other.
#[derive(Default)]
pub(crate) struct Batches {
    spools: VecDeque<Arc<Spool>>,
    offset: u64,
}

pub(crate) async fn spool_of(batches: Vec<Batch>) -> Result<Spool, Error> {
    if Spool::stays_in_memory(Spool::size_of(&batches)) {
        return Spool::of(&batches);
    }
    on_file_thread(move || Spool::of(&batches)).await?
}

pub(super) async fn append(mut spool: Spool, bytes: Vec<u8>) -> Result<Spool, Error> {
    let is_quick = Spool::stays_in_memory(spool.size() + bytes.len() as u64);
    let append = move || spool.append_bytes(&bytes).map(|()| spool);
    if is_quick { append() } else { on_file_thread(append).await? }
}

pub(super) async fn read<T: Send + 'static>(
    spool: &Arc<Spool>,
    read: impl FnOnce(&Spool) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    if spool.is_small() {
        return read(spool);
    }
    let spool = Arc::clone(spool);
    on_file_thread(move || read(&spool)).await?
}

impl Batches {
    pub(crate) fn new(spools: impl IntoIterator<Item = Spool>) -> Self {
        Self { spools: spools.into_iter().map(Arc::new).collect(), offset: 0 }
    }

    /// Nothing is lost if the future is dropped.
    pub(crate) async fn next(&mut self) -> Result<Option<Batch>, Error> {
        while let Some(spool) = self.spools.front() {
            let mut offset = self.offset;
            if offset < spool.size() {
                let (batch, offset) =
                    read(spool, move |spool| Ok((spool.next_batch(&mut offset)?, offset))).await?;
                self.offset = offset;
                return Ok(batch);
            }
            (_, self.offset) = (self.spools.pop_front(), 0);
        }
        Ok(None)
    }
}
