//! The messages between a sender and a replica about one copy. The sender sends one, and waits for its reply.

use serde::{Deserialize, Serialize};
use trawl_model::WallTime;
use trawl_sql::{Page, Progress, ReplicaId};

/// No message takes more than this besides its changes.
pub(super) const HEADER_BYTES: u64 = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    pub(super) copy: ReplicaId,
    /// A reply repeats it.
    pub(super) sequence: u32,
    pub(super) body: Body,
}

/// Times are by the receiver's wall clock, and err on the early side.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Body {
    /// Gives the sender's progress, and asks for the receiver's.
    Probe(Progress),
    Page(Box<Page>),
    Have(Have),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Have {
    pub(super) progress: Option<Progress>,
    /// The replica's wall clock.
    pub(super) today: WallTime,
    /// It is being filled by another, or cannot write.
    pub(super) declines: bool,
}

impl Message {
    /// What it counts for against a cap.
    pub fn bytes(&self) -> u64 {
        HEADER_BYTES + self.page().map_or(0, |page| page.bytes.into())
    }

    pub fn page(&self) -> Option<&Page> {
        if let Body::Page(page) = &self.body { Some(page) } else { None }
    }

    pub fn copy(&self) -> ReplicaId {
        self.copy
    }
}

/// Whether both are whole, and show the same rows.
pub(super) fn is_same_state(a: &Progress, b: &Progress) -> bool {
    let state =
        |progress: &Progress| (progress.span.epoch, progress.checkpoint.number, progress.checkpoint.digest);
    a.is_whole() && b.is_whole() && state(a) == state(b)
}

/// Whether a whole copy has something that the other lacks, and nothing older.
pub(super) fn is_ahead(whole: &Progress, other: Option<Progress>) -> bool {
    other.is_none_or(|other| {
        (whole.span.epoch, whole.checkpoint.number, true)
            > (other.span.epoch, other.span.applied, other.is_whole())
    })
}
