//! Every scatter in progress on this peer.

use std::collections::{BTreeMap, VecDeque};
use std::marker::PhantomData;
use std::time::Duration;

use trawl_model::PeerId;
use trawl_overlay::Region;
use trawl_sampling::Footprint;
use trawl_sql::Error;

use super::messages::{
    BranchId, CancelBranch, DiscardSpill, GatherReply, Payload, Results, ScatterRequest, Scope,
};
use super::operation::{AnyOperation, Operation, Progress, erase};
use super::registry::{Registry, unsupported};
use super::relay::Relay;
use super::root::{Outcome, Root, Targets};
use super::spills::ReportedSpills;
use super::state::{MAX_TIMEOUT, OwnPart, ScatterState};
use crate::env::Env;
use crate::interface::{Effect, Gathered, Output, Reason, Reply, Route};
use crate::wire::{Header, JobId, QueryId, RequestId, ScatterId};

/// Requests that a peer relays at once. Beyond that it reports itself busy.
const MAX_RELAYS: usize = 1024;
/// Further places for vital operations alone: declining one would silence every owner below this peer.
const VITAL_RELAYS: usize = 64;
const REMEMBERED_CANCELS: usize = 128;

/// How an operation is to be scattered.
pub(crate) struct Scatter {
    pub(crate) targets: Targets,
    pub(crate) route: Route,
    pub(crate) timeout: Duration,
    /// Targets that are accounted for already. They are neither asked nor missing.
    pub(crate) except: Vec<PeerId>,
    /// To be left along the overlay.
    pub(crate) footprint: Option<Footprint>,
    /// The query and the stage that it belongs to. Without, it gets an id of its own.
    pub(crate) header: Option<Header>,
}

/// The claim to a scatter's result. Give it to [`Scatters::take`] until that has one, or else hand it over.
#[must_use]
pub(crate) struct Ticket<O>(ScatterId, PhantomData<fn() -> O>);

#[derive(Default)]
pub(crate) struct Scatters {
    open: BTreeMap<ScatterId, Open>,
    finished: BTreeMap<ScatterId, (QueryId, Outcome)>,
    /// The queries of those that have finished since [`Self::next_finished`] was called.
    news: VecDeque<QueryId>,
    /// Those whose own part is due.
    due: VecDeque<ScatterId>,
    /// The latest. A repeated request that opened one again would be passed on again, and double at each turn of a circling route.
    cancelled: VecDeque<(PeerId, BranchId)>,
    reported: ReportedSpills,
}

struct Open {
    state: ScatterState,
    role: Role,
}

enum Role {
    Root(Box<Root>, Recipient),
    Relay(Relay),
}

#[derive(Clone, Copy, PartialEq)]
enum Recipient {
    Ticket,
    Client(RequestId),
    Nobody,
}

impl Scatter {
    /// Along the overlay, unless the targets are named.
    pub(crate) fn to(targets: Targets, timeout: Duration) -> Self {
        let route = if matches!(targets, Targets::Only(_) | Targets::EvenOffline(_)) {
            Route::ByName
        } else {
            Route::Overlay
        };
        Self { targets, route, timeout, except: Vec::new(), footprint: None, header: None }
    }
}

impl Scatters {
    pub(crate) fn start<O: Operation>(&mut self, env: &mut Env, operation: O, scatter: Scatter) -> Ticket<O> {
        Ticket(self.open_root(env, erase(operation), scatter, Recipient::Ticket), PhantomData)
    }

    /// The result goes to the client as [`Reply::Gathered`], or is dropped if there is none.
    pub(crate) fn start_for(
        &mut self,
        env: &mut Env,
        client: Option<RequestId>,
        operation: Box<dyn AnyOperation>,
        scatter: Scatter,
    ) {
        self.open_root(env, operation, scatter, client.map_or(Recipient::Nobody, Recipient::Client));
    }

    fn open_root(
        &mut self,
        env: &mut Env,
        operation: Box<dyn AnyOperation>,
        scatter: Scatter,
        recipient: Recipient,
    ) -> ScatterId {
        let Scatter { targets, route, timeout, except, footprint, header } = scatter;
        let header = header.unwrap_or_else(|| Header::of(env.new_query(), 0));
        let payload = Payload {
            kind: operation.traits().kind,
            operation: operation.encode(),
            only: None,
            timeout: timeout.min(MAX_TIMEOUT),
        };
        let region = if let Targets::Region(region) = targets { region } else { Region::ALL };
        let is_for_some = !except.is_empty() || matches!(targets, Targets::Only(_) | Targets::EvenOffline(_));
        let (mut state, root) =
            (ScatterState::new(env, header, payload, operation), Root::new(targets, route));
        state.accounted.extend(except);
        match route {
            Route::Overlay if is_for_some => {
                state.broadcast_to(env, root.unaccounted(env, &state), footprint)
            }
            Route::Overlay => state.cover(env, Scope::Region(region), footprint),
            Route::Through(peer) => state.delegate(env, peer, Scope::Region(region), footprint),
            // Nobody is accounted for yet, so the root asks them all.
            Route::ByName | Route::Direct | Route::DirectOnce => {}
        }
        self.open(env, state, Role::Root(Box::new(root), recipient))
    }

    /// `None` until it has finished.
    pub(crate) fn take<O: Operation>(
        &mut self,
        Ticket(id, _): &Ticket<O>,
    ) -> Option<Result<Gathered<O::Partial>, Error>> {
        let (_, outcome) = self.finished.remove(id)?;
        Some(outcome.map(Gathered::downcast))
    }

    /// The query of a scatter whose result can now be taken.
    pub(crate) fn next_finished(&mut self) -> Option<QueryId> {
        self.news.pop_front()
    }

    pub(crate) fn is_open(&self, id: ScatterId) -> bool {
        self.open.contains_key(&id)
    }

    /// Executes one operation that has reached this peer, and says whether there was any.
    pub(crate) fn execute_next<S: 'static>(
        &mut self,
        env: &mut Env,
        registry: &Registry<S>,
        features: &mut S,
    ) -> bool {
        let Some(id) = self.due.pop_front() else { return false };
        if self.open.get(&id).is_some_and(|open| open.state.own == OwnPart::Due) {
            self.update(env, id, |env, Open { state, .. }| {
                let call = state.call(env);
                let progress = registry.advance(&mut *state.operation, features, env, call, None);
                state.on_own_progress(env, progress);
            });
        }
        true
    }

    /// Gives the result back if the job is no scatter's.
    pub(crate) fn on_done<S: 'static>(
        &mut self,
        env: &mut Env,
        (registry, features): (&Registry<S>, &mut S),
        job: JobId,
        result: Result<Output, Error>,
    ) -> Option<Result<Output, Error>> {
        let is_fetching = |role: &Role| matches!(role, Role::Root(root, _) if root.is_fetching(job));
        let Some(id) = self.find(|open| open.state.own == OwnPart::Waiting(job) || is_fetching(&open.role))
        else {
            return Some(result);
        };
        self.update(env, id, |env, Open { state, role }| match role {
            Role::Root(root, _) if root.is_fetching(job) => root.on_fetched(state, job, result.map(drop)),
            _ => {
                let call = state.call(env);
                let resume =
                    |output| registry.advance(&mut *state.operation, features, env, call, Some(output));
                let progress = result.map_or_else(Progress::from, resume);
                state.on_own_progress(env, progress);
            }
        });
        None
    }

    pub(crate) fn on_request<S: 'static>(
        &mut self,
        env: &mut Env,
        registry: &Registry<S>,
        from: PeerId,
        header: Header,
        request: ScatterRequest,
        size: u64,
    ) {
        let ScatterRequest { branch, payload, scope, hops, footprint, remaining, catalog } = request;
        if self.find_relay(from, branch).is_some()
            || self.cancelled.contains(&(from, branch))
            || !payload.is_authentic(env, from, &header)
        {
            return;
        }
        let Some(operation) = registry.decode(payload.kind, &payload.operation) else {
            // It could not merge the others' results either, so the root will ask them by name.
            let is_target = payload.only.is_none_or(|only| only.contains(&env.me));
            let results = Results {
                failed: Vec::from_iter(is_target.then(|| (env.me, unsupported()))),
                bytes: size,
                ..Results::default()
            };
            let reply = GatherReply { branch, sequence: 0, results, partial: Vec::new(), pending: None };
            return env.send_for(&Header::of(header.query, header.stage), from, &reply);
        };
        let room = MAX_RELAYS + if operation.traits().is_vital { VITAL_RELAYS } else { 0 };
        let mut state = ScatterState::new(env, header, payload, operation);
        (state.catalog, state.hops, state.results.bytes) = (catalog, hops.max(1), size);
        state.serve(env, from, remaining);
        if state.should_abort(env) {
            // It ends here at once, so a repeat of it could not be told from a new one. Passed on, it would multiply.
        } else if self.open.len() < room {
            state.cover(env, scope, footprint);
        } else {
            state.on_own_progress(env, Progress::Failed(Reason::Busy));
        }
        self.open(env, state, Role::Relay(Relay::new(from, branch)));
    }

    pub(crate) fn on_reply(&mut self, env: &mut Env, from: PeerId, mut reply: GatherReply, size: u64) {
        reply.results.bytes = reply.results.bytes.saturating_add(size);
        self.update(env, reply.branch.scatter, |env, open| open.state.on_reply(env, from, reply));
    }

    pub(crate) fn on_cancel(&mut self, env: &mut Env, from: PeerId, CancelBranch(branch): CancelBranch) {
        self.cancelled.truncate(REMEMBERED_CANCELS - 1);
        self.cancelled.push_front((from, branch));
        self.abort(env, |open| matches!(&open.role, Role::Relay(relay) if relay.serves(from, branch)));
    }

    pub(crate) fn on_discard(&self, env: &mut Env, from: PeerId, DiscardSpill(spill): DiscardSpill) {
        if self.reported.may_discard(spill, from) {
            env.emit(Effect::Discard(spill));
        }
    }

    pub(crate) fn on_timer(&mut self, env: &mut Env, id: ScatterId) {
        self.update(env, id, |env, Open { state, role }| {
            state.on_heartbeat(env);
            if let Role::Relay(relay) = role {
                relay.on_heartbeat();
            }
        });
    }

    pub(crate) fn on_compared(&mut self, env: &mut Env, id: ScatterId, peer: PeerId) {
        self.update(env, id, |_, Open { state, role }| {
            if let Role::Root(root, _) = role {
                state.has_gaps |= root.mismatches.on_compared(peer);
            }
        });
    }

    pub(crate) fn on_progress(&mut self, env: &Env, peer: PeerId) {
        self.open.values_mut().for_each(|open| open.state.on_progress(env.now, peer));
    }

    pub(crate) fn on_disconnected(&mut self, env: &mut Env, peer: PeerId) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.update(env, id, |env, open| open.state.give_up_on(env, peer));
        }
    }

    pub(crate) fn on_unreachable(&mut self, env: &mut Env, peer: PeerId) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.update(env, id, |_, Open { state, role }| {
                state.forget_branches_to(peer);
                if let Role::Root(root, _) = role {
                    root.on_unreachable(peer);
                }
            });
        }
    }

    pub(crate) fn cancel_request(&mut self, env: &mut Env, request: RequestId) {
        self.abort(
            env,
            |open| matches!(open.role, Role::Root(_, recipient) if recipient == Recipient::Client(request)),
        );
    }

    /// Ends all that this peer has started for the query. Their tickets are void.
    pub(crate) fn cancel_query(&mut self, env: &mut Env, query: QueryId) {
        self.abort(env, |open| matches!(open.role, Role::Root(..)) && open.state.header.query == query);
        self.finished.retain(|_, (other, _)| *other != query);
    }

    fn abort(&mut self, env: &mut Env, is_it: impl Fn(&Open) -> bool) {
        for (_, Open { mut state, role }) in self.open.extract_if(.., |_, open| is_it(open)) {
            state.abandon(env);
            if let Role::Root(mut root, _) = role {
                root.abandon_spills(env, &state);
            }
        }
    }

    fn find_relay(&self, parent: PeerId, branch: BranchId) -> Option<ScatterId> {
        self.find(|open| matches!(&open.role, Role::Relay(relay) if relay.serves(parent, branch)))
    }

    fn find(&self, is_it: impl Fn(&Open) -> bool) -> Option<ScatterId> {
        self.open.iter().find(|(_, open)| is_it(open)).map(|(id, _)| *id)
    }

    fn open(&mut self, env: &mut Env, state: ScatterState, role: Role) -> ScatterId {
        let id = state.id;
        self.open.insert(id, Open { state, role });
        self.update(env, id, |_, _| {});
        self.open.get(&id).into_iter().for_each(|open| open.state.await_heartbeat(env));
        id
    }

    /// Applies a change, lets the role act on it, and closes the scatter if that was its end.
    fn update(&mut self, env: &mut Env, id: ScatterId, change: impl FnOnce(&mut Env, &mut Open)) {
        let Some(open) = self.open.get_mut(&id) else { return };
        change(env, open);
        let (Open { state, role }, mut is_over) = (open, true);
        match role {
            Role::Relay(relay) => is_over = relay.advance(env, state, &mut self.reported),
            Role::Root(root, recipient) => match (root.advance(env, state), *recipient) {
                (None, _) => is_over = false,
                (Some(outcome), Recipient::Ticket) => {
                    self.finished.insert(id, (state.header.query, outcome));
                    self.news.push_back(state.header.query);
                }
                (Some(outcome), Recipient::Client(request)) => {
                    env.emit(Effect::Reply { request, reply: outcome.map(Reply::Gathered) })
                }
                (Some(_), Recipient::Nobody) => {}
            },
        }
        if is_over {
            self.open.remove(&id);
        } else if state.own == OwnPart::Due {
            self.due.push_back(id);
        }
    }
}
