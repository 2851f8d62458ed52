//! One peer's part in balancing: it measures its load, takes part in moves, and says when a policy has work to do.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use trawl_model::{PeerId, Random, Time};

use crate::meter::{Meter, NEGLIGIBLE};
use crate::migrate::LEAST_TARGET;
use crate::moves::{Account, Body, Desk, Giving, MAX_OFFERS, Taking};
use crate::query_log::QueryLog;
use crate::rumours::Rumours;
use crate::scatter::{ROW_TIME, is_worth_a_look};
use crate::{
    Band, CellStore, Class, Group, Host, Hosted, Levels, LoadGossip, Message, MoveOrder, Policy, Tuning,
    migrate, scatter,
};

/// Loads are measured, and moves are planned, once in this time.
const ROUND: Duration = Duration::from_secs(5);
/// While rounds find nothing to do, the pause between them doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(40);
const SCATTER_PAUSE: Duration = Duration::from_secs(20);
/// How long after a change a peer comes to rest. Its meters remember no longer, so waiting would teach it no more.
const UNREST: Duration = Duration::from_secs(120);
/// A change of load wakes a peer only if it is this many tolerances of its due.
const NOTICEABLE: f32 = 0.5;
/// Seconds in which a cell's count of moves fades by a factor of e.
const MOVES_MEMORY: f32 = 120.0;
const REPORTED_CELLS: usize = 128;
/// One of a cell's several copies goes when it carries less than this share of its host's due.
const CRUMB: f32 = 0.01;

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
    accounts: BTreeMap<Group, Account>,
    /// What this peer's queries ask of all hosts. Unlike the hosts' loads it stays put when cells move, so its mean is steady.
    demand: Meter,
    log: QueryLog,
    /// As of the last round or move.
    levels: Levels,
    /// AvgL as the pings have it, and the sums of the last roll call.
    average: f32,
    network: Levels,
    rumours: Rumours,
    giving: Giving,
    taking: Taking,
    measured: Option<Time>,
    /// When something last gave it cause to balance.
    stirred: Time,
    /// The last round found its load changed.
    has_changed: bool,
    next_round: Time,
    pause: Duration,
    next_errand: Time,
    next_scatter: Time,
    outbox: Vec<(PeerId, Message)>,
    random: Random,
}

impl Balancer {
    /// `capacity` is in reads a second. `incarnation` must grow with each start of the same peer.
    pub fn new(me: PeerId, incarnation: u32, capacity: f32, random: Random) -> Self {
        let (tuning, accounts, log, network, rumours, taking, outbox) = Default::default();
        Self {
            me,
            capacity,
            tuning,
            accounts,
            demand: Meter::default(),
            log,
            levels: Levels::of(0.0),
            average: 0.0,
            network,
            rumours,
            giving: Giving::new(incarnation),
            taking,
            measured: None,
            stirred: Time::START,
            has_changed: false,
            next_round: Time::START,
            pause: ROUND,
            next_errand: Time::START,
            next_scatter: Time::START,
            outbox,
            random,
        }
    }

    pub fn tuning(&self) -> Tuning {
        self.tuning
    }

    pub fn tune(&mut self, now: Time, tuning: Tuning) {
        if std::mem::replace(&mut self.tuning, tuning) != tuning {
            self.stirred = now;
        }
    }

    pub fn capacity(&self) -> f32 {
        self.capacity
    }

    pub fn demand(&self) -> f32 {
        self.demand.load(1.0)
    }

    /// This peer's own, for a roll call.
    pub fn levels(&self) -> Levels {
        self.levels
    }

    /// All peers', from the last roll call.
    pub fn network(&self) -> Levels {
        self.network
    }

    pub fn set_network(&mut self, levels: Levels) {
        self.network = levels;
    }

    /// As far as the pings have told.
    pub fn band(&self) -> Band {
        Band::new(self.average, self.rumours.highest(), self.tuning)
    }

    /// Whether some peer's load is high enough for a policy to act on it soon.
    pub fn is_active(&self) -> bool {
        self.tuning.policy != Policy::None
            && self.network.highest.max(self.levels.highest) > LEAST_TARGET / 2.0
    }

    pub fn take_outbox(&mut self) -> Vec<(PeerId, Message)> {
        std::mem::take(&mut self.outbox)
    }

    /// For a ping.
    pub fn gossip(&mut self, now: Time) -> Option<LoadGossip> {
        (self.tuning.policy == Policy::Ddmd)
            .then(|| self.rumours.tell(now, self.me, LEAST_TARGET, &mut self.random))?
    }

    pub fn hear(&mut self, now: Time, rumour: &LoadGossip) {
        self.rumours.receive(now, rumour);
    }

    /// `average` is the network's level as sampled. The `controller` of so many peers is a role that one of them has.
    pub fn tick(
        &mut self,
        now: Time,
        shelves: &mut dyn CellStore,
        average: f32,
        controller: Option<usize>,
    ) -> Option<LoadRequest> {
        self.average = average;
        if self.taking.has_offers() {
            let (load, me, capacity) = (self.host(now, shelves).load, self.me, self.capacity);
            let (desk, _, taking) = &mut self.sides(now, shelves);
            let returns = taking.decide(desk, me, load, capacity);
            self.carry_out(now, shelves, returns);
            self.take_stock(now, shelves);
        }
        let (desk, giving, taking) = &mut self.sides(now, shelves);
        giving.tick(desk);
        taking.tick(desk);
        if now < self.next_round {
            return None;
        }
        // At random, so that peers which started together do not all court the same light ones at once.
        self.next_round = now + ROUND.mul_f32(self.random.random_range(0.8..1.2));
        self.measure(now, shelves);
        let host = self.take_stock(now, shelves);
        self.choose_errand(now, &host, controller)
    }

    fn sides<'a>(
        &'a mut self,
        now: Time,
        shelves: &'a mut dyn CellStore,
    ) -> (Desk<'a>, &'a mut Giving, &'a mut Taking) {
        (
            Desk {
                now,
                stirred: &mut self.stirred,
                shelves,
                accounts: &mut self.accounts,
                outbox: &mut self.outbox,
            },
            &mut self.giving,
            &mut self.taking,
        )
    }

    fn measure(&mut self, now: Time, shelves: &mut dyn CellStore) {
        let (reads, queries) = (BTreeMap::from_iter(shelves.take_reads()), shelves.take_heavy_queries());
        let demand = shelves.take_demand();
        let Some(began) = self.measured.replace(now) else { return };
        if self.network.is_upheaval() {
            self.stirred = now;
            self.accounts.values_mut().for_each(|account| account.meter.forget());
        }
        let (period, due) = (now.since(began), self.band().at(0.0) * self.capacity);
        self.demand.add(demand, period, 1.0);
        let mut change = 0.0;
        reads.keys().for_each(|group| _ = self.accounts.entry(*group).or_default());
        self.accounts.retain(|group, account| {
            let Some(copy) = shelves.copy(*group).filter(|copy| copy.weight > 0.0) else { return false };
            account.moves *= (-period.as_secs_f32() / MOVES_MEMORY).exp();
            let rival = shelves.rival(*group);
            account.is_shared = rival > 0.0;
            if began < account.steady_from {
                return true;
            }
            change += account.meter.add(reads.get(group).copied().unwrap_or(0), period, copy.weight);
            let load = account.meter.load(copy.weight);
            // Not all at once, since each copy that goes makes the others busier.
            if copy.weight < rival
                && load + 2.0 * account.meter.noise(copy.weight) < CRUMB * due
                && self.random.random_bool(0.3)
            {
                shelves.reweigh(*group, 0.0);
            }
            load.max(account.moves) > NEGLIGIBLE || account.is_shared || !account.meter.is_settled()
        });
        change += Meter::review(self.accounts.values_mut().map(|account| &mut account.meter));
        self.has_changed = change > NOTICEABLE * self.tuning.tolerance * due;
        if self.has_changed {
            self.stirred = now;
        }
        self.log.add(queries, period);
    }

    /// Brings what others are told of this peer up to date.
    fn take_stock(&mut self, now: Time, shelves: &dyn CellStore) -> Host {
        let (host, band) = (self.host(now, shelves), self.band());
        let wait = |(cells, rate): (&[Group], f32)| {
            let alone = cells
                .iter()
                .filter(|group| self.accounts.get(group).is_some_and(|account| !account.is_shared));
            let here = alone.filter_map(|group| shelves.copy(*group)).filter(|copy| copy.weight > 0.0);
            rate * here.skip(1).map(|copy| copy.rows as f32 * ROW_TIME).sum::<f32>() / 1e6
        };
        self.levels = Levels::of(host.level());
        self.levels.changed = self.has_changed.into();
        self.levels.crowding = self.log.rates().map(wait).sum();
        self.rumours.note(now, self.me, (host.level(), self.capacity), host.level() < band.at(0.0));
        host
    }

    pub fn host(&self, now: Time, shelves: &dyn CellStore) -> Host {
        let (mut cells, mut variance) = (Vec::new(), 0.0);
        for (&group, &Account { meter, moves, is_shared, .. }) in &self.accounts {
            let Some(copy) = shelves.copy(group) else { continue };
            let weight = copy.weight - self.giving.promised(group);
            if weight > copy.weight * 1e-4 {
                variance += meter.noise(weight).powi(2);
                let (bytes, rows) = (copy.bytes, copy.rows);
                cells.push(Hosted { group, load: meter.load(weight), moves, bytes, rows, is_shared });
            }
        }
        let load = cells.iter().fold(self.taking.expected().abs(), |sum, cell| sum + cell.load);
        cells.sort_by(|a, b| b.load.total_cmp(&a.load));
        cells.truncate(REPORTED_CELLS);
        Host {
            peer: self.me,
            capacity: self.capacity,
            load,
            noise: variance.sqrt(),
            is_at_rest: now.since(self.stirred) >= UNREST,
            cells,
            log: self.log.rates().map(|(cells, rate)| (cells.to_vec(), rate)).collect(),
            moves: self.giving.history(now),
        }
    }

    fn choose_errand(&mut self, now: Time, host: &Host, controller: Option<usize>) -> Option<LoadRequest> {
        let policy = self.tuning.policy;
        if let Some(peers) = controller.filter(|_| policy != Policy::None) {
            let is_crowded = now >= self.next_scatter && is_worth_a_look(self.network.crowding, peers);
            if is_crowded || (policy == Policy::Ddmc && self.network.highest > LEAST_TARGET) {
                self.next_scatter =
                    if is_crowded { now + SCATTER_PAUSE.max(4 * self.pause) } else { self.next_scatter };
                return Some(LoadRequest::All);
            }
        }
        let band = self.band();
        let is_heavy = band.is_heavy(host);
        if policy != Policy::Ddmd || now < self.next_errand || !(is_heavy || band.has_spare(host)) {
            return None;
        }
        let lights = self
            .rumours
            .lights()
            .filter(|light| light.peer != self.me && (is_heavy || band.seems_starved(light.level)));
        // Chance keeps heavy peers that have heard the same from all choosing alike.
        let mut rooms: Vec<(f32, PeerId)> = lights
            .map(|light| {
                (
                    (band.at(1.0) - light.level) * light.capacity * self.random.random_range(0.3..1.0),
                    light.peer,
                )
            })
            .collect();
        rooms.sort_by(|a, b| b.0.total_cmp(&a.0));
        let wanted = if is_heavy { MAX_OFFERS } else { 2 };
        let peers: Vec<PeerId> = rooms.into_iter().take(wanted).map(|(_, peer)| peer).collect();
        (!peers.is_empty()).then_some(LoadRequest::Peers(peers))
    }

    /// The moves of a round that a user asks for, in which nobody rests. `hosts` are all live peers.
    pub fn plan_on_request(&self, hosts: &[Host]) -> Vec<MoveOrder> {
        let woken = hosts.iter().map(|host| Host { is_at_rest: false, ..host.clone() });
        self.plan(&Vec::from_iter(woken), true)
    }

    fn plan(&self, hosts: &[Host], with_migration: bool) -> Vec<MoveOrder> {
        let band = Band::of(hosts, self.tuning);
        let orders = if with_migration { migrate(&mut hosts.to_vec(), band, None) } else { Vec::new() };
        if orders.is_empty() { scatter(hosts, band) } else { orders }
    }

    pub fn on_loads(
        &mut self,
        now: Time,
        shelves: &mut dyn CellStore,
        errand: LoadRequest,
        mut hosts: Vec<Host>,
    ) {
        hosts.retain(Host::is_sound);
        let orders = match errand {
            LoadRequest::All => self.plan(&hosts, self.tuning.policy == Policy::Ddmc),
            LoadRequest::Peers(peers) => {
                peers.into_iter().for_each(|peer| self.rumours.forget(peer));
                hosts.push(self.host(now, shelves));
                let band = self.band();
                let orders = migrate(&mut hosts, band, Some(self.me));
                for host in hosts.iter().filter(|host| band.class(host.level()) == Class::Light) {
                    self.rumours.note(now, host.peer, (host.level(), host.capacity), true);
                }
                orders
            }
        };
        self.pause = if orders.is_empty() { (2 * self.pause).min(LONGEST_PAUSE) } else { ROUND / 2 };
        self.next_errand = now + self.pause / 2;
        self.carry_out(now, shelves, orders);
    }

    /// Starts these moves, or has their sources do so.
    pub fn carry_out(&mut self, now: Time, shelves: &mut dyn CellStore, orders: Vec<MoveOrder>) {
        let (me, level) = (self.me, self.levels.highest);
        let (desk, giving, _) = &mut self.sides(now, shelves);
        for order in orders.into_iter().filter(|order| order.from != order.to) {
            if order.from == me {
                giving.begin(desk, level, &order);
            } else {
                desk.outbox.push((order.from, Message(Body::Order(order))));
            }
        }
    }

    pub fn receive(&mut self, now: Time, shelves: &mut dyn CellStore, from: PeerId, Message(body): Message) {
        let me = self.me;
        let (desk, giving, taking) = &mut self.sides(now, shelves);
        match body {
            Body::Order(order) if order.from == me => self.carry_out(now, shelves, vec![order]),
            Body::Order(_) => {}
            Body::Offer(offer) => taking.on_offer(desk, from, offer),
            Body::Confirm { offer, taken } => giving.on_confirm(desk, from, offer, &taken),
        }
    }
}
