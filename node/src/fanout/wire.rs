//! The messages of a fan-out.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_index::{Index, Invalidation};
use trawl_model::PeerId;
use trawl_overlay::Region;

use trawl_sampling::Footprint;
use trawl_sql::{CubePartition, Scan};

use super::harvest::Harvest;
use crate::catalog::Digest;
use crate::roll_call::Calling;
use crate::{Definition, JobId, MemberRecord, Priority, Traffic, ViewTask};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    Scan(Arc<Scan>),
    Work(Arc<CubePartition>),
    /// Merge this entry into the catalog. A peer that has just started takes back its old entries with it.
    Announce(Arc<MemberRecord>, Option<Invalidation>),
    Define(Arc<Definition>),
    /// Say whether you hold part of the region.
    Locate,
    /// Say that you are there.
    RollCall(Arc<Calling>),
    /// Send this holder your entries.
    Call(PeerId, Arc<trawl_index::PullEntries>),
    Warn(Arc<[Invalidation]>),
    /// Send a sample of your keys.
    Sample(Arc<Index>),
    /// Send your figures on the indexes.
    Census,
    /// Send your load and your cells.
    Loads,
    Views(Arc<ViewTask>),
}

impl Task {
    /// `None` for a client's request.
    pub(crate) fn traffic(&self) -> Option<Traffic> {
        match self {
            Self::Scan(_) | Self::Work(_) | Self::Locate | Self::Census | Self::Views(_) => None,
            Self::Announce(..) => Some(Traffic::Catalog),
            Self::RollCall(_) => Some(Traffic::RollCall),
            Self::Loads => Some(Traffic::Balance),
            Self::Define(_) | Self::Call(..) | Self::Warn(_) | Self::Sample(_) => Some(Traffic::Index),
        }
    }
}

/// Whom the receiver of an [`Ask`] is to reach.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Scope {
    Region(Region),
    /// Itself, and these others.
    Owners(Vec<PeerId>),
}

/// One branch of one peer's fan-out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(super) fanout: JobId,
    pub(super) branch: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ask {
    pub(super) call: Call,
    pub(crate) task: Task,
    pub(super) scope: Scope,
    pub(super) hops: u8,
    /// The receiver's part of the request's footprint, to share with those that it asks.
    pub(super) footprint: Option<Footprint>,
    /// What the asker allowed in all, and what is left of it.
    pub(super) timeout: Duration,
    pub(super) remaining: Duration,
    pub(super) lot: Priority,
    /// Of the asker's catalog.
    pub(super) digest: Digest,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(super) call: Call,
    /// Counts from zero, so that a repeated or a lost report is noticed.
    pub(super) sequence: u32,
    /// What has come in since the last report.
    pub(super) harvest: Harvest,
    /// `None` in the last report.
    pub(super) pending: Option<Pending>,
    /// That of its task. It is for the sender's own counting, and is not sent.
    #[serde(skip)]
    pub(crate) traffic: Option<Traffic>,
}

/// Whom a branch still expects to report on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub(super) owners: Vec<PeerId>,
    /// No others will turn up.
    pub(super) is_settled: bool,
}
