//! What a peer tells others about its load.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::PeerId;

use crate::{Cause, Group};

/// The fraction of all peers whose loads must change at once for it to concern everyone.
const WIDESPREAD_CHANGE: f32 = 0.08;

/// Loads are as they will be once the moves under way have ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Host {
    pub peer: PeerId,
    pub capacity: f32,
    pub load: f32,
    /// The standard error of `load`.
    pub(crate) noise: f32,
    /// Its load has not changed for a good while.
    pub(crate) is_stable: bool,
    /// The busiest first.
    pub cells: Vec<Hosted>,
    /// The query log: the cells that a heavy query reads, and how often a second.
    pub(crate) log: Vec<(Vec<Group>, f32)>,
    /// The latest that this peer has handed over.
    pub moves: Vec<Moved>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Hosted {
    pub group: Group,
    pub load: f32,
    /// How often it has moved lately.
    pub(crate) moves: f32,
    pub(crate) bytes: u32,
    pub(crate) rows: u32,
    pub is_shared: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Moved {
    pub group: Group,
    pub to: PeerId,
    pub load: f32,
    pub cause: Cause,
    pub age: Duration,
}

/// Sums over peers, small enough to ride on every heartbeat round.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Utilisations {
    peers: u32,
    sum: f32,
    squares: f32,
    pub highest: f32,
    /// Seconds a second that heavy queries wait because one host reads several of their cells.
    pub(crate) crowding: f32,
    /// Peers whose load changed in their last round.
    pub(crate) changed: u32,
}

impl Host {
    /// β: the load as a fraction of the capacity.
    pub fn utilisation(&self) -> f32 {
        self.load / self.capacity
    }

    /// Whether its figures can be reckoned with.
    pub fn is_sound(&self) -> bool {
        let cells = self.cells.iter().flat_map(|cell| [cell.load, cell.moves]);
        let (queries, moves) = (self.log.iter().map(|(_, rate)| *rate), self.moves.iter().map(|m| m.load));
        let mut figures = cells.chain(queries).chain(moves).chain([self.load, self.capacity, self.noise]);
        self.capacity > 0.0 && figures.all(|figure| (0.0..1e12).contains(&figure))
    }
}

impl Utilisations {
    pub fn of(utilisation: f32) -> Self {
        Self {
            peers: 1,
            sum: utilisation,
            squares: utilisation * utilisation,
            highest: utilisation,
            crowding: 0.0,
            changed: 0,
        }
    }

    #[must_use]
    pub fn merged(self, other: Self) -> Self {
        Self {
            peers: self.peers.saturating_add(other.peers),
            sum: self.sum + other.sum,
            squares: self.squares + other.squares,
            highest: self.highest.max(other.highest),
            crowding: self.crowding + other.crowding,
            changed: self.changed.saturating_add(other.changed),
        }
    }

    /// Whether so many peers' loads have changed that the others' probably have too, by less than they can tell yet.
    pub(crate) fn is_widespread_change(self) -> bool {
        self.changed as f32 > 1.0 + self.peers as f32 * WIDESPREAD_CHANGE
    }

    /// Jain's index: 1 if all utilisations are equal, and 1/n if one peer has all the load. `None` without
    /// any load.
    pub fn fairness(self) -> Option<f32> {
        Some(self.sum * self.sum / (self.peers as f32 * self.squares)).filter(|index| index.is_finite())
    }
}

impl FromIterator<f32> for Utilisations {
    fn from_iter<I: IntoIterator<Item = f32>>(utilisations: I) -> Self {
        utilisations.into_iter().map(Self::of).fold(Self::default(), Self::merged)
    }
}
