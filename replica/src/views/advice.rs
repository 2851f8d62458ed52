//! Chooses views for a workload, after section 7 of the paper, by the Greedy(m, k) search of Chaudhuri and Narasayya's "An
//! Efficient, Cost-Driven Index Selection Tool for Microsoft SQL Server".
//!
//! Central views' costs add up, so one question to the network prices them all. Replicated ones share each owner's cap, so each
//! configuration is asked about whole, many in one question.

use std::sync::Arc;

use trawl_sql::{Projection, Scan};

use super::{Placement, Price, PriceRequest, Prices, Side};

/// The best single views, of which every pair is tried.
const PAIRED: usize = 7;
/// A view must add this fraction to the gain, or save this fraction of the bytes.
const WORTHWHILE: (f64, f64) = (0.01, 0.1);

#[derive(Clone, Copy, Debug)]
pub struct Budgets {
    /// Each in bytes a second. With no inbound, no view is central.
    pub inbound_cap: u64,
    pub outbound_cap: Option<u64>,
    pub views: usize,
    pub copies: u8,
}

pub struct Advice {
    /// Places among the candidates.
    pub views: Vec<(usize, Placement)>,
    /// Of those and the existing ones together.
    pub prices: Prices,
}

#[derive(Clone, Copy, Default)]
struct Score {
    /// Queries, each weighed by the fraction of absences that its view makes up for.
    gain: f64,
    bytes: f64,
}

/// Tries all single views, then all pairs of the best, then adds one at a time.
struct Greedy {
    /// The best first, once they have been tried.
    candidates: Vec<usize>,
    best: (Vec<usize>, Score),
    size: usize,
    limit: usize,
}

/// `patterns` are the scans that no existing view covers, each with how often it was asked. `ask` has the network price a question.
pub async fn advise<F: Future<Output = Result<Prices, E>>, E>(
    patterns: &[(Scan, u64)],
    candidates: &[Arc<Projection>],
    existing: &[(Arc<Projection>, Placement)],
    budgets: Budgets,
    ask: impl Fn(PriceRequest) -> F,
) -> Result<Advice, E> {
    let views: Vec<Arc<Projection>> =
        candidates.iter().chain(existing.iter().map(|(view, _)| view)).cloned().collect();
    let base: Vec<(usize, Placement)> =
        (candidates.len()..).zip(existing.iter().map(|(_, placement)| *placement)).collect();
    let price = |configurations, is_brief| {
        ask(PriceRequest {
            views: views.clone(),
            configurations,
            outbound_cap: budgets.outbound_cap,
            is_brief,
            profiles: Default::default(),
        })
    };
    let placed = |set: &[usize], placement| set.iter().map(|at| (*at, placement)).collect::<Vec<_>>();
    let covers: Vec<Vec<bool>> = candidates
        .iter()
        .map(|view| patterns.iter().map(|(scan, _)| view.covers(scan, 0)).collect())
        .collect();
    // The queries that `set` covers and `earlier` does not.
    let queries = |set: &[usize], earlier: &[usize]| -> f64 {
        let is_in = |set: &[usize], pattern: usize| set.iter().any(|view| covers[*view][pattern]);
        (0..patterns.len())
            .filter(|at| is_in(set, *at) && !is_in(earlier, *at))
            .map(|at| patterns[at].1 as f64)
            .sum()
    };

    let mut central = Vec::new();
    if budgets.inbound_cap > 0 {
        let singles = (0..candidates.len()).map(|at| vec![(at, Placement::Central)]);
        let each = price(singles.chain([base.clone()]).collect(), false).await?.each;
        let mut search = Greedy::new((0..candidates.len()).collect(), budgets.views);
        while let Some(sets) = search.next_sets() {
            let score = |set: &Vec<usize>| {
                let mut sum = Side::default();
                set.iter().filter_map(|at| each.get(*at)).for_each(|price| sum.add(&price.central));
                let score = Score::of(&sum, queries(set, &[]));
                each.last()
                    .into_iter()
                    .for_each(|existing| sum.add(&Side { overloaded: 0, ..existing.central.clone() }));
                (sum.overloaded == 0 && sum.peak_bandwidth() <= budgets.inbound_cap as f64).then_some(score)
            };
            search.record(sets.iter().map(score).collect(), sets);
        }
        central = search.best.0;
        // Together they may be too much for an owner, though each alone is not.
        while central.len() > 1 {
            let together =
                price(vec![[&base[..], &placed(&central, Placement::Central)].concat()], true).await?;
            if together.each.iter().all(|price| price.central.overloaded == 0) {
                break;
            }
            central.pop();
        }
    }

    let (base, replicated) =
        ([base, placed(&central, Placement::Central)].concat(), Placement::Replicated(budgets.copies));
    let useful = (0..candidates.len()).filter(|at| queries(&[*at], &central) > 0.0);
    let mut search = Greedy::new(useful.collect(), budgets.views - central.len());
    while let Some(sets) = search.next_sets() {
        let each =
            price(sets.iter().map(|set| [&base[..], &placed(set, replicated)].concat()).collect(), true)
                .await?
                .each;
        let score = |(set, price): (&Vec<usize>, &Price)| {
            (price.replicated.overloaded == 0).then(|| Score::of(&price.replicated, queries(set, &central)))
        };
        search.record(sets.iter().zip(&each).map(score).collect(), sets);
    }
    let replicated = placed(&search.best.0, replicated);
    let prices = price(vec![[&base[..], &replicated].concat()], false).await?;
    Ok(Advice { views: [placed(&central, Placement::Central), replicated].concat(), prices })
}

impl Score {
    fn of(side: &Side, queries: f64) -> Self {
        Self { gain: queries * side.lift(), bytes: side.week_bytes + side.history_bytes }
    }

    fn beats(self, other: Self) -> bool {
        self.gain > other.gain * (1.0 + WORTHWHILE.0)
            || (self.gain > other.gain * (1.0 - WORTHWHILE.0)
                && self.bytes < other.bytes * (1.0 - WORTHWHILE.1))
    }
}

impl Greedy {
    fn new(candidates: Vec<usize>, limit: usize) -> Self {
        Self { candidates, best: Default::default(), size: 0, limit }
    }

    fn next_sets(&mut self) -> Option<Vec<Vec<usize>>> {
        self.size += 1;
        let (best, paired) = (&self.best.0, &self.candidates[..self.candidates.len().min(PAIRED)]);
        let sets: Vec<Vec<usize>> = match self.size {
            size if size > self.limit => Vec::new(),
            2 => (0..paired.len())
                .flat_map(|later| paired[..later].iter().map(move |first| vec![*first, paired[later]]))
                .collect(),
            size if size == best.len() + 1 => self
                .candidates
                .iter()
                .filter(|at| !best.contains(at))
                .map(|at| [&best[..], &[*at]].concat())
                .collect(),
            _ => Vec::new(),
        };
        (!sets.is_empty()).then_some(sets)
    }

    /// A set without a score is over a budget.
    fn record(&mut self, scores: Vec<Option<Score>>, sets: Vec<Vec<usize>>) {
        let mut scored: Vec<(Vec<usize>, Score)> =
            sets.into_iter().zip(scores).filter_map(|(set, score)| Some((set, score?))).collect();
        scored.sort_by(|(_, a), (_, b)| b.gain.total_cmp(&a.gain).then(a.bytes.total_cmp(&b.bytes)));
        if self.size == 1 {
            self.candidates = scored.iter().map(|(set, _)| set[0]).collect();
        }
        for (set, score) in scored {
            if score.beats(self.best.1) {
                self.best = (set, score);
            }
        }
    }
}
