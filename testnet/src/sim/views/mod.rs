//! The experiment in section 6 of the paper on views: two weeks of history, a what-if question, and a third week with the view.
//!
//! The metadata, the estimate and the sending of copies are the daemon's code. Rows are counted rather than stored, and who is
//! offline is simply told to everyone.

mod third_week;
mod traces;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use trawl_model::{Affinity, Column, PeerId, Random, Table, Time, WallTime};
use trawl_replica::views::{Placement, PriceRequest, Prices, Upkeep};
use trawl_replica::{BIN_SECONDS, BINS_PER_WEEK, Liveness, MemberRing, Replicas, ReplicationConfig};
use trawl_sql::{Deadline, Projection, Schema, Size, TableStats, ViewId};

use super::machine::EPOCH;
use third_week::STEP_BINS;
use traces::{FIRST_HOUR, ROW_BYTES, Trace};

/// The paper's three.
const VIEWS: [&str; 3] = ["", " WHERE LocalPort < 1024", " WHERE App = 'SMB'"];
/// Its caps in kbit/s. `None` is no cap.
pub const CAPS: [Option<u32>; 4] = [None, Some(1000), Some(10), Some(1)];
const HISTORY_BINS: usize = 2 * BINS_PER_WEEK;
/// A peer must note that it is online more often than every two minutes.
const TICKS_PER_BIN: u64 = 3;
/// To save time, metadata is lost on the way until these last two days of the history.
const REPLICATED_BINS: usize = 576;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Configuration {
    /// From 1 to 3.
    pub view: usize,
    /// Zero for a central view.
    pub copies: u8,
    pub cap_kbps: Option<u32>,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub traces: &'static str,
    pub peers: usize,
    pub seed: u64,
    /// In the third week.
    pub offline_share: f64,
    /// The worst of the runs: the mean bandwidth's as a share of it, and the mean availability's as a difference.
    pub bandwidth_error: f64,
    pub availability_error: f64,
    pub runs: Vec<Run>,
}

#[derive(Debug, Serialize)]
pub struct Run {
    #[serde(flatten)]
    pub configuration: Configuration,
    pub predicted: Figures,
    pub measured: Figures,
    /// Of the week's new rows, had there been no view.
    pub availability_without: f64,
    /// The most that any peer sent in one step, over what its cap allows.
    pub cap_used: f64,
}

#[derive(Debug, Serialize)]
pub struct Figures {
    /// For new rows, from all peers together: the mean, and the 5th and 95th percentile.
    pub kbps: [f64; 3],
    /// The same for the share of new rows that is available.
    pub availability: [f64; 3],
    /// The mean share of all rows, old and new, that a query counts.
    pub answerable: f64,
    pub history_megabytes: f64,
}

/// The network as the history leaves it.
struct Fleet {
    /// Ascending.
    ids: Vec<PeerId>,
    traces: Vec<Trace>,
    liveness: Liveness,
    views: Vec<Arc<Projection>>,
}

pub fn run(
    peers: usize,
    seed: u64,
    configurations: &[Configuration],
    progress: impl Fn(&Run),
) -> Result<Report> {
    let mut random = Random::seed_from_u64(seed);
    let ids: Vec<PeerId> =
        (0..peers).map(|_| PeerId(random.next_u64() | 1)).collect::<BTreeSet<_>>().into_iter().collect();
    let traces = ids.iter().map(|_| Trace::draw(&mut random)).collect();
    let mut fleet = Fleet { ids, traces, liveness: Liveness::default(), views: define_views()? };
    fleet.liveness.set_ring(MemberRing::new(fleet.ids.iter().copied()));
    let replicas = fleet.live_through_history();
    let predictions: Vec<Figures> =
        configurations.iter().map(|configuration| fleet.predict(&replicas, *configuration)).collect();
    drop(replicas);
    let measure = |(configuration, predicted): (&Configuration, Figures)| {
        let run = third_week::run(&mut fleet, *configuration, predicted);
        progress(&run);
        run
    };
    let runs: Vec<Run> = configurations.iter().zip(predictions).map(measure).collect();
    let worst = |error: fn(&Figures, &Figures) -> f64| {
        runs.iter().map(|run| error(&run.predicted, &run.measured).abs()).fold(0.0, f64::max)
    };
    let third_week = HISTORY_BINS..HISTORY_BINS + BINS_PER_WEEK;
    let offline =
        fleet.traces.iter().map(|trace| third_week.clone().filter(|bin| !trace.is_online(*bin)).count());
    Ok(Report {
        traces: "synthetic",
        peers,
        seed,
        offline_share: offline.sum::<usize>() as f64 / (peers * BINS_PER_WEEK) as f64,
        bandwidth_error: worst(|predicted, measured| {
            (predicted.kbps[0] - measured.kbps[0]) / measured.kbps[0].max(1e-9)
        }),
        availability_error: worst(|predicted, measured| predicted.availability[0] - measured.availability[0]),
        runs,
    })
}

fn define_views() -> Result<Vec<Arc<Projection>>> {
    let numbers = ["Timestamp", "LocalIP", "RemoteIP", "LocalPort", "RemotePort", "Bytes"]
        .map(|name| Column::new(name, Affinity::Integer));
    let words = ["App", "Protocol", "Direction"].map(|name| Column::new(name, Affinity::Text));
    let tables = [Table { name: "Packet".to_owned(), columns: [&numbers[..], &words].concat() }];
    let (schema, budget) = (Schema::new([("any", &tables[..])]), Deadline::new(Duration::MAX));
    let define = |(number, filter)| {
        Projection::define(
            ViewId(number),
            &format!("v{number}"),
            &format!("SELECT * FROM Packet{filter}"),
            &schema,
            &budget,
        )
    };
    (1..).zip(VIEWS).map(|view| Ok(Arc::new(define(view)?))).collect()
}

fn calendar(bin: usize) -> WallTime {
    WallTime(EPOCH.0 + FIRST_HOUR as u64 * 3600 + bin as u64 * BIN_SECONDS)
}

fn clock(bin: usize) -> Time {
    Time::START + Duration::from_secs(bin as u64 * BIN_SECONDS)
}

/// The mean, and the 5th and 95th percentile.
fn summarize(mut series: Vec<f64>) -> [f64; 3] {
    series.sort_by(f64::total_cmp);
    let at =
        |percent: usize| series.get(series.len().saturating_sub(1) * percent / 100).copied().unwrap_or(0.0);
    [series.iter().sum::<f64>() / series.len().max(1) as f64, at(5), at(95)]
}

impl Configuration {
    /// In bytes a second.
    fn cap(self) -> u64 {
        self.cap_kbps.map_or(1 << 40, |kbps| u64::from(kbps) * 125)
    }
}

impl Fleet {
    /// Takes the place of the heartbeat round, and returns who is online.
    fn take_attendance(&mut self, bin: usize) -> Vec<usize> {
        let (online, offline): (Vec<usize>, Vec<usize>) =
            (0..self.ids.len()).partition(|peer| self.traces[*peer].is_online(bin));
        let attendance =
            self.liveness.absence_bitmap(&offline.into_iter().map(|peer| self.ids[peer]).collect());
        self.liveness.adopt(attendance, clock(bin), Duration::ZERO);
        online
    }

    fn live_through_history(&mut self) -> Vec<Replicas> {
        let mut peers: Vec<Replicas> =
            self.ids.iter().map(|id| Replicas::new(*id, 1, ReplicationConfig::default(), [])).collect();
        let mut mail = VecDeque::new();
        for bin in 0..HISTORY_BINS {
            for peer in self.take_attendance(bin) {
                let (totals, replicas) = (&self.traces[peer].totals, &mut peers[peer]);
                let (rows, before) =
                    (totals[bin][0], bin.checked_sub(1).map_or(0, |before| totals[before][0]));
                let table_stats = TableStats {
                    table: "Packet".to_owned(),
                    rows,
                    changes: Some(rows - before),
                    histograms: Vec::new(),
                };
                replicas.analyzed(calendar(bin), vec![table_stats]);
                for tick in 0..TICKS_PER_BIN {
                    replicas.tick(
                        &self.liveness,
                        WallTime(calendar(bin).0 + tick * BIN_SECONDS / TICKS_PER_BIN),
                        || true,
                    );
                }
                replicas.take_changes();
                let sent =
                    replicas.take_outbox().into_iter().filter(|_| bin + REPLICATED_BINS >= HISTORY_BINS);
                mail.extend(sent.map(|(to, message)| (self.ids[peer], to, message)));
            }
            while let Some((from, to, message)) = mail.pop_front() {
                let Ok(peer) = self.ids.binary_search(&to) else { continue };
                peers[peer].receive(from, message, &self.liveness);
                mail.extend(peers[peer].take_outbox().into_iter().map(|(next, message)| (to, next, message)));
            }
        }
        peers
    }

    fn predict(&self, peers: &[Replicas], configuration: Configuration) -> Figures {
        let (Configuration { view, copies, .. }, last) = (configuration, HISTORY_BINS - 1);
        let online = || self.traces.iter().enumerate().filter(|(_, trace)| trace.is_online(last));
        let profiles =
            online().filter(|_| peers.len() <= PriceRequest::MAX_PROFILES).flat_map(|(peer, _)| {
                PriceRequest::profiles_at(self.ids[peer], &peers[peer], &self.liveness, calendar(last))
            });
        let question = PriceRequest {
            profiles: profiles.collect(),
            views: vec![Arc::clone(&self.views[view - 1])],
            configurations: vec![vec![(
                0,
                if copies == 0 { Placement::Central } else { Placement::Replicated(copies) },
            )]],
            outbound_cap: Some(configuration.cap()),
            is_brief: false,
        };
        let mut prices = Prices::default();
        for (peer, trace) in online() {
            let size = Size { rows: trace.totals[last][view - 1] as f64, row_bytes: ROW_BYTES as f64 };
            prices.merge(question.answer(
                self.ids[peer],
                &peers[peer],
                &self.liveness,
                calendar(last),
                &[size],
                Upkeep::NONE,
            ));
        }
        let price = prices.each.pop().unwrap_or_default();
        let side = if copies == 0 { price.central } else { price.replicated };
        let in_steps = |series: Vec<f64>, unit: f64| {
            series.chunks(STEP_BINS).map(|bins| unit * bins.iter().sum::<f64>() / bins.len() as f64).collect()
        };
        Figures {
            kbps: summarize(in_steps(side.bandwidth(), 0.008)),
            availability: summarize(in_steps(side.availability().unwrap_or_default(), 1.0)),
            answerable: side.answerable().map_or(1.0, |(_, with)| with),
            history_megabytes: side.history_bytes / 1e6,
        }
    }
}
