//! What peers say to each other. A change here needs a new [`PROTOCOL_VERSION`](crate::codec::PROTOCOL_VERSION).

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_placement::LoadGossip;
use trawl_sampling::GossipSample;

use crate::catalog::{Compare, Digest, Entries};
use crate::fanout::{Ask, Call, Inquiry, Report, Testimony};
use crate::{JobId, MemberRecord, Refusal};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message(pub(crate) Body);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    /// The digest lets neighbours notice that their catalogs differ. Only they are sent a sample and a rumour.
    Overlay {
        message: trawl_overlay::Message,
        digest: Digest,
        sample: Option<GossipSample>,
        rumour: Option<Box<LoadGossip>>,
    },
    Enrol(Arc<MemberRecord>),
    Verdict(Result<(), Refusal>),
    Compare(Compare),
    Entries(Entries),
    Ask(Ask),
    Report(Box<Report>),
    Cancel(Call),
    /// This parcel will not be fetched.
    Discard(JobId),
    Inquire(Inquiry),
    Testify(Testimony),
    Replica(trawl_replica::Message),
    Index(trawl_index::Message),
    View(Box<trawl_replica::views::Message>),
    Move(Box<trawl_placement::Message>),
    /// The receiver has left the network or been forgotten.
    Removed,
}

/// What a message is for, for those who count them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    /// The overlay's pings, joins and repairs.
    Upkeep,
    Catalog,
    RollCall,
    /// Publishing entries, and sampling the data for cells.
    Index,
    /// An asker's question to a holder, or its answer.
    Lookup,
    /// Metadata for replica sets.
    Replica,
    /// Keeping views' copies current.
    View,
    /// Planning and agreeing on moves of hot cells. The copying counts for the index.
    Balance,
    /// A request on its way out.
    Ask,
    /// Results on their way back.
    Report,
}

impl Message {
    /// Whether it carries an owner's entries straight to a holder.
    pub fn is_publication(&self) -> bool {
        matches!(self.0, Body::Index(trawl_index::Message::Updates(_) | trawl_index::Message::Changes(_)))
    }

    /// How many cells it confirms as moved.
    pub fn moves(&self) -> usize {
        if let Body::Move(message) = &self.0 { message.moves() } else { 0 }
    }

    pub fn traffic(&self) -> Traffic {
        match &self.0 {
            Body::Index(trawl_index::Message::Lookup(_) | trawl_index::Message::LookupReply(_)) => {
                Traffic::Lookup
            }
            Body::Index(_) => Traffic::Index,
            Body::Ask(ask) if let Some(traffic) = ask.task.traffic() => traffic,
            Body::Report(report) if let Some(traffic) = report.traffic => traffic,
            Body::Overlay { .. } => Traffic::Upkeep,
            Body::Enrol(_) | Body::Verdict(_) | Body::Compare(_) | Body::Entries(_) | Body::Removed => {
                Traffic::Catalog
            }
            Body::Replica(_) => Traffic::Replica,
            Body::View(_) => Traffic::View,
            Body::Move(_) => Traffic::Balance,
            Body::Ask(_) | Body::Cancel(_) | Body::Discard(_) | Body::Inquire(_) => Traffic::Ask,
            Body::Report(_) | Body::Testify(_) => Traffic::Report,
        }
    }
}
