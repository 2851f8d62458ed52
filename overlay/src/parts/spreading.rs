//! Exact search, range search and broadcast as one step.

use trawl_model::PeerId;

use crate::{Key, Region, Spread};

/// A neighbour, as routing sees it.
#[derive(Clone, Copy)]
pub(crate) struct Waypoint {
    pub(crate) peer: PeerId,
    /// A key that it holds whatever its neighbours do.
    pub(crate) home: Key,
    /// Where its part of a region is to begin, if the neighbour before it has one too.
    pub(crate) cut: Key,
}

/// A peer at `home` that `holds` some keys keeps those of `region`. The rest is cut among the `waypoints`
/// inside it, which must be in key order. A part with none inside goes to the neighbour `towards` it.
pub(crate) fn spread(
    region: Region,
    (home, holds): (Key, Region),
    waypoints: &[Waypoint],
    towards: impl Fn(Region) -> Option<PeerId>,
) -> Spread {
    let mut branches = Vec::new();
    for part in [region.below(holds.first()), region.above(holds.last())].into_iter().flatten() {
        let inside: Vec<&Waypoint> =
            waypoints.iter().filter(|waypoint| part.contains(waypoint.home)).collect();
        let mut first = part.first();
        for pair in inside.windows(2) {
            // A descriptor may be out of date, but each part must still contain its neighbour's home key.
            let cut = pair[1].cut.clamp(pair[0].home + 1, pair[1].home);
            branches.push((pair[0].peer, Region::between(first, cut - 1)));
            first = cut;
        }
        // Keys between this peer's home and the next are that peer's, however near they are to another.
        let after = waypoints.partition_point(|waypoint| waypoint.home < home);
        let mut adjacent = waypoints.iter().take(after + 1).skip(after.saturating_sub(1));
        let beside = || adjacent.find(|waypoint| Region::between(home, waypoint.home).overlaps(part));
        let last =
            inside.last().copied().or_else(beside).map(|waypoint| waypoint.peer).or_else(|| towards(part));
        branches.extend(last.map(|peer| (peer, Region::between(first, part.last()))));
    }
    Spread { holds_keys: holds.overlaps(region), is_home: region.contains(home), branches }
}
