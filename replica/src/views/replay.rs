//! Steps through one owner's past weeks, sending what the real sender would have sent.

use std::collections::BTreeMap;

use trawl_model::WallTime;
use trawl_sql::{Projection, Size};

use super::{MAX_COPIES, Placement, Price, Side};
use crate::Metadata;
use crate::updates::{BINS_PER_DAY, BINS_PER_WEEK, REMEMBERED_BINS};

/// Successors that a replay follows.
pub(super) const MAX_MEMBERS: usize = 2 * MAX_COPIES as usize;

/// One owner's views of one placement, which its cap serves alike.
pub(super) struct Flow {
    placement: Placement,
    rows: f64,
    bytes: f64,
    /// What the changes of each remembered step come to.
    changes: Vec<f64>,
    /// Bytes written since the replay began.
    tip: f64,
    members: [Option<Held>; MAX_MEMBERS],
}

/// A holder's copy, in bytes.
#[derive(Clone, Copy)]
struct Held {
    lacks: f64,
    applied: f64,
}

/// One owner's past, oldest step first.
pub(super) struct Past {
    is_online: Vec<bool>,
    /// The same for its successors.
    members: Vec<Vec<bool>>,
    /// Where each replayed week begins, and after how many steps it repeats.
    weeks: Vec<usize>,
    pub(super) period: usize,
}

/// Central first.
pub(super) fn flows<'a>(
    views: impl Iterator<Item = ((&'a Projection, Size), Placement)>,
    metadata: &Metadata,
    today: WallTime,
    has_history: bool,
) -> Vec<Flow> {
    let mut flows = BTreeMap::new();
    for ((view, Size { rows, row_bytes }), placement) in views {
        let changes = vec![0.0; REMEMBERED_BINS];
        let empty =
            Flow { placement, rows: 0.0, bytes: 0.0, changes, tip: 0.0, members: [None; MAX_MEMBERS] };
        let flow = flows.entry(placement).or_insert(empty);
        (flow.rows, flow.bytes) = (flow.rows + rows, flow.bytes + rows * row_bytes);
        let share = (rows / metadata.rows(&view.table.name).unwrap_or(0).max(1) as f64).min(1.0);
        for (bytes, changes) in
            flow.changes.iter_mut().zip(metadata.changes(&view.table.name, today)).filter(|_| has_history)
        {
            *bytes += f64::from(changes) * share * row_bytes;
        }
    }
    flows.into_values().filter(|flow| flow.bytes > 0.0).collect()
}

impl Past {
    /// With less than a week, its whole days repeat. With less than a day, everyone is taken to be online and idle.
    pub(super) fn new(steps: usize, is_online: Vec<bool>, members: Vec<Vec<bool>>) -> Self {
        let period = (steps - steps % BINS_PER_DAY as usize).min(BINS_PER_WEEK);
        let weeks = (1..=(steps.min(REMEMBERED_BINS) / BINS_PER_WEEK).max(1))
            .map(|back| REMEMBERED_BINS - period.max(1) * back);
        Self { is_online, members, weeks: weeks.collect(), period }
    }

    pub(super) fn price(&self, mut flows: Vec<Flow>, cap: f64, is_brief: bool) -> Price {
        let (mut price, weight) = (Price::default(), 1.0 / self.weeks.len() as f64);
        let mut needed = 0.0;
        for flow in &flows {
            let side = price.side(flow.placement);
            [&mut side.bytes, &mut side.written, &mut side.available]
                .into_iter()
                .for_each(|series| series.resize(BINS_PER_WEEK, 0.0));
            // Formula for M in section 5.1.1, over the time in which the owner can send.
            let steps = || self.weeks.iter().flat_map(|start| *start..start + self.period);
            needed += steps().map(|at| flow.changes[at]).sum::<f64>();
            side.overloaded |=
                u32::from(needed > cap * steps().filter(|at| self.is_online[*at]).count() as f64);
        }
        for start in &self.weeks {
            flows.iter_mut().for_each(|flow| (flow.tip, flow.members) = (0.0, [None; MAX_MEMBERS]));
            for step in 0..BINS_PER_WEEK {
                let at = start + step % self.period.max(1);
                let is_online = self.period == 0 || self.is_online[at];
                let live = |placement: Placement| -> u32 {
                    let members =
                        self.members.iter().enumerate().filter(|(_, steps)| self.period == 0 || steps[at]);
                    if placement == Placement::Central {
                        1
                    } else {
                        members.fold(0, |set, (member, _)| set | 1 << member)
                    }
                };
                flows.iter_mut().for_each(|flow| flow.tip += flow.changes[at]);
                let mut credit = cap;
                for is_history in [false, true] {
                    for flow in &mut flows {
                        let (new, old) = flow.send(is_online, live(flow.placement), is_history, &mut credit);
                        let side = price.side(flow.placement);
                        side.bytes[step] += (new * weight) as f32;
                        (side.week_bytes, side.history_bytes) =
                            (side.week_bytes + new * weight, side.history_bytes + old * weight);
                    }
                }
                flows.iter().for_each(|flow| {
                    flow.count(price.side(flow.placement), step, is_online, live(flow.placement), weight)
                });
            }
        }
        for side in [&mut price.central, &mut price.replicated]
            .into_iter()
            .filter(|side| is_brief || side.written.iter().all(|rows| *rows == 0.0))
        {
            (side.bytes, side.written, side.available) = Default::default();
        }
        price
    }
}

/// The places of a set's bits, in order.
fn places(set: u32) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), |set| Some(set & set.wrapping_sub(1)))
        .take_while(|set| *set != 0)
        .map(|set| set.trailing_zeros() as usize)
}

impl Flow {
    /// How far the fullest whole copy among the `live` members has come.
    fn fullest(&self, live: u32) -> Option<f64> {
        places(live)
            .filter_map(|member| self.members[member])
            .filter(|held| held.lacks <= 0.0)
            .map(|held| held.applied)
            .reduce(f64::max)
    }

    /// Returns the bytes sent of rows written during the replay, and of older ones.
    fn send(&mut self, is_online: bool, live: u32, is_history: bool, credit: &mut f64) -> (f64, f64) {
        let copies = if let Placement::Replicated(copies) = self.placement { copies.into() } else { 1 };
        let Some(tip) = (if is_online { Some(self.tip) } else { self.fullest(live) }) else {
            return (0.0, 0.0);
        };
        let (mut new, mut old) = (0.0, 0.0);
        for member in places(live).take(copies) {
            if is_history && *credit > 0.0 {
                self.members[member].get_or_insert(Held { lacks: self.bytes + tip, applied: tip });
            }
            let Some(held) = &mut self.members[member] else { continue };
            let sent = if is_history { held.lacks } else { tip - held.applied }.clamp(0.0, *credit);
            let of_new = if is_history { sent.min(held.lacks - self.bytes).max(0.0) } else { sent };
            *(if is_history { &mut held.lacks } else { &mut held.applied }) +=
                if is_history { -sent } else { sent };
            (*credit, new, old) = (*credit - sent, new + of_new, old + sent - of_new);
        }
        (new, old)
    }

    fn count(&self, side: &mut Side, step: usize, is_online: bool, live: u32, weight: f64) {
        let (rows, fullest) = (|bytes: f64| bytes * self.rows / self.bytes * weight, self.fullest(live));
        let available = match self.placement {
            Placement::Central => {
                self.members[0].map_or(0.0, |held| held.applied - (held.lacks - self.bytes).max(0.0))
            }
            Placement::Replicated(_) if is_online => self.tip,
            Placement::Replicated(_) => fullest.unwrap_or(0.0),
        };
        side.written[step] += rows(self.tip) as f32;
        side.available[step] += rows(available) as f32;
        let (all, copied) =
            (rows(self.bytes + self.tip), fullest.map_or(0.0, |applied| rows(self.bytes + applied)));
        (side.rows, side.copied) = (side.rows + all, side.copied + copied);
        side.online += if is_online { all } else { 0.0 };
        side.answerable += if is_online { all } else { copied };
    }
}
