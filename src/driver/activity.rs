//! What runs on this peer now, for its own clients and for other peers, and the switch that ends each.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use trawl_model::PeerId;
use trawl_node::{QueryId, Statement};

use super::meter::Meter;
use crate::util::lock;

/// What the coordinator is told in the place of rows.
pub(crate) const KILLED: &str = "its operator ended the scan with `trawl activity kill`";
const REMEMBERED_KILLS: usize = 64;
/// A followed query keeps its id, and is let through again after this.
const KILL_MEMORY: Duration = Duration::from_secs(60);

tokio::task_local! {
    static CURRENT: Arc<Task>;
}

/// Admission bounds the clients' tasks, and the node the others.
#[derive(Clone, Default)]
pub(crate) struct Activity(Arc<Mutex<Tasks>>);

#[derive(Default)]
struct Tasks {
    running: BTreeMap<u64, Arc<Task>>,
    last_id: u64,
    /// A coordinator may ask again, or go on to its next stage.
    killed: VecDeque<(QueryId, Instant)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Select,
    Write,
    Import,
    /// A job of a query that no client of this peer is waiting for, with the name of its work.
    Job(QueryId, &'static str),
}

pub(crate) struct Description {
    pub(crate) purpose: Purpose,
    pub(crate) asker: PeerId,
    pub(crate) user: Option<String>,
    /// The client's own name for it.
    pub(crate) label: Option<String>,
    pub(crate) sql: Option<String>,
    pub(crate) tables: Vec<String>,
}

pub(crate) struct Task {
    pub(crate) id: u64,
    pub(crate) about: Description,
    pub(crate) began: Instant,
    pub(crate) meter: Meter,
    /// An import's.
    pub(crate) rows_checked: AtomicU64,
    pub(crate) rows_stored: AtomicU64,
    /// Its answer is ready, and its client is reading that.
    pub(crate) is_sending: AtomicBool,
    pub(crate) killed: CancellationToken,
    /// What it has last handed to the node. The jobs for that are its own.
    statement: Mutex<Weak<Statement>>,
}

/// Dropping it takes the task off the list.
pub(crate) struct Listed {
    activity: Activity,
    pub(crate) task: Arc<Task>,
}

impl Activity {
    pub(crate) fn enter(&self, about: Description) -> Listed {
        let mut tasks = lock(&self.0);
        tasks.last_id += 1;
        let (meter, rows_checked, rows_stored, is_sending, killed, statement) = Default::default();
        let (id, began) = (tasks.last_id, Instant::now());
        let task = Arc::new(Task {
            id,
            about,
            began,
            meter,
            rows_checked,
            rows_stored,
            is_sending,
            killed,
            statement,
        });
        tasks.running.insert(id, Arc::clone(&task));
        Listed { activity: self.clone(), task }
    }

    /// The oldest first.
    pub(crate) fn list(&self) -> Vec<Arc<Task>> {
        lock(&self.0).running.values().cloned().collect()
    }

    pub(crate) fn find(&self, is_it: impl Fn(&Task) -> bool) -> Option<Arc<Task>> {
        lock(&self.0).running.values().find(|task| is_it(task)).cloned()
    }

    pub(crate) fn kill(&self, task: &Task) {
        task.killed.cancel();
        let mut tasks = lock(&self.0);
        // A client that has stopped reading would keep it listed.
        if task.is_sending.load(Relaxed) {
            tasks.running.remove(&task.id);
        }
        if let Purpose::Job(query, _) = task.about.purpose {
            tasks.killed.truncate(REMEMBERED_KILLS - 1);
            tasks.killed.push_front((query, Instant::now()));
        }
    }

    pub(super) fn was_killed(&self, query: QueryId) -> bool {
        lock(&self.0).killed.iter().any(|(killed, at)| *killed == query && at.elapsed() < KILL_MEMORY)
    }

    pub(super) fn task_of(&self, statement: &Arc<Statement>) -> Option<Arc<Task>> {
        self.find(|task| lock(&task.statement).as_ptr() == Arc::as_ptr(statement))
    }
}

impl Task {
    /// What `work` gives to [`Workers`](super::Workers) and to the node is charged to this task, and ends with it.
    pub(crate) fn scope<F: Future>(self: &Arc<Self>, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(Arc::clone(self), work)
    }

    pub(crate) fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(Arc::clone).ok()
    }

    pub(super) fn submit(&self, statement: &Arc<Statement>) {
        *lock(&self.statement) = Arc::downgrade(statement);
    }

    /// From now on its rows are those that the client has been sent.
    pub(crate) fn begin_sending(&self) {
        self.is_sending.store(true, Relaxed);
        self.meter.rows.store(0, Relaxed);
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        lock(&self.activity.0).running.remove(&self.task.id);
    }
}
