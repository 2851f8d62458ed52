//! One connection to a member, whatever it runs over: what goes out, what comes in, and whether it is still alive.

mod carrier;
mod frame;
mod inbox;
mod outbox;
#[cfg(test)]
mod tests;
mod window;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, oneshot};
use tokio_util::sync::CancellationToken;
use trawl_model::PeerId;

pub(super) use carrier::Incoming;
pub(super) use frame::Lane;
use frame::Tag;
use outbox::Outbox;
pub(super) use outbox::QUEUED_BYTES;
use window::Window;

use super::identity::short_id;
use super::session::Process;
use crate::util::lock;

/// How often [`Link::check`] must be called.
pub(super) const CHECK_PERIOD: Duration = Duration::from_millis(1500);
/// Checks from one ping to the next. Routers forget a mapping after 30 s at the soonest.
const PING_CHECKS: u32 = 14;
/// Callers that may await a pong at once.
const MAX_PINGERS: usize = 64;
/// libp2p drops any request for a circuit past the tenth that is under way on one connection.
const CIRCUIT_DIALS: usize = 8;

/// What a link runs over, the least preferred first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Path {
    /// A circuit through this member.
    Relayed(PeerId),
    Tcp,
    Quic,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkReport {
    pub(crate) is_open: bool,
    pub(crate) path: Path,
    pub(crate) round_trip: Duration,
}

/// What the handshake has shown.
pub(super) struct Remote {
    pub(super) key: libp2p::PeerId,
    pub(super) process: Process,
    pub(super) path: Path,
    /// `None` through a relay.
    pub(super) ip: Option<IpAddr>,
    pub(super) is_dialler: bool,
    pub(super) round_trip: Duration,
}

pub(super) struct Link {
    pub(super) peer: PeerId,
    pub(super) remote: Remote,
    pub(super) opened: Instant,
    /// Cancelling it hangs up.
    pub(super) ended: CancellationToken,
    /// Each of libp2p's streams on the connection, such as a circuit, holds a clone.
    pub(super) streams: Arc<()>,
    pub(super) circuit_dials: Semaphore,
    state: Mutex<State>,
}

struct State {
    outbox: Outbox,
    writer: Option<Waker>,
    closing: Closing,
    /// When a message last passed, either way.
    used: Instant,
    checks_until_ping: u32,
    /// Checks since something went out, if nothing has come in since.
    unanswered_checks: Option<u32>,
    /// Checks since a message came in, if nothing has gone out since.
    owed_checks: Option<u32>,
    /// Whether a message would be lost with the link.
    may_have_lost: bool,
    spill_bytes: u64,
    /// Each with the pongs that it still awaits.
    pingers: VecDeque<(usize, oneshot::Sender<Duration>)>,
}

#[derive(Clone, Copy, Default)]
struct Closing {
    is_wanted: bool,
    is_sent: bool,
    is_received: bool,
}

impl State {
    fn wake(&mut self) {
        self.owed_checks = None;
        self.writer.take().into_iter().for_each(Waker::wake);
    }

    fn ping(&mut self) {
        self.outbox.signal(Tag::Ping);
        self.checks_until_ping = PING_CHECKS;
        self.unanswered_checks.get_or_insert(0);
        self.wake();
    }
}

impl Link {
    pub(super) fn new(remote: Remote) -> Self {
        let window = Window::new(remote.round_trip, remote.ip.is_some_and(|ip| ip.is_loopback()));
        let state = State {
            outbox: Outbox::new(window),
            writer: None,
            closing: Closing::default(),
            used: Instant::now(),
            // The handshake may have been slowed by its own work.
            checks_until_ping: 1,
            unanswered_checks: None,
            owed_checks: None,
            may_have_lost: false,
            spill_bytes: 0,
            pingers: VecDeque::new(),
        };
        let (peer, ended, streams) = (short_id(&remote.key), CancellationToken::new(), Arc::default());
        let circuit_dials = Semaphore::new(CIRCUIT_DIALS);
        Self { peer, remote, opened: state.used, ended, streams, circuit_dials, state: Mutex::new(state) }
    }

    /// Queues a message, and says whether there was room.
    pub(super) fn send(&self, lane: Lane, bytes: &[u8]) -> bool {
        let mut state = lock(&self.state);
        if !state.outbox.has_room(bytes.len()) || state.closing.is_sent {
            return false;
        }
        state.outbox.push(lane, bytes);
        state.unanswered_checks.get_or_insert(0);
        (state.used, state.may_have_lost) = (Instant::now(), true);
        state.wake();
        true
    }

    /// Ends the link once both sides have delivered all that they have queued.
    pub(super) fn close(&self) {
        let mut state = lock(&self.state);
        state.closing.is_wanted = true;
        state.wake();
    }

    /// Has the other side show that it is still there.
    pub(super) fn suspect(&self) {
        let mut state = lock(&self.state);
        if state.outbox.window.unanswered_pings() == 0 {
            state.ping();
        }
    }

    /// Measures one round trip. `None` if the link ends first.
    pub(super) async fn ping(&self) -> Option<Duration> {
        let (reply, round_trip) = oneshot::channel();
        {
            let mut state = lock(&self.state);
            (state.pingers.len() < MAX_PINGERS).then(|| state.ping())?;
            let pongs = state.outbox.window.unanswered_pings();
            state.pingers.push_back((pongs, reply));
        }
        self.ended.run_until_cancelled(round_trip).await?.ok()
    }

    pub(super) fn round_trip(&self) -> Duration {
        lock(&self.state).outbox.window.round_trip()
    }

    pub(super) fn report(&self) -> LinkReport {
        LinkReport {
            is_open: !self.ended.is_cancelled(),
            path: self.remote.path,
            round_trip: self.round_trip(),
        }
    }

    pub(super) fn idle_time(&self) -> Duration {
        let state = lock(&self.state);
        if state.outbox.has_messages() { Duration::ZERO } else { state.used.elapsed() }
    }

    pub(super) fn is_suspect(&self) -> bool {
        let state = lock(&self.state);
        state.unanswered_checks.is_some() && state.outbox.window.unanswered_pings() > 0
    }

    pub(super) fn may_have_lost(&self) -> bool {
        lock(&self.state).may_have_lost
    }

    pub(super) fn carries_streams(&self) -> bool {
        Arc::strong_count(&self.streams) > 1
    }

    /// How much of spills has come in.
    pub(super) fn spill_bytes(&self) -> u64 {
        lock(&self.state).spill_bytes
    }

    /// Hangs up if the other side has owed a sign of life for `silence`. Checks are counted rather than time, so that a
    /// peer that was suspended does not hang up on waking.
    pub(super) fn check(&self, silence: Duration) {
        let state = &mut *lock(&self.state);
        state.checks_until_ping = state.checks_until_ping.saturating_sub(1);
        let window = &state.outbox.window;
        let is_outdated = window.is_queueing() && !state.outbox.has_messages();
        if window.unanswered_pings() == 0 && (is_outdated || state.checks_until_ping == 0) {
            state.ping();
        }
        if state.closing.is_wanted || state.outbox.window.unanswered_pings() > 0 {
            state.unanswered_checks.get_or_insert(0);
        }
        for checks in [&mut state.unanswered_checks, &mut state.owed_checks].into_iter().flatten() {
            *checks += 1;
        }
        if state.owed_checks > Some(1) {
            state.outbox.signal(Tag::Alive);
            state.wake();
        }
        if state.unanswered_checks.is_some_and(|checks| CHECK_PERIOD * checks >= silence) {
            self.ended.cancel();
        }
    }
}
