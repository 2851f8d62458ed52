//! Carries messages as the daemon's connections do: as bytes, through a bounded queue, and not past a break.

use std::time::Duration;

use rand::RngExt;
use trawl_node::{Input, Message, Node, RequestId, Traffic, codec, confirmed_moves, is_publication};

use super::network::{CONNECT_TIMEOUT, Payload};
use super::{InjectedBug, Links, Network, bugs};

/// The share of messages on a cut link whose sender finds out, because it had to dial.
const NOTICED_CUTS: f64 = 0.2;

/// One encoded message on its way.
#[derive(Clone)]
pub(super) struct Frame {
    from: usize,
    /// Its place among all the messages of the run.
    serial: u64,
    bytes: Vec<u8>,
    is_garbled: bool,
}

/// A message in the [log](Network::log).
#[derive(Clone, Debug)]
pub struct Sent {
    pub from: usize,
    pub to: usize,
    pub message: Message,
    /// The request that led to it.
    pub cause: Option<RequestId>,
}

/// The sending end of a connection.
#[derive(Default)]
pub(super) struct Outbound {
    /// Bytes that the receiver has not read yet.
    queued: usize,
    /// The frames up to this serial will never be read.
    lost_through: u64,
}

impl Network {
    /// Sends a message as `from`, whatever its node would do.
    pub fn send(&mut self, from: usize, to: usize, message: Message, cause: Option<RequestId>) {
        if message.bytes.len() > codec::MAX_MESSAGE_BYTES {
            return self.refuse(from, to, cause);
        }
        self.count_message(from, to, &message, cause);
        self.dial(from, to);
        match self.machines[from].connections.dialling.get_mut(&to) {
            Some(waiting) => waiting.push((message, cause)),
            None => self.transmit(from, to, message, cause),
        }
    }

    pub(super) fn transmit(&mut self, from: usize, to: usize, message: Message, cause: Option<RequestId>) {
        let (Message { mut bytes, traffic }, relay) = (message, self.relay_between(from, to));
        if self.is_blocked(from, to, relay) {
            if relay.is_some() {
                self.note_loss(from, to);
            } else if self.topology.is_none() && self.random.random_bool(NOTICED_CUTS) {
                self.schedule(CONNECT_TIMEOUT, from, Input::Unreachable(self.id(to)), cause);
            }
            return;
        }
        let queued = self.machines[from].outbound.entry(to).or_default().queued;
        if !self.links.has_room(from, to, queued, bytes.len()) {
            return self.refuse(from, to, cause);
        }
        // A peer that has restarted resets the connections of its last run.
        let is_reset =
            self.is_linked(from, to) && !self.is_linked(to, from) && self.machines[to].is_running();
        if is_reset || self.links.breaks(from, to, &mut self.random) {
            return self.break_connection(from, to);
        }
        if traffic == Traffic::Request && self.strikes(InjectedBug::DamagedScan) {
            bugs::damage_scan(&mut bytes);
        }
        let is_garbled = self.links.garble(&mut bytes, &mut self.random);
        let copies = self.links.copies(from, to, &mut self.random);
        if copies == 0 {
            self.note_loss(from, to);
        }
        let (latency, transfer) =
            (self.latency(from, to, relay), self.occupy(from, to, traffic, bytes.len()));
        for frame in std::iter::repeat_n(Frame { from, serial: self.messages, bytes, is_garbled }, copies) {
            let delay = latency + transfer + self.links.jitter(from, to, &mut self.random);
            self.note_delay(from, to, delay - latency + Links::latency(from, to));
            self.machines[from].outbound.entry(to).or_default().queued += frame.bytes.len();
            self.enqueue(delay, to, Payload::Frame(frame), cause);
        }
    }

    /// `is_listening` says whether the process that the frame was meant for still runs.
    pub(super) fn receive(&mut self, to: usize, frame: Frame, is_listening: bool, cause: Option<RequestId>) {
        if !self.dequeue(to, &frame) {
            return;
        }
        if !is_listening {
            // Where connections are modelled, the sender finds out by theirs.
            if self.topology.is_some() {
                return;
            }
            let machine = &self.machines[to];
            let failure = if machine.node.is_some() { Input::Disconnected } else { Input::Unreachable };
            let delay = if machine.is_silent { CONNECT_TIMEOUT } else { Links::latency(to, frame.from) };
            self.schedule(delay, frame.from, failure(self.id(to)), cause);
            return;
        }
        let Frame { from, bytes, is_garbled, .. } = frame;
        if self.has_handshakes && !self.shake_hands(from, to) {
            return self.schedule(Links::latency(to, from), from, Input::Unreachable(self.id(to)), cause);
        }
        let malformed = |network: &Self| network.node(to).map_or(0, Node::malformed_messages);
        let before = malformed(self);
        self.handle(to, Input::Message { from: self.id(from), bytes }, cause);
        if malformed(self) > before && !is_garbled {
            self.codec_fault.get_or_insert(format!("p{to} cannot read p{from}"));
        }
    }

    /// Says whether the frame has survived the wait.
    pub(super) fn dequeue(&mut self, to: usize, frame: &Frame) -> bool {
        let outbound = self.machines[frame.from].outbound.entry(to).or_default();
        outbound.queued -= frame.bytes.len();
        frame.serial > outbound.lost_through
    }

    /// Whatever is on its way between the two is lost, in both directions, and both are told.
    pub fn break_connection(&mut self, a: usize, b: usize) {
        self.note_loss(a, b);
        self.close(a, b);
        for (from, to) in [(a, b), (b, a)] {
            self.machines[from].outbound.entry(to).or_default().lost_through = self.messages;
            self.schedule(Links::latency(a, b), from, Input::Disconnected(self.id(to)), None);
        }
    }

    /// On each of a crashing peer's connections, what is under way may not have left the process yet.
    pub(super) fn lose_unsent(&mut self, peer: usize) {
        for outbound in self.machines[peer].outbound.values_mut() {
            if outbound.queued > 0 && self.random.random_bool(0.5) {
                outbound.lost_through = self.messages;
            }
        }
    }

    /// The daemon reports a message that is too large, or finds no room, as a broken connection.
    fn refuse(&mut self, from: usize, to: usize, cause: Option<RequestId>) {
        self.note_loss(from, to);
        self.schedule(Duration::ZERO, from, Input::Disconnected(self.id(to)), cause);
    }

    fn count_message(&mut self, from: usize, to: usize, message: &Message, cause: Option<RequestId>) {
        let bytes = &message.bytes;
        self.log.iter_mut().for_each(|log| log.push(Sent { from, to, message: message.clone(), cause }));
        if let Some(stats) = cause.map(|request| &mut self.requests[request.0 as usize]) {
            stats.asks += u32::from(message.traffic == Traffic::Request);
            stats.replies += u32::from(message.traffic == Traffic::Reply && to == stats.coordinator);
        }
        self.messages += 1;
        self.moves += confirmed_moves(message) as u64;
        let (count, size) = self.traffic.entry(message.traffic).or_default();
        (*count, *size) = (*count + 1, *size + bytes.len() as u64);
        if is_publication(message) {
            self.machines[from].published += bytes.len() as u64;
        }
        let words =
            bytes.chunks(8).map(|chunk| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
        let words = [self.elapsed().as_micros() as u64, from as u64, to as u64].into_iter().chain(words);
        self.trace =
            words.fold(self.trace, |hash, word| (hash.rotate_left(5) ^ word).wrapping_mul(0x0100_0000_01b3));
    }
}
