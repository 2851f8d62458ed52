//! How far each view has come, added up over all peers.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sql::{ReplicaId, ViewId};

use super::{Env, Views};

/// For each view, so that one view's failures cannot hide another's.
const MAX_FAILURES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplicationStats {
    pub copies: BTreeMap<ReplicaId, CopyStats>,
    /// Bytes, since each peer started.
    pub sent: BTreeMap<ViewId, u64>,
    /// Why some peers cannot read or write their copies.
    pub failures: Vec<(ViewId, PeerId, String)>,
}

/// One owner's rows of one view.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CopyStats {
    /// By the owner itself.
    pub rows: Option<u64>,
    /// By its manager, from the statistics.
    pub estimated_rows: Option<u64>,
    /// On live peers, where queries can read them.
    pub whole_copies: u32,
    pub copied_rows: u64,
    /// Changes that are yet to be sent, counted once for each target.
    pub backlog: u64,
}

impl ReplicationStats {
    pub fn merge(&mut self, other: Self) {
        for (id, more) in other.copies {
            let own = self.copies.entry(id).or_default();
            *own = CopyStats {
                rows: own.rows.or(more.rows),
                estimated_rows: own.estimated_rows.or(more.estimated_rows),
                whole_copies: own.whole_copies.saturating_add(more.whole_copies),
                copied_rows: own.copied_rows.max(more.copied_rows),
                backlog: own.backlog.saturating_add(more.backlog),
            };
        }
        for (view, bytes) in other.sent {
            let sent = self.sent.entry(view).or_default();
            *sent = sent.saturating_add(bytes);
        }
        other.failures.into_iter().for_each(|failure| self.add_failure(failure));
    }

    fn add_failure(&mut self, failure: (ViewId, PeerId, String)) {
        let known = self.failures.iter().filter(|(view, ..)| *view == failure.0).count();
        if known < MAX_FAILURES && !self.failures.contains(&failure) {
            self.failures.push(failure);
        }
    }
}

impl Views {
    /// This peer's part, as far as `reader` may read the copies, and whether that is all of it.
    pub fn stats(&self, env: &Env<'_>, reader: Option<PeerId>) -> (ReplicationStats, bool) {
        let mut is_whole = true;
        let mut stats = ReplicationStats { sent: self.local.sent.clone(), ..ReplicationStats::default() };
        for (&id, copy) in &self.local.copies {
            let Some(schema) = self.local.schema(env, id) else { continue };
            if !(env.may_copy)(reader, id.owner, &schema.view) {
                (is_whole, _) = (false, stats.sent.remove(&id.view));
                continue;
            }
            if let Some(failure) = &copy.failure {
                stats.add_failure((id.view, env.me, failure.cause.clone()));
            }
            let Some(progress) = copy.progress else { continue };
            let counts = progress.is_whole() && (id.owner != env.me || schema.is_published);
            let account = CopyStats {
                rows: (id.owner == env.me).then_some(progress.rows),
                estimated_rows: None,
                whole_copies: counts.into(),
                copied_rows: if counts { progress.rows } else { 0 },
                backlog: self.replicator.backlog(id, &progress),
            };
            stats.copies.insert(id, account);
        }
        (stats, is_whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_views_failures_do_not_hide_anothers() {
        let mut all = ReplicationStats::default();
        for (view, peer) in (0..20).map(|peer| (1, peer)).chain([(2, 0), (2, 0)]) {
            let failures = vec![(ViewId(view), PeerId(peer), "the disk is full".to_owned())];
            all.merge(ReplicationStats { failures, ..ReplicationStats::default() });
        }
        let count = |wanted| all.failures.iter().filter(|(view, ..)| *view == ViewId(wanted)).count();
        assert_eq!([1, 2].map(count), [MAX_FAILURES, 1]);
    }
}
