//! Materialized views: keeping copies of each owner's rows where they can speak for it, within a budget.
//!
//! # Calling contract
//!
//! Give [`Views`] its definitions, call [`Views::tick`] once a [period](Pace::period) or more often, and hand over every
//! message and every chore's result. After each call carry out [`Views::take_ops`] and [`Views::take_outbox`]. Messages may be
//! lost, repeated or reordered. Every chore must be answered.

mod accounts;
mod advice;
mod bucket;
mod message;
mod offers;
mod price;
mod reading;
mod receiving;
mod replay;
mod sending;
mod shelf;
mod upkeep;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time, WallTime};
use trawl_sql::{Progress, Projection, ReplicaId, ReplicaOp, ReplicaOpResult, ViewId};

pub use accounts::{Account, Accounts};
pub use advice::{Advice, Budgets, advise};
use bucket::Bucket;
pub use message::Message;
pub use offers::Offer;
pub use price::{Placement, Price, Prices, Profiles, Question, Side};
use reading::Readings;
use receiving::Replies;
use sending::Courier;
use shelf::{Holding, Shelf};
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
    /// On the first so many of each owner's replica set.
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
    /// How often an owner tells each holder that nothing has changed.
    pub heartbeat: Duration,
    pub page_bytes: usize,
}

/// What a peer knows at one moment.
pub struct Env<'a> {
    pub me: PeerId,
    pub now: Time,
    /// By a calendar that is never set back, since a copy would then look younger than it is.
    pub today: WallTime,
    pub liveness: &'a Liveness,
    /// Differs whenever `sharer` may.
    pub catalog: u64,
    /// The owner's name, if it is enrolled and shares that table.
    pub sharer: &'a dyn Fn(PeerId, &str) -> Option<&'a str>,
}

pub struct Views {
    pace: ViewRateLimits,
    shelf: Shelf,
    readings: Readings,
    courier: Courier,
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

impl View {
    /// Who should hold an owner's rows now, in order of rank.
    fn targets(&self, owner: PeerId, liveness: &Liveness) -> Vec<PeerId> {
        match self.mode {
            Mode::Replicated { copies } => {
                liveness.ranked_after(owner).take(copies.min(MAX_COPIES).into()).collect()
            }
            Mode::Central { store } => Vec::from_iter(
                (store != owner && liveness.ring().contains(store) && !liveness.is_offline(store))
                    .then_some(store),
            ),
        }
    }

    fn is_central(&self) -> bool {
        matches!(self.mode, Mode::Central { .. })
    }
}

impl Views {
    /// `stored` is what earlier runs' chores have left.
    pub fn new(pace: ViewRateLimits, stored: impl IntoIterator<Item = (ReplicaId, Progress)>) -> Self {
        let copies = stored
            .into_iter()
            .map(|(id, progress)| (id, Holding { progress: Some(progress), ..Holding::default() }));
        let (views, sent, chores, outbox) = Default::default();
        let outbound = Bucket::new(pace.outbound_cap, pace.period);
        Self {
            pace,
            shelf: Shelf { views, copies: copies.collect(), outbound, sent, chores, outbox },
            readings: Readings::default(),
            courier: Courier::default(),
            replies: Replies::new(Bucket::new(pace.inbound_cap, pace.period)),
            planned: None,
            next_dating: Time::START + DATING_INTERVAL,
        }
    }

    /// These are now the network's views.
    pub fn define(&mut self, views: impl IntoIterator<Item = Arc<View>>) {
        self.shelf.views = views.into_iter().map(|view| (view.projection.id, view)).collect();
        self.planned = None;
    }

    /// Whether there is no view and no copy, so that nothing here needs calling.
    pub fn is_idle(&self) -> bool {
        self.shelf.views.is_empty() && self.shelf.copies.is_empty()
    }

    pub fn take_ops(&mut self) -> Vec<(ReplicaId, ReplicaOp)> {
        std::mem::take(&mut self.shelf.chores)
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.shelf.outbox)
    }

    pub fn pace(&self) -> ViewRateLimits {
        self.pace
    }

    pub fn copies(&self) -> impl Iterator<Item = (ReplicaId, Progress)> {
        self.shelf.copies.iter().filter_map(|(id, copy)| Some((*id, copy.progress?)))
    }

    /// Each view for which this peer cannot read or write a copy, and why.
    pub fn troubles(&self) -> BTreeSet<(ViewId, &str)> {
        let copies = self.shelf.copies.iter();
        copies.filter_map(|(id, copy)| Some((id.view, copy.trouble.as_ref()?.cause.as_str()))).collect()
    }

    pub fn progress(&self, id: ReplicaId) -> Option<Progress> {
        self.shelf.progress(id)
    }

    pub fn tick(&mut self, world: &Env<'_>) {
        self.readings.vouch(&mut self.shelf, world);
        if self.shelf.copies.values().any(|copy| copy.is_dropping && !copy.is_busy) {
            self.planned = None;
        }
        if world.now >= self.next_dating {
            self.next_dating = world.now + DATING_INTERVAL.max(30 * self.pace.heartbeat);
            self.planned = None;
            self.store_dates();
        }
        self.advance(world);
    }

    /// Call it when the peer stops, too.
    pub fn store_dates(&mut self) {
        for (id, progress) in self.copies().collect::<Vec<_>>() {
            self.shelf.order(id, ReplicaOp::Date(progress.mark.as_of));
        }
    }

    /// The owner's file may have changed. Say so within half a second of any commit.
    pub fn on_changed(&mut self, world: &Env<'_>) {
        self.readings.on_changed(world.now);
        self.advance(world);
    }

    /// The earliest change of this owner's that a live holder, whose copy could speak, may lack.
    pub fn oldest_pending_ack(&self) -> Option<Time> {
        self.readings.oldest_pending_ack()
    }

    pub fn receive(&mut self, world: &Env<'_>, from: PeerId, message: Message) {
        match message.body {
            message::Body::Have(have) => {
                self.courier.on_have(world, &self.pace, from, (message.copy, message.turn), have)
            }
            _ => self.replies.receive(&mut self.shelf, world, &self.pace, from, message),
        }
        self.advance(world);
    }

    /// `cost` is the processor time that the chore took.
    pub fn on_done(&mut self, world: &Env<'_>, id: ReplicaId, done: ReplicaOpResult, cost: Duration) {
        match done {
            ReplicaOpResult::Packed(page) => self.courier.on_packed(&self.shelf, world, page.ok()),
            ReplicaOpResult::Holds(result) => {
                let Some(copy) = self.shelf.copies.get_mut(&id) else { return };
                let (was_whole, frees_room) = (copy.is_whole(), copy.is_dropping && result.is_ok());
                copy.is_busy = false;
                match result {
                    Ok(progress) => copy.adopt(progress),
                    Err(error) => copy.fail(error.to_string(), world.now),
                }
                if id.owner == world.me {
                    self.readings.on_done(id.view, copy, world.now, cost);
                }
                if copy.is_whole() != was_whole || copy.progress.is_none() || !self.shelf.is_wanted(world, id)
                {
                    self.planned = None;
                }
                let troubles = self.shelf.copies.values_mut().filter_map(|copy| copy.trouble.as_mut());
                troubles.filter(|_| frees_room).for_each(|trouble| trouble.retry_at = world.now);
            }
        }
        self.advance(world);
    }

    fn advance(&mut self, world: &Env<'_>) {
        let state = (world.liveness.generation(), world.catalog);
        if self.planned.replace(state) != Some(state) {
            self.shelf.drop_unwanted(world);
            self.readings.plan(&self.shelf, world);
            self.courier.plan(&self.shelf, world);
        }
        self.readings.advance(&mut self.shelf, world, |id, mark| self.courier.has_delivered(id, mark));
        // The small messages go first, or a busy peer would hold up all who send to it.
        self.replies.advance(&mut self.shelf, world);
        self.courier.advance(&mut self.shelf, world, &self.pace);
    }
}
