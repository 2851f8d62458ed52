//! How far each view has come, added up over all peers.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;
use trawl_sql::{ReplicaId, ViewId};

use super::{Env, Views};

/// For each view, so that one view's failures cannot hide another's.
const MAX_TROUBLES: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Accounts {
    pub copies: BTreeMap<ReplicaId, Account>,
    /// Bytes, since each peer started.
    pub sent: BTreeMap<ViewId, u64>,
    /// Why some peers cannot read or write their copies.
    pub troubles: Vec<(ViewId, PeerId, String)>,
}

/// One owner's rows of one view.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Account {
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

impl Accounts {
    pub fn merge(&mut self, other: Self) {
        for (id, more) in other.copies {
            let own = self.copies.entry(id).or_default();
            *own = Account {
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
        other.troubles.into_iter().for_each(|failure| self.add_failure(failure));
    }

    fn add_failure(&mut self, failure: (ViewId, PeerId, String)) {
        let known = self.troubles.iter().filter(|(view, ..)| *view == failure.0).count();
        if known < MAX_TROUBLES && !self.troubles.contains(&failure) {
            self.troubles.push(failure);
        }
    }
}

impl Views {
    /// This peer's part.
    pub fn accounts(&self, env: &Env<'_>) -> Accounts {
        let mut accounts = Accounts { sent: self.local.sent.clone(), ..Accounts::default() };
        for (&id, copy) in &self.local.copies {
            let Some(schema) = self.local.schema(env, id) else { continue };
            if let Some(failure) = &copy.failure {
                accounts.add_failure((id.view, env.me, failure.cause.clone()));
            }
            let Some(progress) = copy.progress else { continue };
            let counts = progress.is_whole() && (id.owner != env.me || schema.is_published);
            let account = Account {
                rows: (id.owner == env.me).then_some(progress.rows),
                estimated_rows: None,
                whole_copies: counts.into(),
                copied_rows: if counts { progress.rows } else { 0 },
                backlog: self.replicator.backlog(id, &progress),
            };
            accounts.copies.insert(id, account);
        }
        accounts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_views_troubles_do_not_hide_anothers() {
        let mut all = Accounts::default();
        for (view, peer) in (0..20).map(|peer| (1, peer)).chain([(2, 0), (2, 0)]) {
            let troubles = vec![(ViewId(view), PeerId(peer), "the disk is full".to_owned())];
            all.merge(Accounts { troubles, ..Accounts::default() });
        }
        let count = |wanted| all.troubles.iter().filter(|(view, ..)| *view == ViewId(wanted)).count();
        assert_eq!([1, 2].map(count), [MAX_TROUBLES, 1]);
    }
}
