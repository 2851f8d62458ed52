//! The holder's role: taking the cells of its keys, pulling their entries, and choosing the hot ones.
//!
//! Entries are never handed from holder to holder. One that gains cells pulls from the owners, who answer
//! with digests for whatever it has already. So joins, departures, crashes and shifted ranges are all alike.

mod answer;
mod cost;
mod hosting;
mod shard;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Time};
use trawl_overlay::{Key, Region};

use crate::env::MAX_TRAVEL;
use crate::lease_table::LeaseTable;
use crate::message::{Ack, Assignment, SyncState};
use crate::{
    Cell, CellSet, Env, Index, IndexId, IndexStats, Lookup, LookupReply, Message, Output, Policy,
    PullEntries, Update,
};
pub use answer::{Answer, TupleScan};
use cost::Prices;
pub use hosting::Hosting;
use shard::IndexShard;

/// Bytes of tuple entries that a holder keeps.
pub const DEFAULT_BUDGET: usize = 64 << 20;
/// Keys may change hands several times during a repair, so their cells are taken once that is over.
const SETTLING: Duration = Duration::from_millis(900);
/// Time for owners to read their rows for a new index, so that they can answer the first pull.
const FIRST_READ: Duration = Duration::from_millis(150);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const SHORTEST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// Owners that are asked one by one: even if that is most of them, and at most, as each may take a new
/// connection.
const DIRECT_PULLS: (usize, usize) = (8, 32);
/// How many stored bytes weigh as much as a message a second.
const BYTES_PER_LOAD: f64 = 100_000.0;

pub(crate) struct Holder {
    shards: BTreeMap<IndexId, IndexShard>,
    budget: usize,
    last_assignment: u64,
    /// This peer's keys, and since when.
    region: (Option<Region>, Time),
    last_tick: Time,
    next_sweep: Time,
    next_pull: Time,
    retry: Duration,
}

impl Holder {
    pub(crate) fn new(incarnation: u32, budget: usize) -> Self {
        let (shards, region, last_tick, next_sweep, next_pull) = Default::default();
        let last_assignment = u64::from(incarnation) << 32;
        Self {
            shards,
            budget,
            last_assignment,
            region,
            last_tick,
            next_sweep,
            next_pull,
            retry: SHORTEST_RETRY,
        }
    }

    pub(crate) fn define(&mut self, now: Time, indexes: &[Arc<Index>]) {
        self.shards.retain(|id, _| indexes.iter().any(|index| index.id == *id));
        for index in indexes {
            self.shards.entry(index.id).or_insert_with(|| IndexShard::new(Arc::clone(index), now));
        }
    }

    /// `was_hot` gives the cells that their last holders had promoted.
    pub(crate) fn tick(
        &mut self,
        env: &Env<'_>,
        lease_table: &LeaseTable,
        region: Option<Region>,
        was_hot: impl Fn(IndexId) -> CellSet,
    ) {
        let now = env.now;
        let elapsed = now.since(std::mem::replace(&mut self.last_tick, now));
        if self.region.0 != region {
            self.region = (region, now);
        }
        self.last_assignment += 1;
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.shards.values_mut().for_each(|shard| shard.sweep(env));
        }
        let mut room =
            self.budget as f64 - self.shards.values_mut().map(IndexShard::weigh).sum::<usize>() as f64;
        let mut best_refused: f64 = 0.0;
        for (&id, shard) in &mut self.shards {
            let mut held = region.map(|region| shard.index.cells.within(region)).unwrap_or_default();
            if now.since(self.region.1) < SETTLING || now.since(shard.defined) < FIRST_READ {
                held = held & shard.assignment.held;
            }

            let prices = Prices::new(env, &shard.index, lease_table.stats(id));
            let gained = held - shard.assignment.held;
            let (mut hot, wanted) = match shard.index.policy {
                Policy::Range => Default::default(),
                Policy::Full => (shard.assignment.hot, held - shard.assignment.hot),
                Policy::Adaptive if gained.is_empty() => shard.choose(now, elapsed, &prices),
                Policy::Adaptive => (shard.assignment.hot, gained & was_hot(id)),
            };
            let (staying, leaving) = shard.weightless(now);
            hot = (hot | staying) - leaving;
            let wanted =
                (wanted & held) - lease_table.stats(id).map(|stats| stats.placed).unwrap_or_default();
            let offer = |cell: Cell| {
                let heat = shard.cells.get(&cell).map(|held| &held.heat);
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
            if shard.reassign(now, self.last_assignment, held, hot) {
                (self.next_pull, self.retry) = (now, SHORTEST_RETRY);
            }
        }
        self.make_room(env, lease_table, room, best_refused);
    }

    fn pull_soon(&mut self, now: Time) {
        (self.next_pull, self.retry) = (now, SHORTEST_RETRY);
    }

    /// Drops the least useful cells while over the budget, or one for a cell that is twice as useful.
    fn make_room(&mut self, env: &Env<'_>, lease_table: &LeaseTable, mut room: f64, mut best_refused: f64) {
        while room < 0.0 || best_refused > 0.0 {
            let hot_cells = self.shards.iter().flat_map(|(&id, shard)| {
                let prices = Prices::new(env, &shard.index, lease_table.stats(id));
                let hot = shard.cells.iter().filter(|(cell, _)| shard.assignment.hot.contains(**cell));
                hot.map(move |(&cell, held)| {
                    (held.heat.gain_per_byte(env.now, &prices), held.heat.bytes, id, cell)
                })
            });
            let least = hot_cells.min_by(|a, b| a.0.total_cmp(&b.0));
            let Some((_, bytes, id, cell)) =
                least.filter(|(gain, ..)| room < 0.0 || 2.0 * gain < best_refused)
            else {
                return;
            };
            (room, best_refused) = (room + bytes as f64, 0.0);
            self.last_assignment += 1;
            self.shards.entry(id).and_modify(|shard| {
                let Assignment { held, hot, .. } = shard.assignment;
                shard.reassign(env.now, self.last_assignment, held, hot - CellSet::between(cell, cell));
            });
        }
    }

    /// Pulls from the live owners that have not answered the current assignments.
    pub(crate) fn pull(
        &mut self,
        env: &Env<'_>,
        is_away: impl Fn(PeerId) -> bool,
        outputs: &mut Vec<Output>,
    ) {
        if env.now < self.next_pull || self.shards.values().all(|shard| shard.assignment.is_empty()) {
            return;
        }
        let is_due =
            |owner: &PeerId| self.shards.values().any(|shard| shard.must_pull(*owner)) && !is_away(*owner);
        let due: Vec<PeerId> = env.owners.iter().copied().filter(is_due).collect();
        if due.is_empty() {
            return (self.next_pull, self.retry) = (env.now + 2 * SHORTEST_RETRY, SHORTEST_RETRY);
        }
        (self.next_pull, self.retry) =
            (env.now + self.retry + env.slack.min(MAX_TRAVEL), (2 * self.retry).min(LONGEST_RETRY));
        let is_for_most = |shard: &IndexShard| {
            let count =
                due.iter().filter(|owner| shard.must_pull(**owner) && !shard.is_lacking(**owner)).count();
            count > (env.owners.len() / 2).clamp(DIRECT_PULLS.0, DIRECT_PULLS.1)
        };
        let (for_most, for_some): (Vec<&mut IndexShard>, Vec<&mut IndexShard>) =
            self.shards.values_mut().partition(|shard| is_for_most(shard));
        if !for_most.is_empty() {
            let assignments = for_most
                .into_iter()
                .map(|shard| (shard.assignment.clone(), SyncState::Lacks(std::mem::take(&mut shard.fresh))));
            outputs.push(Output::Broadcast(PullEntries(assignments.collect())));
        }
        for owner in due {
            let unheard = for_some.iter().filter(|shard| shard.must_pull(owner));
            let assignments: Vec<(Assignment, SyncState)> =
                unheard.map(|shard| (shard.assignment.clone(), shard.sync_state_of(owner))).collect();
            outputs.extend(
                (!assignments.is_empty())
                    .then_some(Output::Send(owner, Message::Pull(PullEntries(assignments)))),
            );
        }
    }

    /// Invalidates the entries of one owner, or of all.
    pub(crate) fn void(&mut self, now: Time, owner: Option<PeerId>) {
        self.last_assignment += 1;
        self.shards.values_mut().for_each(|shard| shard.void(now, owner, self.last_assignment));
        self.next_pull = self.next_pull.min(now);
    }

    /// Forgets the entries that this peer may no longer have. It pulls again, in case its catalog is behind the owner's.
    pub(crate) fn drop_denied(&mut self, env: &Env<'_>) {
        self.last_assignment += 1;
        for shard in self.shards.values_mut() {
            shard.drop_denied(env, self.last_assignment);
        }
    }

    pub(crate) fn apply(&mut self, env: &Env<'_>, update: Update) -> Ack {
        let (index, sequence) = (update.index, update.sequence);
        let assignment = match self.shards.get_mut(&index) {
            Some(shard) => (shard.apply(env, update), shard.assignment.clone()).1,
            None => Assignment { index, number: self.last_assignment, ..Assignment::default() },
        };
        Ack { sequence, assignment }
    }

    pub(crate) fn answer(
        &mut self,
        env: &Env<'_>,
        lease_table: &LeaseTable,
        asker: PeerId,
        lookup: &Lookup,
    ) -> Answer {
        let (mut reply, mut work) = (LookupReply { id: lookup.id, ..LookupReply::default() }, None);
        for (probe, cells) in &lookup.probes {
            let Some(shard) = self.shards.get_mut(&probe.index) else { continue };
            reply.assignments.push(shard.assignment.clone());
            if lookup.is_counted || lookup.scan.is_some() {
                let is_heavy = lookup.scan.as_ref().is_some_and(|scan| !scan.only_adds_up());
                shard.count_reads(
                    *cells & probe.cells & shard.assignment.hot,
                    is_heavy.then_some(probe.cells),
                );
            }
            if lookup.is_counted {
                shard.count_query(
                    env,
                    &Prices::new(env, &shard.index, lease_table.stats(probe.index)),
                    probe,
                    *cells,
                );
            }
        }
        if !lease_table.is_current(env.now) || lookup.catalog != env.catalog {
            return Answer { reply, work };
        }
        for (probe, cells) in &lookup.probes {
            let Some(shard) = self.shards.get(&probe.index) else { continue };
            let (mut probe_result, tuples) =
                shard.run_probe(env, lease_table, (probe, *cells), (asker, lookup));
            // This holder's matches for one index come from one update, but those for two indexes do not.
            let own = if lookup.probes.len() == 1 { probe_result.served } else { CellSet::default() };
            let probed = lookup.probes.iter().filter_map(|(other, _)| self.shards.get(&other.index));
            probe_result.changes = probed.flat_map(|shard| shard.changes(env, probe, own)).collect();
            let is_readable = env.readable_by(Some(asker), &shard.index);
            probe_result.changes.retain(|(place, ..)| is_readable(env.owners[*place as usize]));
            let scan = lookup.scan.as_ref().filter(|scan| scan.is_covered_by(&shard.index.tuple()));
            match scan.filter(|_| lookup.probes.len() == 1) {
                Some(_) if tuples.is_empty() => reply.rows = Some(Vec::new()),
                Some(scan) => work = Some((Arc::clone(scan), shard.index.tuple(), tuples)),
                None => {}
            }
            reply.probe_results.push(probe_result);
        }
        Answer { reply, work }
    }

    pub(crate) fn stats(
        &self,
        index: IndexId,
        env: &Env<'_>,
        live: impl Iterator<Item = PeerId>,
    ) -> IndexStats {
        let shard = self.shards.get(&index).filter(|shard| !shard.assignment.is_empty());
        shard.map(|shard| shard.stats(env, live)).unwrap_or_default()
    }

    /// Queries a second for each cell here. Of a cell with several hosts, this one sees only its weight's worth.
    pub(crate) fn demand(&self, index: IndexId, now: Time) -> Vec<(Cell, f32)> {
        let Some(shard) = self.shards.get(&index) else { return Vec::new() };
        let seen = |cell: Cell| shard.assignment.weight(cell).filter(|weight| *weight > 0.0).unwrap_or(1.0);
        shard
            .cells
            .iter()
            .map(|(cell, held)| (*cell, held.heat.query_rate(now) as f32 / seen(*cell)))
            .collect()
    }

    /// What each cell that would follow its key puts on this peer: its queries and updates a second, and its size.
    pub(crate) fn load(&self, now: Time, with_hot_cells: bool) -> Vec<(Key, f32)> {
        let cells = self.shards.values().flat_map(|shard| {
            let left_out = if with_hot_cells { shard.assignment.placed() } else { shard.assignment.hot };
            shard.cells.iter().filter(move |(cell, _)| !left_out.contains(**cell)).map(
                move |(&cell, held)| {
                    let stored = if shard.assignment.hot.contains(cell) {
                        held.heat.bytes as f64 / BYTES_PER_LOAD
                    } else {
                        0.0
                    };
                    (
                        shard.index.cells.key(cell),
                        (held.heat.query_rate(now) + held.heat.update_rate(now) + stored) as f32,
                    )
                },
            )
        });
        cells.collect()
    }
}

impl IndexShard {
    fn sweep(&mut self, env: &Env<'_>) {
        // An owner that is not a member has left, or is so new that its record is on the way.
        self.copies.retain(|owner, copy| {
            let is_member = env.owners.binary_search(owner).is_ok();
            !self.assignment.is_empty() && (is_member || env.now.since(copy.received) < 2 * LONGEST_RETRY)
        });
        self.bytes = None;
    }

    /// The hot cells that still pay, and the cold ones that would.
    fn choose(&mut self, now: Time, elapsed: Duration, prices: &Prices) -> (CellSet, CellSet) {
        let (mut kept, mut wanted, mut surplus, mut bytes) =
            (CellSet::default(), CellSet::default(), 0.0, 0.0);
        for (&cell, held) in &mut self.cells {
            if self.assignment.hot.contains(cell) {
                if held.heat.pays(now, elapsed, prices) {
                    kept.insert(cell);
                }
            } else if let Some(more) = held.heat.surplus(now, prices) {
                wanted.insert(cell);
                (surplus, bytes) = (surplus + more, bytes + held.heat.expected_bytes(prices));
            }
        }
        (kept, if prices.is_worth_a_pull(surplus, bytes) { wanted } else { CellSet::default() })
    }
}
