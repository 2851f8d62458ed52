//! The results of requests.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_index::PruneResult;
use trawl_model::PeerId;
use trawl_replica::Estimate;
use trawl_replica::views::Offer;
use trawl_sql::{Analysis, Batch, Plan, Snapshot};

use crate::wire::{JobId, QueryId, SpillId};

/// Each kind of request says which it gets.
#[derive(Debug)]
pub enum Reply {
    /// The partial result is that of the request's operation.
    Gathered(Gathered<Box<dyn Any + Send>>),
    Flushed {
        /// The peers whose answers may lack the write for a while.
        unaware: Vec<Missing>,
        /// Some view's copies do not have it yet.
        copies_lag: bool,
    },
    Answer(Box<Answer>),
    /// The id under which a followed query is stored.
    Followed(u64),
}

/// What a scatter has brought in. Each of its targets is in exactly one of `answered` and `missing`.
#[derive(Debug, Default)]
pub struct Gathered<P> {
    pub answered: Vec<PeerId>,
    pub missing: Vec<Missing>,
    /// The results of those that answered, merged.
    pub partial: P,
    pub rows: Rows,
    pub messages: u32,
    /// Those of the messages and spills that went from one peer to another.
    pub bytes: u64,
    /// The longest path to a peer that answered.
    pub hops: u8,
}

#[derive(Debug)]
pub struct Answer {
    /// The driver has the rows under this id, until it is released.
    pub query: QueryId,
    /// `None` unless the request had a statement.
    pub plan: Option<Arc<Plan>>,
    /// `None` if no owner was to be asked.
    pub account: Option<Account>,
    pub cube: Option<CubeStats>,
    /// Those of the last attempt.
    pub stages: Vec<StageStats>,
    pub analysis: Option<Analysis>,
}

#[derive(Clone, Copy, Debug)]
pub struct StageStats {
    /// Those that ran it on their own database.
    pub owners: usize,
    pub bytes: u64,
    pub time: Duration,
}

/// Who is counted in a query. Every owner is in exactly one of `answered`, `missing` and `stale`.
#[derive(Debug, Default)]
pub struct Account {
    pub answered: Vec<PeerId>,
    pub missing: Vec<Missing>,
    pub stale: Vec<Stale>,
    /// How many of `answered` had left their result with their replica set.
    pub hinted: usize,
    /// About how many rows of the owners that are counted match the filters, if all of them could tell.
    pub matched: Option<u64>,
    /// Which of `answered` the indexes pruned or answered for.
    pub pruning: PruneResult,
    /// Which of `answered` were not asked, as the scan does not [concern](trawl_sql::Scan::concerns) them.
    pub excluded: BTreeSet<PeerId>,
    /// The names of those of `answered` that show only some rows.
    pub filtered: Vec<String>,
    /// What each owner has read, in one of several stages.
    pub snapshots: Vec<(PeerId, Snapshot)>,
    /// The first that was tried.
    pub route: Route,
    pub messages: u32,
    /// Those of the messages and spills that went from one peer to another.
    pub bytes: u64,
    pub hops: u8,
}

/// How a request reaches its targets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Route {
    /// A broadcast along the overlay. Whoever that misses is then asked by name.
    #[default]
    Overlay,
    /// The same, starting at this peer: for one that is not in the overlay yet.
    Through(PeerId),
    /// Each by name, up to three times, and waited for to the end. Many are reached through one another.
    ByName,
    /// Straight to each. One that is silent or out of reach is at once tried along the overlay, since others may reach it.
    Direct,
    /// Straight to each, with no second try.
    DirectOnce,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Missing {
    /// `None` for an owner that may exist: one that answered knows of other owners than this peer does,
    /// and could not be asked which.
    pub owner: Option<PeerId>,
    pub name: String,
    pub reason: Reason,
    pub estimate: Option<Estimate>,
}

/// Why an owner's rows are absent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reason {
    Offline,
    Timeout,
    Busy,
    /// The owner's own trouble.
    Error(String),
    /// It has not granted the origin a table or a column.
    Denied,
}

/// An offline owner whose rows were read from a view's copy.
#[derive(Clone, Debug)]
pub struct Stale {
    pub name: String,
    pub offer: Offer,
}

/// Owners' results.
#[derive(Debug, Default)]
pub struct Rows {
    /// Those that came in messages.
    pub batches: Vec<Batch>,
    /// The driver has the others, each under the job that fetched it.
    pub fetched: Vec<JobId>,
}

/// Rows too many for a message. They wait on their source until the coordinator fetches them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpillRef {
    pub source: PeerId,
    pub id: SpillId,
    pub(crate) size: u64,
    pub(crate) owners: Vec<PeerId>,
}

#[derive(Clone, Copy, Debug)]
pub struct CubeStats {
    pub partitions: usize,
    pub workers: usize,
    pub moved: usize,
    pub redone: usize,
}

impl<P> Gathered<P> {
    pub(crate) fn map<Q>(self, convert: impl FnOnce(P) -> Q) -> Gathered<Q> {
        let Self { answered, missing, partial, rows, messages, bytes, hops } = self;
        Gathered { answered, missing, partial: convert(partial), rows, messages, bytes, hops }
    }
}

impl Gathered<Box<dyn Any + Send>> {
    pub(crate) fn downcast<P: Default + 'static>(self) -> Gathered<P> {
        self.map(|partial| partial.downcast().map(|partial| *partial).unwrap_or_default())
    }
}

impl Answer {
    pub(crate) fn to(query: QueryId) -> Self {
        Self { query, plan: None, account: None, cube: None, stages: Vec::new(), analysis: None }
    }
}

impl Account {
    /// How many owners ran the scan on their own database.
    pub fn owners_asked(&self) -> usize {
        let by_index = self.pruning.pruned.iter().chain(&self.pruning.copied);
        let unasked = by_index.filter(|owner| !self.excluded.contains(owner)).count() + self.excluded.len();
        self.answered.len().saturating_sub(unasked)
    }

    /// What the answer must say about owners that show only some rows.
    pub fn filter_warning(&self) -> Option<String> {
        const NAMED: usize = 20;
        let mut names: Vec<&str> = self.filtered.iter().map(String::as_str).collect();
        names.sort_unstable();
        let more =
            if names.len() > NAMED { format!(" and {} more", names.len() - NAMED) } else { String::new() };
        names.truncate(NAMED);
        (!names.is_empty())
            .then(|| format!("only some rows of {}{more} are granted to this peer", names.join(", ")))
    }

    /// Whether an owner is missing that may yet answer.
    pub(crate) fn awaits_anyone(&self) -> bool {
        self.missing.iter().any(|missing| missing.reason != Reason::Denied)
    }

    /// Counts what a scatter has cost.
    pub(crate) fn add_traffic<P>(&mut self, gathered: &Gathered<P>) {
        self.messages = self.messages.saturating_add(gathered.messages);
        self.bytes = self.bytes.saturating_add(gathered.bytes);
    }

    /// Counts an owner whose matching rows only its metadata can tell.
    pub(crate) fn add_matches(&mut self, estimate: Option<Estimate>) {
        let more = estimate.and_then(|estimate| estimate.matching);
        self.matched = self.matched.zip(more).map(|(rows, more)| rows.saturating_add(more.rows));
    }
}

impl Missing {
    pub(crate) fn wants_estimate(&self) -> bool {
        self.estimate.is_none() && self.reason != Reason::Denied
    }

    /// Whether nothing was heard from it, rather than that it could not answer.
    pub fn is_away(&self) -> bool {
        matches!(self.reason, Reason::Offline | Reason::Timeout)
    }
}

impl Rows {
    pub(crate) fn append(&mut self, mut other: Self) {
        self.batches.append(&mut other.batches);
        self.fetched.append(&mut other.fetched);
    }
}
