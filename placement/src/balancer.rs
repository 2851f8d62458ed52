//! One peer's part in balancing: it measures its load, takes part in moves, and says when a policy has work to do.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use trawl_model::{PeerId, Random, Time};

use crate::colocation::{ROW_TIME, is_worth_a_look};
use crate::gossip::GossipState;
use crate::meter::{Meter, NEGLIGIBLE};
use crate::migrate::LEAST_TARGET;
use crate::moves::{Body, CellLoad, Ctx, MAX_OFFERS, MoveSource, MoveTarget};
use crate::query_log::QueryLog;
use crate::{
    Band, CellStore, Class, Group, Host, Hosted, LoadGossip, Message, MoveOrder, Policy, Tuning,
    Utilisations, migrate, separate_colocated,
};

/// Loads are measured, and moves are planned, once in this time.
const ROUND: Duration = Duration::from_secs(5);
/// While rounds find nothing to do, the pause between them doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(40);
const DECLUSTER_PAUSE: Duration = Duration::from_secs(20);
/// How long after a change a peer counts as stable. Its meters remember no longer, so waiting would teach it
/// no more.
const SETTLING_TIME: Duration = Duration::from_secs(120);
/// A change of load counts only if it is this many tolerances of the peer's target load.
const NOTICEABLE: f32 = 0.5;
/// Seconds in which a cell's count of moves fades by a factor of e.
const MOVES_MEMORY: f32 = 120.0;
const REPORTED_CELLS: usize = 128;
/// One of a cell's several copies goes when it carries less than this fraction of its host's target load.
const LEAST_FRACTION: f32 = 0.01;

/// A round that needs other hosts' figures. [Hand them in](Balancer::on_loads).
#[derive(Debug)]
pub enum LoadRequest {
    /// Those of these light peers, for DDMD.
    Peers(Vec<PeerId>),
    /// Those of all live peers, for DDMC and for declustering.
    All,
}

pub struct Balancer {
    me: PeerId,
    capacity: f32,
    tuning: Tuning,
    cell_loads: BTreeMap<Group, CellLoad>,
    /// What this peer's queries ask of all hosts. Unlike the hosts' loads it stays put when cells move, so its mean is steady.
    demand: Meter,
    log: QueryLog,
    /// As of the last round or move.
    utilisations: Utilisations,
    /// AvgL as the pings have it, and the sums of the last heartbeat round.
    average: f32,
    network: Utilisations,
    gossip: GossipState,
    source: MoveSource,
    target: MoveTarget,
    measured: Option<Time>,
    /// When something last gave it cause to balance: a change of load, or of tuning.
    last_change: Time,
    /// The last round found its load changed.
    has_changed: bool,
    next_round: Time,
    pause: Duration,
    next_request: Time,
    next_decluster: Time,
    outbox: Vec<(PeerId, Message)>,
    random: Random,
}

impl Balancer {
    /// `capacity` is in reads a second. `incarnation` must grow with each start of the same peer.
    pub fn new(me: PeerId, incarnation: u32, capacity: f32, random: Random) -> Self {
        let (tuning, cell_loads, log, network, gossip, target, outbox) = Default::default();
        Self {
            me,
            capacity,
            tuning,
            cell_loads,
            demand: Meter::default(),
            log,
            utilisations: Utilisations::of(0.0),
            average: 0.0,
            network,
            gossip,
            source: MoveSource::new(incarnation),
            target,
            measured: None,
            last_change: Time::START,
            has_changed: false,
            next_round: Time::START,
            pause: ROUND,
            next_request: Time::START,
            next_decluster: Time::START,
            outbox,
            random,
        }
    }

    pub fn tuning(&self) -> Tuning {
        self.tuning
    }

    pub fn tune(&mut self, now: Time, tuning: Tuning) {
        if std::mem::replace(&mut self.tuning, tuning) != tuning {
            self.last_change = now;
        }
    }

    pub fn capacity(&self) -> f32 {
        self.capacity
    }

    pub fn demand(&self) -> f32 {
        self.demand.load(1.0)
    }

    /// This peer's own, for a heartbeat round.
    pub fn utilisations(&self) -> Utilisations {
        self.utilisations
    }

    /// All peers', from the last heartbeat round.
    pub fn network(&self) -> Utilisations {
        self.network
    }

    pub fn set_network(&mut self, utilisations: Utilisations) {
        self.network = utilisations;
    }

    /// As far as the pings have told.
    pub fn band(&self) -> Band {
        Band::new(self.average, self.gossip.highest(), self.tuning)
    }

    /// Whether some peer's load is high enough for a policy to act on it soon.
    pub fn is_active(&self) -> bool {
        self.tuning.policy != Policy::None
            && self.network.highest.max(self.utilisations.highest) > LEAST_TARGET / 2.0
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    /// For a ping.
    pub fn gossip(&mut self, now: Time) -> Option<LoadGossip> {
        (self.tuning.policy == Policy::Ddmd)
            .then(|| self.gossip.tell(now, self.me, LEAST_TARGET, &mut self.random))?
    }

    pub fn hear(&mut self, now: Time, gossip: &LoadGossip) {
        self.gossip.receive(now, gossip);
    }

    /// `average` is the network's utilisation as sampled. The `controller` of so many peers is a role that
    /// one of them has.
    pub fn tick(
        &mut self,
        now: Time,
        store: &mut dyn CellStore,
        average: f32,
        controller: Option<usize>,
    ) -> Option<LoadRequest> {
        self.average = average;
        if self.target.has_offers() {
            let (load, me, capacity) = (self.host(now, store).load, self.me, self.capacity);
            let (ctx, _, target) = &mut self.sides(now, store);
            let returns = target.decide(ctx, me, load, capacity);
            self.carry_out(now, store, returns);
            self.refresh(now, store);
        }
        let (ctx, source, target) = &mut self.sides(now, store);
        source.tick(ctx);
        target.tick(ctx);
        if now < self.next_round {
            return None;
        }
        // At random, so that peers which started together do not all ask the same light ones at once.
        self.next_round = now + ROUND.mul_f32(self.random.random_range(0.8..1.2));
        self.measure(now, store);
        let host = self.refresh(now, store);
        self.choose_request(now, &host, controller)
    }

    fn sides<'a>(
        &'a mut self,
        now: Time,
        store: &'a mut dyn CellStore,
    ) -> (Ctx<'a>, &'a mut MoveSource, &'a mut MoveTarget) {
        (
            Ctx {
                now,
                last_change: &mut self.last_change,
                store,
                cell_loads: &mut self.cell_loads,
                outbox: &mut self.outbox,
            },
            &mut self.source,
            &mut self.target,
        )
    }

    fn measure(&mut self, now: Time, store: &mut dyn CellStore) {
        let (reads, queries) = (BTreeMap::from_iter(store.take_reads()), store.take_heavy_queries());
        let demand = store.take_demand();
        let Some(began) = self.measured.replace(now) else { return };
        if self.network.is_widespread_change() {
            self.last_change = now;
            self.cell_loads.values_mut().for_each(|cell_load| cell_load.meter.forget());
        }
        let (period, target_load) = (now.since(began), self.band().at(0.0) * self.capacity);
        self.demand.add(demand, period, 1.0);
        let mut change = 0.0;
        reads.keys().for_each(|group| _ = self.cell_loads.entry(*group).or_default());
        self.cell_loads.retain(|group, cell_load| {
            let Some(copy) = store.copy(*group).filter(|copy| copy.weight > 0.0) else { return false };
            cell_load.moves *= (-period.as_secs_f32() / MOVES_MEMORY).exp();
            let rival = store.max_other_weight(*group);
            cell_load.is_shared = rival > 0.0;
            if began < cell_load.steady_from {
                return true;
            }
            change += cell_load.meter.add(reads.get(group).copied().unwrap_or(0), period, copy.weight);
            let load = cell_load.meter.load(copy.weight);
            // Not all at once, since each copy that goes makes the others busier.
            if copy.weight < rival
                && load + 2.0 * cell_load.meter.noise(copy.weight) < LEAST_FRACTION * target_load
                && self.random.random_bool(0.3)
            {
                store.reweigh(*group, 0.0);
            }
            load.max(cell_load.moves) > NEGLIGIBLE || cell_load.is_shared || !cell_load.meter.is_settled()
        });
        change += Meter::review(self.cell_loads.values_mut().map(|cell_load| &mut cell_load.meter));
        self.has_changed = change > NOTICEABLE * self.tuning.tolerance * target_load;
        if self.has_changed {
            self.last_change = now;
        }
        self.log.add(queries, period);
    }

    /// Brings what others are told of this peer up to date.
    fn refresh(&mut self, now: Time, store: &dyn CellStore) -> Host {
        let (host, band) = (self.host(now, store), self.band());
        let wait = |(cells, rate): (&[Group], f32)| {
            let alone = cells
                .iter()
                .filter(|group| self.cell_loads.get(group).is_some_and(|cell_load| !cell_load.is_shared));
            let here = alone.filter_map(|group| store.copy(*group)).filter(|copy| copy.weight > 0.0);
            rate * here.skip(1).map(|copy| copy.rows as f32 * ROW_TIME).sum::<f32>() / 1e6
        };
        self.utilisations = Utilisations::of(host.utilisation());
        self.utilisations.changed = self.has_changed.into();
        self.utilisations.crowding = self.log.rates().map(wait).sum();
        self.gossip.note(
            now,
            self.me,
            (host.utilisation(), self.capacity),
            host.utilisation() < band.at(0.0),
        );
        host
    }

    pub fn host(&self, now: Time, store: &dyn CellStore) -> Host {
        let (mut cells, mut variance) = (Vec::new(), 0.0);
        for (&group, &CellLoad { meter, moves, is_shared, .. }) in &self.cell_loads {
            let Some(copy) = store.copy(group) else { continue };
            let weight = copy.weight - self.source.promised(group);
            if weight > copy.weight * 1e-4 {
                variance += meter.noise(weight).powi(2);
                let (bytes, rows) = (copy.bytes, copy.rows);
                cells.push(Hosted { group, load: meter.load(weight), moves, bytes, rows, is_shared });
            }
        }
        let load = cells.iter().fold(self.target.expected().abs(), |sum, cell| sum + cell.load);
        cells.sort_by(|a, b| b.load.total_cmp(&a.load));
        cells.truncate(REPORTED_CELLS);
        Host {
            peer: self.me,
            capacity: self.capacity,
            load,
            noise: variance.sqrt(),
            is_stable: now.since(self.last_change) >= SETTLING_TIME,
            cells,
            log: self.log.rates().map(|(cells, rate)| (cells.to_vec(), rate)).collect(),
            moves: self.source.history(now),
        }
    }

    fn choose_request(&mut self, now: Time, host: &Host, controller: Option<usize>) -> Option<LoadRequest> {
        let policy = self.tuning.policy;
        if let Some(peers) = controller.filter(|_| policy != Policy::None) {
            let is_crowded = now >= self.next_decluster && is_worth_a_look(self.network.crowding, peers);
            if is_crowded || (policy == Policy::Ddmc && self.network.highest > LEAST_TARGET) {
                self.next_decluster =
                    if is_crowded { now + DECLUSTER_PAUSE.max(4 * self.pause) } else { self.next_decluster };
                return Some(LoadRequest::All);
            }
        }
        let band = self.band();
        let is_heavy = band.is_heavy(host);
        if policy != Policy::Ddmd || now < self.next_request || !(is_heavy || band.has_spare(host)) {
            return None;
        }
        let lights = self
            .gossip
            .lights()
            .filter(|light| light.peer != self.me && (is_heavy || band.seems_starved(light.utilisation)));
        // Chance keeps heavy peers that have heard the same from all choosing alike.
        let mut rooms: Vec<(f32, PeerId)> = lights
            .map(|light| {
                (
                    (band.at(1.0) - light.utilisation) * light.capacity * self.random.random_range(0.3..1.0),
                    light.peer,
                )
            })
            .collect();
        rooms.sort_by(|a, b| b.0.total_cmp(&a.0));
        let wanted = if is_heavy { MAX_OFFERS } else { 2 };
        let peers: Vec<PeerId> = rooms.into_iter().take(wanted).map(|(_, peer)| peer).collect();
        (!peers.is_empty()).then_some(LoadRequest::Peers(peers))
    }

    /// The moves of a round that a user asks for, in which no host counts as stable. `hosts` are all live
    /// peers.
    pub fn plan_on_request(&self, hosts: &[Host]) -> Vec<MoveOrder> {
        let unstable = hosts.iter().map(|host| Host { is_stable: false, ..host.clone() });
        self.plan(&Vec::from_iter(unstable), true)
    }

    fn plan(&self, hosts: &[Host], with_migration: bool) -> Vec<MoveOrder> {
        let band = Band::of(hosts, self.tuning);
        let orders = if with_migration { migrate(&mut hosts.to_vec(), band, None) } else { Vec::new() };
        if orders.is_empty() { separate_colocated(hosts, band) } else { orders }
    }

    pub fn on_loads(
        &mut self,
        now: Time,
        store: &mut dyn CellStore,
        request: LoadRequest,
        mut hosts: Vec<Host>,
    ) {
        hosts.retain(Host::is_sound);
        let orders = match request {
            LoadRequest::All => self.plan(&hosts, self.tuning.policy == Policy::Ddmc),
            LoadRequest::Peers(peers) => {
                peers.into_iter().for_each(|peer| self.gossip.forget(peer));
                hosts.push(self.host(now, store));
                let band = self.band();
                let orders = migrate(&mut hosts, band, Some(self.me));
                for host in hosts.iter().filter(|host| band.class(host.utilisation()) == Class::Light) {
                    self.gossip.note(now, host.peer, (host.utilisation(), host.capacity), true);
                }
                orders
            }
        };
        self.pause = if orders.is_empty() { (2 * self.pause).min(LONGEST_PAUSE) } else { ROUND / 2 };
        self.next_request = now + self.pause / 2;
        self.carry_out(now, store, orders);
    }

    /// Starts these moves, or has their sources do so.
    pub fn carry_out(&mut self, now: Time, store: &mut dyn CellStore, orders: Vec<MoveOrder>) {
        let (me, utilisation) = (self.me, self.utilisations.highest);
        let (ctx, source, _) = &mut self.sides(now, store);
        for order in orders.into_iter().filter(|order| order.from != order.to) {
            if order.from == me {
                source.begin(ctx, utilisation, &order);
            } else {
                ctx.outbox.push((order.from, Message(Body::Order(order))));
            }
        }
    }

    pub fn receive(&mut self, now: Time, store: &mut dyn CellStore, from: PeerId, Message(body): Message) {
        let me = self.me;
        let (ctx, source, target) = &mut self.sides(now, store);
        match body {
            Body::Order(order) if order.from == me => self.carry_out(now, store, vec![order]),
            Body::Order(_) => {}
            Body::Offer(offer) => target.on_offer(ctx, from, offer),
            Body::Confirm { offer, taken } => source.on_confirm(ctx, from, offer, &taken),
        }
    }
}
