//! The one mechanism that carries out moves: copy, confirm, redirect, delete.
//!
//! The source offers part or all of its weight for some cells. The destination takes what it has room for,
//! copies those cells, starts to serve them and confirms. Only then does the source give that weight up, and
//! it deletes a copy only once the coordinators have had time to hear. If either side crashes, or a message
//! is lost for good, both serve or the source goes on alone.

mod source;
mod target;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use trawl_model::{PeerId, Time};

use crate::meter::Meter;
use crate::{CellStore, Copy, Group};
pub(crate) use source::MoveSource;
pub(crate) use target::MoveTarget;

/// Offers that one source has open, and cells in one offer.
pub(crate) const MAX_OFFERS: usize = 16;
pub(crate) const MAX_SHARES: usize = 32;
/// After this long an offer is given up. A destination gives up sooner.
const OFFER_TIMEOUT: Duration = Duration::from_secs(20);
/// Time for two heartbeat rounds, in which coordinators hear of a new weight. Reads do not follow it until
/// then.
const REDIRECTION: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Migration,
    Exchange,
    /// The cell gets one more host.
    Split,
    Declustering,
}

/// A policy's decision, for the source to carry out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MoveOrder {
    pub from: PeerId,
    pub to: PeerId,
    /// The utilisation beyond which the destination takes nothing.
    pub(crate) ceiling: f32,
    pub shares: Vec<Share>,
    /// The destination's cell, in an exchange.
    pub in_return: Option<Group>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Share {
    pub group: Group,
    pub load: f32,
    /// It is all that the source has of the cell.
    pub(crate) is_whole: bool,
    pub cause: Cause,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message(pub(crate) Body);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    Order(MoveOrder),
    /// Repeated until it is confirmed.
    Offer(Offer),
    /// The destination now serves these, with this much more weight. None if it has refused.
    Confirm {
        offer: u64,
        taken: Vec<(Group, f32)>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    id: u64,
    /// The source's. Of offers that come together, the neediest is served first.
    utilisation: f32,
    ceiling: f32,
    transfers: Vec<Transfer>,
    /// How long ago the load changed in the way that has led to this.
    change_age: Duration,
    in_return: Option<Group>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Transfer {
    group: Group,
    weight: f32,
    meter: Meter,
    moves: f32,
    bytes: u32,
    cause: Cause,
}

/// What is known of one cell that this peer serves.
#[derive(Default)]
pub(crate) struct CellLoad {
    pub(crate) meter: Meter,
    /// How often it has moved lately.
    pub(crate) moves: f32,
    /// Another peer serves it too.
    pub(crate) is_shared: bool,
    /// Reads are not counted before this.
    pub(crate) steady_from: Time,
}

/// What both sides read and change outside themselves.
pub(crate) struct Ctx<'a> {
    pub(crate) now: Time,
    /// When this peer's load last changed, or that of a peer that it has taken cells from.
    pub(crate) last_change: &'a mut Time,
    pub(crate) store: &'a mut dyn CellStore,
    pub(crate) cell_loads: &'a mut BTreeMap<Group, CellLoad>,
    pub(crate) outbox: &'a mut Vec<(PeerId, Message)>,
}

impl Message {
    pub fn is_order(&self) -> bool {
        matches!(self.0, Body::Order(_))
    }

    /// How many cells it confirms as moved.
    pub fn moves(&self) -> usize {
        if let Body::Confirm { taken, .. } = &self.0 { taken.len() } else { 0 }
    }
}

impl Transfer {
    fn load(&self) -> f32 {
        self.meter.load(self.weight)
    }
}

impl Ctx<'_> {
    fn send(&mut self, to: PeerId, body: Body) {
        self.outbox.push((to, Message(body)));
    }

    fn shift_weight(&mut self, group: Group, change: f32) {
        let Some(Copy { weight, .. }) = self.store.copy(group) else { return };
        // Rounding must not leave a tiny weight behind.
        self.store.reweigh(group, Some(weight + change).filter(|left| *left > weight * 1e-4).unwrap_or(0.0));
        self.cell_loads.entry(group).and_modify(|cell_load| cell_load.steady_from = self.now + REDIRECTION);
    }
}
