//! Reads the rows of offline owners from views' copies.
//!
//! An owner is with one replica at a time, and counts only if that replica's whole result arrives. So one that is tried
//! again with another still counts once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use trawl_model::PeerId;
use trawl_replica::views::Offer;
use trawl_sql::{Error, Scan};

use super::context::Ctx;
use crate::features::replication::{OfferReplicas, ReadReplicas};
use crate::interface::{Account, Reason, Rows, Stale};
use crate::scatter::{Scatter, Targets, Ticket};

/// Replicas that are tried for one owner.
const MAX_TRIES: usize = 3;
const OFFER_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct ReplicaReads {
    scan: Arc<Scan>,
    timeout: Duration,
    asking: Option<Ticket<OfferReplicas>>,
    /// For each owner that has not been read: the freshest last.
    offers: BTreeMap<PeerId, Vec<Offer>>,
    /// Each with its replica and its owners.
    reading: Vec<(Ticket<ReadReplicas>, PeerId, Vec<PeerId>)>,
}

impl ReplicaReads {
    /// `None` if no view can help.
    pub(super) fn start(
        ctx: &mut Ctx<'_>,
        scan: &Arc<Scan>,
        account: &Account,
        timeout: Duration,
    ) -> Option<Self> {
        let (owners, replicas) = Self::candidates(ctx, scan, account)?;
        let offers = owners.iter().map(|owner| (*owner, Vec::new())).collect();
        let scatter = Scatter::to(Targets::Only(replicas), OFFER_TIMEOUT.min(timeout / 2));
        let asking = Some(ctx.scatter(OfferReplicas { scan: Arc::clone(scan), owners }, scatter));
        Some(Self { scan: Arc::clone(scan), timeout, asking, offers, reading: Vec::new() })
    }

    /// The offline owners, and the peers that may have copies for the scan, if there are any.
    pub(super) fn candidates(
        ctx: &Ctx<'_>,
        scan: &Scan,
        account: &Account,
    ) -> Option<(Vec<PeerId>, Vec<PeerId>)> {
        // One that is merely late or busy may have changed since its copy was made, and may yet be asked again.
        let offline = account.missing.iter().filter(|missing| missing.reason == Reason::Offline);
        let owners = Some(offline.filter_map(|missing| missing.owner).collect::<Vec<_>>())
            .filter(|owners| !owners.is_empty())?;
        let away = account.missing.iter().filter(|missing| missing.is_away());
        let away: BTreeSet<PeerId> = away.filter_map(|missing| missing.owner).collect();
        let is_there = |peer| !away.contains(&peer);
        let replicas =
            ctx.features.replication.views.likely_replicas(scan, &owners, is_there, &ctx.env.liveness);
        (!replicas.is_empty()).then_some((owners, replicas))
    }

    /// Moves each owner that it reads from the missing to the stale.
    pub(super) fn poll(
        &mut self,
        ctx: &mut Ctx<'_>,
        account: &mut Account,
        rows: &mut Rows,
    ) -> Poll<Result<(), Error>> {
        if let Some(ticket) = &self.asking {
            let gathered = ready!(ctx.gathered(ticket))?;
            account.add_traffic(&gathered);
            gathered
                .partial
                .into_iter()
                .for_each(|offer| _ = self.offers.entry(offer.owner).and_modify(|known| known.push(offer)));
            for known in self.offers.values_mut() {
                known.sort_by_key(|offer| std::cmp::Reverse(offer.age));
                known.drain(..known.len().saturating_sub(MAX_TRIES));
            }
            self.asking = None;
        }
        loop {
            while let Some((ticket, ..)) = self.reading.last() {
                let gathered = ready!(ctx.gathered(ticket))?;
                let Some((_, replica, owners)) = self.reading.pop() else { break };
                account.add_traffic(&gathered);
                // If the replica had to be asked twice, the rows are from its later offers.
                let offer =
                    |owner: &PeerId| gathered.partial.iter().rfind(|offer| offer.owner == *owner).copied();
                match owners
                    .iter()
                    .map(offer)
                    .collect::<Option<Vec<_>>>()
                    .filter(|_| gathered.answered == [replica])
                {
                    Some(offers) => {
                        offers.into_iter().for_each(|offer| self.count(account, offer));
                        rows.append(gathered.rows);
                    }
                    None => self
                        .offers
                        .values_mut()
                        .for_each(|known| known.retain(|offer| offer.replica != replica)),
                }
            }
            self.read_freshest(ctx);
            if self.reading.is_empty() {
                account.stale.sort_by(|a, b| a.name.cmp(&b.name));
                return Poll::Ready(Ok(()));
            }
        }
    }

    fn read_freshest(&mut self, ctx: &mut Ctx<'_>) {
        let mut by_replica: BTreeMap<PeerId, Vec<PeerId>> = BTreeMap::new();
        for offer in self.offers.values_mut().filter_map(Vec::pop) {
            by_replica.entry(offer.replica).or_default().push(offer.owner);
        }
        for (replica, owners) in by_replica {
            let request =
                ReadReplicas(OfferReplicas { scan: Arc::clone(&self.scan), owners: owners.clone() });
            self.reading.push((
                ctx.scatter(request, Scatter::to(Targets::Only(vec![replica]), self.timeout)),
                replica,
                owners,
            ));
        }
    }

    fn count(&mut self, account: &mut Account, offer: Offer) {
        self.offers.remove(&offer.owner);
        if let Some(place) = account.missing.iter().position(|missing| missing.owner == Some(offer.owner)) {
            let missing = account.missing.remove(place);
            account.add_matches(missing.estimate);
            account.stale.push(Stale { name: missing.name, offer });
        }
    }
}
