//! The audit log. Events wait in memory for a moment, and a file thread writes them in batches.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Notify;
use tracing::error;
use trawl_model::PeerId;
use trawl_sql::disk;

use super::Driver;
use crate::disk::{AuditEntry, AuditFiles, AuditKind};
use crate::util::{abridged, lock, on_file_thread};

/// A crash loses the events of about this long.
const BATCH_INTERVAL: Duration = Duration::from_millis(250);
/// Of each kind.
const MAX_QUEUED: usize = 8192;
/// A busy file is read for its indexes and views all the time, which would soon push out what others have asked.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(3600);
const MAX_TABLES: usize = 64;
/// About what an entry takes besides its SQL.
const ENTRY_BYTES: usize = 256;

#[derive(Clone)]
pub(crate) struct Event {
    kind: AuditKind,
    pub(super) asker: PeerId,
    user: Option<String>,
    pub(super) sql: Option<String>,
    pub(super) tables: Vec<String>,
    pub(crate) rows: Option<u64>,
    pub(super) detail: Option<String>,
    is_upkeep: bool,
}

pub(crate) struct Audit {
    folder: PathBuf,
    me: PeerId,
    /// For each of [`AuditKind::ALL`].
    queues: Mutex<[Queue; 4]>,
    has_events: Notify,
    /// When each kind of upkeep was last recorded, by its tables and detail.
    upkeep: Mutex<BTreeMap<Upkeep, Instant>>,
    /// Held while writing. It has the cause of the last failure, until a write succeeds.
    writing: Mutex<Option<String>>,
}

type Upkeep = (Vec<String>, Option<String>);

#[derive(Default)]
struct Queue {
    events: Vec<(SystemTime, Event)>,
    /// Those that found no room here or on the disk, and that the log does not tell of yet.
    lost: u64,
}

impl Event {
    pub(crate) fn read(asker: PeerId, sql: Option<&str>, mut tables: Vec<String>) -> Self {
        tables.sort_unstable();
        tables.dedup();
        tables.truncate(MAX_TABLES);
        tables.iter_mut().for_each(|table| table.truncate(table.floor_char_boundary(ENTRY_BYTES)));
        let sql = sql.map(abridged);
        Self {
            kind: AuditKind::Read,
            asker,
            user: None,
            sql,
            tables,
            rows: None,
            detail: None,
            is_upkeep: false,
        }
    }

    pub(crate) fn refusal(asker: PeerId, sql: Option<&str>, tables: Vec<String>, reason: &str) -> Self {
        Self { kind: AuditKind::Refusal, ..Self::read(asker, sql, tables) }.with_detail(reason)
    }

    /// `what` goes on from the name of `who`, as in "added the user ann".
    pub(crate) fn change(who: PeerId, what: impl AsRef<str>) -> Self {
        Self { kind: AuditKind::Change, ..Self::read(who, None, Vec::new()) }.with_detail(what.as_ref())
    }

    pub(crate) fn failed_sign_in(me: PeerId, how: &str) -> Self {
        Self { kind: AuditKind::FailedSignIn, ..Self::change(me, how) }
    }

    /// Names this peer's user.
    pub(crate) fn by(self, user: Option<&str>) -> Self {
        Self { user: user.map(str::to_owned), ..self }
    }

    pub(crate) fn with_detail(self, detail: &str) -> Self {
        Self { detail: Some(abridged(detail)), ..self }
    }

    /// For this peer's own reads that keep an index or a view current.
    pub(super) fn upkeep(self, what: &str) -> Self {
        Self { is_upkeep: true, ..self.with_detail(&format!("to keep {what} current")) }
    }

    fn into_entry(self, at: SystemTime, name: String) -> AuditEntry {
        let Self { kind, asker, user, sql, tables, rows, detail, .. } = self;
        let at = at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as f64 / 1000.0;
        let allowed = matches!(kind, AuditKind::Read | AuditKind::Change);
        AuditEntry {
            at,
            kind,
            asker: name,
            asker_id: asker.to_string(),
            user,
            sql,
            tables,
            allowed,
            rows,
            detail,
        }
    }
}

impl Audit {
    pub(super) fn new(folder: PathBuf, me: PeerId) -> Self {
        let (queues, has_events, upkeep, writing) = Default::default();
        Self { folder, me, queues, has_events, upkeep, writing }
    }

    /// Only queues it, so any thread may call this under any lock.
    pub(crate) fn record(&self, event: Event) {
        if event.is_upkeep && !self.is_due((event.tables.clone(), event.detail.clone())) {
            return;
        }
        let queue = &mut lock(&self.queues)[event.kind as usize];
        if queue.events.is_empty() {
            self.has_events.notify_one();
        }
        if queue.events.len() < MAX_QUEUED {
            queue.events.push((SystemTime::now(), event));
        } else {
            queue.lost += 1;
        }
    }

    fn is_due(&self, upkeep: Upkeep) -> bool {
        let (mut recorded, now) = (lock(&self.upkeep), Instant::now());
        recorded.retain(|_, at| now.duration_since(*at) < UPKEEP_INTERVAL);
        !recorded.contains_key(&upkeep) && recorded.insert(upkeep, now).is_none()
    }

    pub(crate) fn files(&self, kind: AuditKind) -> AuditFiles {
        AuditFiles::new(self.folder.clone(), kind)
    }

    fn write(&self, kind: AuditKind, entries: &[AuditEntry]) -> Result<(), String> {
        // Changes are few, and matter most.
        if kind != AuditKind::Change {
            let sizes = entries.iter().map(|entry| ENTRY_BYTES + entry.sql.as_ref().map_or(0, String::len));
            disk::claim(sizes.sum::<usize>() as u64).map_err(|cause| cause.to_string())?;
        }
        self.files(kind).append(entries).map_err(|cause| cause.to_string())
    }
}

impl Driver {
    pub(super) async fn keep_audit_log(self: Arc<Self>) {
        loop {
            self.audit.has_events.notified().await;
            tokio::time::sleep(BATCH_INTERVAL).await;
            self.flush_audit_log().await;
        }
    }

    /// Returns once all that was recorded is in the files, or says why it is not.
    pub(crate) async fn flush_audit_log(self: &Arc<Self>) -> Option<String> {
        let driver = Arc::clone(self);
        on_file_thread(move || driver.write_audit_log()).await.unwrap_or_else(|cause| Some(cause.to_string()))
    }

    /// The same, on the calling thread.
    pub(crate) fn write_audit_log(&self) -> Option<String> {
        let (audit, mut failure) = (&self.audit, None);
        let mut trouble = lock(&audit.writing);
        let queues = std::mem::take(&mut *lock(&audit.queues));
        for (kind, Queue { mut events, lost }) in AuditKind::ALL.into_iter().zip(queues) {
            let count = events.len() as u64 + lost;
            if lost > 0 {
                let gap = format!("{lost} entries were lost, because the disk was full or too slow");
                events.push((SystemTime::now(), Event { kind, ..Event::change(audit.me, gap) }));
            }
            if events.is_empty() {
                continue;
            }
            let names: Vec<String> = self.inspect(|node| {
                events.iter().map(|(_, event)| node.catalog().name_of(event.asker)).collect()
            });
            let entries = events.into_iter().zip(names).map(|((at, event), name)| event.into_entry(at, name));
            if let Err(cause) = audit.write(kind, &entries.collect::<Vec<_>>()) {
                lock(&audit.queues)[kind as usize].lost += count;
                failure = Some(format!("cannot write the audit log in {}: {cause}", audit.folder.display()));
            }
        }
        if let (None, Some(cause)) = (std::mem::replace(&mut *trouble, failure.clone()), &failure) {
            error!("{cause}");
        }
        failure
    }
}
