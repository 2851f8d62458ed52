//! The open links: one for each peer, made when there is something to send, and closed when idle or over the budget.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::DuplexStream;
use tokio::sync::oneshot;
use tracing::debug;
use trawl_model::PeerId;
use trawl_node::{Input, link_budget};

use super::Net;
use super::link::{Incoming, Lane, Link, LinkReport, Path, QUEUED_BYTES, Remote};
use super::session::Session;
use crate::util::{Owned, beat, lock, spawn};

/// [`CHECK_PERIOD`](super::link::CHECK_PERIOD) in beats.
const CHECK_BEATS: u32 = 2;
/// A link is kept idle for so many of its round trips, since a distant one takes long to make again.
const IDLE_ROUND_TRIPS: u32 = 3000;
const IDLE: std::ops::RangeInclusive<Duration> = Duration::from_secs(12)..=Duration::from_secs(600);
/// Not even the budget closes a link that has been used this recently.
const BUSY: Duration = Duration::from_millis(200);
const MAX_REPORTS: usize = 16 * 1024;

/// What was tried, a line each.
pub(super) type Tried = Vec<String>;

#[derive(Default)]
pub(super) struct Table {
    /// Messages go on these.
    open: HashMap<PeerId, Arc<Link>>,
    /// Those that are delivering their last messages.
    closing: Vec<Arc<Link>>,
    /// Only for peers without an open link.
    dials: HashMap<PeerId, Dial>,
    /// Of each peer's last link.
    reports: HashMap<PeerId, LinkReport>,
    /// The longest round trip of a direct link, when there last was any.
    distance: Duration,
}

struct Dial {
    messages: Vec<(Lane, Vec<u8>)>,
    bytes: usize,
    waiters: Vec<oneshot::Sender<Result<Arc<Link>, Tried>>>,
    _task: Owned<()>,
}

impl Table {
    /// Says whether the link was its peer's open one.
    fn remove(&mut self, link: &Arc<Link>) -> bool {
        let was_open = self.open.get(&link.peer).is_some_and(|open| Arc::ptr_eq(open, link));
        if was_open {
            self.open.remove(&link.peer);
            if self.reports.len() >= MAX_REPORTS {
                self.reports.clear();
            }
            self.reports.insert(link.peer, LinkReport { is_open: false, ..link.report() });
        }
        was_open
    }

    fn close(&mut self, link: Arc<Link>) {
        link.close();
        self.closing.push(link);
    }
}

impl Net {
    pub(crate) fn connections(&self) -> usize {
        lock(&self.table).open.len()
    }

    /// Of the open link, or else of the last one.
    pub(crate) fn link_report(&self, peer: PeerId) -> Option<LinkReport> {
        let table = lock(&self.table);
        table.open.get(&peer).map(|link| link.report()).or(table.reports.get(&peer).copied())
    }

    /// Dials if need be, and measures a round trip afresh.
    pub(crate) async fn ping(self: &Arc<Self>, peer: PeerId) -> Result<LinkReport, Tried> {
        // A link that was dead already, or is just being replaced, says nothing about the peer.
        for _ in 0..2 {
            let link = self.link_to(peer).await?;
            if let Some(round_trip) = link.ping().await {
                return Ok(LinkReport { round_trip, ..link.report() });
            }
        }
        Err(vec![
            "it accepts a connection, but does not answer on it; check the load on its machine".to_owned(),
        ])
    }

    /// Opens a link in the background, if there is none.
    pub(crate) fn open(self: &Arc<Self>, peer: PeerId) {
        let table = &mut *lock(&self.table);
        if !table.open.contains_key(&peer) {
            self.dial_for(table, peer);
        }
    }

    /// Ends every link at once. QUIC has no kernel to tell the other side when the process is gone.
    pub(crate) fn hang_up(&self) -> bool {
        let table = lock(&self.table);
        table.open.values().chain(&table.closing).for_each(|link| link.ended.cancel());
        table.open.values().any(|link| link.remote.path == Path::Quic)
    }

    pub(super) fn link(&self, peer: PeerId) -> Option<Arc<Link>> {
        lock(&self.table).open.get(&peer).cloned()
    }

    pub(super) fn distance(&self) -> Duration {
        lock(&self.table).distance
    }

    pub(super) fn send_on(self: &Arc<Self>, to: PeerId, lane: Lane, bytes: &[u8]) -> bool {
        let table = &mut *lock(&self.table);
        let has_room = match table.open.get(&to) {
            Some(link) => link.send(lane, bytes),
            None => {
                let dial = self.dial_for(table, to);
                let has_room = dial.bytes + bytes.len() <= QUEUED_BYTES;
                if has_room {
                    dial.bytes += bytes.len();
                    dial.messages.push((lane, bytes.to_vec()));
                }
                has_room
            }
        };
        self.counters.sent_bytes.add(if has_room { bytes.len() } else { 0 });
        has_room
    }

    pub(super) async fn link_to(self: &Arc<Self>, peer: PeerId) -> Result<Arc<Link>, Tried> {
        let (waiter, outcome) = oneshot::channel();
        {
            let table = &mut *lock(&self.table);
            if let Some(link) = table.open.get(&peer) {
                return Ok(Arc::clone(link));
            }
            self.dial_for(table, peer).waiters.push(waiter);
        }
        outcome.await.unwrap_or_else(|_| Err(Vec::new()))
    }

    fn dial_for<'t>(self: &Arc<Self>, table: &'t mut Table, peer: PeerId) -> &'t mut Dial {
        table.dials.entry(peer).or_insert_with(|| {
            let net = Arc::clone(self);
            let task = spawn(async move {
                let failures = net.connect(peer).await;
                net.on_dial_failed(
                    peer,
                    failures.iter().map(|(at, error)| format!("{at}: {error}")).collect(),
                );
            });
            Dial { messages: Vec::new(), bytes: 0, waiters: Vec::new(), _task: Owned(task) }
        })
    }

    fn on_dial_failed(&self, peer: PeerId, tried: Tried) {
        let Some(dial) = lock(&self.table).dials.remove(&peer) else { return };
        debug!(%peer, "unreachable: {}", tried.join("; "));
        dial.waiters.into_iter().for_each(|waiter| drop(waiter.send(Err(tried.clone()))));
        self.calls.fail(peer, super::CallError::Unreachable);
        self.host.upgrade().into_iter().for_each(|host| host.on_unreachable(peer, &tried));
    }

    /// Whether a dial that `began` then has been overtaken by a link that is at least as good.
    pub(super) fn is_overtaken(&self, peer: PeerId, began: Instant, path: Path) -> bool {
        self.link(peer).is_some_and(|link| link.opened > began && rank(link.remote.path) >= rank(path))
    }

    /// Starts a link on a new connection. If the peer has one already, the lesser of the two is closed.
    pub(super) fn adopt(self: &Arc<Self>, session: Session, tunnel: Option<DuplexStream>) -> Arc<Link> {
        let (link, recent) = (Arc::new(Link::new(session.remote)), self.handshake_timeout());
        {
            let table = &mut *lock(&self.table);
            let rival = table.open.get(&link.peer).filter(|rival| rival.opened.elapsed() < recent);
            if let Some(rival) =
                rival.filter(|rival| prevails(self.me < link.peer, &rival.remote, &link.remote))
            {
                rival.suspect();
                table.close(Arc::clone(&link));
            } else if let Some(replaced) = table.open.insert(link.peer, Arc::clone(&link)) {
                table.close(replaced);
            }
            if let Some(dial) = table.dials.remove(&link.peer) {
                dial.messages.iter().for_each(|(lane, bytes)| _ = link.send(*lane, bytes));
                dial.waiters.into_iter().for_each(|waiter| drop(waiter.send(Ok(Arc::clone(&link)))));
            }
            table.distance = table.distance.max(link.remote.ip.map_or(Duration::ZERO, |_| link.round_trip()));
        }
        spawn(Arc::clone(self).run(Arc::clone(&link), session.channel, tunnel));
        link
    }

    async fn run(
        self: Arc<Self>,
        link: Arc<Link>,
        channel: super::session::Channel,
        tunnel: Option<DuplexStream>,
    ) {
        let (peer, net, carried) = (link.peer, Arc::clone(&self), Arc::clone(&link));
        debug!(%peer, path = ?link.remote.path, "link opened");
        self.report(peer);
        self.close_surplus(false);
        let result = link.run(channel, tunnel, move |incoming| net.on_incoming(&carried, incoming)).await;
        debug!(%peer, path = ?link.remote.path, ?result, "link closed");
        let was_open = {
            let mut table = lock(&self.table);
            table.closing.retain(|other| !Arc::ptr_eq(other, &link));
            table.remove(&link)
        };
        if was_open {
            self.report(peer);
        }
        if result.is_ok() {
            // The older process has just answered, so it has not been restarted.
            if self.link(peer).is_some_and(|open| link.remote.process.is_older_than(&open.remote.process)) {
                self.report_duplicate(&link);
            }
            return;
        }
        self.calls.fail(peer, super::CallError::Broken);
        if was_open || link.may_have_lost() {
            if let Path::Relayed(relay) = link.remote.path {
                self.link(relay).iter().for_each(|link| link.suspect());
            }
            self.on_broken();
            self.input(Input::Disconnected(peer));
        }
    }

    fn on_incoming(self: &Arc<Self>, link: &Arc<Link>, incoming: Incoming) {
        match incoming {
            Incoming::Message(lane, bytes) => {
                self.counters.received_bytes.add(bytes.len());
                if lane.is_for_node() {
                    self.input(Input::Message { from: link.peer, bytes });
                } else {
                    self.on_call_message(link, bytes);
                }
            }
            Incoming::Progress => self.input(Input::Progress(link.peer)),
            Incoming::RoundTrip => self.report(link.peer),
            Incoming::Close => self.retire(link),
        }
    }

    fn report(&self, peer: PeerId) {
        self.input(Input::Link { peer, round_trip: self.link(peer).map(|link| link.round_trip()) });
    }

    fn retire(&self, link: &Arc<Link>) {
        let mut table = lock(&self.table);
        if table.remove(link) {
            table.close(Arc::clone(link));
            drop(table);
            self.report(link.peer);
        }
    }

    /// How long a link may owe a sign of life. Only over TCP, and past no router, does a dead peer's machine say so.
    fn allowed_silence(&self, link: &Link) -> Duration {
        Duration::from_secs(if self.fails_silently(link) { 5 } else { 11 }) + 4 * link.round_trip()
    }

    pub(super) fn fails_silently(&self, link: &Link) -> bool {
        link.remote.path != Path::Tcp || !self.is_dialable()
    }

    pub(super) async fn watch_links(self: Arc<Self>) {
        loop {
            beat::every(CHECK_BEATS).await;
            let links: Vec<Arc<Link>> = {
                let table = &mut *lock(&self.table);
                let direct = table.open.values().filter(|link| link.remote.ip.is_some());
                table.distance = direct.map(|link| link.round_trip()).max().unwrap_or(table.distance);
                table.open.values().chain(&table.closing).cloned().collect()
            };
            links.iter().for_each(|link| link.check(self.allowed_silence(link)));
            // It gets one period to read why.
            for link in links.iter().filter(|link| self.is_shut_out(link.peer)) {
                if self.link(link.peer).is_some_and(|open| Arc::ptr_eq(&open, link)) {
                    self.retire(link);
                } else {
                    link.ended.cancel();
                }
            }
            self.close_surplus(true);
        }
    }

    /// Closes the least recently used links while there are more than the budget, and `with_idle` all that have long been idle.
    fn close_surplus(&self, with_idle: bool) {
        let Some(budget) = self.inspect(|node| link_budget(node.catalog().len())) else { return };
        if !with_idle && self.connections() <= budget {
            return;
        }
        let mut links: Vec<_> =
            lock(&self.table).open.values().map(|link| (link.idle_time(), Arc::clone(link))).collect();
        // A relay must have a link to each of its guests, however many those are.
        links.retain(|(_, link)| !self.has_reservation_with(link.peer) && !link.carries_streams());
        let mut surplus = links.len().saturating_sub(budget);
        links.sort_by_key(|(idle, _)| std::cmp::Reverse(*idle));
        for (idle, link) in links {
            let is_unused = idle > (IDLE_ROUND_TRIPS * link.round_trip()).clamp(*IDLE.start(), *IDLE.end());
            if (is_unused || (surplus > 0 && idle > BUSY))
                && self.inspect(|node| node.needs_link(link.peer)) == Some(false)
            {
                surplus = surplus.saturating_sub(1);
                self.retire(&link);
            }
        }
    }
}

fn rank(path: Path) -> Path {
    if let Path::Relayed(_) = path { Path::Relayed(PeerId(0)) } else { path }
}

/// Of two links that were made at about the same time, whether the earlier stays. Both ends come to the same choice.
fn prevails(has_lower_id: bool, earlier: &Remote, later: &Remote) -> bool {
    let merit = |remote: &Remote| (rank(remote.path), remote.is_dialler != has_lower_id);
    earlier.process.instance == later.process.instance && merit(earlier) > merit(later)
}
