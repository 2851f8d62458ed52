//! Reading the audit log, and recording what clients do.

use std::time::{Duration, SystemTime};

use trawl_node::MAX_TIMEOUT;
use trawl_sql::Deadline;

use super::{Caller, Service};
use crate::driver::Event;
use crate::frontend::api::{AuditEntry, AuditKind, AuditLog, AuditRequest};
use crate::frontend::error::Error;

const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 100_000;

impl Service {
    pub(crate) async fn audit_log(&self, request: AuditRequest) -> Result<AuditLog, Error> {
        let AuditRequest { since_ms, asker, kind, limit } = request;
        let limit = limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::BadRequest(format!("the limit must be from 1 to {MAX_LIMIT}")));
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let since = since_ms.map_or(0.0, |age| now.saturating_sub(Duration::from_millis(age)).as_secs_f64());
        let mut warnings = Vec::from_iter(self.driver.flush_audit_log().await);
        let kinds = AuditKind::ALL.into_iter().filter(|other| kind.is_none_or(|kind| kind == *other));
        let files: Vec<_> = kinds.map(|kind| (kind.name(), self.driver.audit.files(kind))).collect();
        let is_wanted = move |entry: &AuditEntry| {
            let names = [Some(&entry.asker), Some(&entry.asker_id), entry.user.as_ref()];
            asker.is_none() || names.iter().flatten().any(|name| Some(*name) == asker.as_ref())
        };
        let search = move |_: &Deadline| {
            let mut entries = Vec::new();
            for (kind, files) in files {
                let found = files.search(since, limit + 1, &is_wanted).map_err(trawl_sql::Error::from)?;
                entries.extend(found.entries.into_iter().rev());
                if let Some(at) = found.begins_at {
                    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(at as u32 as u64);
                    let time = humantime::format_rfc3339(time);
                    warnings.push(format!("{kind} entries before {time} have been deleted to make room"));
                }
                if found.damaged_lines > 0 {
                    warnings.push(format!("damaged lines among the {kind} entries: {}", found.damaged_lines));
                }
            }
            entries.sort_by(|a, b| a.at.total_cmp(&b.at));
            if entries.len() > limit {
                entries.drain(..entries.len() - limit);
                warnings.push(format!("these are only the newest {limit} entries; raise the limit for more"));
            }
            Ok(AuditLog { entries, warnings })
        };
        self.work(MAX_TIMEOUT, search).await
    }

    /// Returns once the operator's change is in the log.
    pub(crate) async fn record_change(&self, what: String) {
        self.driver.audit.record(Event::change(self.me, what));
        self.driver.flush_audit_log().await;
    }

    pub(crate) fn record_refusal(&self, caller: &Caller, sql: Option<&str>, reason: &str) {
        self.driver.audit.record(Event::refusal(self.me, sql, Vec::new(), reason).by(caller.user()));
    }

    /// A write with `RETURNING` reads rows too.
    pub(super) fn record_returned(&self, caller: &Caller, sql: &str, rows: u64) {
        let mut read = Event::read(self.me, Some(sql), Vec::new()).with_detail("returned by a write");
        read.rows = Some(rows);
        self.driver.audit.record(read.by(caller.user()));
    }

    pub(crate) fn record_failed_sign_in(&self, user: Option<&str>, how: &str) {
        self.driver.audit.record(Event::failed_sign_in(self.me, how).by(user));
    }
}
