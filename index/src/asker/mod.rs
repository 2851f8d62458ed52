//! The asker's role: looking a query up with the holders of its cells.
//!
//! Each owner is settled as a whole. Either the holders speak for it in every cell of the query, or it runs
//! the whole query itself. So a range that is part hot and part cold counts no row twice.

mod duties;
mod plan;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use trawl_model::{PeerId, Random, Time};
use trawl_sql::Scan;

use crate::message::Probe;
use crate::owner::Owner;
use crate::range::Signposts;
use crate::trust::Trust;
use crate::{CellSet, Env, Index, Invalidation, Lookup, LookupReply, Message, Output, Policy};
pub(crate) use plan::{MAX_PROBES, plan};
pub use verdict::{IndexUse, PruneResult, Skipped};
use verdict::{Standing, judge};

/// The longest that holders are waited for.
pub(crate) const MAX_ROUND: Duration = Duration::from_secs(1);
const MAX_ROUNDS: u8 = 3;

/// One query's dealings with the holders.
pub struct Search {
    id: u64,
    scan: Arc<Scan>,
    probes: Vec<(Arc<Index>, Arc<Probe>)>,
    /// False for an `EXPLAIN`, which reads no rows and heats no cell.
    is_query: bool,
    patience: Duration,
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
    findings: BTreeMap<PeerId, Option<LookupReply>>,
}

pub enum Progress {
    /// Call again at that time, or when a finding has come.
    Waiting(Time),
    Done(PruneResult),
}

/// What a search acts through.
pub(crate) struct Desk<'a> {
    pub(crate) world: &'a Env<'a>,
    pub(crate) trust: &'a Trust,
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
        patience: Duration,
        offline: BTreeSet<PeerId>,
    ) -> Self {
        let probes = probes.into_iter().map(|(index, probe)| (index, Arc::new(probe))).collect();
        let (patience, round) = (patience.min(MAX_ROUND), Round::default());
        Self { id, scan, probes, is_query, patience, excluded: offline, round, messages: 0 }
    }

    pub(crate) fn on_lookup_reply(&mut self, holder: PeerId, finding: LookupReply) {
        if let Some(awaited @ None) =
            self.round.findings.get_mut(&holder).filter(|_| finding.id.1 == self.round.number)
        {
            // An owner's latest word may be at odds with what a holder that missed its retraction still has.
            self.excluded.extend(finding.invalidations.iter().map(|retraction| retraction.owner));
            *awaited = Some(finding);
        }
    }

    pub fn on_unreachable(&mut self, holder: PeerId) {
        self.round.findings.entry(holder).and_modify(|finding| _ = finding.get_or_insert_default());
    }

    pub(crate) fn advance(&mut self, desk: &mut Desk<'_>) -> Progress {
        let now = desk.world.now;
        if self.round.number == 0 {
            return self.ask(desk);
        }
        let mut silent = self.round.findings.iter().filter(|(_, finding)| finding.is_none()).peekable();
        if silent.peek().is_some() && now < self.round.ends {
            return Progress::Waiting(self.round.ends);
        }
        silent.for_each(|(holder, _)| desk.directory.shun(now, *holder));
        let replies = self
            .round
            .findings
            .iter()
            .filter(|(holder, finding)| finding.is_some() && **holder != desk.world.me);
        self.messages += replies.count() as u32;
        // A round that overran, as in a pause, may have seen an owner's changes too far apart.
        if self.round.catalog != desk.world.catalog || now > self.round.ends + Duration::from_millis(100) {
            return self.skip(Skipped::NoHolder);
        }
        let (verdict, deserves_another_round) = self.conclude(desk.world);
        if deserves_another_round && self.round.number < MAX_ROUNDS {
            self.ask(desk)
        } else {
            Progress::Done(verdict)
        }
    }

    fn skip(&self, why: Skipped) -> Progress {
        Progress::Done(PruneResult { messages: self.messages, skipped: Some(why), ..PruneResult::default() })
    }

    fn ask(&mut self, desk: &mut Desk<'_>) -> Progress {
        let Env { me, now, catalog, owners, .. } = *desk.world;
        if !desk.trust.is_current(now) {
            return self.skip(Skipped::NoRollCall);
        }
        let (mut duties, mut hot) = (BTreeMap::<PeerId, Vec<CellSet>>::new(), Vec::new());
        for (at, (index, probe)) in self.probes.iter().enumerate() {
            let claims = |cells: CellSet| {
                let mut claims = desk.directory.claims(index.id, cells, now);
                claims.retain(|(holder, _)| !desk.trust.is_absent(*holder));
                claims
            };
            let (assigned, served) = duties::assign(&claims(probe.cells), probe.cells, desk.random);
            let mut assigned = Vec::from_iter(assigned);
            if index.policy != Policy::Full {
                let unknown = Signposts::default();
                let signposts = desk.trust.stats(index.id).map_or(&unknown, |figures| &figures.signposts);
                // Range entries stay at home, wherever the cell's tuple entries are.
                let anchors = signposts.anchors(desk.world.overlay, probe.cells - served, &index.cells);
                assigned.extend(
                    duties::homes(&claims(anchors), anchors)
                        .into_iter()
                        .map(|(home, ..)| (home, CellSet::default())),
                );
            }
            for (holder, cells) in assigned {
                duties.entry(holder).or_insert_with(|| vec![CellSet::default(); self.probes.len()])[at] |=
                    cells;
            }
            hot.push(served);
        }
        if self.is_query && self.round.number == 0 {
            *desk.demand = desk.demand.saturating_add(hot.iter().map(|cells| cells.len() as u32).sum());
        }
        if duties.is_empty() {
            return self.skip(Skipped::NoHolder);
        }
        let is_all_hot =
            matches!(&self.probes[..], [(_, probe)] if probe.is_covered && probe.cells.is_within(hot[0]));
        self.excluded.extend(owners.iter().copied().filter(|owner| desk.trust.is_absent(*owner)));
        let excluded: Vec<u32> =
            self.excluded.iter().filter_map(|owner| Some(owners.binary_search(owner).ok()? as u32)).collect();
        self.round = Round {
            number: self.round.number + 1,
            ends: now + self.patience,
            catalog,
            hot,
            is_running_scan: is_all_hot && self.is_query,
            excluded: self.excluded.clone(),
            findings: duties.keys().map(|holder| (*holder, None)).collect(),
        };
        let invalidations: Vec<Invalidation> = desk.trust.recent(now).collect();
        for (holder, cells) in duties {
            let lookup = Lookup {
                id: (self.id, self.round.number),
                catalog,
                probes: self.probes.iter().map(|(_, probe)| Arc::clone(probe)).zip(cells).collect(),
                scan: self.round.is_running_scan.then(|| Arc::clone(&self.scan)),
                excluded: excluded.clone(),
                is_counted: self.is_query && self.round.number == 1,
                invalidations: invalidations
                    .iter()
                    .filter(|retraction| self.round.findings.keys().any(|h| retraction.concerns(*h)))
                    .copied()
                    .collect(),
                holders: self.round.findings.keys().copied().filter(|other| *other != holder).collect(),
            };
            self.messages += u32::from(holder != me);
            desk.outputs.push(Output::Send(holder, Message::Lookup(Box::new(lookup))));
        }
        Progress::Waiting(self.round.ends)
    }

    /// Also says whether another round would spare more owners.
    fn conclude(&mut self, world: &Env<'_>) -> (PruneResult, bool) {
        let is_whole = |finding: &&LookupReply| finding.evidence.len() == self.probes.len();
        let findings: Vec<&LookupReply> = self.round.findings.values().flatten().filter(is_whole).collect();
        let probes: Vec<&Probe> = self.probes.iter().map(|(_, probe)| &**probe).collect();
        let served = |at: usize| {
            findings.iter().fold(CellSet::default(), |all, finding| all | finding.evidence[at].served)
        };
        let has_heard_all = findings.len() == self.round.findings.len();
        let has_cooled =
            has_heard_all && (0..probes.len()).any(|at| !self.round.hot[at].is_within(served(at)));
        let has_rows = self.round.is_running_scan
            && has_heard_all
            && !has_cooled
            && findings.iter().all(|f| f.rows.is_some());

        let mut verdict = PruneResult {
            holders: self.round.findings.len(),
            messages: self.messages,
            ..PruneResult::default()
        };
        let (mut matched, mut intruders) = (0, Vec::new());
        for (place, (&owner, standing)) in
            world.owners.iter().zip(judge(world.owners.len(), &probes, &findings)).enumerate()
        {
            let is_in_rows = |finding: &&LookupReply| {
                finding.evidence[0].words.get(place).is_some_and(|word| word.matches > 0)
            };
            match standing {
                _ if self.round.excluded.contains(&owner) => {}
                Standing::Pruned if !self.excluded.contains(&owner) => verdict.pruned.push(owner),
                Standing::Matching(rows) if !self.excluded.contains(&owner) => {
                    matched += u64::from(rows);
                    verdict.copied.push(owner);
                }
                _ => intruders.extend(findings.iter().any(is_in_rows).then_some(owner)),
            }
        }
        verdict.uses = (self.probes.iter().enumerate())
            .map(|(at, (index, probe))| IndexUse {
                table: index.table.clone(),
                column: index.key.name.clone(),
                cells: probe.cells.len(),
                hot: served(at).len(),
                all_cells: index.cells.count(),
                is_covered: probe.is_covered,
            })
            .collect();
        if has_rows && intruders.is_empty() {
            verdict.matched = (!self.round.excluded.is_empty()).then_some(matched);
            let findings = self.round.findings.values_mut().flatten();
            verdict.batches = findings.filter_map(|finding| finding.rows.take()).flatten().collect();
        } else {
            (verdict.matching, verdict.matched) = (std::mem::take(&mut verdict.copied).len(), Some(0));
        }
        let deserves_another_round = has_cooled || (has_rows && !intruders.is_empty());
        self.excluded.extend(intruders);
        (verdict, deserves_another_round)
    }
}
