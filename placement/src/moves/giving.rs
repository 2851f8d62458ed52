//! The source's side of a move.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use trawl_model::{PeerId, Time};

use super::{Body, Desk, MAX_OFFERS, MAX_SHARES, MoveOrder, Offer, PATIENCE, Portion, Share};
use crate::{Group, Moved};

const REPEAT_INTERVAL: Duration = Duration::from_secs(2);
const REMEMBERED_MOVES: usize = 16;

pub(crate) struct Giving {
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

impl Giving {
    pub(crate) fn new(incarnation: u32) -> Self {
        Self { last_offer: u64::from(incarnation) << 32, open: BTreeMap::new(), history: VecDeque::new() }
    }

    /// The weight that is on offer.
    pub(crate) fn promised(&self, group: Group) -> f32 {
        let portions = self.open.values().flat_map(|open| &open.offer.portions);
        portions.filter(|portion| portion.group == group).map(|portion| portion.weight).sum()
    }

    pub(crate) fn begin(&mut self, desk: &mut Desk<'_>, level: f32, order: &MoveOrder) {
        let mut portions: Vec<Portion> =
            order.shares.iter().take(MAX_SHARES).filter_map(|share| self.portion(desk, share)).collect();
        portions.dedup_by_key(|portion| portion.group);
        // An order that the network has repeated finds its cells on offer already.
        let is_repeat = |open: &Open| open.to == order.to && open.offer.ceiling == order.ceiling;
        if portions.is_empty() || self.open.len() >= MAX_OFFERS || self.open.values().any(is_repeat) {
            return;
        }
        self.last_offer += 1;
        let offer = Offer {
            id: self.last_offer,
            level,
            ceiling: order.ceiling,
            unrest: desk.now.since(*desk.stirred),
            portions,
            in_return: order.in_return,
        };
        desk.send(order.to, Body::Offer(offer.clone()));
        self.open.insert(offer.id, Open { to: order.to, offer, began: desk.now, sent: desk.now });
    }

    fn portion(&self, desk: &Desk<'_>, &Share { group, load, is_whole, cause }: &Share) -> Option<Portion> {
        let (copy, account) = (desk.shelves.copy(group)?, desk.accounts.get(&group)?);
        let free = copy.weight - self.promised(group);
        let weight = if is_whole { free } else { free.min(load / account.meter.load(1.0)) };
        let meter = account.meter.handed_over(weight);
        (weight > copy.weight * 1e-4).then_some(Portion {
            group,
            weight,
            meter,
            moves: account.moves,
            bytes: copy.bytes,
            cause,
        })
    }

    pub(crate) fn tick(&mut self, desk: &mut Desk<'_>) {
        let now = desk.now;
        self.open.retain(|_, open| now.since(open.began) < PATIENCE);
        for open in self.open.values_mut().filter(|open| now.since(open.sent) >= REPEAT_INTERVAL) {
            open.sent = now;
            desk.send(open.to, Body::Offer(open.offer.clone()));
        }
    }

    pub(crate) fn on_confirm(&mut self, desk: &mut Desk<'_>, from: PeerId, id: u64, taken: &[(Group, f32)]) {
        let Some((_, open)) = self.open.extract_if(id..=id, |_, open| open.to == from).next() else { return };
        for offered in open.offer.portions {
            let Some((_, weight)) =
                taken.iter().find(|(group, weight)| *group == offered.group && *weight > 0.0)
            else {
                continue;
            };
            let given = Portion { weight: weight.min(offered.weight), ..offered };
            desk.shift_weight(given.group, -given.weight);
            let moved = Moved {
                group: given.group,
                to: from,
                load: given.load(),
                cause: given.cause,
                age: Duration::ZERO,
            };
            self.history.truncate(REMEMBERED_MOVES - 1);
            self.history.push_front((desk.now, moved));
        }
    }

    pub(crate) fn history(&self, now: Time) -> Vec<Moved> {
        self.history.iter().map(|(when, moved)| Moved { age: now.since(*when), ..*moved }).collect()
    }
}
