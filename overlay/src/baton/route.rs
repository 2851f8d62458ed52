//! Routing. The routing tables double in reach, so every step at least halves what is left, and a
//! broadcast is O(log N) deep.

use super::Baton;
use super::links::Link;
use crate::parts::{self, Waypoint};
use crate::{Region, Spread};

impl Baton {
    pub(crate) fn spread(&self, region: Region) -> Spread {
        let Some(links) = self.links() else { return Spread::default() };
        let waypoint = |link: &Link| Waypoint {
            peer: link.peer,
            home: link.slot.position.home(),
            cut: link.slot.first_key,
        };
        let waypoints: Vec<Waypoint> = links.iter().map(waypoint).collect();
        // A routing-table entry while the target is far, then a child or an adjacent peer. The distance shrinks
        // with every hop, so a route cannot circle. A border belongs to the range on its right, as ties do here.
        let nearest = |part: Region| {
            Some(waypoints.iter().rev().min_by_key(|waypoint| part.distance_to(waypoint.home))?.peer)
        };
        parts::spread(region, (links.position.home(), links.region()), &waypoints, nearest)
    }
}
