//! Opens and closes connections as the daemon does: on demand, within a budget, and not for long when idle or dead.

use std::collections::BTreeMap;
use std::time::Duration;

use trawl_model::Time;
use trawl_node::{Input, Message, RequestId, Traffic, link_budget};

use super::Network;
use super::network::{CONNECT_TIMEOUT, Payload};

/// Direct round trips that a dial takes, and one through a relay.
const DIAL: u32 = 3;
const CIRCUIT_DIAL: u32 = 8;
const CONCURRENT_CIRCUIT_DIALS: usize = 8;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// After this long a connection is closed if it is silent, or idle and near.
const SILENCE: Duration = Duration::from_secs(12);
const NEAR: Duration = Duration::from_millis(50);
const FAR_IDLE: Duration = Duration::from_secs(600);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// One peer's.
#[derive(Default)]
pub(super) struct Connections {
    pub(super) open: BTreeMap<usize, Connection>,
    /// Each with the messages that wait for it.
    pub(super) dialling: BTreeMap<usize, Vec<(Message, Option<RequestId>)>>,
    /// Where it has reservations.
    pub(super) relays: Vec<usize>,
}

pub(super) struct Connection {
    pub(super) relay: Option<usize>,
    last_used: Time,
    last_alive: Time,
    /// Each class of traffic has its own queue.
    busy_until: [Time; Traffic::COUNT],
}

impl Network {
    pub fn is_linked(&self, a: usize, b: usize) -> bool {
        self.machines[a].connections.open.contains_key(&b)
    }

    /// How many connections a peer has had, whoever dialled them.
    pub fn links_opened(&self, peer: usize) -> usize {
        self.machines[peer].links_opened
    }

    pub(super) fn relay_between(&self, a: usize, b: usize) -> Option<usize> {
        self.machines[a].connections.open.get(&b)?.relay
    }

    pub(super) fn dial(&mut self, from: usize, to: usize) {
        let dialling = &self.machines[from].connections.dialling;
        let can_dial = self.topology.is_some() && self.node(from).is_some();
        if !can_dial || self.is_linked(from, to) || dialling.contains_key(&to) {
            return;
        }
        let round_trip = 2 * self.latency(from, to, None);
        let time = match self.find_path(from, to) {
            Some(None) => DIAL * round_trip,
            Some(Some(_)) => {
                let ahead = dialling.keys().filter(|other| !self.is_dialable(**other)).count();
                CIRCUIT_DIAL * round_trip * (1 + ahead / CONCURRENT_CIRCUIT_DIALS) as u32
            }
            None if self.machines[to].node.is_none() && !self.machines[to].is_silent => round_trip,
            None => CONNECT_TIMEOUT + round_trip,
        };
        self.machines[from].connections.dialling.insert(to, Vec::new());
        self.enqueue(time, from, Payload::Dialled(to), None);
    }

    pub(super) fn finish_dial(&mut self, from: usize, to: usize) {
        if !self.machines[from].connections.dialling.contains_key(&to) {
            return;
        }
        let Some(relay) = self.find_path(from, to) else {
            self.machines[from].connections.dialling.remove(&to);
            self.note_loss(from, to);
            return self.schedule(Duration::ZERO, from, Input::Unreachable(self.id(to)), None);
        };
        if let Some(relay) =
            relay.filter(|relay| !self.is_linked(from, *relay) || !self.is_linked(*relay, from))
        {
            self.open(from, relay, None);
        }
        self.open(from, to, relay);
    }

    fn open(&mut self, a: usize, b: usize, relay: Option<usize>) {
        let (now, round_trip) = (self.now, Some(2 * self.latency(a, b, relay)));
        for (end, other) in [(a, b), (b, a)] {
            let connection =
                Connection { relay, last_used: now, last_alive: now, busy_until: Default::default() };
            self.machines[end].connections.open.insert(other, connection);
            self.machines[end].links_opened += 1;
            self.schedule(Duration::ZERO, end, Input::Link { peer: self.id(other), round_trip }, None);
        }
        for (end, other) in [(a, b), (b, a)] {
            for (message, cause) in self.machines[end].connections.dialling.remove(&other).unwrap_or_default()
            {
                self.transmit(end, other, message, cause);
            }
        }
        [a, b].into_iter().for_each(|end| self.keep_budget(end));
    }

    fn is_needed(&self, peer: usize, other: usize) -> bool {
        self.node(peer).is_some_and(|node| node.needs_link(self.id(other)))
            || self.serves_circuits(peer, other)
    }

    fn keep_budget(&mut self, peer: usize) {
        let budget = link_budget(self.node(peer).map_or(0, |node| node.catalog().len()));
        while let open = &self.machines[peer].connections.open
            && open.len() > budget
            && let Some((&oldest, _)) = open
                .iter()
                .filter(|(other, _)| !self.is_needed(peer, **other))
                .min_by_key(|(_, it)| it.last_used)
        {
            self.close(peer, oldest);
        }
    }

    /// By itself that loses no message, but it breaks the circuits that the connection has carried.
    pub(super) fn close(&mut self, a: usize, b: usize) {
        for (end, other) in [(a, b), (b, a)] {
            if self.machines[end].connections.open.remove(&other).is_some() {
                self.schedule(
                    Duration::ZERO,
                    end,
                    Input::Link { peer: self.id(other), round_trip: None },
                    None,
                );
            }
        }
        for (end, relay) in [(a, b), (b, a)] {
            let circuits: Vec<usize> = self.circuits(end, relay).collect();
            circuits.into_iter().for_each(|other| self.break_connection(end, other));
        }
    }

    /// Has a message take its turn on a connection, and returns how long that takes.
    pub(super) fn occupy(&mut self, from: usize, to: usize, traffic: Traffic, bytes: usize) -> Duration {
        let (now, transfer) = (self.now, self.transfer_time(from, to, bytes));
        self.machines[to].connections.open.entry(from).and_modify(|connection| connection.last_used = now);
        let Some(connection) = self.machines[from].connections.open.get_mut(&to) else {
            return Duration::ZERO;
        };
        let busy_until = &mut connection.busy_until[traffic.index()];
        let queued = busy_until.since(now);
        (*busy_until, connection.last_used) = (now + queued + transfer, now);
        if matches!(traffic, Traffic::Request | Traffic::Reply) {
            let latency = self.latency(from, to, self.relay_between(from, to));
            for step in 1..=transfer.div_duration_f64(PROGRESS_INTERVAL) as u32 {
                let after = queued + step * PROGRESS_INTERVAL;
                self.schedule(after, from, Input::Progress(self.id(to)), None);
                self.schedule(after + latency, to, Input::Progress(self.id(from)), None);
            }
        }
        queued + transfer
    }

    /// Closes a peer's dead and idle connections, and sees to its reservations. It then comes again.
    pub(super) fn sweep_connections(&mut self, peer: usize) {
        let now = self.now;
        for other in self.machines[peer].connections.open.keys().copied().collect::<Vec<_>>() {
            let relay = self.relay_between(peer, other);
            let is_alive = self.is_passable(peer, other, relay) && self.is_linked(other, peer);
            let idle = if 2 * self.latency(peer, other, relay) < NEAR { SILENCE } else { FAR_IDLE };
            let Some(connection) = self.machines[peer].connections.open.get_mut(&other) else { continue };
            if is_alive {
                connection.last_alive = now;
            }
            if now.since(connection.last_alive) >= SILENCE {
                self.break_connection(peer, other);
            } else if now.since(connection.last_used) >= idle && !self.is_needed(peer, other) {
                self.close(peer, other);
            }
        }
        self.renew_reservations(peer);
        self.enqueue(SWEEP_INTERVAL, peer, Payload::Sweep, None);
    }
}
