//! Carries out a node's effects, in place of the daemon's sockets, files and SQLite.

use std::time::Duration;

use rand::RngExt;
use trawl_node::{Effect, Input, JobId, Message, RequestId, SpillRef, Traffic, codec};

use super::network::CONNECT_TIMEOUT;
use super::storage::{FIRST_WRITE, SCAN_TIME};
use super::{Links, Network};

/// The share of messages on a cut link whose sender finds out, because it had to dial.
const NOTICED_CUTS: f64 = 0.2;

/// A fault of the kind that the oracle exists to catch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plant {
    /// An owner's rows go into an answer twice.
    DoubleCount,
    /// An owner counts as having answered, without its rows.
    DroppedOwner,
    /// An owner's index is not told of a write.
    HiddenWrite,
    /// A view's copy lacks an owner's new rows, and passes as current.
    LaggingCopy,
}

impl Network {
    pub(super) fn carry_out(&mut self, peer: usize, effect: Effect, cause: Option<RequestId>) {
        let machine = &mut self.machines[peer];
        match effect {
            Effect::Send { to, message } => match self.numbers.get(&to) {
                Some(to) => self.send(peer, *to, message, cause),
                None => self.schedule(SCAN_TIME, peer, Input::Unreachable(to), cause),
            },
            Effect::SetTimer { after, timer } => {
                // Rounded up, so that by the peer's own clock it is never early.
                let after = if machine.skew.0 == 1.0 {
                    after
                } else {
                    after.div_f64(machine.skew.0) + Duration::from_micros(1)
                };
                self.schedule(after, peer, Input::Timer(timer), cause);
            }
            Effect::StoreMetadata(change) => machine.store(change),
            Effect::Scan { job, scan, .. } => self.scan(peer, job, &scan, cause),
            Effect::ScanCopies { job, scan, copies, .. } => {
                self.scan_copies(peer, job, &scan, &copies, cause)
            }
            Effect::Work { job, work, .. } => self.work(peer, job, &work, cause),
            Effect::StandIn { job, scan, roles, .. } => self.stand_in(peer, job, &scan, &roles, cause),
            Effect::Chore { copy, chore } => self.do_chore(peer, copy, *chore),
            Effect::Read { job, orders } => self.read(peer, job, &orders),
            Effect::Sample { job, index, owners, .. } => {
                let result = Ok(machine.rows.sample(&index, owners, self.random.random()));
                self.schedule(SCAN_TIME, peer, Input::Sampled { job, result }, cause);
            }
            Effect::Park { parcel, batches } => drop(machine.parcels.insert(parcel, batches)),
            Effect::Discard(parcel) => drop(machine.parcels.remove(&parcel)),
            Effect::Fetch { job, request, parcel, patience } => {
                self.fetch(peer, job, request, &parcel, patience)
            }
            Effect::Reply { request, outcome } if request.0 >= FIRST_WRITE => {
                self.acknowledge(peer, request, &outcome.unwrap_or_default())
            }
            Effect::Reply { request, outcome } => {
                let tally = &mut self.tallies[request.0 as usize];
                (tally.outcome, tally.ended) = (outcome.ok(), self.now);
                // A peer that has announced its own removal shuts down.
                if machine.node.as_ref().is_some_and(|node| node.catalog().is_removed(machine.id)) {
                    self.kill(peer);
                }
            }
            Effect::Enrolled => machine.is_enrolled = true,
            Effect::Ready => {
                (machine.is_ready, machine.changed) = (true, self.now);
                machine.first_ready.get_or_insert(self.now);
            }
            Effect::Stopped | Effect::Refused(_) => self.kill(peer),
            // The catalog itself is saved when the peer goes down.
            Effect::Store(entry) => _ = machine.heard_of.entry(entry.id).or_insert(self.now),
            Effect::StoreDefinition(_) => {}
            // Scans are instant, and no machine has a twin.
            Effect::Abandon(_) | Effect::CheckForTwin { .. } => {}
        }
    }

    fn send(&mut self, from: usize, to: usize, message: Message, cause: Option<RequestId>) {
        if let Some(tally) = cause.map(|request| &mut self.tallies[request.0 as usize]) {
            tally.asks += u32::from(message.traffic() == Traffic::Ask);
            tally.replies += u32::from(message.traffic() == Traffic::Report && to == tally.asker);
        }
        self.messages += 1;
        self.moves += message.moves() as u64;
        let bytes = codec::encode(&message).unwrap_or_default();
        let (count, size) = self.traffic.entry(message.traffic()).or_default();
        (*count, *size) = (*count + 1, *size + bytes.len() as u64);
        if message.is_publication() {
            self.machines[from].published += bytes.len() as u64;
        }
        let words =
            bytes.chunks(8).map(|chunk| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
        let words = [self.elapsed().as_micros() as u64, from as u64, to as u64].into_iter().chain(words);
        self.trace =
            words.fold(self.trace, |hash, word| (hash.rotate_left(5) ^ word).wrapping_mul(0x0100_0000_01b3));

        if self.links.is_cut(from, to) {
            if self.random.random_bool(NOTICED_CUTS) {
                self.schedule(CONNECT_TIMEOUT, from, Input::Unreachable(self.id(to)), cause);
            }
            return;
        }
        let Some(message) = self.links.garble(message, bytes, &mut self.random) else { return };
        for message in std::iter::repeat_n(message, self.links.copies(&mut self.random)) {
            let delay = self.links.delay(from, to, &mut self.random);
            self.schedule(delay, to, Input::Message { from: self.id(from), message }, cause);
        }
    }

    fn fetch(&mut self, peer: usize, job: JobId, request: RequestId, parcel: &SpillRef, patience: Duration) {
        let holder = self.numbers.get(&parcel.holder).copied().unwrap_or(peer);
        let is_reachable = self.machines[holder].is_running()
            && !self.links.is_cut(peer, holder)
            && !self.links.is_cut(holder, peer);
        // A transfer may also break off after the holder has given the parcel up.
        let rows = is_reachable.then(|| self.machines[holder].parcels.remove(&parcel.id)).flatten();
        let rows = rows.filter(|_| self.links.copies(&mut self.random) > 0);
        let (delay, succeeded) =
            if rows.is_some() { (2 * Links::latency(peer, holder), true) } else { (patience, false) };
        self.tallies[request.0 as usize].fetched.extend(rows.into_iter().flatten());
        self.schedule(delay, peer, Input::Fetched { job, succeeded }, Some(request));
    }
}
