//! Materialized views: keeping copies of each owner's rows where queries can read them while it is offline,
//! within a budget.
//!
//! # Calling contract
//!
//! Give [`Views`] its definitions, call [`Views::tick`] once a [period](ViewRateLimits::period) or more
//! often, and hand over every message and every operation's result. After each call carry out
//! [`Views::take_ops`] and [`Views::take_outbox`]. Messages may be lost, repeated or reordered. Every
//! operation must be answered.

mod advice;
mod bucket;
mod capture;
mod local;
mod message;
mod offers;
mod price;
mod receiving;
mod replay;
mod sending;
mod stats;
mod upkeep;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time, WallTime};
use trawl_sql::{Progress, Projection, ReplicaId, ReplicaOp, ReplicaOpResult, ViewId};

pub use advice::{Advice, Budgets, advise};
use bucket::TokenBucket;
use capture::ChangeCapture;
use local::{CopyState, ViewReplicas};
pub use message::Message;
pub use offers::Offer;
pub use price::{Placement, Price, PriceRequest, Prices, Profiles, Side};
use receiving::Replies;
use sending::Replicator;
pub use stats::{CopyStats, ReplicationStats};
pub use upkeep::Upkeep;

use crate::Liveness;

/// Copies of a replicated view. It is also how many of an owner's live successors are asked for one.
pub const MAX_COPIES: u8 = 8;
/// How often the times at which copies were current are stored.
const DATING_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub projection: Arc<Projection>,
    /// As the user wrote it.
    pub sql: String,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    /// On so many of each owner's nearest live successors.
    Replicated {
        copies: u8,
    },
    Central {
        store: PeerId,
    },
}

/// What one peer may use for views.
#[derive(Clone, Copy, Debug)]
pub struct ViewRateLimits {
    /// Each in bytes a second. The second is for the central views that it stores.
    pub outbound_cap: u64,
    pub inbound_cap: u64,
    /// A cap holds over any stretch of time, give or take this long's worth.
    pub period: Duration,
    /// How often an owner tells each replica that nothing has changed.
    pub heartbeat: Duration,
    pub page_bytes: usize,
}

/// What a peer knows at one moment.
pub struct Env<'a> {
    pub me: PeerId,
    pub now: Time,
    /// By a wall clock that is never set back, since a copy would then look younger than it is.
    pub today: WallTime,
    pub liveness: &'a Liveness,
    /// Differs whenever one of the next three may.
    pub catalog: u64,
    /// The owner's name, if it is a member and shares that table.
    pub sharer: &'a dyn Fn(PeerId, &str) -> Option<&'a str>,
    pub is_dialable: &'a dyn Fn(PeerId) -> bool,
    /// Whether a peer, or with `None` any peer, may have an owner's rows of a view.
    pub may_copy: &'a dyn Fn(Option<PeerId>, PeerId, &Projection) -> bool,
    /// How much longer than among near peers a reply may take.
    pub allowance: Duration,
}

pub struct Views {
    limits: ViewRateLimits,
    local: ViewReplicas,
    capture: ChangeCapture,
    replicator: Replicator,
    replies: Replies,
    /// The liveness and the catalog that the copies' senders and targets were worked out from.
    planned: Option<(u64, u64)>,
    next_dating: Time,
}

impl Default for ViewRateLimits {
    fn default() -> Self {
        Self {
            outbound_cap: crate::ReplicationConfig::default().bandwidth_cap,
            inbound_cap: 10 << 20,
            period: Duration::from_secs(1),
            heartbeat: Duration::from_secs(10),
            page_bytes: 256 << 10,
        }
    }
}

impl Env<'_> {
    fn targets(&self, view: &View, owner: PeerId) -> Vec<PeerId> {
        view.targets(owner, self.liveness, self.is_dialable, |peer| {
            (self.may_copy)(Some(peer), owner, &view.projection)
        })
    }
}

impl View {
    /// Who should hold an owner's rows now, in order of rank. Peers that can be dialled come first, but only from among the
    /// successors that readers ask. So none holds copies for more than [`MAX_COPIES`] live owners.
    pub fn targets(
        &self,
        owner: PeerId,
        liveness: &Liveness,
        is_dialable: impl Fn(PeerId) -> bool,
        may_copy: impl Fn(PeerId) -> bool,
    ) -> Vec<PeerId> {
        match self.mode {
            Mode::Replicated { copies } => {
                let mut targets: Vec<PeerId> = liveness
                    .ranked_after(owner)
                    .take(MAX_COPIES.into())
                    .filter(|peer| may_copy(*peer))
                    .collect();
                targets.sort_by_key(|peer| !is_dialable(*peer));
                targets.truncate(copies.into());
                targets
            }
            Mode::Central { store } => Vec::from_iter(
                (store != owner
                    && liveness.ring().contains(store)
                    && !liveness.is_offline(store)
                    && may_copy(store))
                .then_some(store),
            ),
        }
    }

    fn is_central(&self) -> bool {
        matches!(self.mode, Mode::Central { .. })
    }
}

impl Views {
    /// `stored` is what earlier runs' operations have left.
    pub fn new(limits: ViewRateLimits, stored: impl IntoIterator<Item = (ReplicaId, Progress)>) -> Self {
        let copies = stored
            .into_iter()
            .map(|(id, progress)| (id, CopyState { progress: Some(progress), ..CopyState::default() }));
        let (views, sent, ops, outbox) = Default::default();
        let outbound = TokenBucket::new(limits.outbound_cap, limits.period);
        Self {
            limits,
            local: ViewReplicas { views, copies: copies.collect(), outbound, sent, ops, outbox },
            capture: ChangeCapture::default(),
            replicator: Replicator::default(),
            replies: Replies::new(TokenBucket::new(limits.inbound_cap, limits.period)),
            planned: None,
            next_dating: Time::START + DATING_INTERVAL,
        }
    }

    /// These are now the network's views.
    pub fn define(&mut self, views: impl IntoIterator<Item = Arc<View>>) {
        self.local.views = views.into_iter().map(|view| (view.projection.id, view)).collect();
        self.planned = None;
    }

    /// Whether there is no view and no copy, so that nothing here needs calling.
    pub fn is_idle(&self) -> bool {
        self.local.views.is_empty() && self.local.copies.is_empty()
    }

    pub fn take_ops(&mut self) -> Vec<(ReplicaId, ReplicaOp)> {
        std::mem::take(&mut self.local.ops)
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.local.outbox)
    }

    pub fn limits(&self) -> ViewRateLimits {
        self.limits
    }

    pub fn copies(&self) -> impl Iterator<Item = (ReplicaId, Progress)> {
        self.local.copies.iter().filter_map(|(id, copy)| Some((*id, copy.progress?)))
    }

    /// Each view for which this peer cannot read or write a copy, and why.
    pub fn failures(&self) -> BTreeSet<(ViewId, &str)> {
        let copies = self.local.copies.iter();
        copies.filter_map(|(id, copy)| Some((id.view, copy.failure.as_ref()?.cause.as_str()))).collect()
    }

    pub fn progress(&self, id: ReplicaId) -> Option<Progress> {
        self.local.progress(id)
    }

    pub fn tick(&mut self, env: &Env<'_>) {
        self.capture.refresh_dates(&mut self.local, env);
        if self.local.copies.values().any(|copy| copy.is_dropping && !copy.is_busy) {
            self.planned = None;
        }
        if env.now >= self.next_dating {
            self.next_dating = env.now + DATING_INTERVAL.max(30 * self.limits.heartbeat);
            self.planned = None;
            self.store_dates();
        }
        self.advance(env);
    }

    /// Call it when the peer stops, too.
    pub fn store_dates(&mut self) {
        for (id, progress) in self.copies().collect::<Vec<_>>() {
            self.local.submit(id, ReplicaOp::Date(progress.checkpoint.as_of));
        }
    }

    /// The owner's file may have changed. Say so within half a second of any commit.
    pub fn on_changed(&mut self, env: &Env<'_>) {
        self.capture.on_changed(env.now);
        self.advance(env);
    }

    /// The earliest change of this owner's that a live replica with a whole copy may lack.
    pub fn oldest_pending_ack(&self) -> Option<Time> {
        self.capture.oldest_pending_ack()
    }

    pub fn receive(&mut self, env: &Env<'_>, from: PeerId, message: Message) {
        match message.body {
            message::Body::Have(have) => {
                self.replicator.on_have(env, &self.limits, from, (message.copy, message.sequence), have)
            }
            _ => self.replies.receive(&mut self.local, env, &self.limits, from, message),
        }
        self.advance(env);
    }

    /// `cost` is the processor time that the operation took.
    pub fn on_done(&mut self, env: &Env<'_>, id: ReplicaId, result: ReplicaOpResult, cost: Duration) {
        match result {
            ReplicaOpResult::Packed(page) => self.replicator.on_packed(&self.local, env, page.ok()),
            ReplicaOpResult::Holds(result) => {
                let Some(copy) = self.local.copies.get_mut(&id) else { return };
                let (was_whole, frees_room) = (copy.is_whole(), copy.is_dropping && result.is_ok());
                copy.is_busy = false;
                match result {
                    Ok(progress) => copy.adopt(progress),
                    Err(error) => copy.fail(error.to_string(), env.now),
                }
                if id.owner == env.me {
                    self.capture.on_done(id.view, copy, env.now, cost);
                }
                if copy.is_whole() != was_whole || copy.progress.is_none() || !self.local.is_wanted(env, id) {
                    self.planned = None;
                }
                let failures = self.local.copies.values_mut().filter_map(|copy| copy.failure.as_mut());
                failures.filter(|_| frees_room).for_each(|failure| failure.retry_at = env.now);
            }
        }
        self.advance(env);
    }

    /// Does what is due. Call it when the catalog has changed, if that cannot wait for the next tick.
    pub fn advance(&mut self, env: &Env<'_>) {
        let state = (env.liveness.generation(), env.catalog);
        if self.planned.replace(state) != Some(state) {
            self.local.drop_unwanted(env);
            self.capture.plan(&self.local, env);
            self.replicator.plan(&self.local, env);
        }
        self.capture
            .advance(&mut self.local, env, |id, checkpoint| self.replicator.has_delivered(id, checkpoint));
        // The small messages go first, or a busy peer would hold up all who send to it.
        self.replies.advance(&mut self.local, env);
        self.replicator.advance(&mut self.local, env, &self.limits);
    }
}
