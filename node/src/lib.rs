//! One peer as one state machine.
//!
//! # Calling contract
//!
//! A [`Node`] does no I/O, reads no clock and has one seeded source of randomness. Give
//! [`Node::handle`] the time and one [`Input`], and carry out the [`Effect`]s that it returns, in
//! order. The daemon and the simulator both do just that, so one seed replays one history.
//!
//! Messages may be lost, repeated or reordered, and timers may be late. Nothing that a peer sends
//! makes a node panic.

mod balancing;
mod casting;
mod catalog;
pub mod codec;
mod context;
mod deposits;
mod fanout;
mod foreman;
mod indexing;
mod interface;
mod message;
mod requests;
mod roll_call;
mod startup;
mod strain;
mod strangers;
mod suspicion;
mod views;

use std::sync::Arc;

use rand::RngExt;
use trawl_index::{IndexId, Indexer};
use trawl_model::{PeerId, Random, Time};
use trawl_overlay::{Overlay, Region, TICK};
use trawl_placement::Balancer;
use trawl_replica::views::Views;
use trawl_replica::{Liveness, Replicas};
use trawl_sampling::Estimates;

pub use casting::{Casting, Stale};
pub use catalog::{Catalog, Definition, Digest, MAX_VIEWS, MemberRecord, ObjectDef, ObjectKey};
use catalog::{Purpose, Repair};
use context::{Context, Notice};
use deposits::Deposits;
pub use deposits::FollowSpec;
use fanout::{Fanouts, Origin};
pub use fanout::{Gleanings, MAX_TIMEOUT, Missing, Outcome, Reason, SpillRef};
pub use foreman::{Balancing, CubeScheduler, MAX_WORKERS};
use indexing::Indexing;
pub use indexing::MAX_INDEXES;
use interface::Alarm;
pub use interface::{Audience, Effect, Input, JobId, Priority, Refusal, Request, RequestId, Scanned, Timer};
use message::Body;
pub use message::{Message, Traffic};
use roll_call::RollCall;
use startup::Startup;
pub use views::{ViewReport, ViewTask};

/// What a peer starts with.
pub struct Config {
    /// Itself as it is now. The version is worked out from the catalog.
    pub entry: MemberRecord,
    /// Must grow with every start of the same peer.
    pub incarnation: u32,
    /// What it stored in earlier runs.
    pub catalog: Catalog,
    /// Members to enrol with, in order, on a first start. Empty to found a network, or to return to one.
    pub introducers: Vec<PeerId>,
    /// Normally [`Overlay::new`]. A simulation may hand in a seated one.
    pub overlay: Overlay,
    /// [`Replicas::new`], with the metadata that it stored in earlier runs.
    pub replicas: Replicas,
    /// [`Views::new`], with the copies that it stored in earlier runs.
    pub views: Views,
    /// Bytes of tuple entries that it may hold for other owners.
    pub index_budget: usize,
    /// Reads of a hot cell that it can serve in a second.
    pub capacity: f32,
    /// Normally 1. The overlay pings and repairs this many times more slowly.
    pub slowdown: u32,
    pub random: Random,
}

pub struct Node {
    context: Context,
    startup: Startup,
    repair: Repair,
    fanouts: Fanouts,
    roll_call: RollCall,
    deposits: Deposits,
    indexing: Indexing,
    balancing: balancing::Balancing,
    strangers: strangers::Strangers,
    ticks: u32,
    slowdown: u32,
    stopping: bool,
}

impl Node {
    pub fn new(mut config: Config) -> Self {
        let startup = Startup::new(config.entry.clone(), std::mem::take(&mut config.introducers));
        let (slowdown, mut context) = (config.slowdown, Context::new(config));
        context.tune_balancer();
        context.define_views();
        context.refresh_ring();
        Self {
            ticks: context.random.random_range(0..slowdown.max(1)),
            context,
            startup,
            repair: Repair::default(),
            fanouts: Fanouts::default(),
            roll_call: RollCall::default(),
            deposits: Deposits::default(),
            indexing: Indexing::default(),
            balancing: Default::default(),
            strangers: Default::default(),
            slowdown,
            stopping: false,
        }
    }

    pub fn liveness(&self) -> &Liveness {
        &self.context.liveness
    }

    pub fn estimates(&self) -> Option<Estimates> {
        self.context.sampler.estimates()
    }

    /// Queries a second for each cell of an index, as sampled.
    pub fn distribution(&self, index: IndexId) -> Vec<f32> {
        self.context.sampler.distribution(index.0)
    }

    /// Whether it must be told of [changes](Input::Changed).
    pub fn minds_changes(&self) -> bool {
        !self.context.indexer.is_idle() || self.context.has_views
    }

    pub fn views(&self) -> &Views {
        &self.context.views
    }

    pub fn indexer(&self) -> &Indexer {
        &self.context.indexer
    }

    pub fn balancer(&self) -> &Balancer {
        &self.context.balancer
    }

    pub fn replicas(&self) -> &Replicas {
        &self.context.replicas
    }

    pub fn catalog(&self) -> &Catalog {
        &self.context.catalog
    }

    pub fn overlay(&self) -> &Overlay {
        &self.context.overlay
    }

    /// Whether there are other owners, and this peer is in touch with none of them.
    pub fn is_cut_off(&self) -> bool {
        is_cut_off(self.catalog(), self.overlay())
    }

    /// False if handing it back would do nothing, now or later.
    pub fn awaits(&self, Timer(alarm): Timer) -> bool {
        match alarm {
            Alarm::Fanout(id) => self.fanouts.is_open(id),
            Alarm::Search(id) => self.indexing.searches.is_open(id),
            Alarm::Tick | Alarm::Chase => true,
        }
    }

    pub fn handle(&mut self, now: Time, input: Input) -> Vec<Effect> {
        self.context.now = now;
        let context = &mut self.context;
        match input {
            Input::Start => {
                context.set_timer(TICK, Alarm::Tick);
                context.arrival = Some(context.with_indexer(Indexer::invalidate_earlier_runs));
                self.indexing.on_defined(context);
                self.startup.begin(context, &mut self.fanouts);
            }
            Input::Timer(Timer(Alarm::Tick)) => self.tick(),
            Input::Timer(Timer(Alarm::Fanout(id))) => self.fanouts.on_timer(context, id),
            Input::Timer(Timer(Alarm::Search(id))) => {
                self.indexing.searches.advance(context, &mut self.fanouts, id)
            }
            Input::Timer(Timer(Alarm::Chase)) => self.indexing.writes.on_alarm(context),
            Input::Message { from, message } if from != context.me => self.receive(from, message.0),
            Input::Message { .. } => {}
            Input::Disconnected(peer) => {
                context.overlay.doubt(peer);
                self.fanouts.on_disconnected(context, peer);
                self.indexing.searches.give_up_on(context, &mut self.fanouts, peer);
            }
            Input::Unreachable(peer) => {
                context.overlay.lose(peer);
                self.startup.on_unreachable(context, &mut self.fanouts, peer);
                self.fanouts.on_unreachable(context, peer);
                self.indexing.on_unreachable(context, &mut self.fanouts, peer);
            }
            Input::Request { id, request } => self.serve(id, request),
            Input::Cancel(request) => {
                self.indexing.searches.cancel(request);
                self.fanouts.cancel(context, request);
            }
            Input::Changed => context.on_changed(),
            Input::Copied { copy, done, cost } => {
                context.with_views(|views, world| views.on_done(world, copy, done, cost))
            }
            Input::Read { job, readings, cost } => self.indexing.on_read(context, job, readings, cost),
            Input::Sampled { job, result } => self.fanouts.on_sampled(context, job, result),
            Input::Scanned { job, result } if self.indexing.searches.is_scanning(job) => {
                self.indexing.searches.on_scanned(job, result)
            }
            Input::Surveyed(surveys) => context.replicas.analyzed(context.wall_time(), surveys),
            Input::Clock { wall_time, setback } => {
                (context.clock, context.clock_setback) = ((wall_time, now), setback);
                context.replicas.set_time(wall_time);
            }
            Input::Scanned { job, result } if self.deposits.is_running(job) => {
                self.deposits.on_scanned(context, result)
            }
            Input::Scanned { job, result } => self.fanouts.on_scanned(context, job, result),
            Input::Fetched { job, succeeded } => self.fanouts.on_fetched(context, job, succeeded),
            Input::Stop => {
                self.stopping = true;
                context.with_indexer(Indexer::withdraw);
                context.replicas.stop();
                context.with_views(|views, _| views.store_dates());
                context.overlay.leave();
            }
        }
        self.follow_up();
        self.context.take_effects()
    }

    fn tick(&mut self) {
        let context = &mut self.context;
        context.set_timer(TICK, Alarm::Tick);
        context.refresh_ring();
        context.strain.on_tick(context.now);
        self.ticks += 1;
        if self.ticks >= self.slowdown * context.strain.factor() {
            self.ticks = 0;
            let Context { overlay, catalog, liveness, sampler, balancer, me, now, .. } = context;
            self.strangers.tick(overlay.neighbours().next().is_some());
            overlay.tick(|random| self.strangers.draw(catalog, liveness, random).filter(|peer| peer != me));
            let neighbours: Vec<PeerId> = overlay.neighbours().collect();
            let (share, load) =
                (overlay.region().map_or(0.0, Region::share), [balancer.demand(), balancer.capacity()]);
            sampler.tick(*now, share, load, |peer| neighbours.contains(&peer));
        }
        self.startup.tick(context, &mut self.fanouts);
        self.repair.tick(context);
        let today = context.wall_time();
        context.replicas.tick(&context.liveness, today, || !is_cut_off(&context.catalog, &context.overlay));
        if context.has_views {
            context.with_views(Views::tick);
        }
        let is_member = self.startup.is_over() && !context.catalog.is_removed(context.me) && !self.stopping;
        self.balancing.tick(context, &mut self.fanouts, is_member);
        self.indexing.tick(context, &mut self.fanouts, is_member);
        if is_member {
            self.roll_call.tick(context, &mut self.fanouts);
            self.deposits.tick(context);
        }
    }

    fn receive(&mut self, from: PeerId, body: Body) {
        let context = &mut self.context;
        match body {
            Body::Removed if context.catalog.is_removed(from) || context.catalog.is_removed(context.me) => {}
            Body::Removed => match context.own_entry() {
                Some(own) => context.learn(Arc::new(own.tombstone())),
                None => context.emit(Effect::Refused(Refusal::Removed)),
            },
            // Its last reports may still be on their way, and its rows are either wholly in or out.
            Body::Report(report) => self.fanouts.on_report(context, from, report),
            _ if context.catalog.is_removed(from) => context.send(from, Body::Removed),
            Body::Overlay { message, digest, sample, rumour } => {
                rumour.into_iter().for_each(|rumour| context.balancer.hear(context.now, &rumour));
                context.overlay.receive(from, message);
                if let Some(sample) = sample.filter(|_| context.is_neighbour(from)) {
                    context.sampler.receive(context.now, from, sample);
                }
                self.repair.compare_digest(context, from, digest);
            }
            Body::Enrol(entry) => startup::consider_enrolment(context, from, entry),
            Body::Verdict(verdict) => self.startup.on_verdict(context, from, verdict),
            Body::Compare(compare) => catalog::answer(context, from, compare),
            Body::Entries(entries) => match catalog::absorb(context, from, entries) {
                Some((Purpose::Startup, peer)) => self.startup.on_compared(context, &mut self.fanouts, peer),
                Some((Purpose::Fanout(id), _)) => self.fanouts.on_compared(context, id, from),
                Some((Purpose::Repair, _)) | None => {}
            },
            Body::Ask(ask) => self.fanouts.on_ask(context, from, ask),
            Body::Inquire(inquiry) => {
                context.send(from, Body::Testify(fanout::testify(context, from, &inquiry)))
            }
            Body::Testify(testimony) => self.fanouts.on_testimony(context, from, testimony),
            Body::Replica(message) => {
                context.refresh_ring();
                context.replicas.receive(from, message, &context.liveness);
            }
            Body::View(message) => context.with_views(|views, world| views.receive(world, from, *message)),
            Body::Index(message) => self.indexing.receive(context, &mut self.fanouts, from, message),
            Body::Move(message) => {
                context.with_balancer(|balancer, now, shelves| balancer.receive(now, shelves, from, *message))
            }
            Body::Cancel(call) => self.fanouts.on_cancel(context, from, call),
            Body::Discard(parcel) => context.emit(Effect::Discard(parcel)),
        }
    }

    /// Whatever one part of the node has to do because another has moved on.
    fn follow_up(&mut self) {
        loop {
            if let Some(notice) = self.context.notices.pop_front() {
                self.act_on(notice);
            } else if let Some((origin, outcome)) = self.fanouts.take_finished() {
                self.deliver(origin, outcome);
            } else if !self.indexing.carry_out(&mut self.context, &mut self.fanouts) {
                break;
            }
        }
        let context = &mut self.context;
        self.indexing.writes.release(context);
        self.startup.check_seat(context);
        if self.stopping && context.overlay.has_left() {
            self.stopping = false;
            context.emit(Effect::Stopped);
        }
    }

    fn act_on(&mut self, notice: Notice) {
        let context = &mut self.context;
        match notice {
            Notice::Reissued(entry) => self.fanouts.announce(context, Origin::Nobody, entry, None),
            Notice::RollCall(calling) => self.roll_call.on_heard(context, &calling),
            Notice::Rolled(roll) => self.indexing.on_roll(context, roll),
            Notice::Defined => {
                context.tune_balancer();
                context.define_views();
                self.indexing.on_defined(context);
            }
            Notice::Scanned(scan) => self.indexing.keeper.on_scan(context, &mut self.fanouts, &scan),
            Notice::Merged(entry) => {
                self.deposits.on_entry(context.me, &entry.follows);
                if entry.is_tombstone() {
                    context.overlay.lose(entry.id);
                }
            }
        }
    }

    fn deliver(&mut self, origin: Origin, outcome: Result<Outcome, trawl_sql::Error>) {
        let context = &mut self.context;
        match origin {
            Origin::Client(request) => context.reply(request, outcome),
            Origin::Startup => {
                self.indexing.writes.note_unaware(context, outcome.as_ref().ok());
                self.startup.on_announced(context);
            }
            Origin::RollCall => self.roll_call.on_finished(context, outcome.ok()),
            Origin::Index(errand) => self.indexing.on_finished(context, &mut self.fanouts, errand, outcome),
            Origin::Balance => self.balancing.on_finished(context, outcome.unwrap_or_default()),
            Origin::Shortcut => self.fanouts.shortcut.on_dialled(context, outcome.as_ref().ok()),
            Origin::Nobody => {}
        }
    }
}

fn is_cut_off(catalog: &Catalog, overlay: &Overlay) -> bool {
    catalog.len() > 1 && overlay.neighbours().next().is_none()
}
