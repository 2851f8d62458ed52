//! Read transactions that are kept open between the stages of a query.
//!
//! Only in WAL mode, where a reader holds up no writer. Each is a read like any other, which the monitor may stop. Losing
//! one costs no more than a retry, since the coordinator compares the snapshots that its stages have read.

use std::time::Duration;

use super::{Handle, OwnerFile};
use crate::base::{Deadline, lock};
use crate::storage::reader::Reader;
use crate::storage::snapshot::{QueryKey, SnapshotId};

const MAX_HELD: usize = 16;
/// For a coordinator that has vanished, whatever its timeout was.
const MAX_WAIT: Duration = Duration::from_secs(10);

/// Its reader must be closed before its handle is dropped.
pub(in crate::storage) struct Held {
    pub(in crate::storage) reader: Reader,
    pub(in crate::storage) handle: Handle,
    pub(in crate::storage) id: SnapshotId,
}

#[derive(Default)]
pub(super) struct Snapshots(Vec<(QueryKey, Deadline, Held)>);

impl OwnerFile {
    /// Keeps it for the query's next stage, or else ends it. Says which.
    pub(in crate::storage) fn hold(&self, query: QueryKey, held: Held, wait: Duration) -> bool {
        let deadline = Deadline::new(wait.min(MAX_WAIT));
        let may_hold = held.reader.is_wal()
            && !self.must_let_go()
            && held.reader.wait(&held.handle, deadline.clone()).is_ok();
        let mut snapshots = lock(&self.snapshots);
        if may_hold && snapshots.0.len() < MAX_HELD && snapshots.0.iter().all(|(other, ..)| *other != query) {
            snapshots.0.push((query, deadline, held));
            return true;
        }
        drop(snapshots);
        held.end();
        false
    }

    pub(in crate::storage) fn take_held(&self, query: QueryKey) -> Option<Held> {
        lock(&self.snapshots).0.extract_if(.., |(other, ..)| *other == query).next().map(|(.., held)| held)
    }

    /// Ends those that have waited too long or are in the way.
    pub(super) fn release_stopped(&self) {
        if lock(&self.snapshots).0.is_empty() {
            return;
        }
        let must_let_go = self.must_let_go();
        let is_over = |(_, deadline, _): &mut (_, Deadline, _)| must_let_go || deadline.remaining().is_zero();
        let stopped: Vec<_> = lock(&self.snapshots).0.extract_if(.., is_over).collect();
        stopped.into_iter().for_each(|(.., held)| held.end());
    }

    fn must_let_go(&self) -> bool {
        let state = lock(&self.state);
        state.is_closing || state.closes_after_use()
    }
}

impl Held {
    pub(in crate::storage) fn end(self) {
        let Self { reader, handle, .. } = self;
        reader.end(&handle, true);
    }
}
