//! Has the stages of one query read one state of the owner's file, or shows that they have not.

use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};

use serde::{Deserialize, Serialize};

use super::database::Database;
use super::file::Held;
use super::permit::Permit;
use crate::base::{Deadline, Error};
use crate::exec::{Scan, Spool};
use crate::schema::SharedTables;

/// The coordinator, and its number for the query.
pub type QueryKey = (u64, u64);

/// Two reads of one owner with the same id have seen the same rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SnapshotId(pub [u8; 8]);

/// What one stage has read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// It is kept for the next stage, until it is [released](Database::release_snapshot).
    pub is_held: bool,
}

impl SnapshotId {
    /// The asker's groups may change between two stages, and the rows that it sees with them.
    fn seen_through(self, permit: &Permit) -> Self {
        let mut hasher = DefaultHasher::new();
        (self.0, Vec::from_iter(permit.filters())).hash(&mut hasher);
        Self(hasher.finish().to_le_bytes())
    }
}

impl Database {
    /// As [`scan`](Self::scan), on the snapshot of the query's last stage if that is still held.
    pub fn scan_stage(
        &self,
        query: QueryKey,
        scan: &Scan,
        permit: &Permit,
        deadline: &Deadline,
    ) -> Result<(Spool, SharedTables, Snapshot), Error> {
        let wait = deadline.remaining();
        let (rows, tables, snapshot) = self.retry_while_busy(deadline, || {
            let held = match self.file.take_held(query) {
                Some(held) if held.reader.is_for(&permit.shares) => held,
                // Otherwise an asker could keep what has been revoked, by keeping its query.
                outdated => {
                    outdated.into_iter().for_each(Held::end);
                    self.begin_snapshot(permit, deadline)?
                }
            };
            let Held { reader, handle, id } = &held;
            let (id, tables) = (id.seen_through(permit), reader.tables());
            match reader.resume(handle, deadline, |reader| reader.scan(scan, permit, &self.owner)) {
                Ok(rows) if reader.is_in_transaction() => {
                    Ok((rows, tables, Snapshot { id, is_held: self.file.hold(query, held, wait) }))
                }
                failed => {
                    held.reader.end(&held.handle, !matches!(failed, Err(Error::Storage(_))));
                    Err(failed.err().unwrap_or(Error::Busy))
                }
            }
        })?;
        Ok((self.withheld.keep_back(scan, rows, &self.owner, deadline)?, tables, snapshot))
    }

    pub fn release_snapshot(&self, query: QueryKey) {
        self.file.take_held(query).into_iter().for_each(Held::end);
    }

    fn begin_snapshot(&self, permit: &Permit, deadline: &Deadline) -> Result<Held, Error> {
        let (handle, mut reader) = self.reader(&permit.shares)?;
        let before = self.version();
        if let Err(error) = reader.begin(&handle, deadline, u64::MAX) {
            reader.end(&handle, !matches!(error, Error::Storage(_)));
            return Err(error);
        }
        // If a commit has come in between, it is not known which of the two versions the reader has.
        let known = before.digest_for(&reader).filter(|_| self.version() == before);
        let id = known.unwrap_or_else(|| RandomState::new().hash_one(()));
        Ok(Held { reader, handle, id: SnapshotId(id.to_le_bytes()) })
    }
}
