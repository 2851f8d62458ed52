//! The method to compare with: Liu and Shekhar's "Partitioning similarity graphs: a framework for declustering problems".
//!
//! Two items are as similar as the queries that read both are frequent, and the heaviest cut is sought. An edge is just a
//! query of two items, which costs more if they are together, so the same bipartitioning finds that cut.

use std::collections::BTreeMap;

use trawl_model::Random;

use super::bipartition::{Halves, recursively};
use super::{Error, Problem, Query};

const MAX_PAIRS: usize = 20_000_000;
const MAX_ROUNDS: usize = 3;

pub(super) fn decluster(problem: &Problem, limits: &[u64], random: &mut Random) -> Result<Vec<usize>, Error> {
    let graph = graph_of(problem)?;
    let mut members = vec![Vec::new(); limits.len()];
    recursively(&graph, limits, random)
        .into_iter()
        .enumerate()
        .for_each(|(item, part)| members[part].push(item));
    // Every two parts are then halved again, while that helps.
    for _ in 0..MAX_ROUNDS {
        let mut has_gained = false;
        for pair in (0..limits.len()).flat_map(|later| (0..later).map(move |first| [first, later])) {
            let [first, later] = pair.map(|part| std::mem::take(&mut members[part]));
            let (sides, items) =
                ([vec![0; first.len()], vec![1; later.len()]].concat(), [first, later].concat());
            let both = graph.restricted_to(&items);
            let mut halves = Halves::new(&both, [1, 1], pair.map(|part| limits[part]), sides);
            has_gained |= halves.improve();
            items.into_iter().zip(halves.sides).for_each(|(item, side)| members[pair[side]].push(item));
        }
        if !has_gained {
            break;
        }
    }
    let mut parts = vec![0; problem.items()];
    members.iter().enumerate().for_each(|(part, items)| items.iter().for_each(|item| parts[*item] = part));
    Ok(parts)
}

fn graph_of(problem: &Problem) -> Result<Problem, Error> {
    if problem.queries.iter().fold(0_usize, |pairs, query| pairs.saturating_add(query.items.len().pow(2) / 2))
        > MAX_PAIRS
    {
        return Err(Error::TooManyPairs);
    }
    let mut edges: BTreeMap<[usize; 2], u32> = BTreeMap::new();
    for Query { weight, items } in &problem.queries {
        for (at, &later) in items.iter().enumerate() {
            for &first in &items[..at] {
                let edge = edges.entry([first, later]).or_default();
                *edge = edge
                    .saturating_add(weight.saturating_mul(problem.times[first].min(problem.times[later])));
            }
        }
    }
    let queries = edges.into_iter().map(|(items, weight)| Query { weight, items: items.to_vec() });
    Ok(Problem::with_times(problem.sizes.clone(), vec![1; problem.items()], queries.collect()))
}
