//! Turns messages into frames: compressed if that pays, cut into fragments, and no faster than the window allows.

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::ops::Bound;
use std::time::Instant;

use flate2::Compression;
use flate2::write::DeflateEncoder;

use super::frame::{Lane, Tag};
use super::window::Window;

/// What may wait to be sent to one peer. Beyond it, messages are dropped as if lost.
pub(in crate::net) const QUEUED_BYTES: usize = 32 << 20;
/// A smaller message is one packet either way.
const LEAST_COMPRESSED_BYTES: usize = 1000;

pub(super) struct Outbox {
    pub(super) window: Window,
    frames: Vec<u8>,
    /// None is empty.
    lanes: BTreeMap<Lane, VecDeque<Queued>>,
    queued_bytes: usize,
    last_lane: Lane,
    /// What the window had sent after the last fragment of a client's large message.
    large_until: u64,
}

struct Queued {
    bytes: Vec<u8>,
    sent: usize,
    is_compressed: bool,
}

impl Outbox {
    pub(super) fn new(window: Window) -> Self {
        let (frames, lanes) = Default::default();
        Self { window, frames, lanes, queued_bytes: 0, last_lane: Lane::CALLS, large_until: 0 }
    }

    pub(super) fn has_room(&self, bytes: usize) -> bool {
        self.frames.len() + self.queued_bytes + bytes <= QUEUED_BYTES
    }

    pub(super) fn has_messages(&self) -> bool {
        !self.lanes.is_empty()
    }

    /// Whether a client's large message is still partly unacknowledged.
    pub(super) fn is_sending_large(&self) -> bool {
        self.window.acknowledged() < self.large_until
    }

    pub(super) fn push(&mut self, lane: Lane, bytes: &[u8]) {
        let fits = self.frames.len() + bytes.len() <= self.window.fragment_bytes();
        let is_ready = fits && !self.would_compress(bytes);
        if is_ready && self.may_send(lane) && !self.lanes.contains_key(&lane) {
            return self.write(lane, bytes, true, false);
        }
        self.queued_bytes += bytes.len();
        let queued = Queued { bytes: bytes.to_vec(), sent: 0, is_compressed: false };
        self.lanes.entry(lane).or_default().push_back(queued);
    }

    pub(super) fn signal(&mut self, tag: Tag) {
        if tag == Tag::Ping {
            self.window.on_ping(Instant::now());
        }
        tag.write(&[], &mut self.frames);
    }

    /// The frames to write next. They are few, so that an urgent message finds little before it, and since the other side can
    /// decrypt none of them until it has all.
    pub(super) fn take(&mut self) -> Vec<u8> {
        // A window that has shrunk may be full of bytes that no ping covers.
        if self.window.is_ping_due() {
            self.signal(Tag::Ping);
        }
        while self.frames.len() < self.window.fragment_bytes()
            && let Some(lane) = self.next_lane()
        {
            self.last_lane = lane;
            self.write_fragment(lane);
        }
        std::mem::take(&mut self.frames)
    }

    fn may_send(&self, lane: Lane) -> bool {
        lane.is_urgent() || self.window.has_room()
    }

    fn would_compress(&self, bytes: &[u8]) -> bool {
        bytes.len() >= LEAST_COMPRESSED_BYTES && self.window.is_slow()
    }

    fn next_lane(&self) -> Option<Lane> {
        let later = self.lanes.range((Bound::Excluded(self.last_lane), Bound::Unbounded));
        later.chain(&self.lanes).map(|(lane, _)| *lane).find(|lane| self.may_send(*lane))
    }

    fn write_fragment(&mut self, lane: Lane) {
        let Some(mut queue) = self.lanes.remove(&lane) else { return };
        let Some(mut message) = queue.pop_front() else { return };
        if message.sent == 0
            && self.would_compress(&message.bytes)
            && let Some(compressed) = compress(&message.bytes)
        {
            self.queued_bytes -= message.bytes.len() - compressed.len();
            (message.bytes, message.is_compressed) = (compressed, true);
        }
        let end = message.bytes.len().min(message.sent + self.window.fragment_bytes());
        let is_last = end == message.bytes.len();
        self.write(lane, &message.bytes[message.sent..end], is_last, message.is_compressed);
        if is_last {
            self.queued_bytes -= end;
        } else {
            self.large_until = if lane.serves_a_client() { self.window.sent() } else { self.large_until };
            queue.push_front(Queued { sent: end, ..message });
        }
        self.lanes.extend((!queue.is_empty()).then_some((lane, queue)));
    }

    fn write(&mut self, lane: Lane, bytes: &[u8], is_last: bool, is_compressed: bool) {
        Tag::Data { lane, is_last, is_compressed }.write(bytes, &mut self.frames);
        if !lane.is_urgent() {
            self.window.on_sent(bytes.len());
        }
        if self.window.is_ping_due() {
            self.signal(Tag::Ping);
        }
    }
}

/// `None` if that saves less than a tenth.
fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).ok()?;
    encoder.finish().ok().filter(|compressed| compressed.len() < bytes.len() / 10 * 9)
}
