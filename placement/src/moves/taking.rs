//! The destination's side of a move.

use std::collections::BTreeMap;

use trawl_model::{PeerId, Time};

use super::{Body, Cause, Desk, MAX_SHARES, MoveOrder, Offer, PATIENCE, Portion, Share};
use crate::Group;

/// Offers that are remembered, and the bytes that may be arriving at once, unless one cell alone is more.
const MAX_DEALS: usize = 256;
const ARRIVING_BYTES: u64 = 8 << 20;
/// Less than this share of a split is not worth a copy.
const LEAST_PART: f32 = 0.25;

#[derive(Default)]
pub(crate) struct Taking {
    deals: BTreeMap<(PeerId, u64), (Time, Phase)>,
}

enum Phase {
    Offered(Offer),
    Copying(Vec<Portion>),
    /// Kept so that a repeated offer gets the same answer.
    Confirmed(Vec<(Group, f32)>),
}

impl Taking {
    fn arriving(&self) -> impl Iterator<Item = &Portion> {
        self.deals
            .values()
            .flat_map(|(_, phase)| if let Phase::Copying(portions) = phase { &portions[..] } else { &[] })
    }

    /// The load that is on its way here.
    pub(crate) fn expected(&self) -> f32 {
        self.arriving().map(Portion::load).sum()
    }

    pub(crate) fn has_offers(&self) -> bool {
        self.deals.values().any(|(_, phase)| matches!(phase, Phase::Offered(_)))
    }

    pub(crate) fn on_offer(&mut self, desk: &mut Desk<'_>, from: PeerId, mut offer: Offer) {
        match self.deals.get(&(from, offer.id)) {
            Some((_, Phase::Confirmed(taken))) => {
                desk.send(from, Body::Confirm { offer: offer.id, taken: taken.clone() })
            }
            None if self.deals.len() < MAX_DEALS => {
                offer.portions.truncate(MAX_SHARES);
                offer.portions.retain(|portion| {
                    portion.meter.is_sound()
                        && portion.weight > 0.0
                        && portion.weight < 1e6
                        && (0.0..1e6).contains(&portion.moves)
                });
                self.deals.insert((from, offer.id), (desk.now, Phase::Offered(offer)));
            }
            _ => {}
        }
    }

    /// Decides the offers that have come since the last call. Returns the second halves of exchanges.
    pub(crate) fn decide(
        &mut self,
        desk: &mut Desk<'_>,
        me: PeerId,
        mut load: f32,
        capacity: f32,
    ) -> Vec<MoveOrder> {
        let offered = self.deals.iter().filter_map(|(key, (_, phase))| {
            if let Phase::Offered(offer) = phase { Some((*key, offer.clone())) } else { None }
        });
        let (mut offers, mut returns) = (offered.collect::<Vec<_>>(), Vec::new());
        offers.sort_by(|a, b| b.1.level.total_cmp(&a.1.level));
        let mut bytes: u64 = self.arriving().map(|portion| u64::from(portion.bytes)).sum();
        for (key, offer) in offers {
            let back = offer.in_return.and_then(|group| {
                let load = desk.accounts.get(&group)?.meter.load(desk.shelves.copy(group)?.weight);
                Some(Share { group, load, is_whole: true, cause: Cause::Exchange })
            });
            let (credit, mut taken) = (back.map_or(0.0, |share| share.load), Vec::new());
            for mut portion in offer.portions {
                let fits = ((offer.ceiling * capacity - load + credit) / portion.load()).min(1.0);
                let least = if portion.cause == Cause::Split { LEAST_PART } else { 1.0 };
                if fits >= least && bytes < ARRIVING_BYTES && desk.shelves.admit(portion.group, portion.bytes)
                {
                    portion.weight *= fits;
                    (load, bytes) = (load + portion.load(), bytes + u64::from(portion.bytes));
                    taken.push(portion);
                }
            }
            if !taken.is_empty() {
                // The source's time and not the present, so that moves cannot keep each other going.
                *desk.stirred = *desk.stirred + desk.now.since(*desk.stirred).saturating_sub(offer.unrest);
            }
            if let Some(share) = back.filter(|_| !taken.is_empty()) {
                load -= credit;
                returns.push(MoveOrder {
                    from: me,
                    to: key.0,
                    ceiling: f32::INFINITY,
                    shares: vec![share],
                    in_return: None,
                });
            }
            self.deals.insert(key, (desk.now, Phase::Copying(taken)));
        }
        returns
    }

    /// Serves and confirms what has been copied.
    pub(crate) fn tick(&mut self, desk: &mut Desk<'_>) {
        let now = desk.now;
        self.deals.retain(|_, (began, _)| now.since(*began) < 2 * PATIENCE);
        for (&(source, offer), (began, phase)) in &mut self.deals {
            let Phase::Copying(portions) = phase else { continue };
            let is_overdue = now.since(*began) >= PATIENCE / 2;
            portions.retain(|portion| {
                desk.shelves.is_whole(portion.group)
                    || (!is_overdue && desk.shelves.copy(portion.group).is_some())
            });
            if !portions.iter().all(|portion| desk.shelves.is_whole(portion.group)) {
                continue;
            }
            for portion in portions.iter() {
                let is_new = desk.shelves.copy(portion.group).is_none_or(|copy| copy.weight == 0.0);
                let account = desk.accounts.entry(portion.group).or_default();
                account.moves = account.moves.max(portion.moves + 1.0);
                if is_new {
                    account.meter = portion.meter;
                }
                desk.shift_weight(portion.group, portion.weight);
            }
            let taken: Vec<(Group, f32)> =
                portions.iter().map(|portion| (portion.group, portion.weight)).collect();
            desk.send(source, Body::Confirm { offer, taken: taken.clone() });
            *phase = Phase::Confirmed(taken);
        }
    }
}
