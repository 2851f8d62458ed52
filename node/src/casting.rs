//! Has views' copies speak for the offline owners of an answer.
//!
//! An owner is with one holder at a time, and counts only if that holder's whole result arrives. So one that is tried
//! again with another still counts once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use trawl_model::PeerId;
use trawl_replica::views::Offer;
use trawl_sql::Scan;

use crate::{Missing, Node, Outcome, Reason, Request, ViewTask};

/// Holders that are tried for one owner.
const MAX_TRIES: usize = 3;

/// An unreachable owner for which a copy spoke.
#[derive(Clone, Debug)]
pub struct Stale {
    pub name: String,
    pub offer: Offer,
}

/// # Calling contract
///
/// Carry out all the [`requests`](Self::requests), hand in each [reply](Self::on_reply), and ask for more until there are
/// none. Then [`settle`](Self::settle) the answer.
pub struct Casting {
    scan: Arc<Scan>,
    timeout: Duration,
    /// The question for offers, until it is asked.
    opening: Option<Request>,
    /// For each owner that nobody has spoken for: the freshest last.
    offers: BTreeMap<PeerId, Vec<Offer>>,
    cast: BTreeMap<PeerId, Offer>,
}

impl Casting {
    /// `None` if no view can help.
    pub fn new(node: &Node, scan: &Arc<Scan>, outcome: &Outcome, timeout: Duration) -> Option<Self> {
        // One that is merely late or busy may have changed since its copy was made, and may yet be asked again.
        let offline = outcome.missing.iter().filter(|missing| missing.reason == Reason::Offline);
        let owners: Vec<PeerId> = offline.filter_map(|missing| missing.owner).collect();
        let is_away = |missing: &&Missing| matches!(missing.reason, Reason::Offline | Reason::Timeout);
        let away: BTreeSet<PeerId> =
            outcome.missing.iter().filter(is_away).filter_map(|missing| missing.owner).collect();
        let is_live = |peer| !away.contains(&peer);
        let holders = (!owners.is_empty())
            .then(|| node.views().likely_holders(scan, &owners, is_live, node.liveness()))?;
        let offers = owners.iter().map(|owner| (*owner, Vec::new())).collect();
        let task = Arc::new(ViewTask::Offer { scan: Arc::clone(scan), owners });
        let patience = (timeout / 2).min(Duration::from_secs(2));
        let opening = Some(Request::Views {
            task,
            peers: Some(Some(holders).filter(|holders| !holders.is_empty())?),
            timeout: patience,
        });
        Some(Self { scan: Arc::clone(scan), timeout, opening, offers, cast: BTreeMap::new() })
    }

    /// Each with the holder that it is for, or `None` if it asks for offers.
    pub fn requests(&mut self) -> Vec<(Option<PeerId>, Request)> {
        if let Some(opening) = self.opening.take() {
            return vec![(None, opening)];
        }
        let mut by_holder: BTreeMap<PeerId, Vec<PeerId>> = BTreeMap::new();
        for offer in self.offers.values_mut().filter_map(Vec::pop) {
            by_holder.entry(offer.holder).or_default().push(offer.owner);
        }
        let request = |(holder, owners)| {
            let task = Arc::new(ViewTask::StandIn { scan: Arc::clone(&self.scan), owners });
            (Some(holder), Request::Views { task, peers: Some(vec![holder]), timeout: self.timeout })
        };
        by_holder.into_iter().map(request).collect()
    }

    /// Says whether the reply's rows belong to the answer.
    pub fn on_reply(&mut self, holder: Option<PeerId>, outcome: &Outcome) -> bool {
        let offers = outcome.gleanings.views.iter().flat_map(|report| &report.offers);
        let Some(holder) = holder else {
            offers
                .for_each(|offer| _ = self.offers.entry(offer.owner).and_modify(|known| known.push(*offer)));
            for known in self.offers.values_mut() {
                known.sort_by_key(|offer| std::cmp::Reverse(offer.age));
                known.drain(..known.len().saturating_sub(MAX_TRIES));
            }
            return false;
        };
        let counts = outcome.answered == [holder];
        if counts {
            // If the holder had to be asked twice, the rows are from its later offers.
            for offer in offers {
                self.offers.remove(&offer.owner);
                self.cast.insert(offer.owner, *offer);
            }
        } else {
            self.offers.values_mut().for_each(|known| known.retain(|offer| offer.holder != holder));
        }
        counts
    }

    /// Moves the owners that were spoken for from the answer's missing to its stale.
    pub fn settle(self, outcome: &mut Outcome) {
        for missing in std::mem::take(&mut outcome.missing) {
            let Some(offer) = missing.owner.and_then(|owner| self.cast.get(&owner)) else {
                outcome.missing.push(missing);
                continue;
            };
            let more = missing.estimate.and_then(|estimate| estimate.matching);
            outcome.matched = outcome.matched.zip(more).map(|(rows, more)| rows.saturating_add(more.rows));
            outcome.stale.push(Stale { name: missing.name, offer: *offer });
        }
    }
}
