//! What a set of views would cost and gain in the coming week, after sections 2.4, 5.1 and 5.2.2 of the paper.
//!
//! Each owner replays its last weeks in steps of five minutes, as if it had had the views. Every figure is a sum over owners,
//! so it can be added up on the way back.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, WallTime};
use trawl_sql::{Projection, Size};

use super::Upkeep;
use super::replay::{MAX_MEMBERS, Past, flows};
use crate::updates::{BIN_SECONDS, BINS_PER_WEEK, REMEMBERED_BINS};
use crate::{Liveness, Metadata, Replicas};

/// Steps for each bit of a profile: half an hour.
const PROFILE_STEPS: usize = 6;

/// When each owner was online in the last two weeks, oldest bit first.
pub type Profiles = BTreeMap<PeerId, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Placement {
    Central,
    /// With this many copies.
    Replicated(u8),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PriceRequest {
    pub views: Vec<Arc<Projection>>,
    /// Each names some of the views by their place.
    pub configurations: Vec<Vec<(usize, Placement)>>,
    /// In bytes a second, in the place of each owner's own.
    pub outbound_cap: Option<u64>,
    /// Leave out the series.
    pub is_brief: bool,
    /// Of all owners, unless they are more than [`PriceRequest::MAX_PROFILES`].
    pub profiles: Profiles,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Prices {
    /// One for each configuration.
    pub each: Vec<Price>,
    pub owners: u32,
    /// Of those: how many a manager estimated, how many have less than a week of history, and how many less
    /// than a day.
    pub offline: u32,
    pub short: u32,
    pub new: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Price {
    pub central: Side,
    pub replicated: Side,
}

/// The views of one mode. A series begins with the next five minutes, and is empty if it would be all zeros.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Side {
    /// Sent in each step: upkeep, and the rows written since the views were made.
    pub(super) bytes: Vec<f32>,
    /// How many such rows there are, and how many are available: in the store if central, else to a query.
    pub(super) written: Vec<f32>,
    pub(super) available: Vec<f32>,
    pub week_bytes: f64,
    /// Sent once, for the rows that are there already, as far as the caps allow in the week.
    pub history_bytes: f64,
    /// Owners whose cap cannot keep even one copy current.
    pub overloaded: u32,
    /// Sums over the steps: all rows, those of online owners, those that a query counts, and those with a whole copy.
    pub(super) rows: f64,
    pub(super) online: f64,
    pub(super) answerable: f64,
    pub(super) copied: f64,
}

impl PriceRequest {
    pub const MAX_VIEWS: usize = 64;
    pub const MAX_CONFIGURATIONS: usize = 32;
    pub const MAX_PROFILES: usize = 1024;

    /// Of this peer and of the offline owners that it manages.
    pub fn profiles_at(me: PeerId, replicas: &Replicas, liveness: &Liveness, today: WallTime) -> Profiles {
        let profile = |owner: PeerId| {
            let steps = replicas.metadata(owner)?.presence(today);
            let bit = |steps: &[bool]| u8::from(steps[steps.len() / 2]);
            let byte = |steps: &[bool]| {
                steps.chunks(PROFILE_STEPS).rev().fold(0, |byte, steps| byte << 1 | bit(steps))
            };
            Some((owner, steps.chunks(8 * PROFILE_STEPS).map(byte).collect()))
        };
        replicas.managed(liveness).chain([me]).filter_map(profile).collect()
    }

    fn presence_of(&self, peer: PeerId) -> Option<Vec<bool>> {
        let bits = self.profiles.get(&peer)?;
        let bit = |at: usize| bits.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1);
        Some((0..REMEMBERED_BINS).map(|step| bit(step / PROFILE_STEPS)).collect())
    }

    /// The part of this peer and of the offline owners that it manages. `sizes` has this peer's part of
    /// each view.
    pub fn answer(
        &self,
        me: PeerId,
        replicas: &Replicas,
        liveness: &Liveness,
        today: WallTime,
        sizes: &[Size],
        upkeep: Upkeep,
    ) -> Prices {
        let mut prices = Prices::default();
        let (Some(own), everyone) = (replicas.metadata(me), || replicas.held().chain([me])) else {
            return prices;
        };
        let presence: BTreeMap<PeerId, Vec<bool>> =
            everyone().filter_map(|peer| Some((peer, replicas.metadata(peer)?.presence(today)))).collect();
        for owner in replicas.managed(liveness).chain([me]) {
            let Some(metadata) = replicas.metadata(owner) else { continue };
            // Ids are random, so in a large network the peers whose profiles are here can stand for the successors.
            let mut substitutes =
                presence.iter().filter(|(peer, _)| **peer != owner).map(|(_, steps)| steps).cycle();
            let members = liveness.ring().after(owner).take(MAX_MEMBERS).filter_map(|member| {
                presence
                    .get(&member)
                    .cloned()
                    .or_else(|| self.presence_of(member))
                    .or_else(|| substitutes.next().cloned())
            });
            let past = Past::new(metadata.history(today), presence[&owner].clone(), members.collect());
            let size = |at: usize| {
                let (view, size) = self.views.get(at).zip(sizes.get(at))?;
                Some((&**view, if owner == me { *size } else { size_for(view, metadata, own, *size) }))
            };
            let cap =
                self.outbound_cap.unwrap_or(metadata.policy().bandwidth_cap) as f64 * BIN_SECONDS as f64;
            let upkeep = |placement| {
                let is_local = placement == Placement::Central && upkeep.store == Some(owner);
                if is_local { Upkeep::NONE } else { upkeep }
            };
            let price = |configuration: &Vec<(usize, Placement)>| {
                let views = configuration
                    .iter()
                    .take(Self::MAX_VIEWS)
                    .filter_map(|(at, placement)| Some((size(*at)?, *placement)));
                past.price(flows(views, metadata, today, past.period > 0, upkeep), cap, self.is_brief)
            };
            prices.merge(Prices {
                each: self.configurations.iter().take(Self::MAX_CONFIGURATIONS).map(price).collect(),
                owners: 1,
                offline: (owner != me).into(),
                short: (past.period < BINS_PER_WEEK).into(),
                new: (past.period == 0).into(),
            });
        }
        prices
    }
}

/// An offline owner's part of a view: by its histograms if they can tell, and else as its manager's.
fn size_for(view: &Projection, theirs: &Metadata, own: &Metadata, own_size: Size) -> Size {
    let (table, selection) = (&view.table.name, view.selection());
    let judged = selection.selectivity(|column| theirs.histogram(table, column));
    let like_own = own.rows(table).filter(|rows| *rows > 0).map(|rows| own_size.rows / rows as f64);
    let fraction = if selection.is_whole_filter { judged.or(like_own) } else { like_own.or(judged) };
    // Nine bytes hold any number.
    let row_bytes = if own_size.rows > 0.0 {
        own_size.row_bytes
    } else {
        own_size.row_bytes + 9.0 * view.table.columns.len() as f64
    };
    Size { rows: theirs.rows(table).unwrap_or(0) as f64 * fraction.unwrap_or(1.0), row_bytes }
}

impl Price {
    pub(super) fn side(&mut self, placement: Placement) -> &mut Side {
        if placement == Placement::Central { &mut self.central } else { &mut self.replicated }
    }
}

impl Prices {
    pub fn merge(&mut self, other: Self) {
        self.each.resize(self.each.len().max(other.each.len()), Price::default());
        for (own, more) in self.each.iter_mut().zip(&other.each) {
            own.central.add(&more.central);
            own.replicated.add(&more.replicated);
        }
        let counts = [&mut self.owners, &mut self.offline, &mut self.short, &mut self.new];
        counts
            .into_iter()
            .zip([other.owners, other.offline, other.short, other.new])
            .for_each(|(own, more)| *own = own.saturating_add(more));
    }
}

impl Side {
    pub(super) fn add(&mut self, other: &Self) {
        for (own, more) in [
            (&mut self.bytes, &other.bytes),
            (&mut self.written, &other.written),
            (&mut self.available, &other.available),
        ] {
            own.resize(own.len().max(more.len()).min(BINS_PER_WEEK), 0.0);
            own.iter_mut().zip(more).for_each(|(own, more)| *own += more);
        }
        self.overloaded = self.overloaded.saturating_add(other.overloaded);
        self.week_bytes += other.week_bytes;
        self.history_bytes += other.history_bytes;
        self.rows += other.rows;
        self.online += other.online;
        self.answerable += other.answerable;
        self.copied += other.copied;
    }

    /// Bytes a second in each step.
    pub fn bandwidth(&self) -> Vec<f64> {
        (0..BINS_PER_WEEK)
            .map(|step| self.bytes.get(step).map_or(0.0, |bytes| f64::from(*bytes) / BIN_SECONDS as f64))
            .collect()
    }

    pub fn peak_bandwidth(&self) -> f64 {
        self.bandwidth().into_iter().fold(0.0, f64::max)
    }

    /// In each step, of the rows written since the views were made. `None` if there are none all week.
    pub fn availability(&self) -> Option<Vec<f64>> {
        let fraction = |(available, written): (&f32, &f32)| {
            if *written > 0.0 { f64::from(available / written).min(1.0) } else { 1.0 }
        };
        Some(self.available.iter().zip(&self.written).map(fraction).collect())
            .filter(|series: &Vec<f64>| !series.is_empty())
    }

    /// The mean fraction of all the views' rows that a query counts: without the views, and with them.
    pub fn answerable(&self) -> Option<(f64, f64)> {
        (self.rows > 0.0).then(|| (self.online / self.rows, self.answerable / self.rows))
    }

    /// The fraction of absences that the views make up for. If none is known, the fraction of rows that have
    /// a whole copy.
    pub(super) fn lift(&self) -> f64 {
        let absent = self.rows - self.online;
        if absent > self.rows * 1e-6 {
            (self.answerable - self.online) / absent
        } else if self.rows > 0.0 {
            self.copied / self.rows
        } else {
            0.0
        }
    }
}
