//! How much may be on its way over one link.
//!
//! TCP and QUIC fill every buffer on the path, a relay's too, and a heartbeat would wait behind all of it. So the sender
//! keeps only as much unacknowledged as leaves the round trip near its least, as in RFC 6817 (LEDBAT).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::frame::MAX_FRAME_BYTES;

const LEAST_BYTES: u64 = 8 << 10;
/// A second at 256 kbit/s.
const FIRST_BYTES: u64 = 32 << 10;
const MOST_BYTES: u64 = 8 << 20;
/// With half the least round trip, the queueing up to which the window grows. Past twice that it shrinks.
const TARGET_DELAY: Duration = Duration::from_millis(100);
/// Pings in each window's worth of bytes.
const PINGS: u64 = 4;
/// In bytes a second. Above it, compressing takes longer than it saves.
const FAST: f64 = 10e6;

pub(super) struct Window {
    size: u64,
    /// Until then it doubles with each round trip, and afterwards grows by a quarter.
    has_shrunk: bool,
    sent: u64,
    acknowledged: u64,
    /// What had been sent by the last ping.
    pinged: u64,
    /// Those not yet answered.
    pings: VecDeque<Ping>,
    least_round_trip: Duration,
    /// The latest round trips, the newest first.
    samples: [Duration; 3],
}

struct Ping {
    at: Instant,
    sent: u64,
    /// Only a window that is in use has shown that it could be larger.
    was_half_full: bool,
}

impl Window {
    /// Within one machine there is no queue to fill.
    pub(super) fn new(round_trip: Duration, is_local: bool) -> Self {
        Self {
            size: if is_local { MOST_BYTES } else { FIRST_BYTES },
            has_shrunk: false,
            sent: 0,
            acknowledged: 0,
            pinged: 0,
            pings: VecDeque::new(),
            least_round_trip: round_trip,
            samples: [round_trip; 3],
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.sent - self.acknowledged < self.size
    }

    /// Small until the link has shown some speed, since only a whole fragment is a sign of life.
    pub(super) fn fragment_bytes(&self) -> usize {
        let size = if self.size > FIRST_BYTES { self.size } else { LEAST_BYTES };
        MAX_FRAME_BYTES.min((size / PINGS) as usize)
    }

    pub(super) fn is_slow(&self) -> bool {
        (self.size as f64) < FAST * self.round_trip().as_secs_f64()
    }

    /// With any lasting queue, but without one retransmission or pause.
    pub(super) fn round_trip(&self) -> Duration {
        self.samples.into_iter().min().unwrap_or_default()
    }

    /// Whether the round trip was last measured behind a queue.
    pub(super) fn is_queueing(&self) -> bool {
        self.round_trip() > self.least_round_trip + self.target_delay()
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent
    }

    pub(super) fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    pub(super) fn unanswered_pings(&self) -> usize {
        self.pings.len()
    }

    pub(super) fn on_sent(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }

    pub(super) fn is_ping_due(&self) -> bool {
        self.sent - self.pinged >= self.size / PINGS
    }

    pub(super) fn on_ping(&mut self, now: Instant) {
        let was_half_full = 2 * (self.sent - self.acknowledged) >= self.size;
        self.pings.push_back(Ping { at: now, sent: self.sent, was_half_full });
        self.pinged = self.sent;
    }

    /// Returns the round trip, unless no ping was out.
    pub(super) fn on_pong(&mut self, now: Instant) -> Option<Duration> {
        let ping = self.pings.pop_front()?;
        let (sample, bytes) = (now.duration_since(ping.at), ping.sent - self.acknowledged);
        self.acknowledged = ping.sent;
        self.samples = [sample, self.samples[0], self.samples[1]];
        self.least_round_trip = self.least_round_trip.min(sample);
        let delay = sample - self.least_round_trip;
        if bytes == 0 {
            // The path may have grown longer for good.
            self.least_round_trip += (self.round_trip() - self.least_round_trip) / 8;
        } else if delay > 2 * self.target_delay() {
            (self.size, self.has_shrunk) = (self.size.saturating_sub(bytes / 2).max(LEAST_BYTES), true);
        } else if delay < self.target_delay() && ping.was_half_full {
            self.size = (self.size + if self.has_shrunk { bytes / 4 } else { bytes }).min(MOST_BYTES);
        }
        Some(sample)
    }

    fn target_delay(&self) -> Duration {
        TARGET_DELAY + self.least_round_trip / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for a simulated minute. Returns the share of the rate that it got, and the round trip at the end.
    fn saturate(bytes_a_second: f64, distance: Duration) -> (f64, Duration) {
        let start = Instant::now();
        let (mut window, mut now, mut drained, mut pongs) =
            (Window::new(distance, false), start, start, VecDeque::new());
        while now < start + Duration::from_secs(60) {
            while window.has_room() {
                let bytes = window.fragment_bytes();
                drained = drained.max(now) + Duration::from_secs_f64(bytes as f64 / bytes_a_second);
                window.on_sent(bytes);
                if window.is_ping_due() {
                    window.on_ping(now);
                    pongs.push_back(drained + distance);
                }
            }
            now = pongs.pop_front().unwrap();
            window.on_pong(now);
        }
        (window.acknowledged as f64 / (60.0 * bytes_a_second), window.round_trip())
    }

    #[test]
    fn a_transfer_fills_its_link_but_not_the_queues() {
        for (rate, distance) in [(32e3, 1), (32e3, 100), (32e3, 1200), (1e6, 600), (12e6, 20)] {
            let distance = Duration::from_millis(distance);
            let (share, round_trip) = saturate(rate, distance);
            assert!(share > 0.8, "{share} of {rate} at {distance:?}");
            assert!(round_trip < 2 * distance + Duration::from_millis(400), "{round_trip:?} at {distance:?}");
        }
    }

    #[test]
    fn a_trickle_does_not_open_the_window() {
        let (mut window, now) = (Window::new(Duration::from_millis(50), false), Instant::now());
        for _ in 0..1000 {
            window.on_sent(FIRST_BYTES as usize / 4);
            window.on_ping(now);
            window.on_pong(now + Duration::from_millis(50));
        }
        assert_eq!((window.size, window.on_pong(now)), (FIRST_BYTES, None));
    }
}
