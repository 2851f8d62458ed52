//! The holder's role: claiming the cells of its keys, calling for their entries, and choosing the hot ones.
//!
//! Entries are never handed from holder to holder. One that gains cells calls on the owners, who answer
//! with digests for whatever it has already. So joins, departures, crashes and shifted ranges are all alike.

mod answer;
mod cost;
mod hosting;
mod shelf;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_overlay::{Key, Region};

use crate::message::{Ack, Claim, Stock};
use crate::trust::Trust;
use crate::{
    Cell, CellSet, Env, Index, IndexId, IndexStats, Lookup, LookupReply, Message, Output, Policy,
    PullEntries, Update,
};
pub use answer::{Answer, Work};
use cost::Prices;
pub use hosting::Hosting;
use shelf::Shelf;

/// Bytes of tuple entries that a holder keeps.
pub const DEFAULT_BUDGET: usize = 64 << 20;
/// Keys may change hands several times during a repair, and are claimed once that is over.
const SETTLING: Duration = Duration::from_millis(900);
/// Time for owners to read their rows for a new index, so that they can answer the first call.
const FIRST_READING: Duration = Duration::from_millis(150);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const SHORTEST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// Owners that are called one by one: even if that is most of them, and at most, as each may take a new connection.
const DIRECT_CALLS: (usize, usize) = (8, 32);
/// How many stored bytes weigh as much as a message a second.
const BYTES_PER_LOAD: f64 = 100_000.0;

pub(crate) struct Holder {
    shelves: BTreeMap<IndexId, Shelf>,
    budget: usize,
    last_claim: u64,
    /// This peer's keys, and since when.
    region: (Option<Region>, Time),
    last_tick: Time,
    next_sweep: Time,
    next_call: Time,
    retry: Duration,
}

impl Holder {
    pub(crate) fn new(incarnation: u32, budget: usize) -> Self {
        let (shelves, region, last_tick, next_sweep, next_call) = Default::default();
        let last_claim = u64::from(incarnation) << 32;
        Self { shelves, budget, last_claim, region, last_tick, next_sweep, next_call, retry: SHORTEST_RETRY }
    }

    pub(crate) fn define(&mut self, now: Time, indexes: &[Arc<Index>]) {
        self.shelves.retain(|id, _| indexes.iter().any(|index| index.id == *id));
        for index in indexes {
            self.shelves.entry(index.id).or_insert_with(|| Shelf::new(Arc::clone(index), now));
        }
    }

    /// `was_hot` gives the cells that their last holders had promoted.
    pub(crate) fn tick(
        &mut self,
        world: &Env<'_>,
        trust: &Trust,
        region: Option<Region>,
        was_hot: impl Fn(IndexId) -> CellSet,
    ) {
        let now = world.now;
        let elapsed = now.since(std::mem::replace(&mut self.last_tick, now));
        if self.region.0 != region {
            self.region = (region, now);
        }
        self.last_claim += 1;
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.shelves.values_mut().for_each(|shelf| shelf.sweep(world));
        }
        let mut room = self.budget as f64 - self.shelves.values_mut().map(Shelf::weigh).sum::<usize>() as f64;
        let mut best_refused: f64 = 0.0;
        for (&id, shelf) in &mut self.shelves {
            let mut held = region.map(|region| shelf.index.cells.within(region)).unwrap_or_default();
            if now.since(self.region.1) < SETTLING || now.since(shelf.defined) < FIRST_READING {
                held = held & shelf.claim.held;
            }

            let prices = Prices::new(world, &shelf.index, trust.stats(id));
            let gained = held - shelf.claim.held;
            let (mut hot, wanted) = match shelf.index.policy {
                Policy::Range => Default::default(),
                Policy::Full => (shelf.claim.hot, held - shelf.claim.hot),
                Policy::Adaptive if gained.is_empty() => shelf.choose(now, elapsed, &prices),
                Policy::Adaptive => (shelf.claim.hot, gained & was_hot(id)),
            };
            let (staying, leaving) = shelf.weightless(now);
            hot = (hot | staying) - leaving;
            let wanted = (wanted & held) - trust.stats(id).map(|figures| figures.placed).unwrap_or_default();
            let offer = |cell: Cell| {
                let heat = shelf.cells.get(&cell).map(|held| &held.heat);
                heat.map_or((0.0, prices.cell_bytes, cell), |heat| {
                    (heat.gain_per_byte(now, &prices), heat.expected_bytes(&prices), cell)
                })
            };
            let mut offers: Vec<(f64, f64, Cell)> = wanted.iter().map(offer).collect();
            offers.sort_by(|a, b| b.0.total_cmp(&a.0));
            for (gain, bytes, cell) in offers {
                if bytes > room && bytes <= self.budget as f64 {
                    best_refused = best_refused.max(gain);
                } else if bytes <= room && 2.0 * gain >= best_refused {
                    (room, _) = (room - bytes, hot.insert(cell));
                }
            }
            if shelf.reclaim(now, self.last_claim, held, hot) {
                (self.next_call, self.retry) = (now, SHORTEST_RETRY);
            }
        }
        self.make_room(world, trust, room, best_refused);
    }

    fn call_soon(&mut self, now: Time) {
        (self.next_call, self.retry) = (now, SHORTEST_RETRY);
    }

    /// Drops the least useful cells while over the budget, or one for a cell that is twice as useful.
    fn make_room(&mut self, world: &Env<'_>, trust: &Trust, mut room: f64, mut best_refused: f64) {
        while room < 0.0 || best_refused > 0.0 {
            let hot_cells = self.shelves.iter().flat_map(|(&id, shelf)| {
                let prices = Prices::new(world, &shelf.index, trust.stats(id));
                let hot = shelf.cells.iter().filter(|(cell, _)| shelf.claim.hot.contains(**cell));
                hot.map(move |(&cell, held)| {
                    (held.heat.gain_per_byte(world.now, &prices), held.heat.bytes, id, cell)
                })
            });
            let least = hot_cells.min_by(|a, b| a.0.total_cmp(&b.0));
            let Some((_, bytes, id, cell)) =
                least.filter(|(gain, ..)| room < 0.0 || 2.0 * gain < best_refused)
            else {
                return;
            };
            (room, best_refused) = (room + bytes as f64, 0.0);
            self.last_claim += 1;
            self.shelves.entry(id).and_modify(|shelf| {
                let Claim { held, hot, .. } = shelf.claim;
                shelf.reclaim(world.now, self.last_claim, held, hot - CellSet::between(cell, cell));
            });
        }
    }

    /// Calls on the live owners that have not answered the present claims.
    pub(crate) fn call(
        &mut self,
        world: &Env<'_>,
        is_away: impl Fn(PeerId) -> bool,
        outputs: &mut Vec<Output>,
    ) {
        if world.now < self.next_call || self.shelves.values().all(|shelf| shelf.claim.is_empty()) {
            return;
        }
        let is_due =
            |owner: &PeerId| self.shelves.values().any(|shelf| shelf.must_call(*owner)) && !is_away(*owner);
        let due: Vec<PeerId> = world.owners.iter().copied().filter(is_due).collect();
        if due.is_empty() {
            return (self.next_call, self.retry) = (world.now + 2 * SHORTEST_RETRY, SHORTEST_RETRY);
        }
        (self.next_call, self.retry) = (world.now + self.retry, (2 * self.retry).min(LONGEST_RETRY));
        let is_for_most = |shelf: &Shelf| {
            let count =
                due.iter().filter(|owner| shelf.must_call(**owner) && !shelf.is_lacking(**owner)).count();
            count > (world.owners.len() / 2).clamp(DIRECT_CALLS.0, DIRECT_CALLS.1)
        };
        let (for_most, for_some): (Vec<&mut Shelf>, Vec<&mut Shelf>) =
            self.shelves.values_mut().partition(|shelf| is_for_most(shelf));
        if !for_most.is_empty() {
            let claims = for_most
                .into_iter()
                .map(|shelf| (shelf.claim.clone(), Stock::Lacks(std::mem::take(&mut shelf.fresh))));
            outputs.push(Output::Broadcast(PullEntries(claims.collect())));
        }
        for owner in due {
            let unheard = for_some.iter().filter(|shelf| shelf.must_call(owner));
            let claims: Vec<(Claim, Stock)> =
                unheard.map(|shelf| (shelf.claim.clone(), shelf.stock_of(owner))).collect();
            outputs.extend(
                (!claims.is_empty()).then_some(Output::Send(owner, Message::Call(PullEntries(claims)))),
            );
        }
    }

    /// Stops believing one owner, or all.
    pub(crate) fn void(&mut self, now: Time, owner: Option<PeerId>) {
        self.last_claim += 1;
        self.shelves.values_mut().for_each(|shelf| shelf.void(now, owner, self.last_claim));
        self.next_call = self.next_call.min(now);
    }

    pub(crate) fn apply(&mut self, now: Time, update: Update) -> Ack {
        let (index, sequence) = (update.index, update.sequence);
        let claim = match self.shelves.get_mut(&index) {
            Some(shelf) => (shelf.apply(now, update), shelf.claim.clone()).1,
            None => Claim { index, number: self.last_claim, ..Claim::default() },
        };
        Ack { sequence, claim }
    }

    pub(crate) fn answer(&mut self, world: &Env<'_>, trust: &Trust, lookup: &Lookup) -> Answer {
        let (mut finding, mut work) = (LookupReply { id: lookup.id, ..LookupReply::default() }, None);
        for (probe, cells) in &lookup.probes {
            let Some(shelf) = self.shelves.get_mut(&probe.index) else { continue };
            finding.claims.push(shelf.claim.clone());
            if lookup.is_counted || lookup.scan.is_some() {
                let is_heavy = lookup.scan.as_ref().is_some_and(|scan| !scan.only_adds_up());
                shelf.count_reads(*cells & probe.cells & shelf.claim.hot, is_heavy.then_some(probe.cells));
            }
            if lookup.is_counted {
                shelf.count_query(
                    world,
                    &Prices::new(world, &shelf.index, trust.stats(probe.index)),
                    probe,
                    *cells,
                );
            }
        }
        if !trust.is_current(world.now) || lookup.catalog != world.catalog {
            return Answer { finding, work };
        }
        for (probe, cells) in &lookup.probes {
            let Some(shelf) = self.shelves.get(&probe.index) else { continue };
            let (mut evidence, tuples) = shelf.testify(world, trust, (probe, *cells), &lookup.excluded);
            // Its own words are from one update, but two indexes are not.
            let own = if lookup.probes.len() == 1 { evidence.served } else { CellSet::default() };
            let probed = lookup.probes.iter().filter_map(|(other, _)| self.shelves.get(&other.index));
            evidence.changes = probed.flat_map(|shelf| shelf.changes(world, probe, own)).collect();
            let scan = lookup.scan.as_ref().filter(|scan| scan.is_covered_by(&shelf.index.tuple()));
            match scan.filter(|_| lookup.probes.len() == 1) {
                Some(_) if tuples.is_empty() => finding.rows = Some(Vec::new()),
                Some(scan) => work = Some((Arc::clone(scan), shelf.index.tuple(), tuples)),
                None => {}
            }
            finding.evidence.push(evidence);
        }
        Answer { finding, work }
    }

    pub(crate) fn stats(
        &self,
        index: IndexId,
        world: &Env<'_>,
        live: impl Iterator<Item = PeerId>,
    ) -> IndexStats {
        let shelf = self.shelves.get(&index).filter(|shelf| !shelf.claim.is_empty());
        shelf.map(|shelf| shelf.stats(world, live)).unwrap_or_default()
    }

    /// Queries a second for each cell here. Of a cell with several hosts, this one sees only its weight's worth.
    pub(crate) fn demand(&self, index: IndexId, now: Time) -> Vec<(Cell, f32)> {
        let Some(shelf) = self.shelves.get(&index) else { return Vec::new() };
        let seen = |cell: Cell| shelf.claim.weight(cell).filter(|weight| *weight > 0.0).unwrap_or(1.0);
        shelf
            .cells
            .iter()
            .map(|(cell, held)| (*cell, held.heat.query_rate(now) as f32 / seen(*cell)))
            .collect()
    }

    /// What each cell that would follow its key puts on this peer: its queries and updates a second, and its size.
    pub(crate) fn load(&self, now: Time, with_hot_cells: bool) -> Vec<(Key, f32)> {
        let cells = self.shelves.values().flat_map(|shelf| {
            let left_out = if with_hot_cells { shelf.claim.placed() } else { shelf.claim.hot };
            shelf.cells.iter().filter(move |(cell, _)| !left_out.contains(**cell)).map(
                move |(&cell, held)| {
                    let stored = if shelf.claim.hot.contains(cell) {
                        held.heat.bytes as f64 / BYTES_PER_LOAD
                    } else {
                        0.0
                    };
                    (
                        shelf.index.cells.key(cell),
                        (held.heat.query_rate(now) + held.heat.update_rate(now) + stored) as f32,
                    )
                },
            )
        });
        cells.collect()
    }
}

impl Shelf {
    fn sweep(&mut self, world: &Env<'_>) {
        // An owner that is not enrolled has left, or is so new that its entry is on the way.
        self.copies.retain(|owner, copy| {
            let is_enrolled = world.owners.binary_search(owner).is_ok();
            !self.claim.is_empty() && (is_enrolled || world.now.since(copy.received) < 2 * LONGEST_RETRY)
        });
        self.bytes = None;
    }

    /// The hot cells that still pay, and the cold ones that would.
    fn choose(&mut self, now: Time, elapsed: Duration, prices: &Prices) -> (CellSet, CellSet) {
        let (mut kept, mut wanted, mut surplus, mut bytes) =
            (CellSet::default(), CellSet::default(), 0.0, 0.0);
        for (&cell, held) in &mut self.cells {
            if self.claim.hot.contains(cell) {
                if held.heat.pays(now, elapsed, prices) {
                    kept.insert(cell);
                }
            } else if let Some(more) = held.heat.surplus(now, prices) {
                wanted.insert(cell);
                (surplus, bytes) = (surplus + more, bytes + held.heat.expected_bytes(prices));
            }
        }
        (kept, if prices.is_worth_a_call(surplus, bytes) { wanted } else { CellSet::default() })
    }
}
