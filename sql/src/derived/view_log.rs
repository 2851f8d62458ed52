//! How a copy of one owner's rows of a view changes.
//!
//! The owner numbers each row that comes or goes, and puts a checkpoint after the changes that one look at
//! its file has found. So the rows at a checkpoint are those of one snapshot. A copy holds one unbroken run
//! of these numbers, which grows forwards with new changes and backwards with history. It shows the rows at
//! its last checkpoint, and is whole once it reaches back to the start.
//!
//! A checkpoint carries a digest of all the rows. A copy that should be whole and does not match is emptied,
//! and filled again.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Rows, WallTime};

use crate::base::Error;
use crate::exec::ViewId;
use crate::schema::Projection;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReplicaId {
    pub view: ViewId,
    pub owner: PeerId,
}

/// The changes after `low_watermark`, up to and including `applied`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    /// When the owner began to number them. Numbers of different epochs have nothing to do with each other.
    pub epoch: WallTime,
    pub low_watermark: u64,
    pub applied: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub number: u64,
    pub digest: u64,
    /// The owner had just these rows at this time or later, by the wall clock of whoever holds the
    /// checkpoint.
    pub as_of: WallTime,
}

/// How far a copy has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub span: Span,
    /// Its digest is that of the rows that are there.
    pub checkpoint: Checkpoint,
    pub rows: u64,
}

/// Takes a copy from one span to a wider one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    /// `None` to start afresh.
    pub from: Option<Span>,
    /// The copy is to start afresh though it seems further on: its history has diverged from the owner's.
    pub is_correction: bool,
    pub to: Span,
    /// If there is one at `to.applied`.
    pub checkpoint: Option<Checkpoint>,
    /// Each begins with its number, less that of the one before. A row that goes then has the number with which it came.
    /// One that comes has its key, less the hash of its values, and those.
    pub changes: Rows,
    /// What the changes cost to send.
    pub bytes: u32,
}

/// What a store needs to know to begin a copy.
#[derive(Clone, Debug)]
pub struct ViewSchema {
    pub view: Arc<Projection>,
    pub owner_name: String,
    /// Other programs are to find the view under its name.
    pub is_published: bool,
}

/// Work on one copy.
#[derive(Debug)]
pub enum ReplicaOp {
    /// Bring the owner's own copy up to date with its file, which is to be read after this time.
    Record(ViewSchema, WallTime),
    /// Make the next page, of about `room` bytes, for a copy that has `from`.
    Pack {
        from: Option<Span>,
        room: usize,
    },
    Apply(ViewSchema, Page),
    /// Note that the last checkpoint held until this time, and erase what was deleted long before.
    Date(WallTime),
    Drop,
}

#[derive(Debug)]
pub enum ReplicaOpResult {
    /// What the copy holds after any operation but packing. After an error it is as it was.
    Holds(Result<Option<Progress>, Error>),
    Packed(Result<Page, Error>),
}

impl Progress {
    pub fn is_whole(&self) -> bool {
        self.span.low_watermark == 0
    }
}
