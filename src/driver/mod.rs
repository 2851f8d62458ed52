//! Runs the node: feeds it inputs, one at a time, and carries out its effects.

mod barrier;
mod clock;
mod indexing;
mod jobs;
mod pace;
mod parcels;
mod shares;
mod spools;
mod timers;
mod views;
mod watch;
mod workers;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::AbortHandle;
use tracing::{debug, warn};
use trawl_model::{PeerId, Time};
use trawl_node::{Effect, Input, JobId, MemberRecord, Node, Outcome, Refusal, Request, RequestId};
use trawl_sql::{Database, Error, SharedTables, Spool, Store};

use crate::disk::{State, StateWriter};
use crate::net::{Event, Net, Port, QUEUED_EVENTS};
use crate::util::{lock, permanent, spawn};
use barrier::Barrier;
use clock::time_since_boot;
pub(crate) use clock::{Calendar, Clocks, wall_time};
use pace::Pace;
use parcels::Parcels;
pub(crate) use shares::warnings as share_warnings;
pub(crate) use spools::{Batches, spool_of};
use timers::Timers;
pub(crate) use workers::Workers;

/// Scans that run at once. Others wait their turn, within their query's timeout.
const SCAN_WORKERS: usize = 8;
/// One may read the owner's file for a view while another serves the store.
const COPY_WORKERS: usize = 2;

pub(crate) struct Driver {
    core: Mutex<Core>,
    started: Duration,
    pub(crate) net: Arc<Net>,
    pub(crate) database: Arc<Database>,
    pub(crate) store: Store,
    pub(crate) state: StateWriter,
    parcels: Parcels,
    copyists: Workers,
    scanners: Workers,
    pace: Pace,
    earlier_timer: Notify,
    /// Held from reading the shared tables' shapes until the node has them, so that it gets them in order.
    publishing: tokio::sync::Mutex<()>,
    lifecycle: mpsc::Sender<Lifecycle>,
    /// Why the last look at the owner's file failed.
    database_trouble: Mutex<Option<String>>,
    calendar: Mutex<Calendar>,
    /// For all that this peer stores for other owners.
    disk_budget: u64,
    /// The watch on this peer's last other address.
    twin_watch: Mutex<Option<AbortHandle>>,
}

struct Core {
    node: Node,
    me: PeerId,
    /// This peer's entry as it was last stored.
    own: Option<Arc<MemberRecord>>,
    /// Addresses from a ticket, for peers that the catalog lacks or has outdated addresses for.
    introducers: Vec<(PeerId, String)>,
    /// Why introducers could not be reached.
    dial_failures: Vec<String>,
    requests: BTreeMap<RequestId, Waiter>,
    last_request: u64,
    jobs: BTreeMap<JobId, AbortHandle>,
    timers: Timers,
    barrier: Barrier<Effect>,
    /// When a job or a request last ended, unless its memory has been given back since.
    last_work: Option<Instant>,
}

struct Waiter {
    reply: oneshot::Sender<Result<Collected, Error>>,
    parcels: Vec<Spool>,
}

/// The node's reply, with the parcels that belong to it.
pub(crate) struct Collected {
    pub(crate) outcome: Outcome,
    pub(crate) parcels: Vec<Spool>,
}

/// What the daemon waits for while starting and stopping.
pub(crate) enum Lifecycle {
    Ready,
    Failed(anyhow::Error),
    /// This peer has left the network, and should exit.
    Left,
    Stopped,
}

/// A request in progress. Dropping it cancels the request on every peer.
pub(crate) struct Pending {
    driver: Arc<Driver>,
    id: RequestId,
    reply: oneshot::Receiver<Result<Collected, Error>>,
}

pub(crate) struct Parts {
    pub(crate) node: Node,
    pub(crate) me: PeerId,
    pub(crate) introducers: Vec<(PeerId, String)>,
    pub(crate) port: Port,
    pub(crate) database: Arc<Database>,
    pub(crate) store: Store,
    pub(crate) state: StateWriter,
    pub(crate) calendar: Calendar,
    pub(crate) disk_budget: u64,
}

impl Driver {
    /// The driver answers other peers from now on, but says nothing itself before [`Driver::begin`].
    pub(crate) fn new(parts: Parts) -> (Arc<Self>, mpsc::Receiver<Lifecycle>) {
        let Parts { node, me, introducers, port, database, store, state, calendar, disk_budget } = parts;
        let own = node.catalog().get(me).cloned();
        own.iter().flat_map(|own| shares::warnings(own)).for_each(|warning| warn!("{warning}"));
        let (notifier, events) = mpsc::channel(QUEUED_EVENTS);
        let deliver_to = |driver: Weak<Self>| {
            move |from, message| {
                if let Some(driver) = driver.upgrade() {
                    driver.input(Input::Message { from, message });
                }
            }
        };
        let (lifecycle, receiver) = mpsc::channel(4);
        let (requests, jobs) = Default::default();
        let driver = Arc::new_cyclic(|driver| Self {
            core: Mutex::new(Core {
                node,
                me,
                own,
                introducers,
                dial_failures: Vec::new(),
                requests,
                last_request: 0,
                timers: Timers::default(),
                barrier: Barrier::new(),
                last_work: None,
                jobs,
            }),
            started: time_since_boot(),
            net: Net::start(port, notifier, deliver_to(driver.clone())),
            database,
            state,
            store,
            parcels: Parcels::default(),
            copyists: Workers::new(COPY_WORKERS),
            scanners: Workers::new(SCAN_WORKERS),
            pace: Pace::default(),
            earlier_timer: Notify::new(),
            publishing: tokio::sync::Mutex::default(),
            lifecycle,
            database_trouble: Mutex::default(),
            calendar: Mutex::new(calendar),
            disk_budget,
            twin_watch: Mutex::default(),
        });
        driver.read_clock();
        spawn(Arc::clone(&driver).receive(events));
        spawn(Arc::clone(&driver).keep_time());
        spawn(Arc::clone(&driver).release_held_effects());
        (driver, receiver)
    }

    /// Enters the network, unless this peer's identity is already running elsewhere.
    pub(crate) async fn begin(self: &Arc<Self>) {
        let me = lock(&self.core).me;
        let known = self.inspect(|node| {
            node.catalog().entries().map(|entry| (entry.id, entry.address.clone())).collect()
        });
        if let Some(address) = self.net.find_twin(known).await {
            return self.reach(twin_failure(&address));
        }
        let own_address = || self.inspect(|node| Some(node.catalog().get(me)?.address.clone()));
        let former = own_address();
        self.input(Input::Start);
        former
            .filter(|former| Some(former) != own_address().as_ref())
            .into_iter()
            .for_each(|former| self.watch_for_twin(former));
        spawn(Arc::clone(self).keep_house());
        spawn(Arc::clone(self).keep_surveying());
        spawn(Arc::clone(self).watch_for_commits());
    }

    fn watch_for_twin(self: &Arc<Self>, address: String) {
        let driver = Arc::clone(self);
        let watch = spawn(async move {
            if driver.net.await_twin(&address).await {
                driver.reach(twin_failure(&address));
            }
        });
        lock(&self.twin_watch).replace(watch.abort_handle()).iter().for_each(AbortHandle::abort);
    }

    pub(crate) fn uptime(&self) -> Duration {
        time_since_boot().saturating_sub(self.started)
    }

    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Node) -> T) -> T {
        look(&lock(&self.core).node)
    }

    pub(crate) fn request(self: &Arc<Self>, request: Request) -> Pending {
        let (sender, reply) = oneshot::channel();
        let mut core = lock(&self.core);
        core.last_request += 1;
        let id = RequestId(core.last_request);
        core.requests.insert(id, Waiter { reply: sender, parcels: Vec::new() });
        self.feed(&mut core, Input::Request { id, request });
        Pending { driver: Arc::clone(self), id, reply }
    }

    pub(crate) fn input(self: &Arc<Self>, input: Input) {
        self.feed(&mut lock(&self.core), input);
    }

    fn feed(self: &Arc<Self>, core: &mut Core, input: Input) {
        let mut next = Some(input);
        while let Some(input) = next.take() {
            let effects = core.node.handle(Time::START + self.uptime(), input);
            // Messages leave only once this has returned, so a scan must not come before any.
            let is_silent = !effects.iter().any(|effect| matches!(effect, Effect::Send { .. }));
            for effect in effects {
                if let (Effect::Scan { job, scan, .. }, true, None) = (&effect, is_silent, &next)
                    && let Some(scanned) = self.scan_on_the_spot(core, *job, scan)
                {
                    next = Some(scanned);
                } else if core.barrier.is_raised() && is_seen_outside(&effect) {
                    self.hold(core, effect);
                } else {
                    self.carry_out(core, effect);
                }
            }
        }
    }

    fn hold(self: &Arc<Self>, core: &mut Core, effect: Effect) {
        match effect {
            Effect::Send { to, .. } if core.barrier.is_full() => self.note_lost_message(to),
            Effect::Reply { request, .. } if core.barrier.is_full() => {
                self.carry_out(core, Effect::Reply { request, outcome: Err(Error::Busy) });
            }
            effect => core.barrier.hold(effect),
        }
    }

    async fn release_held_effects(self: Arc<Self>) {
        let mut stored = self.state.stored();
        loop {
            let done = *stored.borrow_and_update();
            {
                let mut core = lock(&self.core);
                for effect in core.barrier.release(done) {
                    self.carry_out(&mut core, effect);
                }
            }
            let Ok(()) = stored.changed().await else { return };
        }
    }

    /// Has messages, replies and life-cycle events wait for the write.
    fn store_first(
        &self,
        core: &mut Core,
        write: impl FnOnce(&State) -> anyhow::Result<()> + Send + 'static,
    ) {
        core.barrier.raise(self.state.store(write));
    }

    fn note_lost_message(self: &Arc<Self>, to: PeerId) {
        let driver = Arc::clone(self);
        spawn(async move { driver.input(Input::Disconnected(to)) });
    }

    fn carry_out(self: &Arc<Self>, core: &mut Core, effect: Effect) {
        match effect {
            Effect::Send { to, message } => {
                if !self.net.send(to, &message, || core.addresses_of(to)) {
                    self.note_lost_message(to);
                }
            }
            Effect::SetTimer { after, timer } => {
                if core.timers.set(after, timer) {
                    self.earlier_timer.notify_one();
                }
            }
            Effect::Store(entry) => {
                if entry.id == core.me {
                    let before = core.own.replace(Arc::clone(&entry));
                    shares::news(before.as_deref(), &entry).iter().for_each(|news| warn!("{news}"));
                }
                self.store_first(core, move |state| state.save_entry(&entry));
            }
            Effect::StoreDefinition(definition) => {
                self.store_first(core, move |state| state.save_definition(&definition))
            }
            // As after a power cut, its owners supply it again if it is lost.
            Effect::StoreMetadata(change) => {
                let (me, budget) = (core.me, self.disk_budget);
                self.state.store_lazily(move |state| state.save_metadata(&change, me, budget));
            }
            Effect::CheckForTwin { address } => self.watch_for_twin(address),
            Effect::Scan { job, scan, budget, lot } => {
                core.spawn(job, Arc::clone(self).scan(job, scan, budget, lot))
            }
            Effect::ScanCopies { job, scan, copies, budget } => {
                core.spawn(job, Arc::clone(self).scan_copies(job, scan, copies, budget))
            }
            Effect::StandIn { job, scan, roles, budget } => {
                core.spawn(job, Arc::clone(self).stand_in(job, scan, roles, budget))
            }
            Effect::Chore { copy, chore } => drop(spawn(Arc::clone(self).do_chore(copy, *chore))),
            Effect::Work { job, work, budget } => core.spawn(job, Arc::clone(self).work(job, work, budget)),
            Effect::Sample { job, index, owners, budget } => {
                core.spawn(job, Arc::clone(self).sample(job, index, owners, budget))
            }
            Effect::Read { job, orders } => core.spawn(job, Arc::clone(self).read_for_indexes(job, orders)),
            Effect::Fetch { job, request, parcel, patience } => {
                let addresses = (parcel.holder != core.me).then(|| core.addresses_of(parcel.holder));
                core.spawn(job, Arc::clone(self).fetch(job, request, parcel, addresses, patience));
            }
            Effect::Abandon(job) => core.jobs.remove(&job).iter().for_each(AbortHandle::abort),
            Effect::Park { parcel, batches } => self.parcels.keep_batches(parcel, batches),
            Effect::Discard(parcel) => self.parcels.discard(parcel),
            Effect::Reply { request, outcome } => {
                if let Some(Waiter { reply, parcels }) = core.requests.remove(&request) {
                    let _ = reply.send(outcome.map(|outcome| Collected { outcome: *outcome, parcels }));
                }
            }
            Effect::Enrolled => {
                let lifecycle = self.lifecycle.clone();
                self.store_first(core, move |state| {
                    state.mark_enrolled().inspect_err(|cause| {
                        let _ = lifecycle.try_send(Lifecycle::Failed(anyhow!("{cause:#}")));
                    })
                });
            }
            Effect::Ready => self.reach(Lifecycle::Ready),
            Effect::Refused(refusal) => self.reach(Lifecycle::Failed(core.explain(&refusal))),
            Effect::Stopped => self.reach(Lifecycle::Stopped),
        }
    }

    pub(crate) fn reach(&self, event: Lifecycle) {
        let _ = self.lifecycle.try_send(event);
    }

    async fn receive(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Disconnected(peer) => self.input(Input::Disconnected(peer)),
                Event::Unreachable { peer, why } => {
                    debug!(%peer, "unreachable: {why}");
                    lock(&self.core).note_dial_failure(why);
                    self.input(Input::Unreachable(peer));
                }
                Event::Probe(peer, reply) => {
                    drop(reply.send(self.inspect(|node| Some(node.catalog().get(peer)?.address.clone()))))
                }
                Event::Stream(peer, _) if self.inspect(|node| node.catalog().is_removed(peer)) => {}
                Event::Stream(_, stream) => {
                    let driver = Arc::clone(&self);
                    spawn(async move { driver.parcels.serve(stream).await });
                }
            }
        }
    }
}

fn is_seen_outside(effect: &Effect) -> bool {
    matches!(
        effect,
        Effect::Send { .. } | Effect::Reply { .. } | Effect::Ready | Effect::Refused(_) | Effect::Stopped
    )
}

fn twin_failure(address: &str) -> Lifecycle {
    Lifecycle::Failed(permanent(anyhow!(
        "a peer with this identity is already running at {address}, so this folder is a copy of its folder; \
         to add a peer, join with a new --dir"
    )))
}

impl Core {
    fn addresses_of(&self, peer: PeerId) -> Vec<String> {
        let from_ticket = self.introducers.iter().filter(|(id, _)| *id == peer).map(|(_, address)| address);
        let mut addresses: Vec<String> = self
            .node
            .catalog()
            .record(peer)
            .map(|entry| &entry.address)
            .into_iter()
            .chain(from_ticket)
            .cloned()
            .collect();
        addresses.dedup();
        addresses
    }

    /// Also true while the peer has no entry: then there is nothing to correct.
    fn has_published(&self, shared: &SharedTables) -> bool {
        self.node
            .catalog()
            .get(self.me)
            .is_none_or(|entry| entry.tables == shared.tables && entry.warnings == shared.warnings)
    }

    fn spawn(&mut self, job: JobId, work: impl Future<Output = ()> + Send + 'static) {
        self.jobs.insert(job, spawn(work).abort_handle());
    }

    fn note_dial_failure(&mut self, why: String) {
        if self.dial_failures.len() < self.introducers.len() {
            self.dial_failures.push(why);
        }
    }

    fn explain(&self, refusal: &Refusal) -> anyhow::Error {
        match refusal {
            Refusal::NoIntroducer if !self.dial_failures.is_empty() => {
                anyhow!("cannot join through any peer in the ticket:\n  {}", self.dial_failures.join("\n  "))
            }
            Refusal::NoIntroducer => anyhow!("cannot join: {refusal}"),
            Refusal::NameTaken(_) => permanent(anyhow!("cannot join: {refusal}")),
            Refusal::Removed => {
                permanent(anyhow!("{refusal}; to take part again, join with a new --dir and the same --db"))
            }
        }
    }
}

impl Collected {
    pub(crate) async fn into_rows(mut self) -> Result<(Outcome, Vec<Spool>), Error> {
        self.parcels.push(spool_of(std::mem::take(&mut self.outcome.batches)).await?);
        Ok((self.outcome, self.parcels))
    }
}

impl Pending {
    pub(crate) async fn reply(mut self) -> Result<Collected, Error> {
        (&mut self.reply)
            .await
            .unwrap_or_else(|_| Err(Error::Storage("the peer is shutting down".to_owned())))
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let mut core = lock(&self.driver.core);
        core.requests.remove(&self.id);
        core.last_work = Some(Instant::now());
        self.driver.feed(&mut core, Input::Cancel(self.id));
    }
}
