//! The peer at the top of a scatter: it makes sure that every target is accounted for, exactly once.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use trawl_model::PeerId;
use trawl_overlay::Region;
use trawl_sql::{Error, check_result_size};

use super::messages::{Results, Scope, discard};
use super::mismatches::CatalogMismatches;
use super::state::{OwnPart, ScatterState};
use crate::env::Env;
use crate::interface::{Effect, Gathered, Missing, Reason, Route, Rows, SpillRef, Work};
use crate::wire::JobId;

/// Up to this many unaccounted owners are each asked by the root. More are first asked through one another.
const MAX_BY_NAME: usize = 32;
/// How often one owner is asked by name.
const MAX_ATTEMPTS: u8 = 3;
const CONCURRENT_FETCHES: usize = 4;

pub(super) type Outcome = Result<Gathered<Box<dyn Any + Send>>, Error>;

/// Who is to execute an operation. Whoever does not is named as missing.
#[derive(Clone, Debug)]
pub enum Targets {
    /// Every member, without waiting for those known to be offline.
    Live,
    /// Every member, whatever is known of it.
    All,
    /// Just these, without waiting for those known to be offline.
    Only(Vec<PeerId>),
    /// Just these, whatever is known of them.
    EvenOffline(Vec<PeerId>),
    /// The peers of a region, as far as the overlay reaches them. Nobody is missing, or asked again.
    Region(Region),
}

pub(super) struct Root {
    targets: Targets,
    route: Route,
    attempts: BTreeMap<PeerId, u8>,
    unreachable: BTreeSet<PeerId>,
    /// The owners that the direct route has lost, and that have been tried along the overlay.
    rerouted: BTreeSet<PeerId>,
    /// Some owner is waiting for its turn to be asked by name.
    has_backlog: bool,
    pub(super) mismatches: CatalogMismatches,
    queued: VecDeque<SpillRef>,
    fetching: BTreeMap<JobId, SpillRef>,
    /// The owners whose rows came in spills, and the jobs that fetched those.
    fetched: (Vec<PeerId>, Vec<JobId>),
    spilled_bytes: u64,
}

impl Root {
    pub(super) fn new(targets: Targets, route: Route) -> Self {
        Self {
            targets,
            route,
            attempts: BTreeMap::new(),
            unreachable: BTreeSet::new(),
            rerouted: BTreeSet::new(),
            has_backlog: false,
            mismatches: CatalogMismatches::default(),
            queued: VecDeque::new(),
            fetching: BTreeMap::new(),
            fetched: Default::default(),
            spilled_bytes: 0,
        }
    }

    pub(super) fn on_unreachable(&mut self, peer: PeerId) {
        self.unreachable.insert(peer);
        self.mismatches.on_unreachable(peer);
    }

    pub(super) fn is_fetching(&self, job: JobId) -> bool {
        self.fetching.contains_key(&job)
    }

    pub(super) fn on_fetched(&mut self, state: &mut ScatterState, job: JobId, result: Result<(), Error>) {
        let Some(spill) = self.fetching.remove(&job) else { return };
        match result {
            Ok(()) => {
                if spill.source != state.header.query.origin {
                    state.results.bytes = state.results.bytes.saturating_add(spill.size);
                }
                self.fetched.0.extend(spill.owners);
                self.fetched.1.push(job);
            }
            // None of its rows are used, so its owners can be asked again.
            Err(Error::Timeout) => {
                spill.owners.iter().for_each(|owner| _ = state.accounted.remove(owner));
                self.spilled_bytes = self.spilled_bytes.saturating_sub(spill.size);
                state.has_gaps = true;
            }
            Err(error) => state.results.error = Some(error),
        }
    }

    /// Takes the next steps, and returns the result once there are none.
    pub(super) fn advance(&mut self, env: &mut Env, state: &mut ScatterState) -> Option<Outcome> {
        self.mismatches.resolve(env, state);
        if !state.should_abort(env) {
            // However the catalog changed, it may have gained an owner.
            state.has_gaps |=
                std::mem::replace(&mut state.catalog, env.fingerprint()).members != state.catalog.members;
            state.has_gaps |= self.has_backlog && state.last_resorts() <= env.max_dials() / 2;
            while state.has_gaps && state.is_settled() {
                state.has_gaps = false;
                self.ask_unaccounted(env, state);
            }
        }
        for spill in state.results.spills.drain(..) {
            self.spilled_bytes = self.spilled_bytes.saturating_add(spill.size);
            self.queued.push_back(spill);
        }
        if let Some(error) = state.results.error.take().or(check_result_size(self.spilled_bytes).err()) {
            state.stop(env);
            self.abandon_spills(env, state);
            return Some(Err(error));
        }
        if state.should_abort(env) {
            state.stop(env);
        }
        // The deadline is for owners to finish. A transfer goes on for as long as it makes progress.
        self.fetch_more(env, state);
        (state.is_idle() && self.mismatches.is_idle() && self.fetching.is_empty())
            .then(|| Ok(self.conclude(env, state)))
    }

    pub(super) fn unaccounted(&self, env: &Env, state: &ScatterState) -> Vec<PeerId> {
        let is_unaccounted = |owner: &PeerId| !state.accounted.contains(owner);
        match &self.targets {
            Targets::Live | Targets::All => env.catalog.ids().filter(is_unaccounted).collect(),
            Targets::Only(owners) | Targets::EvenOffline(owners) => {
                owners.iter().copied().filter(is_unaccounted).collect()
            }
            Targets::Region(_) => Vec::new(),
        }
    }

    fn ask_unaccounted(&mut self, env: &mut Env, state: &mut ScatterState) {
        let pending: BTreeSet<PeerId> = state.pending_owners(env.me).collect();
        let skips_offline = !matches!(self.targets, Targets::All | Targets::EvenOffline(_))
            && env.liveness.is_current(env.now);
        let (mut first_time, mut lost) = (Vec::new(), Vec::new());
        let mut room = env.max_dials().saturating_sub(state.last_resorts());
        self.has_backlog = false;
        for owner in self.unaccounted(env, state) {
            let is_skipped = skips_offline && env.liveness.is_offline(owner) && owner != env.me;
            if is_skipped || pending.contains(&owner) {
                continue;
            }
            let was_tried = self.attempts.contains_key(&owner) || self.unreachable.contains(&owner);
            if self.route == Route::Direct && was_tried && owner != env.me && self.rerouted.insert(owner) {
                lost.push(owner);
                continue;
            }
            if self.unreachable.contains(&owner) {
                continue;
            }
            let attempts = self.attempts.entry(owner).or_default();
            if room == 0 && (1..MAX_ATTEMPTS).contains(attempts) && owner != env.me {
                self.has_backlog = true;
                continue;
            }
            *attempts = attempts.saturating_add(1);
            match (*attempts, self.route) {
                (1..=MAX_ATTEMPTS, _) if owner == env.me => state.own = OwnPart::Due,
                (1, Route::Direct | Route::DirectOnce) => {
                    state.delegate(env, owner, Scope::Owners(Vec::new()), None)
                }
                (_, Route::DirectOnce) => {}
                (1, _) => first_time.push(owner),
                (2..=MAX_ATTEMPTS, _) => {
                    room -= 1;
                    state.ask_by_name(env, owner);
                }
                _ => {}
            }
        }
        if !lost.is_empty() {
            state.broadcast_to(env, lost, None);
        }
        if first_time.len() > MAX_BY_NAME.min(room) {
            state.delegate_list(env, &first_time);
        } else {
            first_time.into_iter().for_each(|owner| state.ask_by_name(env, owner));
        }
    }

    fn fetch_more(&mut self, env: &mut Env, state: &ScatterState) {
        while self.fetching.len() < CONCURRENT_FETCHES
            && let Some(spill) = self.queued.pop_front()
        {
            let job = env.run(state.header.query, Work::Fetch(spill.clone()), 2 * state.idle_timeout());
            self.fetching.insert(job, spill);
        }
    }

    pub(super) fn abandon_spills(&mut self, env: &mut Env, state: &ScatterState) {
        self.fetching.keys().for_each(|job| env.emit(Effect::Abandon(*job)));
        discard(env, &state.header, self.fetching.values().chain(&self.queued));
    }

    fn conclude(&mut self, env: &Env, state: &mut ScatterState) -> Gathered<Box<dyn Any + Send>> {
        let Results { mut answered, batches, failed, messages, bytes, hops, .. } =
            std::mem::take(&mut state.results);
        let silent = self.unaccounted(env, state).into_iter().map(|owner| {
            let is_gone = self.unreachable.contains(&owner) || env.liveness.is_offline(owner);
            (owner, if is_gone { Reason::Offline } else { Reason::Timeout })
        });
        let mut missing: Vec<Missing> =
            failed.into_iter().chain(silent).map(|(owner, reason)| env.missing(owner, reason)).collect();
        missing.sort_by(|a, b| a.name.cmp(&b.name));
        if let Some(peer) = self.mismatches.doubt(env) {
            let name = format!("any new owner known to {}", env.catalog.name_of(peer));
            missing.push(Missing { owner: None, name, reason: Reason::Timeout, estimate: None });
        }
        let (owners, fetched) = std::mem::take(&mut self.fetched);
        answered.extend(owners);
        Gathered {
            answered,
            missing,
            partial: state.operation.take_partial(),
            rows: Rows { batches, fetched },
            messages,
            bytes,
            hops,
        }
    }
}
