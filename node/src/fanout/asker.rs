//! The peer at the top of a fan-out: it makes sure that every owner is accounted for, exactly once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use trawl_index::PruneResult;
use trawl_model::PeerId;
use trawl_overlay::Region;
use trawl_replica::Estimate;
use trawl_sql::{Batch, Error, check_result_size};

use super::Origin;
use super::harvest::{Gleanings, Harvest, Reason, SpillRef};
use super::inquiry::{Hearing, Testimony};
use super::shortcut::Route;
use super::tree::Tree;
use super::wire::Task;
use super::witnesses::Witnesses;
use crate::context::Context;
use crate::{Audience, Catalog, Effect, JobId, Stale};

/// Up to this many unaccounted owners are asked directly. More are first asked through one another.
const MAX_DIRECT: usize = 32;
/// How often one owner is asked by name.
const MAX_ATTEMPTS: u8 = 3;
const CONCURRENT_FETCHES: usize = 4;

/// The result of a request. Every owner is in exactly one of `answered`, `missing` and `stale`.
#[derive(Debug, Default)]
pub struct Outcome {
    pub answered: Vec<PeerId>,
    pub missing: Vec<Missing>,
    /// Empty until a [`Casting`](crate::Casting) has settled it.
    pub stale: Vec<Stale>,
    /// After a write: some view's copies do not have it yet.
    pub copies_lag: bool,
    /// The answered owners' rows, together with the parcels fetched for this request.
    pub batches: Vec<Batch>,
    /// How many of `answered` spoke through a deposit.
    pub deposits: usize,
    /// About how many rows of the answered owners match the filters, if all of them could tell.
    pub matched: Option<u64>,
    /// The keys that each peer found by [`Request::Locate`](crate::Request::Locate) holds.
    pub holdings: Vec<(PeerId, Region)>,
    pub messages: u32,
    /// The longest path to a peer that answered.
    pub hops: u8,
    /// Which of `answered` the indexes spared, and how.
    pub verdict: PruneResult,
    pub gleanings: Gleanings,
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

impl Outcome {
    /// How many owners ran the scan on their own database.
    pub fn owners_asked(&self) -> usize {
        self.answered.len().saturating_sub(self.verdict.pruned.len() + self.verdict.copied.len())
    }

    /// The owners that this request has shown to exist, or possibly to, and that are not `counted`.
    ///
    /// A query that waits has heard from some owners long ago, and from others only through a deposit.
    /// So before it may call itself complete, it calls on all live owners and asks this.
    pub fn uncounted(self, counted: &BTreeSet<PeerId>, catalog: &Catalog) -> Vec<Missing> {
        let live = self.answered.into_iter().map(|owner| Missing {
            owner: Some(owner),
            name: catalog.name_of(owner),
            reason: Reason::Timeout,
            estimate: None,
        });
        let is_new = |missing: &Missing| missing.owner.is_none_or(|owner| !counted.contains(&owner));
        live.chain(self.missing).filter(is_new).map(|missing| Missing { estimate: None, ..missing }).collect()
    }
}

pub(super) struct Asker {
    pub(super) origin: Origin,
    audience: Audience,
    attempts: BTreeMap<PeerId, u8>,
    unreachable: BTreeSet<PeerId>,
    pub(super) witnesses: Witnesses,
    /// Begins when it is settled who is missing.
    hearing: Option<Hearing>,
    queued: VecDeque<SpillRef>,
    fetching: BTreeMap<JobId, SpillRef>,
    /// Owners whose rows came in a parcel.
    fetched: Vec<PeerId>,
    parcel_bytes: u64,
    pub(super) verdict: PruneResult,
    /// Of a query that is for all owners, and could go either way.
    pub(super) route: Option<Route>,
}

impl Asker {
    pub(super) fn new(origin: Origin, audience: Audience) -> Self {
        Self {
            origin,
            audience,
            attempts: BTreeMap::new(),
            unreachable: BTreeSet::new(),
            witnesses: Witnesses::default(),
            hearing: None,
            queued: VecDeque::new(),
            fetching: BTreeMap::new(),
            fetched: Vec::new(),
            parcel_bytes: 0,
            verdict: PruneResult::default(),
            route: None,
        }
    }

    pub(super) fn on_unreachable(&mut self, peer: PeerId) {
        self.unreachable.insert(peer);
        self.witnesses.on_unreachable(peer);
        self.hearing.iter_mut().for_each(|hearing| hearing.on_unreachable(peer));
    }

    pub(super) fn on_testimony(&mut self, from: PeerId, testimony: Testimony) {
        if let Some(hearing) = &mut self.hearing {
            hearing.on_testimony(from, testimony);
        }
    }

    pub(super) fn was_quick(&self, context: &Context, tree: &Tree) -> bool {
        self.parcel_bytes == 0 && tree.age(context.now) < tree.patience()
    }

    /// For a query whose shortcut is blocked. Nothing has been fetched for it yet.
    pub(super) fn start_over(&mut self, context: &mut Context) {
        self.abandon_parcels(context);
        let (verdict, route) = (std::mem::take(&mut self.verdict), Some(Route::Overlay));
        *self = Self { verdict, route, ..Self::new(self.origin, self.audience.clone()) };
    }

    pub(super) fn is_fetching(&self, job: JobId) -> bool {
        self.fetching.contains_key(&job)
    }

    pub(super) fn on_fetched(&mut self, tree: &mut Tree, job: JobId, succeeded: bool) {
        let Some(parcel) = self.fetching.remove(&job) else { return };
        if succeeded {
            self.fetched.extend(parcel.owners);
        } else {
            // None of its rows are used, so its owners can be asked again.
            for owner in &parcel.owners {
                tree.accounted.remove(owner);
            }
            self.parcel_bytes = self.parcel_bytes.saturating_sub(parcel.size);
            tree.has_gaps = true;
        }
    }

    /// Takes the next steps, and returns the result once there are none.
    pub(super) fn advance(
        &mut self,
        context: &mut Context,
        tree: &mut Tree,
    ) -> Option<Result<Outcome, Error>> {
        if self.hearing.is_none()
            && let Err(error) = self.collect(context, tree)?
        {
            return Some(Err(error));
        }
        let hearing = match &mut self.hearing {
            Some(hearing) => hearing,
            None => self.hearing.insert(self.open_hearing(context, tree)),
        };
        hearing.advance(context).then(|| Ok(self.conclude(context, tree)))
    }

    /// Gets every owner's result that can be had. `None` while there is more to wait for.
    fn collect(&mut self, context: &mut Context, tree: &mut Tree) -> Option<Result<(), Error>> {
        self.witnesses.consult(context, tree);
        if !tree.is_doomed(context.now) {
            // However the catalog changed, it may have gained an owner.
            tree.has_gaps |=
                std::mem::replace(&mut tree.digest, context.catalog.digest()).members != tree.digest.members;
            if tree.is_settled() && std::mem::take(&mut tree.has_gaps) {
                self.ask_unaccounted(context, tree);
            }
        }
        for parcel in tree.harvest.parcels.drain(..) {
            self.parcel_bytes = self.parcel_bytes.saturating_add(parcel.size);
            self.queued.push_back(parcel);
        }
        if let Some(error) = tree.harvest.error.take().or(check_result_size(self.parcel_bytes).err()) {
            tree.stop(context);
            self.abandon_parcels(context);
            return Some(Err(error));
        }
        if tree.is_doomed(context.now) {
            tree.stop(context);
        }
        match self.route {
            Some(Route::Direct) if tree.is_idle() || tree.age(context.now) >= 2 * tree.patience() => {
                self.route = Some(Route::Committed)
            }
            // Fetched rows could not be taken back.
            Some(Route::Direct | Route::Blocked) => return None,
            _ => {}
        }
        // The deadline is for owners to finish. A transfer goes on for as long as it makes progress.
        self.fetch_more(context, tree);
        (tree.is_idle() && self.witnesses.is_idle() && self.fetching.is_empty()).then_some(Ok(()))
    }

    fn unaccounted(&self, context: &Context, tree: &Tree) -> Vec<PeerId> {
        let is_unaccounted = |owner: &PeerId| !tree.accounted.contains(owner);
        match &self.audience {
            Audience::Awaited { owners, .. } => owners.iter().copied().filter(is_unaccounted).collect(),
            Audience::Live | Audience::Everyone => context.catalog.ids().filter(is_unaccounted).collect(),
        }
    }

    fn ask_unaccounted(&mut self, context: &mut Context, tree: &mut Tree) {
        let pending: BTreeSet<PeerId> = tree.pending_owners(context.me).collect();
        let spares_offline =
            !matches!(self.audience, Audience::Everyone) && context.liveness.is_current(context.now);
        let mut first_time = Vec::new();
        for owner in self.unaccounted(context, tree) {
            let is_spared = spares_offline && context.liveness.is_offline(owner) && owner != context.me;
            if is_spared || pending.contains(&owner) {
                continue;
            }
            if self.route == Some(Route::Direct) && !context.liveness.is_offline(owner) {
                self.route = Some(Route::Blocked);
                return;
            }
            if self.unreachable.contains(&owner) {
                continue;
            }
            let attempts = self.attempts.entry(owner).or_default();
            *attempts = attempts.saturating_add(1);
            match *attempts {
                1..=MAX_ATTEMPTS if owner == context.me => tree.run_here(context),
                1 => first_time.push(owner),
                2..=MAX_ATTEMPTS => tree.ask_directly(context, owner),
                _ => {}
            }
        }
        if first_time.len() > MAX_DIRECT {
            tree.delegate_list(context, &first_time);
        } else {
            first_time.into_iter().for_each(|owner| tree.ask_directly(context, owner));
        }
    }

    fn fetch_more(&mut self, context: &mut Context, tree: &Tree) {
        // Only clients' requests have rows.
        let Origin::Client(request) = self.origin else { return };
        while self.fetching.len() < CONCURRENT_FETCHES
            && let Some(parcel) = self.queued.pop_front()
        {
            let job = context.new_job();
            context.emit(Effect::Fetch {
                job,
                request,
                parcel: parcel.clone(),
                patience: 2 * tree.patience(),
            });
            self.fetching.insert(job, parcel);
        }
    }

    pub(super) fn abandon_parcels(&mut self, context: &mut Context) {
        self.fetching.keys().for_each(|job| context.emit(Effect::Abandon(*job)));
        self.fetching.values().chain(&self.queued).for_each(|parcel| parcel.discard(context));
    }

    fn open_hearing(&self, context: &Context, tree: &mut Tree) -> Hearing {
        let silent = self.unaccounted(context, tree).into_iter().map(|owner| {
            let is_gone = self.unreachable.contains(&owner) || context.liveness.is_offline(owner);
            (owner, if is_gone { Reason::Offline } else { Reason::Timeout })
        });
        let missing = std::mem::take(&mut tree.harvest.failed).into_iter().chain(silent);
        let scan = if let Task::Scan(scan) = &tree.task { Some(&**scan) } else { None };
        let number = if let Audience::Awaited { number, .. } = self.audience { Some(number) } else { None };
        Hearing::new(context, tree.id, scan, number, missing, &tree.harvest.estimates)
    }

    fn conclude(&mut self, context: &Context, tree: &mut Tree) -> Outcome {
        let Harvest { mut answered, mut batches, holdings, matched, mut messages, hops, gleanings, .. } =
            std::mem::take(&mut tree.harvest);
        answered.append(&mut self.fetched);
        let (mut missing, mut deposits, mut matched) =
            (Vec::new(), 0, Some(matched.0).filter(|_| matched.1 == 0));
        messages = messages.saturating_add(self.hearing.as_ref().map_or(0, Hearing::messages));
        for (owner, case) in self.hearing.take().into_iter().flat_map(Hearing::into_cases) {
            let Some(rows) = case.deposit else {
                let (name, reason, estimate) = (context.catalog.name_of(owner), case.reason, case.estimate);
                missing.push(Missing { owner: Some(owner), name, reason, estimate });
                continue;
            };
            answered.push(owner);
            batches.extend(rows);
            deposits += 1;
            let more = case.estimate.and_then(|estimate| estimate.matching);
            matched = matched.zip(more).map(|(rows, more)| rows.saturating_add(more.rows));
        }
        missing.sort_by(|a, b| a.name.cmp(&b.name));
        if let Some(witness) = self.witnesses.doubt(context) {
            let name = format!("any new owner known to {}", context.catalog.name_of(witness));
            missing.push(Missing { owner: None, name, reason: Reason::Timeout, estimate: None });
        }
        let (verdict, gleanings) = (std::mem::take(&mut self.verdict), *gleanings.unwrap_or_default());
        Outcome {
            answered,
            missing,
            stale: Vec::new(),
            copies_lag: false,
            batches,
            deposits,
            matched,
            holdings,
            messages,
            hops,
            verdict,
            gleanings,
        }
    }
}
