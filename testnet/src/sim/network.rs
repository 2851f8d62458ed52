//! A network of simulated peers: starting and stopping them, and the queue of what happens next.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use rand::{Rng, RngExt, SeedableRng};
use trawl_index::Index;
use trawl_model::{PeerId, Random, Table, Time};
use trawl_node::{
    Account, Catalog, Config, CubeStats, Enrolment, FollowList, Input, Keys, Node, ObjectDef, ObjectKey,
    Request, RequestId, SpillId, Traffic,
};
use trawl_overlay::{Kind, Overlay, TICK};
use trawl_replica::views::{ViewRateLimits, Views};
use trawl_replica::{Replicas, ReplicationConfig};
use trawl_sql::{Batch, Error};

use super::event_queue::EventQueue;
use super::keys::NETWORK_KEY;
use super::machine::{Machine, TABLES};
use super::reach::Cuts;
use super::table::OwnRows;
use super::transport::Frame;
use super::{HashKeys, InjectedBug, Links, Sent, Topology};

/// How long it takes to find that a silent machine cannot be dialled.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// The values of the rows.
pub(super) const DOMAIN: i64 = 1000;
const ROWS_EACH: usize = 40;

/// Peers are numbered from zero, in the order in which they were added.
pub struct Network {
    pub links: Links,
    /// Set it before adding peers. Without one, every peer can send to every other at once, and no node is told of links.
    pub topology: Option<Topology>,
    /// The share of owners' results that are treated as too large for a message.
    pub spill_share: f64,
    /// For new peers. It starts at 0, so that even a small network has its relays combine results.
    pub max_direct_combined_owners: usize,
    /// New peers get clocks that run up to this much fast or slow, and are hours apart.
    pub clock_skew: f64,
    /// The share of snapshots for the index that are slow, and the share that fail.
    pub snapshot_trouble: f64,
    /// New peers hold this many bytes of tuple entries at most.
    pub index_budget: usize,
    /// New peers take their capacities from these in turn.
    pub capacities: Vec<f32>,
    /// What new peers may use for views.
    pub view_limits: ViewRateLimits,
    /// Whether peers introduce themselves before every message. Networks that only have plain tickets do without.
    pub(super) has_handshakes: bool,
    pub bug: Option<InjectedBug>,
    /// If set, every message is added to it.
    pub log: Option<Vec<Sent>>,
    /// What every owner shares.
    pub(super) tables: Arc<[Table]>,
    pub(super) kind: Kind,
    slowdown: u32,
    pub(super) now: Time,
    pub(super) random: Random,
    pub(super) machines: Vec<Machine>,
    /// Only ever looked up, so its order does not matter.
    pub(super) numbers: HashMap<PeerId, usize>,
    /// Peers that somebody has asked to remove.
    pub(super) removed: BTreeSet<usize>,
    pub(super) requests: Vec<RequestStats>,
    /// How long each partition of a cube takes its worker: by number, and by hash once it has been loaded.
    pub(super) partition_costs: Vec<Duration>,
    pub(super) loaded_costs: BTreeMap<u64, Duration>,
    pub(super) messages: u64,
    /// The messages and the bytes of each kind.
    pub(super) traffic: BTreeMap<Traffic, (u64, u64)>,
    pub(super) writes: u64,
    /// Cells whose move a destination has confirmed.
    pub(super) moves: u64,
    /// Every state that the partition and the one-way links have had.
    pub(super) cuts: Vec<Cuts>,
    /// The first message that could not be decoded as it was encoded.
    pub(super) codec_fault: Option<String>,
    pub(super) trace: u64,
    events: EventQueue<Event>,
}

/// What the network saw of one request.
#[derive(Debug, Default)]
pub struct RequestStats {
    pub(super) coordinator: usize,
    pub(super) began: Time,
    pub(super) ended: Time,
    pub asks: u32,
    /// Replies that reached the coordinator.
    pub replies: u32,
    /// The peers that ran a scan for it, once for each scan.
    pub scanned: Vec<usize>,
    pub account: Option<Box<Account>>,
    pub error: Option<Error>,
    pub(super) cube: Option<CubeStats>,
    /// What its lookups would have taken in their hosts' queues.
    pub(super) queued: Duration,
    /// The answer's. Unless it was planned, they are the owners' own.
    pub(super) rows: Vec<Batch>,
    pub(super) was_planned: bool,
}

pub(super) struct Event {
    peer: usize,
    /// The run of the peer that this is meant for.
    incarnation: u32,
    payload: Payload,
    /// The request that led to it.
    cause: Option<RequestId>,
}

pub(super) enum Payload {
    /// From the peer's own machine.
    Input(Input),
    Frame(Frame),
    /// Its dial to that peer has taken its time.
    Dialled(usize),
    Sweep,
}

impl RequestStats {
    pub fn duration(&self) -> Duration {
        self.ended.since(self.began)
    }

    /// With an answer or with an error.
    pub fn has_ended(&self) -> bool {
        self.ended != Time::START
    }
}

impl Network {
    pub fn new(kind: Kind, seed: u64) -> Self {
        Self {
            links: Links::default(),
            topology: None,
            spill_share: 0.0,
            max_direct_combined_owners: 0,
            clock_skew: 0.0,
            snapshot_trouble: 0.0,
            index_budget: trawl_index::DEFAULT_BUDGET,
            capacities: vec![trawl_placement::CAPACITY_OF_A_CORE],
            view_limits: ViewRateLimits::default(),
            has_handshakes: false,
            bug: None,
            log: None,
            tables: Arc::clone(&TABLES),
            kind,
            slowdown: 1,
            now: Time::START,
            random: Random::seed_from_u64(seed),
            machines: Vec::new(),
            numbers: HashMap::new(),
            removed: BTreeSet::new(),
            requests: Vec::new(),
            partition_costs: Vec::new(),
            loaded_costs: BTreeMap::new(),
            messages: 0,
            traffic: BTreeMap::new(),
            writes: 0,
            moves: 0,
            cuts: Vec::new(),
            codec_fault: None,
            trace: 0,
            events: EventQueue::default(),
        }
    }

    /// Starts with `count` peers that are already members and linked. Their overlay pings `slowdown`
    /// times more slowly than a daemon's.
    pub fn prebuilt(kind: Kind, seed: u64, count: usize, slowdown: u32) -> Self {
        let mut network = Self { slowdown, ..Self::new(kind, seed) };
        network.populate(count);
        network
    }

    /// The same for a network that has no peers yet.
    pub fn populate(&mut self, count: usize) {
        (0..count).for_each(|_| _ = self.add_machine());
        let records = self.machines.iter().enumerate();
        let catalog =
            Catalog::new(records.map(|(peer, machine)| machine.record(&self.tables, self.access(peer))));
        let ids: Vec<PeerId> = self.machines.iter().map(|machine| machine.id).collect();
        for (peer, overlay) in Overlay::prebuilt(self.kind, &ids, &mut self.random).into_iter().enumerate() {
            self.machines[peer].disk.prebuilt = catalog.clone();
            let delay = TICK.mul_f64(self.random.random());
            self.boot(peer, None, overlay, delay);
        }
        self.run_for(TICK);
    }

    /// Starts a new peer, which founds the network or joins through `bootstrap`.
    pub fn add(&mut self, bootstrap: Option<usize>) -> usize {
        let peer = self.add_machine();
        self.start(peer, bootstrap);
        peer
    }

    /// Starts a peer that is down, from what it had stored. One that never finished joining tries again.
    pub fn restart(&mut self, peer: usize) {
        let bootstrap = (!self.machines[peer].has_joined).then(|| self.ready().next().unwrap_or(0));
        self.start(peer, bootstrap);
    }

    /// Asks a peer to shut down cleanly.
    pub fn stop(&mut self, peer: usize) {
        self.machines[peer].is_ready = false;
        self.note_state(peer);
        self.schedule(Duration::ZERO, peer, Input::Stop, None);
    }

    /// Crashes a peer's process.
    pub fn kill(&mut self, peer: usize) {
        self.lose_unsent(peer);
        self.exit(peer);
    }

    /// As with TCP, the peers that were linked to it see their connections break.
    pub(super) fn exit(&mut self, peer: usize) {
        let linked: Vec<usize> = match self.topology {
            Some(_) => self.machines[peer].connections.open.keys().copied().collect(),
            None => {
                let neighbours = self.node(peer).into_iter().flat_map(|node| node.overlay().neighbours());
                neighbours.filter_map(|id| self.numbers.get(&id).copied()).collect()
            }
        };
        self.end_process(peer);
        self.machines[peer].is_silent = false;
        for other in linked {
            self.close(peer, other);
            self.schedule(self.latency(peer, other, None), other, Input::Disconnected(self.id(peer)), None);
        }
    }

    /// Ends a peer without a word to anyone.
    pub fn switch_off(&mut self, peer: usize) {
        self.lose_unsent(peer);
        self.end_process(peer);
    }

    fn end_process(&mut self, peer: usize) {
        let machine = &mut self.machines[peer];
        if machine.node.take().is_none() {
            return;
        }
        (machine.is_ready, machine.is_silent, machine.changed) = (false, true, self.now);
        machine.crashes_at_store = false;
        machine.connections = Default::default();
        machine.spills.clear();
        machine.workspaces.clear();
        for event in machine.backlog.take().unwrap_or_default() {
            if let Payload::Frame(frame) = event.payload {
                self.dequeue(peer, &frame);
            }
        }
        self.note_state(peer);
    }

    /// A peer that is down loses its copies of views, as if their file had been damaged.
    pub fn lose_copies(&mut self, peer: usize) {
        if self.node(peer).is_none() {
            *self.machines[peer].store = trawl_sql::Store::new("".as_ref());
        }
    }

    /// Suspends a peer.
    pub fn freeze(&mut self, peer: usize) {
        self.machines[peer].backlog.get_or_insert_default();
        self.machines[peer].changed = self.now;
        self.note_state(peer);
    }

    pub fn thaw(&mut self, peer: usize) {
        self.machines[peer].changed = self.now;
        for event in self.machines[peer].backlog.take().unwrap_or_default() {
            self.enqueue(Duration::ZERO, peer, event.payload, event.cause);
        }
        self.note_state(peer);
    }

    /// Has `by` take `peer` out of the network. They may be the same.
    pub fn remove(&mut self, peer: usize, by: usize) {
        self.removed.insert(peer);
        // The oracle takes the removal as done, so it must be stored.
        self.machines[by].crashes_at_store = false;
        self.request(by, Request::Remove(self.id(peer)));
    }

    /// Gives an owner these values of `v` in place of its own. Do it before anything has read them.
    pub fn set_rows(&mut self, peer: usize, values: Vec<i64>) {
        self.machines[peer].rows = OwnRows::new(peer, values);
    }

    /// Has `peer` index `v`, with `owner` included.
    pub fn add_index(&mut self, peer: usize, policy: trawl_index::Policy) -> RequestId {
        let Table { name, columns } = &TABLES[0];
        let draft = Index::draft(name, columns[1].clone(), vec![columns[0].clone()], policy);
        self.request(peer, Request::AddIndex(Box::new(draft)))
    }

    pub fn set_balancing(&mut self, peer: usize, policy: trawl_placement::Policy) {
        let tuning = trawl_placement::Tuning { policy, ..Default::default() };
        self.request(peer, Request::Define(ObjectKey::Balance, ObjectDef::Balance(tuning)));
    }

    pub fn moves(&self) -> u64 {
        self.moves
    }

    /// The bytes of index entries that a peer has sent straight to holders.
    pub fn published(&self, peer: usize) -> u64 {
        self.machines[peer].published
    }

    /// The messages and the bytes so far.
    pub fn traffic(&self, kind: Traffic) -> (u64, u64) {
        self.traffic.get(&kind).copied().unwrap_or_default()
    }

    pub fn request(&mut self, peer: usize, request: Request) -> RequestId {
        let id = RequestId(self.requests.len() as u64);
        self.requests.push(RequestStats { coordinator: peer, began: self.now, ..RequestStats::default() });
        self.schedule(Duration::ZERO, peer, Input::Request { id, request }, Some(id));
        id
    }

    /// The client stops waiting.
    pub fn cancel(&mut self, request: RequestId) {
        let coordinator = self.request_stats(request).coordinator;
        self.schedule(Duration::ZERO, coordinator, Input::Cancel(request), Some(request));
    }

    pub fn request_stats(&self, request: RequestId) -> &RequestStats {
        &self.requests[request.0 as usize]
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        self.note_cuts();
        while let Some((time, event)) = self.events.pop_until(end) {
            self.now = time;
            self.deliver(event);
        }
        self.now = end;
    }

    /// Runs until `check` passes, looking every `step`. After `limit` its last complaint is returned.
    pub fn run_until<E>(
        &mut self,
        step: Duration,
        limit: Duration,
        check: impl Fn(&Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let end = self.now + limit;
        loop {
            match check(self) {
                Err(_) if self.now < end => self.run_for(step),
                result => return result,
            }
        }
    }

    /// The peers that are neither down nor frozen.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.machines.len()).filter(|peer| self.machines[*peer].is_running())
    }

    /// The running peers that can be asked.
    pub fn ready(&self) -> impl Iterator<Item = usize> {
        self.running().filter(|peer| self.is_ready(*peer) && !self.removed.contains(peer))
    }

    /// The owners that are down or frozen.
    pub fn away(&self) -> impl Iterator<Item = usize> {
        (0..self.machines.len())
            .filter(|peer| !self.machines[*peer].is_running() && !self.removed.contains(peer))
    }

    pub fn node(&self, peer: usize) -> Option<&Node> {
        self.machines[peer].node.as_ref()
    }

    pub fn spills(&self, peer: usize) -> Vec<SpillId> {
        self.machines[peer].spills.keys().copied().collect()
    }

    pub fn stored_follow_lists(&self, peer: usize) -> Vec<FollowList> {
        self.machines[peer].disk.follow_lists()
    }

    /// Makes the lists that a peer has stored look as they do after a migration from the first format.
    pub fn unsign_follow_lists(&mut self, peer: usize) {
        let disk = &mut self.machines[peer].disk;
        for list in disk.follow_lists() {
            disk.store_follow_list(
                list.coordinator,
                Some(Arc::new(FollowList { version: 0, signature: None, ..list })),
            );
        }
    }

    pub fn is_ready(&self, peer: usize) -> bool {
        self.machines[peer].is_ready
    }

    pub fn id(&self, peer: usize) -> PeerId {
        self.machines[peer].id
    }

    pub fn elapsed(&self) -> Duration {
        self.now.since(Time::START)
    }

    /// A hash of every message so far, with its time, sender and receiver.
    pub fn trace(&self) -> String {
        format!("{:016x}", self.trace)
    }

    pub(super) fn add_machine(&mut self) -> usize {
        let (number, random) = (self.machines.len(), &mut self.random);
        let mut machine =
            Machine::new(PeerId(random.next_u64()), number, self.capacities[number % self.capacities.len()]);
        // Half of the owners keep to a part of the values, so that range entries have something to rule out.
        let width = if number % 2 == 0 { DOMAIN } else { DOMAIN / 8 };
        let low = random.random_range(0..=DOMAIN - width);
        machine.rows =
            OwnRows::new(number, (0..ROWS_EACH).map(|_| low + random.random_range(0..width)).collect());
        if self.clock_skew > 0.0 {
            machine.skew = (
                1.0 + random.random_range(-self.clock_skew..self.clock_skew),
                Duration::from_secs(random.random_range(0..20_000)),
            );
        }
        self.numbers.insert(machine.id, number);
        self.machines.push(machine);
        number
    }

    pub(super) fn start(&mut self, peer: usize, bootstrap: Option<usize>) {
        // A ticket names a member that can be dialled.
        let server = || self.ready().find(|other| self.is_dialable(*other)).unwrap_or(0);
        let bootstrap = bootstrap.map(|member| if self.is_dialable(member) { member } else { server() });
        let random = Random::from_rng(&mut self.random);
        let overlay = Overlay::new(self.kind, self.id(peer), self.machines[peer].incarnation + 1, random);
        self.boot(peer, bootstrap.map(|bootstrap| self.id(bootstrap)), overlay, Duration::ZERO);
    }

    fn boot(&mut self, peer: usize, bootstrap: Option<PeerId>, overlay: Overlay, delay: Duration) {
        let machine = &mut self.machines[peer];
        machine.incarnation += 1;
        // As in the daemon, what an unfinished join left behind is dropped.
        if bootstrap.is_some() {
            machine.disk.clear_catalog();
            machine.heard_of.clear();
        }
        (machine.is_silent, machine.has_joined, machine.changed) = (false, bootstrap.is_none(), self.now);
        self.machines[peer].node = Some(self.new_node(peer, bootstrap, overlay));
        let machine = &self.machines[peer];
        let inputs = [
            Input::Clock { wall_time: machine.calendar(self.now + delay), setback: Duration::ZERO },
            Input::Start,
            Input::Analyzed(vec![machine.table_stats(None)]),
        ];
        inputs.into_iter().for_each(|input| self.schedule(delay, peer, input, None));
        if self.topology.is_some() {
            self.enqueue(delay, peer, Payload::Sweep, None);
        }
    }

    /// From what the peer has stored.
    pub(super) fn new_node(&mut self, peer: usize, bootstrap: Option<PeerId>, overlay: Overlay) -> Node {
        let (access, machine) = (self.access(peer), &self.machines[peer]);
        let stored = machine.disk.metadata();
        Node::new(Config {
            record: machine.record(&self.tables, access),
            keys: Arc::new(HashKeys(machine.id)),
            enrolment: Enrolment {
                network: NETWORK_KEY.public_key(),
                keys: Arc::new(HashKeys(machine.ticket)),
            },
            incarnation: machine.incarnation,
            replicas: Replicas::new(machine.id, machine.incarnation, ReplicationConfig::default(), stored),
            catalog: machine.disk.catalog(),
            follow_lists: machine.disk.follow_lists(),
            follows: machine.disk.waiting_follows(),
            bootstrap: bootstrap.into_iter().collect(),
            overlay,
            views: Views::new(self.view_limits, machine.store.copies().unwrap_or_default()),
            index_budget: self.index_budget,
            capacity: machine.capacity,
            slowdown: self.slowdown,
            max_direct_combined_owners: self.max_direct_combined_owners,
            random: Random::from_rng(&mut self.random),
        })
    }

    pub(super) fn schedule(&mut self, after: Duration, peer: usize, input: Input, cause: Option<RequestId>) {
        self.enqueue(after, peer, Payload::Input(input), cause);
    }

    pub(super) fn enqueue(
        &mut self,
        after: Duration,
        peer: usize,
        payload: Payload,
        cause: Option<RequestId>,
    ) {
        let incarnation = self.machines[peer].incarnation;
        self.events.push(self.now + after, Event { peer, incarnation, payload, cause });
    }

    fn deliver(&mut self, event: Event) {
        let machine = &mut self.machines[event.peer];
        let is_listening = machine.node.is_some() && machine.incarnation == event.incarnation;
        if is_listening && let Some(backlog) = &mut machine.backlog {
            return backlog.push(event);
        }
        let Event { peer, payload, cause, .. } = event;
        match payload {
            Payload::Input(input) if is_listening => self.handle(peer, input, cause),
            Payload::Dialled(other) if is_listening => self.finish_dial(peer, other),
            Payload::Sweep if is_listening => self.sweep_connections(peer),
            Payload::Input(_) | Payload::Dialled(_) | Payload::Sweep => {}
            Payload::Frame(frame) => self.receive(peer, frame, is_listening, cause),
        }
    }

    pub(super) fn handle(&mut self, peer: usize, input: Input, cause: Option<RequestId>) {
        let machine = &mut self.machines[peer];
        let time = machine.clock(self.now);
        if let Some(node) = &mut machine.node {
            let effects = node.handle(time, input);
            self.carry_out_all(peer, effects, cause);
        }
    }
}
