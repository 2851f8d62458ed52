//! The destination's side of a move.

use std::collections::BTreeMap;

use trawl_model::{PeerId, Time};

use super::{Body, Cause, Ctx, MAX_SHARES, MoveOrder, OFFER_TIMEOUT, Offer, Share, Transfer};
use crate::Group;

/// Offers that are remembered, and the bytes that may be arriving at once, unless one cell alone is more.
const REMEMBERED_OFFERS: usize = 256;
const ARRIVING_BYTES: u64 = 8 << 20;
/// Less than this fraction of a split is not worth a copy.
const LEAST_PART: f32 = 0.25;

#[derive(Default)]
pub(crate) struct MoveTarget {
    offers: BTreeMap<(PeerId, u64), (Time, Phase)>,
}

enum Phase {
    Offered(Offer),
    Copying(Vec<Transfer>),
    /// Kept so that a repeated offer gets the same answer.
    Confirmed(Vec<(Group, f32)>),
}

impl MoveTarget {
    fn arriving(&self) -> impl Iterator<Item = &Transfer> {
        self.offers
            .values()
            .flat_map(|(_, phase)| if let Phase::Copying(transfers) = phase { &transfers[..] } else { &[] })
    }

    /// The load that is on its way here.
    pub(crate) fn expected(&self) -> f32 {
        self.arriving().map(Transfer::load).sum()
    }

    pub(crate) fn has_offers(&self) -> bool {
        self.offers.values().any(|(_, phase)| matches!(phase, Phase::Offered(_)))
    }

    pub(crate) fn on_offer(&mut self, ctx: &mut Ctx<'_>, from: PeerId, mut offer: Offer) {
        match self.offers.get(&(from, offer.id)) {
            Some((_, Phase::Confirmed(taken))) => {
                ctx.send(from, Body::Confirm { offer: offer.id, taken: taken.clone() })
            }
            None if self.offers.len() < REMEMBERED_OFFERS => {
                offer.transfers.truncate(MAX_SHARES);
                offer.transfers.retain(|transfer| {
                    transfer.meter.is_sound()
                        && transfer.weight > 0.0
                        && transfer.weight < 1e6
                        && (0.0..1e6).contains(&transfer.moves)
                });
                self.offers.insert((from, offer.id), (ctx.now, Phase::Offered(offer)));
            }
            _ => {}
        }
    }

    /// Decides the offers that have come since the last call. Returns the second halves of exchanges.
    pub(crate) fn decide(
        &mut self,
        ctx: &mut Ctx<'_>,
        me: PeerId,
        mut load: f32,
        capacity: f32,
    ) -> Vec<MoveOrder> {
        let offered = self.offers.iter().filter_map(|(key, (_, phase))| {
            if let Phase::Offered(offer) = phase { Some((*key, offer.clone())) } else { None }
        });
        let (mut offers, mut returns) = (offered.collect::<Vec<_>>(), Vec::new());
        offers.sort_by(|a, b| b.1.utilisation.total_cmp(&a.1.utilisation));
        let mut bytes: u64 = self.arriving().map(|transfer| u64::from(transfer.bytes)).sum();
        for (key, offer) in offers {
            let back = offer.in_return.and_then(|group| {
                let load = ctx.cell_loads.get(&group)?.meter.load(ctx.store.copy(group)?.weight);
                Some(Share { group, load, is_whole: true, cause: Cause::Exchange })
            });
            let (credit, mut taken) = (back.map_or(0.0, |share| share.load), Vec::new());
            for mut transfer in offer.transfers {
                let fits = ((offer.ceiling * capacity - load + credit) / transfer.load()).min(1.0);
                let least = if transfer.cause == Cause::Split { LEAST_PART } else { 1.0 };
                if fits >= least && bytes < ARRIVING_BYTES && ctx.store.admit(transfer.group, transfer.bytes)
                {
                    transfer.weight *= fits;
                    (load, bytes) = (load + transfer.load(), bytes + u64::from(transfer.bytes));
                    taken.push(transfer);
                }
            }
            if !taken.is_empty() {
                // The source's time and not the present, so that moves cannot keep each other going.
                *ctx.last_change =
                    *ctx.last_change + ctx.now.since(*ctx.last_change).saturating_sub(offer.change_age);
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
            self.offers.insert(key, (ctx.now, Phase::Copying(taken)));
        }
        returns
    }

    /// Serves and confirms what has been copied.
    pub(crate) fn tick(&mut self, ctx: &mut Ctx<'_>) {
        let now = ctx.now;
        self.offers.retain(|_, (began, _)| now.since(*began) < 2 * OFFER_TIMEOUT);
        for (&(source, offer), (began, phase)) in &mut self.offers {
            let Phase::Copying(transfers) = phase else { continue };
            let is_overdue = now.since(*began) >= OFFER_TIMEOUT / 2;
            transfers.retain(|transfer| {
                ctx.store.is_whole(transfer.group)
                    || (!is_overdue && ctx.store.copy(transfer.group).is_some())
            });
            if !transfers.iter().all(|transfer| ctx.store.is_whole(transfer.group)) {
                continue;
            }
            for transfer in transfers.iter() {
                let is_new = ctx.store.copy(transfer.group).is_none_or(|copy| copy.weight == 0.0);
                let cell_load = ctx.cell_loads.entry(transfer.group).or_default();
                cell_load.moves = cell_load.moves.max(transfer.moves + 1.0);
                if is_new {
                    cell_load.meter = transfer.meter;
                }
                ctx.shift_weight(transfer.group, transfer.weight);
            }
            let taken: Vec<(Group, f32)> =
                transfers.iter().map(|transfer| (transfer.group, transfer.weight)).collect();
            ctx.send(source, Body::Confirm { offer, taken: taken.clone() });
            *phase = Phase::Confirmed(taken);
        }
    }
}
