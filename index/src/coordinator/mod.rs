//! The coordinator's role: looking a query up with the holders of its cells.
//!
//! Each owner is decided as a whole. Either the holders cover it in every cell of the query, or it runs the
//! whole query itself. So a range that is part hot and part cold counts no row twice.

mod plan;
mod prune;
mod targets;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Random, Time};
use trawl_sql::Scan;

use crate::lease_table::LeaseTable;
use crate::message::Probe;
use crate::owner::Owner;
use crate::range::SkipHints;
use crate::{CellSet, Env, Index, Invalidation, Lookup, LookupReply, Message, Output, Policy};
pub(crate) use plan::{MAX_PROBES, plan};
pub use prune::{IndexUse, PruneResult, Skipped};
use prune::{OwnerStatus, classify};

/// The longest that near holders are waited for.
pub(crate) const MAX_ROUND: Duration = Duration::from_secs(1);
const MAX_ROUNDS: u8 = 3;

/// One query's index lookup, in one or more rounds.
pub struct Search {
    id: u64,
    scan: Arc<Scan>,
    probes: Vec<(Arc<Index>, Arc<Probe>)>,
    /// False for an `EXPLAIN`, which reads no rows and heats no cell.
    is_query: bool,
    timeout: Duration,
    /// Owners that are left to answer for themselves, or to be named as missing.
    excluded: BTreeSet<PeerId>,
    round: Round,
    messages: u32,
}

#[derive(Default)]
struct Round {
    number: u8,
    ends: Time,
    catalog: u64,
    /// For each probe, the cells that were thought to be hot.
    hot: Vec<CellSet>,
    is_running_scan: bool,
    /// The owners whose rows the holders were told to leave out.
    excluded: BTreeSet<PeerId>,
    /// `None` while it is awaited.
    replies: BTreeMap<PeerId, Option<LookupReply>>,
}

pub enum Progress {
    /// Call again at that time, or when a reply has come.
    Waiting(Time),
    Done(PruneResult),
}

/// What a search reads and changes outside itself.
pub(crate) struct Ctx<'a> {
    pub(crate) env: &'a Env<'a>,
    pub(crate) lease_table: &'a LeaseTable,
    pub(crate) directory: &'a mut Owner,
    pub(crate) outputs: &'a mut Vec<Output>,
    pub(crate) random: &'a mut Random,
    /// Counts the reads that are asked of hosts.
    pub(crate) demand: &'a mut u32,
}

impl Search {
    pub(crate) fn new(
        id: u64,
        scan: Arc<Scan>,
        probes: Vec<(Arc<Index>, Probe)>,
        is_query: bool,
        timeout: Duration,
        offline: BTreeSet<PeerId>,
    ) -> Self {
        let probes = probes.into_iter().map(|(index, probe)| (index, Arc::new(probe))).collect();
        let (timeout, round) = (timeout.min(MAX_ROUND), Round::default());
        Self { id, scan, probes, is_query, timeout, excluded: offline, round, messages: 0 }
    }

    pub(crate) fn on_lookup_reply(&mut self, holder: PeerId, reply: LookupReply) {
        if let Some(awaited @ None) =
            self.round.replies.get_mut(&holder).filter(|_| reply.id.1 == self.round.number)
        {
            // A holder that missed the invalidation may still have entries that the owner has withdrawn.
            self.excluded.extend(reply.invalidations.iter().map(|invalidation| invalidation.owner));
            *awaited = Some(reply);
        }
    }

    pub fn on_unreachable(&mut self, holder: PeerId) {
        self.round.replies.entry(holder).and_modify(|reply| _ = reply.get_or_insert_default());
    }

    pub(crate) fn advance(&mut self, ctx: &mut Ctx<'_>) -> Progress {
        let now = ctx.env.now;
        if self.round.number == 0 {
            return self.ask(ctx);
        }
        let mut silent = self.round.replies.iter().filter(|(_, reply)| reply.is_none()).peekable();
        if silent.peek().is_some() && now < self.round.ends {
            return Progress::Waiting(self.round.ends);
        }
        silent.for_each(|(holder, _)| ctx.directory.suspend(now, *holder));
        let replies =
            self.round.replies.iter().filter(|(holder, reply)| reply.is_some() && **holder != ctx.env.me);
        self.messages += replies.count() as u32;
        // A round that overran, as in a pause, may have seen an owner's changes too far apart.
        if self.round.catalog != ctx.env.catalog || now > self.round.ends + Duration::from_millis(100) {
            return self.skip(Skipped::NoHolder);
        }
        let (result, deserves_another_round) = self.conclude(ctx.env);
        if deserves_another_round && self.round.number < MAX_ROUNDS {
            self.ask(ctx)
        } else {
            Progress::Done(result)
        }
    }

    fn skip(&self, why: Skipped) -> Progress {
        Progress::Done(PruneResult { messages: self.messages, skipped: Some(why), ..PruneResult::default() })
    }

    fn ask(&mut self, ctx: &mut Ctx<'_>) -> Progress {
        let Env { me, now, catalog, owners, .. } = *ctx.env;
        if !ctx.lease_table.is_current(now) {
            return self.skip(Skipped::NoHeartbeatRound);
        }
        let (mut targets, mut hot) = (BTreeMap::<PeerId, Vec<CellSet>>::new(), Vec::new());
        for (at, (index, probe)) in self.probes.iter().enumerate() {
            let assignments = |cells: CellSet| {
                let mut assignments = ctx.directory.assignments(index.id, cells, now);
                assignments.retain(|(holder, _)| !ctx.lease_table.is_absent(*holder));
                assignments
            };
            let (assigned, served) = targets::assign(&assignments(probe.cells), probe.cells, ctx.random);
            let mut assigned = Vec::from_iter(assigned);
            if index.policy != Policy::Full {
                let unknown = SkipHints::default();
                let skip_hints = ctx.lease_table.stats(index.id).map_or(&unknown, |stats| &stats.skip_hints);
                // Range entries stay at home, wherever the cell's tuple entries are.
                let anchors = skip_hints.anchors(ctx.env.overlay, probe.cells - served, &index.cells);
                assigned.extend(
                    targets::homes(&assignments(anchors), anchors)
                        .into_iter()
                        .map(|(home, ..)| (home, CellSet::default())),
                );
            }
            for (holder, cells) in assigned {
                targets.entry(holder).or_insert_with(|| vec![CellSet::default(); self.probes.len()])[at] |=
                    cells;
            }
            hot.push(served);
        }
        if self.is_query && self.round.number == 0 {
            *ctx.demand = ctx.demand.saturating_add(hot.iter().map(|cells| cells.len() as u32).sum());
        }
        if targets.is_empty() {
            return self.skip(Skipped::NoHolder);
        }
        let is_all_hot =
            matches!(&self.probes[..], [(_, probe)] if probe.is_covered && probe.cells.is_within(hot[0]));
        self.excluded.extend(owners.iter().copied().filter(|owner| ctx.lease_table.is_absent(*owner)));
        let excluded: Vec<u32> =
            self.excluded.iter().filter_map(|owner| Some(owners.binary_search(owner).ok()? as u32)).collect();
        let travel = targets.keys().map(|holder| ctx.env.travel(*holder)).max().unwrap_or_default();
        let is_one_answer = targets.len() == 1 && self.probes.len() == 1;
        self.round = Round {
            number: self.round.number + 1,
            ends: now + self.timeout + travel,
            catalog,
            hot,
            is_running_scan: is_all_hot && self.is_query,
            excluded: self.excluded.clone(),
            replies: targets.keys().map(|holder| (*holder, None)).collect(),
        };
        let invalidations: Vec<Invalidation> = ctx.lease_table.recent(now, Duration::ZERO).collect();
        for (holder, cells) in targets {
            let lookup = Lookup {
                id: (self.id, self.round.number),
                catalog,
                travel: if is_one_answer { Duration::ZERO } else { travel },
                probes: self.probes.iter().map(|(_, probe)| Arc::clone(probe)).zip(cells).collect(),
                scan: self.round.is_running_scan.then(|| Arc::clone(&self.scan)),
                excluded: excluded.clone(),
                is_counted: self.is_query && self.round.number == 1,
                invalidations: invalidations
                    .iter()
                    .filter(|invalidation| self.round.replies.keys().any(|h| invalidation.concerns(*h)))
                    .copied()
                    .collect(),
                holders: self.round.replies.keys().copied().filter(|other| *other != holder).collect(),
            };
            self.messages += u32::from(holder != me);
            ctx.outputs.push(Output::Send(holder, Message::Lookup(Box::new(lookup))));
        }
        Progress::Waiting(self.round.ends)
    }

    /// Also says whether another round would prune more owners.
    fn conclude(&mut self, env: &Env<'_>) -> (PruneResult, bool) {
        let is_whole = |reply: &&LookupReply| reply.probe_results.len() == self.probes.len();
        let replies: Vec<&LookupReply> = self.round.replies.values().flatten().filter(is_whole).collect();
        let probes: Vec<&Probe> = self.probes.iter().map(|(_, probe)| &**probe).collect();
        let served = |at: usize| {
            replies.iter().fold(CellSet::default(), |all, reply| all | reply.probe_results[at].served)
        };
        let has_heard_all = replies.len() == self.round.replies.len();
        let has_cooled =
            has_heard_all && (0..probes.len()).any(|at| !self.round.hot[at].is_within(served(at)));
        let has_rows = self.round.is_running_scan
            && has_heard_all
            && !has_cooled
            && replies.iter().all(|f| f.rows.is_some());

        let mut result = PruneResult {
            holders: self.round.replies.len(),
            messages: self.messages,
            ..PruneResult::default()
        };
        let (mut matched, mut unproven) = (0, Vec::new());
        for (place, (&owner, status)) in
            env.owners.iter().zip(classify(env.owners.len(), &probes, &replies)).enumerate()
        {
            let is_in_rows = |reply: &&LookupReply| {
                reply.probe_results[0]
                    .owner_matches
                    .get(place)
                    .is_some_and(|owner_match| owner_match.matches > 0)
            };
            match status {
                _ if self.round.excluded.contains(&owner) => {}
                OwnerStatus::Pruned if !self.excluded.contains(&owner) => result.pruned.push(owner),
                OwnerStatus::Matching(rows) if !self.excluded.contains(&owner) => {
                    matched += u64::from(rows);
                    result.copied.push(owner);
                }
                _ => unproven.extend(replies.iter().any(is_in_rows).then_some(owner)),
            }
        }
        result.uses = (self.probes.iter().enumerate())
            .map(|(at, (index, probe))| IndexUse {
                table: index.table.clone(),
                column: index.key.name.clone(),
                cells: probe.cells.len(),
                hot: served(at).len(),
                all_cells: index.cells.count(),
                is_covered: probe.is_covered,
            })
            .collect();
        if has_rows && unproven.is_empty() {
            result.matched = (!self.round.excluded.is_empty()).then_some(matched);
            let replies = self.round.replies.values_mut().flatten();
            result.batches = replies.filter_map(|reply| reply.rows.take()).flatten().collect();
        } else {
            (result.matching, result.matched) = (std::mem::take(&mut result.copied).len(), Some(0));
        }
        let deserves_another_round = has_cooled || (has_rows && !unproven.is_empty());
        self.excluded.extend(unproven);
        (result, deserves_another_round)
    }
}
