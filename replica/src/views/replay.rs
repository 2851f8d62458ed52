//! Steps through one owner's past weeks, sending what the real sender would have sent.

use std::collections::BTreeMap;

use trawl_model::WallTime;
use trawl_sql::{Projection, Size};

use super::sending::RELAY_SLOWNESS;
use super::{MAX_COPIES, Placement, Price, Side, Upkeep};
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
    /// Upkeep for each replica: the bytes of heartbeats in any step, and of pages' headers in each.
    heartbeats: f64,
    headers: Vec<f64>,
    /// Bytes written since the replay began.
    tip: f64,
    members: [Option<Held>; MAX_MEMBERS],
}

/// A replica's copy, in bytes.
#[derive(Clone, Copy)]
struct Held {
    lacks: f64,
    applied: f64,
}

/// In the order in which the cap serves them. Headers come last, since a sender that is short of credit sends fewer, fuller pages.
#[derive(Clone, Copy)]
enum Traffic {
    Heartbeats,
    Changes,
    History,
    Headers,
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
    upkeep: impl Fn(Placement) -> Upkeep,
) -> Vec<Flow> {
    let mut flows = BTreeMap::new();
    for ((view, Size { rows, row_bytes }), placement) in views {
        let table_rows = metadata.rows(&view.table.name);
        // An owner that shares the table sends heartbeats even if none of its rows is in the view.
        if table_rows.is_none() && rows == 0.0 {
            continue;
        }
        let (flow, upkeep) =
            (flows.entry(placement).or_insert_with(|| Flow::new(placement)), upkeep(placement));
        flow.heartbeats += upkeep.heartbeat_bytes();
        (flow.rows, flow.bytes) = (flow.rows + rows, flow.bytes + rows * row_bytes);
        let fraction = (rows / table_rows.unwrap_or(0).max(1) as f64).min(1.0);
        let steps = flow.changes.iter_mut().zip(&mut flow.headers).filter(|_| has_history);
        for ((bytes, headers), changes) in steps.zip(metadata.changes(&view.table.name, today)) {
            *bytes += f64::from(changes) * fraction * row_bytes;
            *headers += upkeep.header_bytes(f64::from(changes) * fraction);
        }
    }
    flows.into_values().collect()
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
            let online = steps().filter(|at| self.is_online[*at]).count() as f64;
            let replicas = flow.links(true, self.live(flow.placement, None));
            needed += steps().map(|at| flow.changes[at]).sum::<f64>()
                + online * replicas * flow.heartbeats * flow.own_fraction();
            side.overloaded |= u32::from(needed > cap * online);
        }
        for start in &self.weeks {
            flows.iter_mut().for_each(|flow| (flow.tip, flow.members) = (0.0, [None; MAX_MEMBERS]));
            for step in 0..BINS_PER_WEEK {
                let at = start + step % self.period.max(1);
                let is_online = self.period == 0 || self.is_online[at];
                let live = |placement| self.live(placement, (self.period > 0).then_some(at));
                flows.iter_mut().for_each(|flow| flow.tip += flow.changes[at]);
                let mut credit = cap;
                for traffic in [Traffic::Heartbeats, Traffic::Changes, Traffic::History, Traffic::Headers] {
                    for flow in &mut flows {
                        let live = live(flow.placement);
                        let (new, old) = match traffic {
                            Traffic::Heartbeats => {
                                (flow.keep_up(is_online, live, flow.heartbeats, &mut credit), 0.0)
                            }
                            Traffic::Changes => flow.send(is_online, live, false, &mut credit),
                            Traffic::History => flow.send(is_online, live, true, &mut credit),
                            Traffic::Headers => {
                                (flow.keep_up(is_online, live, flow.headers[at], &mut credit), 0.0)
                            }
                        };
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
        let is_unwanted = |series: &[f32]| is_brief || series.iter().all(|value| *value == 0.0);
        for side in [&mut price.central, &mut price.replicated] {
            if is_unwanted(&side.written) {
                (side.written, side.available) = Default::default();
            }
            if is_unwanted(&side.bytes) {
                side.bytes = Vec::new();
            }
        }
        price
    }

    /// The set of possible replicas that are online in a step, or else all of them.
    fn live(&self, placement: Placement, at: Option<usize>) -> u32 {
        if placement == Placement::Central {
            return 1;
        }
        let members = self.members.iter().enumerate().filter(|(_, steps)| at.is_none_or(|at| steps[at]));
        members.fold(0, |set, (member, _)| set | 1 << member)
    }
}

/// The places of a set's bits, in order.
fn places(set: u32) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(set), |set| Some(set & set.wrapping_sub(1)))
        .take_while(|set| *set != 0)
        .map(|set| set.trailing_zeros() as usize)
}

impl Flow {
    fn new(placement: Placement) -> Self {
        let (changes, headers) = (vec![0.0; REMEMBERED_BINS], vec![0.0; REMEMBERED_BINS]);
        let members = [None; MAX_MEMBERS];
        Self { placement, rows: 0.0, bytes: 0.0, changes, heartbeats: 0.0, headers, tip: 0.0, members }
    }

    fn copies(&self) -> usize {
        if let Placement::Replicated(copies) = self.placement { copies.into() } else { 1 }
    }

    /// The part of the upkeep that the owner's cap pays for. A store pays for its replies, while a replica's owner also replies
    /// to as many others as it sends to.
    fn own_fraction(&self) -> f64 {
        if self.placement == Placement::Central { 0.5 } else { 1.0 }
    }

    /// The pairs of peers that exchange heartbeats, each counted by how often it does.
    fn links(&self, is_online: bool, live: u32) -> f64 {
        let targets = places(live).take(self.copies()).count();
        if is_online {
            return targets as f64;
        }
        if self.placement == Placement::Central || self.fullest(live).is_none() {
            return 0.0;
        }
        // The manager checks on the other targets, and every other replica on the manager.
        let is_whole = |member: &usize| self.members[*member].is_some_and(|held| held.lacks <= 0.0);
        let replicas = places(live).skip(1).filter(is_whole).count();
        (targets.saturating_sub(1) + replicas) as f64 / f64::from(RELAY_SLOWNESS)
    }

    /// Sends `bytes` of upkeep over each link, as far as the credit goes. Returns the sum.
    fn keep_up(&self, is_online: bool, live: u32, bytes: f64, credit: &mut f64) -> f64 {
        if bytes == 0.0 {
            return 0.0;
        }
        let paid = (bytes * self.links(is_online, live) * self.own_fraction()).min(*credit);
        *credit -= paid;
        paid / self.own_fraction()
    }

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
        let Some(tip) = (if is_online { Some(self.tip) } else { self.fullest(live) }) else {
            return (0.0, 0.0);
        };
        let (mut new, mut old) = (0.0, 0.0);
        for member in places(live).take(self.copies()) {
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
        if self.bytes == 0.0 {
            return;
        }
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

#[cfg(test)]
mod tests {
    use super::super::ViewRateLimits;
    use super::*;

    /// The mean bytes a second of a view without rows, whose three replicas are always online, and whether it
    /// fits the cap.
    fn price(is_online: impl Fn(usize) -> bool, changes_per_step: f64, cap: f64) -> (f64, bool) {
        let upkeep = Upkeep::new(ViewRateLimits::default(), None);
        let flow = Flow {
            heartbeats: upkeep.heartbeat_bytes(),
            headers: vec![upkeep.header_bytes(changes_per_step); REMEMBERED_BINS],
            ..Flow::new(Placement::Replicated(3))
        };
        let members = vec![vec![true; REMEMBERED_BINS]; 4];
        let past = Past::new(REMEMBERED_BINS, (0..REMEMBERED_BINS).map(is_online).collect(), members);
        let side = past.price(vec![flow], cap * 300.0, false).replicated;
        let mean = side.bandwidth().iter().sum::<f64>() / BINS_PER_WEEK as f64;
        ((mean * 10.0).round() / 10.0, side.overloaded == 0)
    }

    #[test]
    fn a_quiet_view_costs_its_heartbeats() {
        assert_eq!(price(|_| true, 0.0, 1e6), (76.8, true));
        // Half of that, and four links between the replicas at a sixth of the rate for the other half of the
        // time.
        assert_eq!(price(|step| step % 2 == 0, 0.0, 1e6), (46.9, true));
        assert_eq!(price(|_| true, 0.0, 50.0), (50.0, false));
    }

    #[test]
    fn pages_take_the_place_of_heartbeats_and_yield_to_the_cap() {
        let prices = [10.0, 60.0, 300.0, 1e6].map(|changes| price(|_| true, changes, 1e6).0);
        assert_eq!(prices, [76.8, 153.6, 768.0, 3840.0]);
        assert_eq!(price(|_| true, 300.0, 100.0), (100.0, true));
    }
}
