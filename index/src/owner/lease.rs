//! What an owner has told one holder about one index, and so must keep true.

use std::collections::BTreeMap;

use trawl_model::Time;

use crate::message::{Claim, Stock};
use crate::range::RangeEntry;
use crate::{Cell, CellRows, CellSet};

pub(super) struct Lease {
    pub(super) claim: Claim,
    /// When the holder last made a new claim.
    pub(super) claimed: Time,
    /// As last sent.
    pub(super) entries: Vec<RangeEntry>,
    pub(super) digests: BTreeMap<Cell, u64>,
    /// The cells whose tuple entries the holder may not have.
    pub(super) unconfirmed: CellSet,
    pub(super) in_flight: Option<InFlight>,
    /// Some tuple entries did not fit into the last update.
    pub(super) has_more: bool,
    /// A retraction has been issued. By this time the holder has heard it, or has stopped believing.
    pub(super) lapses: Option<Time>,
    /// The holder has failed a lookup, and gets no more until this time.
    pub(super) shunned: Time,
}

/// Updates that have not been acknowledged.
#[derive(Clone, Copy)]
pub(super) struct InFlight {
    /// Of the last one.
    pub(super) sequence: u64,
    pub(super) sent: Time,
    /// When the holder last acknowledged one, or when the first was sent.
    pub(super) silent_since: Time,
}

impl Lease {
    pub(super) fn new(claim: Claim, now: Time) -> Self {
        let (entries, digests, unconfirmed, in_flight, has_more, lapses, shunned) = Default::default();
        Self { claim, claimed: now, entries, digests, unconfirmed, in_flight, has_more, lapses, shunned }
    }

    /// The holder believes nothing about the cells that it has given up, so nothing is owed for them.
    pub(super) fn follow(&mut self, claim: &Claim, now: Time) {
        if claim.number > self.claim.number {
            (self.claim, self.claimed) = (claim.clone(), now);
            self.entries.retain(|entry| claim.held.contains(entry.anchor));
            self.digests.retain(|cell, _| claim.hot.contains(*cell));
        }
    }

    pub(super) fn take_stock(&mut self, stock: &Stock, slices: &[CellRows]) {
        match stock {
            Stock::Lacks(cells) => self.unconfirmed |= *cells,
            Stock::Has(digests) => {
                let is_same = |(cell, digest): &&(Cell, u64)| {
                    self.claim.hot.contains(*cell)
                        && slices.get(usize::from(*cell)).is_some_and(|slice| slice.digest == *digest)
                };
                let same: Vec<(Cell, u64)> = digests.iter().filter(is_same).copied().collect();
                self.unconfirmed = self.claim.hot - same.iter().map(|(cell, _)| *cell).collect();
                self.digests.extend(same);
            }
        }
    }

    /// The cells that the holder would be wrong about if their rows changed.
    pub(super) fn promised(&self) -> CellSet {
        let gaps = self.entries.iter().filter(|entry| entry.is_gap).map(RangeEntry::cells);
        gaps.fold(self.digests.keys().copied().collect(), |all, gap| all | gap)
    }

    /// The holder has dropped, or will drop, all that it was sent.
    pub(super) fn clear(&mut self) {
        *self = Self {
            claimed: self.claimed,
            lapses: self.lapses,
            ..Self::new(self.claim.clone(), self.claimed)
        };
    }
}
