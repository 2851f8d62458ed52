//! The week in which the view exists.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Rows, WallTime};
use trawl_replica::views::{Env, Message, Mode, View, ViewRateLimits, Views};
use trawl_replica::{BIN_SECONDS, BINS_PER_WEEK, MemberRing};
use trawl_sql::{Checkpoint, Page, Progress, ReplicaId, ReplicaOp, ReplicaOpResult, Span};

use super::traces::ROW_BYTES;
use super::{Configuration, Figures, Fleet, HISTORY_BINS, Run, calendar, clock, summarize};

/// Peers look at their files, and get their credit, every twenty minutes.
pub(super) const STEP_BINS: usize = 4;
const STEP: Duration = Duration::from_secs(STEP_BINS as u64 * BIN_SECONDS);
/// Always online, with no rows of its own. No other id is even.
const STORE: PeerId = PeerId(u64::MAX - 1);

struct Week<'a> {
    fleet: &'a Fleet,
    view: usize,
    /// The owners', and last the store's if there is one.
    peers: &'a mut [Views],
    ledger: &'a mut Ledger,
    bin: usize,
    mail: VecDeque<(PeerId, PeerId, Message)>,
}

/// Stands in for all peers' stores. Rows are only ever added, so a row's number says all about it.
#[derive(Default)]
struct Ledger {
    marks: BTreeMap<PeerId, Vec<Checkpoint>>,
    /// In this step: the bytes of new rows, and all bytes by sender.
    new_bytes: u64,
    sent: BTreeMap<PeerId, u64>,
    history_bytes: u64,
}

pub(super) fn run(fleet: &mut Fleet, configuration: Configuration, predicted: Figures) -> Run {
    let Configuration { view, copies, .. } = configuration;
    let mode = if copies == 0 { Mode::Central { store: STORE } } else { Mode::Replicated { copies } };
    let definition =
        Arc::new(View { projection: Arc::clone(&fleet.views[view - 1]), sql: String::new(), mode });
    let limits = |outbound_cap| ViewRateLimits {
        outbound_cap,
        inbound_cap: 1 << 40,
        period: STEP,
        heartbeat: 2 * STEP,
        page_bytes: 1 << 30,
    };
    let caps = fleet.ids.iter().map(|_| configuration.cap()).chain((copies == 0).then_some(1 << 40));
    let mut peers: Vec<Views> = caps.map(|cap| Views::new(limits(cap), [])).collect();
    fleet.liveness.set_ring(MemberRing::new(fleet.ids.iter().copied().chain((copies == 0).then_some(STORE))));
    let (mut ledger, mut kbps, mut shares, mut cap_used) =
        (Ledger::default(), Vec::new(), Vec::new(), 0.0_f64);
    for bin in (HISTORY_BINS - 1..HISTORY_BINS + BINS_PER_WEEK).step_by(STEP_BINS) {
        let online = fleet.take_attendance(bin);
        let mut week = Week {
            fleet,
            view: view - 1,
            peers: &mut peers,
            ledger: &mut ledger,
            bin,
            mail: VecDeque::new(),
        };
        if bin < HISTORY_BINS {
            // The peers have been running before there was a view.
            for peer in 0..week.peers.len() {
                week.act(peer, Views::tick);
                week.peers[peer].define([Arc::clone(&definition)]);
            }
            continue;
        }
        // An owner that has just returned or gone on writing comes before a manager's errands, as it would within seconds.
        online.iter().for_each(|peer| week.act(*peer, Views::on_changed));
        online
            .into_iter()
            .chain(fleet.ids.len()..week.peers.len())
            .for_each(|peer| week.act(peer, Views::tick));
        shares.push(week.shares(copies == 0));
        kbps.push(std::mem::take(&mut ledger.new_bytes) as f64 * 0.008 / STEP.as_secs_f64());
        let busiest = std::mem::take(&mut ledger.sent)
            .into_iter()
            .filter(|(peer, _)| *peer != STORE)
            .map(|(_, bytes)| bytes)
            .max();
        cap_used =
            cap_used.max(busiest.unwrap_or(0) as f64 / configuration.cap() as f64 / STEP.as_secs_f64());
    }
    let series =
        |at: usize| summarize(shares.iter().map(|shares| shares[at].0 / shares[at].1.max(1.0)).collect());
    let (counted, all) =
        shares.iter().fold((0.0, 0.0), |(counted, all), shares| (counted + shares[2].0, all + shares[2].1));
    let measured = Figures {
        kbps: summarize(kbps),
        availability: series(0),
        answerable: counted / f64::max(all, 1.0),
        history_megabytes: ledger.history_bytes as f64 / 1e6,
    };
    Run { configuration, predicted, measured, availability_without: series(1)[0], cap_used }
}

impl Week<'_> {
    fn id(&self, peer: usize) -> PeerId {
        self.fleet.ids.get(peer).copied().unwrap_or(STORE)
    }

    fn number(&self, id: PeerId) -> usize {
        self.fleet.ids.binary_search(&id).unwrap_or(self.fleet.ids.len())
    }

    /// The number of the owner's last row by then. One is the mark of an empty table.
    fn tip(&self, owner: usize, bin: usize) -> u64 {
        1 + self.fleet.traces[owner].totals[bin][self.view]
    }

    /// Has a peer do something, and lets all that follows from it happen.
    fn act(&mut self, peer: usize, act: fn(&mut Views, &Env<'_>)) {
        self.with_env(peer, act);
        while let Some((from, to, message)) = self.mail.pop_front() {
            self.count(from, &message);
            if !self.fleet.liveness.is_offline(to) {
                self.with_env(self.number(to), |views, env| views.receive(env, from, message));
            }
        }
    }

    fn with_env(&mut self, peer: usize, act: impl FnOnce(&mut Views, &Env<'_>)) {
        let (me, sharer) = (self.id(peer), |owner, _: &str| (owner != STORE).then_some(""));
        let env = Env {
            me,
            now: clock(self.bin),
            today: calendar(self.bin),
            liveness: &self.fleet.liveness,
            catalog: 0,
            sharer: &sharer,
            is_dialable: &|_| true,
            may_copy: &|_, _, _| true,
            allowance: Duration::ZERO,
        };
        act(&mut self.peers[peer], &env);
        while let ops @ [_, ..] = &mut self.peers[peer].take_ops()[..] {
            for (id, op) in ops {
                let done = self.carry_out(*id, op, self.peers[peer].progress(*id));
                self.peers[peer].on_done(&env, *id, done, Duration::ZERO);
            }
        }
        self.mail.extend(self.peers[peer].take_outbox().into_iter().map(|(to, message)| (me, to, message)));
    }

    fn carry_out(&mut self, id: ReplicaId, op: &ReplicaOp, held: Option<Progress>) -> ReplicaOpResult {
        let at = |span: Span, mark: Checkpoint| {
            Some(Progress { span, checkpoint: mark, rows: mark.number.saturating_sub(span.low_watermark) })
        };
        ReplicaOpResult::Holds(Ok(match (op, held) {
            (ReplicaOp::Record(_, as_of), _) => {
                let number = self.tip(self.number(id.owner), self.bin);
                let mark = Checkpoint { number, digest: number, as_of: *as_of };
                self.ledger.marks.entry(id.owner).or_default().push(mark);
                at(Span { epoch: WallTime(0), low_watermark: 0, applied: number }, mark)
            }
            (ReplicaOp::Pack { from, room }, _) => {
                let own = held.ok_or(trawl_sql::Error::Busy);
                return ReplicaOpResult::Packed(own.map(|own| {
                    self.pack(id.owner, own.checkpoint, *from, (*room as u64 / ROW_BYTES).max(1))
                }));
            }
            (ReplicaOp::Apply(_, page), _) => {
                page.checkpoint.or(held.map(|held| held.checkpoint)).and_then(|mark| at(page.to, mark))
            }
            (ReplicaOp::Date(_), held) => held,
            (ReplicaOp::Drop, _) => None,
        }))
    }

    /// As the real store does.
    fn pack(&self, owner: PeerId, own: Checkpoint, from: Option<Span>, rows: u64) -> Page {
        let start =
            from.unwrap_or(Span { epoch: WallTime(0), low_watermark: own.number, applied: own.number });
        let (to, mark) = if start.applied < own.number {
            let (marks, most) = (&self.ledger.marks[&owner], own.number.min(start.applied + rows));
            let mark = marks[..marks.partition_point(|mark| mark.number <= most)]
                .last()
                .filter(|mark| mark.number > start.applied);
            (Span { applied: mark.map_or(most, |mark| mark.number), ..start }, mark.copied())
        } else {
            (Span { low_watermark: start.low_watermark.saturating_sub(rows), ..start }, Some(own))
        };
        let bytes =
            ((to.applied - start.applied + start.low_watermark - to.low_watermark) * ROW_BYTES) as u32;
        Page { from, is_correction: false, to, checkpoint: mark, changes: Rows::default(), bytes }
    }

    fn count(&mut self, from: PeerId, message: &Message) {
        *self.ledger.sent.entry(from).or_default() += message.bytes();
        let Some(Page { from, to, bytes, .. }) = message.page() else { return };
        let last_old = self.tip(self.number(message.copy().owner), HISTORY_BINS - 1);
        let old =
            from.map_or(to.applied, |from| from.low_watermark).min(last_old).saturating_sub(to.low_watermark)
                * ROW_BYTES;
        self.ledger.history_bytes += old;
        self.ledger.new_bytes += u64::from(*bytes) - old;
    }

    /// Each as a part and its whole: the new rows that are available, those of online owners, and all rows that a query counts.
    fn shares(&self, is_central: bool) -> [(f64, f64); 3] {
        let (mut shares, view, liveness) =
            ([(0.0, 0.0); 3], self.fleet.views[self.view].id, &self.fleet.liveness);
        for (peer, &owner) in self.fleet.ids.iter().enumerate() {
            let (tip, last_old, is_online) =
                (self.tip(peer, self.bin), self.tip(peer, HISTORY_BINS - 1), !liveness.is_offline(owner));
            let held = |holder: PeerId| self.peers[self.number(holder)].progress(ReplicaId { view, owner });
            let holders = liveness.ranked_after(owner).take(if is_central {
                0
            } else {
                trawl_replica::views::MAX_COPIES.into()
            });
            let whole =
                holders.chain(is_central.then_some(STORE)).filter_map(held).filter(Progress::is_whole);
            let counted =
                if is_online { tip } else { whole.map(|copy| copy.checkpoint.number).max().unwrap_or(0) };
            let available = if is_central {
                held(STORE).map_or(0, |copy| {
                    copy.checkpoint.number.saturating_sub(copy.span.low_watermark.max(last_old))
                })
            } else {
                counted.saturating_sub(last_old)
            };
            let parts = [
                (available, tip - last_old),
                (if is_online { tip - last_old } else { 0 }, tip - last_old),
                (counted, tip),
            ];
            shares
                .iter_mut()
                .zip(parts)
                .for_each(|(sum, (part, all))| *sum = (sum.0 + part as f64, sum.1 + all as f64));
        }
        shares
    }
}
