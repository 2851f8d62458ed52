//! The last stage of a query: getting a word on each missing owner from its replica set.
//!
//! The manager of an owner that is known to be offline has spoken unasked, in the query's own pass. For
//! an owner that has only just failed, and for deposits, the replicas are asked in the order of their rank.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};
use trawl_replica::Estimate;
use trawl_sql::{Batch, Scan, Selection};

use super::harvest::Reason;
use crate::JobId;
use crate::context::Context;
use crate::message::Body;

/// How long estimates may delay an answer.
const ESTIMATE_PATIENCE: Duration = Duration::from_millis(300);
/// Nobody is waiting on the spot for deposits.
const DEPOSIT_PATIENCE: Duration = Duration::from_secs(3);
/// Replicas asked about one owner.
const MAX_RANKS: usize = 3;
const MAX_OWNERS_PER_INQUIRY: usize = 32;
/// Replicas that one query asks at once.
const MAX_INQUIRIES: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Inquiry {
    fanout: JobId,
    selections: Vec<Selection>,
    /// The asker's standing query whose deposits are wanted.
    number: Option<u64>,
    owners: Vec<PeerId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Testimony {
    pub(super) fanout: JobId,
    /// For each of the owners whose metadata the replica holds.
    words: Vec<(PeerId, Estimate, Option<Vec<Batch>>)>,
}

pub(super) struct Hearing {
    /// What to ask, or `None` if the request reads no rows.
    inquiry: Option<Inquiry>,
    cases: BTreeMap<PeerId, Case>,
    waiting: BTreeSet<PeerId>,
    rank: usize,
    until: Time,
    messages: u32,
}

/// One missing owner.
pub(super) struct Case {
    pub(super) reason: Reason,
    pub(super) estimate: Option<Estimate>,
    pub(super) deposit: Option<Vec<Batch>>,
}

/// The replica's side.
pub(crate) fn testify(context: &Context, asker: PeerId, inquiry: &Inquiry) -> Testimony {
    let word = |&owner: &PeerId| {
        let mut deposits = context.replicas.metadata(owner)?.hints();
        let deposit =
            inquiry.number.and_then(|number| deposits.find(|deposit| deposit.query == (asker, number)));
        Some((
            owner,
            context.estimate(owner, &inquiry.selections)?,
            deposit.map(|deposit| deposit.batches.clone()),
        ))
    };
    Testimony {
        fanout: inquiry.fanout,
        words: inquiry.owners.iter().take(MAX_OWNERS_PER_INQUIRY).filter_map(word).collect(),
    }
}

impl Hearing {
    pub(super) fn new(
        context: &Context,
        fanout: JobId,
        scan: Option<&Scan>,
        number: Option<u64>,
        missing: impl Iterator<Item = (PeerId, Reason)>,
        volunteered: &[(PeerId, Estimate)],
    ) -> Self {
        let mut cases: BTreeMap<PeerId, Case> =
            missing.map(|(owner, reason)| (owner, Case { reason, estimate: None, deposit: None })).collect();
        // An estimate that came unasked says nothing about a deposit.
        for (owner, estimate) in volunteered.iter().filter(|_| number.is_none()) {
            cases.entry(*owner).and_modify(|case| case.estimate = case.estimate.or(Some(*estimate)));
        }
        let inquiry = scan.filter(|_| !cases.is_empty()).map(|scan| Inquiry {
            fanout,
            selections: scan.selections().to_vec(),
            number,
            owners: Vec::new(),
        });
        let until = context.now + if number.is_some() { DEPOSIT_PATIENCE } else { ESTIMATE_PATIENCE };
        Self { inquiry, cases, waiting: BTreeSet::new(), rank: 0, until, messages: 0 }
    }

    /// Asks the next rank of replicas when the last has answered, and says whether the hearing is over.
    pub(super) fn advance(&mut self, context: &mut Context) -> bool {
        while self.waiting.is_empty() && self.rank < MAX_RANKS && context.now < self.until {
            self.ask_next_rank(context);
            self.rank += 1;
        }
        self.waiting.is_empty() || context.now >= self.until
    }

    fn ask_next_rank(&mut self, context: &mut Context) {
        let Some(blank) = self.inquiry.clone() else { return };
        let is_reachable = |peer: &PeerId| {
            self.cases.get(peer).is_none_or(|case| matches!(case.reason, Reason::Busy | Reason::Error(_)))
        };
        let mut by_replica: BTreeMap<PeerId, Vec<PeerId>> = BTreeMap::new();
        for (&owner, _) in self.cases.iter().filter(|(_, case)| case.estimate.is_none()) {
            let replicas = context.liveness.ring().after(owner).take(usize::from(u8::MAX));
            let replica = replicas
                .filter(|peer| is_reachable(peer) && !context.liveness.is_offline(*peer))
                .nth(self.rank);
            replica.into_iter().for_each(|replica| by_replica.entry(replica).or_default().push(owner));
        }
        for (replica, owners) in by_replica.into_iter().take(MAX_INQUIRIES) {
            let inquiry = Inquiry { owners, ..blank.clone() };
            if replica == context.me {
                self.note(testify(context, replica, &inquiry));
            } else {
                self.waiting.insert(replica);
                self.messages += 1;
                context.send(replica, Body::Inquire(inquiry));
            }
        }
    }

    pub(super) fn on_testimony(&mut self, from: PeerId, testimony: Testimony) {
        if self.waiting.remove(&from) {
            self.messages += 1;
            self.note(testimony);
        }
    }

    /// The first replica to speak for an owner is the only one that does.
    fn note(&mut self, testimony: Testimony) {
        for (owner, estimate, deposit) in testimony.words {
            if let Some(case) = self.cases.get_mut(&owner).filter(|case| case.estimate.is_none()) {
                (case.estimate, case.deposit) = (Some(estimate), deposit);
            }
        }
    }

    pub(super) fn on_unreachable(&mut self, peer: PeerId) {
        self.waiting.remove(&peer);
    }

    pub(super) fn messages(&self) -> u32 {
        self.messages
    }

    pub(super) fn into_cases(self) -> impl Iterator<Item = (PeerId, Case)> {
        self.cases.into_iter()
    }
}
