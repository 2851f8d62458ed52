//! Keeps the stages of a plan consistent: each owner is in all of them or in none, and all read one snapshot of its file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use trawl_model::PeerId;
use trawl_sql::{Snapshot, SnapshotId};

use super::context::Ctx;
use super::operations::ReleaseSnapshot;
use crate::interface::{Account, Missing};
use crate::scatter::{Scatter, Targets, erase};

const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// What the stages so far have settled.
#[derive(Default)]
pub(super) struct StageLedger {
    /// That of the first stage, with the traffic of all.
    account: Option<Account>,
    snapshots: BTreeMap<PeerId, SnapshotId>,
    /// The owners that keep a snapshot for this query.
    holders: BTreeSet<PeerId>,
    /// Those that have failed in a later stage. They stay out when the query starts again.
    pub(super) dropped: Vec<Missing>,
}

impl StageLedger {
    /// The counted owners of these names, or `None` if one is not among them.
    pub(super) fn owners_named(&self, ctx: &Ctx<'_>, names: &[String]) -> Option<Vec<PeerId>> {
        let named: BTreeSet<&String> = names.iter().collect();
        let is_named =
            |owner: &PeerId| ctx.env.catalog.get(*owner).is_some_and(|record| named.contains(&record.name));
        Some(self.account.as_ref()?.answered.iter().copied().filter(is_named).collect::<Vec<_>>())
            .filter(|owners| owners.len() >= named.len())
    }

    /// Says whether the stages so far still add up.
    pub(super) fn add(&mut self, mut stage: Account, shares_snapshot: bool) -> bool {
        let snapshots: BTreeMap<PeerId, Snapshot> =
            std::mem::take(&mut stage.snapshots).into_iter().collect();
        self.holders
            .extend(snapshots.iter().filter(|(_, snapshot)| snapshot.is_held).map(|(owner, _)| *owner));
        let read = |owner: &PeerId| Some((*owner, snapshots.get(owner)?.id));
        let Some(account) = &mut self.account else {
            self.snapshots = stage.answered.iter().filter_map(read).collect();
            self.account = Some(stage);
            return true;
        };
        account.messages = account.messages.saturating_add(stage.messages);
        account.bytes = account.bytes.saturating_add(stage.bytes);
        // An owner that has only just become known has had no part in the earlier stages either.
        let (dropped, unknown): (Vec<Missing>, _) =
            stage.missing.into_iter().partition(|missing| missing.owner.is_some());
        account.missing.extend(
            unknown
                .into_iter()
                .take(usize::from(account.missing.iter().all(|missing| missing.owner.is_some()))),
        );
        if !dropped.is_empty() {
            self.dropped.extend(dropped);
            return false;
        }
        let is_same =
            |owner: &PeerId| read(owner).is_some_and(|(_, id)| self.snapshots.get(owner) == Some(&id));
        !shares_snapshot || stage.answered.iter().all(is_same)
    }

    /// Ends this attempt. Returns its account.
    pub(super) fn close(&mut self) -> Option<Account> {
        self.snapshots.clear();
        self.account.take()
    }

    /// Tells the owners that they can let go. One that does not hear it does so a little later.
    pub(super) fn release(&mut self, ctx: &mut Ctx<'_>) {
        if !self.holders.is_empty() {
            let holders = Targets::Only(std::mem::take(&mut self.holders).into_iter().collect());
            let scatter = Scatter::to(holders, RELEASE_TIMEOUT);
            ctx.scatters.start_for(ctx.env, None, erase(ReleaseSnapshot(ctx.query)), scatter);
        }
    }
}
