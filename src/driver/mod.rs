//! Runs the node: feeds it inputs, one at a time, and carries out its effects.

mod activity;
mod audit;
mod barrier;
mod clock;
mod effects;
mod follows;
mod host;
mod indexing;
mod jobs;
mod meter;
mod quick_scans;
mod reads;
mod requests;
mod shares;
mod spills;
mod spools;
mod timers;
mod views;
mod watch;
mod workers;
mod workspace;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use tokio::sync::{Notify, mpsc};
use tokio::task::AbortHandle;
use tracing::warn;
use trawl_model::PeerId;
use trawl_node::{Access, Effect, Input, JobId, MemberRecord, Node, QueryId, RequestId};
use trawl_sql::{Database, Plans, SharedTables, Store};

use crate::disk::StateWriter;
use crate::net::{Net, Port};
use crate::util::{lock, permanent, spawn};
use activity::Activity;
pub(crate) use activity::{Description, KILLED, Listed, Purpose, Task};
use audit::Audit;
pub(crate) use audit::Event;
use barrier::Barrier;
use clock::time_since_boot;
pub(crate) use clock::{Calendar, Clocks, wall_time};
pub(crate) use follows::{Checkpoint, FollowStore};
use quick_scans::QuickScans;
use requests::Waiter;
pub(crate) use requests::{Pending, unexpected_reply};
pub(crate) use shares::warnings as share_warnings;
use spills::Spills;
pub(crate) use spools::{Batches, spool_of};
use timers::Timers;
pub(crate) use workers::Workers;
use workspace::Workspace;

/// Queries that are being planned or finalized at once.
const QUERY_WORKERS: usize = 8;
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
    pub(crate) activity: Activity,
    pub(crate) audit: Audit,
    /// For a coordinator's steps, and any other part of a client's request.
    pub(crate) queries: Workers,
    follows: Arc<dyn FollowStore>,
    spills: Spills,
    replicators: Workers,
    scanners: Workers,
    quick_scans: QuickScans,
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
    duplicate_watch: Mutex<Option<AbortHandle>>,
}

struct Core {
    node: Node,
    me: PeerId,
    /// This peer's record as it was last stored.
    own: Option<Arc<MemberRecord>>,
    /// The last record and shapes that were found to agree, since every scan asks.
    published: Option<(Arc<MemberRecord>, SharedTables)>,
    /// What was last tried for each of a ticket's peers that could not be reached.
    dial_failures: BTreeMap<PeerId, Vec<String>>,
    requests: BTreeMap<RequestId, Waiter>,
    last_request: u64,
    jobs: BTreeMap<JobId, AbortHandle>,
    workspaces: BTreeMap<QueryId, Workspace>,
    /// For the latest schema.
    plans: Arc<Plans>,
    timers: Timers,
    barrier: Barrier<Effect>,
    /// When a job or a request last ended, unless its memory has been given back since.
    last_work: Option<Instant>,
}

/// What the daemon waits for while starting and stopping.
pub(crate) enum Lifecycle {
    Ready,
    Failed(anyhow::Error),
    /// This peer has left the network, and should exit.
    Left,
    Stopped,
}

pub(crate) struct Parts {
    pub(crate) node: Node,
    pub(crate) me: PeerId,
    pub(crate) port: Port,
    pub(crate) database: Arc<Database>,
    pub(crate) store: Store,
    pub(crate) state: StateWriter,
    pub(crate) follows: Arc<dyn FollowStore>,
    pub(crate) calendar: Calendar,
    pub(crate) disk_budget: u64,
}

impl Driver {
    /// The driver answers other peers from now on, but says nothing itself before [`Driver::begin`].
    pub(crate) fn new(parts: Parts, audit_folder: PathBuf) -> (Arc<Self>, mpsc::Receiver<Lifecycle>) {
        let Parts { node, me, port, database, store, state, follows, calendar, disk_budget } = parts;
        let own = node.catalog().get(me).cloned();
        own.iter().flat_map(|own| shares::warnings(own)).for_each(|warning| warn!("{warning}"));
        let (lifecycle, receiver) = mpsc::channel(4);
        let (requests, jobs) = Default::default();
        let driver = Arc::new_cyclic(|driver: &Weak<Self>| Self {
            core: Mutex::new(Core {
                node,
                me,
                own,
                published: None,
                dial_failures: BTreeMap::new(),
                requests,
                last_request: 0,
                timers: Timers::default(),
                barrier: Barrier::new(),
                last_work: None,
                jobs,
                workspaces: BTreeMap::new(),
                plans: Arc::default(),
            }),
            started: time_since_boot(),
            net: Net::start(port, driver.clone()),
            database,
            state,
            store,
            activity: Activity::default(),
            audit: Audit::new(audit_folder, me),
            queries: Workers::new(QUERY_WORKERS),
            follows,
            spills: Spills::default(),
            replicators: Workers::new(COPY_WORKERS),
            scanners: Workers::new(SCAN_WORKERS),
            quick_scans: QuickScans::default(),
            earlier_timer: Notify::new(),
            publishing: tokio::sync::Mutex::default(),
            lifecycle,
            database_trouble: Mutex::default(),
            calendar: Mutex::new(calendar),
            disk_budget,
            duplicate_watch: Mutex::default(),
        });
        driver.read_clock();
        spawn(Arc::clone(&driver).keep_time());
        spawn(Arc::clone(&driver).release_held_effects());
        spawn(Arc::clone(&driver).keep_audit_log());
        (driver, receiver)
    }

    /// Enters the network with this address and access, unless this peer's identity is already running elsewhere.
    pub(crate) async fn begin(self: &Arc<Self>, own: (String, Access), is_joining: bool) {
        let me = lock(&self.core).me;
        let known = self.inspect(|node| {
            let dialable =
                node.catalog().members().filter(|record| record.access.is_dialable || record.id == me);
            dialable.map(|record| (record.id, record.address.clone())).collect()
        });
        if let Some(address) = self.net.find_duplicate(known).await {
            return self.reach(duplicate_failure(&address));
        }
        let own_address = || self.inspect(|node| Some(node.catalog().get(me)?.address.clone()));
        let former = own_address();
        self.net.become_reachable(own, is_joining).await;
        self.input(Input::Start);
        former
            .filter(|former| !former.is_empty() && Some(former) != own_address().as_ref())
            .into_iter()
            .for_each(|former| self.watch_for_duplicate(former));
        spawn(Arc::clone(self).keep_house());
        spawn(Arc::clone(self).keep_analyzing());
        spawn(Arc::clone(self).watch_for_commits());
    }

    fn watch_for_duplicate(self: &Arc<Self>, address: String) {
        let driver = Arc::clone(self);
        let watch = spawn(async move {
            if driver.net.await_duplicate(&address).await {
                driver.reach(duplicate_failure(&address));
            }
        });
        lock(&self.duplicate_watch).replace(watch.abort_handle()).iter().for_each(AbortHandle::abort);
    }

    pub(crate) fn uptime(&self) -> Duration {
        time_since_boot().saturating_sub(self.started)
    }

    pub(crate) fn inspect<T>(&self, look: impl FnOnce(&Node) -> T) -> T {
        look(&lock(&self.core).node)
    }

    pub(crate) fn input(self: &Arc<Self>, input: Input) {
        self.feed(&mut lock(&self.core), input);
    }

    pub(crate) fn reach(&self, event: Lifecycle) {
        let _ = self.lifecycle.try_send(event);
    }
}

fn duplicate_failure(address: &str) -> Lifecycle {
    Lifecycle::Failed(permanent(anyhow!(
        "a peer with this identity is already running at {address}, so this folder is a copy of its folder; \
         to add a peer, join with a new --dir"
    )))
}

impl Core {
    /// Also true while the peer has no record: then there is nothing to correct.
    fn has_published(&mut self, shared: &SharedTables) -> bool {
        let Some(record) = self.node.catalog().get(self.me) else { return true };
        let was_compared = self.published.as_ref().is_some_and(|(known, tables)| {
            Arc::ptr_eq(known, record)
                && Arc::ptr_eq(&tables.tables, &shared.tables)
                && Arc::ptr_eq(&tables.warnings, &shared.warnings)
                && tables.restrictions == shared.restrictions
        });
        if !was_compared {
            let is_equal = record.shared() == *shared;
            self.published = is_equal.then(|| (Arc::clone(record), shared.clone()));
        }
        self.published.is_some()
    }
}
