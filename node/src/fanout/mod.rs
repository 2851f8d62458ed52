//! The one way that work reaches many peers and its results come back.
//!
//! The asker sends an [`Ask`] down each branch of the overlay. Every relay does the same for its share,
//! runs the task itself, and sends back [`Report`]s: one if all goes quickly, otherwise one per
//! heartbeat. A report says whose results it holds and who is still working, and a branch that falls
//! silent is given up. The asker checks the reports against the catalog and asks whoever is unaccounted
//! for by name. So the overlay decides what a query costs, but never what it says.

mod asker;
mod chores;
mod harvest;
mod inquiry;
mod relay;
mod shortcut;
mod tree;
mod wire;
mod witnesses;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use trawl_index::{KeySample, PruneResult};
use trawl_model::PeerId;
use trawl_overlay::Region;
use trawl_sampling::{Event, Footprint};
use trawl_sql::{CubePartition, Scan};

use asker::Asker;
pub use asker::{Missing, Outcome};
pub use harvest::{Gleanings, Reason, SpillRef};
pub(crate) use inquiry::{Inquiry, Testimony, testify};
use relay::Relay;
use shortcut::{Route, Shortcut};
use tree::Tree;
use wire::Scope;
pub(crate) use wire::{Ask, Call, Report, Task};

use crate::context::Context;
use crate::indexing::Errand;
use crate::{Audience, JobId, MemberRecord, RequestId, Scanned};

/// The longest that a peer works on one request.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
/// How long an announcement waits for a peer that does not answer. Pings bring it the news later.
pub(crate) const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(3);
/// Requests that a peer relays at once. Beyond that it reports itself busy.
const MAX_RELAYS: usize = 1024;
/// Further places for roll calls alone: declining one would silence every owner below this peer.
const ROLL_CALL_RELAYS: usize = 64;
const REMEMBERED_CANCELS: usize = 128;

/// Who is waiting for a fan-out that this peer started.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    Client(RequestId),
    Startup,
    RollCall,
    Index(Errand),
    Balance,
    Shortcut,
    Nobody,
}

/// How long one peer may be silent. It leaves time to get at its owners another way.
pub(crate) fn patience(timeout: Duration) -> Duration {
    (timeout / 5).clamp(Duration::from_millis(60), Duration::from_secs(1))
}

type Finished = (Origin, Result<Outcome, trawl_sql::Error>);

/// Every fan-out in progress on this peer.
#[derive(Default)]
pub(crate) struct Fanouts {
    open: BTreeMap<JobId, Fanout>,
    finished: VecDeque<Finished>,
    /// The latest. A repeated ask that opened one again would be passed on again, and double at each turn of a circling route.
    cancelled: VecDeque<(PeerId, Call)>,
    pub(crate) shortcut: Shortcut,
}

struct Fanout {
    tree: Tree,
    role: Role,
}

enum Role {
    Asker(Box<Asker>),
    Relay(Relay),
}

impl Fanouts {
    /// Has the audience run `task`.
    pub(crate) fn start(
        &mut self,
        context: &mut Context,
        origin: Origin,
        task: Task,
        timeout: Duration,
        audience: Audience,
        footprint: Option<Footprint>,
    ) {
        let mut tree = Tree::new(context, task, timeout);
        if !matches!(audience, Audience::Awaited { .. }) {
            tree.cover(context, Scope::Region(Region::ALL), footprint);
        }
        self.open(context, tree, Role::Asker(Box::new(Asker::new(origin, audience))));
    }

    /// Has the audience run a query, but for those that the indexes have spared.
    pub(crate) fn query(
        &mut self,
        context: &mut Context,
        request: RequestId,
        scan: Arc<Scan>,
        timeout: Duration,
        audience: Audience,
        mut verdict: PruneResult,
    ) {
        // An empty scan is asked to learn who is online, which only the overlay can tell.
        let has_choice = *scan != Scan::default();
        let mut tree = Tree::new(context, Task::Scan(scan), timeout);
        tree.spare(&mut verdict);
        // The later rounds of a query that waits are no new queries.
        let is_new = !matches!(audience, Audience::Awaited { .. });
        let is_for_all = is_new && tree.accounted.is_empty();
        let route = (is_for_all && has_choice).then(|| self.shortcut.route(context));
        if route == Some(Route::Direct) {
            for owner in shortcut::live_owners(context) {
                tree.delegate(context, owner, Scope::Owners(Vec::new()), None);
            }
            tree.run_here(context);
        }
        if is_for_all && route != Some(Route::Direct) {
            tree.cover(context, Scope::Region(Region::ALL), Some(Footprint::of(Event::Query, 1.0)));
        } else if is_new {
            context.unscattered = context.unscattered.saturating_add(1);
        }
        let mut asker = Asker::new(Origin::Client(request), audience);
        (asker.verdict, asker.route) = (verdict, route);
        self.open(context, tree, Role::Asker(Box::new(asker)));
        if route.is_some() && self.shortcut.begins_to_dial(context) {
            self.dial_all(context);
        }
    }

    fn dial_all(&mut self, context: &mut Context) {
        let mut tree = Tree::new(context, Task::Locate, ANNOUNCE_TIMEOUT);
        shortcut::live_owners(context).into_iter().for_each(|owner| tree.ask_directly(context, owner));
        self.open(context, tree, Role::Asker(Box::new(Asker::new(Origin::Shortcut, Audience::Live))));
    }

    /// Starts a query over, along the overlay. Its results so far go, since relays will bring them again.
    fn reroute(&mut self, context: &mut Context, id: JobId) {
        let Some(Fanout { tree: mut failed, role: Role::Asker(mut asker) }) = self.open.remove(&id) else {
            return;
        };
        self.shortcut.close();
        let mut tree = Tree::new(context, failed.task.clone(), failed.timeout);
        (tree.deadline, tree.harvest.messages) = (failed.deadline, failed.harvest.messages);
        failed.abandon(context);
        asker.start_over(context);
        tree.cover(context, Scope::Region(Region::ALL), None);
        self.open(context, tree, Role::Asker(asker));
    }

    /// Tells every live owner of an entry. A peer without a seat can borrow the branches of `via`.
    pub(crate) fn announce(
        &mut self,
        context: &mut Context,
        origin: Origin,
        entry: Arc<MemberRecord>,
        via: Option<PeerId>,
    ) {
        let footprint = (origin == Origin::Startup).then(|| Footprint::of(Event::Join, 1.0));
        let task = Task::Announce(entry, context.arrival.filter(|_| origin == Origin::Startup));
        let Some(contact) = via else {
            return self.start(context, origin, task, ANNOUNCE_TIMEOUT, Audience::Live, footprint);
        };
        let mut tree = Tree::new(context, task, ANNOUNCE_TIMEOUT);
        tree.delegate(context, contact, Scope::Region(Region::ALL), footprint);
        self.open(context, tree, Role::Asker(Box::new(Asker::new(origin, Audience::Live))));
    }

    pub(crate) fn announce_to(
        &mut self,
        context: &mut Context,
        origin: Origin,
        entry: Arc<MemberRecord>,
        owners: Vec<PeerId>,
    ) {
        self.start(
            context,
            origin,
            Task::Announce(entry, context.arrival),
            ANNOUNCE_TIMEOUT,
            Audience::Awaited { owners, number: 0 },
            None,
        );
    }

    /// Has the peers of a region run `task`, as far as the overlay reaches them. Nobody is asked again.
    pub(crate) fn visit(
        &mut self,
        context: &mut Context,
        origin: Origin,
        task: Task,
        region: Region,
        timeout: Duration,
    ) {
        let mut tree = Tree::new(context, task, timeout);
        tree.cover(context, Scope::Region(region), None);
        self.open_once(context, tree, origin);
    }

    /// Has one peer run a job. If it falls silent it is given up, and nobody is asked again.
    pub(crate) fn employ(
        &mut self,
        context: &mut Context,
        origin: Origin,
        worker: PeerId,
        job: Arc<CubePartition>,
        timeout: Duration,
    ) {
        let mut tree = Tree::new(context, Task::Work(job), timeout);
        if worker == context.me {
            tree.run_here(context);
        } else {
            tree.delegate(context, worker, Scope::Owners(Vec::new()), None);
        }
        self.open_once(context, tree, origin);
    }

    fn open_once(&mut self, context: &mut Context, tree: Tree, origin: Origin) {
        let asker = Asker::new(origin, Audience::Awaited { owners: Vec::new(), number: 0 });
        self.open(context, tree, Role::Asker(Box::new(asker)));
    }

    pub(crate) fn is_open(&self, id: JobId) -> bool {
        self.open.contains_key(&id)
    }

    pub(crate) fn take_finished(&mut self) -> Option<Finished> {
        self.finished.pop_front()
    }

    pub(crate) fn on_ask(&mut self, context: &mut Context, from: PeerId, ask: Ask) {
        let is_open =
            self.find(|role| matches!(role, Role::Relay(relay) if relay.serves(from, ask.call))).is_some();
        if is_open || self.cancelled.contains(&(from, ask.call)) {
            return;
        }
        let relay = Relay::new(from, ask.call);
        let mut tree = Tree::relaying(context, &ask);
        let reserve = if matches!(ask.task, Task::RollCall(_)) { ROLL_CALL_RELAYS } else { 0 };
        if tree.is_doomed(context.now) {
            // It ends here at once, so a repeat of it could not be told from a new one. Passed on, it would multiply.
        } else if self.open.len() < MAX_RELAYS + reserve {
            tree.cover(context, ask.scope, ask.footprint);
        } else {
            tree.decline(context);
        }
        self.open(context, tree, Role::Relay(relay));
    }

    pub(crate) fn on_report(&mut self, context: &mut Context, from: PeerId, report: Box<Report>) {
        self.update(context, report.call.fanout, |context, fanout| {
            fanout.tree.on_report(context, from, *report)
        });
    }

    pub(crate) fn on_scanned(
        &mut self,
        context: &mut Context,
        job: JobId,
        result: Result<Scanned, trawl_sql::Error>,
    ) {
        self.update(context, job, |context, fanout| fanout.tree.on_scanned(context, result));
    }

    pub(crate) fn on_sampled(
        &mut self,
        context: &mut Context,
        job: JobId,
        result: Result<KeySample, trawl_sql::Error>,
    ) {
        self.update(context, job, |context, fanout| fanout.tree.on_sampled(context, result));
    }

    pub(crate) fn on_timer(&mut self, context: &mut Context, id: JobId) {
        self.update(context, id, |context, Fanout { tree, role }| {
            tree.on_heartbeat(context);
            if let Role::Relay(relay) = role {
                relay.on_heartbeat();
            }
        });
    }

    pub(crate) fn on_fetched(&mut self, context: &mut Context, job: JobId, succeeded: bool) {
        let Some(id) = self.find(|role| matches!(role, Role::Asker(asker) if asker.is_fetching(job))) else {
            return;
        };
        self.update_asker(context, id, |asker, tree| asker.on_fetched(tree, job, succeeded));
    }

    pub(crate) fn on_compared(&mut self, context: &mut Context, id: JobId, peer: PeerId) {
        self.update_asker(context, id, |asker, tree| tree.has_gaps |= asker.witnesses.on_compared(peer));
    }

    pub(crate) fn on_testimony(&mut self, context: &mut Context, from: PeerId, testimony: Testimony) {
        self.update_asker(context, testimony.fanout, |asker, _| asker.on_testimony(from, testimony));
    }

    pub(crate) fn on_disconnected(&mut self, context: &mut Context, peer: PeerId) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.update(context, id, |context, fanout| fanout.tree.give_up_on(context, peer));
        }
    }

    pub(crate) fn on_unreachable(&mut self, context: &mut Context, peer: PeerId) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            self.update(context, id, |_, Fanout { tree, role }| {
                tree.forget_branches_to(peer);
                if let Role::Asker(asker) = role {
                    asker.on_unreachable(peer);
                }
            });
        }
    }

    pub(crate) fn on_cancel(&mut self, context: &mut Context, from: PeerId, call: Call) {
        self.cancelled.truncate(REMEMBERED_CANCELS - 1);
        self.cancelled.push_front((from, call));
        self.abort(context, |role| matches!(role, Role::Relay(relay) if relay.serves(from, call)));
    }

    pub(crate) fn cancel(&mut self, context: &mut Context, request: RequestId) {
        self.abort(
            context,
            |role| matches!(role, Role::Asker(asker) if asker.origin == Origin::Client(request)),
        );
    }

    fn abort(&mut self, context: &mut Context, is_it: impl Fn(&Role) -> bool) {
        let Some(Fanout { mut tree, role }) = self.find(is_it).and_then(|id| self.open.remove(&id)) else {
            return;
        };
        tree.abandon(context);
        if let Role::Asker(mut asker) = role {
            asker.abandon_parcels(context);
        }
    }

    fn find(&self, is_it: impl Fn(&Role) -> bool) -> Option<JobId> {
        self.open.iter().find(|(_, fanout)| is_it(&fanout.role)).map(|(id, _)| *id)
    }

    fn open(&mut self, context: &mut Context, tree: Tree, role: Role) {
        let id = tree.id;
        self.open.insert(id, Fanout { tree, role });
        self.update(context, id, |_, _| {});
        if let Some(fanout) = self.open.get(&id) {
            fanout.tree.await_heartbeat(context);
        }
    }

    fn update_asker(&mut self, context: &mut Context, id: JobId, change: impl FnOnce(&mut Asker, &mut Tree)) {
        self.update(context, id, |_, Fanout { tree, role }| {
            if let Role::Asker(asker) = role {
                change(asker, tree);
            }
        });
    }

    /// Applies a change, lets the role act on it, and closes the fan-out if that was its end.
    fn update(&mut self, context: &mut Context, id: JobId, change: impl FnOnce(&mut Context, &mut Fanout)) {
        let Some(fanout) = self.open.get_mut(&id) else { return };
        change(context, fanout);
        let is_over = match &mut fanout.role {
            Role::Relay(relay) => relay.advance(context, &mut fanout.tree),
            Role::Asker(asker) => {
                let outcome = asker.advance(context, &mut fanout.tree);
                match (asker.route, &outcome) {
                    (Some(Route::Blocked), _) => return self.reroute(context, id),
                    (Some(_), Some(Ok(outcome))) => {
                        self.shortcut.on_answered(context, outcome, asker.was_quick(context, &fanout.tree))
                    }
                    _ => {}
                }
                outcome.map(|outcome| self.finished.push_back((asker.origin, outcome))).is_some()
            }
        };
        if is_over {
            self.open.remove(&id);
        }
    }
}
