//! Asks the replica sets of missing owners how many of their rows match.
//!
//! The manager of an owner that is known to be offline has said so unasked, with its own result. For an owner that has
//! only just failed, and for hinted results, the replicas are asked in the order of their rank.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_sql::Scan;

use super::context::Ctx;
use crate::features::replication::EstimateOwners;
use crate::interface::{Account, Rows};
use crate::scatter::{Scatter, Targets, Ticket};

/// How long estimates may delay an answer.
const ESTIMATE_TIMEOUT: Duration = Duration::from_millis(300);
/// Nobody is waiting on the spot for hinted results.
const HINT_TIMEOUT: Duration = Duration::from_secs(3);
/// Replicas asked about one owner.
const MAX_RANKS: usize = 3;
/// Replicas of one rank that a query asks.
const MAX_REPLICAS: usize = 256;

pub(super) struct EstimateRound {
    scan: Arc<Scan>,
    /// The followed query whose hinted results are wanted.
    follow: Option<u64>,
    asking: Vec<Ticket<EstimateOwners>>,
    /// Replicas that wait for their turn, each with its owners.
    unasked: Vec<(PeerId, Vec<PeerId>)>,
    rank: usize,
    deadline: Time,
}

impl EstimateRound {
    pub(super) fn new(ctx: &Ctx<'_>, scan: Arc<Scan>, follow: Option<u64>) -> Self {
        let deadline =
            ctx.env.now + if follow.is_some() { HINT_TIMEOUT + ctx.env.slack() } else { ESTIMATE_TIMEOUT };
        Self { scan, follow, asking: Vec::new(), unasked: Vec::new(), rank: 0, deadline }
    }

    /// Gives the missing their estimates. One with a hinted result is counted instead.
    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>, account: &mut Account, rows: &mut Rows) -> Poll<()> {
        loop {
            self.asking.retain(|ticket| {
                let Poll::Ready(outcome) = ctx.gathered(ticket) else { return true };
                let gathered = outcome.unwrap_or_default();
                account.add_traffic(&gathered);
                for reply in gathered.partial {
                    // The first replica to answer for an owner is the only one that counts.
                    let place = account
                        .missing
                        .iter()
                        .position(|missing| missing.owner == Some(reply.owner) && missing.wants_estimate());
                    match (place, reply.hinted.filter(|_| self.follow.is_some())) {
                        (Some(place), Some(batches)) => {
                            account.missing.remove(place);
                            account.answered.push(reply.owner);
                            account.add_matches(Some(reply.estimate));
                            account.hinted += 1;
                            rows.batches.extend(batches);
                        }
                        (Some(place), None) => account.missing[place].estimate = Some(reply.estimate),
                        (None, _) => {}
                    }
                }
                false
            });
            if self.ask_more(ctx) {
                continue;
            }
            if !self.asking.is_empty() {
                return Poll::Pending;
            }
            if !account.awaits_anyone() || self.rank == MAX_RANKS || ctx.env.now >= self.deadline {
                return Poll::Ready(());
            }
            self.queue_next_rank(ctx, account);
        }
    }

    fn queue_next_rank(&mut self, ctx: &Ctx<'_>, account: &Account) {
        let away: BTreeSet<PeerId> = account
            .missing
            .iter()
            .filter(|missing| missing.is_away())
            .filter_map(|missing| missing.owner)
            .collect();
        let (liveness, mut by_replica) = (&ctx.env.liveness, BTreeMap::<PeerId, Vec<PeerId>>::new());
        for owner in account
            .missing
            .iter()
            .filter(|missing| missing.wants_estimate())
            .filter_map(|missing| missing.owner)
        {
            let replicas = liveness.ring().after(owner).take(usize::from(u8::MAX));
            let replica =
                replicas.filter(|peer| !away.contains(peer) && !liveness.is_offline(*peer)).nth(self.rank);
            replica.into_iter().for_each(|replica| by_replica.entry(replica).or_default().push(owner));
        }
        self.rank += 1;
        self.unasked = by_replica.into_iter().take(MAX_REPLICAS).rev().collect();
    }

    /// Says whether it has asked any.
    fn ask_more(&mut self, ctx: &mut Ctx<'_>) -> bool {
        let before = self.asking.len();
        while self.asking.len() < ctx.env.max_dials()
            && ctx.env.now < self.deadline
            && let Some((replica, owners)) = self.unasked.pop()
        {
            let request =
                EstimateOwners { owners, selections: self.scan.selections().to_vec(), follow: self.follow };
            let scatter = Scatter::to(Targets::Only(vec![replica]), self.deadline.since(ctx.env.now));
            self.asking.push(ctx.scatter(request, scatter));
        }
        self.asking.len() > before
    }
}
