//! The copies that a peer holds, and its outbound budget.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_sql::{Progress, ReplicaId, ReplicaOp, ViewId, ViewSchema};

use super::bucket::TokenBucket;
use super::{Env, Message, Mode, View, message};

/// After an operation has failed, as on a full disk. It doubles with each failure in a row, up to the second.
const RETRY_BACKOFF: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(160));

/// A copy that is no longer fed is kept this long, since its replica's turn may come again each night or
/// weekend.
const KEEP_SURPLUS: Duration = Duration::from_secs(8 * 24 * 3600);

/// What the parts share.
pub(super) struct ViewReplicas {
    pub(super) views: BTreeMap<ViewId, Arc<View>>,
    pub(super) copies: BTreeMap<ReplicaId, CopyState>,
    pub(super) outbound: TokenBucket,
    /// Bytes for each view, since this peer started.
    pub(super) sent: BTreeMap<ViewId, u64>,
    pub(super) ops: Vec<(ReplicaId, ReplicaOp)>,
    pub(super) outbox: Vec<(PeerId, Message)>,
}

#[derive(Default)]
pub(super) struct CopyState {
    /// It may know a later time for its checkpoint than the store does.
    pub(super) progress: Option<Progress>,
    /// An operation that writes to it is in progress.
    pub(super) is_busy: bool,
    pub(super) failure: Option<Failure>,
    /// A drop has been tried. The first does not wait out an earlier backoff, since it may be what cures that.
    pub(super) is_dropping: bool,
    /// The peer that is filling it for an offline owner, and when that last sent.
    pub(super) sender: Option<(PeerId, Time)>,
}

/// Why the last operation on a copy failed.
pub(super) struct Failure {
    pub(super) cause: String,
    pub(super) retry_at: Time,
    backoff: Duration,
}

impl CopyState {
    pub(super) fn fail(&mut self, cause: String, now: Time) {
        let (least, most) = RETRY_BACKOFF;
        let backoff = self.failure.as_ref().map_or(least, |failure| (2 * failure.backoff).min(most));
        self.failure = Some(Failure { cause, retry_at: now + backoff, backoff });
    }

    pub(super) fn is_backing_off(&self, now: Time) -> bool {
        self.failure.as_ref().is_some_and(|failure| now < failure.retry_at)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.progress.is_some_and(|progress| progress.is_whole())
    }

    pub(super) fn adopt(&mut self, mut progress: Option<Progress>) {
        if let Some((new, old)) =
            progress.as_mut().zip(self.progress).filter(|(new, old)| message::is_same_state(new, old))
        {
            new.checkpoint.as_of = new.checkpoint.as_of.max(old.checkpoint.as_of);
        }
        (self.progress, self.failure, self.is_dropping) = (progress, None, false);
    }
}

impl ViewReplicas {
    pub(super) fn progress(&self, id: ReplicaId) -> Option<Progress> {
        self.copies.get(&id)?.progress
    }

    /// `None` if this peer is not to have such a copy.
    pub(super) fn schema(&self, env: &Env<'_>, id: ReplicaId) -> Option<ViewSchema> {
        let View { projection, mode, .. } = &**self.views.get(&id.view)?;
        let owner_name = (env.sharer)(id.owner, &projection.table.name)?.to_owned();
        (env.may_copy)(Some(env.me), id.owner, projection).then_some(())?;
        let is_published = *mode == Mode::Central { store: env.me };
        (is_published || id.owner == env.me || matches!(mode, Mode::Replicated { .. })).then(|| ViewSchema {
            view: Arc::clone(projection),
            owner_name,
            is_published,
        })
    }

    pub(super) fn is_wanted(&self, env: &Env<'_>, id: ReplicaId) -> bool {
        let is_surplus = |view: &Arc<View>| {
            let is_old = self
                .progress(id)
                .is_some_and(|progress| env.today.since(progress.checkpoint.as_of) > KEEP_SURPLUS);
            is_old
                && id.owner != env.me
                && env.liveness.is_current(env.now)
                && !env.liveness.is_offline(id.owner)
                && !env.targets(view, id.owner).contains(&env.me)
        };
        self.schema(env, id).is_some() && !self.views.get(&id.view).is_some_and(is_surplus)
    }

    pub(super) fn drop_unwanted(&mut self, env: &Env<'_>) {
        self.sent.retain(|view, _| self.views.contains_key(view));
        let unwanted: Vec<ReplicaId> =
            self.copies.keys().copied().filter(|id| !self.is_wanted(env, *id)).collect();
        for id in unwanted {
            let copy = &self.copies[&id];
            if copy.progress.is_none() && !copy.is_busy {
                self.copies.remove(&id);
            } else if !(copy.is_dropping && copy.is_backing_off(env.now)) {
                let is_dropping = self.submit(id, ReplicaOp::Drop);
                self.copies.entry(id).and_modify(|copy| copy.is_dropping |= is_dropping);
            }
        }
    }

    /// Says whether the copy was free for it.
    pub(super) fn submit(&mut self, id: ReplicaId, op: ReplicaOp) -> bool {
        let is_free = !std::mem::replace(&mut self.copies.entry(id).or_default().is_busy, true);
        self.ops.extend(is_free.then_some((id, op)));
        is_free
    }

    /// Gives the message back if the cap does not allow it yet.
    pub(super) fn send(&mut self, now: Time, to: PeerId, message: Message) -> Result<(), Message> {
        if !self.outbound.take(now, message.bytes()) {
            return Err(message);
        }
        *self.sent.entry(message.copy.view).or_default() += message.bytes();
        self.outbox.push((to, message));
        Ok(())
    }
}
