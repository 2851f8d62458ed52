//! The messages of a scatter.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_overlay::Region;
use trawl_sampling::Footprint;
use trawl_sql::{Batch, Error};

use crate::catalog::Fingerprint;
use crate::env::Env;
use crate::interface::{Effect, Reason, SpillRef};
use crate::wire::{Header, Kind, Message, Purpose, QueryId, ScatterId, SpillId, Traffic, Wire};

/// Peers with a different catalog that one reply names.
const MAX_MISMATCHES: usize = 16;
pub(super) const REQUEST: Purpose = Purpose("trawl request");

/// One branch of one peer's scatter.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct BranchId {
    pub(super) scatter: ScatterId,
    pub(super) number: u32,
}

/// Whom the receiver of a request is to reach.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Scope {
    Region(Region),
    /// Itself, and these others.
    Owners(Vec<PeerId>),
}

/// The part of a request that every relay passes on as it is, and that the origin signs.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Payload {
    pub(super) kind: Kind,
    #[serde(with = "serde_bytes")]
    pub(super) operation: Vec<u8>,
    /// If set, the others only pass it on.
    pub(super) only: Option<Vec<PeerId>>,
    /// What the origin allowed in all.
    pub(super) timeout: Duration,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ScatterRequest {
    pub(super) branch: BranchId,
    pub(super) payload: Payload,
    pub(super) scope: Scope,
    pub(super) hops: u8,
    /// The receiver's part of the request's footprint, to share with those that it asks.
    pub(super) footprint: Option<Footprint>,
    pub(super) remaining: Duration,
    /// The origin's.
    pub(super) catalog: Fingerprint,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct GatherReply {
    pub(super) branch: BranchId,
    /// Counts from zero, so that a repeated or a lost reply is noticed.
    pub(super) sequence: u32,
    /// What has come in since the last reply.
    pub(super) results: Results,
    #[serde(with = "serde_bytes")]
    pub(super) partial: Vec<u8>,
    /// `None` in the last reply.
    pub(super) pending: Option<Pending>,
}

/// Whom a branch still expects to hear from.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Pending {
    pub(super) owners: Vec<PeerId>,
    /// No others will turn up.
    pub(super) is_settled: bool,
    /// By how much it has postponed its deadline for them.
    pub(super) overtime: Duration,
}

/// The owners that some partial result accounts for, with their rows.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Results {
    /// Any rows of theirs are in `batches`.
    pub(super) answered: Vec<PeerId>,
    pub(super) batches: Vec<Batch>,
    pub(super) spills: Vec<SpillRef>,
    pub(super) failed: Vec<(PeerId, Reason)>,
    /// The statement itself failed on some owner's rows.
    pub(super) error: Option<Error>,
    /// Peers whose catalog differs from the origin's, which may thus be missing an owner or a column.
    pub(super) mismatches: Vec<(PeerId, Fingerprint)>,
    pub(super) messages: u32,
    /// Of requests, replies and spills. Their receivers count them, so what never arrived is left out.
    pub(super) bytes: u64,
    /// The longest path to a peer that answered.
    pub(super) hops: u8,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CancelBranch(pub(super) BranchId);

/// This spill will not be fetched.
#[derive(Serialize, Deserialize)]
pub(crate) struct DiscardSpill(pub(super) SpillId);

impl Wire for ScatterRequest {
    const KIND: Kind = Kind(20);
    const TRAFFIC: Traffic = Traffic::Request;
}

impl Wire for GatherReply {
    const KIND: Kind = Kind(21);
    const TRAFFIC: Traffic = Traffic::Reply;
}

impl Wire for CancelBranch {
    const KIND: Kind = Kind(22);
    const TRAFFIC: Traffic = Traffic::Request;
}

impl Wire for DiscardSpill {
    const KIND: Kind = Kind(23);
    const TRAFFIC: Traffic = Traffic::Request;
}

impl ScatterRequest {
    /// That of its operation.
    pub(crate) fn kind(&self) -> Kind {
        self.payload.kind
    }
}

impl Payload {
    pub(super) fn signed_part<'a>(&'a self, header: &Header) -> (QueryId, u8, &'a Self) {
        (header.query, header.stage, self)
    }

    /// Whether it is from the origin that the header names.
    pub(super) fn is_authentic(&self, env: &Env, sender: PeerId, header: &Header) -> bool {
        let origin = header.query.origin;
        sender == origin
            || header.proof.as_ref().is_some_and(|proof| {
                env.catalog.may_have_key(origin, &proof.key)
                    && REQUEST.is_signed_by(&*env.keys, &self.signed_part(header), proof, origin)
            })
    }
}

impl Results {
    pub(super) fn owners(&self) -> impl Iterator<Item = PeerId> {
        let in_spills = self.spills.iter().flat_map(|spill| &spill.owners);
        self.answered.iter().chain(in_spills).chain(self.failed.iter().map(|(owner, _)| owner)).copied()
    }

    pub(super) fn inline_bytes(&self) -> usize {
        self.batches.iter().map(|batch| batch.rows.as_bytes().len()).sum()
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.answered.extend(other.answered);
        self.batches.extend(other.batches);
        self.spills.extend(other.spills);
        self.failed.extend(other.failed);
        self.error = self.error.take().or(other.error);
        other.mismatches.into_iter().for_each(|(peer, catalog)| self.add_mismatch(peer, catalog));
        self.messages = self.messages.saturating_add(other.messages);
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.hops = self.hops.max(other.hops);
    }

    fn add_mismatch(&mut self, peer: PeerId, catalog: Fingerprint) {
        // One that knows other owners matters more than one that knows other columns.
        let has_other_members = self.mismatches.iter().all(|(_, known)| known.members != catalog.members);
        let room = if has_other_members { 2 * MAX_MISMATCHES } else { MAX_MISMATCHES };
        if self.mismatches.len() < room && self.mismatches.iter().all(|(_, known)| *known != catalog) {
            self.mismatches.push((peer, catalog));
        }
    }
}

/// Frees spills that will not be used.
pub(super) fn discard<'a>(env: &mut Env, header: &Header, spills: impl IntoIterator<Item = &'a SpillRef>) {
    let header = Header::of(header.query, header.stage);
    for SpillRef { source, id, .. } in spills {
        if *source == env.me {
            env.emit(Effect::Discard(*id));
        } else {
            env.route(*source, Message::new(Some(&header), &DiscardSpill(*id)));
        }
    }
}
