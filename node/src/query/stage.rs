//! One scan, from the coordinator to the owners and back: prune, scatter, estimate what is missing, read replicas.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_replica::Estimate;
use trawl_sampling::{Event, Footprint};
use trawl_sql::{Error, Scan};

use super::context::Ctx;
use super::estimates::EstimateRound;
use super::operations::{Matches, ScanOwners};
use super::replica_reads::ReplicaReads;
use super::route;
use crate::interface::{Account, Gathered, Missing, Reason, Route, Rows};
use crate::scatter::{MAX_TIMEOUT, Scatter, Targets, Ticket};

/// Whose rows a stage is after, and what may take an owner's place.
#[derive(Clone, PartialEq)]
pub(super) enum Reach {
    /// Those of every owner, from the indexes where they have them, and for offline owners from views' copies.
    Any,
    /// The same, but no copy of a view will do.
    Current,
    /// Every owner is asked itself, whatever is known of it.
    Fresh,
    /// These owners', or else the results that they have left for the followed query of this number.
    Awaited { owners: Vec<PeerId>, follow: u64 },
    /// Just these owners', whom an earlier stage has counted. Nothing may take their place.
    Counted(Vec<PeerId>),
    /// Nobody's. The stage only finds out who answers, and brings the catalog up to date with theirs. It keeps to the
    /// overlay, since that also reaches owners that this peer cannot.
    Ping { is_fresh: bool },
    /// Nobody's. The stage only finds out how the scan would go.
    Explain { is_fresh: bool },
}

pub(super) struct Stage {
    scan: Arc<Scan>,
    reach: Reach,
    timeout: Duration,
    /// For pruning and scattering together. Reading replicas gets the timeout again.
    deadline: Time,
    step: Step,
    account: Account,
    rows: Rows,
    /// What managers have said unasked.
    estimates: BTreeMap<PeerId, Estimate>,
    shares_snapshot: bool,
    /// Its digest when the stage began.
    roster: u64,
}

enum Step {
    Pruning,
    Scattering(Ticket<ScanOwners>),
    Estimating(EstimateRound),
    ReadingReplicas(ReplicaReads),
}

impl Stage {
    pub(super) fn start(ctx: &mut Ctx<'_>, scan: Arc<Scan>, reach: Reach, timeout: Duration) -> Self {
        ctx.inbox.stage = ctx.inbox.stage.wrapping_add(1);
        let (timeout, header) = (timeout.min(MAX_TIMEOUT), ctx.header());
        if matches!(reach, Reach::Any | Reach::Current | Reach::Fresh) {
            ctx.features.replication.replicas.note_query(&scan);
        }
        ctx.inbox.pruned = match reach {
            Reach::Any | Reach::Current => {
                ctx.features.indexing.prune(ctx.env, ctx.scatters, header, &scan, true, timeout)
            }
            Reach::Explain { is_fresh: false } => {
                ctx.features.indexing.prune(ctx.env, ctx.scatters, header, &scan, false, timeout)
            }
            _ => Some(Default::default()),
        };
        let (account, rows, estimates) = Default::default();
        Self {
            scan,
            reach,
            timeout,
            deadline: ctx.env.now + timeout,
            step: Step::Pruning,
            account,
            rows,
            estimates,
            shares_snapshot: false,
            roster: ctx.env.catalog.digests().roster,
        }
    }

    /// Makes it one of several that read one snapshot. The `dropped` owners are missing without being asked.
    pub(super) fn one_of_several(mut self, dropped: Vec<Missing>) -> Self {
        (self.shares_snapshot, self.account.missing) = (true, dropped);
        self
    }

    pub(super) fn ping(ctx: &mut Ctx<'_>, is_fresh: bool, timeout: Duration) -> Self {
        Self::start(ctx, Arc::default(), Reach::Ping { is_fresh }, timeout)
    }

    pub(super) fn poll(&mut self, ctx: &mut Ctx<'_>) -> Poll<Result<(Account, Rows), Error>> {
        loop {
            let next = match &mut self.step {
                Step::Pruning => {
                    let Some(pruning) = ctx.inbox.pruned.take() else { return Poll::Pending };
                    // The holders' rows cannot be told apart by owner.
                    if !pruning.copied.iter().any(|owner| ctx.env.catalog.is_reader(*owner)) {
                        self.account.pruning = pruning;
                    }
                    // The lookups' travel is not the owners' time.
                    self.deadline = (self.deadline + ctx.env.slack()).min(ctx.env.now + self.timeout);
                    self.after_pruning(ctx)
                }
                Step::Scattering(ticket) => {
                    let gathered = ready!(ctx.gathered(ticket))?;
                    self.after_scatter(ctx, gathered)
                }
                Step::Estimating(round) => {
                    ready!(round.poll(ctx, &mut self.account, &mut self.rows));
                    let reads = || ReplicaReads::start(ctx, &self.scan, &self.account, self.timeout);
                    (self.reach == Reach::Any).then(reads).flatten().map(Step::ReadingReplicas)
                }
                Step::ReadingReplicas(reads) => {
                    ready!(reads.poll(ctx, &mut self.account, &mut self.rows))?;
                    None
                }
            };
            match next {
                Some(step) => self.step = step,
                None => {
                    return Poll::Ready(Ok((
                        std::mem::take(&mut self.account),
                        std::mem::take(&mut self.rows),
                    )));
                }
            }
        }
    }

    fn after_pruning(&mut self, ctx: &mut Ctx<'_>) -> Option<Step> {
        let (account, catalog) = (&mut self.account, &ctx.env.catalog);
        account.answered.extend(account.pruning.pruned.iter().chain(&account.pruning.copied));
        account
            .missing
            .retain(|missing| missing.owner.is_none_or(|owner| !account.answered.contains(&owner)));
        match &self.reach {
            Reach::Awaited { owners, .. } => {
                account.exclude(catalog, &self.scan, owners.iter().copied());
                // Asking again in every round would only fill their audit logs.
                let denying = catalog.denying(ctx.env.me, &self.scan);
                let denying =
                    denying.filter(|owner| owners.contains(owner) && !account.answered.contains(owner));
                let denying: Vec<Missing> =
                    denying.map(|owner| ctx.env.missing(owner, Reason::Denied)).collect();
                account.missing.extend(denying);
            }
            Reach::Ping { .. } => {}
            _ => account.exclude(catalog, &self.scan, catalog.ids()),
        }
        account.route = match self.reach {
            Reach::Awaited { .. } => Route::ByName,
            Reach::Ping { .. } => Route::Overlay,
            Reach::Counted(ref owners) => route::to_counted(ctx.env, &self.scan, owners),
            _ => route::choose(ctx.env, &self.scan, account),
        };
        let Account { pruning, matched, messages, bytes, route, .. } = account;
        let footprint = match (&self.reach, *route) {
            (Reach::Explain { .. }, _) => return None,
            // Later stages, and the later rounds of a followed query, are no new queries.
            (Reach::Awaited { .. } | Reach::Counted(_), _) => None,
            (_, Route::Overlay) => Some(Footprint::of(Event::Query, 1.0)),
            _ => {
                ctx.features.unsampled_queries = ctx.features.unsampled_queries.saturating_add(1);
                None
            }
        };
        *matched = pruning.matched.or(pruning.copied.is_empty().then_some(0));
        (*messages, *bytes) = (pruning.messages, pruning.bytes);
        self.rows.batches = std::mem::take(&mut pruning.batches);
        Some(self.scatter(ctx, footprint))
    }

    /// To those that are not accounted for yet.
    fn scatter(&self, ctx: &mut Ctx<'_>, footprint: Option<Footprint>) -> Step {
        let targets = match &self.reach {
            Reach::Awaited { owners, .. } => Targets::Only(owners.clone()),
            Reach::Counted(owners) => Targets::EvenOffline(owners.clone()),
            Reach::Fresh | Reach::Ping { is_fresh: true } => Targets::All,
            _ => Targets::Live,
        };
        let dropped = self.account.missing.iter().filter_map(|missing| missing.owner);
        let (route, except) =
            (self.account.route, self.account.answered.iter().copied().chain(dropped).collect());
        let scatter =
            Scatter { route, except, footprint, ..Scatter::to(targets, self.deadline.since(ctx.env.now)) };
        let operation = ScanOwners { scan: Arc::clone(&self.scan), shares_snapshot: self.shares_snapshot };
        Step::Scattering(ctx.scatter(operation, scatter))
    }

    fn after_scatter(&mut self, ctx: &mut Ctx<'_>, gathered: Gathered<Matches>) -> Option<Step> {
        let account = &mut self.account;
        account.add_traffic(&gathered);
        let Gathered { answered, missing, partial, rows, hops, .. } = gathered;
        account.answered.extend(answered);
        account.missing.extend(missing);
        if !matches!(self.reach, Reach::Ping { .. }) {
            if ctx.env.catalog.digests().roster != self.roster {
                account.miss_promoted(ctx.env, &self.scan);
            }
            account.exclude_missing(&ctx.env.catalog, &self.scan);
        }
        account.matched =
            account.matched.zip(partial.rows()).map(|(before, more)| before.saturating_add(more));
        account.hops = account.hops.max(hops);
        self.rows.append(rows);
        self.estimates.extend(partial.offline);
        account.snapshots = partial.snapshots;
        account.filtered = partial.filtered.into_iter().map(|owner| ctx.env.catalog.name_of(owner)).collect();
        // An absent owner would give no more if it were there.
        let denying: BTreeSet<PeerId> = ctx.env.catalog.denying(ctx.env.me, &self.scan).collect();
        let is_denied = |missing: &&mut Missing| missing.owner.is_some_and(|owner| denying.contains(&owner));
        account.missing.iter_mut().filter(is_denied).for_each(|missing| missing.reason = Reason::Denied);
        if matches!(self.reach, Reach::Counted(_)) {
            return None;
        }

        let follow = if let Reach::Awaited { follow, .. } = self.reach { Some(follow) } else { None };
        // An estimate that came unasked says nothing about a hinted result.
        for missing in
            account.missing.iter_mut().filter(|missing| follow.is_none() && missing.wants_estimate())
        {
            missing.estimate = missing.owner.and_then(|owner| self.estimates.get(&owner).copied());
        }
        Some(Step::Estimating(EstimateRound::new(ctx, Arc::clone(&self.scan), follow)))
    }
}
