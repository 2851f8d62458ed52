//! The source's side of a move.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::{Body, Ctx, MAX_OFFERS, MAX_SHARES, MoveOrder, OFFER_TIMEOUT, Offer, Share, Transfer};
use crate::{Group, Moved};

const REPEAT_INTERVAL: Duration = Duration::from_secs(2);
const REMEMBERED_MOVES: usize = 16;

pub(crate) struct MoveSource {
    last_offer: u64,
    open: BTreeMap<u64, Open>,
    history: VecDeque<(Time, Moved)>,
}

struct Open {
    to: PeerId,
    offer: Offer,
    began: Time,
    sent: Time,
}

impl MoveSource {
    pub(crate) fn new(incarnation: u32) -> Self {
        Self { last_offer: u64::from(incarnation) << 32, open: BTreeMap::new(), history: VecDeque::new() }
    }

    /// The weight that is on offer.
    pub(crate) fn promised(&self, group: Group) -> f32 {
        let transfers = self.open.values().flat_map(|open| &open.offer.transfers);
        transfers.filter(|transfer| transfer.group == group).map(|transfer| transfer.weight).sum()
    }

    pub(crate) fn begin(&mut self, ctx: &mut Ctx<'_>, utilisation: f32, order: &MoveOrder) {
        let mut transfers: Vec<Transfer> =
            order.shares.iter().take(MAX_SHARES).filter_map(|share| self.transfer(ctx, share)).collect();
        transfers.dedup_by_key(|transfer| transfer.group);
        // An order that the network has repeated finds its cells on offer already.
        let is_repeat = |open: &Open| open.to == order.to && open.offer.ceiling == order.ceiling;
        if transfers.is_empty() || self.open.len() >= MAX_OFFERS || self.open.values().any(is_repeat) {
            return;
        }
        self.last_offer += 1;
        let offer = Offer {
            id: self.last_offer,
            utilisation,
            ceiling: order.ceiling,
            change_age: ctx.now.since(*ctx.last_change),
            transfers,
            in_return: order.in_return,
        };
        ctx.send(order.to, Body::Offer(offer.clone()));
        self.open.insert(offer.id, Open { to: order.to, offer, began: ctx.now, sent: ctx.now });
    }

    fn transfer(&self, ctx: &Ctx<'_>, &Share { group, load, is_whole, cause }: &Share) -> Option<Transfer> {
        let (copy, cell_load) = (ctx.store.copy(group)?, ctx.cell_loads.get(&group)?);
        let free = copy.weight - self.promised(group);
        let weight = if is_whole { free } else { free.min(load / cell_load.meter.load(1.0)) };
        let meter = cell_load.meter.handed_over(weight);
        (weight > copy.weight * 1e-4).then_some(Transfer {
            group,
            weight,
            meter,
            moves: cell_load.moves,
            bytes: copy.bytes,
            cause,
        })
    }

    pub(crate) fn tick(&mut self, ctx: &mut Ctx<'_>) {
        let now = ctx.now;
        self.open.retain(|_, open| now.since(open.began) < OFFER_TIMEOUT);
        for open in self.open.values_mut().filter(|open| now.since(open.sent) >= REPEAT_INTERVAL) {
            open.sent = now;
            ctx.send(open.to, Body::Offer(open.offer.clone()));
        }
    }

    pub(crate) fn on_confirm(&mut self, ctx: &mut Ctx<'_>, from: PeerId, id: u64, taken: &[(Group, f32)]) {
        let Some((_, open)) = self.open.extract_if(id..=id, |_, open| open.to == from).next() else { return };
        for offered in open.offer.transfers {
            let Some((_, weight)) =
                taken.iter().find(|(group, weight)| *group == offered.group && *weight > 0.0)
            else {
                continue;
            };
            let given = Transfer { weight: weight.min(offered.weight), ..offered };
            ctx.shift_weight(given.group, -given.weight);
            let moved = Moved {
                group: given.group,
                to: from,
                load: given.load(),
                cause: given.cause,
                age: Duration::ZERO,
            };
            self.history.truncate(REMEMBERED_MOVES - 1);
            self.history.push_front((ctx.now, moved));
        }
    }

    pub(crate) fn history(&self, now: Time) -> Vec<Moved> {
        self.history.iter().map(|(when, moved)| Moved { age: now.since(*when), ..*moved }).collect()
    }
}
