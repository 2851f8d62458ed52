//! Results on their way back, with the owners that they account for.

use serde::{Deserialize, Serialize};
use trawl_index::{IndexGossip, KeySample, Update};
use trawl_model::PeerId;
use trawl_overlay::{Region, Shape};
use trawl_placement::{Host, Levels};
use trawl_replica::Estimate;
use trawl_sql::{Batch, Error};

use crate::catalog::Digest;
use crate::context::Context;
use crate::message::Body;
use crate::{Effect, JobId, ViewReport};

/// Peers with a different catalog that one harvest names.
const MAX_WITNESSES: usize = 16;

/// Why an owner's rows are absent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reason {
    Offline,
    Timeout,
    Busy,
    /// The owner's own trouble.
    Error(String),
}

/// Rows too many for a message. They wait on their holder until the asker fetches them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpillRef {
    pub holder: PeerId,
    pub id: JobId,
    pub(super) size: u64,
    pub(super) owners: Vec<PeerId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Harvest {
    /// The owners whose results are in `batches`.
    pub(super) answered: Vec<PeerId>,
    pub(super) batches: Vec<Batch>,
    pub(super) parcels: Vec<SpillRef>,
    pub(super) holdings: Vec<(PeerId, Region)>,
    pub(super) failed: Vec<(PeerId, Reason)>,
    /// The statement itself failed on some owner's rows.
    pub(super) error: Option<Error>,
    /// Peers whose catalog differs from the asker's, which may thus be missing an owner or a column.
    pub(super) witnesses: Vec<(PeerId, Digest)>,
    /// What managers say about their offline owners.
    pub(super) estimates: Vec<(PeerId, Estimate)>,
    /// About how many rows of the owners that answered match, and how many of them could not tell.
    pub(super) matched: (u64, u32),
    pub(super) messages: u32,
    /// The longest path to a peer that answered.
    pub(super) hops: u8,
    pub(super) gleanings: Option<Box<Gleanings>>,
}

/// What owners send back for the indexes, the views and the balancing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Gleanings {
    pub(crate) updates: Vec<Update>,
    pub(crate) sample: KeySample,
    pub bulletin: IndexGossip,
    /// Queries whose footprints are yet to be left.
    pub(crate) queries: u32,
    pub views: Option<Box<ViewReport>>,
    pub(crate) levels: Levels,
    pub hosts: Vec<Host>,
    /// Of the peers that were located.
    pub shapes: Vec<(PeerId, Shape)>,
}

impl Harvest {
    pub(super) fn owners(&self) -> impl Iterator<Item = PeerId> {
        let in_parcels = self.parcels.iter().flat_map(|parcel| &parcel.owners);
        self.answered.iter().chain(in_parcels).chain(self.failed.iter().map(|(owner, _)| owner)).copied()
    }

    pub(super) fn fail(&mut self, owner: PeerId, error: Error) {
        match error {
            Error::Timeout => self.failed.push((owner, Reason::Timeout)),
            Error::Busy => self.failed.push((owner, Reason::Busy)),
            Error::Storage(message) => self.failed.push((owner, Reason::Error(message))),
            Error::Sql(_) | Error::Limit(_) => self.error = Some(error),
        }
    }

    pub(super) fn inline_bytes(&self) -> usize {
        self.batches.iter().map(|batch| batch.rows.as_bytes().len()).sum()
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.answered.extend(other.answered);
        self.batches.extend(other.batches);
        self.parcels.extend(other.parcels);
        self.holdings.extend(other.holdings);
        self.failed.extend(other.failed);
        self.estimates.extend(other.estimates);
        self.matched =
            (self.matched.0.saturating_add(other.matched.0), self.matched.1.saturating_add(other.matched.1));
        self.error = self.error.take().or(other.error);
        other.witnesses.into_iter().for_each(|(peer, digest)| self.add_witness(peer, digest));
        self.messages = self.messages.saturating_add(other.messages);
        self.hops = self.hops.max(other.hops);
        if let Some(Gleanings { updates, sample, bulletin, queries, views, levels, hosts, shapes }) =
            other.gleanings.map(|gleanings| *gleanings)
        {
            let own = self.gleanings.get_or_insert_default();
            own.updates.extend(updates);
            own.sample.merge(sample);
            own.bulletin.merge(bulletin);
            own.levels = own.levels.merged(levels);
            own.hosts.extend(hosts);
            own.shapes.extend(shapes);
            views.into_iter().for_each(|report| own.views.get_or_insert_default().merge(*report));
            own.queries = own.queries.saturating_add(queries);
        }
    }

    pub(super) fn add_witness(&mut self, peer: PeerId, digest: Digest) {
        // One that knows other owners matters more than one that knows other columns.
        let has_other_members = self.witnesses.iter().all(|(_, known)| known.members != digest.members);
        let room = if has_other_members { 2 * MAX_WITNESSES } else { MAX_WITNESSES };
        if self.witnesses.len() < room && self.witnesses.iter().all(|(_, known)| *known != digest) {
            self.witnesses.push((peer, digest));
        }
    }

    /// Frees the parcels of a harvest that will not be used.
    pub(super) fn discard(self, context: &mut Context) {
        self.parcels.iter().for_each(|parcel| parcel.discard(context));
    }
}

impl From<ViewReport> for Harvest {
    fn from(report: ViewReport) -> Self {
        Self {
            gleanings: Some(Box::new(Gleanings { views: Some(Box::new(report)), ..Gleanings::default() })),
            ..Self::default()
        }
    }
}

impl SpillRef {
    pub(super) fn discard(&self, context: &mut Context) {
        if self.holder == context.me {
            context.emit(Effect::Discard(self.id));
        } else {
            context.send(self.holder, Body::Discard(self.id));
        }
    }
}
