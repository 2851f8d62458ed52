//! Which holder is to speak for which cells of a probe. No cell is given to two.

use std::collections::BTreeMap;

use rand::RngExt;
use trawl_model::{PeerId, Random};

use crate::CellSet;
use crate::message::Claim;

/// Each cell's home. `claims` has the latest first, since a former home may not have said that it has stepped down.
pub(super) fn homes<'a>(
    claims: &[(PeerId, &'a Claim)],
    mut cells: CellSet,
) -> Vec<(PeerId, &'a Claim, CellSet)> {
    let homes = claims.iter().map(|&(holder, claim)| {
        let own = cells & claim.held;
        cells = cells - own;
        (holder, claim, own)
    });
    homes.filter(|(.., own)| !own.is_empty()).collect()
}

/// A hot cell goes to one of its hosts, drawn by weight, and a cold one to its home. Also returns the hot ones.
pub(super) fn assign(
    claims: &[(PeerId, &Claim)],
    cells: CellSet,
    random: &mut Random,
) -> (BTreeMap<PeerId, CellSet>, CellSet) {
    let (homes, mut duties) = (homes(claims, cells), BTreeMap::<PeerId, CellSet>::new());
    let placed = claims.iter().fold(CellSet::default(), |all, (_, claim)| all | claim.placed()) & cells;
    for cell in placed.iter() {
        let at_home = homes
            .iter()
            .filter(|(_, claim, own)| (*own & claim.hot).contains(cell) && claim.weight(cell).is_none());
        let hosts = claims.iter().filter_map(|(host, claim)| Some((*host, claim.weight(cell)?)));
        let (mut total, mut chosen) = (0.0, None);
        for (host, weight) in hosts.chain(at_home.map(|(home, ..)| (*home, 1.0))) {
            // A copy without weight is a last resort. Its host's finding then says how things stand.
            total += weight;
            if chosen.is_none() || random.random::<f32>() * total < weight {
                chosen = Some(host);
            }
        }
        chosen.into_iter().for_each(|host| duties.entry(host).or_default().insert(cell));
    }
    let mut hot = placed;
    for (home, claim, own) in homes.into_iter().filter(|(.., own)| !own.is_within(placed)) {
        *duties.entry(home).or_default() |= own - placed;
        hot |= own & claim.hot;
    }
    (duties, hot)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_cell_goes_to_one_host_as_often_as_its_weight_says() {
        let (all, one) = (CellSet::between(0, 2), CellSet::between(1, 1));
        let home =
            Claim { held: all, hot: CellSet::between(0, 1), weights: [(1, 0.25)].into(), ..Claim::default() };
        let guest = |weight| Claim { hot: one, weights: [(1, weight)].into(), ..Claim::default() };
        let (arriving, host, mut random) = (guest(0.0), guest(0.75), Random::seed_from_u64(1));
        let claims = [(PeerId(1), &arriving), (PeerId(2), &home), (PeerId(3), &host)];
        let mut away = 0;
        for _ in 0..1000 {
            let (duties, hot) = assign(&claims, all, &mut random);
            assert_eq!((hot, duties.values().map(|cells| cells.len()).sum()), (CellSet::between(0, 1), 3));
            assert!((all - one).is_within(duties[&PeerId(2)]) && !duties.contains_key(&PeerId(1)));
            away += usize::from(duties.contains_key(&PeerId(3)));
        }
        assert!((700..800).contains(&away), "{away}");
    }
}
