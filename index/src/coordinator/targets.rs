//! Chooses the holder to ask about each cell of a probe. No cell is given to two.

use std::collections::BTreeMap;

use rand::RngExt;
use trawl_model::{PeerId, Random};

use crate::CellSet;
use crate::message::Assignment;

/// Each cell's home. `assignments` has the latest first, since a former home may not have announced that it
/// has lost the cell.
pub(super) fn homes<'a>(
    assignments: &[(PeerId, &'a Assignment)],
    mut cells: CellSet,
) -> Vec<(PeerId, &'a Assignment, CellSet)> {
    let homes = assignments.iter().map(|&(holder, assignment)| {
        let own = cells & assignment.held;
        cells = cells - own;
        (holder, assignment, own)
    });
    homes.filter(|(.., own)| !own.is_empty()).collect()
}

/// A hot cell goes to one of its hosts, drawn by weight, and a cold one to its home. Also returns the hot ones.
pub(super) fn assign(
    assignments: &[(PeerId, &Assignment)],
    cells: CellSet,
    random: &mut Random,
) -> (BTreeMap<PeerId, CellSet>, CellSet) {
    let (homes, mut targets) = (homes(assignments, cells), BTreeMap::<PeerId, CellSet>::new());
    let placed =
        assignments.iter().fold(CellSet::default(), |all, (_, assignment)| all | assignment.placed()) & cells;
    for cell in placed.iter() {
        let at_home = homes.iter().filter(|(_, assignment, own)| {
            (*own & assignment.hot).contains(cell) && assignment.weight(cell).is_none()
        });
        let hosts =
            assignments.iter().filter_map(|(host, assignment)| Some((*host, assignment.weight(cell)?)));
        let (mut total, mut chosen) = (0.0, None);
        for (host, weight) in hosts.chain(at_home.map(|(home, ..)| (*home, 1.0))) {
            // A copy without weight is a last resort. Its host's reply then gives the current weights.
            total += weight;
            if chosen.is_none() || random.random::<f32>() * total < weight {
                chosen = Some(host);
            }
        }
        chosen.into_iter().for_each(|host| targets.entry(host).or_default().insert(cell));
    }
    let mut hot = placed;
    for (home, assignment, own) in homes.into_iter().filter(|(.., own)| !own.is_within(placed)) {
        *targets.entry(home).or_default() |= own - placed;
        hot |= own & assignment.hot;
    }
    (targets, hot)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_cell_goes_to_one_host_as_often_as_its_weight_says() {
        let (all, one) = (CellSet::between(0, 2), CellSet::between(1, 1));
        let home = Assignment {
            held: all,
            hot: CellSet::between(0, 1),
            weights: [(1, 0.25)].into(),
            ..Assignment::default()
        };
        let guest = |weight| Assignment { hot: one, weights: [(1, weight)].into(), ..Assignment::default() };
        let (arriving, host, mut random) = (guest(0.0), guest(0.75), Random::seed_from_u64(1));
        let assignments = [(PeerId(1), &arriving), (PeerId(2), &home), (PeerId(3), &host)];
        let mut away = 0;
        for _ in 0..1000 {
            let (targets, hot) = assign(&assignments, all, &mut random);
            assert_eq!((hot, targets.values().map(|cells| cells.len()).sum()), (CellSet::between(0, 1), 3));
            assert!((all - one).is_within(targets[&PeerId(2)]) && !targets.contains_key(&PeerId(1)));
            away += usize::from(targets.contains_key(&PeerId(3)));
        }
        assert!((700..800).contains(&away), "{away}");
    }
}
