//! False-positive factors, and the cheapest set of ranges that covers an owner's rows (section 4.2.1).

use crate::{Cell, CellSet};

/// Messages that asking an owner in vain takes.
const FALSE_POSITIVE_COST: f64 = 2.0;

/// The first and the last cell of a range.
pub(crate) type Span = (Cell, Cell);

/// What any range would cost one owner, in messages a second.
pub(crate) struct Costs {
    /// Over the cells before each one, and over all.
    sums: Vec<Sums>,
    pub(crate) occupied: CellSet,
    entry_cost: f64,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    queries: f64,
    /// The runs of cells that are all empty.
    empty_runs: f64,
    inner_factors: f64,
}

impl Costs {
    /// For each cell, the owner's values in it and the queries a second that it gets. `entry_cost` is the
    /// upkeep of one entry (Formula 13).
    pub(crate) fn new(cells: impl Iterator<Item = (u64, f64)>, entry_cost: f64) -> Self {
        let (mut sums, mut occupied, mut run) = (vec![Sums::default()], CellSet::default(), 0.0);
        for (cell, (values, queries)) in (0..=Cell::MAX).zip(cells) {
            if values > 0 {
                occupied.insert(cell);
            }
            run = if values > 0 { 0.0 } else { run + 1.0 };
            let before = sums[usize::from(cell)];
            sums.push(Sums {
                queries: before.queries + queries,
                empty_runs: before.empty_runs + run,
                inner_factors: before.inner_factors + inner_factor(values),
            });
        }
        Self { sums, occupied, entry_cost }
    }

    /// Formula 9. The span must begin with an occupied cell.
    fn outer_factor(&self, span: Span) -> f64 {
        2.0 * self.over(span, |sums| sums.empty_runs) / (length(span) * (length(span) + 1.0))
    }

    /// Formula 11.
    fn factor(&self, span: Span) -> f64 {
        let inner = self.over(span, |sums| sums.inner_factors) / length(span);
        let short_queries = length(span).powi(-2);
        (1.0 - short_queries) * self.outer_factor(span) + short_queries * inner
    }

    /// Formula 12, for an entry that may have become wider than its rows.
    pub(crate) fn of(&self, span: Span) -> f64 {
        let occupied = self.occupied & CellSet::between(span.0, span.1);
        let tight = occupied.iter().next().zip(occupied.iter().last());
        let all_queries = self.over(span, |sums| sums.queries);
        let slack = all_queries - tight.map_or(0.0, |tight| self.over(tight, |sums| sums.queries));
        FALSE_POSITIVE_COST * slack + tight.map_or(self.entry_cost, |tight| self.of_tight(tight))
    }

    fn of_tight(&self, span: Span) -> f64 {
        FALSE_POSITIVE_COST * self.factor(span) * self.over(span, |sums| sums.queries) + self.entry_cost
    }

    fn over(&self, (first, last): Span, figure: impl Fn(&Sums) -> f64) -> f64 {
        figure(&self.sums[usize::from(last) + 1]) - figure(&self.sums[usize::from(first)])
    }

    /// The optimum of Algorithms 1 and 2, for the rows within `span`. Costs add up, so the best cover of
    /// the first cells extends to the best cover of more, and the number of entries need not be tried.
    pub(crate) fn best_cover(&self, span: Span) -> Vec<Span> {
        let cells: Vec<Cell> = (self.occupied & CellSet::between(span.0, span.1)).iter().collect();
        // For the first so many occupied cells: the least cost, and where the last entry then begins.
        let mut best = vec![(0.0, 0)];
        for end in 0..cells.len() {
            let options =
                (0..=end).map(|start| (best[start].0 + self.of_tight((cells[start], cells[end])), start));
            best.extend(options.min_by(|a, b| a.0.total_cmp(&b.0)));
        }
        let (mut cover, mut end) = (Vec::new(), cells.len());
        while end > 0 {
            let start = best[end].1;
            cover.push((cells[start], cells[end - 1]));
            end = start;
        }
        cover.reverse();
        cover
    }
}

/// The chance that a query with both ends anywhere in one cell misses all of `values` (Formula 10).
pub(crate) fn inner_factor(values: u64) -> f64 {
    2.0 / (values as f64 + 2.0)
}

fn length((first, last): Span) -> f64 {
    f64::from(last - first) + 1.0
}

/// What a cover chosen for the `assumed` query rates costs under the `actual` ones, over the least that
/// any cover does: the measure of the paper's Figure 17b. Each slice has one figure for each cell.
pub fn cover_cost_ratio(values: &[u64], assumed: &[f64], actual: &[f64], entry_cost: f64) -> f64 {
    let costs = |rates: &[f64]| Costs::new(values.iter().copied().zip(rates.iter().copied()), entry_cost);
    let (actual, all) = (costs(actual), (0, Cell::MAX));
    let price = |cover: Vec<Span>| cover.into_iter().map(|span| actual.of(span)).sum::<f64>();
    price(costs(assumed).best_cover(all)) / price(actual.best_cover(all))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use trawl_model::Random;

    use super::*;

    #[test]
    fn the_factors_match_the_papers_worked_values() {
        let outer =
            |values: [u64; 7]| Costs::new(values.into_iter().map(|v| (v, 1.0)), 0.0).outer_factor((0, 6));
        assert_eq!(outer([1, 0, 0, 1, 0, 1, 0]), 5.0 / 28.0);
        assert_eq!(outer([1, 0, 1, 1, 0, 0, 0]), 7.0 / 28.0);
        assert_eq!(Costs::new([(8, 1.0)].into_iter(), 0.0).factor((0, 0)), 2.0 / 10.0);
    }

    #[test]
    fn the_cover_is_as_cheap_as_any() {
        for seed in 0..300 {
            let mut random = Random::seed_from_u64(seed);
            let cells: Vec<(u64, f64)> = (0..random.random_range(1..16))
                .map(|_| (random.random_range(0..8u64).saturating_sub(3), random.random::<f64>().powi(4)))
                .collect();
            let costs = Costs::new(cells.into_iter(), random.random::<f64>().powi(3));
            let occupied: Vec<Cell> = costs.occupied.iter().collect();
            // Each bit says whether an entry ends at that occupied cell.
            let cost_of_ends = |ends: u32| {
                let entries =
                    occupied.chunk_by(|cell, _| ends >> occupied.binary_search(cell).unwrap() & 1 == 0);
                entries.map(|entry| costs.of((entry[0], entry[entry.len() - 1]))).sum::<f64>()
            };
            let least = (0..1 << occupied.len()).map(cost_of_ends).fold(f64::INFINITY, f64::min);
            let cover = costs.best_cover((0, Cell::MAX));
            let covered = cover.iter().fold(CellSet::default(), |all, (a, b)| all | CellSet::between(*a, *b));
            assert!(costs.occupied.is_within(covered), "seed {seed}");
            assert!(
                (cover.iter().map(|span| costs.of(*span)).sum::<f64>() - least).abs() < 1e-9,
                "seed {seed}"
            );
        }
    }
}
