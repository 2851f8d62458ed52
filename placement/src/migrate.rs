//! The selection and migration rules (section 3.1). DDMC applies them to all hosts, and DDMD to a heavy one and the
//! light ones that it has heard of.

use serde::Serialize;
use trawl_model::PeerId;

use crate::moves::{MAX_OFFERS, MAX_SHARES};
use crate::{Cause, Host, Hosted, MoveOrder, Share, Tuning};

/// Evening out utilisations below this would gain no time, and copy hot cells to every peer.
pub(crate) const LEAST_TARGET: f32 = 0.25;
/// Δ of condition 1.
const THRESHOLD: f32 = 0.1;
/// Standard errors by which a host must be above the band, and by which one must be starved.
const HEAVY_CERTAINTY: f32 = 1.5;
const CERTAINTY: f32 = 3.0;
/// How many times as far out a stable host must be. Without this, those near the edge would keep crossing it
/// by chance.
const HEAVY_WHEN_STABLE: f32 = 3.0;
const STARVED_WHEN_STABLE: f32 = 2.0;
/// The least that is worth a move, as a fraction of the destination's target load: for a whole cell, and for
/// part of one.
const LEAST_MOVE: f32 = 0.004;
const LEAST_SPLIT: f32 = 0.03;
/// A host this many tolerances below the average is fed by the normal ones too. Otherwise a weak peer could
/// stay idle for good, since sharing its target load among the others makes none of them heavy.
const STARVED: f32 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Light,
    Normal,
    Heavy,
}

/// The utilisations that count as normal.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    /// AvgL.
    pub average: f32,
    highest: f32,
    tuning: Tuning,
}

impl Band {
    pub(crate) fn new(average: f32, highest: f32, tuning: Tuning) -> Self {
        Self { average, highest, tuning }
    }

    /// For a list of all live hosts.
    pub fn of(hosts: &[Host], tuning: Tuning) -> Self {
        let sum = |figure: fn(&Host) -> f32| hosts.iter().map(figure).sum::<f32>();
        let average = sum(|host| host.load) / sum(|host| host.capacity).max(f32::MIN_POSITIVE);
        Self { average, highest: hosts.iter().map(Host::utilisation).fold(0.0, f32::max), tuning }
    }

    /// The utilisation so many tolerances above the one that is aimed at.
    pub(crate) fn at(self, tolerances: f32) -> f32 {
        self.average.max(LEAST_TARGET) * (1.0 + tolerances * self.tuning.tolerance)
    }

    pub fn class(self, utilisation: f32) -> Class {
        match utilisation {
            _ if utilisation > self.at(1.0) => Class::Heavy,
            _ if utilisation < self.at(-1.0) => Class::Light,
            _ => Class::Normal,
        }
    }

    /// By more than chance would explain.
    pub(crate) fn is_heavy(self, host: &Host) -> bool {
        let margins = if host.is_stable { HEAVY_WHEN_STABLE } else { 1.0 };
        // Even a stable host must not stay over its capacity.
        let limit = self.at(margins).min(self.at(1.0).max(1.0));
        (host.load - margins * HEAVY_CERTAINTY * host.noise) / host.capacity > limit
    }

    pub(crate) fn seems_starved(self, utilisation: f32) -> bool {
        self.is_below(utilisation, STARVED)
    }

    fn is_starved(self, host: &Host) -> bool {
        let margins = if host.is_stable { STARVED_WHEN_STABLE } else { 1.0 };
        self.is_below((host.load + margins * CERTAINTY * host.noise) / host.capacity, margins * STARVED)
    }

    fn is_below(self, utilisation: f32, tolerances: f32) -> bool {
        utilisation < self.at(-tolerances) && self.average >= LEAST_TARGET
    }

    /// Whether it can feed a starved host.
    pub(crate) fn has_spare(self, host: &Host) -> bool {
        host.utilisation() > self.average && CERTAINTY * host.noise < host.load / 3.0
    }

    /// Condition 1.
    pub(crate) fn lets_move(self, cell: &Hosted, utilisation: f32) -> bool {
        self.tuning.damping.powf(cell.moves) * utilisation / self.highest.max(utilisation) > THRESHOLD
    }
}

/// The orders that relieve the heavy hosts, or `only` one of them. `hosts` are left as they would be afterwards.
pub fn migrate(hosts: &mut [Host], band: Band, only: Option<PeerId>) -> Vec<MoveOrder> {
    let mut sources: Vec<usize> =
        (0..hosts.len()).filter(|at| only.is_none_or(|peer| peer == hosts[*at].peer)).collect();
    sources.sort_by(|a, b| hosts[*b].utilisation().total_cmp(&hosts[*a].utilisation()));
    let mut orders = Vec::new();
    for source in sources {
        let is_heavy = band.is_heavy(&hosts[source]);
        if !is_heavy && !band.has_spare(&hosts[source]) {
            continue;
        }
        let is_open =
            |host: &Host| if is_heavy { host.utilisation() < band.at(0.0) } else { band.is_starved(host) };
        let mut destinations: Vec<usize> = (0..hosts.len()).filter(|at| is_open(&hosts[*at])).collect();
        // The paper's priority, but for a factor that is the same for all.
        let room = |at: &usize| band.at(1.0) * hosts[*at].capacity - hosts[*at].load;
        destinations.sort_by(|a, b| room(b).total_cmp(&room(a)));
        for destination in destinations.into_iter().take(MAX_OFFERS) {
            let Ok([from, to]) = hosts.get_disjoint_mut([source, destination]) else { continue };
            let aim = band.at(if is_heavy { 0.0 } else { -0.5 });
            if from.utilisation() > aim {
                orders.extend(MovePlan { from, to, band, aim }.build());
            }
        }
    }
    orders
}

struct MovePlan<'a> {
    from: &'a mut Host,
    to: &'a mut Host,
    band: Band,
    /// The utilisation at which the source has given enough.
    aim: f32,
}

impl MovePlan<'_> {
    /// Whole cells if any fit, or else an exchange, or else part of a cell.
    fn build(mut self) -> Option<MoveOrder> {
        let (mut shares, mut in_return) = (Vec::new(), None);
        // A cell that would fill its host alone has to be split in any case, and the small ones can then stay.
        let is_too_hot = self
            .busiest()
            .is_some_and(|at| self.from.cells[at].load > self.from.capacity * self.band.at(1.0));
        let tried = if is_too_hot { 1 } else { usize::MAX };
        let fitting =
            |plan: &Self| plan.movable().take(tried).find(|at| plan.allows(plan.from.cells[*at].load));
        while shares.len() < MAX_SHARES
            && self.excess() > 0.0
            && let Some(at) = fitting(&self)
        {
            shares.push(self.hand_over(at, None, Cause::Migration));
        }
        if shares.is_empty() {
            if let Some((at, other)) = self.exchange() {
                let back = self.to.cells.remove(other);
                (self.from.load, self.to.load) = (self.from.load + back.load, self.to.load - back.load);
                in_return = Some(back.group);
                shares.push(self.hand_over(at, None, Cause::Exchange));
            } else {
                let (at, room) = (self.busiest()?, self.band.at(0.5) * self.to.capacity - self.to.load);
                let part = self.excess().min(room);
                let is_whole = part >= self.from.cells[at].load;
                (part.min(self.from.cells[at].load) >= LEAST_SPLIT * self.target_load()).then_some(())?;
                shares.push(self.hand_over(at, (!is_whole).then_some(part), Cause::Split));
            }
        }
        Some(MoveOrder {
            from: self.from.peer,
            to: self.to.peer,
            ceiling: self.band.at(1.0),
            shares,
            in_return,
        })
    }

    /// The cells that pass condition 1, the busiest first.
    fn movable(&self) -> impl Iterator<Item = usize> {
        (0..self.from.cells.len())
            .filter(|at| self.band.lets_move(&self.from.cells[*at], self.from.utilisation()))
    }

    fn busiest(&self) -> Option<usize> {
        self.movable().next()
    }

    fn excess(&self) -> f32 {
        self.from.load - self.aim * self.from.capacity
    }

    fn target_load(&self) -> f32 {
        self.band.at(0.0) * self.to.capacity.min(self.from.capacity)
    }

    /// Condition 2, for a load that is worth moving.
    fn allows(&self, load: f32) -> bool {
        load >= LEAST_MOVE * self.target_load()
            && self.from.load - load >= self.band.at(-1.0) * self.from.capacity
            && self.to.load + load <= self.band.at(1.0) * self.to.capacity
    }

    /// A cell of each side, the destination's least first. Two moves must settle at least half of the matter.
    fn exchange(&self) -> Option<(usize, usize)> {
        let room = self.band.at(0.0) * self.to.capacity - self.to.load;
        self.movable().find_map(|at| {
            let fits = |other: &Hosted| {
                let net = self.from.cells[at].load - other.load;
                self.allows(net)
                    && 2.0 * net >= self.excess().min(room)
                    && self.band.lets_move(other, self.from.utilisation())
            };
            Some((at, self.to.cells.iter().rposition(fits)?))
        })
    }

    fn hand_over(&mut self, at: usize, part: Option<f32>, cause: Cause) -> Share {
        let Hosted { group, load: whole, .. } = self.from.cells[at];
        let load = part.unwrap_or(whole);
        (self.from.load, self.to.load) = (self.from.load - load, self.to.load + load);
        if part.is_some() {
            self.from.cells[at].load -= load;
            self.from.cells.sort_by(|a, b| b.load.total_cmp(&a.load));
        } else {
            self.from.cells.remove(at);
        }
        Share { group, load, is_whole: part.is_none(), cause }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::Group;

    pub(crate) fn host(peer: u64, capacity: f32, loads: &[f32]) -> Host {
        let cell = |(at, load): (u8, &f32)| Hosted {
            group: Group { index: peer, cell: at },
            load: *load,
            moves: 0.0,
            bytes: 100_000,
            rows: 10_000,
            is_shared: false,
        };
        let (cells, load) = ((0..).zip(loads).map(cell).collect(), loads.iter().sum());
        Host {
            peer: PeerId(peer),
            capacity,
            load,
            noise: 0.0,
            is_stable: false,
            cells,
            log: Vec::new(),
            moves: Vec::new(),
        }
    }

    fn planned(mut hosts: Vec<Host>) -> Vec<(u64, f32, Cause)> {
        let band = Band::of(&hosts, Tuning::default());
        let orders = migrate(&mut hosts, band, None);
        orders.iter().flat_map(|o| o.shares.iter().map(|s| (o.to.0, s.load.round(), s.cause))).collect()
    }

    #[test]
    fn the_busiest_cell_that_fits_goes_to_the_host_with_most_room() {
        let hosts =
            vec![host(0, 100.0, &[45.0, 30.0, 20.0, 5.0]), host(1, 100.0, &[30.0]), host(2, 100.0, &[20.0])];
        assert_eq!(planned(hosts), [(2, 30.0, Cause::Migration), (1, 20.0, Cause::Migration)]);
    }

    #[test]
    fn cells_are_exchanged_when_none_fits() {
        let hosts = vec![host(0, 100.0, &[30.0, 30.0]), host(1, 100.0, &[20.0, 20.0])];
        assert_eq!(planned(hosts), [(1, 30.0, Cause::Exchange)]);
    }

    #[test]
    fn a_cell_too_hot_for_any_host_is_shared_by_capacity() {
        let hosts = vec![host(0, 100.0, &[320.0]), host(1, 100.0, &[]), host(2, 200.0, &[])];
        assert_eq!(planned(hosts), [(2, 164.0, Cause::Split), (1, 76.0, Cause::Split)]);
    }

    #[test]
    fn a_stable_host_gives_only_when_far_out_or_over_its_capacity() {
        let gives = |load: f32, other: f32| {
            let hosts = [host(0, 100.0, &[load - 5.0, 5.0]), host(1, 100.0, &[other])];
            !planned(hosts.map(|host| Host { is_stable: true, ..host }).to_vec()).is_empty()
        };
        assert_eq!([gives(55.0, 45.0), gives(60.0, 40.0), gives(102.0, 82.0)], [false, true, true]);
    }

    #[test]
    fn nothing_moves_for_a_slight_load_for_chance_or_once_too_often() {
        assert_eq!(planned(vec![host(0, 100.0, &[10.0, 10.0]), host(1, 100.0, &[])]), []);
        let mut hosts = vec![host(0, 100.0, &[50.0, 5.0]), host(1, 100.0, &[45.0])];
        assert_eq!(planned(hosts.clone()).len(), 1);
        hosts[0].noise = 2.0;
        assert_eq!(planned(hosts.clone()), []);
        hosts[0].noise = 0.0;
        hosts[0].cells.iter_mut().for_each(|cell| cell.moves = 5.0);
        assert_eq!(planned(hosts), []);
    }
}
