//! What the index is told about its surroundings, and what it asks of them.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_overlay::Kind;

use crate::{Index, Invalidation, Message, PullEntries, ReadSpec};

/// The most that distance adds to any wait.
pub(crate) const MAX_TRAVEL: Duration = Duration::from_secs(8);

/// The network as one peer knows it at one moment.
#[derive(Clone, Copy)]
pub struct Env<'a> {
    pub me: PeerId,
    pub now: Time,
    pub overlay: Kind,
    /// Every member, ascending.
    pub owners: &'a [PeerId],
    /// Equal on peers whose catalogs are.
    pub catalog: u64,
    /// As sampled: the peers online, and how many join or depart a second.
    pub size: f64,
    pub churn: f64,
    /// How much longer than among near peers an answer may take: over each open link, and from any other peer.
    pub allowances: &'a BTreeMap<PeerId, Duration>,
    pub slack: Duration,
    pub grants: &'a dyn Grants,
}

pub trait Grants {
    /// If not, anyone may have anyone's entries.
    fn is_restricted(&self, index: &Index) -> bool;
    /// Whether `reader`, or with `None` any peer, may have the owner's entries.
    fn may_copy(&self, reader: Option<PeerId>, owner: PeerId, index: &Index) -> bool;
}

impl Env<'_> {
    /// The owners whose entries `reader` may have.
    pub(crate) fn readable_by(&self, reader: Option<PeerId>, index: &Index) -> impl Fn(PeerId) -> bool {
        let is_open = !self.grants.is_restricted(index);
        move |owner| is_open || self.grants.may_copy(reader, owner, index)
    }

    /// The time to add to a wait for `peer`'s answer.
    pub(crate) fn travel(&self, peer: PeerId) -> Duration {
        let travel = self.allowances.get(&peer).copied().unwrap_or(self.slack);
        if peer == self.me { Duration::ZERO } else { travel.min(MAX_TRAVEL) }
    }
}

#[derive(Debug)]
pub enum Output {
    /// It may be for this peer itself.
    Send(PeerId, Message),
    /// Have every live owner [answer](crate::Indexer::answer_pull) this, and bring back their updates.
    Broadcast(PullEntries),
    /// Have every live peer [hear](crate::Indexer::hear) these, then [say so](crate::Indexer::on_invalidated).
    Invalidate { invalidations: Vec<Invalidation>, since: Time },
    /// Read these from one snapshot of the database, and [hand them in](crate::Indexer::on_read). There is
    /// one such job at a time.
    Read(Vec<ReadSpec>),
}
