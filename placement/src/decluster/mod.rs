//! Spreads items over parts so that each query finds its items evenly among them.
//!
//! After Koyutürk and Aykanat, "Iterative-improvement-based declustering heuristics for multi-disk databases": recursive
//! bipartitioning, and then multi-way refinement. Annealing then gets out of the local optimum at which that stops.

mod anneal;
mod bipartition;
mod hmetis;
mod layout;
mod problem;
mod refine;
mod similarity;

use trawl_model::Random;

pub use hmetis::{ParseError, read_hmetis};
use layout::Layout;
pub use problem::{Problem, Query};

/// Queries times parts. Each takes four bytes.
const MAX_LOADS: usize = 1 << 28;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    RoundRobin,
    /// Liu and Shekhar's, which cuts the graph of items that are read together.
    Similarity,
    /// The paper's two phases.
    Hypergraph,
    /// Those, and annealing.
    Annealed,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("no way was found to fit the items into the parts; allow more imbalance, or use fewer parts")]
    DoesNotFit,
    #[error(
        "the queries, their weights and the parts are too many together; use fewer parts or smaller weights"
    )]
    TooLarge,
    #[error("the queries are too large for the similarity graph; use another method")]
    TooManyPairs,
}

/// How good an assignment is. A query takes as long as its busiest part; the means are by the queries' weights.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Quality {
    pub response: f64,
    /// With unequal sizes this is an estimate, which a good assignment can beat.
    pub ideal: f64,
    /// How far the largest part is above an even share.
    pub imbalance: f64,
}

/// Gives each item's part. `limits` has the most that each part may hold; round-robin alone ignores it.
pub fn decluster(
    problem: &Problem,
    limits: &[u64],
    method: Method,
    random: &mut Random,
) -> Result<Vec<usize>, Error> {
    check(problem, limits.len())?;
    let parts = match method {
        Method::RoundRobin => return Ok((0..problem.items()).map(|item| item % limits.len()).collect()),
        Method::Similarity => similarity::decluster(problem, limits, random)?,
        Method::Hypergraph | Method::Annealed => bipartition::recursively(problem, limits, random),
    };
    let mut layout = Layout::new(problem, limits, parts.into_iter().map(Some));
    refine::relieve(&mut layout)?;
    if method != Method::Similarity {
        refine::refine(&mut layout);
    }
    if method == Method::Annealed {
        layout = anneal::anneal(layout, random);
        refine::refine(&mut layout);
    }
    Ok(layout.into_parts())
}

/// Section 4.4: adapts an earlier assignment, moving only items that it pays to move. One without a valid part there is new.
pub fn adapt(problem: &Problem, limits: &[u64], earlier: &[Option<usize>]) -> Result<Vec<usize>, Error> {
    check(problem, limits.len())?;
    let known = (0..problem.items())
        .map(|item| earlier.get(item).copied().flatten().filter(|part| *part < limits.len()));
    let mut layout = Layout::new(problem, limits, known);
    refine::place_new(&mut layout);
    refine::relieve(&mut layout)?;
    refine::refine(&mut layout);
    Ok(layout.into_parts())
}

/// `parts` must be a result for so many parts.
pub fn quality(problem: &Problem, count: usize, parts: &[usize]) -> Quality {
    let limits = vec![u64::MAX; count];
    let layout = Layout::new(problem, &limits, parts.iter().copied().map(Some));
    let weights = problem.queries.iter().map(|query| f64::from(query.weight)).sum::<f64>().max(1.0);
    let ideal: f64 = problem
        .queries
        .iter()
        .zip(&layout.states)
        .map(|(query, state)| f64::from(query.weight) * f64::from(state.ideal))
        .sum();
    let largest = layout.stored.iter().copied().max().unwrap_or(0);
    Quality {
        response: layout.cost() as f64 / weights,
        ideal: ideal / weights,
        imbalance: (largest as f64 * count as f64 / problem.total_size().max(1) as f64 - 1.0).max(0.0),
    }
}

/// So that no sum of gains overflows.
fn check(problem: &Problem, parts: usize) -> Result<(), Error> {
    let times = problem
        .queries
        .iter()
        .map(|query| (query.weight, query.items.iter().map(|item| problem.times[*item] as u64).sum::<u64>()));
    let (longest, total) = times.fold((0, 0.0), |(longest, total), (weight, time)| {
        (time.max(longest), total + f64::from(weight) * time as f64)
    });
    let fits = longest < 1 << 30
        && total * (parts as f64) < 1e18
        && problem.queries.len().saturating_mul(parts) <= MAX_LOADS;
    match parts {
        0 => Err(Error::DoesNotFit),
        _ if fits => Ok(()),
        _ => Err(Error::TooLarge),
    }
}

#[cfg(test)]
mod tests;
