//! Carries packets between the hosts' tun devices. It is done here because not every kernel has netem.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use trawl_model::Random;

use super::link::{Link, Queue};
use super::sys;

const MAX_PACKET_BYTES: usize = 1500;
const MAX_PACKETS_IN_FLIGHT: usize = 50_000;
/// From one device, before the others get their turn.
const MAX_BATCH: usize = 64;
/// How soon an idle backbone notices that it should stop.
const MAX_WAIT: Duration = Duration::from_millis(100);

pub(super) struct Backbone {
    tuns: Vec<File>,
    state: Mutex<State>,
}

pub(super) struct State {
    /// In the order of the devices.
    pub(super) lines: Vec<Line>,
    /// A packet for any other address is dropped, so none leaves.
    pub(super) routes: HashMap<Ipv4Addr, usize>,
    pub(super) is_stopped: bool,
    /// By the time at which each is due, and then by its number.
    in_flight: BTreeMap<(Instant, u64), (Hop, Vec<u8>)>,
    packets: u64,
    random: Random,
}

#[derive(Default)]
pub(super) struct Line {
    pub(super) link: Link,
    pub(super) up: Queue,
    pub(super) down: Queue,
}

#[derive(Clone, Copy)]
enum Hop {
    Up(usize),
    Down(usize),
}

impl Backbone {
    pub(super) fn new(tuns: Vec<File>) -> Self {
        let state = State {
            lines: tuns.iter().map(|_| Line::default()).collect(),
            routes: HashMap::new(),
            is_stopped: false,
            in_flight: BTreeMap::new(),
            packets: 0,
            random: Random::seed_from_u64(1),
        };
        Self { tuns, state: Mutex::new(state) }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns once it is stopped.
    pub(super) fn run(&self) {
        let (mut buffer, mut wait) = ([0; MAX_PACKET_BYTES], MAX_WAIT);
        loop {
            let readable = sys::await_readable(&self.tuns, wait);
            let mut state = self.state();
            if state.is_stopped {
                return;
            }
            for at in readable {
                for _ in 0..MAX_BATCH {
                    let Ok(length) = (&self.tuns[at]).read(&mut buffer) else { break };
                    if destination(&buffer[..length]).is_some() {
                        state.send(Hop::Up(at), buffer[..length].to_vec(), Instant::now());
                    }
                }
            }
            wait = self.deliver_due(&mut state).min(MAX_WAIT);
        }
    }

    /// Returns the time until the next packet is due.
    fn deliver_due(&self, state: &mut State) -> Duration {
        while let Some(first) = state.in_flight.first_entry() {
            let (due, now) = (first.key().0, Instant::now());
            if due > now {
                return due - now;
            }
            match first.remove() {
                (Hop::Up(_), packet) => {
                    if let Some(&at) = destination(&packet).and_then(|address| state.routes.get(&address)) {
                        state.send(Hop::Down(at), packet, due);
                    }
                }
                // A device that refuses it has lost it.
                (Hop::Down(at), packet) => _ = (&self.tuns[at]).write(&packet),
            }
        }
        Duration::MAX
    }
}

impl State {
    fn send(&mut self, hop: Hop, packet: Vec<u8>, now: Instant) {
        let (Hop::Up(at) | Hop::Down(at)) = hop;
        let line = &mut self.lines[at];
        let queue = if matches!(hop, Hop::Up(_)) { &mut line.up } else { &mut line.down };
        if self.in_flight.len() < MAX_PACKETS_IN_FLIGHT
            && let Some(due) = queue.admit(line.link, packet.len(), now, &mut self.random)
        {
            self.packets += 1;
            self.in_flight.insert((due, self.packets), (hop, packet));
        }
    }
}

/// `None` unless the packet is IPv4.
fn destination(packet: &[u8]) -> Option<Ipv4Addr> {
    let octets: [u8; 4] = *packet.get(16..)?.first_chunk()?;
    (packet[0] >> 4 == 4).then_some(octets.into())
}
